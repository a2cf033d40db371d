"""`fit` with a whole PSF model in place of the microscope, and `BeadModel` on its own."""

import dataclasses
import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import diffpsf as dp

from .beads import SPACING, WATER, bead_image, camera_counts, wavefront_error
from .oracle import rse
from .test_fit import default_fit

pytestmark = [pytest.mark.filterwarnings("error::diffpsf.FitWarning"), pytest.mark.iterates]
long, compiles = pytest.mark.long, pytest.mark.compiles
TRUTH, SHAPE, POSITION = {5: 0.03, 6: 0.05, 8: 0.02, 11: 0.04}, (13, 33, 33), (1.25, 1.47, 1.4)
GRID, SMALL = dp.Grid(SHAPE, SPACING), dp.Grid((3, 9, 9), (0.2, 0.06, 0.06))
COLOURS, WEIGHTS = (0.45, 0.52, 0.62), (0.3, 0.5, 0.2)


@functools.cache
def broad_band(position):
    scopes = (dp.Microscope(1.2, colour, 1.33) for colour in COLOURS)
    images = [bead_image(scope, TRUTH, SHAPE, SPACING, position) for scope in scopes]
    return np.tensordot(WEIGHTS, images, 1)


def polychromatic(*arguments, **options):
    return dp.Polychromatic(dp.Polar(*arguments, **options), COLOURS, WEIGHTS)


@long
@compiles
@pytest.mark.parametrize("passed_as", ["model", "method"])
def test_a_broad_band_bead_keeps_its_model_when_saved(passed_as, tmp_path):
    counts = camera_counts(1e5 * broad_band(POSITION))
    options = {"spacing": SPACING, "modes": range(5, 12), "free": ["zernike"]}
    if passed_as == "model":
        result = dp.fit(counts, polychromatic(WATER, SMALL, integrate_pixels=True), **options)
    else:
        result = dp.fit(counts, WATER, method=polychromatic, **options)
    result.save(tmp_path / "result.json")
    loaded, centred = dp.load(tmp_path), broad_band((1.2, 1.44, 1.44))
    square_error = rse(loaded.psf(GRID, integrate_pixels=True), centred)
    print(f"The loaded PSF's relative square error is {square_error:.1e}.")
    assert square_error < 2e-4 and isinstance(loaded.model, dp.Polychromatic)
    assert rse(loaded.psf(GRID), polychromatic(WATER, GRID, dp.Pupil(TRUTH))()) < 2e-4
    assert rse(loaded.predict() - 140, 2e5 * broad_band(POSITION)) < 1e-4
    assert "Polychromatic" in dp.report.report_html(loaded, counts)


def laser(wavelength, grid=SMALL, pupil=None):
    return dp.Polar(dp.Microscope(1.2, wavelength, 1.33, polarization="circular"), grid, pupil)


def confocal(grid=SMALL, zernike=(), pinhole=1.0):
    pupil = dp.Pupil(zernike)
    return dp.Confocal(laser(0.488, grid, pupil), dp.Polar(WATER, grid, pupil), pinhole)


def sted(grid=SMALL, zernike=(), saturation=4.0):
    doughnut = laser(0.59, grid, dp.Pupil(zernike, masks=dp.masks.Vortex()))
    return dp.STED(confocal(grid, zernike), doughnut, saturation)


def ism(grid=SMALL, zernike=()):
    pupil = dp.Pupil(zernike)
    return dp.ImageScanning(
        laser(0.488, grid, pupil), dp.Polar(WATER, grid, pupil), side=3, pitch=0.4
    )


BUILT_IN = {
    "Polychromatic": lambda: polychromatic(WATER, SMALL, dp.Pupil(TRUTH), integrate_pixels=True),
    "STED": lambda: sted(zernike=TRUTH),
    "ImageScanning": ism,
    "FourPi": lambda: dp.Confocal(
        dp.FourPi(laser(0.488), 0.3), dp.Polar(WATER, SMALL), 0.7, "square", (0.1, 0)
    ),
    "LightSheet": lambda: dp.LightSheet(
        dp.Polar(WATER, SMALL), dp.GaussianSheet(1, 0.488, 1.33), 0.1, 2
    ),
    "TwoPhoton": lambda: dp.TwoPhoton(dp.SPCZT(WATER, SMALL, oversample=1.5)),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_model_survives_saving(name, tmp_path):
    model = BUILT_IN[name]()
    dataclasses.replace(default_fit(), custom_model=model).save(tmp_path / "result.json")
    assert eqx.tree_equal(dp.load(tmp_path).model, model)


@long
@compiles
@pytest.mark.parametrize(
    ("build", "setting", "start", "value"),
    [(sted, "saturation", 4.0, 5.0), (confocal, "pinhole", 1.0, 0.7), (ism, None, None, None)],
)
def test_a_scanning_model_is_fitted_with_its_pinhole_or_saturation(build, setting, start, value):
    grid, truth = dp.Grid((15, 25, 25), (0.12, 0.04, 0.04)), {6: 0.02, 8: -0.015}
    model = build(grid, truth, *[value] * bool(setting))
    photons = np.asarray(model((0.03, 0.02, -0.03)))
    counts = camera_counts(5000 * photons / photons.max(), background=2)
    result = dp.fit(
        counts,
        build(),
        grid.spacing,
        modes=range(5, 9),
        free=["zernike", *[setting] * bool(setting)],
        nuisance=(),
    )
    assert wavefront_error(result, truth) < 0.003 and rse(result.psf(grid), model()) < 5e-3
    assert result.modality.scans and "Strehl" in dp.report.report_html(result, counts)
    if setting:
        assert abs(result.values[setting] - value) < 4 * result.errors[setting] < abs(start - value)


@long
@compiles
def test_a_dipoles_orientation_is_recovered():
    def scope(*angles):
        return dp.Microscope(1.2, 0.52, 1.33, dipole=dp.Dipole(*angles))

    photons = dp.SPCZT(scope(0.9, 0.7, 0.4), GRID, integrate_pixels=True)((0.05, 0.02, -0.03))
    result = dp.fit(
        camera_counts(1e5 * np.asarray(photons)), scope(1.2, 0.3, 0.6), SPACING, free="dipole"
    )
    for name, angle in {"polar": 0.9, "azimuth": 0.7, "wobble": 0.4}.items():
        assert (
            abs(result.values[f"dipole.{name}"] - angle) < 4 * result.errors[f"dipole.{name}"] < 0.1
        )
        assert getattr(result.microscope.dipole, name) == pytest.approx(
            result.values[f"dipole.{name}"]
        )


class WithGhost(dp.Model):
    """A PSF with a ghost reflection to one side, which takes the fraction `share` of the photons."""

    direct: dp.Polar
    share: jax.Array

    def __init__(self, direct, share):
        self.grid, self.direct, self.share = direct.grid, direct, jnp.asarray(share)

    def __call__(self, position=None, *, true_depth=False):
        ghost = self.direct(
            np.array([0, 0, 0.27]) + (0 if position is None else jnp.asarray(position))
        )
        return (1 - self.share) * self.direct(position) + self.share * ghost

    def on(self, grid):
        return WithGhost(self.direct.with_room(position=0.4).on(grid), self.share)

    @property
    def cutoff(self):
        return self.direct.cutoff


@long
@compiles
def test_a_fit_of_a_users_class_needs_that_model_to_load(tmp_path):
    direct, ghost = (
        bead_image(WATER, TRUTH, SHAPE, SPACING, np.add(POSITION, (0, 0, x))) for x in (0, 0.27)
    )
    photons, start = 5e4 * (0.8 * direct + 0.2 * ghost), WithGhost(dp.Polar(WATER, SMALL), 0.1)
    result = dp.fit(
        camera_counts(photons), start, SPACING, free=["zernike", "share"], modes=range(5, 12)
    )
    assert (
        result.values["share"] == pytest.approx(0.2, abs=0.01)
        and wavefront_error(result, TRUTH) < 0.002
    )
    result.save(tmp_path / "result.json")
    with pytest.raises(dp.FileError, match=r"own class 'WithGhost'.*model=model"):
        dp.load(tmp_path)
    with pytest.raises(dp.FileError, match="other parts or shapes"):
        dp.load(tmp_path, model=WithGhost(start.direct, [0.1, 0.2]))
    loaded = dp.load(tmp_path, model=start)
    assert rse(loaded.psf(GRID), result.model.on(GRID)()) < 1e-10
    assert rse(loaded.predict() - 140, 2 * photons) < 1e-4


class Gaussian(dp.Model):
    """A model without any optics."""

    widths: jax.Array

    def __init__(self, grid, widths):
        self.grid, self.widths = grid, jnp.asarray(widths)

    def __call__(self, position=None, *, true_depth=False):
        axes = np.meshgrid(self.grid.z, self.grid.y, self.grid.x, indexing="ij")
        squares = sum((axis / width) ** 2 for axis, width in zip(axes, self.widths, strict=True))
        return jnp.exp(-squares / 2) * self.grid.pixel_area / (2 * np.pi * self.widths[1:].prod())

    def on(self, grid):
        return Gaussian(grid, self.widths)

    @property
    def cutoff(self):
        return 0.8 / self.widths[0], 0.8 / self.widths[1:].min()


@long
@compiles
def test_a_model_without_optics_is_fitted_but_gets_no_verdict():
    grid, widths = dp.Grid((15, 31, 31), (0.15, 0.05, 0.05)), [0.35, 0.13, 0.16]
    counts = camera_counts(5e4 * np.asarray(Gaussian(grid, widths)()))
    options = {"free": "widths", "nuisance": ()}
    result = dp.fit(counts, Gaussian(SMALL, [0.3, 0.14, 0.14]), grid.spacing, **options)
    assert result.model.widths.tolist() == pytest.approx(widths, rel=0.015)
    with pytest.raises(ValueError, match="no microscope"):
        dp.report.verdict(result)


def test_a_whole_model_cannot_be_combined_with_a_modality():
    with pytest.raises(ValueError, match="own pupil, method and modality"):
        dp.fit(np.ones(SHAPE), confocal(), SPACING, modality="two-photon")


def test_the_error_terms_add_up_and_an_ideal_bead_has_only_photon_noise():
    result = default_fit()
    assert list(result.error_terms) == ["photon noise", "misfit", "scatter"]
    for name, total in result.errors.items():
        parts = [term[name] for term in result.error_terms.values()]
        assert np.linalg.norm(parts) == pytest.approx(total, rel=1e-4)
    assert result.error_terms["photon noise"]["zernike[6]"] > 0.9 * result.zernike_error[6]


def test_the_bead_model_matches_the_reference_implementation():
    shape, flicker = (5, 21, 21), np.array([0.05, -0.1, 0.1, -0.1, 0.05])
    grid, position, drift = (
        dp.Grid(shape, SPACING),
        np.array([0.1, 0.12, -0.2]),
        np.array([0, 0.05, -0.1]),
    )
    effects = {
        "blur_variance": (0, 0.09**2),
        "drift": drift[1:],
        "bleaching": 0.2,
        "flicker": flicker,
    }
    beads = dp.BeadModel(dp.Polar(WATER, grid, dp.Pupil(TRUTH)), 0.1, **effects)
    planes = [
        bead_image(
            WATER,
            TRUTH,
            (1, 31, 31),
            SPACING,
            position + z * drift + [0, 1.35, 1.35],
            z=[z],
            diameter=0.1,
        )
        for z in grid.z
    ]
    photons = ndimage.gaussian_filter(np.concatenate(planes), (0, 1, 1))[:, 5:-5, 5:-5]
    photons = 1e4 * photons * np.exp(flicker + np.linspace(0.1, -0.1, 5))[:, None, None]
    slope = np.linspace(-2, 2, 21)
    assert rse(beads(position, 1e4, 10, (0, 0, 0, 2)) - 10 - slope, photons) < 1e-5


@pytest.mark.slow
def test_the_bead_model_follows_a_far_bead_or_warns_and_has_true_gradients():
    model, far = (
        dp.Polar(WATER, dp.Grid((3, 25, 25), SPACING), integrate_pixels=True),
        (2.5, 0.0, 0.9),
    )
    beads = dp.BeadModel(model, 0.0)
    assert rse(beads(far), model(far)) < 1e-5
    with pytest.warns(dp.SamplingWarning, match="bead's position"):
        jax.block_until_ready(jax.jit(lambda at: beads(at))(jnp.array(far)))
    free = dp.Trainable(dp.BeadModel(model, 0.15), ["diameter", "blur_variance", "z_scale"])
    flat, restore = jax.flatten_util.ravel_pytree(free)
    loss = jax.jit(lambda flat: jnp.sum(restore(flat)((0.1, 0, 0)) ** 2))
    numeric = [(loss(flat + step) - loss(flat - step)) / 0.02 for step in 0.01 * np.eye(len(flat))]
    np.testing.assert_allclose(jax.grad(loss)(flat), numeric, rtol=0.02)


def test_jobs_warn_if_they_use_only_the_optics_of_a_custom_model(tmp_path):
    result = dataclasses.replace(default_fit(), custom_model=BUILT_IN["Polychromatic"]())
    for job in (
        lambda: dp.deconvolve(np.ones((5, 16, 16)), result, SPACING),
        lambda: dp.write_spline(tmp_path / "a.mat", result),
        lambda: dp.train_network(result, SPACING),
    ):
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises(UserWarning, match="Polychromatic"),
        ):
            job()


@long
@compiles
def test_one_beam_alone_can_be_free_and_the_others_keep_their_misalignment():
    def build(grid, zernike):
        return dp.Confocal(
            laser(0.488, grid, dp.Pupil({2: 0.03})), dp.Polar(WATER, grid, dp.Pupil(zernike)), 0.3
        )

    grid = dp.Grid((15, 21, 21), (0.15, 0.05, 0.05))
    photons = np.asarray(build(grid, {6: 0.03})())
    options = {"free": "detection.zernike", "modes": [6], "nuisance": ()}
    result = dp.fit(
        camera_counts(5000 * photons / photons.max()), build(SMALL, {}), grid.spacing, **options
    )
    assert abs(result.zernike[6] - 0.03) < 4 * result.zernike_error[6] < 0.01
    assert result.model.excitation.pupil.zernike.tolist() == pytest.approx([0.03, 0])


@long
def test_the_phase_of_a_pixelwise_pupil_can_be_fitted_alone():
    photons = 5e4 * bead_image(WATER, TRUTH, SHAPE, SPACING, POSITION)
    flat = dp.Pupil(pixelwise=np.ones((16, 16), complex))
    result = dp.fit(camera_counts(photons), WATER, SPACING, free="pixelwise_phase", pupil=flat)
    assert (
        rse(result.predict() - 140, 2 * photons) < 1e-3 and "pixelwise_phase[5,5]" in result.values
    )
    np.testing.assert_allclose(np.hypot(*result.pupil.pixelwise), 1, atol=1e-5)
