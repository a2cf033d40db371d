"""Moving a volume by an affine map, without making or losing intensity, and without ringing.

The map is split into passes along x, y and z (Catmull and Smith). In each pass, a voxel receives the
integral of the source over the interval that it covers. Within a source voxel the intensity is taken to
be linear, with van Leer's monotonised central slope. That blurs less than linear interpolation does, yet
a new voxel's intensity never leaves the range of the source voxels around it.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

VoxelMap = Float[np.ndarray, "3 3"]
"""The voxel (z, y, x) of the result comes from the source's voxel (z, y, x) + map @ (1, y, x)."""
Box = tuple[slice, ...]


def remap(
    volume: Float[np.ndarray, "_ _ _"], shift: VoxelMap, held: Box, wanted: Box
) -> Float[np.ndarray, "_ _ _"]:
    """Return the box `wanted` of the moved volume, as float32. `volume` is the box `held` of the source,
    and all else counts as 0. NaN spreads to the voxels that it touches."""
    z, y, x = (np.arange(part.start, part.stop) for part in wanted)
    origins = shift[:, 0] - [part.start for part in held]
    (y0, yy, yx), (x0, xy, xx) = np.column_stack([origins[1:], np.eye(2) + shift[1:, 1:]])
    if abs(yy * xx) < abs(yx * xy):  # Near a quarter turn, the source's rows become the columns.
        volume, (y0, yy, yx, x0, xy, xx) = volume.swapaxes(1, 2), (x0, xy, xx, y0, yy, yx)
    # The first pass puts each row of the source onto the final columns, and the second moves those.
    y_in_rows = (np.arange(volume.shape[1])[:, None] - y0 - yx * x) / yy
    along_x = _line_remapper(x0 + xy * y_in_rows + xx * x, xx - xy * yx / yy, volume.shape[2])
    along_y = _line_remapper(y0 + yy * y + yx * x[:, None], yy, volume.shape[1])
    result = np.zeros((max(len(volume), len(z)), len(y), len(x)), np.float32)
    for index, plane in enumerate(volume):
        result[index] = along_y(along_x(plane).T).T
    if shift[0].any() or held[0] != wanted[0]:
        for row in range(len(y)):
            centres = z + (origins[0] + shift[0, 1] * y[row] + shift[0, 2] * x[:, None])
            along_z = _line_remapper(centres, 1.0, len(volume))
            result[: len(z), row] = along_z(result[: len(volume), row].T).T
    return result[: len(z)]


def source_box(shift: VoxelMap, wanted: Box, size: tuple[int, ...], shape: tuple[int, ...]) -> Box:
    """Return a box of this `size` within the source's `shape`, centred on where `wanted` comes from."""
    centre = np.array([(part.start + part.stop) / 2 for part in wanted])
    centre += shift @ (1, *(centre[1:] - 0.5))
    size = tuple(map(min, size, shape))
    starts = np.clip(np.round(centre - np.divide(size, 2)), 0, np.subtract(shape, size))
    return tuple(slice(int(start), int(start) + n) for start, n in zip(starts, size, strict=True))


def source_size(shift: VoxelMap, size: tuple[int, ...]) -> tuple[int, ...]:
    """Return the size of the source box that `remap` needs for a result of this `size`."""
    linear = np.eye(3) + np.insert(shift[:, 1:], 0, 0, axis=1)
    # The margin holds partly covered voxels, and the neighbours that give their slopes.
    return tuple(np.ceil(abs(linear) @ np.add(size, 4) + 2).astype(int).tolist())


def _line_remapper(
    centres: Float[np.ndarray, "_ _"], width: float, length: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that integrates each of some lines of `length` voxels over new voxels, which
    have these `centres` and this `width` in units of the old voxels."""
    # Rounding keeps a shift by whole voxels exact.
    low, high = (np.round(centres + side * abs(width) / 2, 9) for side in (-1, 1))
    line_starts, taps = (length + 1) * np.arange(len(centres))[:, None], []
    for tap in range(math.ceil(round(abs(width), 9)) + 1):
        voxel = np.floor(low + 0.5) + tap
        start, stop = np.clip(low - voxel, -0.5, 0.5), np.clip(high - voxel, -0.5, 0.5)
        # Each line gets a zero at its end, which stands for all voxels that contribute nothing.
        index = np.where((voxel >= 0) & (voxel < length) & (stop > start), voxel, length)
        overlap, middle = (stop - start).astype(np.float32), ((start + stop) / 2).astype(np.float32)
        taps.append((line_starts + index.astype(int), overlap, middle))

    def apply(lines: np.ndarray) -> np.ndarray:
        values, slopes = np.zeros((2, len(lines), length + 1), np.float32)
        values[:, :-1] = lines
        steps = np.diff(values[:, :-1])
        left, right = steps[:, :-1], steps[:, 1:]
        # `fmax` and `fmin` make the slope 0 beside a NaN, as it is at a peak or a trough.
        upper, lower = np.fmax(np.minimum(left, right), 0), np.fmin(np.maximum(left, right), 0)
        slopes[:, 1:-2] = np.fmax(np.fmin((left + right) / 2, 2 * upper), 2 * lower)
        parts = (
            overlap * (values.take(i) + middle * slopes.take(i)) for i, overlap, middle in taps
        )
        return sum(parts, np.zeros(centres.shape, np.float32))

    return apply
