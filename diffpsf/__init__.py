"""Exact, fast and differentiable point spread functions of fluorescence microscopes."""

from importlib.metadata import version

import lazy_loader

__version__ = version("diffpsf")

# The names are listed in __init__.pyi and load on first use, so that `import diffpsf` and the
# command line's help do without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
