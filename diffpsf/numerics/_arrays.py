"""Array helpers, many of which let one formula run on the device with JAX and on the host with NumPy.

When a PSF model is built, NumPy evaluates its formulas in float64 and without compiling, to choose how
finely to sample each integral. The compiled code then runs the same formulas with JAX.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, cast, overload

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from .._types import Numbers
from ._runtime_check import exportable

ArrayT = TypeVar("ArrayT", bound=Array | np.ndarray)
"""A JAX or NumPy array, for a function that returns the kind of array that it is given."""

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., object])

checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def jit_method(method: F) -> F:
    """Apply `jax.jit` to a method, and preserve the method's signature for type checkers."""
    return cast(F, exportable(jax.jit(method)))  # Under `jax.export`, this skips the `jit`.


def array_namespace(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if any argument is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(a, jax.Array) for a in arrays) else np


@overload
def contract(subscripts: str, *operands: np.ndarray) -> np.ndarray: ...  # pyright: ignore[reportOverlappingOverload]
@overload
def contract(subscripts: str, *operands: Array | np.ndarray) -> Array: ...
def contract(subscripts: str, *operands: Array | np.ndarray) -> Array | np.ndarray:
    """Run `einsum` at full precision. GPUs and TPUs otherwise round a product's float32 inputs."""
    if array_namespace(*operands) is np:
        return np.einsum(subscripts, *operands, optimize=True)
    # JAX caches the dtype that it gave a NumPy array, and that dtype is wrong for a cached table once
    # 64-bit mode has been switched. JAX treats a view as a new array.
    operands = tuple(a.view() if isinstance(a, np.ndarray) else a for a in operands)
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def abs2(z: ArrayT) -> ArrayT:
    """Return |z|² with the right second derivative at zero, which `abs(z) ** 2` lacks."""
    xp = array_namespace(z)
    return xp.real(z) ** 2 + xp.imag(z) ** 2


def shardable_reshape(values: Array, *shape: int) -> Array:
    """Reshape by one merge and one split of axes, which is all that JAX allows in a sharded `vmap`."""
    return values.ravel().reshape(shape)


def broadcast_unfused(values: Array, count: int, axis: int) -> Array:
    """Broadcast `values` along a new axis, for a large product whose gradient sums over that axis."""
    values = jnp.expand_dims(values, axis)
    shape = (*values.shape[:axis], count, *values.shape[axis + 1 :])
    # The flip does not change the result. In the gradient, it stops XLA's CPU library from fusing the
    # sum with the preceding products. The fused code runs up to twenty times slower.
    return jnp.flip(jnp.broadcast_to(values, shape), axis)


def materialize(values: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Make XLA compute `values` once, where it would redo cheap arithmetic at each use of a table."""
    # XLA ignores an optimisation barrier, but never repeats a division. So divide by a disguised 1.
    return values / (1 + 0 * jax.lax.stop_gradient(values))


@jax.custom_jvp
def clip_negative(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Set to zero the intensities that rounding made negative, and leave their derivative unchanged."""
    return jnp.maximum(values, 0)


clip_negative.defjvp(lambda primals, tangents: (clip_negative(*primals), tangents[0]))


def concrete_or_none(value: Numbers) -> np.ndarray | None:
    """Return the value in float64, or None if `jit` or `vmap` is tracing it."""
    known = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    return None if known is None else np.asarray(known, dtype=np.float64)


def to_host(tree: T) -> T | None:
    """Return the pytree with float64 NumPy leaves, or None if `jit` or `vmap` is tracing any leaf."""
    leaves, structure = jax.tree.flatten(tree)
    values = [concrete_or_none(leaf) for leaf in leaves]
    return None if any(v is None for v in values) else jax.tree.unflatten(structure, values)


def to_device(tree: T) -> T:
    """Return the pytree with JAX leaves of the default float type. NumPy casts, so nothing compiles."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf, dtype)), tree)


def round_up(value: float | Array, multiple: int) -> int:
    """Return the smallest multiple of `multiple` that is at least `value`."""
    return multiple * int(np.ceil(value / multiple - 1e-9))


def round_up_geometrically(value: float | Array, steps_per_octave: int = 16) -> float:
    """Round up to a power of `2 ** (1 / steps_per_octave)`, so that similar optics compile only once."""
    return float(2 ** (np.ceil(np.log2(value) * steps_per_octave) / steps_per_octave))


def centred_indices(count: int) -> Int[np.ndarray, " count"]:
    """Return sample indices counted from the origin, which lies at index `count // 2`."""
    return np.arange(count) - count // 2
