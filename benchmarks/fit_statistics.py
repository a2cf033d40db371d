"""Whether the fit reaches the statistical limit, has honest errors, and escapes local minima."""

import sys
from pathlib import Path

import jax
import numpy as np
from common import Target, table

import diffpsf as dp

# The beads are the tests' own, whose simulation shares no code with the package.
sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.beads import WATER, bead_image, camera_counts, random_zernike, wavefront_error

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


def precision(photons):
    """The RMS error, and that over the bound and over the reported error."""
    errors, reported, bounds = [], [], []
    for seed in range(3):
        zernike = random_zernike(seed, 0.06)
        light = photons * bead_image(WATER, zernike, SHAPE, SPACING, POSITION, fine=(64, 144))
        bounds.append(bound(zernike, photons))
        for trial in range(6):
            result = dp.fit(
                camera_counts(light, 10 * seed + trial, BACKGROUND, read_noise=READ_NOISE),
                WATER,
                SPACING,
            )
            errors.append(wavefront_error(result, zernike))
            reported.append(np.linalg.norm([result.zernike_error[j] for j in MODES]))
    actual, claimed, limit = (np.sqrt(np.mean(np.square(v))) for v in (errors, reported, bounds))
    return actual, actual / limit, actual / claimed


def strong_pupils_recovered():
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
        counts = camera_counts(
            2e4 * np.asarray(model.replace(pupil=dp.Pupil(zernike))(shift)), seed
        )
        recovered += wavefront_error(dp.fit(counts, WATER, model.grid.spacing), zernike) < 0.005
    return recovered


def run(folder):
    found = {photons: precision(photons) for photons in (1e3, 1e4, 1e5)}
    rows = [
        (f"{n:,.0f}", f"{1e3 * e:.2f} nm", f"{a:.2f}", f"{b:.2f}") for n, (e, a, b) in found.items()
    ]
    table(("photons a plane", "RMS error", "over the bound", "over the reported error"), rows)
    _, bound_ratio, honesty = np.transpose(list(found.values()))
    recovered = strong_pupils_recovered()
    return [
        Target("Error within 1.1× the bound", f"{bound_ratio.max():.2f}", bound_ratio.max() < 1.1),
        Target(
            "Error 0.8 to 1.25 times the reported one",
            f"{honesty.min():.2f} to {honesty.max():.2f}",
            honesty.min() > 0.8 and honesty.max() < 1.25,
        ),
        Target("95 of 100 pupils of 0.2 µm RMS recovered", str(recovered), recovered >= 95),
    ]
