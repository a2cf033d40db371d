"""Turning a saved image of a PSF into a convolution kernel on another image's voxels."""

import warnings

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from .._types import Spacing
from ..imaging._convolve import Shape
from ..numerics._arrays import centred_indices

_MAX_DARKEST_OVER_PEAK = 0.01
"""An image with a brighter minimum is a raw bead stack, whose background hides the PSF's tails."""
_MAX_OFFSET_FRACTION = 0.1  # A uniform level holding over this fraction of the sum is removed.
_MAX_ABERRATION_SHIFT_IN_FWHM = 0.25  # A larger shift is a miscentred image, not an aberration.

Kernel = Float[np.ndarray, "_ _ _"]


def as_kernel(
    psf: np.ndarray, spacing: Spacing, new_spacing: Spacing, max_shape: Shape, name: str
) -> Kernel:
    """Return the PSF on new voxels, with its origin at `n // 2`. Warnings call the PSF `name`."""
    psf = np.asarray(psf, np.float32)
    if not np.isfinite(psf).all() or psf.max() <= 0:
        raise ValueError(f"{name} is no PSF: it must be finite, and bright on a dark background.")
    if psf.min() > _MAX_DARKEST_OVER_PEAK * psf.max():
        raise ValueError(
            f"{name} has a background, like a raw bead stack. Run `diffpsf fit` on it, and give "
            "the fit's folder as the PSF."
        )
    psf = _without_offset(_with_origin_out_of_corner(psf, name), name)
    shape, core = np.array(psf.shape), np.maximum(psf - psf.max() / 4, 0)
    shifts = np.array(ndimage.center_of_mass(core)) - shape // 2
    fwhm = np.array([len(np.unique(index)) for index in np.nonzero(psf > psf.max() / 2)])  # voxels
    # Many programs centre an even size between two voxels.
    between_voxels = (shape % 2 == 0) & (np.abs(shifts + 0.5) < 0.1)
    off_centre = np.abs(shifts) > np.maximum(_MAX_ABERRATION_SHIFT_IN_FWHM * fwhm, 0.5)
    shifts = np.where(between_voxels | off_centre, shifts, 0)
    if shifts.any():
        listed = ", ".join(f"{shift + 0:.1f}" for shift in shifts)  # Adding 0 turns -0.0 into 0.0.
        _warn(f"{name} peaks ({listed}) voxels off its middle in (z, y, x), and was centred.")
    if np.any((np.abs(spacing) > 1.5 * np.abs(new_spacing)) & (fwhm < 2) & (shape > 1)):
        _warn(
            f"{name} is sampled too coarsely for this image, so its interpolation is a guess. Give "
            "a finer PSF, or the optics."
        )
    for axis, (old, new, max_size) in enumerate(zip(spacing, new_spacing, max_shape, strict=True)):
        psf = _resampled(psf, axis, new / old, float(shifts[axis]), max_size)
    return np.maximum(psf, 0).astype(np.float32)


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=3)


def _with_origin_out_of_corner(psf: Kernel, name: str) -> Kernel:
    """Undo an FFT's layout, which has the origin in a corner and half of the peak at the far end."""
    peak = np.unravel_index(psf.argmax(), psf.shape)
    axes = []
    for axis, size in enumerate(psf.shape):
        line = np.moveaxis(psf, axis, -1)[peak[:axis] + peak[axis + 1 :]]
        if size > 3 and peak[axis] in (0, size - 1):
            if min(line[0], line[-1]) < line[size // 2] and line[1:-1].any():
                raise ValueError(f"{name} has its peak at its border, so half of it is missing.")
            axes.append(axis)
    if axes:
        _warn(f"{name} has its origin in a corner, and was centred.")
    return np.fft.fftshift(psf, axes) if axes else psf


def _without_offset(psf: Kernel, name: str) -> Kernel:
    """Remove the level and noise found in the focal plane's corners, where a PSF is dark."""
    plane = psf[np.unravel_index(psf.argmax(), psf.shape)[0]]
    radius = np.hypot(*np.meshgrid(*(centred_indices(n) / n for n in plane.shape), indexing="ij"))
    corners = plane[radius >= np.quantile(radius, 0.9)]
    level, noise = float(np.median(corners)), float(corners.std())
    # `as_kernel` clips negative values, which would turn zero-mean noise into a positive offset too.
    offset = max(abs(level), noise * (psf.min() < 0))
    if offset * psf.size < _MAX_OFFSET_FRACTION * np.abs(psf).sum():
        return psf
    _warn(
        f"{name} has an offset of {level:.4g} and noise of {noise:.2g}, which were removed. "
        "`diffpsf fit` makes a cleaner PSF from a bead."
    )
    psf = psf - level
    smooth = ndimage.uniform_filter(psf, 3)  # Each value is the mean of 27 voxels.
    denoised = np.where(smooth > 3 * noise / 27**0.5, np.where(psf > 3 * noise, psf, smooth), 0)
    return denoised if noise else psf


def _resampled(psf: Kernel, axis: int, step: float, origin: float, max_size: int) -> Kernel:
    """Resample one axis every `step` old voxels, about a point `origin` voxels from the middle."""
    size = psf.shape[axis]
    if size == 1 or (np.isclose(step, 1, rtol=1e-4) and not origin and size <= max_size):
        return psf
    old = centred_indices(size) - origin  # `old` and `new` are positions, in old voxels.
    radius = max(-old[0], old[-1]) if origin else (size - 1) // 2
    new = centred_indices(2 * min(int(radius / abs(step) + 1e-3), (max_size - 1) // 2) + 1) * step
    # A plane samples the PSF at one z, whereas a pixel integrates the PSF over its area.
    if axis == 0:
        inside = (new > old[0] - 0.501) & (new < old[-1] + 0.501)
        spline = make_interp_spline(old, psf, min(3, size - 1))
        return spline(np.clip(new, old[0], old[-1])) * inside[:, None, None]
    old_edges = np.append(old, old[-1] + 1) - 0.5
    new_edges = np.append(new, new[-1] + step) - step / 2
    integral = np.insert(np.cumsum(psf, axis, dtype=float), 0, 0, axis)
    spline = make_interp_spline(old_edges, integral, 5 if size > 5 else 1, axis=axis)
    return np.diff(spline(np.clip(new_edges, *old_edges[[0, -1]])), axis=axis)
