"""Batches of randomly aberrated PSFs."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Devices
from ..methods._base import Method
from ..methods._model import ready
from ..numerics._arrays import concrete, round_up
from ..numerics._sharding import sharded_map

_VOXELS_AT_ONCE = 2**18


def random_psfs(
    model: Method, key: Array, count: int, rms: float, *, devices: Devices = None
) -> tuple[Float[Array, "count z y x"], Float[Array, "count mode"]]:
    """PSFs and their Zernike coefficients, drawn about the model's own in the modes that it lists.

    Each differs from the model's pupil by `rms` µm, in a random direction. `devices`, such as
    `jax.devices()`, share the work as in `sharded_map`.
    """
    if not model.pupil.modes:
        raise ValueError("The model lists no modes to vary. Give it dp.Pupil({5: 0, 6: 0, ...}).")
    draws = jax.random.normal(key, (count, len(model.pupil.modes)))
    zernike = model.pupil.zernike + rms * draws / jnp.linalg.norm(draws, axis=1, keepdims=True)
    if not count:
        return jnp.zeros((0, *model.grid.shape), zernike.dtype), zernike
    model._refuse_unsupported()
    psf = eqx.Partial(_psf, _with_room_for(model, concrete(rms)))
    at_once = max(_VOXELS_AT_ONCE // math.prod(model.grid.shape), 1)
    return sharded_map(psf, zernike, devices, at_once=at_once), zernike


def _with_room_for(model: Method, rms: np.ndarray | None) -> Method:
    """If all is known, the draws cannot leave the plan, which then needs no check."""
    model = model._settled(None, trust=False)
    if rms is None or model._plan.range is None:
        return model
    # Planned anew, the room lies about the pupil as it is now.
    return ready(model._replanned({"zernike": round_up(abs(100 * float(rms)), 5) / 100}))[0]


def _psf(model: Method, zernike: Array) -> Array:
    return eqx.tree_at(lambda m: m.pupil.zernike, model, zernike)()
