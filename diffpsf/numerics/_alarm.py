"""A check of traced values that reaches the host only when it fails.

`lax.cond` around a callback would do, but `vmap` turns it into a callback for each item, and no
program with a callback can be exported. So it is a primitive, with its own rules for both.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .._types import Foreign

Report = Callable[[np.ndarray], None]

_alarm = Primitive("diffpsf_alarm")


def alarm(failed: Sequence[Array], report: Report) -> Array:
    """1, once `report` has been given `failed` if any is true. An exported program gives NaN then.

    Multiply it into something that the result depends on, or the compiler drops the check.
    `report` must be hashable.
    """
    return _alarm.bind(*failed, report=report)


def _on_the_host(*checks: Array, report: Report) -> Array:
    failed, one = jnp.stack(checks), np.ones((), np.float32)

    def tell(flags: np.ndarray) -> np.ndarray:
        report(np.asarray(flags))
        return one

    return jax.lax.cond(failed.any(), lambda: jax.pure_callback(tell, one, failed), lambda: one)


def _by_nan(*failed: Array, report: Report) -> Array:
    return jnp.where(jnp.stack(failed).any(), np.float32(np.nan), np.float32(1))


def _lower(context: Foreign, *failed: Foreign, report: Report) -> Foreign:
    rule = _by_nan if context.module_context.lowering_parameters.for_export else _on_the_host
    return mlir.lower_fun(functools.partial(rule, report=report), False)(context, *failed)


def _at_once(*failed: Array, report: Report) -> Array:
    if (flags := np.asarray(failed)).any():
        report(flags)
    return jnp.ones((), np.float32)


def _batched(values: tuple, axes: tuple, *, report: Report) -> tuple[Array, None]:
    return alarm([flags.any() for flags in values], report), None


_alarm.def_impl(_at_once)
_alarm.def_abstract_eval(lambda *failed, report: failed[0].update(dtype=np.dtype("f4")))
batching.primitive_batchers[_alarm] = _batched
mlir.register_lowering(_alarm, _lower, cacheable=False)
