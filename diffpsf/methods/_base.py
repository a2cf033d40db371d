"""What all methods share."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from .._types import Numbers, Tree
from ..numerics._arrays import AnyArray, abs2, concrete, round_up_geometrically
from ..numerics._leaves import named_leaves
from ..numerics._programs import Program
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..optics._scale import check_scale
from ._depth import in_the_sample
from ._model import Cutoff, Model, ready
from ._pixels import PixelRule
from ._rings import collected_power
from .planning._guess import guessed, room_when_traced
from .planning._probe import Probe
from .planning._reach import Range, Reach
from .planning._room import Room

Sampling = Any
"""A method's own named tuple of counts."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """A method's sample counts, and the range of optics in which they hold."""

    sampling: Sampling
    pixels: tuple[PixelRule, Sampling] | None
    """To integrate over pixels: the rule, and the sampling on its canvas."""
    range: Range | None
    """None if nothing is to be checked."""
    reach: Reach = dataclasses.field(compare=False, repr=False)
    """What it was made for. Under `jit`, those optics stand in for the traced ones."""
    hardest: Microscope = dataclasses.field(compare=False, repr=False)

    def __repr__(self) -> str:
        # JAX prints this when it refuses to combine two models, so it is our one chance to explain.
        return (
            f"<sampling plan {hash(self) % 16**6:06x}. Models that were built apart may have different "
            "plans, and then cannot be stacked. Build one with max_aberration= or with_room(...) for "
            "all the values, and make the others from it by model.replace(pupil=..., microscope=...).>"
        )


class Method(Model):
    """A PSF model: call it for the intensity, and differentiate it like any Equinox module.

    Its array leaves are the physical parameters in `microscope` and `pupil`. The sample counts in
    `sampling` are static. They are chosen here, for the optics as they are and a little room around
    them; `with_room` gives more.

    Args:
        microscope: The optics.
        grid: Where to sample.
        pupil: Aberrations; none by default.
        oversample: A factor on the method's own sample counts: above 1 for a more exact result,
            below 1 for a faster one.
        integrate_pixels: Integrate the intensity over each pixel, as a camera does, rather than
            sample its centre. `field` always gives point samples.
        max_aberration: The RMS wavefront error, in µm, that the sampling leaves room for, in the
            pupil's modes. By default there is room for the pupil as it is or 0.05, whichever is
            more, and for 0.4 if the pupil is traced.
    """

    microscope: Microscope
    pupil: Pupil
    oversample: float = eqx.field(static=True)
    max_aberration: float | None = eqx.field(static=True)
    _plan: Plan = eqx.field(repr=False)

    needs_symmetry: ClassVar[bool] = False
    """Whether the method takes rotationally symmetric pupils only."""
    _periodic: ClassVar[bool] = False
    """Whether light that leaves the method's window wraps around."""

    def __init__(
        self,
        microscope: Microscope,
        grid: Grid,
        pupil: Pupil | None = None,
        *,
        oversample: float = 1.0,
        integrate_pixels: bool = False,
        max_aberration: float | None = None,
    ) -> None:
        pupil = Pupil() if pupil is None else pupil
        for value, kind in ((microscope, Microscope), (grid, Grid), (pupil, Pupil)):
            if not isinstance(value, kind):
                raise ValueError(
                    f"Expected a dp.{kind.__name__}, but got a {type(value).__name__}. "
                    f"Call dp.{type(self).__name__}(microscope, grid, pupil)."
                )
        if not 0 < oversample < math.inf:
            raise ValueError(f"oversample={oversample} must be positive; 1 is the default.")
        if max_aberration is not None and not 0 <= max_aberration < 10:
            raise ValueError(f"max_aberration={max_aberration} must be 0 to 10 µm RMS.")
        self.microscope, self.grid, self.pupil = microscope, grid, pupil
        self.oversample, self.max_aberration = float(oversample), max_aberration
        self._refuse_unsupported()
        self._plan = self._planned(Room(), None, integrate_pixels)

    @property
    def sampling(self) -> Sampling:
        """The sample counts, whose kind depends on the method."""
        return self._plan.sampling

    @property
    def integrate_pixels(self) -> bool:
        """Whether the intensity is integrated over each pixel."""
        return self._plan.pixels is not None

    def __call__(
        self, position: Numbers | None = None, *, true_depth: bool = False
    ) -> Float[Array, "z y x"]:
        """The share of the collected light in each pixel; a plane of an unbounded grid sums to 1.

        `position` moves the emitter to (z, y, x), in µm, and is differentiable. A traced one has
        room for a few pixels and a depth of focus, unless `with_room` has given more.

        With `true_depth`, z is how much deeper in the sample than `microscope.depth` the emitter
        lies, while the stage stays. Without, z shifts the focus, which is the same only if the
        sample's index is the immersion's.
        """
        return _intensity(*self._ready(position, true_depth))

    def field(
        self, position: Numbers | None = None, *, true_depth: bool = False
    ) -> Complex[Array, "component z y x"]:
        """The complex field, whose squared magnitudes sum to the point-sampled intensity.

        The components are x, y and z. Unpolarized light has six, those of x-polarized and then of
        y-polarized light, and scalar light has one.
        """
        return _field(*self._ready(position, true_depth))

    @property
    def cutoff(self) -> Cutoff:
        return self.microscope.cutoff

    def collected_power(self) -> Float[Array, ""]:
        """The light that passes the pupil, relative to an isotropic emitter's without any loss.

        The PSF is normalised by it, so weight by it when adding PSFs of different dipoles. A
        dipole's powers behind two crossed analysers add up to its power without one.
        """
        return collected_power(self.microscope, self.pupil)

    def on(self, grid: Grid) -> Self:
        if not isinstance(grid, Grid):
            raise ValueError(f"Expected a dp.Grid, but got a {type(grid).__name__}.")
        moved = eqx.tree_at(lambda model: model.grid, self, grid)
        moved._refuse_unsupported()
        return moved._replanned()

    def replace(self, microscope: Microscope | None = None, pupil: Pupil | None = None) -> Self:
        """This model with other optics, which may be traced, and the same sampling if that holds.

        A traced value of the microscope gets wide room, such as a third of the wavelength.
        """
        model = self._with_optics(microscope or self.microscope, pupil or self.pupil)
        if microscope is not None and self._plan.range is not None:
            traced = [
                name for name, leaf in named_leaves(microscope).items() if concrete(leaf) is None
            ]
            model = model._with_at_least(room_when_traced(traced, self._plan.reach))
        return model._settled(None, trust=False)

    def unchecked(self) -> Self:
        return self._with_plan(dataclasses.replace(self._plan, range=None))

    def _with_room(self, room: Room) -> Self:
        return self._replanned(dict(room.amounts))

    def _with_optics(self, scope: Microscope, pupil: Pupil) -> Self:
        return eqx.tree_at(lambda model: (model.microscope, model.pupil), self, (scope, pupil))

    def _with_plan(self, plan: Plan) -> Self:
        return eqx.tree_at(lambda model: model._plan, self, plan)

    def _with_at_least(self, room: dict[str, float]) -> Self:
        """This model, planned anew unless it has that room already."""
        have = self._plan.reach.room
        return self if have.joined(room) == have else self._replanned(room)

    def _replanned(self, more: dict[str, float] | None = None) -> Self:
        """For the values as they are now, with the same room and `more`."""
        reach = self._plan.reach
        plan = self._planned(reach.room.joined(more or {}), reach, self.integrate_pixels)
        return self._with_plan(plan)

    def _planned(self, room: Room, before: Reach | None, integrate_pixels: bool) -> Plan:
        scope, pupil, wide = guessed(self.microscope, self.pupil, before)
        if self.max_aberration is not None:
            wide.pop("zernike", None)
        scope.__check_init__()
        check_scale(scope, self.grid)
        grid, room = self.grid, room.joined(wide)
        reach = Reach(scope, pupil, room, grid, self.max_aberration, self.needs_symmetry)
        probe, valid = reach.planned(type(self).__name__, self._periodic)
        rule = PixelRule.plan(probe.scope, grid, self.oversample) if integrate_pixels else None
        pixels = None if rule is None else (rule, self._count(probe, rule.canvas(grid)))
        return Plan(self._count(probe, grid), pixels, valid, reach, probe.scope)

    def _holds(self, position: np.ndarray | None = None) -> bool:
        """Whether the plan holds for those values that are known."""
        valid, reach = self._plan.range, self._plan.reach
        if valid is None:
            return True
        scope, pupil, _ = guessed(self.microscope, self.pupil, reach)
        same_kind = _kind((scope, pupil)) == _kind((reach.scope, reach.pupil))
        return same_kind and valid.holds(scope, _at(pupil, position))

    def _settled(self, position: AnyArray | None, trust: bool) -> Self:
        if self._plan.range is None:
            return self
        if trust:
            self._refuse_unsupported()
        model = self if self._holds() else self._replanned()
        place = None if position is None else concrete(position)
        if position is not None and place is None:
            model = model._with_at_least(model._room_for(None))
        elif place is not None and not model._holds(place):
            model = model._replanned(model._room_for(place))
        return model.unchecked() if trust else model

    def _room_for(self, position: np.ndarray | None) -> dict[str, float]:
        """The room for an emitter, in few steps so that positions share compiled programs."""
        scope, planned = self._plan.reach.scope, self._plan.reach.pupil._shift
        if position is not None:
            position = position if planned is None else position - np.asarray(planned)
            least = 0.5 * scope.wavelength / scope.rim
            far = abs(position[0]), np.abs(position[1:]).max()
            axial, lateral = (round_up_geometrically(max(way, least), 1) for way in far)
            return {"axial": axial, "lateral": lateral}
        if "axial" in dict(self._plan.reach.room.amounts):
            return {}
        lateral = max(4 * max(self.grid.spacing[1:]), 1.5 * scope.wavelength / scope.rim)
        return {"axial": 1 / scope.cutoff[0], "lateral": lateral}

    def _focus_per_depth(self) -> AnyArray:
        return self.microscope.n_immersion / self.microscope.n_sample

    def _deeper(self, change: AnyArray) -> Self:
        model, scope, reach = self, self.microscope, self._plan.reach
        depth = scope.depth + change
        if self._plan.range is not None:
            depth = depth * in_the_sample(scope, depth)
            if concrete(change) is None:
                room = dict(reach.room.amounts) | self._room_for(None)
                way, ratio = room["axial"], reach.scope.n_immersion / reach.scope.n_sample
                room |= {"axial": way * float(ratio), "depth": way + reach.room["microscope.depth"]}
                model = self._with_at_least(room)
        return model._with_optics(scope._changed(depth=depth), self.pupil)

    def _point_sampled(self) -> Self:
        return self._with_plan(dataclasses.replace(self._plan, pixels=None))

    def _ready(self, position: Numbers | None, true_depth: bool) -> tuple[Self, Array | None]:
        self._refuse_unsupported()
        return ready(self, position, true_depth)

    def _guarded(self, position: Array | None) -> Self:
        """Under `jit`: the model with its emitter in place, which warns if its plan does not hold."""
        scope, pupil = self.microscope, _at(self.pupil, position)
        if (valid := self._plan.range) is not None:
            passed = valid.limits.guard(valid.measure(*jax.lax.stop_gradient((scope, pupil))))
            scope = scope.at_wavelength(scope.wavelength * passed)
        return self._with_optics(scope, pupil)

    def _refuse_unsupported(self) -> None:
        """Raise if the method cannot represent the model's optics or grid."""

    @abc.abstractmethod
    def _count(self, probe: Probe, grid: Grid) -> Sampling:
        """Choose the sampling, as a hashable value."""

    @abc.abstractmethod
    def _field(self, grid: Grid, sampling: Sampling) -> Array:
        """The normalised field at the points of `grid`."""

    def _intensity(self, grid: Grid, sampling: Sampling) -> Array:
        """The intensity at the points of `grid`. Methods override this with a shorter way."""
        return abs2(self._field(grid, sampling)).sum(axis=0)


def normalisation(scope: Microscope, grid: Grid, power: Array) -> Array:
    """The factor on `∬ P exp(...) d²s` that makes a plane sum to 1, given `power = ∬ |P|² d²s`."""
    return (grid.pixel_area / power) ** 0.5 / scope.wavelength


def _kind(optics: Tree) -> tuple:
    """All about the optics but their values."""
    leaves, structure = jax.tree.flatten(optics)
    return structure, [np.shape(leaf) for leaf in leaves]


def _at(pupil: Pupil, position: AnyArray | None) -> Pupil:
    if position is None:
        return pupil
    return eqx.tree_at(lambda pupil: pupil._shift, pupil, position, is_leaf=lambda x: x is None)


@Program
def _intensity(model: Method, position: Array | None) -> Array:
    model = model._guarded(position)
    if model._plan.pixels is None:
        return model._intensity(model.grid, model.sampling)
    rule, sampling = model._plan.pixels
    return rule.integrate(model._intensity(rule.canvas(model.grid), sampling), model.grid)


@jax.jit
def _field(model: Method, position: Array | None) -> Array:
    return model._guarded(position)._field(model.grid, model.sampling)
