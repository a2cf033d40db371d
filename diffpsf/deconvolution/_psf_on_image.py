"""A PSF on an image's own voxels, from optics or from samples on other voxels."""

import numpy as np
from scipy.interpolate import make_interp_spline

from ..imaging._convolve import Shape
from ..imaging.modalities._modality import Modality
from ..methods._model import Model
from ..methods.polar._polar import Polar
from ..metrics._focus import best_focus
from ..numerics._arrays import centred
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil

Spacing = tuple[float, float, float]
_DEFOCUS, _RADIUS = 4.0, 7.0
"""The PSF's default reach, in depths of focus and in wavelength / NA."""


def default_psf_shape(scope: Microscope, spacing: Spacing, image: Shape) -> Shape:
    reach = _DEFOCUS / float(scope.cutoff[0]), *[_RADIUS * float(scope.wavelength / scope.rim)] * 2
    halves = (max(int(r / abs(step)), 1) for r, step in zip(reach, spacing, strict=True))
    return tuple(2 * min(half, size - 1) + 1 for half, size in zip(halves, image, strict=True))


def psf_model(
    scope: Microscope,
    pupil: Pupil,
    spacing: Spacing,
    shape: Shape,
    modality: Modality,
) -> Model:
    """The model of what the microscope records, with the best focus in its middle plane."""
    grid = Grid(shape, spacing)
    grid = Grid(shape, spacing, z=grid.z + round(best_focus(scope), 3))
    return modality.build(Polar, scope, grid, pupil, integrate_pixels=True)


def resample_psf(psf: np.ndarray, spacing: Spacing, wanted: Spacing, largest: Shape) -> np.ndarray:
    """Interpolate about the origin at `n // 2`, as far as the samples and `largest` allow."""
    psf = np.asarray(psf, np.float32)
    for axis, (have, want, limit) in enumerate(zip(spacing, wanted, largest, strict=True)):
        count = psf.shape[axis]
        if np.isclose(have, want, rtol=1e-4) and count <= limit:
            continue
        half = min(int((count - 1) // 2 * abs(have / want) + 1e-3), (limit - 1) // 2)
        spline = make_interp_spline(centred(count), psf, min(3, count - 1), axis=axis)
        psf = spline(centred(2 * half + 1) * want / have)
    return np.maximum(psf, 0).astype(np.float32)
