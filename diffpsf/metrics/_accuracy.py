"""Measures of the error in a computed PSF. Those that take arrays are differentiable.

They follow Miora et al., "Calculating point spread functions: methods, pitfalls and solutions".
"""

import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Real

from ..methods._model import Model
from ..methods.planning._limits import SamplingWarning
from ..numerics._arrays import ArrayT, array_namespace
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil


def otf(psf: Array | np.ndarray) -> Array:
    """Return the complex optical transfer function. It is 1 at zero frequency, at index `n // 2`."""
    return jnp.fft.fftshift(jnp.fft.fftn(jnp.fft.ifftshift(psf))) / jnp.sum(psf)


def _comparable(psf: ArrayT, reference: ArrayT, rescale: bool) -> tuple[ArrayT, ArrayT]:
    if np.shape(psf) != np.shape(reference):
        shapes = f"The PSF has shape {np.shape(psf)} and the reference {np.shape(reference)}"
        raise ValueError(f"{shapes}; compute both on one grid.")
    if (xp := array_namespace(psf, reference)) is np:
        psf, reference = xp.asarray(psf, float), xp.asarray(reference, float)
    scale = (psf * reference).sum() / (psf * psf).sum() if rescale else 1
    return xp.multiply(psf, scale), reference


def relative_square_error(
    psf: ArrayT, reference: ArrayT, *, per_plane: bool = False, rescale: bool = False
) -> ArrayT:
    """Return `Σ (psf − reference)² / Σ reference²`, over the volume or `per_plane`.

    `rescale` first fits one scale to the whole volume, for PSFs that are normalised another way.
    """
    psf, reference = _comparable(psf, reference, rescale)
    xp, axes = array_namespace(psf, reference), (-2, -1) if per_plane else None
    return xp.sum((psf - reference) ** 2, axis=axes) / (reference**2).sum(axis=axes)


def error_map(psf: ArrayT, reference: ArrayT, *, rescale: bool = False) -> ArrayT:
    """Return `|psf − reference| / reference` at each voxel."""
    psf, reference = _comparable(psf, reference, rescale)
    return abs(psf - reference) / array_namespace(reference).maximum(abs(reference), 1e-30)


def integrated_intensity(psf: Real[ArrayT, "*z y x"]) -> Real[ArrayT, "*z"]:
    """Return the sum of each plane."""
    return array_namespace(psf).sum(psf, axis=(-2, -1))


def missing_cone(psf: Real[Array | np.ndarray, "z y x"], share: float = 0.2) -> Array | np.floating:
    """Return the relative standard deviation of the planes' sums, in the middle fraction `share` of z.

    Every widefield plane holds the same energy, so this is zero for an exact PSF on an unbounded grid.
    """
    middle, half_count = len(psf) // 2, max(int(share * len(psf) / 2), 1)
    sums = integrated_intensity(psf[max(middle - half_count, 0) : middle + half_count + 1])
    return sums.std() / sums.mean()


def reference_window(microscope: Microscope, grid: Grid) -> tuple[int, int]:
    """Return an odd (ny, nx) that is free of wrap-around: twice the width of the defocus cone."""
    usable_na, index = float(microscope.rim), float(microscope.n_immersion)
    cone = np.abs(grid.z).max() * usable_na / np.sqrt(index**2 - usable_na**2)
    radius = cone + 1.3 / float(microscope.cutoff[1])  # `cutoff` is (axial, lateral) in cycles/µm.
    ny, nx = (int(np.ceil(4 * radius / pixel)) | 1 for pixel in grid.spacing[1:])
    return ny, nx


def wrap_around_error(
    method: Callable[..., Model], microscope: Microscope, grid: Grid, pupil: Pupil | None = None
) -> float:
    """Return `Σ |h_ref − h|` between a method's PSFs on `grid` and on the `reference_window`.

    The sum covers their overlap. It is divided by the number of planes, so it is a fraction of the
    energy in one plane.
    """
    wide = Grid(reference_window(microscope, grid), grid.spacing, z=grid.z)
    ny, nx = np.minimum(grid.shape[1:], wide.shape[1:])

    def overlap(on: Grid) -> Real[np.ndarray, "z y x"]:
        # The method may warn that the grid is too small for it, which is the error being measured.
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            model = method(microscope, on, pupil)
        y, x = on.shape[1] // 2 - ny // 2, on.shape[2] // 2 - nx // 2
        return np.asarray(model())[:, y : y + ny, x : x + nx]

    return float(np.abs(overlap(wide) - overlap(grid)).sum(dtype=float)) / grid.shape[0]
