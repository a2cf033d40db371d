"""Voxels that do not measure light: hot pixels, spikes and saturation."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

_STRAY_LOWEST = 0.1
_VOXELS_AT_ONCE = 2**22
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
    columns, rows = lowest.all(axis=1, keepdims=True), lowest.all(axis=2, keepdims=True)
    if columns.any() or rows.any():
        padding = columns | rows
        measured = padding.size - (padded := np.count_nonzero(padding))
        # Where the lowest value is common elsewhere too, it is the camera's own.
        if np.count_nonzero(lowest) - padded < _STRAY_LOWEST * measured:
            return padding
    return np.broadcast_to(False, counts.shape)


def along_z(image: np.ndarray, share: float) -> np.ndarray:
    """Each pixel's quantile over the planes, without a copy of the stack."""
    blocks = np.array_split(image, -(-image.size // _VOXELS_AT_ONCE), axis=1)
    low, part = divmod(share * (len(image) - 1), 1)
    ranks = [int(low), min(int(low) + 1, len(image) - 1)]
    # NumPy sorts short rows several times as fast as `quantile` partitions them.
    below, above = np.concatenate([np.sort(block, axis=0)[ranks] for block in blocks], axis=1)
    return below + part * (above - below)


def repair_spikes(image: np.ndarray, sigma: float, resolved: bool) -> np.ndarray:
    """Replace hot pixels and cosmic rays in `image`, whose background is 0. Returns their mask.

    A hot pixel stands out in every plane, which no bead does. A spike in one plane can be told from
    a bead only if the pixels are small enough that beads are `resolved`.
    """
    still = along_z(image, 0.25)
    around = ndimage.median_filter(still, footprint=_RING, mode="mirror")
    floor = np.quantile(still, 0.25)
    hot = still - around > 5 * sigma * max(len(image) ** -0.5, 0.4) + 2 * np.abs(around - floor)
    mask = np.broadcast_to(hot, image.shape).copy()
    for plane, bad in zip(image, mask, strict=True):
        padded = np.pad(plane, 1, mode="reflect")
        if resolved:
            y, x = np.nonzero(plane > 8 * sigma)
            bad[y, x] |= plane[y, x] > 4 * _ring(padded, y, x).max(axis=0).clip(0) + 8 * sigma
        y, x = np.nonzero(bad)
        plane[y, x] = np.median(_ring(padded, y, x), axis=0)
    return mask


def _ring(padded: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The eight neighbours of some pixels, from their plane with a border of one."""
    return np.array([padded[y + j, x + i] for j, i in np.argwhere(_RING)])


def find_saturated(counts: np.ndarray, spikes: np.ndarray, level: float | None) -> np.ndarray:
    """The voxels that clip: at `level`, at a converter's limit, or piled up at the maximum."""
    least = counts.min()

    def planes() -> Iterator[np.ndarray]:
        return (np.where(bad, least, plane) for plane, bad in zip(counts, spikes, strict=True))

    def at_least(level: float) -> np.ndarray:
        return np.fromiter(
            (plane >= level for plane in planes()), (bool, counts.shape[1:]), len(counts)
        )

    if level is not None:
        return at_least(level)
    top = max(plane.max() for plane in planes())
    full_scale = float(top) in {2.0**bits - 1 for bits in (8, 12, 14, 16)}
    if counts.dtype.kind in "iu":
        full_scale |= top == np.iinfo(counts.dtype).max
    # Unclipped peaks thin out towards their maximum.
    near = top - 0.02 * (float(top) - least) - 1.5
    just_below = sum(np.count_nonzero(plane > near) for plane in planes())
    ties = sum(np.count_nonzero(plane == top) for plane in planes())
    piled = ties >= 3 and ties > 0.6 * just_below and top > 50 and counts.dtype.kind in "iu"
    clipped = piled or (ties > 8 and ties > 0.5 * just_below) or (full_scale and ties > 1)
    return at_least(top) if clipped else np.broadcast_to(False, counts.shape)
