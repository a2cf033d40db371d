"""Adds to the site what lives outside this folder: notebooks, docstrings and the benchmarks' page."""

import logging
import re
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

import diffpsf as dp

ROOT = Path(__file__).parents[1]
NOTEBOOKS = [f"notebooks/{path.name}" for path in sorted(ROOT.glob("notebooks/*.ipynb"))]
log = logging.getLogger("mkdocs.hooks")


def areas():
    """Each area of the table in api.md, with its objects by name."""
    table = (ROOT / "docs/api.md").read_text(encoding="utf-8").partition("\n## ")[0]
    listed = {"__version__"}
    for title, module, row in re.findall(r"^\| (?:\[(.*?)\]|`dp\.(\w+)`)(.*)", table, re.MULTILINE):
        owner = getattr(dp, module) if module else dp
        names = owner.__all__ if module else re.findall(r"`(\w+)`", row)
        listed |= {module} if module else set(names)
        prefix = f"dp.{module}." if module else "dp."
        yield title or prefix[:-1], {prefix + name: getattr(owner, name) for name in names}
    if missing := set(dp.__all__) - listed:
        log.warning("docs/api.md does not list %s.", ", ".join(sorted(missing)))


def reference():
    """The title, the file's name and the Markdown of each area's page."""
    for title, objects in areas():
        entries = [
            f"::: {one.__module__}.{one.__name__}\n    options: {{heading: {name}, toc_label: {name}}}"
            for name, one in objects.items()
        ]
        stem = re.sub(r"\W+", "-", title.lower())
        yield title, f"reference/{stem}.md", "\n\n".join([f"# {title}", *entries])


PAGES = list(reference())


def on_config(config):
    config.nav += [{"Notebooks": NOTEBOOKS}, {"Docstrings": [{a: b} for a, b, _ in PAGES]}]


@event_priority(100)
def on_files(files, config):
    for name in NOTEBOOKS:
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    for _, name, text in PAGES:
        files.append(File.generated(config, name, content=text))
    files.append(
        File.generated(config, "benchmarks.md", abs_src_path=str(ROOT / "benchmarks/README.md"))
    )


def on_page_markdown(markdown, **_):
    """The pages' links are written for the repository, where they are read too."""
    markdown = markdown.replace("](../benchmarks/README.md", "](benchmarks.md")
    return markdown.replace("](../docs/", "](").replace("](../notebooks/", "](notebooks/")
