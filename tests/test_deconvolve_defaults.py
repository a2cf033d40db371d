"""The settings that deconvolution chooses automatically, and the PSF that each channel gets."""

import functools
import warnings

import numpy as np
import pytest
import tifffile

import diffpsf as dp
from diffpsf.deconvolution._decisions import PASS_THROUGH
from diffpsf.deconvolution._noise import measure_noise
from diffpsf.deconvolution._psf_image import as_kernel
from diffpsf.deconvolution._volume import LazyVolume
from diffpsf.io._source import ChannelMetadata
from diffpsf.io.writers._tiff import OutputHeader, write_ome
from diffpsf.jobs import _channels

from .beads import bead_image
from .phantoms import (
    camera_image,
    error_after_rescaling,
    haze_and_dark_ring,
    random_cell,
    relative_error,
    widefield_image,
)
from .test_result_file import FORMAT_1_FILE
from .tiers import study

OIL, SPACING = dp.Microscope(1.4, 0.52, 1.518), (0.2, 0.08, 0.08)


def gaussian_psf(shape):
    at = np.indices(shape).T - (np.array(shape) - 1) / 2
    return np.exp(-((at / (2, 1.7, 1.7)) ** 2).sum(-1)).T


GAUSSIAN_PSF = gaussian_psf((11, 17, 17))
NUCLEUS_OPTICS = "--na 1.45 --n-immersion 1.512 --wavelength 461nm --pixel 130nm --z-step 300nm"


@functools.cache
def simulated_cell(n_sample=None):
    """Return an object, and its noiseless widefield image."""
    sample = random_cell(11, (24, 80, 80))
    return sample, widefield_image(sample, dp.Microscope(1.4, 0.52, 1.518, n_sample), SPACING)


@pytest.mark.slow
@pytest.mark.iterates
@pytest.mark.parametrize("peak", [150, study(3000)])
def test_the_defaults_beat_the_plain_solver_at_its_best(peak):
    sample, light = simulated_cell()
    image = camera_image(light, peak)
    restored, choices = dp.deconvolve(image, OIL, SPACING)
    psf = dp.RichardsWolf(OIL, dp.Grid((47, 81, 81), SPACING), integrate_pixels=True)()
    plain = (dp.richardson_lucy(image, psf, n, background=104) for n in (35, 60, 90))
    assert error_after_rescaling(restored, sample) < min(
        error_after_rescaling(one, sample) for one in plain
    )
    background = float(choices["background"].split()[0])
    assert background == pytest.approx(104, abs=0.03 * peak)
    assert restored.sum() == pytest.approx((image - background).sum(), rel=0.1)


@pytest.mark.slow
@pytest.mark.iterates
def test_tiles_share_the_haze_and_have_their_own_depths(tmp_path):
    image = np.tile(camera_image(simulated_cell()[1], 1000), (1, 2, 2))
    dp.write_stack(tmp_path / "in.tif", image, SPACING)
    scope, results = dp.Microscope(1.4, 0.52, 1.518, 1.48), []
    for memory in (4e9, 2.2e8):
        output = tmp_path / f"{memory}.tif"
        options = {"memory": memory, "iterations": 30, "smoothing": 0}
        done = dp.deconvolve_file(tmp_path / "in.tif", output, scope, **options)
        results.append(dp.read_stack(output).data)
    assert done.tiles > 1 and relative_error(*results) < 0.01
    assert "times as far apart" in done.choices[0]["z step"] in tifffile.tiffcomment(output)


@pytest.mark.slow
def test_a_deep_point_is_restored_with_the_psf_of_its_depth():
    scope, shape = dp.Microscope(1.4, 0.52, 1.518, 1.35), (24, 25, 25)
    deep = scope.at_depth(3.0)
    z = (np.arange(24) - 18) * SPACING[0] + dp.metrics.best_focus(deep)
    image = 1e5 * bead_image(deep, {}, shape, SPACING, (0, 0.96, 0.96), z=z)
    options = {"iterations": 30, "psf_shape": (11, 17, 17), "coverslip_plane": 0}
    varying, matched = (dp.deconvolve(image, s, SPACING, **options).image for s in (scope, OIL))
    ideal = np.asarray(dp.richardson_lucy(image, image[13:, 4:-4, 4:-4], 30))
    assert relative_error(varying, ideal) < 0.03 and relative_error(matched, ideal) > 0.3


@pytest.mark.long
@pytest.mark.study
def test_a_psf_that_varies_with_depth_lowers_the_error():
    sample, light = simulated_cell(1.35)
    image, scope = camera_image(light, 3000), dp.Microscope(1.4, 0.52, 1.518, 1.35)
    varying, matched = (
        error_after_rescaling(dp.deconvolve(image, s, SPACING).image, sample) for s in (scope, OIL)
    )
    assert varying < 0.85 * matched


@pytest.mark.long
def test_refining_is_advised_for_the_nucleus_and_finds_a_lower_na(run, data):
    command = f"deconvolve {NUCLEUS_OPTICS} --iterations 1 --smoothing 0"
    nucleus = data("images/dapi_001.tif")
    assert "try --refine" in run(f"{command} -o a.ome.tif", nucleus)[1]
    assert "effective NA 1.2" in run(f"{command} --refine -o b.ome.tif", nucleus)[1]


@pytest.mark.long
@pytest.mark.study
def test_the_nucleus_loses_its_haze(run, data):
    command, nucleus = f"deconvolve {NUCLEUS_OPTICS}", data("images/dapi_001.tif")
    status, text = run(f"{command} --preview -o a.ome.tif", nucleus)
    assert status == 0 and "try --refine" in text and "Wrote a.png" in text
    haze, dark_ring = haze_and_dark_ring(dp.read_stack("a.ome.tif").data)
    assert haze <= 0.3 and dark_ring <= 0.03
    status, text = run(f"{command} --refine -o b.ome.tif", nucleus)
    assert (
        "effective NA 1.2" in text and haze_and_dark_ring(dp.read_stack("b.ome.tif").data)[0] <= 0.2
    )


@pytest.mark.slow
@pytest.mark.iterates
def test_refining_leaves_correct_optics_unchanged():
    image = camera_image(simulated_cell()[1], 3000)
    _, choices = dp.deconvolve(image, OIL, SPACING, refine=True, iterations=1, smoothing=0)
    assert "are unchanged" in choices["refined"]


@pytest.mark.parametrize(("gain", "read_noise"), [(1, 0), (0.2, 0), (8, 20)])
def test_the_noise_is_measured_in_any_units(gain, read_noise):
    rng = np.random.default_rng(0)
    light = np.broadcast_to(np.linspace(2, 200, 64), (16, 64, 64))
    noise = measure_noise(
        500 + gain * rng.poisson(light) + rng.normal(0, read_noise, light.shape), 500
    )
    assert noise.noise_std**2 == pytest.approx(gain * noise.signal + read_noise**2, rel=0.05)
    assert noise.pedestal == pytest.approx(read_noise**2 / gain, abs=gain)


def test_zeros_are_a_fill_only_beside_values_far_from_zero():
    rng = np.random.default_rng(0)
    camera = rng.normal(100, 3, (6, 40, 40)) * np.tri(40, k=25)
    assert LazyVolume.of(camera).has_zero_fill()
    whole = LazyVolume.of(camera).without_zero_fill().read(np.s_[0:6, 0:40, 0:40])
    assert np.isnan(whole[camera == 0]).mean() > 0.99
    for dark in (
        rng.poisson(0.1, camera.shape),
        np.maximum(camera - 104, 0),
        np.pad(GAUSSIAN_PSF > 0.5, 5),
    ):
        assert not LazyVolume.of(dark).has_zero_fill()


def test_what_was_never_measured_is_left_out(tmp_path):
    even = np.random.default_rng(0).poisson(4000, (8, 32, 32)).astype("f4")
    measured = np.broadcast_to(np.tri(32, k=16, dtype=bool), even.shape)
    dp.write_stack(tmp_path / "mask.tif", measured[:1].astype("u1"), SPACING)
    for fill, mask in ((0, None), (np.nan, None), (9e4, tmp_path / "mask.tif")):
        dp.write_stack(tmp_path / "in.tif", np.where(measured, even, fill), SPACING, overwrite=True)
        options = {"iterations": 10, "mask": mask, "overwrite": True}
        dp.deconvolve_file(
            tmp_path / "in.tif", tmp_path / "out.tif", dp.Stack(GAUSSIAN_PSF, SPACING), **options
        )
        restored = dp.read_stack(tmp_path / "out.tif").data
        np.testing.assert_allclose(restored[restored > 0], 4000, rtol=0.06)
        assert not restored[~measured].any() and (restored > 0).sum() > 0.9 * measured.sum()
    with pytest.warns(dp.FileWarning, match="deconvolved already"):
        dp.deconvolve_file(
            tmp_path / "out.tif",
            tmp_path / "twice.tif",
            dp.Stack(GAUSSIAN_PSF, SPACING),
            iterations=1,
        )


def test_an_array_and_a_file_get_the_same_result_from_the_same_arguments(tmp_path):
    image = np.random.default_rng(0).poisson(400, (8, 32, 32)).astype("f4")
    dp.write_stack(tmp_path / "in.tif", image, SPACING)
    psf = dp.Stack(GAUSSIAN_PSF, SPACING)
    options = {"iterations": 3, "background": 9, "smoothing": 0.01, "tv": 0.002, "memory": 1e9}
    options |= {"psf_shape": (3, 5, 5), "refine": False, "network": None}
    restored, choices = dp.deconvolve(image, psf, SPACING, **options)
    summary = dp.deconvolve_file(tmp_path / "in.tif", tmp_path / "out.tif", psf, **options)
    assert summary.choices == [choices]
    np.testing.assert_array_equal(dp.read_stack(tmp_path / "out.tif").data, restored)


def test_noise_below_zero_adds_little_light():
    image = np.pad(1e5 * GAUSSIAN_PSF / GAUSSIAN_PSF.sum(), 6) + np.random.default_rng(0).normal(
        0, 10, (23, 29, 29)
    )
    assert dp.richardson_lucy(image, GAUSSIAN_PSF, 20).sum() == pytest.approx(image.sum(), rel=0.15)


@pytest.mark.parametrize(
    ("saved", "warning"),
    [
        (np.pad(GAUSSIAN_PSF, ((4, 0), (0, 6), (0, 0))), "off its middle"),
        (gaussian_psf((12, 18, 18)), "off its middle"),
        (np.fft.ifftshift(GAUSSIAN_PSF), "in a corner"),
        (np.pad(GAUSSIAN_PSF, 6) + 0.005, "offset of 0.005"),
    ],
)
def test_a_psf_image_is_repaired_with_a_warning(saved, warning):
    with pytest.warns(UserWarning, match=warning):
        kernel = as_kernel(saved, SPACING, SPACING, GAUSSIAN_PSF.shape, "it")
    np.testing.assert_allclose(kernel, GAUSSIAN_PSF, atol=0.01)


def test_a_fine_psf_is_summed_over_the_pixels():
    fine = np.pad(GAUSSIAN_PSF, ((0, 0), (5, 5), (5, 5)))
    with warnings.catch_warnings(action="error"):
        kernel = as_kernel(fine, SPACING, (0.2, 0.24, 0.24), (99,) * 3, "it")
    np.testing.assert_allclose(kernel, fine.reshape(11, 9, 3, 9, 3).sum((2, 4)), atol=1e-5)


def write_channels(path, *metadata):
    header = OutputHeader((1, len(metadata), 4, 12, 12), SPACING, metadata, 1.2, 1.33)
    write_ome(path, np.ones((4 * len(metadata), 12, 12), "u2"), "u2", header)
    return path


@pytest.fixture
def channel_optics(tmp_path, monkeypatch):
    """Return a function that lists the wavelength and modality of each channel's PSF."""
    seen = []
    monkeypatch.setattr(_channels, "decide", lambda _, psf, *rest: seen.append(psf) or PASS_THROUGH)

    def call(metadata, psf, **options):
        seen.clear()
        source = write_channels(tmp_path / "in.tif", *metadata)
        dp.deconvolve_file(source, tmp_path / "out.tif", psf, overwrite=True, **options)
        return [(round(float(o.microscope.wavelength), 3), o.modality) for o in seen]

    return call


def test_each_channel_gets_its_own_wavelength_and_modality(channel_optics):
    two_colours, plain = (
        [ChannelMetadata(emission=0.52), ChannelMetadata(emission=0.68)],
        dp.Modality(),
    )
    assert channel_optics(two_colours, dp.load(FORMAT_1_FILE), channel=1) == [(0.68, plain)]
    assert channel_optics([ChannelMetadata(modality="brightfield"), two_colours[1]], OIL) == [
        (0.68, plain)
    ]
    with pytest.warns(UserWarning, match="at 680 nm, but gets the PSF at 520"):
        assert channel_optics(two_colours, OIL, channel=1) == [(0.52, plain)]

    laser, scanned = dp.Microscope(1.0, 0.92, 1.33), dp.Modality("two-photon")
    assert channel_optics(two_colours, laser, modality="two-photon") == [(0.92, scanned)] * 2
    assert channel_optics([ChannelMetadata("", 0.52, 0.92, "two-photon")], OIL) == [(0.92, scanned)]
    confocal = [ChannelMetadata("", 0.52, 0.488, "confocal")]
    with pytest.warns(UserWarning, match="is confocal.*1 Airy unit"):
        assert channel_optics(confocal, OIL) == [(0.52, dp.Modality("confocal", 0.488))]
    assert channel_optics(confocal, OIL, modality="widefield") == [(0.52, plain)]


def test_the_wavelength_flag_is_for_the_channels_that_state_none(run, channel_optics):
    write_channels("in.tif", ChannelMetadata("DIC"), ChannelMetadata("GFP", 0.51))
    status, text = run("deconvolve in.tif")
    assert status == 1 and "Channel 0 of in.tif states no wavelength" in text
    assert run("deconvolve in.tif --wavelength 600nm")[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--na 1.2 --n-immersion 1.33 --zernike 11=100nm --z-step 100nm",
        "--na 0.5 --n-immersion 1 --n-sample 1.45 --depth 200um --z-step 500nm "
        "--modality light-sheet --excitation 488nm --sheet-waist 1.5um",
    ],
)
def test_simulation_and_deconvolution_centre_the_psf_alike(run, flags):
    flags += " --wavelength 520nm --pixel 100nm"
    assert run(f"simulate {flags} --shape 31,25,25 -o psf.tif")[0] == 0
    psf = dp.read_stack("psf.tif")
    assert psf.data[:, 12, 12].argmax() == 15
    dp.write_stack("point.tif", 1e5 * psf.data, psf.spacing)
    assert (
        run(f"deconvolve point.tif {flags} --iterations 20 --psf-shape 31,25,25 -o a.tif")[0] == 0
    )
    assert dp.read_stack("a.tif").data[:, 12, 12].argmax() == 15
