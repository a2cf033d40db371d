"""Estimating the camera's gain and noise from the stack itself.

The variance of a count grows linearly with its mean. A PSF has no detail at the corner of the
spectrum, so a second difference along every axis leaves the noise alone, and regressing its square
on the mean gives the line.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..imaging._camera import Camera

_MAX_PEAK_PHOTONS = 1e6
"""Stacks without noise get this much, which is about what the model's own precision supports."""
_MAX_SAMPLES = 200_000


class Noise(NamedTuple):
    """`variance = floor + slope · (mean − background)`, in counts."""

    background: float
    floor: float
    slope: float


def second_differences(values: np.ndarray, centre: float = -2.0) -> np.ndarray:
    """Filter each axis with (1, centre, 1), dropping its ends."""
    for axis in range(3):
        if values.shape[axis] >= 3:
            v = np.moveaxis(values, axis, 0)
            values = np.moveaxis(v[:-2] + centre * v[1:-1] + v[2:], 0, axis)
    return values


def estimate_noise(
    windows: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], background: float
) -> Noise:
    """Fit the line to windows of (fluctuation, mean, usable), in counts."""
    squares, means, peak = [], [], 0.0
    for fluctuation, mean, usable in windows:
        gain = second_differences(np.ones((min(len(mean), 3), 3, 3)), 4).item()
        keep = second_differences(1.0 - usable, 1) == 0
        square = second_differences(fluctuation)[keep] ** 2 / gain
        level = second_differences(mean, 4)[keep] / gain - background
        peak = max(peak, float(mean.max()) - background)
        squares.append(square)
        means.append(level)
        if sum(map(len, squares)) > 5 * _MAX_SAMPLES:
            break
    square, level = np.concatenate(squares).astype(float), np.concatenate(means).astype(float)
    least = Noise(background, (peak / _MAX_PEAK_PHOTONS) ** 2, peak / _MAX_PEAK_PHOTONS)
    if len(square) < 20:
        # Masks leave no whole neighbourhood. Take counts for photons.
        return Noise(background, max(background, 1.0), 1.0)

    # Dim voxels abound and say little about the slope, so thin them out.
    if len(level) > _MAX_SAMPLES:
        keep = level > np.quantile(level, 1 - _MAX_SAMPLES / 2 / len(level))
        keep[:: 2 * len(level) // _MAX_SAMPLES] = True
        square, level = square[keep], level[keep]
    design = np.stack([np.ones_like(level), level])
    floor = max(float(np.median(square)) / 0.455, float(square.mean()) * 0.01, least.floor)
    slope = max(floor / max(float(np.quantile(level, 0.99)), 1e-3 * peak), least.slope)
    for _ in range(8):
        variance = floor + slope * np.maximum(level, 0)
        weighted = design / variance**2
        # Clipping at 4.5σ loses nothing of true noise, and bounds what a stray voxel can do.
        clipped = np.minimum(square, 20 * variance)
        line = np.linalg.lstsq(weighted @ design.T, weighted @ clipped, rcond=1e-15)[0]
        floor = max(float(line[0]), least.floor, 0.1 * floor)
        slope = max(float(line[1]), least.slope, 0.1 * slope)
    return Noise(background, floor, slope)


def complete_camera(camera: Camera, noise: Noise) -> Camera:
    """Fill in what the user left open. `noise` is of counts from which a given offset is gone.

    Read noise and background light add the same variance, so without an offset they cannot be told
    apart. The offset is then the one that makes the noise Poissonian, and the fit is the same.
    """
    gain = 1 / noise.slope if camera.photons_per_count is None else camera.photons_per_count
    typical = float(np.median(gain))
    photon_variance = noise.floor * typical**2
    offset, read_noise = camera.offset, camera.read_noise
    if offset is None:
        read_noise = 0.0 if read_noise is None else read_noise
        light = max(photon_variance - float(np.mean(np.square(read_noise))), 0.0)
        offset = noise.background - light / typical
    elif read_noise is None:
        read_noise = max(photon_variance - noise.background * typical, 0.0) ** 0.5
    return Camera(offset, gain, read_noise, camera.saturation)
