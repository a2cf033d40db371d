"""Detection of voxels that do not measure light: padding, hot pixels, spikes and saturation."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int, Real
from scipy import ndimage

_MAX_PADDING_VALUE_FREQUENCY = 0.1  # the fraction of measured voxels that may equal the padding
_VOXELS_PER_BLOCK = 2**22
_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], dtype=bool)


def noise_level(counts: Real[np.ndarray, "z y x"]) -> float:
    """Estimate the standard deviation of a background voxel from differences between neighbours."""
    planes = counts[:: -(-len(counts) // 8)].astype(np.float32)  # at most eight planes
    steps = np.abs(np.diff(np.diff(planes, axis=1), axis=2))
    # The winsorised mean of `steps` is 1.55 σ. A median would be zero if quantisation hid the noise.
    sigma = float(np.mean(np.minimum(steps, np.quantile(steps, 0.95)))) / 1.55
    return max(sigma, 0.3 if counts.dtype.kind in "iu" else 0.0)


def find_padding(counts: Real[np.ndarray, "z y x"]) -> Bool[np.ndarray, "z y x"]:
    """Mark whole rows and columns at a value below any noise, which were never measured."""
    lowest = counts == counts.min()
    columns, rows = lowest.all(axis=1, keepdims=True), lowest.all(axis=2, keepdims=True)
    if columns.any() or rows.any():
        padding = columns | rows
        measured = padding.size - (padded := np.count_nonzero(padding))
        # If the lowest value is common elsewhere too, the camera has produced it.
        if np.count_nonzero(lowest) - padded < _MAX_PADDING_VALUE_FREQUENCY * measured:
            return padding
    return np.broadcast_to(False, counts.shape)


def quantile_along_z(image: Float[np.ndarray, "z y x"], q: float) -> Float[np.ndarray, "y x"]:
    """Return `np.quantile(image, q, axis=0)` without copying the whole stack."""
    blocks = np.array_split(image, -(-image.size // _VOXELS_PER_BLOCK), axis=1)
    low, fraction = divmod(q * (len(image) - 1), 1)
    ranks = [int(low), min(int(low) + 1, len(image) - 1)]
    # NumPy sorts short rows several times as fast as `quantile` partitions them.
    below, above = np.concatenate([np.sort(block, axis=0)[ranks] for block in blocks], axis=1)
    return below + fraction * (above - below)


def repair_spikes(
    image: Float[np.ndarray, "z y x"], noise: float, resolved: bool
) -> Bool[np.ndarray, "z y x"]:
    """Replace hot pixels and cosmic rays in a background-subtracted image, and return their mask.

    A hot pixel stands out in every plane, which no bead does. A spike in one plane can be told from
    a bead only if the pixels are small enough to resolve a bead, which `resolved` states.
    """
    steady = quantile_along_z(image, 0.25)  # the level that each pixel reaches in most planes
    around = ndimage.median_filter(steady, footprint=_NEIGHBOURS, mode="mirror")
    floor = np.quantile(steady, 0.25)
    hot = steady - around > 5 * noise * max(len(image) ** -0.5, 0.4) + 2 * np.abs(around - floor)
    mask = np.broadcast_to(hot, image.shape).copy()
    for plane, bad in zip(image, mask, strict=True):
        padded = np.pad(plane, 1, mode="reflect")
        if resolved:
            y, x = np.nonzero(plane > 8 * noise)
            bad[y, x] |= plane[y, x] > 4 * _neighbours(padded, y, x).max(axis=0).clip(0) + 8 * noise
        y, x = np.nonzero(bad)
        plane[y, x] = np.median(_neighbours(padded, y, x), axis=0)
    return mask


def _neighbours(
    padded: Float[np.ndarray, "_ _"], y: Int[np.ndarray, " n"], x: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "8 n"]:
    """Return the eight neighbours of each pixel (y, x), from a plane that is padded by one pixel."""
    return np.array([padded[y + j, x + i] for j, i in np.argwhere(_NEIGHBOURS)])


def find_saturated(
    counts: Real[np.ndarray, "z y x"], spikes: Bool[np.ndarray, "z y x"], level: float | None
) -> Bool[np.ndarray, "z y x"]:
    """Mark the clipped voxels: at `level`, at the ADC's full scale, or piled up at the maximum."""
    lowest = counts.min()

    def planes() -> Iterator[Real[np.ndarray, "y x"]]:
        return (np.where(bad, lowest, plane) for plane, bad in zip(counts, spikes, strict=True))

    if level is None:
        top, integer = max(plane.max() for plane in planes()), counts.dtype.kind in "iu"
        full_scale = float(top) in {2.0**bits - 1 for bits in (8, 12, 14, 16)}
        full_scale |= integer and top == np.iinfo(counts.dtype).max
        # Unclipped peaks thin out towards their maximum, so few of the highest voxels tie.
        cutoff = top - 0.02 * (float(top) - lowest) - 1.5
        near_top = sum(np.count_nonzero(plane > cutoff) for plane in planes())
        ties = sum(np.count_nonzero(plane == top) for plane in planes())
        piled_up = ties >= 3 and ties > 0.6 * near_top and top > 50 and integer
        if not (piled_up or (ties > 8 and ties > 0.5 * near_top) or (full_scale and ties > 1)):
            return np.broadcast_to(False, counts.shape)
        level = top
    saturated = (plane >= level for plane in planes())
    return np.fromiter(saturated, (bool, counts.shape[1:]), len(counts))
