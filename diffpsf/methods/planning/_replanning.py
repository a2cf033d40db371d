"""Making a method's plan, and deciding when a change of its optics or emitter needs a new plan.

A plan holds the method's sample counts (its "sampling") and the range of optics in which they are valid.
That range is the present parameters plus a margin either way. Traced parameters have no value that could
be checked here, so they get a wide margin, and the compiled program checks them at run time.
Margins are keyed by parameter name, and "axial" and "lateral" are those of the emitter's position.
"""

import dataclasses
from collections.abc import Hashable
from typing import ClassVar, Generic, Protocol, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ...numerics._arrays import concrete_or_none, round_up_geometrically
from ...numerics._leaves import named_leaves, replace_leaves
from ...optics._grid import Grid, check_voxel_size
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._pixels import PixelRule
from ._bounds import ParameterBounds, ValidRange
from ._margin import SamplingMargin, is_refractive_index
from ._worst_case import WorstCaseOptics

_GLASS_INDEX = 1.523
_TRACED_WAVEFRONT_RMS = 0.4  # the margin of traced Zernike coefficients, in µm


def concrete_optics(
    scope: Microscope, pupil: Pupil, previous: ParameterBounds | None
) -> tuple[Microscope, Pupil, dict[str, float]]:
    """Return the optics with NumPy leaves, and wide margins for the pupil's leaves that are guesses."""
    margins = {}

    def typical_in_scope(name: str) -> float:
        if previous is None:
            raise ValueError(
                "The microscope is traced, so its values cannot guide the sampling. Build the model "
                "outside jit or vmap with typical optics, and inside use model.replace(microscope=...)."
            )
        # A layer that the previous optics lacked starts as glass of zero thickness, which adds no path.
        index = max(_GLASS_INDEX, float(previous.scope.n_immersion))
        return index if is_refractive_index(name) else 0.0

    def typical_in_pupil(name: str) -> float:
        group = name.partition(".")[0]
        margins[group] = _TRACED_WAVEFRONT_RMS if group == "zernike" else 1.0
        # Masks, such as an annulus, and the "pixelwise" image multiply the field.
        return 0.5 if group in ("masks", "pixelwise") else 0.0

    optics = []
    scope_inputs = scope, previous and previous.scope, typical_in_scope
    pupil_inputs = pupil, previous and previous.pupil, typical_in_pupil
    for part, previous_part, typical in (scope_inputs, pupil_inputs):
        known, values = named_leaves(previous_part), {}
        for name, leaf in named_leaves(part).items():
            # A traced leaf takes its value from the `previous` optics or, failing that, a typical value.
            value = concrete_or_none(leaf)
            if value is None and name in known and known[name].shape == np.shape(leaf):
                value = known[name]
            values[name] = np.full(np.shape(leaf), typical(name)) if value is None else value
        optics.append(replace_leaves(part, values))
    return optics[0], optics[1], margins


SamplingT = TypeVar("SamplingT", bound=Hashable)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan(Generic[SamplingT]):
    sampling: SamplingT
    pixels: tuple[PixelRule, SamplingT] | None
    """If pixels are integrated: the integration rule, and the sampling for that rule's own grid."""
    valid_range: ValidRange | None  # None if the sampling is checked neither here nor at run time
    bounds: ParameterBounds = dataclasses.field(compare=False, repr=False)
    """The optics and margins that the plan was made for. These optics stand in for traced values."""
    worst_case_scope: Microscope = dataclasses.field(compare=False, repr=False)
    """The microscope within the margins that needs the finest sampling."""

    def __repr__(self) -> str:
        # JAX prints this when it refuses to combine two models, so it is our one chance to explain.
        return (
            f"<sampling plan {hash(self) % 16**6:06x}. Models that were built apart may have different "
            "plans, and then cannot be stacked. Build one with max_aberration= or with_room(...) for "
            "all the values, and make the others from it by model.replace(pupil=..., microscope=...).>"
        )


class Plannable(Protocol[SamplingT]):
    """The part of `dp.Method` that planning uses."""

    microscope: Microscope
    pupil: Pupil
    grid: Grid
    oversample: float
    max_aberration: float | None  # the largest wavefront to plan for, in µm RMS
    _plan: Plan[SamplingT]
    needs_symmetry: ClassVar[bool]  # whether the pupil must be rotationally symmetric
    _periodic: ClassVar[bool]  # whether light wraps around the edges of an FFT's window

    def _choose_sampling(self, worst_case: WorstCaseOptics, grid: Grid) -> SamplingT: ...
    def _with_plan(self, plan: Plan[SamplingT]) -> Self: ...


M = TypeVar("M", bound=Plannable)


def make_plan(
    model: Plannable[SamplingT],
    margin: SamplingMargin,
    old: Plan[SamplingT] | None,
    integrate: bool,
) -> Plan[SamplingT]:
    """Plan for the model's present optics and, if `integrate`, for integration over its pixels."""
    scope, pupil, wide_margins = concrete_optics(model.microscope, model.pupil, old and old.bounds)
    if model.max_aberration is not None:
        wide_margins.pop("zernike", None)
    scope.__check_init__()  # Replacing leaves bypasses the microscope's validation.
    check_voxel_size(scope, model.grid)
    grid, margin = model.grid, margin.at_least(wide_margins)
    bounds = ParameterBounds(scope, pupil, margin, grid, model.max_aberration, model.needs_symmetry)
    worst_case, valid = bounds.worst_case_and_range(type(model).__name__, model._periodic)
    pixels = None
    if integrate:
        rule = PixelRule.plan(worst_case.scope, grid, model.oversample)
        pixels = rule, model._choose_sampling(worst_case, rule.sample_grid(grid))
    return Plan(model._choose_sampling(worst_case, grid), pixels, valid, bounds, worst_case.scope)


def replan(model: M, min_margins: dict[str, float]) -> M:
    """Plan again around the model's present optics, and widen its margins to at least `min_margins`."""
    plan = model._plan
    margin = plan.bounds.margin.at_least(min_margins)
    return model._with_plan(make_plan(model, margin, plan, plan.pixels is not None))


def plan_is_valid(model: Plannable[SamplingT], position: np.ndarray | None = None) -> bool:
    """Return whether the plan covers the emitter's position and all parameters that are not traced."""
    valid, bounds = model._plan.valid_range, model._plan.bounds
    if valid is None:
        return True
    scope, pupil, _ = concrete_optics(model.microscope, model.pupil, bounds)
    now, planned = jax.tree.map(np.shape, [(scope, pupil), (bounds.scope, bounds.pupil)])
    same_structure = jax.tree.flatten(now) == jax.tree.flatten(planned)
    return same_structure and valid.contains(scope, _with_emitter_at(pupil, position))


def with_valid_plan(model: M, position: Array | np.ndarray | None) -> M:
    """Return the model, planned again if its optics or the emitter's position need that."""
    model = model if plan_is_valid(model) else replan(model, {})
    if position is None:
        return model
    bounds = model._plan.bounds
    if (known := concrete_or_none(position)) is None:
        return _with_min_margins(model, _traced_position_margins(bounds, model.grid))
    if plan_is_valid(model, known):
        return model
    # A pupil's `_shift` is the emitter's position, if one has been set.
    offset = known if bounds.pupil._shift is None else known - np.asarray(bounds.pupil._shift)
    smallest = float(0.5 * bounds.scope.wavelength / bounds.scope.rim)  # `rim` is the usable NA.
    distances = {"axial": abs(offset[0]), "lateral": np.abs(offset[1:]).max()}
    # Margins are powers of two, so that many positions share one compiled program.
    margins = {axis: round_up_geometrically(max(d, smallest), 1) for axis, d in distances.items()}
    return replan(model, margins)


def with_margin_for_traced_microscope(model: M) -> M:
    """Give a wide margin to each traced parameter of the microscope, unless the user has set one."""
    scope, existing = model._plan.bounds.scope, dict(model._plan.bounds.margin.amounts)
    wide = {"n_immersion": 0.01, "n_sample": 0.03, "depth": 2.0, "tilt": 0.02, "thickness": 5.0}
    wide |= {"wavelength": float(scope.wavelength) / 3, "na": float(scope.na) / 10}
    leaves = named_leaves(model.microscope)
    traced_paths = (path for path, leaf in leaves.items() if concrete_or_none(leaf) is None)
    traced = {path.removeprefix("coverslip.") for path in traced_paths}
    margins = {name: wide[name] for name in wide if name in traced and name not in existing}
    return _with_min_margins(model, margins)


def with_margin_for_traced_depth(model: M) -> M:
    """Let the emitter's depth in the sample vary as far as its axial position may."""
    bounds = model._plan.bounds
    margins = dict(bounds.margin.amounts) | _traced_position_margins(bounds, model.grid)
    distance, index_ratio = margins["axial"], bounds.scope.n_immersion / bounds.scope.n_sample
    margins["axial"] = distance * float(index_ratio)
    old_depth_margin = bounds.margin["microscope.depth"]  # Margins are looked up by leaf path.
    margins["depth"] = distance + old_depth_margin
    return _with_min_margins(model, margins)


def runtime_checked_optics(
    model: Plannable[SamplingT], position: Array | None
) -> tuple[Microscope, Pupil]:
    """Return the optics with the emitter in place, and warn at run time if the plan is invalid."""
    scope, pupil = model.microscope, _with_emitter_at(model.pupil, position)
    if (valid := model._plan.valid_range) is not None:
        # `measure` gives the quantities that the plan limits, such as the NA and the focal shift.
        # The check returns 1, and the compiler would drop it if the PSF did not depend on it.
        one = valid.limits.runtime_check(valid.measure(*jax.lax.stop_gradient((scope, pupil))))
        scope = scope.at_wavelength(scope.wavelength * one)
    return scope, pupil


def _traced_position_margins(bounds: ParameterBounds, grid: Grid) -> dict[str, float]:
    """Return one depth of focus and a few pixels, in µm, unless the position has a margin already."""
    if "axial" in dict(bounds.margin.amounts):
        return {}
    lateral = max(4 * max(grid.spacing[1:]), 1.5 * bounds.scope.wavelength / bounds.scope.rim)
    axial_cutoff, _ = bounds.scope.cutoff  # the highest frequencies, in cycles/µm
    return {"axial": float(1 / axial_cutoff), "lateral": float(lateral)}


def _with_min_margins(model: M, min_margins: dict[str, float]) -> M:
    margin = model._plan.bounds.margin
    return model if margin.at_least(min_margins) == margin else replan(model, min_margins)


def _with_emitter_at(pupil: Pupil, position: Array | np.ndarray | None) -> Pupil:
    if position is None:
        return pupil
    return eqx.tree_at(lambda pupil: pupil._shift, pupil, position, is_leaf=lambda x: x is None)
