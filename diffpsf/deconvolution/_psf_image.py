"""An image of a PSF, as people save it, made into a kernel on another image's voxels."""

import warnings

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from ..imaging._convolve import Shape
from ..numerics._arrays import centred
from ._psf_on_image import Spacing

_RAW = 0.01
"""A PSF whose darkest voxel has this share of its peak is a raw stack, and has no room for its tails."""
_OFFSET = 0.1
"""An even level that holds this share of the light is no part of a PSF."""
_OFF_CENTRE = 0.25
"""In widths. Aberrations move a peak by less than this."""


def as_kernel(
    psf: np.ndarray, spacing: Spacing, wanted: Spacing, largest: Shape, name: str
) -> np.ndarray:
    """With its origin at `n // 2`, and at most of the `largest` shape. It warns of all that it mends."""
    psf = np.asarray(psf, np.float32)
    if not np.isfinite(psf).all() or psf.max() <= 0:
        raise ValueError(f"{name} is no PSF: it must be finite, and bright on a dark background.")
    if psf.min() > _RAW * psf.max():
        raise ValueError(
            f"{name} has a background, like a raw bead stack. Run `diffpsf fit` on it, and give "
            "the fit's folder as the PSF."
        )
    psf = _without_offset(_unwrapped(psf, name), name)
    offsets, widths = _peak(psf)
    # Many programs centre an even size between two voxels.
    between = (np.array(psf.shape) % 2 == 0) & (np.abs(offsets + 0.5) < 0.1)
    offsets = np.where(
        between | (np.abs(offsets) > np.maximum(_OFF_CENTRE * widths, 0.5)), offsets, 0
    )
    if offsets.any():
        shift = ", ".join(f"{offset + 0:.1f}" for offset in offsets)
        _say(f"{name} has its peak ({shift}) voxels off its middle in (z, y, x), and was centred.")
    if np.any((np.abs(spacing) > 1.5 * np.abs(wanted)) & (widths < 2) & (np.array(psf.shape) > 1)):
        _say(
            f"{name} is sampled too coarsely for this image, so its interpolation is a guess. Give "
            "a finer one, or the optics."
        )
    for axis, (have, want, limit) in enumerate(zip(spacing, wanted, largest, strict=True)):
        psf = _resampled(psf, axis, want / have, float(offsets[axis]), limit)
    return np.maximum(psf, 0).astype(np.float32)


def _say(text: str) -> None:
    warnings.warn(text, stacklevel=3)


def _unwrapped(psf: np.ndarray, name: str) -> np.ndarray:
    """An FFT leaves the origin in a corner, with the peak's other half at the far end."""
    peak = np.unravel_index(psf.argmax(), psf.shape)
    axes = []
    for axis, size in enumerate(psf.shape):
        line = np.moveaxis(psf, axis, -1)[peak[:axis] + peak[axis + 1 :]]
        if size > 3 and peak[axis] in (0, size - 1):
            if min(line[0], line[-1]) < line[size // 2] and line[1:-1].any():
                raise ValueError(f"{name} has its peak at its border, so half of it is missing.")
            axes.append(axis)
    if axes:
        _say(f"{name} has its origin in a corner, and was centred.")
    return np.fft.fftshift(psf, axes) if axes else psf


def _without_offset(psf: np.ndarray, name: str) -> np.ndarray:
    """In the plane of its focus, a PSF is dark at the corners."""
    plane = psf[np.unravel_index(psf.argmax(), psf.shape)[0]]
    radius = np.hypot(*np.meshgrid(*(centred(n) / n for n in plane.shape), indexing="ij"))
    corners = plane[radius >= np.quantile(radius, 0.9)]
    level, noise = float(np.median(corners)), float(corners.std())
    # Clipping the noise about zero would add an even level too.
    if max(abs(level), noise * (psf.min() < 0)) * psf.size < _OFFSET * np.abs(psf).sum():
        return psf
    _say(
        f"{name} has an offset of {level:.4g} and noise of {noise:.2g}, which were taken off. "
        "`diffpsf fit` makes a cleaner PSF from a bead."
    )
    psf = psf - level
    smooth = ndimage.uniform_filter(psf, 3)
    return (
        np.where(smooth > 3 * noise / 27**0.5, np.where(psf > 3 * noise, psf, smooth), 0)
        if noise
        else psf
    )


def _peak(psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the bright core lies against `n // 2`, and its full widths, in voxels."""
    weight = np.maximum(psf - psf.max() / 4, 0)
    middle = np.array(ndimage.center_of_mass(weight))
    widths = [len(np.unique(index)) for index in np.nonzero(psf > psf.max() / 2)]
    return middle - np.array(psf.shape) // 2, np.array(widths, float)


def _resampled(psf: np.ndarray, axis: int, step: float, offset: float, limit: int) -> np.ndarray:
    """A plane is a sample at one z, but a pixel collects all the light that falls on it."""
    count, same = psf.shape[axis], np.isclose(step, 1, rtol=1e-4)
    if count == 1 or (same and not offset and count <= limit):
        return psf
    have = centred(count) - offset
    reach = max(-have[0], have[-1]) if offset else (count - 1) // 2
    want = centred(2 * min(int(reach / abs(step) + 1e-3), (limit - 1) // 2) + 1) * step
    if axis == 0:
        inside = (want > have[0] - 0.501) & (want < have[-1] + 0.501)
        spline = make_interp_spline(have, psf, min(3, count - 1))
        return spline(np.clip(want, have[0], have[-1])) * inside[:, None, None]
    edges = np.append(have, have[-1] + 1) - 0.5
    total = np.insert(np.cumsum(psf, axis, dtype=float), 0, 0, axis)
    spline = make_interp_spline(edges, total, 5 if count > 5 else 1, axis=axis)
    return np.diff(
        spline(np.clip(np.append(want, want[-1] + step) - step / 2, *edges[[0, -1]])), axis=axis
    )
