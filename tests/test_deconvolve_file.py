"""`deconvolve_file` and its command: channels, metadata, tiles, resuming and clusters."""

import numpy as np
import pytest
import tifffile

import diffpsf as dp
from diffpsf.deconvolution._solver_settings import SolverSettings

from .phantoms import SCOPE, SPACING, observe, phantom, psf, relative_error
from .test_result_file import FORMAT_1_FILE
from .tiers import study

OPTIONS = {"iterations": 20, "background": 5, "psf_shape": (7, 15, 15)}
TILED_MEMORY = 22e6


@pytest.fixture(scope="module")
def wide_stack(tmp_path_factory):
    """Return the path of a stack that needs several tiles, and its result without tiling."""
    folder = tmp_path_factory.mktemp("wide")
    image = observe(2000 * phantom(0, (10, 130, 120), 150, 20), psf())
    dp.write_stack(folder / "in.tif", image, SPACING)
    assert dp.deconvolve_file(folder / "in.tif", folder / "whole.tif", SCOPE, **OPTIONS).tiles == 1
    return folder / "in.tif", dp.read_stack(folder / "whole.tif").data


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.ome.tif"])
@pytest.mark.slow
def test_tiled_equals_whole(wide_stack, tmp_path, name):
    summary = dp.deconvolve_file(
        wide_stack[0], tmp_path / name, SCOPE, memory=TILED_MEMORY, **OPTIONS
    )
    stack = dp.read_stack(tmp_path / name)
    assert summary.tiles >= 4 and stack.spacing == SPACING
    assert relative_error(stack.data, wide_stack[1]) < 0.01
    assert abs(stack.data - wide_stack[1]).max() < 0.01 * wide_stack[1].max()
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_killed_run_resumes_and_is_never_taken_for_complete(wide_stack, tmp_path, monkeypatch):
    output, calls, restore = tmp_path / "out.ome.zarr", [], SolverSettings.restore

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return restore(*arguments)

    monkeypatch.setattr(SolverSettings, "restore", counted)
    with pytest.raises(KeyboardInterrupt):
        dp.deconvolve_file(wide_stack[0], output, SCOPE, memory=TILED_MEMORY, **OPTIONS)
    assert not output.exists()
    with pytest.raises(ValueError, match="other unfinished work"):
        dp.deconvolve_file(
            wide_stack[0], output, SCOPE, memory=TILED_MEMORY, **OPTIONS | {"iterations": 5}
        )
    summary = dp.deconvolve_file(wide_stack[0], output, SCOPE, memory=TILED_MEMORY, **OPTIONS)
    assert (summary.resumed, len(calls)) == (2, summary.tiles + 1)
    assert relative_error(dp.read_stack(output).data, wide_stack[1]) < 0.01


@pytest.mark.slow
def test_a_cluster_gives_the_same_result_though_a_worker_is_killed(wide_stack, tmp_path):
    import psutil
    from distributed import LocalCluster

    dp.deconvolve_file(
        wide_stack[0], tmp_path / "local.zarr", SCOPE, memory=TILED_MEMORY, **OPTIONS
    )
    killed = []
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:

        def kill_one(description, fraction):
            if description.startswith("Tile") and not killed:
                killed.append(psutil.Process(cluster.workers[0].pid))
                killed[0].kill()

        options = OPTIONS | {"scheduler": cluster.scheduler_address, "progress": kill_one}
        dp.deconvolve_file(
            wide_stack[0], tmp_path / "cluster.zarr", SCOPE, memory=TILED_MEMORY, **options
        )
    assert killed
    np.testing.assert_allclose(
        *(dp.read_stack(tmp_path / n).data for n in ("cluster.zarr", "local.zarr")),
        rtol=1e-4,
        atol=1e-2,
    )


def test_channels_times_and_metadata_from_the_command_line(run):
    movie = observe(2000 * phantom(0, (6, 24, 24), 5, 1), psf()) * np.arange(
        1, 5, dtype=np.float32
    ).reshape(2, 2, 1, 1, 1)
    sizes = {"PhysicalSizeZ": 0.18, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    channels = {"Name": ["<GFP>", "RFP"], "EmissionWavelength": [510, 620]}
    tifffile.imwrite("in.ome.tif", movie, metadata={"axes": "TCZYX", "Channel": channels, **sizes})
    status, text = run(
        f"deconvolve in.ome.tif --psf {FORMAT_1_FILE} --iterations 5 --psf-shape 5,13,13 -o out.ome.tif"
    )
    assert status == 0 and "620 nm" in text

    # The fit was made at 200 nm steps and 520 nm, but must take this image's step and wavelength.
    restored, fit = dp.read_stack("out.ome.tif", channel=1, time=1), dp.load(FORMAT_1_FILE)
    grid = dp.Grid((5, 13, 13), (0.18, 0.1, 0.1))
    kernel = dp.Polar(dp.Microscope(1.2, 0.62, 1.33), grid, fit.pupil, integrate_pixels=True)()
    assert (
        relative_error(restored.data, np.asarray(dp.richardson_lucy(movie[1, 1], kernel, 5))) < 1e-4
    )
    assert (restored.spacing, restored.wavelength) == (grid.spacing, 0.62)
    assert "<GFP>" in run("info out.ome.tif")[1]
    assert "--overwrite" in run(f"deconvolve in.ome.tif --psf {FORMAT_1_FILE} -o out.ome.tif")[1]


@pytest.mark.slow
def test_a_psf_file_on_other_voxels_is_resampled(wide_stack, tmp_path):
    grid = dp.Grid((17, 29, 29), (-0.1, 0.05, 0.05))
    aberrated = dp.Pupil({11: 0.03})
    fine = dp.Stack(
        np.asarray(dp.Polar(SCOPE, grid, aberrated, integrate_pixels=True)()), grid.spacing
    )
    dp.deconvolve_file(wide_stack[0], tmp_path / "out.tif", fine, iterations=10)
    kernel = dp.Polar(SCOPE, dp.Grid((7, 15, 15), SPACING), aberrated, integrate_pixels=True)()
    expected = dp.richardson_lucy(dp.read_stack(wide_stack[0]).data, kernel, 10)
    assert relative_error(dp.read_stack(tmp_path / "out.tif").data, np.asarray(expected)) < 0.01


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("in.npy --psf in.tif", "Missing voxel size in in.npy"),
        ("in.tif --psf in.npy", "--psf-pixel"),
        ("in.tif --psf in.tif", "like a raw bead stack"),
        ("in.tif", "Missing optics"),
        ("in.tif --psf in.tif --na 1.2", "leave out --na"),
        ("in.tif --psf in.tif -o in.tif --overwrite", "replace the image itself"),
        ("in.tif --na 1.2 --wavelength 0.5 --n-immersion 1.33 --memory 10kB", "Allow at least"),
    ],
)
def test_bad_input(run, tmp_path, flags, message):
    np.save("in.npy", np.ones((4, 12, 12)))
    dp.write_stack("in.tif", np.ones((4, 12, 12)), SPACING)
    status, text = run(f"deconvolve {flags}")
    assert status == 1 and message in text
    assert {path.name for path in tmp_path.iterdir()} == {"in.npy", "in.tif"}


@pytest.mark.slow
@pytest.mark.iterates
@pytest.mark.parametrize("flags", ["--iterations 15 --psf-shape 9,21,21", study("")])
def test_a_measured_sample_gets_sharper_and_keeps_its_level(run, data, flags):
    source = data("formats/toxo.dv")
    assert run(f"deconvolve --channel 0 --background 0 {flags} -o out.ome.tif", source)[0] == 0
    before, after = dp.read_stack(source, 0), dp.read_stack("out.ome.tif", 0)
    assert (after.na, after.n_immersion, after.wavelength, after.spacing) == (
        1.35,
        1.518,
        0.525,
        before.spacing,
    )
    assert after.data.max() > 2 * before.data.max()
    assert after.data.mean() == pytest.approx(before.data.mean(), rel=0.15)
