"""The cache of compiled programs, and the memory that compiled programs take."""

import os

import jax
import numpy as np
import pytest

import diffpsf as dp
from diffpsf.cli import _cache
from diffpsf.cli._executable_store import FolderStore
from diffpsf.numerics import _programs
from diffpsf.numerics._programs import Program

VALUES = np.arange(5, dtype=np.float32)
JOBS = {
    "fit": dp.fit,
    "deconvolve": dp.deconvolve,
    "a new grid": lambda counts, scope, spacing: dp.Polar(scope, dp.Grid((2, 7, 43), spacing))(),
    "convolve": lambda counts, *_: dp.convolve(counts, np.ones((1, 2, 13))),
    "fit_model": lambda counts, *_: dp.fit_model(lambda a, _: a * counts[0], counts, 1.0),
}


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Makes a program with nothing in memory, and a list with an entry for each time it is traced."""

    def make():
        traces = []

        def scaled(settings, values):
            traces.append(settings)
            return {"sum": (values * settings.shape[0]).cumsum()}

        return Program(scaled, static=1), traces

    monkeypatch.setattr(Program, "store", FolderStore(tmp_path))
    return make


def grid(planes):
    return dp.Grid((planes, 5, 5), (0.1, 0.1, 0.1))


def test_a_stored_program_is_not_traced_again_and_another_is_not_taken_for_it(new_process):
    new_process()[0](grid(2), VALUES)
    program, traces = new_process()
    assert program.prepare(grid(2), VALUES)["sum"].shape == (5,)
    assert np.array_equal(program(grid(2), VALUES + 1)["sum"], 2 * (VALUES + 1).cumsum())
    assert not traces
    assert np.array_equal(program(grid(3), VALUES)["sum"], 3 * VALUES.cumsum())
    assert np.array_equal(program(grid(2), VALUES[:3])["sum"], 2 * VALUES[:3].cumsum())
    assert jax.grad(lambda v: program(grid(2), v)["sum"][-1])(VALUES)[0] == 2


@pytest.mark.skipif(
    not _programs._MEMORY_MAP_LIMIT.exists(), reason="only Linux limits memory maps"
)
@pytest.mark.parametrize("job", JOBS)
def test_a_job_drops_old_programs_before_the_memory_maps_run_out(job, tmp_path, monkeypatch):
    class Dropped(Exception):
        pass

    def drop():
        raise Dropped

    limit, used = tmp_path / "limit", len(_programs._MEMORY_MAPS.read_text().splitlines())
    monkeypatch.setattr(_programs, "_MEMORY_MAP_LIMIT", limit)
    monkeypatch.setattr(jax, "clear_caches", drop)
    limit.write_text(f"{3 * used}\n")
    _programs.free_memory_maps()
    limit.write_text(f"{3 * used // 2}\n")
    counts = np.random.default_rng(0).poisson(100, (9, 16, 16))
    with pytest.raises(Dropped):
        JOBS[job](counts, dp.Microscope(1.2, 0.52, 1.33), (0.2, 0.1, 0.1))


def test_a_damaged_program_is_compiled_anew(new_process, tmp_path):
    new_process()[0](grid(2), VALUES)
    (entry,) = tmp_path.iterdir()
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    for compiles in (True, False):
        program, traces = new_process()
        assert program(grid(2), VALUES)["sum"][-1] == 20 and bool(traces) == compiles


def test_a_users_class_is_never_stored_since_its_code_may_change(new_process, tmp_path):
    class Own:
        shape = (4,)

    assert new_process()[0](Own(), VALUES)["sum"][-1] == 40
    assert not any(tmp_path.iterdir())


def test_the_oldest_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_MAX_CACHE_BYTES", 250)
    names = ["thesis.tex", *(f"{age:064x}.program" for age in range(4))]
    for time, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (time, time))
    _cache._remove_oldest_entries(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {names[0], *names[-2:]}


@pytest.fixture
def enable_cache(monkeypatch):
    """Turns the cache on as a command does, and returns what that changed of JAX's settings."""

    def enable(folder):
        changed = {}
        monkeypatch.setenv("DIFFPSF_CACHE", str(folder))
        monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        monkeypatch.setattr(Program, "store", None)
        with monkeypatch.context() as patch:
            patch.setattr(jax.config, "update", changed.__setitem__)
            _cache.enable_compilation_cache()
        return changed

    return enable


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="Windows has no permission bits")
@pytest.mark.parametrize("fault", [0o777, 0o770, 0o1777, "open parent", "another owner"])
def test_a_cache_folder_that_others_can_write_to_is_refused(
    fault, enable_cache, tmp_path, monkeypatch
):
    folder = tmp_path / "parent" / "cache"
    assert enable_cache(folder)["jax_compilation_cache_dir"] == str(folder.resolve())
    assert Program.store == FolderStore(folder.resolve())
    if fault == "open parent":
        folder.parent.chmod(0o777)
    elif fault == "another owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        folder.chmod(fault)
    with pytest.warns(UserWarning, match="Other users can write to .*DIFFPSF_CACHE"):
        assert not enable_cache(folder)
    assert Program.store is None
