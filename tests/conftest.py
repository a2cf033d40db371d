import os
from importlib.metadata import version
from pathlib import Path

# Two workers share the cores, and idle BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["DIFFPSF_CACHE"] = ""
# Virtual devices for the tests of sharding. All others use the first.
os.environ["JAX_NUM_CPU_DEVICES"] = "3"
if version("jaxlib").startswith("0.10."):
    # Small problems spend their time compiling, and its older code generator takes half as long.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import pytest
from jaxtyping import install_import_hook

from . import shapes

# Checks the shapes in the package's annotations at run time.
install_import_hook("diffpsf", f"{shapes.__name__}.check")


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


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder. Returns its status and all that it printed."""
    from diffpsf.cli import main

    monkeypatch.chdir(tmp_path)

    def run(command, *files):
        with pytest.raises(SystemExit) as stop:
            main([*command.split(), *map(str, files)])
        return stop.value.code, "".join(capsys.readouterr())

    return run
