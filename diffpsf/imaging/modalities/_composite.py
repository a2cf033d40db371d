"""What the models that are composed from others share."""

import abc
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._types import Numbers
from ...methods._base import Method
from ...methods._model import Cutoff, Model, Sampled, integrates_pixels, ready
from ...methods.planning._limits import Limit, Limits
from ...methods.planning._room import Room
from ...numerics._arrays import AnyArray, concrete, on_host
from ...numerics._leaves import map_parts, named_leaves, parts_of, with_leaves
from ...numerics._programs import Program


@jax.tree_util.register_static
class OwnLimits(tuple[Limit, ...]):
    """Those of a wrapper's own sampling. It is a node without leaves, which `tree_at` can replace."""


class Wrapper(Sampled):
    """Holds models, each of which checks its own sampling, and may add a sampling of its own."""

    _limits: OwnLimits = eqx.field(repr=False)

    def _measure(self, position: AnyArray | None) -> Mapping[str, AnyArray]:
        """The quantities that `_limits` are on."""
        return {}

    def _settled_parts(self, position: AnyArray | None, trust: bool) -> Self:
        return map_parts(lambda part: part._settled(position, trust), self, Sampled)

    def _rebuilt_for(self, position: np.ndarray | None) -> Self:
        return self.on(self.grid)

    def _own_limits_hold(self, position: np.ndarray | None) -> bool:
        known = on_host(self) if self._limits else None
        with np.errstate(invalid="ignore"):
            return known is None or Limits("", self._limits).hold(known._measure(position))

    def _holds(self) -> bool:
        return self._own_limits_hold(None) and super()._holds()

    def _settled(self, position: AnyArray | None, trust: bool) -> Self:
        place = None if position is None else concrete(position)
        # Known values stay known, even if the caller is being traced.
        with jax.ensure_compile_time_eval():
            model = self if self._own_limits_hold(place) else self._rebuilt_for(place)
        model = model._settled_parts(position, trust)
        return model._without_limits() if trust else model

    def unchecked(self) -> Self:
        return super().unchecked()._without_limits()

    def _without_limits(self) -> Self:
        return eqx.tree_at(lambda model: model._limits, self, OwnLimits()) if self._limits else self

    def _passed(self, position: Array | None) -> Array | float:
        """Under `jit`: a factor of 1 for the result, which warns if the limits do not hold."""
        if not self._limits:
            return 1.0
        still, place = jax.lax.stop_gradient((self, position))
        return Limits(type(self).__name__, self._limits).guard(still._measure(place))


class Composite(Wrapper, Model):
    """A modality."""

    def __call__(
        self, position: Numbers | None = None, *, true_depth: bool = False
    ) -> Float[Array, "z y x"]:
        return _psf(*ready(self, position, true_depth))

    @property
    def integrate_pixels(self) -> bool:
        """Whether a model inside integrates over each pixel."""
        return any(map(integrates_pixels, parts_of(self, Sampled)))

    @abc.abstractmethod
    def _psf(self, position: Array | None) -> Array: ...


@Program
def _psf(model: Composite, position: Array | None) -> Array:
    return model._psf(position) * model._passed(position)


def value_of(leaf: AnyArray, name: str) -> np.ndarray:
    """A value that decides how large a canvas must be."""
    if (value := concrete(leaf)) is None:
        raise ValueError(
            f"{name} is traced, so it cannot guide the sampling. Build the model outside jit or "
            "vmap, and inside use dp.Trainable, or change its leaves with eqx.tree_at."
        )
    return value


def room_of(*models: Sampled) -> Room:
    """The room that was given to the methods in these models."""
    room = Room()
    for method in parts_of(models, Method):
        room = room.joined(dict(method._plan.reach.room.amounts))
    return room


def hardest(model: Model) -> Model:
    """The model with the highest cut-off that its room allows, which is known on the host."""
    room, changes = room_of(model), {}
    for name, leaf in named_leaves(model).items():
        if name.endswith("saturation"):
            changes[name] = value_of(leaf, name) + room[name]
        elif name.endswith(("beam.waist", "wavelengths")):
            value = value_of(leaf, name)
            changes[name] = np.maximum(value - room[name], value / 4)
    (found,) = map_parts(_at_hardest, [with_leaves(model, changes)], Method)
    return found


def _at_hardest(method: Method) -> Method:
    return method._with_optics(method._plan.hardest, method.pupil)


def cutoff_limit(name: str, most: AnyArray) -> Limit:
    return Limit.of(name, 0, most, "the wavelength or the NA", "wavelength or na")


def summed(first: Cutoff, second: Cutoff) -> Cutoff:
    """The cut-off of a product."""
    return first[0] + second[0], first[1] + second[1]
