"""Batches of randomly aberrated PSFs, such as training data need."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Devices
from ..methods._base import Method
from ..methods._model import prepare_for_jit
from ..numerics._arrays import concrete_or_none, round_up
from ..numerics._sharding import sharded_map

_MAX_VOXELS_PER_BATCH = 2**18


def random_psfs(
    model: Method, key: Array, count: int, rms: float, *, devices: Devices = None
) -> tuple[Float[Array, "count z y x"], Float[Array, "count mode"]]:
    """Return random PSFs and their Zernike coefficients, for the modes that the model's pupil lists.

    Each wavefront differs from the model's by `rms` µm, in a random direction. `devices`, such as
    `jax.devices()`, each compute a part of the batch.
    """
    if not model.pupil.modes:
        raise ValueError("The model lists no modes to vary. Give it dp.Pupil({5: 0, 6: 0, ...}).")
    draws = jax.random.normal(key, (count, len(model.pupil.modes)))
    zernike = model.pupil.zernike + rms * draws / jnp.linalg.norm(draws, axis=1, keepdims=True)
    if not count:
        return jnp.zeros((0, *model.grid.shape), zernike.dtype), zernike
    model._refuse_unsupported()  # This raises if the method cannot represent the optics or grid.
    # A model's sample counts (its plan) are fixed when it is built, and stay valid while its parameters
    # are within a margin of their values then. Unless the user has turned the checks off, it warns at
    # run time beyond that margin. First update the counts for any change made since it was built.
    model = model._with_valid_sampling(position=None, drop_checks=False)  # The emitter is centred.
    has_runtime_checks = model._plan.valid_range is not None
    if (known_rms := concrete_or_none(rms)) is not None and has_runtime_checks:
        # Choose the counts again, with a margin of `rms` on the Zernike coefficients. That covers every
        # draw, so `prepare_for_jit` may drop the checks. Its second result, a position, is unused.
        margin = round_up(abs(100 * float(known_rms)), 5) / 100
        model = prepare_for_jit(model._replanned({"zernike": margin}))[0]
    at_once = max(_MAX_VOXELS_PER_BATCH // math.prod(model.grid.shape), 1)
    return sharded_map(eqx.Partial(_psf, model), zernike, devices, at_once=at_once), zernike


def _psf(model: Method, zernike: Float[Array, " mode"]) -> Float[Array, "z y x"]:
    return eqx.tree_at(lambda m: m.pupil.zernike, model, zernike)()
