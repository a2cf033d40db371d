import gc
import os
import shutil
import tempfile
from pathlib import Path

# Two workers share the cores, and idle BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["DIFFPSF_CACHE"] = ""
# Virtual devices for the tests of sharding. All others use the first.
os.environ["JAX_NUM_CPU_DEVICES"] = "3"

import jaxtyping
import pytest

from . import shapes

# Checks the shapes in the package's annotations at run time.
jaxtyping.install_import_hook("diffpsf", f"{shapes.__name__}.check")


def pin_to_one_core(worker):
    """Give each worker its own core, since XLA's threads would spin on the other workers' cores."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) == worker["workercount"]:
        os.sched_setaffinity(0, {cores[int(worker["workerid"][2:]) % len(cores)]})


def pytest_configure(config):
    """Set up the compiler before JAX starts. The workers inherit the environment of this process."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # What one worker has compiled, the other loads.
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="diffpsf-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    # Tracing makes millions of small objects, which Python would search for cycles again and again.
    gc.set_threshold(200_000)
    if hasattr(config, "workerinput"):
        pin_to_one_core(config.workerinput)
    elif config.getoption("numprocesses", None):
        return
    from diffpsf.numerics._programs import set_process_compiler_options

    set_process_compiler_options(low_optimization=True)
    # Splitting a program to compile its parts in parallel only adds work on a single core.
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"


@pytest.fixture(autouse=True)
def compile_quickly(request):
    """Small problems spend their time compiling, so only those that run long get optimised code."""
    import jax

    from diffpsf.numerics._programs import free_memory_maps

    free_memory_maps()
    marks = {mark.name for mark in request.node.iter_markers()}
    unoptimized = "compiles" in marks or not marks & {"long", "iterates"}
    jax.config.update("jax_disable_most_optimizations", unoptimized)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(unoptimized)  # for the test's subprocesses
    # Checking the shapes in annotations would slow the long fits down.
    jaxtyping.config.update("jaxtyping_disable", "long" in marks)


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
