import os
from pathlib import Path

import jax
import pytest
from jaxtyping import install_import_hook

# Checks the shapes in the package's annotations at run time.
install_import_hook("diffpsf", "beartype.beartype")

# Small problems spend their time compiling, and two workers share the cores.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data():
    """Finds a measured file. Skips if DIFFPSF_DATA is unset, and fails if the file is missing."""
    if "DIFFPSF_DATA" not in os.environ:
        pytest.skip("set DIFFPSF_DATA to the folder of measured data")

    def find(name):
        path = Path(os.environ["DIFFPSF_DATA"]) / name
        assert path.exists(), f"{name} is missing from DIFFPSF_DATA"
        return path

    return find
