"""Batches spread over devices, which may belong to several processes."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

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


def for_each(
    function: Callable[..., Tree], shared: tuple, items: Iterable[tuple], mesh: Mesh | None
) -> Iterator[Tree]:
    """`function(*shared, *item)` for each item, as NumPy arrays and in every process.

    The loop runs on the host and gives each device one item a turn, so neither the memory nor the
    compiled program depends on the number of items.
    """
    if mesh is None:
        yield from (jax.device_get(function(*shared, *item)) for item in items)
        return
    shared, items = _placed(shared, mesh, _WHOLE), iter(items)
    while turn := list(itertools.islice(items, mesh.size)):
        full = turn + turn[-1:] * (mesh.size - len(turn))
        stacked = _placed(jax.tree.map(lambda *leaves: np.stack(leaves), *full), mesh, _SPLIT)
        results = jax.device_get(_one_turn(function, shared, stacked, mesh))
        yield from (jax.tree.map(lambda leaf, i=i: leaf[i], results) for i in range(len(turn)))


def _placed(tree: Tree, mesh: Mesh, spec: PartitionSpec) -> Tree:
    """The tree's arrays on the mesh. Each process fills its own devices from its own copy."""

    def place(leaf: Tree) -> Tree:
        if not eqx.is_array(leaf):
            return leaf
        sharding = NamedSharding(mesh, spec)
        return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)

    return jax.tree.map(place, tree)


@eqx.filter_jit
def _one_turn(function: Callable, shared: tuple, stacked: tuple, mesh: Mesh) -> Tree:
    def one(item: tuple) -> Tree:
        result = function(*shared, *jax.tree.map(lambda leaf: leaf[0], item))
        return jax.lax.all_gather(result, _AXIS)

    return jax.shard_map(one, mesh=mesh, in_specs=_SPLIT, out_specs=_WHOLE, check_vma=False)(
        stacked
    )
