"""The Cramér-Rao bound on localising an emitter."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Number, Numbers
from ..numerics._arrays import contract  # `einsum` at full precision
from ..optics._checks import as_leaf, value_or_nan


def cramer_rao(
    model: Callable[..., Array],
    photons: Number,
    background: Number = 0.0,
    *,
    per_plane: bool = True,
    position: Numbers = (0.0, 0.0, 0.0),
    true_depth: bool = False,
) -> Float[Array, "*z 3"]:
    """Return the least standard deviation, in µm, of any unbiased estimate of (z, y, x).

    The noise is Poissonian, and brightness and background count as unknown. The bound is
    differentiable in the model's parameters, so a pupil can be optimised for it. Where the image
    holds no information, as on z in a perfect focus, the bound is huge but finite.

    Args:
        model: Any PSF method. Build it with `integrate_pixels=True` to model a camera.
        photons: The photons collected per plane.
        background: The background in photons per pixel, plus the variance of any read noise.
        per_plane: Whether to bound each plane as though it alone were recorded, or the whole stack.
        position: The emitter's (z, y, x) in µm.
        true_depth: Whether z is the emitter's depth in the sample. Otherwise z is a shift of the
            focus, which is the same only if the sample's index equals the immersion's.
    """
    # `as_leaf` checks that an argument is finite and real, and converts it to a JAX array.
    photons, background = as_leaf("photons", photons), as_leaf("background", background)
    if value_or_nan(photons) <= 0 or value_or_nan(background) < 0:  # Tracers give NaN, and pass.
        raise ValueError("photons must be positive, and background must not be negative.")
    image = functools.partial(model, true_depth=True) if true_depth else model
    psf, derivative = jax.linearize(image, as_leaf("position", position, shape=(3,)))
    mean = photons * psf + background
    by_position = jax.vmap(derivative)(jnp.eye(3))
    # The five parameters are z, y, x, the brightness and the background.
    jacobian = jnp.concatenate([by_position, psf[None], jnp.ones_like(psf)[None]])
    # Rounding makes the darkest pixels meaningless, so their variance gets a floor.
    whitened = jacobian / jnp.sqrt(mean + 1e-8 * mean.max())
    fisher = contract("izyx,jzyx->zij" if per_plane else "izyx,jzyx->ij", whitened, whitened)
    diagonal = jnp.diagonal(fisher, axis1=-2, axis2=-1)
    # A derivative that should be 0, such as that by z in focus, holds rounding error, which the scaling
    # below would magnify into information. A weak prior on the position outweighs that error.
    prior = 1e-8 * diagonal[..., :3].max(axis=-1, keepdims=True) * (jnp.arange(5) < 3)
    scale = jnp.sqrt(diagonal + prior)
    normalized = jnp.where(jnp.eye(5), 1 + 1e-6, fisher / (scale[..., None] * scale[..., None, :]))
    variance = jnp.diagonal(jnp.linalg.inv(normalized), axis1=-2, axis2=-1) / scale**2
    return jnp.sqrt(variance[..., :3]) / photons
