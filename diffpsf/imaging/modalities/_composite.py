"""The base classes of models that are composed from other models.

A model's sampling (the grids on which it computes) is planned when the model is built. It stays valid
while the parameters are within a margin of their values then, which `Limit`s record as bounds on named
quantities. Beyond its limits, a model is rebuilt outside `jit`, and warns by a runtime check under it.
Every module with a sampling derives from `Sampled`, down to each `Method`, the PSF of one beam. A
method's `_plan` holds its margins, and the microscope within them that needs the finest sampling.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._types import Numbers
from ...methods._base import Method
from ...methods._model import Model, Sampled, integrates_pixels, prepare_for_jit
from ...methods.planning._limits import Limit, Limits
from ...methods.planning._margin import SamplingMargin
from ...numerics._arrays import concrete_or_none, to_host
from ...numerics._leaves import child_nodes, map_nodes, named_leaves, replace_leaves
from ...numerics._programs import Program

Quantities = Mapping[str, ArrayLike | Sequence[ArrayLike]]
"""The present value of each limited quantity, by the name of its `Limit`."""


@jax.tree_util.register_static
class StaticLimits(tuple[Limit, ...]):
    """The limits of a wrapper's own sampling, as a leafless node that `eqx.tree_at` can replace."""

    @classmethod
    def of(cls, *limits: Limit) -> Self:
        return cls(limits)


class Wrapper(Sampled):
    """A holder of models, each of which checks its own sampling. It may add a sampling of its own."""

    _limits: StaticLimits = eqx.field(repr=False)

    def _limited_quantities(self, position: Array | np.ndarray | None) -> Quantities:
        return {}  # Throughout, `position` is the emitter's (z, y, x) in µm, or None for no shift.

    def _with_valid_parts(self, position: Array | np.ndarray | None, drop_checks: bool) -> Self:
        return map_nodes(lambda m: m._with_valid_sampling(position, drop_checks), self, Sampled)

    def _rebuilt_for(self, position: np.ndarray | None) -> Self:
        return self.on(self.grid)  # This plans the sampling again, at the present values.

    def _own_limits_hold(self, position: np.ndarray | None) -> bool:
        if not self._limits or (model := to_host(self)) is None:  # Traced values give None.
            return True
        with np.errstate(invalid="ignore"):
            limits = Limits(model_name="", limits=self._limits)
            return limits.are_met_by(model._limited_quantities(position))

    def _sampling_is_valid(self) -> bool:
        return self._own_limits_hold(None) and super()._sampling_is_valid()

    def _with_valid_sampling(self, position: Array | np.ndarray | None, drop_checks: bool) -> Self:
        """Rebuild a sampling if concrete values exceed its limits. Optionally drop runtime checks."""
        known = None if position is None else concrete_or_none(position)
        # This keeps concrete values concrete, even if the caller is being traced.
        with jax.ensure_compile_time_eval():
            model = self if self._own_limits_hold(known) else self._rebuilt_for(known)
        model = model._with_valid_parts(position, drop_checks)
        return model._without_limits() if drop_checks else model

    def unchecked(self) -> Self:  # The copy's sampling is fixed, and no limit is ever checked.
        return super().unchecked()._without_limits()

    def _without_limits(self) -> Self:
        return eqx.tree_at(lambda m: m._limits, self, StaticLimits()) if self._limits else self

    def _runtime_check(self, position: Array | None) -> Array | float:
        """Return a factor of 1 for the result. Computing it under `jit` warns of an exceeded limit."""
        if not self._limits:
            return 1.0
        model, position = jax.lax.stop_gradient((self, position))
        quantities = model._limited_quantities(position)
        return Limits(type(self).__name__, self._limits).runtime_check(quantities)


class Composite(Wrapper, Model):
    def __call__(
        self, position: Numbers | None = None, *, true_depth: bool = False
    ) -> Float[Array, "z y x"]:
        # With `true_depth`, the position's z moves the emitter deeper, rather than shifting the PSF.
        return _checked_psf(*prepare_for_jit(self, position, true_depth))

    @property
    def integrate_pixels(self) -> bool:
        return any(map(integrates_pixels, child_nodes(self, Sampled)))

    @abc.abstractmethod
    def _psf(self, position: Array | None) -> Float[Array, "z y x"]: ...


@Program  # This jits the function.
def _checked_psf(model: Composite, position: Array | None) -> Float[Array, "z y x"]:
    return model._psf(position) * model._runtime_check(position)


def check_method(name: str, model: object) -> None:
    if not isinstance(model, Method):
        kind = type(model).__name__
        raise ValueError(f"{name} is a {kind}; give a method, such as dp.Polar(...).")


def concrete_value(leaf: ArrayLike, name: str) -> np.ndarray:
    """Return a value on which the sampling depends, and which therefore must not be traced."""
    if (value := concrete_or_none(leaf)) is None:
        raise ValueError(
            f"{name} is traced, so it cannot guide the sampling. Build the model outside jit or "
            "vmap, and inside use dp.Trainable, or change its leaves with eqx.tree_at."
        )
    return value


def margin_of(*models: Sampled) -> SamplingMargin:
    """Return the largest margin that any method in these models has for each value."""
    margin = SamplingMargin()
    for method in child_nodes(models, Method):
        planned_margin = method._plan.bounds.margin  # how far each parameter may move, by name
        margin = margin.at_least(dict(planned_margin.amounts))
    return margin


def worst_case(model: Model) -> Model:
    """Return the model with the concrete values, within its margin, that give the highest cut-off."""
    margin, changes = margin_of(model), {}
    for name, leaf in named_leaves(model).items():
        if name.endswith("saturation"):  # This is a STED laser's power, which narrows the PSF.
            changes[name] = concrete_value(leaf, name) + margin[name]
        elif name.endswith(("beam.waist", "wavelengths")):  # of a light sheet, and of a spectrum
            value = concrete_value(leaf, name)
            changes[name] = np.maximum(value - margin[name], value / 4)

    def with_worst_case_optics(method: Method) -> Method:
        return method._with_optics(method._plan.worst_case_scope, method.pupil)

    return map_nodes(with_worst_case_optics, [replace_leaves(model, changes)], Method)[0]


def cutoff_limit(name: str, max_frequency: float | list[float]) -> Limit:
    subject_of_warning, margins_to_widen = "the wavelength or the NA", "wavelength or na"
    return Limit.of(name, 0, max_frequency, subject_of_warning, margins_to_widen)
