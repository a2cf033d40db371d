"""Each modality against a closed form or an independent sum, and its gradients.

`oracle` is an independent, slow integration of the PSF, and `rse` is the relative square error.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import diffpsf as dp
from diffpsf import masks

from . import oracle
from .oracle import rse

GRID = dp.Grid((3, 11, 11), (0.3, 0.06, 0.06))
PUPIL = dp.Pupil({6: 0.02, 8: 0.02})
LASER = dp.Microscope(1.2, 0.488, 1.33, polarization="circular")
DYE = dp.Microscope(1.2, 0.52, 1.33)
AIRY = 1.22 * 0.52 / 1.2


def laser_and_dye(pupil=PUPIL, grid=GRID):
    return dp.Polar(LASER, grid, pupil), dp.Polar(DYE, grid, pupil)


def reference_psf(scope, y=GRID.y, x=GRID.x, area=GRID.pixel_area):
    return oracle.psf(scope, oracle.Points(GRID.z, y, x, area), PUPIL, 32, 64)


def through_aperture(width, offset, shape, y=GRID.y, x=GRID.x):
    """Return the fraction of the emission that passes an aperture, by Gauss-Legendre quadrature."""
    t, w = np.polynomial.legendre.leggauss(14)
    total = 0
    for node, weight in zip(t, w, strict=True):
        angle = np.pi / 2 * node
        row, half, dy = (
            (np.sin(angle), np.cos(angle), np.pi / 2 * np.cos(angle))
            if shape == "round"
            else (node, 1, 1)
        )
        columns = (x[:, None] + offset[1] + width / 2 * half * t).ravel()
        samples = reference_psf(DYE, y + offset[0] + width / 2 * row, columns, 1.0).reshape(
            3, len(y), len(x), -1
        )
        total = total + samples @ w * weight * dy * half * width**2 / 4
    return total


@pytest.mark.parametrize(("shape", "offset"), [("round", (0, 0)), ("square", (0.3, -0.2))])
def test_confocal_is_the_integral_over_its_pinhole(shape, offset):
    expected = reference_psf(LASER) * through_aperture(AIRY, AIRY * np.array(offset), shape)
    actual = dp.Confocal(*laser_and_dye(), pinhole=1.0, shape=shape, offset=offset)()
    assert abs(actual - expected).max() < 1e-5 * expected.max()


@pytest.mark.slow
def test_confocal_limits_of_a_closed_and_an_open_pinhole():
    product = reference_psf(LASER) * reference_psf(DYE)
    assert rse(dp.Confocal(*laser_and_dye(), pinhole=0)(), product) < 1e-9
    area = np.pi * (0.01 * AIRY / 2) ** 2
    assert (
        rse(dp.Confocal(*laser_and_dye(), pinhole=0.01)() * GRID.pixel_area / area, product) < 1e-7
    )
    assert rse(dp.Confocal(*laser_and_dye(), pinhole=1000)(), reference_psf(LASER)) < 1e-6


def test_equal_offsets_in_y_and_x_give_transposed_images():
    along_y, along_x = (
        dp.Confocal(*laser_and_dye(dp.Pupil()), 0.5, offset=o)() for o in ((0.4, 0), (0, 0.4))
    )
    assert rse(along_y, along_x.swapaxes(1, 2)) < 1e-9 < 0.01 < rse(along_y, along_x)


def test_two_photon_is_the_square_of_the_excitation():
    assert rse(dp.TwoPhoton(laser_and_dye()[0])(), reference_psf(LASER) ** 2) < 1e-9


@pytest.mark.slow
def test_image_scanning_elements_and_reassignment():
    model, pitch = dp.ImageScanning(*laser_and_dye(), side=2, pitch=0.4), 0.4 * AIRY
    offsets = pitch / 2 * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
    assert (
        rse(
            model.elements()[0, 1],
            reference_psf(LASER) * through_aperture(pitch, offsets[1], "square"),
        )
        < 1e-9
    )
    moved = [(GRID.y - o[0] / 2, GRID.x - o[1] / 2) for o in offsets]
    expected = sum(
        reference_psf(LASER, *at) * through_aperture(pitch, o, "square", *at)
        for o, at in zip(offsets, moved, strict=True)
    )
    assert rse(model(), expected) < 1e-9
    assert model().max() > 1.1 * model.elements().sum((0, 1)).max()


def test_a_vortex_is_dark_for_one_handedness_only():
    def centre(charge):
        psf = dp.Polar(LASER, GRID, dp.Pupil(masks=masks.Vortex(charge)))()[1]
        return psf[5, 5] / psf.max()

    assert centre(1) < 1e-10 and centre(-1) > 0.3


def test_sted_width_follows_the_square_root_law():
    grid = dp.Grid((1, 1, 201), (0.1, 0.002, 0.002))
    doughnut = dp.Polar(
        LASER.at_wavelength(jnp.asarray(0.592)), grid, dp.Pupil(masks=masks.Vortex())
    )
    powers = np.array([0, 50, 100, 200, 400])
    widths = np.array(
        [dp.metrics.fwhm(dp.STED(dp.Polar(LASER, grid), doughnut, p)(), grid)[2] for p in powers]
    )
    coefficients = ((widths[0] / widths[1:]) ** 2 - 1) / powers[1:]
    assert np.ptp(coefficients) < 0.05 * coefficients.mean() and widths[-1] < widths[0] / 8


def test_4pi_fringes():
    scope, grid = (
        dp.Microscope(0.2, 0.5, 1.33, polarization="x"),
        dp.Grid((160, 1, 1), (0.005, 0.1, 0.1)),
    )
    beam = dp.Polar(scope, grid)
    # The mean axial direction cosine of the plane waves sets the period, a little over λ / 2n.
    k = 2 * np.pi / 0.5 * (1.33 + np.sqrt(1.33**2 - 0.2**2)) / 2
    for phase in (0.0, 1.0):
        fringes = 2 * np.cos(k * grid.z + phase / 2) ** 2
        np.testing.assert_allclose((dp.FourPi(beam, phase)() / beam())[:, 0, 0], fringes, atol=1e-3)
    # The longitudinal fields cancel in the focal plane.
    beam = dp.Polar(LASER, GRID)
    assert rse(dp.FourPi(beam)()[1], 2 * np.sum(abs(beam.field()[:2, 1]) ** 2, axis=0)) < 1e-10


@pytest.mark.slow
def test_4pi_mirrors_the_dipole_with_the_beam():
    def model(*dipole, phase):
        scope = dp.Microscope(1.2, 0.5, 1.33, dipole=dp.Dipole(*dipole) if dipole else None)
        return dp.FourPi(dp.Polar(scope, GRID), phase)

    tilted = [model(np.pi / 4, 0.5, phase=phase)()[1, 5, 5] for phase in (0.0, np.pi)]
    assert tilted[1] < 1e-8 * tilted[0]
    triple = [(1.0, 0.5), (1.0 + np.pi / 2, 0.5), (np.pi / 2, 0.5 + np.pi / 2)]
    parts = [model(*angles, phase=0.7) for angles in triple]
    assert rse(sum(m() * m.beam.collected_power() for m in parts) / 3, model(phase=0.7)()) < 1e-9


@pytest.mark.slow
def test_static_and_scanned_sheets_have_a_gaussian_beams_profile():
    detection = dp.Polar(DYE, dp.Grid((9, 5, 5), (0.5, 0.1, 0.1)))
    z, rayleigh = detection.grid.z + 0.4, np.pi * 1.33 * 1.5**2 / 0.488
    static = dp.LightSheet(
        detection, dp.GaussianSheet(1.5, 0.488, 1.33), offset=0.4, distance=rayleigh
    )
    profile = np.exp(-(z**2) / 1.5**2) / 2**0.5
    np.testing.assert_allclose((static() / detection())[:, 2, 2], profile, rtol=1e-4)

    # A scanned Gaussian beam makes the same sheet. Its waist is λ / (π NA) for the filled NA.
    fill = dp.Pupil(masks=masks.GaussianFill(0.488 / (np.pi * 1.5) / 0.35))
    beam = dp.Polar(dp.Microscope(0.35, 0.488, 1.33, polarization="y"), GRID, fill)
    scanned = dp.LightSheet(detection, beam, offset=0.4, distance=rayleigh)
    np.testing.assert_allclose((scanned() / detection())[:, 2, 2], profile * 2**0.5, atol=3e-3)


@pytest.mark.parametrize("method", [dp.Polar, dp.RichardsWolf])
def test_stepped_masks_compose_to_their_closed_form(method):
    scope, grid = (
        dp.Microscope(0.02, 0.5, 1.0, polarization="scalar"),
        dp.Grid((1, 1, 40), (1, 2.0, 2.0)),
    )
    v = 2 * np.pi * 0.02 / 0.5 * np.maximum(abs(grid.x), 1e-6)

    def disc(radius):
        return 2 * radius * special.j1(radius * v) / v

    field = disc(1) - disc(0.8) + np.exp(2j) * (disc(0.8) - disc(0.3))
    expected = np.pi * (0.02 / 0.5) ** 2 * grid.pixel_area * abs(field) ** 2 / (1 - 0.3**2)

    def psf(radius):
        return method(
            scope, grid, dp.Pupil(masks=[masks.TopHat(radius, 2.0), masks.Annulus(0.3)])
        )()

    assert rse(psf(0.8)[0, 0], expected) < 1e-7
    assert rse(jax.jit(psf)(0.8), psf(0.8)) < 1e-10


def dipole_model(*angles, state="unpolarized"):
    scope = dp.Microscope(
        1.45, 0.6, 1.518, 1.33, 0.05, state, dipole=dp.Dipole(*angles) if angles else None
    )
    return dp.Polar(scope, GRID, PUPIL)


def photons(model):
    return np.asarray(model() * model.collected_power())


@pytest.mark.slow
def test_three_orthogonal_dipoles_make_an_isotropic_emitter():
    triple = [(1.0, 0.5), (1.0 + np.pi / 2, 0.5), (np.pi / 2, 0.5 + np.pi / 2)]
    assert (
        rse(sum(photons(dipole_model(*angles)) for angles in triple) / 3, photons(dipole_model()))
        < 1e-9
    )
    assert rse(dipole_model(1.0, 0.5, np.pi / 2)(), dipole_model()()) < 1e-10
    assert float(dp.Polar(DYE, GRID).collected_power()) == pytest.approx(1, abs=1e-5)


def test_a_wobbling_dipole_is_the_mean_over_its_cone():
    t, w = np.polynomial.legendre.leggauss(2)
    polar = np.arccos(np.cos(0.7) + (1 - np.cos(0.7)) * (t + 1) / 2)
    fields = oracle.field(dipole_model().microscope, GRID, PUPIL, 32, 64).reshape(2, 3, *GRID.shape)
    rotation = np.array([[np.cos(1), 0, np.sin(1)], [0, 1, 0], [-np.sin(1), 0, np.cos(1)]])
    mean = 0
    for theta, weight in zip(polar, w, strict=True):
        for phi in np.arange(3) * 2 * np.pi / 3:
            axis = rotation @ [
                np.sin(theta) * np.cos(phi),
                np.sin(theta) * np.sin(phi),
                np.cos(theta),
            ]
            mean = mean + weight / 2 * np.sum(abs(np.tensordot(axis, fields, (0, 1))) ** 2, axis=0)
    assert rse(photons(dipole_model(1.0, 0.0, 0.7)), mean * dipole_model().collected_power()) < 1e-9


def test_two_analysers_split_a_dipoles_photons():
    x, y = (photons(dipole_model(np.pi / 2, 0.3, state=state)) for state in "xy")
    assert rse(x + y, photons(dipole_model(np.pi / 2, 0.3))) < 1e-9
    assert x.sum() > 5 * y.sum()


def test_a_spectrum_is_the_weighted_mean():
    colours = [reference_psf(dp.Microscope(1.2, wavelength, 1.33)) for wavelength in (0.45, 0.6)]
    assert (
        rse(
            dp.Polychromatic(laser_and_dye()[1], [0.45, 0.6], [1, 3])(),
            (colours[0] + 3 * colours[1]) / 4,
        )
        < 1e-9
    )


@pytest.mark.slow
def test_the_renderer_draws_emitters_at_continuous_positions():
    frame = dp.Grid((2, 20, 23), (0.4, 0.1, 0.1))
    render = dp.EmitterRenderer(dp.Polar(DYE, frame, PUPIL), z_range=(-0.5, 0.5), window=49)
    positions, flux = np.array([(0.31, 0.33, -0.52), (-0.45, -1.07, 1.2)]), np.array([500.0, 900.0])
    single = dp.Polar(DYE, frame, PUPIL, integrate_pixels=True, oversample=2)
    assert (
        rse(
            render(positions, flux),
            sum(n * single(at) for n, at in zip(flux, positions, strict=True)),
        )
        < 1e-7
    )

    weights = np.random.default_rng(0).random(frame.shape)
    actual = jax.grad(lambda p: jnp.sum(weights * render(p, flux)))(positions)[0]
    expected = jax.grad(lambda p: 500 * jnp.sum(weights * single(p)))(positions[0])
    np.testing.assert_allclose(actual, expected, atol=2e-3 * abs(expected).max())
    assert np.isnan(render([(0.9, 0, 0), (0, 0, 0)], flux)).any()


def scalar_model(wavelength=0.5, pupil=None):
    return dp.Polar(
        dp.Microscope(1.0, wavelength, 1.33, polarization="scalar"),
        GRID,
        pupil or dp.Pupil({8: 0.02}),
    )


MODELS = {
    "confocal": lambda: dp.Confocal(scalar_model(), scalar_model(0.55), 0.8, offset=(0.1, -0.2)),
    "dipole": lambda: dipole_model(1.0, 0.5, 0.3),
    "square pinhole": lambda: dp.Confocal(scalar_model(), scalar_model(0.55), 0.8, "square"),
    "two-photon": lambda: dp.TwoPhoton(scalar_model()),
    "ism": lambda: dp.ImageScanning(scalar_model(), scalar_model(0.55), 2),
    "4pi": lambda: dp.FourPi(scalar_model(), 0.4),
    "sted": lambda: dp.STED(scalar_model(), scalar_model(0.6, dp.Pupil(masks=masks.Vortex())), 5.0),
    "static sheet": lambda: dp.LightSheet(
        scalar_model(), dp.GaussianSheet(1.0, 0.49, 1.33), 0.2, 3.0
    ),
    "scanned sheet": lambda: dp.LightSheet(scalar_model(), scalar_model(), 0.2),
    "spectrum": lambda: dp.Polychromatic(scalar_model(), [0.5, 0.6], [1.0, 2.0]),
    "masks": lambda: scalar_model(
        pupil=dp.Pupil(masks=[masks.TopHat(0.7, 2.0), masks.Annulus(0.3), masks.GaussianFill(1.0)])
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_leafs_gradient_matches_finite_differences(name):
    weights = np.random.default_rng(0).random(GRID.shape)
    with jax.enable_x64(True):
        leaves, structure = jax.tree.flatten(
            jax.tree.map(lambda leaf: leaf.astype(float), MODELS[name]())
        )
        loss = jax.jit(lambda leaves: jnp.sum(weights * structure.unflatten(leaves)()))
        gradients, size = jax.jit(jax.grad(loss))(leaves), float(loss(leaves))
        for i, leaf in enumerate(map(np.asarray, leaves)):
            for index in np.ndindex(leaf.shape):
                step = np.zeros(leaf.shape)
                step[index] = 1e-6
                up, down = (
                    float(loss([*leaves[:i], leaf + s, *leaves[i + 1 :]])) for s in (step, -step)
                )
                assert float(gradients[i][index]) == pytest.approx(
                    (up - down) / 2e-6, 1e-4, 1e-6 * size
                ), i


@pytest.mark.slow
def test_modalities_work_with_other_methods_and_nest():
    def build(method):
        return dp.Confocal(
            dp.FourPi(method(LASER, GRID)), dp.Polychromatic(method(DYE, GRID), [0.51, 0.54])
        )

    assert rse(build(dp.SPCZT)(), build(dp.RichardsWolf)()) < 1e-5


def test_with_optics_replaces_the_optics_of_every_beam():
    modality = dp.Modality("confocal", excitation=0.488)
    model = modality.with_optics(
        modality.build(dp.Polar, DYE, GRID, PUPIL), LASER, dp.Pupil({5: 0.1})
    )
    assert [part.pupil.modes for part in modality.methods(model)] == [(5,), (5,)]
    assert model.detection.microscope.wavelength == model.excitation.microscope.wavelength


def test_bad_input():
    with pytest.raises(ValueError, match="different grids"):
        dp.Confocal(laser_and_dye()[0], dp.Polar(DYE, dp.Grid((3, 9, 9), GRID.spacing)))
    with pytest.raises(ValueError, match="give a model"):
        dp.TwoPhoton(LASER)
    with pytest.raises(ValueError, match=r"radians.*did you mean 0.785"):
        dp.Dipole(45)
    with pytest.raises(ValueError, match="no vortex"):
        dp.RichardsWolf(LASER, GRID, dp.Pupil(masks=masks.Vortex()))
    with pytest.raises(ValueError, match=r"confocal modality needs `excitation=`"):
        dp.Modality("confocal")
