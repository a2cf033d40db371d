"""Limits on named quantities, checked on the host or under `jit`."""

import inspect
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ...numerics._alarm import alarm
from ...numerics._arrays import AnyArray, namespace

_WRAPPERS = ("diffpsf.", "equinox.", "jaxtyping.", "jax.")
_ROUNDING = 1e-5


class SamplingWarning(UserWarning):
    """A model's sampling is too coarse for its optics and grid, or is not known to be fine enough."""


def warn(message: str, category: type[Warning] = SamplingWarning) -> None:
    """Give a warning that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_WRAPPERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Limit(NamedTuple):
    """Bounds on each entry of a quantity."""

    name: str
    low: tuple[float, ...]
    high: tuple[float, ...]
    what: str
    """What a user has changed if it fails, as the subject of a sentence."""
    room: str
    """The names that `with_room` takes for it."""

    @classmethod
    def of(cls, name: str, low: AnyArray, high: AnyArray, what: str, room: str) -> "Limit":
        """The bounds are widened by float32's rounding, so that a value on one is inside."""
        low, high = np.broadcast_arrays(
            *(np.concatenate([*map(np.ravel, jax.tree.leaves(b))]) for b in (low, high))
        )
        low, high = low - _ROUNDING * np.abs(low), high + _ROUNDING * np.abs(high)
        return cls(name, tuple(low.tolist()), tuple(high.tolist()), what, room)

    def fails(self, value: AnyArray) -> AnyArray:
        """Also for NaN. The entries may be in a list, since a sharded `vmap` cannot join them all."""
        parts = [namespace(part).ravel(part) for part in jax.tree.leaves(value)]
        starts, failed = np.cumsum([len(part) for part in parts])[:-1], np.False_
        bounds = (np.split(np.array(ends), starts) for ends in (self.low, self.high))
        for part, low, high in zip(parts, *bounds, strict=True):
            failed = failed | ~((part >= low) & (part <= high)).all()
        return failed


class Limits(NamedTuple):
    """The range in which one model's sampling holds."""

    owner: str
    limits: tuple[Limit, ...]

    def hold(self, values: Mapping[str, AnyArray]) -> bool:
        """For values on the host."""
        return not any(limit.fails(values[limit.name]) for limit in self.limits)

    def guard(self, values: Mapping[str, AnyArray]) -> Array:
        """For traced values: an `alarm` that warns while the program runs."""
        return alarm([limit.fails(values[limit.name]) for limit in self.limits], self)

    def __call__(self, failed: np.ndarray) -> None:
        # The text holds no value, so that Python shows it once and not at every step.
        limit = self.limits[int(np.argmax(failed))]
        if not limit.room:
            warn(f"{self.owner}: {limit.what}", UserWarning)
            return
        warn(
            f"{self.owner}: {limit.what} has left the range that the sampling was planned for, so "
            f"the PSF may be wrong. Outside jit, give it room for {limit.room}, by "
            "model.with_room(name=amount) or dp.Trainable(..., room={name: amount}); or plan anew "
            "at the present values, by model.on(model.grid) or dp.Trainable(free.model, ...)."
        )
