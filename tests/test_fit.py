"""Fits of a single bead: their accuracy, their forward model and their error messages."""

import functools
import inspect

import numpy as np
import optax
import pytest

import diffpsf as dp
from diffpsf.fitting import _fit_channels
from diffpsf.numerics import _programs

from .beads import SPACING, WATER, bead_image, camera_counts, wavefront_error
from .oracle import rse

pytestmark = [pytest.mark.filterwarnings("error::diffpsf.FitWarning"), pytest.mark.iterates]

SHAPE, TRUTH = (13, 33, 33), {6: 0.03, 8: -0.04, 11: 0.015}
# The bead lies 0.3 µm along z and 3.4 pixels along y from the stack's centre.
POSITION = (1.5, 19.4 * 0.09, 15 * 0.09)
CAMERA = dp.Camera(offset=100, photons_per_count=0.5)


@functools.cache
def bead_photons(diameter=0.0):
    return 2e4 * bead_image(WATER, TRUTH, SHAPE, SPACING, POSITION, diameter=diameter)


@functools.cache
def default_fit():
    return dp.fit(camera_counts(bead_photons()), WATER, SPACING)


def test_one_call_on_raw_counts_recovers_pupil_position_and_gain():
    result, counts = default_fit(), camera_counts(bead_photons())
    assert result.converged and result.status == "converged"
    assert wavefront_error(result, TRUTH) < 0.002
    assert min(result.zernike) == 5 and all(0 < e < 1e-3 for e in result.zernike_error.values())
    (bead,) = result.beads
    assert np.all(abs(bead.position - POSITION) < 4 * bead.position_error + 2e-4)
    assert bead.chi2 == pytest.approx(1, abs=0.05)
    assert result.camera.photons_per_count == pytest.approx(0.5, rel=0.1)
    assert rse(result.predict(), 100 + 2 * (bead_photons() + 20)) < 1e-4
    assert result.predict().shape == counts.shape
    assert (
        np.linalg.eigvalsh(
            np.asarray(result.covariance, float) / np.outer(*[list(result.errors.values())] * 2)
        ).min()
        > 0
    )


def test_without_noise_the_fit_is_exact():
    exact = np.asarray(
        dp.Polar(WATER, dp.Grid(SHAPE, SPACING), dp.Pupil(TRUTH), integrate_pixels=True)(
            (0.3, 0.3, -0.1)
        )
    )
    result = dp.fit(exact, WATER, SPACING)
    assert wavefront_error(result, TRUTH) < 2e-5
    assert rse(result.predict(), exact) < 1e-7


def test_a_stack_of_a_similar_size_compiles_nothing(monkeypatch):
    dp.fit(camera_counts(bead_photons()), WATER, SPACING)
    monkeypatch.setattr(_programs.Program, "_compile", lambda *_: pytest.fail("It compiled."))
    counts = camera_counts(bead_photons())[:-1, :-2, 1:-1]
    result = dp.fit(counts, WATER, SPACING)
    assert result.converged and wavefront_error(result, TRUTH) < 0.002
    assert rse(result.predict(), 100 + 2 * (bead_photons()[:-1, :-2, 1:-1] + 20)) < 1e-4


def test_gain_does_not_matter():
    result = dp.fit(100 * camera_counts(bead_photons()).astype(np.uint32), WATER, SPACING)
    assert wavefront_error(result, default_fit().zernike) < 1e-4


def test_known_camera_gives_the_photons():
    (bead,) = dp.fit(camera_counts(bead_photons()), WATER, SPACING, camera=CAMERA).beads
    assert bead.photons == pytest.approx(2e4, rel=0.02)
    assert bead.background == pytest.approx(20, rel=0.02)


def test_full_frame_scmos_maps_are_cropped():
    rng = np.random.default_rng(1)
    offset, gain, noise = (
        rng.normal(100, 15, (200, 300)),
        rng.normal(0.5, 0.03, (200, 300)),
        rng.gamma(2, 1.5, (200, 300)),
    )
    part = np.s_[50:83, 120:153]
    counts = camera_counts(bead_photons(), 0, 20, offset[part], gain[part], noise[part])
    result = dp.fit(counts, WATER, SPACING, camera=dp.Camera(offset, gain, noise, origin=(50, 120)))
    assert result.beads[0].photons == pytest.approx(2e4, rel=0.02)
    assert result.beads[0].chi2 == pytest.approx(1, abs=0.05)
    with pytest.raises(ValueError, match=r"map is \(200, 300\).*origin"):
        dp.fit(counts, WATER, SPACING, camera=dp.Camera(offset))


@pytest.mark.parametrize("diameter", [0.04, 0.2])
@pytest.mark.long
def test_bead_size_stays_out_of_the_psf(diameter):
    result = dp.fit(camera_counts(bead_photons(diameter)), WATER, SPACING, bead_diameter=diameter)
    grid = dp.Grid((5, 21, 21), (0.2, 0.05, 0.05))
    assert wavefront_error(result, TRUTH) < 0.003
    assert abs(result.blur_variance[1]) < 0.012**2
    assert rse(result.psf(grid), dp.Polar(WATER, grid, dp.Pupil(TRUTH))()) < 1e-3


def test_bleaching_flicker_drift_and_uneven_planes():
    rng = np.random.default_rng(2)
    z = np.arange(13) * 0.2 + rng.uniform(-0.06, 0.06, 13)
    brightness = np.exp(np.linspace(0.15, -0.15, 13) + rng.normal(0, 0.04, 13))
    positions = np.array(POSITION) + np.outer(z - 1.5, [0, 0.03, -0.02])
    planes = [
        bead_image(WATER, TRUTH, (1, 33, 33), SPACING, at, z=[plane])
        for at, plane in zip(positions, z, strict=True)
    ]
    counts = camera_counts(2e4 * np.concatenate(planes) * brightness[:, None, None])
    result = dp.fit(counts, WATER, SPACING[1:], z=z)
    assert wavefront_error(result, TRUTH) < 0.002
    assert result.beads[0].chi2 < 1.05
    drift = [result.values[f"stack[0].drift[{axis}]"] for axis in "yx"]
    assert drift == pytest.approx([0.03, -0.02], abs=0.008)
    assert np.corrcoef(result.beads[0].planes[:, 3], np.log(brightness))[0, 1] > 0.99


def test_a_backward_scan_gives_the_same_pupil():
    result = dp.fit(camera_counts(bead_photons())[::-1], WATER, (-0.2, 0.09, 0.09))
    assert wavefront_error(result, default_fit().zernike) < 2e-4
    assert result.beads[0].position[0] == pytest.approx(1.5 - 2.4, abs=0.01)


def test_held_out_planes_are_predicted():
    counts = camera_counts(bead_photons())
    counts[1::2] = 0
    result = dp.fit(counts, WATER, SPACING, mask=np.arange(13) % 2 == 0)
    assert rse(result.predict()[1::2], 100 + 2 * (bead_photons()[1::2] + 20)) < 1e-3


def test_a_lone_saturated_bead_is_used_without_its_clipped_pixels():
    result = dp.fit(np.minimum(camera_counts(bead_photons()), 1500), WATER, SPACING)
    assert wavefront_error(result, TRUTH) < 0.003
    assert "saturated" in result.message


@pytest.mark.long
@pytest.mark.parametrize("method", [dp.SPCZT, dp.SPFFT, dp.FShell, dp.SincR])
def test_every_fourier_method_gives_the_same_fit(method):
    options = {"modes": range(5, 12), "free": ["zernike"]}
    result, polar = (
        dp.fit(camera_counts(bead_photons()), WATER, SPACING, method=m, **options)
        for m in (method, dp.Polar)
    )
    assert result.method == method.__name__
    assert wavefront_error(result, TRUTH) < 0.002
    assert wavefront_error(result, polar.zernike) < 2e-4


@pytest.mark.long
@pytest.mark.compiles
def test_a_radial_method_fits_the_symmetric_modes():
    counts = camera_counts(2e4 * bead_image(WATER, {11: 0.04}, SHAPE, SPACING, POSITION))
    result = dp.fit(counts, WATER, SPACING, method=dp.RichardsWolf)
    assert result.zernike == pytest.approx({11: 0.04, 22: 0, 37: 0, 56: 0}, abs=0.0015)


@pytest.mark.long
@pytest.mark.parametrize("optimizer", [optax.adam(1e-2), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser_finds_the_same_optimum(optimizer):
    result = dp.fit(camera_counts(bead_photons()), WATER, SPACING, optimizer=optimizer)
    assert wavefront_error(result, default_fit().zernike) < 2e-4


@pytest.mark.long
def test_an_optimiser_that_makes_no_progress_is_reported():
    with pytest.warns(dp.FitWarning, match="stopped short"):
        result = dp.fit(
            camera_counts(bead_photons()), WATER, SPACING, optimizer=optax.sgd(0.0), max_steps=1
        )
    assert not result.converged and result.status == "not converged"


@pytest.mark.long
def test_a_poor_fit_is_flagged_and_its_standard_errors_widen():
    second = 2e4 * bead_image(WATER, TRUTH, SHAPE, SPACING, np.add(POSITION, (0.2, -0.3, 0.55)))
    with pytest.warns(dp.FitWarning, match="Check the NA"):
        result = dp.fit(camera_counts(bead_photons() + second), WATER, SPACING)
    assert not result.converged and result.status == "poor fit"
    assert result.zernike_error[6] > 2 * default_fit().zernike_error[6]


@pytest.mark.long
@pytest.mark.compiles
def test_detail_too_fine_for_the_given_pixel_size_draws_a_warning():
    with pytest.warns(dp.FitWarning) as caught:
        dp.fit(
            camera_counts(bead_photons()),
            WATER,
            (0.2, 0.045, 0.045),
            free=(),
            nuisance=(),
            max_steps=1,
        )
    assert "finer detail than a 45 nm pixel" in str(caught[0].message)


NOISE = camera_counts(np.zeros((13, 64, 64)))
INVALID_INPUTS = {
    "No bead found": [
        (NOISE,),
        (np.ones(SHAPE),),
        (
            camera_counts(
                np.ones((21, 65, 65)) * 500 / (1 + np.linspace(-3, 3, 21)[:, None, None] ** 2)
            ),
        ),
        (np.random.default_rng(0).poisson(0.05, (13, 200, 200)),),
    ],
    "sign ambiguity": [(NOISE[0],), (NOISE[:1],)],
    "much less than the depth of focus": [(NOISE, {"spacing": (0.005, 0.09, 0.09)})],
    "different optics: wavelength 0.52 and 0.58": [
        ([dp.Stack(NOISE, wavelength=0.52), dp.Stack(NOISE, wavelength=0.58)],)
    ],
    "NaN": [(np.where(NOISE > 160, np.nan, NOISE),)],
    r"must be \(z, y, x\)": [(NOISE[None],)],
    "voxel size": [
        (NOISE, {"spacing": None}),
        (dp.Stack(NOISE, (None, 0.1, 0.1)), {"spacing": None}),
    ],
    "did you mean 0.1": [(NOISE, {"bead_diameter": 100})],
    "Cannot fit 'coma'": [(NOISE, {"free": ["coma"]})],
    "needs a coverslip": [(NOISE, {"free": "tilt"})],
    "method's class": [(NOISE, {"method": "Polar"})],
}


@pytest.mark.parametrize("message", INVALID_INPUTS)
def test_invalid_input_raises_a_clear_error(message):
    for data, *options in INVALID_INPUTS[message]:
        with pytest.raises(ValueError, match=message):
            dp.fit(data, WATER, **{"spacing": SPACING} | dict(*options))


@pytest.mark.slow
def test_cramer_rao_bound_of_an_airy_spot_and_its_gradient():
    import jax

    scope, grid = (
        dp.Microscope(0.2, 0.5, 1.0, polarization="scalar"),
        dp.Grid((1, 201, 201), (1, 0.4, 0.4)),
    )
    for method in (dp.Polar, dp.RichardsWolf):
        (bound,) = dp.cramer_rao(method(scope, grid), photons=400)
        # The lateral bound is λ / (2π NA √N), and a focused image holds no information on z.
        assert bound[1:].tolist() == pytest.approx([0.5 / (2 * np.pi * 0.2 * 20)] * 2, rel=0.02)
        assert bound[0] > 10

    def axial(astigmatism):
        model = dp.Polar(
            WATER, dp.Grid((3, 21, 21), SPACING), dp.Pupil({6: astigmatism}), max_aberration=0.1
        )
        return dp.cramer_rao(model, 2000, 10)[:, 0].mean()

    value_and_grad = jax.jit(jax.value_and_grad(axial))
    numeric = (value_and_grad(0.051)[0] - value_and_grad(0.049)[0]) / 0.002
    assert float(value_and_grad(0.05)[1]) == pytest.approx(float(numeric), rel=0.01)


def test_fit_channels_takes_every_option_of_fit_with_the_same_default():
    def options(function):
        parameters = inspect.signature(function).parameters.values()
        return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}

    assert options(dp.fit_channels) == options(dp.fit) | {"wavelengths": None}


def test_fit_channels_gives_every_channel_the_modes_and_names_of_an_iterator(monkeypatch):
    received = []

    def fit(*_, free, modes, **options):
        received.append((tuple(free), tuple(modes)))
        raise _fit_channels.NoBeadError

    monkeypatch.setattr(_fit_channels, "fit", fit)
    options = {"wavelengths": [0.5, 0.6], "free": iter(["zernike"]), "modes": iter([5, 6])}
    with pytest.raises(ValueError, match="No channel can be fitted"):
        dp.fit_channels([camera_counts(bead_photons())] * 2, WATER, SPACING, **options)
    assert received == [(("zernike",), (5, 6))] * 2
