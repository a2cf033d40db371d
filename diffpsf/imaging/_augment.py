"""Batches of randomly aberrated PSFs."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..methods._base import Method


def random_psfs(
    model: Method, key: Array, count: int, rms: float
) -> tuple[Float[Array, "count z y x"], Float[Array, "count mode"]]:
    """PSFs and their Zernike coefficients, drawn about the model's own in the modes that it lists.

    Each differs from the model's pupil by `rms` µm, in a random direction. They share its sampling,
    so build it with `max_aberration=` if `rms` is above 0.05.
    """
    if not model.pupil.modes:
        raise ValueError("The model lists no modes to vary. Give it dp.Pupil({5: 0, 6: 0, ...}).")
    draws = jax.random.normal(key, (count, len(model.pupil.modes)))
    zernike = model.pupil.zernike + rms * draws / jnp.linalg.norm(draws, axis=1, keepdims=True)
    return jax.vmap(lambda c: eqx.tree_at(lambda m: m.pupil.zernike, model, c)())(zernike), zernike
