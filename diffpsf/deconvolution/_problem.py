"""An image and its blur, as the solvers need them."""

from typing import final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array

from .._types import Image, Numbers
from ..imaging._convolve import Blur, Planes, as_operands

_UNSEEN = 1e-3
"""Voxels beyond the border that send less than this share of their light into the image stay put."""


def checked_operands(
    image: Image, psf: Image, planes: Numbers | None = None
) -> tuple[Array, Array, Planes]:
    """`as_operands`, refusing values that would spoil every voxel of a result."""
    image, psfs, planes = as_operands(image, psf, planes)
    with jax.ensure_compile_time_eval():
        if not isinstance(image, jax.core.Tracer) and not jnp.isfinite(image).all():
            raise ValueError("The image has NaN or infinite values. Replace them first.")
        if not isinstance(psfs, jax.core.Tracer):
            sums = psfs.reshape(len(psfs), -1).sum(axis=1)
            if not (jnp.isfinite(sums) & (sums > 0)).all():
                raise ValueError("The PSF must be finite, with a positive sum.")
    return image, psfs, planes


def unit_sum(psfs: Array) -> Array:
    """So that a restored image keeps its intensities."""
    return psfs / psfs.sum(axis=tuple(range(1, psfs.ndim)), keepdims=True)


def _pedestal(image: Array) -> Array:
    """What lifts noise that reaches below zero clear of it. Clipping that would add light."""
    below = jnp.minimum(image, 0)
    spread = jnp.sqrt(jnp.sum(below**2) / jnp.maximum(jnp.sum(below < 0), 1))
    return jnp.minimum(-below.min(), 6 * spread)


@final
class PoissonProblem(eqx.Module):
    """`image ~ Poisson(blur(object) + background)`, with the object reaching beyond the image."""

    blur: Blur
    image: Array
    background: Array
    used: Array | None
    """1 at the voxels that count, if some are held out or were never measured."""
    gain: Array
    """One over the share of each object voxel's light that reaches those."""
    floor: Array
    """Above the FFT's rounding, so that empty regions do not divide by it."""

    def __init__(
        self,
        image: Array,
        psfs: Array,
        planes: Planes,
        background: Numbers,
        used: Array | None = None,
        surround: bool = True,
    ) -> None:
        """Without `surround`, what lies past opposite borders shares half as much room."""
        self.blur, self.used = Blur(image.shape, unit_sum(psfs), planes, surround), used
        pedestal = jax.lax.stop_gradient(_pedestal(image))
        self.image = jnp.maximum(image + pedestal, 0)
        self.background = jnp.asarray(background, float) + pedestal
        seen = self.blur.adjoint(jnp.ones_like(image) if used is None else used)
        self.gain = 1 / (jnp.maximum(seen, 0) + _UNSEEN)
        top = jax.lax.stop_gradient(self.image.max())
        self.floor = 1e-6 * jnp.where(top > 0, top, 1e-6)

    def _back(self, values: Array) -> Array:
        return self.blur.adjoint(values if self.used is None else values * self.used) * self.gain

    def start(self) -> Array:
        """The image, blurred once more. It depends on nearby voxels only, so tiles start alike."""
        light = jnp.maximum(self.image - self.background, 1e-4 * self.image)
        level = jax.lax.stop_gradient(light.min())
        return jnp.maximum(level + self._back(light - level), self.floor)

    def first_state(self) -> tuple[Array, Array]:
        start = self.start()
        return start, start

    def expected(self, estimate: Array) -> Array:
        return jnp.maximum(self.blur(estimate), 0) + self.background + self.floor

    def correction(self, expected: Array) -> Array:
        """Richardson and Lucy's factor on the object."""
        return jnp.maximum(1 + self._back((self.image + self.floor) / expected - 1), 0)

    def deviance(self, expected: Array) -> Array:
        """Half the Poisson deviance of each voxel."""
        seen = self.image + self.floor
        return expected - seen + seen * jnp.log(seen / expected)
