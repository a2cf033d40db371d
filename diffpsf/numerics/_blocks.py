"""Loops that bound memory by holding one block of the work at a time, in the gradient too."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ._arrays import ArrayT, array_namespace, checkpoint  # `ArrayT` is a NumPy or a JAX array.

R = TypeVar("R")

BLOCK_BYTES = 8 * 2**20  # The memory that a block may use and still fit in a processor's cache.


def batch_bytes() -> int:
    """Return the memory for a batch of independent items: a CPU's cache, or enough to fill a GPU."""
    return BLOCK_BYTES if jax.default_backend() == "cpu" else 128 * BLOCK_BYTES


def split_blocks(values: ArrayT, max_size: int, axis: int = 0) -> ArrayT:
    """Cut `axis` into equal blocks, stacked along a new first axis. Zeros pad the last block."""
    xp, count = array_namespace(values), values.shape[axis]  # `xp` is NumPy or jax.numpy.
    blocks = -(-count // max(max_size, 1))
    size = -(-count // blocks)
    padding = [(0, (blocks * size - count) * (i == axis)) for i in range(values.ndim)]
    shape = (*values.shape[:axis], blocks, size, *values.shape[axis + 1 :])
    return xp.moveaxis(xp.pad(values, padding).reshape(shape), axis, 0)


def join_blocks(blocks: Array, axis: int) -> Array:
    """Reverse `split_blocks`, but leave any padding in place."""
    moved = jnp.moveaxis(blocks, 0, axis)
    return moved.reshape(*moved.shape[:axis], -1, *moved.shape[axis + 2 :])


def map_blocks(function: Callable[[PyTree[Array]], R], blocks: PyTree[ArrayLike]) -> R:
    """Stack the results of `function` on the blocks. If there are several, the gradient redoes each."""
    if len(jax.tree.leaves(blocks)[0]) == 1:
        result = function(jax.tree.map(lambda leaf: leaf[0], blocks))
        return jax.tree.map(lambda leaf: leaf[None], result)
    return jax.lax.map(checkpoint(function, prevent_cse=False), blocks)


def map_columns(
    function: Callable[[Array], Array], values: Array | np.ndarray, max_size: int
) -> Array:
    """Evaluate `function(values)` in blocks. The result's last axis must run over the values."""
    blocks = map_blocks(function, jnp.asarray(split_blocks(values, max_size)))
    return join_blocks(blocks, blocks.ndim - 2)[..., : len(values)]


def sum_blocks(
    function: Callable[[PyTree[Array]], R], blocks: PyTree[ArrayLike], recompute: bool = True
) -> R:
    """Sum `function` over the blocks. With `recompute`, the gradient stores no block's intermediates."""
    first = jax.tree.map(lambda leaf: leaf[0], blocks)
    if len(jax.tree.leaves(blocks)[0]) == 1:
        return function(first)
    # Jitting lets `eval_shape` and the loop use a single trace of the function.
    term = jax.jit(checkpoint(function, prevent_cse=False) if recompute else function)
    zeros = jax.tree.map(jnp.zeros_like, term.eval_shape(first))
    return jax.lax.scan(
        lambda total, block: (jax.tree.map(jnp.add, total, term(block)), None), zeros, blocks
    )[0]
