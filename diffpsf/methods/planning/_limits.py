"""Limits within which a model's sample counts are valid, checked on the host or under `jit`.

The counts are fixed when the model is built, for a margin around its parameters' values at that time.
"""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...numerics._arrays import array_namespace
from ...numerics._runtime_check import runtime_check

Quantity = ArrayLike | Sequence["Quantity"]
"""A number, an array or a list of them. A sharded `vmap` cannot always join a list into one array."""

_LIBRARY_MODULES = ("diffpsf.", "equinox.", "jaxtyping.", "jax.")
_FLOAT32_TOLERANCE = 1e-5


class SamplingWarning(UserWarning):
    """A model's sampling is too coarse for its optics and grid, or is not known to be fine enough."""


def warn(message: str, category: type[Warning] = SamplingWarning) -> None:
    """Give a warning that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARY_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Limit(NamedTuple):
    """Lower and upper bounds on each entry of a named quantity."""

    name: str
    low: tuple[float, ...]
    high: tuple[float, ...]
    subject: str  # What the warning says has left its range, such as "the wavelength".
    margins: str
    """The parameters whose margins would widen the bounds. If empty, `subject` is the whole warning."""

    @classmethod
    def of(cls, name: str, low: Quantity, high: Quantity, subject: str, margins: str) -> "Limit":
        """Flatten the bounds, and widen them so that float32 cannot round a value on a bound outside."""
        flat = (np.concatenate([*map(np.ravel, jax.tree.leaves(bound))]) for bound in (low, high))
        low, high = np.broadcast_arrays(*flat)
        low, high = low - _FLOAT32_TOLERANCE * np.abs(low), high + _FLOAT32_TOLERANCE * np.abs(high)
        return cls(name, tuple(low.tolist()), tuple(high.tolist()), subject, margins)

    def is_violated(self, value: Quantity) -> Array | np.bool_:
        """Return whether any entry is out of bounds or NaN."""
        parts = [array_namespace(part).ravel(part) for part in jax.tree.leaves(value)]
        starts, failed = np.cumsum([len(part) for part in parts])[:-1], np.False_
        bounds = (np.split(np.array(bound), starts) for bound in (self.low, self.high))
        for part, low, high in zip(parts, *bounds, strict=True):
            failed = failed | ~((part >= low) & (part <= high)).all()
        return failed


class Limits(NamedTuple):
    model_name: str
    limits: tuple[Limit, ...]

    def are_met_by(self, values: Mapping[str, Quantity]) -> bool:
        return not any(limit.is_violated(values[limit.name]) for limit in self.limits)

    def runtime_check(self, values: Mapping[str, Quantity]) -> Float[Array, ""]:
        """Warn at run time of a violation. Multiply the returned 1 into a result to keep the check."""
        failed = [jnp.asarray(limit.is_violated(values[limit.name])) for limit in self.limits]
        return runtime_check(failed, self)

    def __call__(self, failed: np.ndarray) -> None:
        """Warn about the first limit that has `failed`. The runtime check calls this on the host."""
        # The message holds no value, so that Python shows it once and not at every step.
        limit = self.limits[int(np.argmax(failed))]
        if not limit.margins:
            return warn(f"{self.model_name}: {limit.subject}", UserWarning)
        warn(
            f"{self.model_name}: {limit.subject} has left the range that the sampling was planned for, "
            f"so the PSF may be wrong. Outside jit, widen the margin for {limit.margins}, with "
            "model.with_room(name=amount) or dp.Trainable(..., room={name: amount}). Or recompute the "
            "sampling at the present values, with model.on(model.grid) or dp.Trainable(free.model, ...)."
        )
