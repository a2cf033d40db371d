"""Helpers that let one formula run on the device with JAX and on the host with NumPy.

Sampling is planned on the host, in float64 and without compiling, from the same formulas that the
compiled methods run.
"""

from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

AnyArray = Any
"""A JAX or NumPy array. A function that takes one returns the same kind."""

T = TypeVar("T")

checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def compiled(method: T) -> T:
    """`jax.jit` for a module's method, which keeps its signature for type checkers."""
    return cast(T, jax.jit(cast(Any, method)))


def namespace(*arrays: AnyArray) -> ModuleType:
    """`jax.numpy` if any argument is a JAX array, otherwise `numpy`."""
    return jnp if any(isinstance(a, jax.Array) for a in arrays) else np


def contract(subscripts: str, *operands: AnyArray) -> AnyArray:
    """`einsum` at full precision: GPUs and TPUs otherwise round a product's float32 inputs."""
    if namespace(*operands) is np:
        return np.einsum(subscripts, *operands, optimize=True)
    # JAX remembers the type that it gave a NumPy array, which is wrong for a cached table once
    # 64-bit mode has been switched. A view is a new array to it.
    operands = tuple(a.view() if isinstance(a, np.ndarray) else a for a in operands)
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def abs2(z: AnyArray) -> AnyArray:
    """|z|², with the right second derivative at zero, which `abs(z) ** 2` lacks."""
    return z.real**2 + z.imag**2


def regrouped(values: jax.Array, *shape: int) -> jax.Array:
    """`reshape` as one merge and one split, which is all that JAX allows in a sharded `vmap`."""
    return values.ravel().reshape(shape)


def repeated(values: jax.Array, count: int, axis: int) -> jax.Array:
    """`values` broadcast along a new axis, for a large product whose gradient sums over that axis.

    The flip changes nothing here. In the gradient it keeps XLA's CPU library from fusing that sum
    with the products before it, which runs up to twenty times slower.
    """
    values = jnp.expand_dims(values, axis)
    shape = (*values.shape[:axis], count, *values.shape[axis + 1 :])
    return jnp.flip(jnp.broadcast_to(values, shape), axis)


def stored(values: jax.Array) -> jax.Array:
    """`values`, computed once. XLA would otherwise redo cheap arithmetic for each use of a table.

    It does not repeat a division, and cannot know that this one is by 1. It ignores a barrier.
    """
    return values / (1 + 0 * jax.lax.stop_gradient(values))


@jax.custom_jvp
def not_negative(values: jax.Array) -> jax.Array:
    """Light that rounding has taken below zero, put back there. Its derivative is left alone."""
    return jnp.maximum(values, 0)


not_negative.defjvp(lambda primals, tangents: (not_negative(*primals), tangents[0]))


def concrete(value: AnyArray) -> np.ndarray | None:
    """The value in float64, or None under `jit` and `vmap`, where it is not known yet."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value, dtype=np.float64)


def on_host(tree: T) -> T | None:
    """The tree with float64 NumPy leaves, or None if any leaf is not known yet."""
    leaves, structure = jax.tree.flatten(tree)
    values = [concrete(leaf) for leaf in leaves]
    return None if any(v is None for v in values) else jax.tree.unflatten(structure, values)


def on_device(tree: T) -> T:
    """The tree with JAX leaves of the default float type. Converting on the host compiles nothing."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf, dtype)), tree)


def round_up(value: float, multiple: int) -> int:
    """The smallest multiple of `multiple` that is at least `value`."""
    return multiple * int(np.ceil(value / multiple - 1e-9))


def round_up_geometrically(value: float, steps_per_octave: int = 16) -> float:
    """Round up to a coarse ladder, so that similar optics share one compiled program."""
    return float(2 ** (np.ceil(np.log2(value) * steps_per_octave) / steps_per_octave))


def centred(count: int) -> np.ndarray:
    """Sample indices counted from the origin, which lies at `count // 2`."""
    return np.arange(count) - count // 2
