"""PSFs against closed forms, symmetries and sign conventions. `rse` is the relative square error."""

import numpy as np
import pytest
from scipy import optimize, special

import diffpsf as dp

from . import oracle
from .oracle import rse


@pytest.mark.parametrize("index", [1.0, 1.518])
def test_low_na_gives_the_airy_pattern(index):
    grid = dp.Grid((1, 1, 801), (1, 0.01, 0.01))
    psf = np.asarray(dp.Polar(dp.Microscope(0.1, 0.5, index), grid)(), float)[0, 0, 400:]
    radius = grid.x[400:]
    assert radius[np.argmin(psf)] == pytest.approx(0.61 * 0.5 / 0.1, rel=0.005)
    v = 2 * np.pi * 0.1 / 0.5 * np.maximum(radius, 1e-9)
    airy = np.pi * (0.1 / 0.5) ** 2 * grid.pixel_area * (2 * special.j1(v) / v) ** 2
    assert rse(psf, airy) < 1e-4


@pytest.mark.parametrize("method", [dp.Polar, dp.SPCZT, dp.RichardsWolf])
@pytest.mark.slow
def test_small_grids_are_crops_of_large_ones(method):
    scope = dp.Microscope(1.2, 0.5, 1.33)
    whole = np.asarray(method(scope, dp.Grid((65,) * 3, (0.05, 0.06, 0.06)))())
    for n in (32, 33):
        psf = np.asarray(method(scope, dp.Grid((n,) * 3, (0.05, 0.06, 0.06)))())
        assert np.unravel_index(psf.argmax(), psf.shape) == (n // 2,) * 3
        assert rse(psf, whole[(slice(32 - n // 2, 32 - n // 2 + n),) * 3]) < (
            1e-6 if method is dp.SPCZT else 1e-10
        )


def test_each_plane_of_a_wide_grid_holds_all_the_light():
    scope = dp.Microscope(1.3, 0.5, 1.518, n_sample=1.4, depth=1.0)
    sums = dp.Polar(scope, dp.Grid((3, 401, 401), (0.5, 0.09, 0.09)), dp.Pupil({8: 0.03}))().sum(
        (1, 2)
    )
    # The Airy pattern's tail beyond a radius r holds about λ / (π² NA r), which is 0.002 here.
    assert np.all((sums > 0.995) & (sums < 1))


def axial_asymmetry(scope):
    psf = np.asarray(dp.Polar(scope, dp.Grid((9, 15, 15), (0.4, 0.1, 0.1)))())
    return rse(psf, psf[::-1])


def test_mismatch_acts_through_depth_alone():
    assert axial_asymmetry(dp.Microscope(0.9, 0.5, 1.0, n_sample=1.33)) < 1e-11
    assert axial_asymmetry(dp.Microscope(0.9, 0.5, 1.0, n_sample=1.33, depth=10)) > 0.1


def test_defaults_add_no_aberration():
    assert axial_asymmetry(dp.Microscope(1.2, 0.5, 1.33)) < 1e-11
    assert axial_asymmetry(dp.Microscope(1.2, 0.5, 1.33, coverslip=dp.Coverslip(1.5, 150))) < 1e-11
    wrong = dp.Microscope(1.2, 0.5, 1.33, design_n_immersion=1.335, working_distance=200)
    assert axial_asymmetry(wrong) > 0.01


def test_positive_x_tilt_moves_the_spot_towards_negative_x():
    scope, grid = dp.Microscope(1.0, 0.5, 1.33), dp.Grid((1, 21, 21), (0.1, 0.1, 0.1))
    # Noll mode 2, the tilt along x, is 2ρ cos φ, so a coefficient c shifts the spot by 2c / NA.
    psf = dp.Polar(scope, grid, dp.Pupil({2: 0.15, 3: -0.1}))()
    assert np.unravel_index(psf.argmax(), psf.shape) == (0, 12, 7)


def test_tilt_is_mostly_coma_along_its_own_direction():
    def tilted_psf(tilt):
        scope = dp.Microscope(1.2, 0.5, 1.33, coverslip=dp.Coverslip(tilt=tilt))
        return np.asarray(dp.Polar(scope, dp.Grid((5, 21, 21), (0.3, 0.08, 0.08)))())

    along_x, along_y = tilted_psf((0.01, 0)), tilted_psf((0, 0.01))
    assert rse(along_x, along_y.swapaxes(1, 2)) < 1e-10
    assert rse(along_x, along_x[:, ::-1]) < 1e-10
    assert rse(along_x, along_x[:, :, ::-1]) > 0.1


@pytest.mark.parametrize("state", ["y", "radial", "azimuthal", "scalar", (2, 1 - 1j)])
def test_polarizations_through_a_tilted_coverslip(state):
    scope = dp.Microscope(
        1.3, 0.5, 1.518, 1.4, 1.0, state, coverslip=dp.Coverslip(tilt=(0.02, 0.01))
    )
    optics = scope, dp.Grid((3, 12, 13), (0.3, 0.1, 0.1)), dp.Pupil({6: 0.05})
    assert rse(dp.Polar(*optics)(), oracle.psf(*optics, 48, 64)) < 1e-9


def test_a_pixelwise_pupil_matches_the_modes_that_it_samples():
    scope, grid = dp.Microscope(1.0, 0.5, 1.33), dp.Grid((3, 15, 15), (0.4, 0.1, 0.1))
    x, y = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2)
    phase = 2 * np.pi / 0.5 * 0.05 * oracle.zernike(8, np.hypot(x, y), np.arctan2(y, x))
    image = dp.Polar(scope, grid, dp.Pupil(pixelwise=np.exp(1j * phase)))()
    assert rse(image, oracle.psf(scope, grid, dp.Pupil({8: 0.05}), 32, 48)) < 1e-4


def test_focal_shift_of_oil_into_water():
    scope = dp.Microscope(1.3, 0.52, 1.518, n_sample=1.33, depth=30)

    def negative_intensity(z):
        return -oracle.psf(scope, dp.Grid((1, 1), (0.1, 0.1), z=z), dp.Pupil(), 200, 8)[:, 0, 0]

    z = np.linspace(-5, 15, 201)
    best = optimize.minimize_scalar(
        lambda at: negative_intensity(at)[0],
        z[negative_intensity(z).argmin()] + np.array([-0.1, 0.1]),
    )
    assert dp.metrics.best_focus(scope) == pytest.approx(best.x, abs=0.01)
    assert best.x > 1
