"""Random microscopes and their bead stacks, by a simulation that shares no code with the fit."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import diffpsf as dp

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import oracle
from tests.beads import bead_image

FAULTS = ("z_step", "scale", "sectioning", "processed")


class Case(NamedTuple):
    counts: np.ndarray
    scope: dp.Microscope
    """As stated, like `spacing`."""
    spacing: tuple
    truth: dict
    photons: float
    fault: str | None
    """The kind of finding that the one wrong input calls for."""
    about: str
    iris: float
    """The true NA over the stated one. It is below 1 for a pupil that is stopped down."""
    strehl: float
    """The true peak over that of a perfect objective with no iris."""
    effective_na: tuple[float, float]
    """The least and the most that is right. They differ if the sample dims the light at the rim."""


def _optics(rng):
    n = rng.choice([1.0, 1.33, 1.518])
    na = rng.uniform(*{1.0: (0.3, 0.95), 1.33: (0.8, 1.27), 1.518: (1.2, 1.49)}[n])
    mismatch = (1.33, rng.uniform(0, 3)) if n != 1.33 and rng.random() < 0.35 else (n, 0.0)
    return {"na": na, "wavelength": rng.uniform(0.45, 0.68), "n_immersion": n}, mismatch


def _wavefront(rng, wavelength):
    """Up to a tenth of a wave in Noll 5 to 22, and for every other case some above the fitted modes."""

    def draw(modes, rms):
        weights = rng.normal(size=len(modes)) / [dp.zernike.noll_to_nm(j)[0] for j in modes]
        return dict(zip(modes, rms * wavelength * weights / np.linalg.norm(weights), strict=True))

    high = rng.uniform(0.005, 0.025) * (rng.random() < 0.5)
    return draw(range(5, 23), rng.uniform(0, 0.1)) | draw(range(23, 56), high)


def _scan(rng, depth):
    """The planes' positions from the focus."""
    kind = rng.choice(["full", "short", "one-sided"], p=[0.7, 0.15, 0.15])
    reach = rng.uniform(1.0, 1.5) if kind == "short" else rng.uniform(2, 3.5)
    first = -rng.uniform(0.3, 0.8) if kind == "one-sided" else -reach
    z = np.linspace(first, reach, rng.choice([11, 15, 21])) * depth
    return (z if rng.random() < 0.5 else -z[::-1]), kind


def _background(rng, shape):
    """It may rise or fade by up to 15% each way, and slope across the image."""
    t, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    fading, along_y, along_x = rng.uniform(-0.15, 0.15, 3) * (rng.random(3) < [0.5, 0.3, 0.3])
    return np.exp(rng.uniform(np.log(2), np.log(60)) + fading * t) * (1 + along_y * y + along_x * x)


def _record(rng, photons):
    electrons = rng.poisson(photons) + rng.normal(0, rng.uniform(1, 2.5), photons.shape)
    if rng.random() < 0.2:
        gain = rng.uniform(120, 230) / photons.max()
        return np.clip(np.round(10 + min(gain, 1.0) * electrons), 0, 255).astype(np.uint8)
    return np.round(100 + rng.uniform(1, 2.2) * electrons).astype(np.uint16)


def _deconvolved(counts, psf, iterations):
    """By Richardson and Lucy, with the offset taken for light, as programs do by default."""
    seen, psf = np.pad(counts.astype(float), 6, mode="edge"), psf / psf.sum()
    estimate, mirrored = seen.copy(), psf[::-1, ::-1, ::-1]
    ones = signal.fftconvolve(np.ones_like(seen), mirrored, "same")
    for _ in range(iterations):
        ratio = seen / np.maximum(signal.fftconvolve(estimate, psf, "same") / ones, 1e-6)
        estimate *= signal.fftconvolve(ratio, mirrored, "same") / ones
    return estimate[6:-6, 6:-6, 6:-6].astype(np.float32)


def _strehl_of_phase(scope, pupil, focus):
    """Return the peak on a fine grid, over that of the same pupil with no phase error."""
    lateral = np.linspace(-0.4, 0.4, 21) * float(scope.wavelength / scope.na)
    axial = focus + np.linspace(-1, 1, 61) / float(scope.cutoff[0])
    peak = oracle.psf(scope, oracle.Points(axial, lateral, lateral, 1), pupil, 48, 48).max()
    centre, flat = oracle.Points(*np.zeros((3, 1)), 1), pupil.replace(zernike={})
    return float(peak / oracle.psf(scope.at_depth(0), centre, flat, 48, 48).max())


def case(seed, index):
    """Every third has one wrong input, and a fifth have an iris that stops the pupil down."""
    rng = np.random.default_rng([seed, index])
    optics, mismatch = _optics(rng)
    scope = dp.Microscope(**optics, n_sample=mismatch[0], depth=mismatch[1])
    iris = rng.uniform(0.75, 0.98) if index % 3 == 1 and index % 5 < 3 else 1.0
    true_na = optics["na"] * iris
    actual = dp.Microscope(**optics | {"na": true_na}, n_sample=mismatch[0], depth=mismatch[1])
    fault = FAULTS[index // 3 % len(FAULTS)] if index % 3 == 2 else None
    truth, depth = _wavefront(rng, optics["wavelength"]), 1 / float(scope.cutoff[0])
    z, kind = _scan(rng, depth)
    side = int(rng.choice([15, 21, 31, 41], p=[0.15, 0.2, 0.35, 0.3]))
    pixel = rng.uniform(0.16, 0.28) * optics["wavelength"] / optics["na"]
    shape, spacing = (len(z), side, side), (z[1] - z[0], pixel, pixel)
    place = (0, *(side // 2 + rng.uniform(-1, 1, 2)) * pixel)
    pupil = dp.Pupil(truth, {4: rng.uniform(-0.15, 0) * (rng.random() < 0.5)})
    focus = dp.metrics.best_focus(actual)
    effective_na = min(true_na, mismatch[0]), true_na
    area = (effective_na[0] / min(optics["na"], mismatch[0])) ** 2
    truths = iris, _strehl_of_phase(actual, pupil, focus) * area**2, effective_na
    light = bead_image(actual, {}, shape, spacing, place, z=z + focus, pupil=pupil, fine=(56, 128))
    photons = float(np.exp(rng.uniform(np.log(300), np.log(1e5))))
    about = f"NA {optics['na']:.2f}, {photons:.0f} photons, {side} px, {len(z)} planes, {kind}"

    if fault == "sectioning":
        waist = rng.uniform(0.6, 1.6) * depth
        light = light * np.exp(-2 * (z / waist) ** 2)[:, None, None]
    # Vibration and the bead's own size.
    light = ndimage.gaussian_filter(light, (0, *[rng.uniform(0, 0.5)] * 2), mode="nearest")
    counts = _record(rng, photons * light + _background(rng, shape))
    if fault == "processed":
        points = oracle.Points(
            np.arange(-4, 5) * spacing[0] + focus, *[np.arange(-7, 8) * pixel] * 2, 1
        )
        counts = _deconvolved(counts, oracle.psf(scope, points, dp.Pupil()), rng.integers(10, 40))
    elif fault == "z_step":
        factor = rng.choice([rng.uniform(1.2, 2), rng.uniform(0.5, 0.8)])
        spacing, about = (spacing[0] * factor, pixel, pixel), f"{about}, z step × {factor:.2f}"
    elif fault == "scale":
        name = rng.choice(["pixel", "na", "wavelength"])
        factor = rng.choice([rng.uniform(1.25, 1.5), rng.uniform(0.65, 0.75)])
        if name == "na" and optics["na"] * factor > 0.98 * optics["n_immersion"]:
            factor = 0.75
        if name == "pixel":
            spacing = (spacing[0], pixel * factor, pixel * factor)
        else:
            stated = optics | {name: optics[name] * factor}
            scope = dp.Microscope(**stated, n_sample=mismatch[0], depth=mismatch[1])
        about = f"{about}, {name} × {factor:.2f}"
    return Case(counts, scope, spacing, truth, photons, fault, f"{about}, {counts.dtype}", *truths)
