"""The paper's measures of a method's error. Those on arrays are differentiable."""

import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._types import Foreign
from ..methods._base import Method
from ..methods.planning._limits import SamplingWarning
from ..numerics._arrays import AnyArray, namespace
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil


def otf(psf: AnyArray) -> Array:
    """The complex optical transfer function: 1 at zero frequency, which lies at index `n // 2`."""
    return jnp.fft.fftshift(jnp.fft.fftn(jnp.fft.ifftshift(psf))) / jnp.sum(psf)


def _pair(psf: AnyArray, reference: AnyArray, rescale: bool) -> tuple[AnyArray, AnyArray]:
    if np.shape(psf) != np.shape(reference):
        raise ValueError(
            f"The PSF has shape {np.shape(psf)} and the reference {np.shape(reference)}; "
            "compute both on one grid."
        )
    if namespace(psf, reference) is np:
        psf, reference = np.asarray(psf, float), np.asarray(reference, float)
    return psf * ((psf * reference).sum() / (psf * psf).sum() if rescale else 1), reference


def relative_square_error(
    psf: AnyArray, reference: AnyArray, *, per_plane: bool = False, rescale: bool = False
) -> AnyArray:
    """`Σ (psf − reference)² / Σ reference²`, over the volume or `per_plane`.

    `rescale` first fits one scale to the whole volume, for PSFs that are normalised another way.
    """
    psf, reference = _pair(psf, reference, rescale)
    axes = (-2, -1) if per_plane else None
    return ((psf - reference) ** 2).sum(axis=axes) / (reference**2).sum(axis=axes)


def error_map(psf: AnyArray, reference: AnyArray, *, rescale: bool = False) -> AnyArray:
    """`|psf − reference| / reference` at each voxel."""
    psf, reference = _pair(psf, reference, rescale)
    return abs(psf - reference) / namespace(reference).maximum(abs(reference), 1e-30)


def integrated_intensity(psf: AnyArray) -> AnyArray:
    """The sum of each plane."""
    return psf.sum(axis=(-2, -1))


def missing_cone(psf: AnyArray, share: float = 0.2) -> AnyArray:
    """The standard deviation of the planes' sums over their mean, in the middle `share` of z.

    Widefield imaging conserves the light in each plane, so this is zero for an exact PSF on an
    unbounded grid.
    """
    middle, reach = len(psf) // 2, max(int(share * len(psf) / 2), 1)
    sums = integrated_intensity(psf[max(middle - reach, 0) : middle + reach + 1])
    return sums.std() / sums.mean()


def reference_window(microscope: Microscope, grid: Grid) -> tuple[int, int]:
    """The paper's (ny, nx) that is free of wrap-around: twice the defocus cone, rounded up to odd."""
    rim, index = float(microscope.rim), float(microscope.n_immersion)
    cone = np.abs(grid.z).max() * rim / np.sqrt(index**2 - rim**2)
    radius = cone + 1.3 / float(microscope.cutoff[1])
    ny, nx = (int(np.ceil(4 * radius / pixel)) | 1 for pixel in grid.spacing[1:])
    return ny, nx


def wrap_around_error(
    method: Callable[..., Foreign], microscope: Microscope, grid: Grid, pupil: Pupil | None = None
) -> float:
    """`Σ |h_ref − h|` between a method on `grid` and on the reference window, where they overlap.

    It is divided by the number of planes, so it is a share of a plane's light.
    """
    wide = Grid(reference_window(microscope, grid), grid.spacing, z=grid.z)
    ny, nx = np.minimum(grid.shape[1:], wide.shape[1:])

    def middle(on: Grid) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            model: Method = method(microscope, on, pupil)
        y, x = on.shape[1] // 2 - ny // 2, on.shape[2] // 2 - nx // 2
        return np.asarray(model())[:, y : y + ny, x : x + nx]

    return float(np.abs(middle(wide) - middle(grid)).sum(dtype=float)) / grid.shape[0]
