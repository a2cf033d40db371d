"""A check of traced values that calls back to Python only when it fails."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Float

P = ParamSpec("P")
R = TypeVar("R")


def runtime_check(
    failed: Sequence[Bool[Array, ""]], report: Callable[[np.ndarray], None]
) -> Float[Array, ""]:
    """Return 1, after passing the flags `failed` to `report` if any of them is true.

    Multiply the 1 into a value that the result depends on, or the compiler drops the check.
    `jax.export` cannot store a callback, so an exported program returns NaN in place of a report.
    """
    one = np.ones((), np.float32)

    def on_host(flags: ArrayLike) -> np.ndarray:
        if np.any(flags):
            report(np.asarray(flags))
        return one

    if not any(isinstance(flag, jax.core.Tracer) for flag in failed):
        return jnp.asarray(on_host(np.array(failed)))
    if _is_exporting():
        return jnp.where(jnp.stack(failed).any(), np.float32(np.nan), one)

    @custom_vmap
    def check(*flags: Array) -> Array:
        stacked = jnp.stack(flags)
        return jax.lax.cond(
            stacked.any(), lambda: jax.pure_callback(on_host, one, stacked), lambda: one
        )

    # By default, `vmap` would run both branches, and so call back once for each item of a batch.
    check.def_vmap(lambda _n, _axes, *rows: (runtime_check([r.any() for r in rows], report), False))
    return check(*failed)


def exportable(jitted: Callable[P, R]) -> Callable[P, R]:
    """Make a jitted function that holds a runtime check work under `jax.export`. JAX would reuse an
    earlier trace, with its callback, so an export bypasses the `jit`."""

    @functools.wraps(jitted)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return (inspect.unwrap(jitted) if _is_exporting() else jitted)(*args, **kwargs)

    return call


def _is_exporting() -> bool:
    """Return whether `jax.export` is among the callers. JAX has no function that tells."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != jax.export.export.__module__:
        frame = frame.f_back
    return frame is not None
