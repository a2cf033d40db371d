site_name: diffpsf
site_dir: build/manual
strict: true
use_directory_urls: false
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
exclude_docs: "*.py"
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.top]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], cache: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            # The annotations are in the signatures, and many arguments are a class's fields.
            docstring_options: {warn_missing_types: false}

nav:
  - Start: index.md
  - Guides:
      - A facility's check: routine.md
      - verdict.md
      - widths.md
      - colours.md
      - localisation.md
      - deconvolution.md
      - Machine learning: training.md
      - fitting.md
      - estimator.md
      - napari.md
  - Look-up:
      - conventions.md
      - methods.md
      - modalities.md
      - files.md
      - performance.md
      - devices.md
      - benchmarks.md
      - api.md
