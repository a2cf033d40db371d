"""Tests for signs that a stack is not raw camera data. Each returns None or a `Finding`, which is
a problem to report to the user: its kind, its message, and any estimate of its size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import ndimage

from . import _thresholds as thresholds
from ._status import Finding

_MIN_VOXELS = 200  # for a statistic of the noise
_REMEDY = "Fit the raw camera counts."


class BeadResidual(NamedTuple):
    """The data and the fitted model in the window around one bead."""

    counts: Float[np.ndarray, "z y x"]
    signal: Float[np.ndarray, "z y x"]  # the model without its background, in photons
    residual: Float[np.ndarray, "z y x"]  # the data minus the model, in photons
    variance: Float[np.ndarray, "z y x"]  # of the noise, in photons squared
    usable: Bool[np.ndarray, "z y x"]  # the voxels that were fitted


def clipping_finding(bead: BeadResidual) -> Finding | None:
    """Detect clipping, which piles the lower tail of the noise up on one value."""
    counts = bead.counts[bead.usable]
    if (fraction := np.mean(counts == (lowest := counts.min()))) < 0.1:
        return None
    # Noise is log-concave, so its histogram's first three bins obey n₀ n₂ ≤ n₁² unless it is clipped.
    # That holds only for voxels of similar mean, so test the darkest half, the next quarter and so on.
    splits = [int(len(counts) * (1 - 0.5**k)) for k in range(1, 7)]
    for group in np.array_split(counts[np.argsort(bead.signal[bead.usable])] - lowest, splits):
        above = group[group > 0]
        if len(above) < _MIN_VOXELS / 4:
            continue
        width = max(above.min(), np.median(above) / 4) * (1 + 1e-6)
        n0 = len(group) - len(above)
        bins = ((above > k * width) & (above <= (k + 1) * width) for k in (0, 1))
        n1, n2 = map(np.count_nonzero, bins)
        if n0 * (n2 - 2 * n2**0.5) > thresholds.MIN_CLIPPING_EXCESS * (n1 + 2 * n1**0.5) ** 2:
            return Finding(
                "processed",
                f"{fraction:.0%} of the voxels around a bead are exactly {lowest:g}, far more than "
                "noise explains. The background seems to have been subtracted and clipped, which "
                f"removes the faint light that reveals the aberrations. {_REMEDY}",
            )
    return None


def smoothing_finding(bead: BeadResidual) -> Finding | None:
    """Detect filtering, interpolation or deconvolution, which correlate a camera's white noise."""
    dark = bead.usable & (bead.signal <= np.quantile(bead.signal[bead.usable], 0.7))
    noise, correlations = bead.residual / np.sqrt(bead.variance), []
    for axis in (1, 2):
        values, valid = np.moveaxis(noise, axis, 0), np.moveaxis(dark, axis, 0)
        # Differences remove whatever smooth signal the model misses. For white noise, the differences
        # over one pixel and over two are equally large.
        valid = valid[2:] & valid[1:-1] & valid[:-2]
        if valid.sum() < _MIN_VOXELS:
            return None
        neighbours = values[1:-1], values[:-2]
        near, far = (np.abs(values[2:] - other)[valid].mean() for other in neighbours)
        correlations.append(1 - (near / far) ** 2 if far else 0.0)
    if min(correlations) < thresholds.MAX_NOISE_CORRELATION:
        return None
    return Finding(
        "processed",
        "The noise is correlated between neighbouring pixels, unlike a camera's. The stack seems to "
        f"have been deconvolved, filtered or resampled. {_REMEDY}",
    )


def sharpening_finding(
    bead: BeadResidual, resolution: float, axial_blur: float, explained: bool
) -> Finding | None:
    """Detect a deconvolution that left the noise white, by a short bead with a dark ring around it.

    `explained` says that the fit, or a refit that corrects an input such as the z step, matches the
    data. The bead must then be both short and ringed to be reported. Otherwise either sign is enough.
    `resolution` is wavelength / NA in pixels. `axial_blur` is the variance of a fitted Gaussian blur,
    in depths of focus squared. It is negative for a bead shorter than the PSF.
    """
    short = bool(axial_blur < thresholds.MIN_AXIAL_BLUR_VARIANCE)
    ringed = _dark_ring_depth(bead, resolution) > thresholds.MAX_DARK_RING_DEPTH
    signs = ["is shorter along z than these optics can make it"] * short
    signs += ["has a ring around it that is darker than the background"] * ringed
    if len(signs) < (2 if explained else 1):
        return None
    text = f"The bead {' and '.join(signs)}. The stack seems to have been deconvolved. {_REMEDY}"
    return Finding("processed", text)


def _dark_ring_depth(bead: BeadResidual, resolution: float) -> float:
    """Return how far the darkest places near the bead lie below the background, over its noise."""
    width = max(int(0.6 * resolution), 2)
    smooth = np.asarray(ndimage.uniform_filter(bead.counts, width, axes=(1, 2)))
    usable = np.asarray(ndimage.minimum_filter(bead.usable, (1, width, width)))
    _, y, x = np.unravel_index(bead.signal.argmax(), bead.signal.shape)
    rows, columns = np.indices(bead.signal.shape[1:])
    radius = np.hypot(rows - y, columns - x) / resolution
    far = usable & (radius > np.quantile(radius[bead.usable.any(axis=0)], 0.6))
    planes = [plane[outside] for plane, outside in zip(smooth, far, strict=True) if outside.any()]
    if not planes or not (near := usable & (radius < 2)).any():
        return 0.0
    level = min(np.median(plane) for plane in planes)
    noise = 1.48 * np.median([np.median(np.abs(plane - np.median(plane))) for plane in planes])
    depth = level - np.quantile(smooth[near], 0.02)
    return float(depth / max(noise, 1e-3 * (smooth.max() - level)))


def padding_finding(
    counts: Real[np.ndarray, "z y x"], padding: Bool[np.ndarray, "z y x"]
) -> Finding | None:
    """Report padding: constant rows, columns or planes that the fit left out as never measured."""
    if padding.mean() < thresholds.MIN_PADDED_FRACTION:
        return None
    return Finding(
        "processed",
        f"{padding.mean():.0%} of the voxels are exactly {counts[padding][0]:g} in whole rows, columns "
        "or planes. They look like padding, and are left out. If the stack was also shifted or "
        "deskewed, fit the raw stack instead.",
        undermines=False,  # Padding does not make the fitted aberrations unreliable.
    )


def row_offset_finding(beads: list[BeadResidual], first_rows: list[int]) -> Finding | None:
    """Detect a shift of every other row along x, as a bidirectional scanner makes, by a score test."""
    # `first_rows` holds the row of the stack at which each bead's window starts.
    score = information = score_variance = 0.0
    for bead, first in zip(beads, first_rows, strict=True):
        direction = np.where((first + np.arange(bead.signal.shape[1])) % 2, -0.5, 0.5)[:, None]
        derivative = np.gradient(bead.signal, axis=2) * direction * bead.usable
        scores = derivative * bead.residual / bead.variance
        score, score_variance = score + scores.sum(), score_variance + np.sum(scores**2)
        information += np.sum(derivative**2 / bead.variance)
    offset = abs(float(score / information))
    significant = thresholds.MIN_ROW_OFFSET_SIGNIFICANCE * np.sqrt(max(information, score_variance))
    if offset < thresholds.MIN_ROW_OFFSET or abs(score) < significant:
        return None
    return Finding(
        "row_offset",
        f"Every other row is shifted by about {offset:.2g} pixels along x, as by a bidirectional "
        "scan whose phase is off. Adjust that phase, or scan in one direction.",
        value=offset,
    )
