"""Memoizing host computations whose arguments hold arrays, which `functools.cache` cannot hash."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")


@dataclasses.dataclass(frozen=True)
class _KeyedCall:
    key: Hashable
    run: Callable[[], object] = dataclasses.field(compare=False)


def memoized(function: Callable[P, R]) -> Callable[P, R]:
    """Cache the latest results of a pure function, comparing NumPy arrays by their values."""
    cached = functools.lru_cache(maxsize=8)(lambda call: call.run())

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        key = structure, *map(_hashable, leaves), jax.config.values["jax_enable_x64"]
        if not all(isinstance(part, Hashable) for part in key):
            return function(*args, **kwargs)
        return cached(_KeyedCall(key, lambda: function(*args, **kwargs)))

    return wrapper


def _hashable(leaf: object) -> object:
    return (leaf.shape, leaf.dtype, leaf.tobytes()) if isinstance(leaf, np.ndarray) else leaf
