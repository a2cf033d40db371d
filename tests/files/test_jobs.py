"""A job loses nothing: not to another run, a kill, a stray file or a failing cluster."""

import dataclasses
import multiprocessing
import os
import shutil
import time

import numpy as np
import pytest
import tifffile

import diffpsf as dp
from diffpsf.jobs import _cluster, _deconvolve_file

SPACING = (0.2, 0.1, 0.1)
BLUR = dp.Stack(np.pad(np.ones((1, 3, 3)), 1), SPACING)
OPTIONS = {"iterations": 2, "psf_shape": (3, 5, 5), "spacing": SPACING, "memory": 1.2e6}


def restore(folder, name="out.zarr", **options):
    return dp.deconvolve_file(folder, folder / name, BLUR, **OPTIONS | options)


def planes(folder, side=48):
    for z, plane in enumerate(np.random.default_rng(0).poisson(100, (4, side, side)).astype("u2")):
        tifffile.imwrite(folder / f"z{z}.tif", plane)
    return folder


def after(tiles, action):
    return lambda text, _: text.startswith(f"Tile {tiles} ") and action()


def interrupt():
    raise KeyboardInterrupt


@pytest.fixture
def halted(tmp_path):
    """A folder of planes, with a job in it that stopped after three tiles."""
    (folder := tmp_path / "planes").mkdir()
    with pytest.raises(KeyboardInterrupt):
        restore(planes(folder), progress=after(3, interrupt))
    return folder


def test_a_job_resumes_when_moved_among_strays_and_redoes_what_is_lost(halted):
    folder = halted.rename(halted.with_name("moved"))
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


def test_another_processor_goes_on_with_the_first_ones_psf(halted, monkeypatch):
    restore(halted, "again.zarr")
    prepare = _deconvolve_file._prepare

    def differently(*arguments):
        (choice,) = prepare(*arguments)
        other = dataclasses.replace(choice.recipe, psf=choice.recipe.psf + 1e-3, iterations=3)
        return [choice._replace(recipe=other)]

    monkeypatch.setattr(_deconvolve_file, "_prepare", differently)
    done = restore(halted)
    assert (done.resumed, done.iterations) == (3, [2])
    np.testing.assert_array_equal(
        *(dp.read_stack(halted / f"{n}.zarr").data for n in ("out", "again"))
    )


def test_a_changed_input_is_another_job(halted):
    shutil.copy(halted / "z0.tif", halted / "z1.tif")
    with pytest.raises(dp.FileError, match="other unfinished work"):
        restore(halted)
    assert restore(halted, overwrite=True).resumed == 0


def test_a_second_run_is_refused_at_once(tmp_path):
    def second():
        with pytest.raises(dp.BusyFileError, match="Another run"):
            restore(
                tmp_path, background=50, overwrite=True, progress=lambda *_: pytest.fail("it began")
            )
        refused.append(True)

    refused = []
    restore(planes(tmp_path), progress=after(1, second))
    assert refused and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["out.zarr", ".out.tif"])
def test_what_appears_meanwhile_stays_and_the_result_is_kept(tmp_path, name):
    theirs = tmp_path / name
    with pytest.raises(dp.FileError, match=r"appeared during the run.*repeat the command"):
        restore(planes(tmp_path), name, progress=after(1, lambda: theirs.write_text("theirs")))
    assert theirs.read_text() == "theirs"
    theirs.unlink()
    done = restore(tmp_path, name)
    assert done.resumed == done.tiles > 1


def restore_and_tell(folder, pipe):
    restore(folder, progress=lambda text, _: text.startswith("Tile") and pipe.send(text))


@pytest.mark.slow
@pytest.mark.iterates
def test_twenty_kills_change_nothing(tmp_path):
    """Each run gets to work, and is then killed after a random share of a few tiles' time."""
    start = time.perf_counter()
    whole = restore(planes(tmp_path, 300), "again.zarr")
    tile, rng = (time.perf_counter() - start) / whole.tiles, np.random.default_rng(0)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    for _ in range(20):
        ours, theirs = context.Pipe()
        child = context.Process(target=restore_and_tell, args=(tmp_path, theirs))
        child.start()
        assert ours.poll(120)
        time.sleep(rng.uniform(0, 3 * tile))
        child.kill()
        child.join()
        assert not (tmp_path / "out.zarr").exists()
    assert 20 <= restore(tmp_path).resumed < whole.tiles
    np.testing.assert_array_equal(
        *(dp.read_stack(tmp_path / f"{n}.zarr").data for n in ("out", "again"))
    )
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.slow
def test_a_cluster_without_workers_or_with_dying_ones_gets_a_message(monkeypatch):
    import dask
    from distributed import LocalCluster

    monkeypatch.setattr(_cluster, "_PATIENCE", 0.2)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster,
    ):
        told = []
        monkeypatch.setattr(
            _cluster.warnings,
            "warn",
            lambda text, *_, **__: (
                "no workers" in str(text) and (told.append(text), cluster.scale(1))
            ),
        )
        with pytest.raises(ValueError, match="keeps killing its worker"):
            list(_cluster.on_cluster(os._exit, [1], cluster.scheduler_address))
    assert len(told) == 1
