"""Batches spread over devices, which may belong to several processes."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._types import Devices, Tree
from ._arrays import checkpoint

_AXIS = "batch"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


def as_mesh(devices: Devices) -> Mesh | None:
    """The devices along one axis, or None if none are named."""
    if devices is None:
        return None
    listed = list(np.ravel(np.array(getattr(devices, "devices", devices), dtype=object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices={devices!r} must list JAX devices, as jax.devices() does.")
    if len(set(listed)) < len(listed):
        raise ValueError(f"devices={devices!r} names a device twice. List each once.")
    return Mesh(np.array(listed), (_AXIS,))


def sharded_map(
    function: Callable[[Tree], Tree], batch: Tree, devices: Devices = None, *, at_once: int = 1
) -> Tree:
    """`function` of each item of a batch, like `jax.vmap`, but on many devices and in bounded memory.

    It is compiled and differentiable. After `jax.distributed.initialize`, every process makes the
    same call with the same batch, and holds its devices' part of the result.

    Args:
        function: From one item to arrays. A model is one, from an emitter's position to its PSF.
        batch: An array, or a pytree of them such as a stacked `Pupil`, with items along the first
            axis. Their number need not be a multiple of the devices'.
        devices: Those that share the work, such as `jax.devices()`. By default, the usual one.
        at_once: How many items a device works on together. Raise it to fill a GPU with small PSFs.
    """
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(batch)]
        raise ValueError(
            f"batch has arrays of shapes {shapes}. All must have one item or more along their first "
            "axis, and equally many; turn a list of items into one array with np.array."
        )
    if not (isinstance(at_once, int | np.integer) and at_once > 0):
        raise ValueError(f"at_once={at_once!r} must be a positive integer.")
    return _sharded_map(function, batch, as_mesh(devices), int(at_once))


@eqx.filter_jit
def _sharded_map(function: Callable, batch: Tree, mesh: Mesh | None, at_once: int) -> Tree:
    count, shares = len(jax.tree.leaves(batch)[0]), 1 if mesh is None else mesh.size
    turns = -(-count // (shares * at_once))
    at_once = -(-count // (shares * turns))

    def padded(leaf: Tree) -> Tree:
        # Copies of a real item, since zeros could give NaN, and spoil the others' gradient.
        width = [(0, shares * turns * at_once - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, width, mode="edge")

    def share(items: Tree) -> Tree:
        one = checkpoint(lambda item: function(item)) if turns > 1 else function
        return jax.lax.map(one, items, batch_size=at_once if at_once > 1 else None)

    if mesh is not None:
        share = jax.shard_map(share, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:count], share(jax.tree.map(padded, batch)))


def put(tree: PyTree, mesh: Mesh | None, split: bool = False) -> PyTree:
    """The tree on the default device or on a mesh, whole on each device or `split` along its first axis.

    Each process fills its own devices from its own copy. Numbers get JAX's default precision.
    """

    def place(leaf: np.ndarray | jax.Array) -> jax.Array:
        if mesh is None and isinstance(leaf, jax.Array):
            return leaf
        values = np.asarray(leaf)
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)
        if mesh is None:
            return jax.device_put(values)
        spec = _SPLIT if split else _WHOLE
        return jax.make_array_from_callback(
            values.shape, NamedSharding(mesh, spec), values.__getitem__
        )

    return jax.tree.map(place, tree)


def fetch(array: jax.Array, mesh: Mesh | None) -> np.ndarray:
    """The whole of an array on the host, in every process that holds a part of it."""
    if mesh is not None and not array.is_fully_addressable:
        array = jax.jit(lambda part: part, out_shardings=NamedSharding(mesh, _WHOLE))(array)
    return jax.device_get(array)
