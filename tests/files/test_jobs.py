"""A tiled deconvolution loses no work to another run, a kill, a stray file or a failing cluster."""

import multiprocessing
import os
import shutil
import time

import numpy as np
import pytest
import tifffile

import diffpsf as dp
from diffpsf.deconvolution._haze import DefocusCone
from diffpsf.deconvolution._noise import SignalAndNoise
from diffpsf.deconvolution._solver_settings import SolverSettings
from diffpsf.deconvolution._tiles import Tiling
from diffpsf.jobs import _deconvolve_file, _tiled_job
from diffpsf.jobs._workspace import Workspace

from ..tiers import study

SPACING = (0.2, 0.1, 0.1)
BLUR = dp.Stack(np.pad(np.ones((1, 3, 3)), 1), SPACING)
OPTIONS = {"iterations": 2, "psf_shape": (3, 5, 5), "spacing": SPACING, "memory": 1.2e6}


def restore(folder, name="out.zarr", **options):
    return dp.deconvolve_file(folder, folder / name, BLUR, **OPTIONS | options)


def write_planes(folder, side=48):
    for z, plane in enumerate(np.random.default_rng(0).poisson(100, (4, side, side)).astype("u2")):
        tifffile.imwrite(folder / f"z{z}.tif", plane)
    return folder


def after_tile(tiles, action):
    return lambda text, _: text.startswith(f"Tile {tiles} ") and action()


def interrupt():
    raise KeyboardInterrupt


@pytest.fixture
def interrupted_job(tmp_path):
    """Return a folder of planes, which holds a job that stopped after three tiles."""
    (folder := tmp_path / "planes").mkdir()
    with pytest.raises(KeyboardInterrupt):
        restore(write_planes(folder), progress=after_tile(3, interrupt))
    return folder


def test_a_moved_job_ignores_stray_files_and_redoes_lost_tiles(interrupted_job):
    folder = interrupted_job.rename(interrupted_job.with_name("moved"))
    work = folder / "out.zarr.partial"
    for stray in (work / "done/.DS_Store", work / "Thumbs.db", work / "notes.txt", folder / "log"):
        stray.touch()
    next(work.glob("image-*/0/0/0/1/0/0")).unlink()
    assert restore(folder).resumed == 2
    assert [path.name for path in work.iterdir()] == ["notes.txt"]
    restore(folder, "again.zarr")
    np.testing.assert_array_equal(
        *(dp.read_stack(folder / f"{n}.zarr").data for n in ("out", "again"))
    )


def test_a_resumed_job_uses_the_saved_psf_and_settings(interrupted_job, monkeypatch):
    restore(interrupted_job, "again.zarr")
    decide_channels = _deconvolve_file.decide_channels

    def decide_differently(*arguments):
        (decisions,) = decide_channels(*arguments)
        solver = decisions.solver._replace(psf=decisions.solver.psf + 1e-3, iterations=3)
        return [decisions._replace(solver=solver)]

    monkeypatch.setattr(_deconvolve_file, "decide_channels", decide_differently)
    summary = restore(interrupted_job)
    assert (summary.resumed, summary.iterations) == (3, [2])
    np.testing.assert_array_equal(
        *(dp.read_stack(interrupted_job / f"{n}.zarr").data for n in ("out", "again"))
    )


def test_solver_settings_are_saved_under_the_keys_of_format_2(tmp_path):
    kernels, planes, shape = np.ones((1, 3, 3, 3)), np.zeros(1), (4, 8, 8)
    cone = DefocusCone(kernels, 2 * kernels, planes, np.array([1, 4, 4]))
    solver = SolverSettings(
        kernels, planes, cone=cone, network=(planes,), noise=SignalAndNoise(3, 2, 1)
    )
    workspace = Workspace.new(tmp_path / "out.zarr", Tiling(shape, shape, shape), [{}])
    workspace.create("digest", (1, 1, *shape), [solver])
    fields = "psf planes iterations background pedestal tv smoothing fill shift scale"
    lengths = {"cone": 4, "network": 1, "noise": 3}
    keys = {f"0 {field} {i}" for field, length in lengths.items() for i in range(length)}
    with np.load(workspace.folder / "recipes.npz") as saved:
        assert set(saved) == keys | {f"0 {field} " for field in fields.split()}
    loaded = workspace.solver_settings(0)
    np.testing.assert_equal(loaded, solver)
    assert isinstance(loaded.cone, DefocusCone) and isinstance(loaded.noise, SignalAndNoise)


def test_a_changed_input_is_another_job(interrupted_job):
    shutil.copy(interrupted_job / "z0.tif", interrupted_job / "z1.tif")
    with pytest.raises(dp.FileError, match="other unfinished work"):
        restore(interrupted_job)
    assert restore(interrupted_job, overwrite=True).resumed == 0


def test_a_second_run_is_refused_at_once(tmp_path):
    def second():
        with pytest.raises(dp.BusyFileError, match="Another run"):
            restore(
                tmp_path, background=50, overwrite=True, progress=lambda *_: pytest.fail("it began")
            )
        refused.append(True)

    refused = []
    restore(write_planes(tmp_path), progress=after_tile(1, second))
    assert refused and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["out.zarr", ".out.tif"])
def test_an_output_that_appears_during_the_run_is_not_replaced(tmp_path, name):
    other = tmp_path / name
    with pytest.raises(dp.FileError, match=r"appeared during the run.*repeat the command"):
        restore(
            write_planes(tmp_path), name, progress=after_tile(1, lambda: other.write_text("theirs"))
        )
    assert other.read_text() == "theirs"
    other.unlink()
    summary = restore(tmp_path, name)
    assert summary.resumed == summary.tiles > 1


def restore_and_report_tiles(folder, pipe):
    restore(folder, progress=lambda text, _: text.startswith("Tile") and pipe.send(text))


@pytest.mark.slow
@pytest.mark.iterates
@pytest.mark.parametrize(("kills", "side"), [(5, 200), study(20, 300)])
def test_kills_change_nothing(tmp_path, kills, side):
    """Each run finishes a tile, and is then killed within the time of three more."""
    start = time.perf_counter()
    whole = restore(write_planes(tmp_path, side), "again.zarr")
    tile, rng = (time.perf_counter() - start) / whole.tiles, np.random.default_rng(0)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    for _ in range(kills):
        receiver, sender = context.Pipe()
        child = context.Process(target=restore_and_report_tiles, args=(tmp_path, sender))
        child.start()
        assert receiver.poll(120)
        time.sleep(rng.uniform(0, 3 * tile))
        child.kill()
        child.join()
        assert not (tmp_path / "out.zarr").exists()
    assert kills <= restore(tmp_path).resumed < whole.tiles
    np.testing.assert_array_equal(
        *(dp.read_stack(tmp_path / f"{n}.zarr").data for n in ("out", "again"))
    )
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.slow
def test_a_cluster_without_workers_or_with_dying_ones_gets_a_message(monkeypatch):
    import dask
    from distributed import LocalCluster

    monkeypatch.setattr(_tiled_job, "_SECONDS_BEFORE_CHECKING_FOR_WORKERS", 0.2)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster,
    ):
        messages = []
        monkeypatch.setattr(
            _tiled_job.warnings,
            "warn",
            lambda text, *_, **__: (
                "no workers" in str(text) and (messages.append(text), cluster.scale(1))
            ),
        )
        with pytest.raises(ValueError, match="keeps killing its worker"):
            list(_tiled_job.map_on_cluster(os._exit, [1], cluster.scheduler_address))
    assert len(messages) == 1
