"""Voxels that do not measure light: hot pixels, spikes and saturation."""

import numpy as np
from scipy import ndimage

_STRAY_LOWEST = 0.1
_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], dtype=bool)


def noise_level(counts: np.ndarray) -> float:
    """The standard deviation of a background voxel, from neighbours' differences."""
    planes = counts[:: -(-len(counts) // 8)].astype(np.float32)
    steps = np.abs(np.diff(np.diff(planes, axis=1), axis=2))
    # The median is zero if quantisation hides the noise, and a trimmed mean is not.
    sigma = float(np.mean(np.minimum(steps, np.quantile(steps, 0.95)))) / 1.55
    return max(sigma, 0.3 if counts.dtype.kind in "iu" else 0.0)


def find_padding(counts: np.ndarray) -> np.ndarray:
    """Whole rows and columns at a value below any that noise reaches, which were never measured."""
    lowest = counts == counts.min()
    padding = lowest.all(axis=1, keepdims=True) | lowest.all(axis=2, keepdims=True)
    # Where the lowest value is common elsewhere too, it is the camera's own.
    others = lowest[~padding] if padding.any() else lowest[:0]
    return padding if others.size and others.mean() < _STRAY_LOWEST else np.zeros_like(padding)


def repair_spikes(image: np.ndarray, sigma: float, resolved: bool) -> np.ndarray:
    """Replace hot pixels and cosmic rays in `image`, whose background is 0. Returns their mask.

    A hot pixel stands out in every plane, which no bead does. A spike in one plane can be told from
    a bead only if the pixels are small enough that beads are `resolved`.
    """
    still = np.quantile(image, 0.25, axis=0)
    around = ndimage.median_filter(still, footprint=_RING, mode="mirror")
    floor = np.quantile(still, 0.25)
    hot = still - around > 5 * sigma * max(len(image) ** -0.5, 0.4) + 2 * np.abs(around - floor)
    mask = np.broadcast_to(hot, image.shape).copy()
    for plane, bad in zip(image, mask, strict=True):
        if resolved:
            neighbours = ndimage.maximum_filter(plane, footprint=_RING, mode="mirror")
            bad |= plane > 4 * np.maximum(neighbours, 0) + 8 * sigma
        y, x = np.nonzero(bad)
        if len(y):
            padded = np.pad(plane, 1, mode="reflect")
            ring = [padded[y + j, x + i] for j, i in np.argwhere(_RING)]
            plane[y, x] = np.median(ring, axis=0)
    return mask


def find_saturated(counts: np.ndarray, level: float | None) -> np.ndarray:
    """The voxels that clip: at `level`, at a converter's limit, or piled up at the maximum."""
    if level is not None:
        return counts >= level
    top = counts.max()
    at_top = counts == top
    full_scale = float(top) in {2.0**bits - 1 for bits in (8, 12, 14, 16)}
    if counts.dtype.kind in "iu":
        full_scale |= top == np.iinfo(counts.dtype).max
    # Unclipped peaks thin out towards their maximum.
    just_below = np.count_nonzero(counts > top - 0.02 * (float(top) - counts.min()) - 1.5)
    ties = np.count_nonzero(at_top)
    piled = ties >= 3 and ties > 0.6 * just_below and top > 50 and counts.dtype.kind in "iu"
    clipped = piled or (ties > 8 and ties > 0.5 * just_below) or (full_scale and ties > 1)
    return at_top if clipped else np.zeros_like(at_top)
