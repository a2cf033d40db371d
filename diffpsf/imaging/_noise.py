"""Estimating a camera's gain and noise from an image, for the bead fit and for deconvolution.

The variance of a count grows linearly with its mean. A second difference along every axis keeps mainly
the frequencies that are high along all axes at once. The optics pass none of these, so only noise is
left. Regressing the square of that difference on the local mean gives the line.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from ._camera import Camera

# These set the least noise that any image is assumed to have, which matches the PSF models' precision.
_MAX_PEAK_PHOTONS, _RELATIVE_MODEL_ERROR = 1e6, 1e-4
_MIN_SAMPLES, _MAX_SAMPLES = 20, 100_000
_FILTERED_SAMPLES_PER_INDEPENDENT_SAMPLE = 7.3  # The second difference correlates neighbours.
_MEDIAN_OF_CHI_SQUARE = 0.455  # with one degree of freedom

_Region = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A part of an image as three (z, y, x) arrays: noisy values, their means, and the usable voxels."""
_Samples = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]
"""A pair `squares, levels`: squared samples of the noise, and the mean count at each sample."""


class NoiseModel(NamedTuple):
    """The line `variance = floor + slope · (mean − background)`, in counts."""

    background: float
    floor: float
    slope: float
    rounding: float = 0.0  # the part of `floor` that comes from rounding to whole counts


def estimate_noise(
    regions: list[_Region], background: float, whole_counts: bool, residuals: bool
) -> NoiseModel:
    """Fit the noise model to regions of an image.

    With `whole_counts`, the variance is at least that of rounding. Set `residuals` if a fitted model was
    subtracted from the values. If that left only noise, they are used unfiltered, which is more precise.
    """
    peak = max(float(mean.max(where=usable, initial=-np.inf)) for _, mean, usable in regions)
    peak = max(peak - background, 1e-6 * abs(background), 1e-30)
    min_floor = max((peak * _RELATIVE_MODEL_ERROR) ** 2, whole_counts / 12)  # Rounding adds 1/12.
    minimum = NoiseModel(background, min_floor, peak / _MAX_PEAK_PHOTONS)
    squares, levels = _pool(map(_filtered_samples, regions), background)
    # A mask may leave too few voxels whose neighbours are all usable.
    filtered = _fit_line(squares, levels, minimum) if len(squares) >= _MIN_SAMPLES else None
    if not residuals:
        return filtered or NoiseModel(background, max(background, 1.0), 1.0)
    raw_samples = ((values[usable] ** 2, mean[usable]) for values, mean, usable in regions)
    raw = _fit_line(*_pool(raw_samples, background), minimum)
    if filtered is None:
        return raw
    shot_variance = filtered.slope * np.maximum(levels, 0)
    information = max(np.sum((shot_variance / (filtered.floor + shot_variance)) ** 2), 1)
    slope_error = np.sqrt(2 * _FILTERED_SAMPLES_PER_INDEPENDENT_SAMPLE / information)
    gains_agree = raw.slope < filtered.slope * (1 + 3 * slope_error)
    return raw if gains_agree and raw.floor < 1.2 * filtered.floor else filtered


def three_tap_filter(values: Real[np.ndarray, "z y x"], centre: float) -> np.ndarray:
    """Convolve each axis with (1, centre, 1) and drop its ends. Axes shorter than 3 are skipped."""
    for axis in np.flatnonzero(np.array(values.shape) >= 3):
        v = np.moveaxis(values, axis, 0)
        values = np.moveaxis(v[:-2] + centre * v[1:-1] + v[2:], 0, axis)
    return values


def _filtered_samples(region: _Region) -> _Samples:
    values, mean, usable = region
    valid = three_tap_filter(1.0 - usable, 1) == 0
    if valid.sum() < _MIN_SAMPLES and len(mean) > 2:
        # Masked planes break the filter along z, so each plane is filtered by itself.
        planes = zip(values[:, None], mean[:, None], usable[:, None], strict=True)
        squares, levels = zip(*map(_filtered_samples, planes), strict=True)
        return np.concatenate(squares), np.concatenate(levels)
    # Variances add with the squared taps (1, 4, 1), of sum 6, so the means are weighted likewise.
    scale = 6.0 ** sum(length >= 3 for length in mean.shape)
    squares = three_tap_filter(values, -2.0)[valid] ** 2
    return squares / scale, three_tap_filter(mean, 4)[valid] / scale


def _pool(parts: Iterable[_Samples], background: float) -> _Samples:
    squares, levels = (np.concatenate(values).astype(float) for values in zip(*parts, strict=True))
    # Dim voxels abound and say little about the slope, so only some of them are used.
    if len(levels) > _MAX_SAMPLES:
        used = levels > np.quantile(levels, 1 - _MAX_SAMPLES / 2 / len(levels))
        used[:: 2 * len(levels) // _MAX_SAMPLES] = True
        squares, levels = squares[used], levels[used]
    return squares, levels - background


def _fit_line(squares: np.ndarray, levels: np.ndarray, minimum: NoiseModel) -> NoiseModel:
    """Fit by iteratively reweighted least squares, the maximum likelihood for squared Gaussians."""
    design = np.stack([np.ones_like(levels), levels])
    floor = float(np.median(squares)) / _MEDIAN_OF_CHI_SQUARE
    floor = max(floor, float(squares.mean()) * 0.01, minimum.floor)
    slope = max(floor / max(float(np.quantile(levels, 0.99)), 1e3 * minimum.slope), minimum.slope)
    for _ in range(8):
        variance = floor + slope * np.maximum(levels, 0)
        weighted = design / variance**2
        # Clipping at 4.5σ loses nothing of true noise, and bounds what a hot pixel can do.
        clipped = np.minimum(squares, 20 * variance)
        normal = weighted @ design.T
        scale = np.sqrt(np.diag(normal))
        balanced = normal / np.outer(scale, scale)
        line = np.linalg.lstsq(balanced, weighted @ clipped / scale, rcond=None)[0] / scale
        floor = max(float(line[0]), minimum.floor, 0.1 * floor)
        slope = max(float(line[1]), minimum.slope, 0.1 * slope)
    return NoiseModel(minimum.background, floor, slope)


def complete_camera(camera: Camera, noise: NoiseModel) -> Camera:
    """Fill in the camera's unknown values. A known offset must already be subtracted in `noise`.

    Without a known offset, read noise and background photons cannot be told apart, since both add a
    constant variance. Any split fits equally well, so the offset is chosen to make the noise Poissonian.
    """
    gain = 1 / noise.slope if camera.photons_per_count is None else camera.photons_per_count
    median_gain = float(np.median(gain))
    photon_variance = noise.floor * median_gain**2
    offset, read_noise = camera.offset, camera.read_noise
    if offset is None:
        read_noise = 0.0 if read_noise is None else read_noise
        background_photons = max(photon_variance - float(np.mean(np.square(read_noise))), 0.0)
        offset = noise.background - background_photons / median_gain
    elif read_noise is None:
        read_noise = max(photon_variance - noise.background * median_gain, 0.0) ** 0.5
    if camera.read_noise is not None and camera.offset is not None:
        # A data sheet leaves out the rounding to whole counts, which dominates on an 8-bit camera.
        read_noise = np.hypot(camera.read_noise, gain * noise.rounding**0.5)
    return Camera(offset, gain, read_noise, camera.saturation)
