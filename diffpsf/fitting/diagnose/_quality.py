"""How well the model explains each bead, and which beads stand apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...imaging._bead_model import Planes
from ...inference._observations import Measurement
from ..detect._detect import Spot
from ..detect._survey import Survey
from ..detect._windows import Window
from . import _thresholds as thresholds


class Quality(NamedTuple):
    chi2: float
    """The mean squared residual over its variance; 1 if only noise is left."""
    dispersion: float
    """The same, weighted towards the voxels that hold the bead's light."""
    misfit: float
    """The RMS residual beyond the noise, as a share of the bead's RMS signal."""
    misfit_noise: float
    """How large noise alone could make the misfit."""
    lopsided: bool
    """Whether the largest residual is a blob of light beside the bead."""


def assess(data: Measurement, expected: np.ndarray, planes: Planes) -> Quality:
    variance = np.maximum(expected + data.read_variance, 0.1)
    residual = (data.photons - expected) * data.usable
    chi2 = np.sum(residual**2 / variance, dtype=float) / np.count_nonzero(data.usable)
    signal = np.maximum(expected - planes.background_image(expected.shape[1:]), 0) * data.usable
    # Far from the bead, an uneven background would outweigh the PSF by its sheer area.
    bright = signal >= 0.02 * signal.max()
    (box,) = ndimage.find_objects(bright.view(np.uint8))
    box = tuple(slice(max(s.start - n, 0), s.stop + n) for s, n in zip(box, (2, 6, 6), strict=True))
    signal, residual, variance = (
        array[box].astype(float) for array in (signal, residual, variance)
    )
    # Stray light raises the read variance, and those voxels should count as little here as in the fit.
    stray = data.read_variance[box] - data.read_variance.min()
    trust = data.usable[box] * np.minimum(1 - stray / variance, 1) ** 2
    trust = trust * ndimage.maximum_filter(bright[box], (3, 11, 11))
    power = max(float(np.sum(trust * signal**2)), 1e-30)
    excess = max(float(np.sum(trust * (residual**2 - variance))), 0.0)
    scatter = np.sqrt(2 * np.sum((trust * variance) ** 2))
    blobs = ndimage.uniform_filter(residual * trust, 3)
    return Quality(
        float(chi2),
        float(np.sum(trust * signal * residual**2 / variance) / max(np.sum(trust * signal), 1e-30)),
        (excess / power) ** 0.5,
        float(4 * scatter / power) ** 0.5,
        bool(blobs.max() > -1.3 * blobs.min()),
    )


def typical(values: Sequence[float], photons: np.ndarray) -> float:
    """The median over the beads' light."""
    return float(np.quantile(values, 0.5, weights=photons, method="inverted_cdf"))


def find_outliers(qualities: list[Quality], photons: np.ndarray) -> dict[int, str]:
    """The beads that fit much worse than the typical one, each with its reason."""
    misfit = [quality.misfit for quality in qualities]
    # Neither many specks nor one bright doublet may set the standard.
    usual = min(typical(misfit, photons), float(np.quantile(misfit, 0.5, method="lower")))
    if any(q.misfit <= usual < q.misfit_noise / 2 for q in qualities):
        # A dim spot's misfit is near zero by chance.
        usual = typical(misfit, photons)
    reasons = {}
    for i, quality in enumerate(qualities):
        if quality.misfit > max(
            thresholds.OUTLIER_FACTOR * usual + thresholds.OUTLIER_MARGIN,
            np.hypot(usual, quality.misfit_noise),
        ):
            brighter = photons[i] > thresholds.DOUBLET_BRIGHTNESS * np.quantile(
                photons, 0.5, method="lower"
            )
            kind = "doublet" if brighter or quality.lopsided else "outlier"
            reasons[i] = (
                f"{kind}: the shared PSF misses {quality.misfit:.0%} of it, "
                f"against {usual:.0%} of a typical bead"
            )
    return reasons


def spots_inside(window: Window, survey: Survey) -> list[tuple[Spot, tuple[slice, ...]]]:
    """The other spots in a window, each with a small box around it."""
    places = np.round([spot.position[1:] for spot in survey.spots] / np.array(survey.scan.pixel))
    places = places.astype(int) - window.corner[1:]
    found = []
    for i in np.flatnonzero(
        ((places >= 2) & (places < np.subtract(window.raw.shape[1:], 2))).all(axis=1)
    ):
        spot, (y, x) = survey.spots[i], places[i]
        z = int(np.abs(window.z - spot.position[0]).argmin())
        found += [(spot, np.s_[max(z - 1, 0) : z + 2, y - 2 : y + 3, x - 2 : x + 3])] * (
            spot is not window.spot
        )
    return found


def own_lobes(
    window: Window,
    spots: list[tuple[Spot, tuple[slice, ...]]],
    seen: np.ndarray,
    modelled: np.ndarray,
) -> list[Spot]:
    """Those of the `spots_inside` whose light the bead's model accounts for, as a tetrapod's arms."""
    sums = (
        (spot, *(a[box][window.inside[box]].sum() for a in (modelled, seen))) for spot, box in spots
    )
    return [spot for spot, explained, measured in sums if explained > 0.6 * measured > 0]
