"""What the methods with a Cartesian pupil share."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxtyping import Array

from ...optics._grid import Grid
from .._base import Method, Sampling
from .._edges import with_slopes_of
from ..planning._probe import Probe
from ..polar._polar import PolarSampling, plan_polar, polar_field, polar_intensity
from ._cartesian import continuation


class CartesianMethod(Method):
    """Each kind of `sampling` has a field `rings`, which `_rings` fills."""

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would make one from the fields.

    def _rings(self, probe: Probe, grid: Grid, hard_rim: bool = False) -> PolarSampling | None:
        """The rule for the derivatives by the microscope and the masks, if the pupil has an edge."""
        scope = probe.scope
        critical = min(scope.indices) < scope.rim + continuation(scope)
        return plan_polar(probe, grid, 1.0) if hard_rim or critical or probe.pupil.steps else None

    def _field(self, grid: Grid, sampling: Sampling) -> Array:
        return self._by(type(self)._sampled_field, polar_field, grid, sampling)

    def _intensity(self, grid: Grid, sampling: Sampling) -> Array:
        return self._by(type(self)._sampled_intensity, polar_intensity, grid, sampling)

    def _by(self, sampled: Callable, exact: Callable, grid: Grid, sampling: Sampling) -> Array:
        if (rings := sampling.rings) is None:
            return sampled(self, grid, sampling)
        return with_slopes_of(
            lambda scope, pupil: exact(scope, pupil, grid, rings),
            lambda scope, pupil: sampled(self._with_optics(scope, pupil), grid, sampling),
            self.microscope,
            self.pupil,
        )

    @abc.abstractmethod
    def _sampled_field(self, grid: Grid, sampling: Sampling) -> Array: ...

    @abc.abstractmethod
    def _sampled_intensity(self, grid: Grid, sampling: Sampling) -> Array: ...
