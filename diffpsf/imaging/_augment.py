"""Batches of randomly aberrated PSFs."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..methods._base import Method
from ..numerics._sharding import sharded_map

_VOXELS_AT_ONCE = 2**18


def random_psfs(
    model: Method, key: Array, count: int, rms: float, *, devices: Any = None
) -> tuple[Float[Array, "count z y x"], Float[Array, "count mode"]]:
    """PSFs and their Zernike coefficients, drawn about the model's own in the modes that it lists.

    Each differs from the model's pupil by `rms` µm, in a random direction. They share its sampling,
    so build it with `max_aberration=` if `rms` is above 0.05. `devices`, such as
    `jax.devices()`, share the work as in `sharded_map`.
    """
    if not model.pupil.modes:
        raise ValueError("The model lists no modes to vary. Give it dp.Pupil({5: 0, 6: 0, ...}).")
    draws = jax.random.normal(key, (count, len(model.pupil.modes)))
    zernike = model.pupil.zernike + rms * draws / jnp.linalg.norm(draws, axis=1, keepdims=True)
    if not count:
        return jnp.zeros((0, *model.grid.shape), zernike.dtype), zernike
    # Under jit the model can no longer check its microscope, so it does that here.
    psf = eqx.Partial(_psf, model._ready(None))
    at_once = max(_VOXELS_AT_ONCE // math.prod(model.grid.shape), 1)
    return sharded_map(psf, zernike, devices, at_once=at_once), zernike


def _psf(model: Method, zernike: Array) -> Array:
    return eqx.tree_at(lambda m: m.pupil.zernike, model, zernike)()
