"""What all methods share."""

import abc
import inspect
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
from jaxtyping import Array, Complex, Float

from ..numerics._arrays import abs2
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._model import Model
from ._pixels import PixelRule
from ._probe import Probe, check_scale, make_probe
from ._rings import collected_power


class Method(Model):
    """A PSF model: call it for the intensity, and differentiate it like any Equinox module.

    Its array leaves are the physical parameters in `microscope` and `pupil`. The sample counts in
    `sampling` are static, and chosen here for the optics and the grid as they are now.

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
    sampling: Any = eqx.field(static=True)
    _pixels: tuple[PixelRule, Any] | None = eqx.field(static=True, repr=False)

    needs_symmetry: ClassVar[bool] = False
    """Whether the method takes rotationally symmetric pupils only."""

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

        probe = make_probe(microscope, pupil, max_aberration)
        check_scale(probe.scope, grid)
        self.sampling = self._plan(probe, grid)
        rule = PixelRule.plan(probe.scope, grid, oversample) if integrate_pixels else None
        self._pixels = None if rule is None else (rule, self._plan(probe, rule.canvas(grid)))

    @property
    def integrate_pixels(self) -> bool:
        """Whether the intensity is integrated over each pixel."""
        return self._pixels is not None

    def __call__(self, position: Any = None) -> Float[Array, "z y x"]:
        """The share of the collected light in each pixel; a plane of an unbounded grid sums to 1.

        `position` moves the emitter to (z, y, x), in µm, and is differentiable. The sampling is
        chosen for the origin, so keep it within a few pixels and a depth of focus.
        """
        return _intensity(self._ready(position))

    def field(self, position: Any = None) -> Complex[Array, "component z y x"]:
        """The complex field, whose squared magnitudes sum to the point-sampled intensity.

        The components are x, y and z. Unpolarized light has six, those of x-polarized and then of
        y-polarized light, and scalar light has one.
        """
        return _field(self._ready(position))

    @property
    def cutoff(self) -> tuple[Any, Any]:
        return self.microscope.cutoff

    def collected_power(self) -> Float[Array, ""]:
        """The light that passes the pupil, relative to an isotropic emitter's without any loss.

        The PSF is normalised by it, so weight by it when adding PSFs of different dipoles.
        """
        return collected_power(self.microscope, self.pupil)

    def on(self, grid: Grid) -> Self:
        arguments = inspect.signature(type(self).__init__).parameters.values()
        options = {a.name: getattr(self, a.name) for a in arguments if a.kind is a.KEYWORD_ONLY}
        return type(self)(self.microscope, grid, self.pupil, **options)

    def replace(self, microscope: Microscope | None = None, pupil: Pupil | None = None) -> Self:
        """This model with other optics and the same sampling. The new values may be traced."""
        model = self._with_optics(microscope, pupil)
        return model if microscope is None else model._without_shortcuts(if_traced=True)

    def _with_optics(self, microscope: Microscope | None, pupil: Pupil | None = None) -> Self:
        """`replace`, for callers who know that the cut-offs are no higher than planned for."""
        return eqx.tree_at(
            lambda model: (model.microscope, model.pupil),
            self,
            (microscope or self.microscope, pupil or self.pupil),
        )

    def _ready(self, position: Any) -> Self:
        self._refuse_unsupported()
        model = self._without_shortcuts(if_traced=False)
        return model if position is None else model.replace(pupil=self.pupil.shifted(position))

    def _without_shortcuts(self, if_traced: bool) -> Self:
        """This model without any shortcut that its microscope has outgrown or, `if_traced`, may."""
        return self

    def _refuse_unsupported(self) -> None:
        """Raise if the method cannot represent the model's optics or grid."""

    @abc.abstractmethod
    def _plan(self, probe: Probe, grid: Grid) -> Any:
        """Choose the sampling, as a hashable value."""

    @abc.abstractmethod
    def _field(self, grid: Grid, sampling: Any) -> Array:
        """The normalised field at the points of `grid`."""

    def _intensity(self, grid: Grid, sampling: Any) -> Array:
        """The intensity at the points of `grid`. Methods override this with a shorter way."""
        return abs2(self._field(grid, sampling)).sum(axis=0)


def normalisation(scope: Microscope, grid: Grid, power: Array) -> Array:
    """The factor on `∬ P exp(...) d²s` that makes a plane sum to 1, given `power = ∬ |P|² d²s`."""
    return (grid.pixel_area / power) ** 0.5 / scope.wavelength


@jax.jit
def _intensity(model: Method) -> Array:
    if model._pixels is None:
        return model._intensity(model.grid, model.sampling)
    rule, sampling = model._pixels
    return rule.integrate(model._intensity(rule.canvas(model.grid), sampling), model.grid)


@jax.jit
def _field(model: Method) -> Array:
    return model._field(model.grid, model.sampling)
