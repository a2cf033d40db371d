"""An image that is read in parts, with NaN where nothing was measured."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..imaging._convolve import Shape

Region = tuple[slice, ...]
_READ_AT_ONCE = 2**22
_PLANE = np.ones((1, 3, 3), bool)
_ABOVE_NOISE = 5
"""A fill of zeros borders on values that are this many times their noise. True darkness does not."""


class Volume(NamedTuple):
    shape: Shape
    read: Callable[[Region], np.ndarray]

    @classmethod
    def of(cls, image: np.ndarray) -> "Volume":
        return cls(image.shape, lambda region: np.asarray(image[region], np.float32))

    def without_fill(self) -> "Volume":
        """With NaN for patches of zeros, and for their rim, which interpolation has mixed with them."""

        def read(region: Region) -> np.ndarray:
            margins = zip(region, (0, 3, 3), self.shape, strict=True)
            wider = tuple(slice(max(s.start - m, 0), min(s.stop + m, n)) for s, m, n in margins)
            values = self.read(wider)
            values = np.where(ndimage.binary_dilation(_patches(values), _PLANE), np.nan, values)
            pairs = zip(region, wider, strict=True)
            return values[tuple(slice(s.start - w.start, s.stop - w.start) for s, w in pairs)]

        return Volume(self.shape, read)

    def has_fill(self) -> bool:
        """Whether deskewing, stitching or registration has left zeros among the measured values."""
        rims, noises = [], []
        for z in np.unique(np.linspace(0, self.shape[0] - 1, 9).astype(int)).tolist():
            plane = self.read((slice(z, z + 1), *(slice(0, n) for n in self.shape[1:])))
            near = ndimage.binary_dilation(_patches(plane), _PLANE).astype(bool)
            rim = ndimage.binary_dilation(near, _PLANE, 2) & ~near & np.isfinite(plane)
            # A plane of nothing but zeros has the others for its neighbours.
            if near.all():
                other = self.read(
                    (slice(k := self.shape[0] // 2, k + 1), slice(0, 256), slice(0, 256))
                )
                plane, rim = other, np.isfinite(other)
            rims.append(plane[rim])
            noises.append(np.abs(np.diff(plane))[rim[..., 1:] & rim[..., :-1]])
        if not len(steps := np.concatenate(noises)):
            return False
        noise = steps.mean()
        return bool(np.median(steps) > 0 and np.median(np.concatenate(rims)) > _ABOVE_NOISE * noise)

    def binned(self, factors: Shape) -> np.ndarray:
        """The mean of what was measured in each block. Blocks at the far borders may be smaller."""
        (fz, fy, _), (nz, ny, nx) = factors, self.shape
        rows = max(_READ_AT_ONCE // (fz * fy * nx), 1) * fy
        planes = max(_READ_AT_ONCE // (fz * ny * nx), 1) * fz

        def block(z: int, y: int) -> np.ndarray:
            values = self.read(
                (slice(z, min(z + planes, nz)), slice(y, min(y + rows, ny)), slice(0, nx))
            )
            sums = np.stack([np.nan_to_num(values), np.isfinite(values)], dtype=np.float32)
            for axis, factor in enumerate(factors, start=1):
                sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], factor), axis)
            return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)

        return np.block([[[block(z, y)] for y in range(0, ny, rows)] for z in range(0, nz, planes)])

    def brightest(self, overview: np.ndarray, factors: Shape, box: Shape) -> Region:
        """The box with the most light, by the volume's `binned` overview."""
        box = tuple(map(min, box, self.shape))
        light = np.nan_to_num(overview - np.nanmin(overview))
        light = ndimage.uniform_filter(
            light, np.maximum(np.floor_divide(box, factors), 1).tolist(), mode="constant"
        )
        middle = (np.array(np.unravel_index(light.argmax(), light.shape)) + 0.5) * factors
        starts = np.clip(middle - np.array(box) / 2, 0, np.subtract(self.shape, box)).astype(int)
        return tuple(slice(a, a + n) for a, n in zip(starts.tolist(), box, strict=True))


def _patches(values: np.ndarray) -> np.ndarray:
    """Zeros that come in squares of 3×3, or in strips of two along a border."""
    return ndimage.binary_dilation(
        ndimage.binary_erosion(values == 0, _PLANE, border_value=1), _PLANE
    )
