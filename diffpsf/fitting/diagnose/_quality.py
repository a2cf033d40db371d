"""Measures of how well the model explains each bead, and the detection of outlying beads.

Each bead is fitted in a window, a box of voxels. Other detected bright objects (spots) may be
doublets, which are two beads that look like one, or specks, which are much dimmer than a bead. A
window's `raw` holds its camera counts, and `usable` marks the voxels that the fit uses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from ...imaging._bead_model import PlaneParameters
from ...inference._observations import Measurement
from ..detect._detections import Detections
from ..detect._spots import Spot
from ..detect._windows import BeadWindow
from . import _thresholds as thresholds

Neighbour = tuple[Spot, tuple[slice, ...]]
"""Another bright spot in a bead's window, and a small box of the window's voxels around it."""


class BeadQuality(NamedTuple):
    chi2: float  # the mean squared residual over its variance, which is 1 if only noise is left
    dispersion: float  # the same mean, weighted by the bead's signal
    misfit: float  # the RMS residual beyond the noise, as a fraction of the bead's RMS signal
    misfit_noise: float  # how large noise alone could make the misfit
    lopsided: bool  # whether the largest residual is a bright blob, as a second bead would leave


def assess_bead(
    data: Measurement, expected: Float[np.ndarray, "z y x"], planes: PlaneParameters
) -> BeadQuality:
    """Compare a bead's window with the `expected` photons. `planes` supplies the fitted background."""
    variance = np.maximum(expected + data.read_variance, 0.1)
    residual = (data.photons - expected) * data.usable
    chi2 = np.sum(residual**2 / variance, dtype=float) / np.count_nonzero(data.usable)
    signal = np.maximum(expected - planes.background_image(expected.shape[1:]), 0) * data.usable
    # Far from the bead, an uneven background would outweigh the PSF by its sheer area.
    bright = signal >= 0.02 * signal.max()
    (box,) = ndimage.find_objects(bright.view(np.uint8))
    box = tuple(slice(max(s.start - n, 0), s.stop + n) for s, n in zip(box, (2, 6, 6), strict=True))
    signal, residual, variance = (a[box].astype(float) for a in (signal, residual, variance))
    # `read_variance` includes stray light from other spots, which lowers a voxel's weight as in the fit.
    stray = data.read_variance[box] - data.read_variance.min()
    weight = data.usable[box] * np.minimum(1 - stray / variance, 1) ** 2
    weight = weight * ndimage.maximum_filter(bright[box], (3, 11, 11))
    power = max(float(np.sum(weight * signal**2)), 1e-30)
    excess = max(float(np.sum(weight * (residual**2 - variance))), 0.0)
    excess_deviation = np.sqrt(2 * np.sum((weight * variance) ** 2))
    misfit, misfit_noise = (excess / power) ** 0.5, float(4 * excess_deviation / power) ** 0.5
    total_signal = max(np.sum(weight * signal), 1e-30)
    dispersion = np.sum(weight * signal * residual**2 / variance) / total_signal
    blobs = ndimage.uniform_filter(residual * weight, 3)
    lopsided = bool(blobs.max() > -1.3 * blobs.min())
    return BeadQuality(float(chi2), float(dispersion), misfit, misfit_noise, lopsided)


def weighted_median(values: Sequence[float], weights: Float[np.ndarray, " beads"]) -> float:
    """Return the weighted median. With photons as weights, dim specks cannot outvote the beads."""
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def find_outliers(
    qualities: list[BeadQuality], photons: Float[np.ndarray, " beads"]
) -> dict[int, str]:
    """Return the index of each bead that fits much worse than a typical one, with the reason."""
    misfits = [quality.misfit for quality in qualities]
    # Many specks can raise the plain median, and a bright doublet the weighted one, so take the lower.
    usual = min(weighted_median(misfits, photons), float(np.quantile(misfits, 0.5, method="lower")))
    if any(q.misfit <= usual < q.misfit_noise / 2 for q in qualities):
        # A spot too noisy to measure so small a misfit got it by chance, and must not set the standard.
        usual = weighted_median(misfits, photons)
    limit = thresholds.OUTLIER_FACTOR * usual + thresholds.OUTLIER_MARGIN
    doublet_photons = thresholds.MIN_DOUBLET_BRIGHTNESS * np.quantile(photons, 0.5, method="lower")
    reasons = {}
    for i, quality in enumerate(qualities):
        if quality.misfit > max(limit, np.hypot(usual, quality.misfit_noise)):
            kind = "doublet" if photons[i] > doublet_photons or quality.lopsided else "outlier"
            reasons[i] = (
                f"{kind}: the fitted PSF misses {quality.misfit:.0%} of its signal, "
                f"against {usual:.0%} for a typical bead"
            )
    return reasons


def find_clusters(
    spots: Sequence[Spot], photons: Float[np.ndarray, " beads"], detections: Sequence[Detections]
) -> dict[int, str]:
    """Return the index of each bead whose fitted photons show it to be a cluster, with the reason.

    The fit measures light better than the detection does, on an uneven background or with a wide PSF.
    """
    clusters = {}
    for index, stack in enumerate(detections):
        if own := [i for i, spot in enumerate(spots) if spot.stack == index]:
            reasons, _ = stack.judge([spots[i] for i in own], photons[own])
            clusters |= {i: reason for i, reason in zip(own, reasons, strict=True) if reason}
    return clusters if len(clusters) < len(spots) else {}


def neighbours_in_window(window: BeadWindow, detections: Detections) -> list[Neighbour]:
    """Return the other spots in a bead's window. `detections` holds its stack (`scan`) and all spots."""
    spots, pixel = detections.spots, np.array(detections.scan.pixel)
    voxels = np.round([spot.position[1:] for spot in spots] / pixel).astype(int)
    centres = voxels - window.corner[1:]  # The corner is the window's first voxel in the stack.
    inside = ((centres >= 2) & (centres < np.subtract(window.raw.shape[1:], 2))).all(axis=1)
    neighbours = []
    for i in np.flatnonzero(inside):
        if spots[i] is not window.spot:
            z, (y, x) = int(np.abs(window.z - spots[i].position[0]).argmin()), centres[i]
            box = np.s_[max(z - 1, 0) : z + 2, y - 2 : y + 3, x - 2 : x + 3]
            neighbours.append((spots[i], box))
    return neighbours


def explained_neighbours(
    window: BeadWindow,
    neighbours: list[Neighbour],
    observed: Float[np.ndarray, "z y x"],
    modelled: Float[np.ndarray, "z y x"],
) -> list[Spot]:
    """Return the neighbours that the bead's own PSF explains, such as the arms of a tetrapod PSF."""
    lobes = []
    for spot, box in neighbours:
        measured = window.measured[box]  # the voxels that lie in the image and have no defect
        explained, total = (image[box][measured].sum() for image in (modelled, observed))
        if explained > 0.6 * total > 0:
            lobes.append(spot)
    return lobes
