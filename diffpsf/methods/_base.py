"""`Method`, the abstract base of the algorithms that compute a PSF from a pupil.

A subclass implements `_field` and `_choose_sampling`. The sampling is the set of sample counts. It is
fixed when the model is built, and stays valid while each parameter is within a margin of its value then.
A plan holds the sampling and this valid range. If the optics leave the range outside `jit`, the model
makes a new plan. Under `jit` it can only warn. An unchecked model, whose range is None, does neither.
"""

import abc
import dataclasses
import math
from typing import ClassVar, Generic, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._types import Numbers
from ..numerics._arrays import abs2, concrete_or_none
from ..numerics._programs import Program
from ..numerics._runtime_check import exportable
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._model import Cutoff, Model, check_depth, prepare_for_jit
from ._rings import collected_power
from .planning import _replanning as replanning
from .planning._margin import SamplingMargin
from .planning._replanning import Plan, SamplingT
from .planning._worst_case import WorstCaseOptics


class Method(Model, Generic[SamplingT]):
    """A PSF model: call it for the intensity, and differentiate it like any Equinox module.

    Its array leaves are the physical parameters in `microscope` and `pupil`. The sample counts in
    `sampling` are static. The constructor chooses them for the given optics plus a small margin,
    which `with_room` widens.

    Args:
        microscope: The optics.
        grid: Where to sample.
        pupil: Aberrations; none by default.
        oversample: A factor on the method's default sample counts: above 1 for a more exact result,
            below 1 for a faster one.
        integrate_pixels: Integrate the intensity over each pixel, as a camera does, rather than
            sample its centre. `field` always gives point samples.
        max_aberration: The largest RMS wavefront error in the pupil's modes, in µm, that the sampling
            must resolve. The default is the pupil's own but at least 0.05, or 0.4 for a traced pupil.
    """

    microscope: Microscope
    pupil: Pupil
    oversample: float = eqx.field(static=True)
    max_aberration: float | None = eqx.field(static=True)
    _plan: Plan[SamplingT] = eqx.field(repr=False)

    needs_symmetry: ClassVar[bool] = False  # whether the pupil must be rotationally symmetric
    _periodic: ClassVar[bool] = False  # whether light wraps around the edges of the computed window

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
        margin = SamplingMargin()  # No extra margin: the plan gets only the small default one.
        self._plan = replanning.make_plan(self, margin, old=None, integrate=integrate_pixels)

    @abc.abstractmethod
    def _choose_sampling(self, worst_case: WorstCaseOptics, grid: Grid) -> SamplingT:
        """Return sample counts that resolve `worst_case`, the most demanding optics to expect."""

    @abc.abstractmethod
    def _field(self, grid: Grid, sampling: SamplingT) -> Complex[Array, "component z y x"]:
        """Return the field at the points of `grid`, scaled by `normalisation`."""

    def _intensity(self, grid: Grid, sampling: SamplingT) -> Float[Array, "z y x"]:
        """Return the intensity at the points of `grid`. Subclasses override this with faster code."""
        return abs2(self._field(grid, sampling)).sum(axis=0)

    def _refuse_unsupported(self) -> None:
        """Raise if the method cannot represent the model's optics or grid."""

    @property
    def sampling(self) -> SamplingT:
        """The sample counts, as a named tuple whose fields depend on the method."""
        return self._plan.sampling

    @property
    def integrate_pixels(self) -> bool:
        """Whether the intensity is integrated over each pixel."""
        return self._plan.pixels is not None  # This is the quadrature rule over the pixels.

    @property
    def cutoff(self) -> Cutoff:  # the highest axial and lateral frequencies of the PSF
        return self.microscope.cutoff

    def __call__(
        self, position: Numbers | None = None, *, true_depth: bool = False
    ) -> Float[Array, "z y x"]:
        """Return each pixel's fraction of the collected light. A plane of an unbounded grid sums to 1.

        `position` moves the emitter to (z, y, x), in µm, and is differentiable. A traced position may
        move by a few pixels and one depth of focus, unless `with_room` has widened that margin.

        With `true_depth`, the emitter lies z deeper than `microscope.depth` and the stage stays still.
        Otherwise z shifts the focus, which is equivalent only if sample and immersion have one index.
        """
        self._refuse_unsupported()
        # `prepare_for_jit` returns the model with a valid sampling, and the shift of the PSF.
        return _intensity(*prepare_for_jit(self, position, true_depth))

    def field(
        self, position: Numbers | None = None, *, true_depth: bool = False
    ) -> Complex[Array, "component z y x"]:
        """Return the complex field, whose squared magnitudes sum to the point-sampled intensity.

        The components are x, y and z. Unpolarized light has six, those of x-polarized and then of
        y-polarized light, and scalar light has one.
        """
        self._refuse_unsupported()
        return _field(*prepare_for_jit(self, position, true_depth))

    def collected_power(self) -> Float[Array, ""]:
        """Return the power that passes the pupil, relative to an isotropic emitter's without any loss.

        The PSF is normalised by this power, so use it as the weight when adding PSFs of different
        dipoles. A dipole's powers behind two crossed analysers add up to its power without an analyser.
        """
        return collected_power(self.microscope, self.pupil)

    def on(self, grid: Grid) -> Self:  # the same model on another grid
        if not isinstance(grid, Grid):
            raise ValueError(f"Expected a dp.Grid, but got a {type(grid).__name__}.")
        moved = eqx.tree_at(lambda model: model.grid, self, grid)
        moved._refuse_unsupported()
        return moved._replanned()

    def replace(self, microscope: Microscope | None = None, pupil: Pupil | None = None) -> Self:
        """Return this model with other optics, which may be traced. The sampling changes only if needed.

        A traced parameter of the microscope gets a wide margin, such as a third of the wavelength.
        """
        model = self._with_optics(microscope or self.microscope, pupil or self.pupil)
        if microscope is not None and self._plan.valid_range is not None:
            model = replanning.with_margin_for_traced_microscope(model)
        return model._with_valid_sampling(position=None, drop_checks=False)

    def unchecked(self) -> Self:
        return self._with_plan(dataclasses.replace(self._plan, valid_range=None))

    def _point_sampled(self) -> Self:
        return self._with_plan(dataclasses.replace(self._plan, pixels=None))

    def _with_optics(self, scope: Microscope, pupil: Pupil) -> Self:
        return eqx.tree_at(lambda model: (model.microscope, model.pupil), self, (scope, pupil))

    def _with_plan(self, plan: Plan[SamplingT]) -> Self:
        return eqx.tree_at(lambda model: model._plan, self, plan)

    def _replanned(self, min_margins: dict[str, float] | None = None) -> Self:
        return replanning.replan(self, min_margins or {})

    def _with_margin(self, margin: SamplingMargin) -> Self:
        return self._replanned(min_margins=dict(margin.amounts))  # by parameter name

    def _sampling_is_valid(self) -> bool:
        return replanning.plan_is_valid(self)

    def _with_valid_sampling(self, position: Array | np.ndarray | None, drop_checks: bool) -> Self:
        """Plan again if needed. With `drop_checks`, return the result as an unchecked model."""
        if self._plan.valid_range is None:
            return self
        if drop_checks:
            self._refuse_unsupported()
        model = replanning.with_valid_plan(self, position)
        return model.unchecked() if drop_checks else model

    def _focus_per_depth(self) -> Array:  # how far the paraxial focus moves per µm of depth
        return self.microscope.n_immersion / self.microscope.n_sample

    def _with_deeper_emitter(self, change: ArrayLike) -> Self:
        model, depth = self, self.microscope.depth + change
        if self._plan.valid_range is not None:
            # `check_depth` returns 1. Unless that result is used, the compiler drops the check.
            depth = depth * check_depth(self.microscope, depth)
            if concrete_or_none(change) is None:
                model = replanning.with_margin_for_traced_depth(self)
        return model._with_optics(self.microscope._replace_fields(depth=depth), self.pupil)


def normalisation(scope: Microscope, grid: Grid, power: Float[Array, ""]) -> Float[Array, ""]:
    """Return the factor on the diffraction integral that makes the intensity in a plane sum to 1.

    `power` is ∬ |P|² d²s, for the pupil field P at the lateral directions s = n sin θ (cos φ, sin φ).
    """
    return (grid.pixel_area / power) ** 0.5 / scope.wavelength


@Program  # like `jax.jit`, but it can compile in the background and store the executable
def _intensity(model: Method[SamplingT], position: Array | None) -> Float[Array, "z y x"]:
    model = model._with_optics(*replanning.runtime_checked_optics(model, position))
    if model._plan.pixels is None:
        return model._intensity(model.grid, model.sampling)
    rule, sampling = model._plan.pixels
    return rule.integrate(model._intensity(rule.sample_grid(model.grid), sampling), model.grid)


@exportable  # This lets `jax.export` handle the runtime check.
@jax.jit
def _field(model: Method[SamplingT], position: Array | None) -> Complex[Array, "component z y x"]:
    model = model._with_optics(*replanning.runtime_checked_optics(model, position))
    return model._field(model.grid, model.sampling)
