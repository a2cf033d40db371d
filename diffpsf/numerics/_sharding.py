"""Sharding of batches over devices, which may belong to several processes."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from .._types import Devices
from ._arrays import checkpoint  # `jax.checkpoint`

R = TypeVar("R")

_AXIS = "batch"
_SHARDED, _REPLICATED = PartitionSpec(_AXIS), PartitionSpec()


def as_mesh(devices: Devices) -> Mesh | None:
    """Check `devices`, and return them as a mesh with one axis. None stays None."""
    if devices is None:
        return None
    listed = list(np.ravel(np.array(getattr(devices, "devices", devices), dtype=object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices={devices!r} must list JAX devices, as jax.devices() does.")
    if len(set(listed)) < len(listed):
        raise ValueError(f"devices={devices!r} names a device twice. List each once.")
    return Mesh(np.array(listed), (_AXIS,))


def sharded_map(
    function: Callable[..., R], batch: PyTree[Array], devices: Devices = None, *, at_once: int = 1
) -> R:
    """Apply `function` to each item of a batch, like `jax.vmap`, but on many devices in bounded memory.

    The map is compiled and differentiable. After `jax.distributed.initialize`, every process must make
    the same call with the same batch, and holds its own devices' part of the result.

    Args:
        function: Maps one item to arrays. A model, for example, maps an emitter's position to its PSF.
        batch: An array, or a pytree of arrays such as a stacked `Pupil`, with items along the first
            axis. The number of items need not be a multiple of the number of devices.
        devices: The devices that divide the work, such as `jax.devices()`. None means JAX's default.
        at_once: How many items a device works on together. Raise it to fill a GPU with small PSFs.
    """
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(batch)]
    sizes = {shape[:1] for shape in shapes}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            f"batch has arrays of shapes {shapes}. All must have one item or more along their first "
            "axis, and equally many; turn a list of items into one array with np.array."
        )
    if not (isinstance(at_once, int | np.integer) and at_once > 0):
        raise ValueError(f"at_once={at_once!r} must be a positive integer.")
    return _map(function, batch, as_mesh(devices), int(at_once))


@eqx.filter_jit
def _map(function: Callable[..., R], batch: PyTree[Array], mesh: Mesh | None, at_once: int) -> R:
    count, shards = len(jax.tree.leaves(batch)[0]), 1 if mesh is None else mesh.size
    rounds = -(-count // (shards * at_once))  # -(-a // b) is a / b, rounded up.
    at_once = -(-count // (shards * rounds))  # Equal rounds need the least padding.

    def pad(leaf: Array) -> Array:
        # The padding copies a real item, because zeros could give NaN and spoil the whole gradient.
        width = [(0, shards * rounds * at_once - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, width, mode="edge")

    def run(items: PyTree[Array]) -> R:
        per_item = checkpoint(lambda item: function(item)) if rounds > 1 else function
        return jax.lax.map(per_item, items, batch_size=at_once if at_once > 1 else None)

    if mesh is not None:  # "vma" is JAX's tracking of the axes along which a value varies.
        run = jax.shard_map(run, mesh=mesh, in_specs=_SHARDED, out_specs=_SHARDED, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:count], run(jax.tree.map(pad, batch)))


def put_on_devices(
    tree: PyTree[ArrayLike], mesh: Mesh | None, split: bool = False
) -> PyTree[Array]:
    """Put a pytree on the default device, or on a mesh: replicated, or `split` along its first axis.

    Each process fills its own devices from its own copy. Numbers get JAX's default precision.
    """

    def place(leaf: np.ndarray | Array) -> Array:
        if mesh is None and isinstance(leaf, jax.Array):
            return leaf
        values = np.asarray(leaf)
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)
        if mesh is None:
            return jax.device_put(values)
        sharding = NamedSharding(mesh, _SHARDED if split else _REPLICATED)
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    return jax.tree.map(place, tree)


def gather_to_host(array: Array, mesh: Mesh | None) -> np.ndarray:
    """Return the whole array on the host, in every process that holds a part of it."""
    if mesh is not None and not array.is_fully_addressable:
        array = jax.jit(lambda part: part, out_shardings=NamedSharding(mesh, _REPLICATED))(array)
    return jax.device_get(array)
