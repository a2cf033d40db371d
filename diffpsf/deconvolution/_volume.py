"""A volume that is read one region at a time, with NaN where nothing was measured.

"Zero fill" means the patches of zeros with which deskewing, stitching or registration pads an image.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import ndimage

from ..imaging._convolve import Shape

Region = tuple[slice, ...]  # A box of voxels, as slices along z, y and x.
_MAX_VOXELS_PER_READ = 2**22
_SQUARE = np.ones((1, 3, 3), bool)
_MIN_SIGNAL_TO_NOISE_BESIDE_FILL = 5
"""Zero fill borders on values far above their noise, whereas a region that is truly dark does not."""


def whole_region(shape: Shape) -> Region:
    return tuple(slice(0, size) for size in shape)


class LazyVolume(NamedTuple):
    shape: Shape
    read: Callable[[Region], Float[np.ndarray, "z y x"]]

    @classmethod
    def of(cls, image: np.ndarray) -> "LazyVolume":
        return cls(image.shape, lambda region: np.asarray(image[region], np.float32))

    def without_zero_fill(self) -> "LazyVolume":
        """Put NaN in the zero fill and in its edge, which interpolation has mixed with zeros."""

        def read(region: Region) -> Float[np.ndarray, "z y x"]:
            margins = zip(region, (0, 3, 3), self.shape, strict=True)
            wider = tuple(slice(max(s.start - m, 0), min(s.stop + m, n)) for s, m, n in margins)
            values = self.read(wider)
            values = np.where(_zero_patches_with_edge(values), np.nan, values)
            pairs = zip(region, wider, strict=True)
            return values[tuple(slice(s.start - w.start, s.stop - w.start) for s, w in pairs)]

        return LazyVolume(self.shape, read)

    def has_zero_fill(self) -> bool:
        border_values, border_steps, middle = [], [], self.shape[0] // 2
        for z in np.unique(np.linspace(0, self.shape[0] - 1, 9).astype(int)).tolist():
            plane = self.read((slice(z, z + 1), *whole_region(self.shape[1:])))
            zeros = _zero_patches_with_edge(plane)
            border = ndimage.binary_dilation(zeros, _SQUARE, 2) & ~zeros & np.isfinite(plane)
            # An all-zero plane has no border of its own, so part of the middle plane is used instead.
            if zeros.all():
                plane = self.read((slice(middle, middle + 1), slice(0, 256), slice(0, 256)))
                border = np.isfinite(plane)
            border_values.append(plane[border])
            # The differences between neighbouring pixels measure the noise.
            border_steps.append(np.abs(np.diff(plane))[border[..., 1:] & border[..., :-1]])
        if not len(steps := np.concatenate(border_steps)):
            return False
        threshold = _MIN_SIGNAL_TO_NOISE_BESIDE_FILL * steps.mean()
        return bool(np.median(steps) > 0 and np.median(np.concatenate(border_values)) > threshold)

    def binned(self, bin_shape: Shape) -> Float[np.ndarray, "z y x"]:
        """Return the mean of the measured voxels in each bin. Bins at the far borders may be smaller."""
        (bin_z, bin_y, _), (nz, ny, nx) = bin_shape, self.shape
        rows = max(_MAX_VOXELS_PER_READ // (bin_z * bin_y * nx), 1) * bin_y
        planes = max(_MAX_VOXELS_PER_READ // (bin_z * ny * nx), 1) * bin_z

        def slab(z: int, y: int) -> Float[np.ndarray, "z y x"]:
            region = slice(z, min(z + planes, nz)), slice(y, min(y + rows, ny)), slice(0, nx)
            values = self.read(region)
            sums = np.stack([np.nan_to_num(values), np.isfinite(values)], dtype=np.float32)
            for axis, size in enumerate(bin_shape, start=1):
                sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], size), axis)
            return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)

        return np.block([[[slab(z, y)] for y in range(0, ny, rows)] for z in range(0, nz, planes)])

    def brightest_region(self, binned: np.ndarray, bin_shape: Shape, shape: Shape) -> Region:
        """Return the brightest region of this `shape`, judging by a binned copy of the volume."""
        shape = tuple(map(min, shape, self.shape))
        bins = np.maximum(np.floor_divide(shape, bin_shape), 1).tolist()
        signal = np.nan_to_num(binned - np.nanmin(binned))
        means = ndimage.uniform_filter(signal, bins, mode="constant")
        centre = (np.array(np.unravel_index(means.argmax(), means.shape)) + 0.5) * bin_shape
        starts = np.clip(centre - np.divide(shape, 2), 0, np.subtract(self.shape, shape))
        return tuple(slice(int(a), int(a) + n) for a, n in zip(starts, shape, strict=True))


def _zero_patches_with_edge(values: Real[np.ndarray, "z y x"]) -> Bool[np.ndarray, "z y x"]:
    """Mark zeros that form 3×3 squares, or strips two wide along a border, and one pixel around them."""
    centres = ndimage.binary_erosion(values == 0, _SQUARE, border_value=1)
    return ndimage.binary_dilation(centres, _SQUARE, 2).astype(bool)
