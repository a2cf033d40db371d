"""The fit reaches the statistical limit, its error bars are honest, and it escapes local minima."""

import jax
import numpy as np
import pytest

import diffpsf as dp

from .beads import WATER, error, image, random_zernike, record

pytestmark = pytest.mark.slow
SHAPE, SPACING, MODES = (31, 63, 63), (0.1, 0.09, 0.09), range(5, 23)
POSITION, BACKGROUND, READ_NOISE = np.array([1.55, 2.85, 2.7]), 20.0, 1.5


def bound(zernike, photons):
    """The RMS over MODES that is possible with all else known but position, flux and background."""
    model = dp.Polar(WATER, dp.Grid(SHAPE, SPACING), dp.Pupil(zernike), integrate_pixels=True)

    def mean(v):
        pupil = dp.Pupil(dict(zip(MODES, v[:18], strict=True)))
        return (v[21] * model.replace(pupil=pupil)(v[18:21]) + v[22]).ravel()

    shift = POSITION - np.array(SHAPE) // 2 * SPACING
    values = np.array([*zernike.values(), *shift, photons, BACKGROUND + READ_NOISE**2], np.float32)
    slopes = np.asarray(jax.jacfwd(mean)(values), float)
    return np.sqrt(np.trace(np.linalg.inv(slopes.T / np.asarray(mean(values)) @ slopes)[:18, :18]))


@pytest.mark.parametrize("photons", [1e3, 1e4, 1e5])
def test_error_is_near_the_bound_and_as_reported(photons):
    errors, reported, bounds = [], [], []
    for seed in range(3):
        zernike = random_zernike(seed, 0.06)
        light = photons * image(WATER, zernike, SHAPE, SPACING, POSITION, fine=(64, 144))
        bounds.append(bound(zernike, photons))
        for trial in range(6):
            result = dp.fit(
                record(light, 10 * seed + trial, BACKGROUND, read_noise=READ_NOISE), WATER, SPACING
            )
            errors.append(error(result, zernike))
            reported.append(np.linalg.norm([result.zernike_error[j] for j in MODES]))
    actual, claimed, limit = (np.sqrt(np.mean(np.square(v))) for v in (errors, reported, bounds))
    print(
        f"{photons:g} photons: {1e3 * actual:.2f} nm, {actual / limit:.2f} of the bound, "
        f"{actual / claimed:.2f} of the reported"
    )
    assert actual / limit < 1.3
    assert 0.8 < actual / claimed < 1.25


def test_random_strong_pupils_are_recovered():
    blank = dp.Pupil(dict.fromkeys(MODES, 0.0))
    model = dp.Polar(
        WATER,
        dp.Grid((21, 49, 49), (0.2, 0.1, 0.1)),
        blank,
        max_aberration=0.3,
        integrate_pixels=True,
    )
    recovered = 0
    for seed in range(100):
        zernike = random_zernike(1000 + seed, 0.2)
        shift = np.random.default_rng(seed).uniform(-0.3, 0.3, 3)
        counts = record(2e4 * np.asarray(model.replace(pupil=dp.Pupil(zernike))(shift)), seed)
        recovered += error(dp.fit(counts, WATER, model.grid.spacing), zernike) < 0.005
    print(f"{recovered} of 100 recovered")
    assert recovered >= 95
