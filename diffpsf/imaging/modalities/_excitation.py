"""Ways of shaping the excitation: two photons, depletion, and two opposed objectives."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._types import Number
from ...methods._base import Method
from ...methods._depth import is_mismatched
from ...methods._model import Cutoff, Model, check_models
from ...numerics._arrays import AnyArray, abs2
from ...numerics._leaves import with_leaves
from ...optics._checks import as_leaf, known
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ._composite import Composite, OwnLimits


def _check_method(name: str, model: object) -> None:
    if not isinstance(model, Method):
        raise ValueError(
            f"{name} is a {type(model).__name__}; give a method, such as dp.Polar(...)."
        )


@final
class TwoPhoton(Composite):
    """The square of the excitation, whose model has the laser's own wavelength."""

    excitation: Model

    def __init__(self, excitation: Model) -> None:
        check_models(excitation=excitation)
        self.grid, self.excitation = excitation.grid, excitation
        self._limits = OwnLimits()

    def _psf(self, position: Array | None) -> Array:
        return self.excitation(position) ** 2

    def on(self, grid: Grid) -> Self:
        return type(self)(self.excitation.on(grid))

    @property
    def cutoff(self) -> Cutoff:
        return 2 * self.excitation.cutoff[0], 2 * self.excitation.cutoff[1]


@final
class STED(Composite):
    """Pulsed depletion: the PSF times `2^(−I / I_sat)`, with I the depletion beam's intensity.

    Args:
        excitation: The PSF without depletion, often a `Confocal`.
        depletion: The beam, such as circular light through a `Vortex`, on the same grid.
        saturation: The beam's power, as the peak that it would reach in a perfect paraxial focus,
            over I_sat. A doughnut's crest reaches about a third of that.
    """

    excitation: Model
    depletion: Method
    saturation: Float[Array, ""]

    def __init__(self, excitation: Model, depletion: Method, saturation: Number) -> None:
        check_models(excitation=excitation, depletion=depletion)
        _check_method("depletion", depletion)
        self.grid, self.excitation, self.depletion = excitation.grid, excitation, depletion
        self.saturation = as_leaf("saturation", saturation)
        self._limits = OwnLimits()
        if known(self.saturation) < 0:
            raise ValueError(f"saturation={known(self.saturation):g} must not be negative.")

    def _psf(self, position: Array | None) -> Array:
        scope = self.depletion.microscope
        peak = np.pi * (scope.na / scope.wavelength) ** 2 * self.grid.pixel_area
        return self.excitation(position) * 2 ** (-self.saturation * self.depletion(position) / peak)

    def on(self, grid: Grid) -> Self:
        return type(self)(self.excitation.on(grid), self.depletion.on(grid), self.saturation)

    @property
    def cutoff(self) -> Cutoff:
        """Depletion has no hard cut-off. This is where its spectrum has become negligible."""
        growth = self.saturation**0.5 * 0.8
        axial, lateral = (
            a + growth * b
            for a, b in zip(self.excitation.cutoff, self.depletion.cutoff, strict=True)
        )
        return axial, lateral


@final
class FourPi(Composite):
    """A beam that interferes with its mirror image from an opposed objective, each with half the power.

    As the excitation of a `Confocal` it gives 4Pi of type A, as its detection type B, and as both C.

    Args:
        beam: The focus of one objective.
        phase: Between the two arms, in radians. 0 is bright in the middle.
    """

    beam: Method
    phase: Float[Array, ""]

    def __init__(self, beam: Method, phase: Number = 0.0) -> None:
        _check_method("beam", beam)
        self.grid, self.phase = beam.grid, as_leaf("phase", phase)
        both = np.unique(np.concatenate([self.grid.z, -self.grid.z]).round(9))
        self.beam = beam.on(Grid(self.grid.shape[1:], self.grid.spacing, z=both))
        self._limits = OwnLimits()

    def _psf(self, position: Array | None) -> Array:
        here, mirrored = (
            np.abs(self.beam.grid.z - z[:, None]).argmin(axis=1)
            for z in (self.grid.z, -self.grid.z)
        )
        beam, other, weights = self.beam, self.beam, (1.0, 1.0)
        if (dipole := beam.microscope.dipole) is not None:
            # The second objective sees the dipole's mirror image, and may collect more or less of it.
            other = with_leaves(beam, {"microscope.dipole.polar": np.pi - dipole.polar})
            powers = jnp.stack([beam.collected_power(), other.collected_power()])
            weights = jnp.sqrt(powers / powers.mean())
        first = second = beam.field(position)
        if position is not None or dipole is not None:
            second = other.field(None if position is None else position * np.array([-1, 1, 1]))
        # A mirror turns the field's z component around as well.
        signs = np.resize([1, 1, -1], len(first))[:, None, None, None]
        second = weights[1] * jnp.exp(1j * self.phase) * signs * second[:, mirrored]
        return abs2(weights[0] * first[:, here] + second).sum(0) / 2

    def _settled_parts(self, position: AnyArray | None, trust: bool) -> Self:
        beam = self.beam._settled(position, False)
        if position is not None:
            beam = beam._settled(position * np.array([-1, 1, 1]), False)
        return eqx.tree_at(lambda model: model.beam, self, beam.unchecked() if trust else beam)

    def _deeper(self, change: AnyArray) -> Self:
        if is_mismatched(self.beam._plan.reach.scope):
            raise ValueError(
                "true_depth needs a 4Pi's n_sample to equal its n_immersion, since the second "
                "objective's way through the sample is not modelled. Leave out true_depth."
            )
        return self

    @property
    def integrate_pixels(self) -> bool:
        """Never, since it adds fields."""
        return False

    def on(self, grid: Grid) -> Self:
        return type(self)(self.beam.on(grid), self.phase)

    @property
    def microscope(self) -> Microscope:
        return self.beam.microscope

    @property
    def cutoff(self) -> Cutoff:
        return 2 * self.microscope.n_immersion / self.microscope.wavelength, self.beam.cutoff[1]
