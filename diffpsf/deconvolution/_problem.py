"""The Poisson model of a blurred image, on which the iterative deconvolution solvers work.

The object lives on the "domain": a periodic grid that extends beyond the image's borders. `Blur`
convolves it and crops it to the image. If the PSF varies with depth, `planes` holds the index of the
image plane at which each of several PSFs applies. For a single PSF it is None.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from .._types import Image, Numbers
from ..imaging._convolve import Blur, PsfPlanes, checked_convolution_inputs
from ..inference._deviance import half_poisson_deviance

_MIN_SENSITIVITY = 1e-3
"""Object voxels that send less than this fraction of their photons into the image hardly change."""


class SolverInputs(NamedTuple):
    """What the Richardson-Lucy solver needs for one image. `mask` is False at voxels to ignore."""

    image: Float[np.ndarray, "z y x"]
    psf: Float[np.ndarray, "*planes psf_z psf_y psf_x"]
    planes: Float[np.ndarray, " planes"] | None
    background: float | Float[np.ndarray, "z y x"]
    mask: Bool[np.ndarray, "z y x"] | None


def checked_operands(
    image: Image, psf: Image, planes: Numbers | None = None
) -> tuple[Array, Array, PsfPlanes]:
    """Return the float image, the stacked PSFs and their planes, after checking their values."""
    image, psfs, planes = checked_convolution_inputs(image, psf, planes)
    with jax.ensure_compile_time_eval():
        if not isinstance(image, jax.core.Tracer) and not jnp.isfinite(image).all():
            raise ValueError("The image has NaN or infinite values. Replace them first.")
        if not isinstance(psfs, jax.core.Tracer):
            sums = psfs.reshape(len(psfs), -1).sum(axis=1)
            if not (jnp.isfinite(sums) & (sums > 0)).all():
                raise ValueError("The PSF must be finite, with a positive sum.")
    return image, psfs, planes


def with_unit_sum(psfs: Float[Array, "psfs *kernel"]) -> Float[Array, "psfs *kernel"]:
    """Scale each PSF to a sum of 1, so that deconvolution preserves intensities."""
    return psfs / psfs.sum(axis=tuple(range(1, psfs.ndim)), keepdims=True)


@final
class PoissonProblem(eqx.Module):
    """The model `image ~ Poisson(blur(object) + background)`."""

    blur: Blur
    image: Float[Array, "*image"]
    background: Float[Array, "*#image"]
    mask: Float[Array, "*image"] | None  # It is 0 at held-out or unmeasured voxels, else 1.
    inverse_sensitivity: Float[Array, "*domain"]
    """The sensitivity is the fraction of an object voxel's photons that land on unmasked voxels."""
    floor: Scalar  # An intensity above the FFT's rounding error, for safe division in the dark.

    def __init__(
        self,
        image: Float[Array, "*image"],
        psfs: Float[Array, "psfs *kernel"],
        planes: PsfPlanes,
        background: Numbers,
        mask: Float[Array, "*image"] | None = None,
        with_outside_sources: bool = True,
    ) -> None:
        """If `with_outside_sources`, each border gets its own padding for the sources beyond it.
        Otherwise the padding is half as wide, and opposite borders share it."""
        self.blur, self.mask = (
            Blur(image.shape, with_unit_sum(psfs), planes, with_outside_sources),
            mask,
        )
        # An offset lifts negative noise above zero, because clipping the noise would add intensity.
        negative = jnp.minimum(image, 0)
        negative_rms = jnp.sqrt(jnp.sum(negative**2) / jnp.maximum(jnp.sum(negative < 0), 1))
        offset = jax.lax.stop_gradient(jnp.minimum(-negative.min(), 6 * negative_rms))
        self.image = jnp.maximum(image + offset, 0)
        self.background = jnp.asarray(background, float) + offset
        sensitivity = self.blur.adjoint(jnp.ones_like(image) if mask is None else mask)
        self.inverse_sensitivity = 1 / (jnp.maximum(sensitivity, 0) + _MIN_SENSITIVITY)
        peak = jax.lax.stop_gradient(self.image.max())
        self.floor = 1e-6 * jnp.where(peak > 0, peak, 1e-6)

    def _back_project(self, values: Float[Array, "*image"]) -> Float[Array, "*domain"]:
        masked = values if self.mask is None else values * self.mask
        return self.blur.adjoint(masked) * self.inverse_sensitivity

    def initial_estimate(self) -> Float[Array, "*domain"]:
        """Return the image blurred once more. This guess depends mainly on nearby voxels, so the tiles
        into which a large volume is cut start alike where they overlap."""
        signal = jnp.maximum(self.image - self.background, 1e-4 * self.image)
        darkest = jax.lax.stop_gradient(signal.min())
        return jnp.maximum(darkest + self._back_project(signal - darkest), self.floor)

    def expected(self, estimate: Float[Array, "*domain"]) -> Float[Array, "*image"]:
        return jnp.maximum(self.blur(estimate), 0) + self.background + self.floor

    def correction(self, expected: Float[Array, "*image"]) -> Float[Array, "*domain"]:
        """Return the factor by which one Richardson-Lucy iteration multiplies the object."""
        return jnp.maximum(1 + self._back_project((self.image + self.floor) / expected - 1), 0)

    def half_deviance(self, expected: Float[Array, "*image"]) -> Float[Array, "*image"]:
        return half_poisson_deviance(self.image + self.floor, expected)
