"""Remembering what was computed on the host from optics, which cannot be hashed."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np

F = TypeVar("F", bound=Callable)


@dataclasses.dataclass(frozen=True)
class _Call:
    key: tuple
    arguments: tuple = dataclasses.field(compare=False)


def remembered(function: F) -> F:
    """Keep the latest results of a pure function. Arrays in its arguments count by their values."""

    @functools.lru_cache(maxsize=8)
    def cached(call: _Call) -> Any:
        return function(*call.arguments)

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, *map(_hashable, leaves), jax.config.values["jax_enable_x64"]
        if not all(isinstance(part, Hashable) for part in key):
            return function(*arguments)
        return cached(_Call(key, arguments))

    return cast(F, wrapper)


def _hashable(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype, leaf.tobytes()) if isinstance(leaf, np.ndarray) else leaf
