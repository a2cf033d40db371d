"""Validation of the numbers that users pass, and their conversion into pytree leaves."""

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics._arrays import concrete_or_none, to_device


def as_leaf(name: str, value: object, shape: tuple[int, ...] | None = ()) -> Array:
    """Check that argument `name` is finite and real, and convert it. `shape=None` allows any shape."""
    try:
        traced = any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(value))
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)  # The next check rejects this.
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name}={value!r} must be real and numeric, with lengths in µm.")
    if shape is not None and array.shape != shape:
        wanted = f"have shape {shape}" if shape else "be one number"
        raise ValueError(f"{name}={value!r} must {wanted}. To batch models, use jax.vmap.")
    if (values := concrete_or_none(array)) is not None and not np.isfinite(values).all():
        raise ValueError(f"{name}={value!r} must be finite.")
    # A constant must stay concrete under jit, since a model sizes its integration grids by its values.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(to_device(array) if isinstance(array, np.ndarray) else array, float)


def value_or_nan(leaf: Array) -> float:
    """Return the leaf's value, or NaN if it is traced. NaN compares false, so no check raises."""
    value = concrete_or_none(leaf)
    return float("nan") if value is None else float(value)


def as_refractive_index(name: str, value: object) -> Float[Array, ""]:
    leaf = as_leaf(name, value)
    if (n := value_or_nan(leaf)) < 0.99 or n > 5:
        raise ValueError(f"{name}={n:g} is no refractive index; air is 1.0, water 1.33, oil 1.518.")
    return leaf


def as_thickness(name: str, value: object) -> Float[Array, ""]:
    leaf = as_leaf(name, value)
    if (length := value_or_nan(leaf)) < 0:
        raise ValueError(f"{name}={length:g} must not be negative.")
    if length > 50_000:
        raise ValueError(f"{name}={length:g} is in µm; did you mean {length / 1000:g}?")
    return leaf
