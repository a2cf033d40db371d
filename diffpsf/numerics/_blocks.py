"""Loops that hold one block of the work at a time, for the gradient too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._types import Tree
from ._arrays import AnyArray, checkpoint, namespace

BLOCK_BYTES = 8 * 2**20
"""What a block may take and still stay in a processor's cache."""


def batch_bytes() -> int:
    """What a batch of independent items may take: a cache's worth on a CPU, or enough to fill a GPU."""
    return BLOCK_BYTES if jax.default_backend() == "cpu" else 128 * BLOCK_BYTES


def in_blocks(values: AnyArray, most: int, axis: int = 0) -> AnyArray:
    """`axis` cut into equal blocks of at most `most`, along a new first axis. Zeros fill the last."""
    xp, count = namespace(values), values.shape[axis]
    blocks = -(-count // max(most, 1))
    size = -(-count // blocks)
    padding = [(0, (blocks * size - count) * (i == axis)) for i in range(values.ndim)]
    shape = (*values.shape[:axis], blocks, size, *values.shape[axis + 1 :])
    return xp.moveaxis(xp.pad(values, padding).reshape(shape), axis, 0)


def join_blocks(blocks: Array, axis: int) -> Array:
    """The reverse of `in_blocks`, but with any padding left in."""
    moved = jnp.moveaxis(blocks, 0, axis)
    return moved.reshape(*moved.shape[:axis], -1, *moved.shape[axis + 2 :])


def _first(blocks: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[0], blocks)


def _count(blocks: Tree) -> int:
    return len(jax.tree.leaves(blocks)[0])


def map_blocks(function: Callable[[Tree], Tree], blocks: Tree) -> Tree:
    """`function` of each block, stacked. Of several, the gradient recomputes each."""
    if _count(blocks) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(_first(blocks)))
    return jax.lax.map(checkpoint(function, prevent_cse=False), blocks)


def map_columns(function: Callable[[Array], Array], values: AnyArray, most: int) -> Array:
    """`function(values)`, whose last axis runs over the values, from at most `most` at a time."""
    blocks = map_blocks(function, jnp.asarray(in_blocks(values, most)))
    return join_blocks(blocks, blocks.ndim - 2)[..., : len(values)]


def sum_blocks(function: Callable[[Tree], Tree], blocks: Tree, recompute: bool = True) -> Tree:
    """The sum of `function` over the blocks. Of several, the gradient may recompute each."""
    if _count(blocks) == 1:
        return function(_first(blocks))
    # A jitted function is traced once for both its shapes and the loop.
    term = jax.jit(checkpoint(function, prevent_cse=False) if recompute else function)
    zeros = jax.tree.map(jnp.zeros_like, term.eval_shape(_first(blocks)))
    return jax.lax.scan(
        lambda total, block: (jax.tree.map(jnp.add, total, term(block)), None), zeros, blocks
    )[0]
