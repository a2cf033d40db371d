"""How well the model explains each bead, and which beads stand apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..beads._detect import Spot
from ..beads._windows import Window
from ..solve._likelihood import Observed

_OUTLIER, _ALWAYS_ALLOWED = 2.0, 0.02
"""The factor on the typical misfit, and the misfit on top of that, past which a bead stands apart."""
_TWO_BEADS = 1.4
"""Times the usual brightness."""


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


def assess(seen: Observed, expected: np.ndarray, background: np.ndarray) -> Quality:
    variance = np.maximum(expected + seen.extra, 0.1).astype(float)
    residual = (seen.photons - expected) * seen.weight
    signal = np.maximum(expected - background, 0) * seen.weight
    squares = residual**2 / variance
    # Stray light raises `extra`, and those voxels should count as little here as in the fit.
    trust = seen.weight * np.minimum((variance - seen.extra + seen.extra.min()) / variance, 1) ** 2
    # Far from the bead, an uneven background would outweigh the PSF by its sheer area.
    trust = trust * ndimage.maximum_filter(signal > 0.02 * signal.max(), (3, 11, 11))
    power = max(float(np.sum(trust * signal**2)), 1e-30)
    excess = max(float(np.sum(trust * (residual**2 - variance))), 0.0)
    scatter = np.sqrt(2 * np.sum((trust * variance) ** 2))
    blobs = ndimage.uniform_filter(residual * trust, 3)
    return Quality(
        float(squares.sum() / seen.weight.sum()),
        float(np.sum(trust * signal * squares) / max(np.sum(trust * signal), 1e-30)),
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
            _OUTLIER * usual + _ALWAYS_ALLOWED, np.hypot(usual, quality.misfit_noise)
        ):
            brighter = photons[i] > _TWO_BEADS * np.quantile(photons, 0.5, method="lower")
            kind = "doublet" if brighter or quality.lopsided else "outlier"
            reasons[i] = (
                f"{kind}: the shared PSF misses {quality.misfit:.0%} of it, "
                f"against {usual:.0%} of a typical bead"
            )
    return reasons


def own_lobes(
    window: Window, spots: list[Spot], pixel: tuple, seen: np.ndarray, modelled: np.ndarray
) -> list[Spot]:
    """The other spots in a window whose light the bead's model accounts for, as a tetrapod's arms."""
    lobes = []
    for spot in spots:
        y, x = np.round(spot.position[1:] / pixel).astype(int) - window.corner[1:]
        z = int(np.abs(window.z - spot.position[0]).argmin())
        if spot is window.spot or not (2 <= y < seen.shape[1] - 2 and 2 <= x < seen.shape[2] - 2):
            continue
        box = np.s_[max(z - 1, 0) : z + 2, y - 2 : y + 3, x - 2 : x + 3]
        usable = window.inside[box]
        if modelled[box][usable].sum() > 0.6 * seen[box][usable].sum() > 0:
            lobes.append(spot)
    return lobes
