"""Estimating the camera's gain and noise from the stack itself.

The variance of a count grows linearly with its mean. A PSF has no detail at the corner of the
spectrum, so a second difference along every axis leaves the noise alone, and regressing its square
on the mean gives the line.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...imaging._camera import Camera

# Stacks without noise get this much, which is about what the model's own precision supports.
_MAX_PEAK_PHOTONS, _MODEL_ERROR = 1e6, 1e-4
_MAX_SAMPLES = 100_000
_CORRELATED = 7.3
"""The filtered samples that amount to one independent sample."""


class Noise(NamedTuple):
    """`variance = floor + slope · (mean − background)`, in counts."""

    background: float
    floor: float
    slope: float
    rounding: float = 0.0
    """The part of `floor` that rounding to whole counts makes."""


def second_differences(values: np.ndarray, centre: float = -2.0) -> np.ndarray:
    """Filter each axis with (1, centre, 1), dropping its ends."""
    for axis in range(3):
        if values.shape[axis] >= 3:
            v = np.moveaxis(values, axis, 0)
            values = np.moveaxis(v[:-2] + centre * v[1:-1] + v[2:], 0, axis)
    return values


def estimate_noise(
    windows: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
    background: float,
    whole_counts: bool,
    residuals: bool,
) -> Noise:
    """Fit the line to windows of (fluctuation, mean, usable), in counts.

    Rounding to `whole_counts` is an error even where it is too coarse to fluctuate. If the
    fluctuations are `residuals` that hold nothing but noise, they are used unfiltered, which is
    more precise.
    """
    peak = max(float(mean.max(where=usable, initial=-np.inf)) for _, mean, usable in windows)
    peak = max(peak - background, 1e-6 * abs(background), 1e-30)
    least = Noise(
        background, max((peak * _MODEL_ERROR) ** 2, whole_counts / 12), peak / _MAX_PEAK_PHOTONS
    )
    square, level = _samples(map(_filtered, windows), background)
    if len(square) < 20:
        # A mask leaves no whole neighbourhood.
        if not residuals:
            return Noise(background, max(background, 1.0), 1.0)
        return _line(*_samples(map(_unfiltered, windows), background), least)
    sharp = _line(square, level, least)
    if not residuals:
        return sharp
    plain = _line(*_samples(map(_unfiltered, windows), background), least)
    shares = sharp.slope * np.maximum(level, 0) / (sharp.floor + sharp.slope * np.maximum(level, 0))
    doubt = 3 * np.sqrt(2 * _CORRELATED / max(np.sum(shares**2), 1))
    only_noise = plain.slope < sharp.slope * (1 + doubt) and plain.floor < 1.2 * sharp.floor
    return plain if only_noise else sharp


def _filtered(window: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    fluctuation, mean, usable = window
    keep = second_differences(1.0 - usable, 1) == 0
    if keep.sum() < 20 and len(mean) > 2:
        # Held-out planes break the filter along z.
        parts = [_filtered(tuple(a[k : k + 1] for a in window)) for k in range(len(mean))]
        squares, levels = zip(*parts, strict=True)
        return np.concatenate(squares), np.concatenate(levels)
    gain = 6.0 ** (3 if len(mean) > 2 else 2)
    return second_differences(fluctuation)[keep] ** 2 / gain, second_differences(mean, 4)[
        keep
    ] / gain


def _unfiltered(window: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    fluctuation, mean, usable = window
    return fluctuation[usable] ** 2, mean[usable]


def _samples(parts: Iterable[tuple], background: float) -> tuple[np.ndarray, np.ndarray]:
    """Squared fluctuations and their levels above the background."""
    square, level = (np.concatenate(values).astype(float) for values in zip(*parts, strict=True))
    # Dim voxels abound and say little about the slope, so thin them out.
    if len(level) > _MAX_SAMPLES:
        keep = level > np.quantile(level, 1 - _MAX_SAMPLES / 2 / len(level))
        keep[:: 2 * len(level) // _MAX_SAMPLES] = True
        square, level = square[keep], level[keep]
    return square, level - background


def _line(square: np.ndarray, level: np.ndarray, least: Noise) -> Noise:
    """Reweighted least squares, which for squared Gaussians is maximum likelihood."""
    design = np.stack([np.ones_like(level), level])
    floor = max(float(np.median(square)) / 0.455, float(square.mean()) * 0.01, least.floor)
    slope = max(floor / max(float(np.quantile(level, 0.99)), 1e3 * least.slope), least.slope)
    for _ in range(8):
        variance = floor + slope * np.maximum(level, 0)
        weighted = design / variance**2
        # Clipping at 4.5σ loses nothing of true noise, and bounds what a stray voxel can do.
        clipped = np.minimum(square, 20 * variance)
        normal = weighted @ design.T
        size = np.sqrt(np.diag(normal))
        unit = normal / np.outer(size, size)
        line = np.linalg.lstsq(unit, weighted @ clipped / size, rcond=None)[0] / size
        floor = max(float(line[0]), least.floor, 0.1 * floor)
        slope = max(float(line[1]), least.slope, 0.1 * slope)
    return Noise(least.background, floor, slope)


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
    if camera.read_noise is not None and camera.offset is not None:
        # A data sheet leaves out the rounding to whole counts, which rules on an 8-bit camera.
        read_noise = np.hypot(camera.read_noise, gain * noise.rounding**0.5)
    return Camera(offset, gain, read_noise, camera.saturation)
