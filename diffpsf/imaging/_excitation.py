"""Ways of shaping the excitation: two photons, depletion, and two opposed objectives."""

from typing import Any, Self, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..methods._base import Method
from ..methods._model import Model, check_models
from ..numerics._arrays import abs2, compiled
from ..optics._checks import as_leaf, known
from ..optics._grid import Grid
from ..optics._microscope import Microscope


def _check_method(name: str, model: Any) -> None:
    if not isinstance(model, Method):
        raise ValueError(
            f"{name} is a {type(model).__name__}; give a method, such as dp.Polar(...)."
        )


@final
class TwoPhoton(Model):
    """The square of the excitation, whose model has the laser's own wavelength."""

    excitation: Model

    def __init__(self, excitation: Model) -> None:
        check_models(excitation=excitation)
        self.grid, self.excitation = excitation.grid, excitation

    def __call__(self, position: Any = None) -> Float[Array, "z y x"]:
        return self.excitation(position) ** 2

    def on(self, grid: Grid) -> Self:
        return type(self)(self.excitation.on(grid))

    @property
    def cutoff(self) -> tuple[Any, Any]:
        return 2 * self.excitation.cutoff[0], 2 * self.excitation.cutoff[1]


@final
class STED(Model):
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

    def __init__(self, excitation: Model, depletion: Method, saturation: Any) -> None:
        check_models(excitation=excitation, depletion=depletion)
        _check_method("depletion", depletion)
        self.grid, self.excitation, self.depletion = excitation.grid, excitation, depletion
        self.saturation = as_leaf("saturation", saturation)
        if known(self.saturation) < 0:
            raise ValueError(f"saturation={known(self.saturation):g} must not be negative.")

    def __call__(self, position: Any = None) -> Float[Array, "z y x"]:
        scope = self.depletion.microscope
        peak = np.pi * (scope.na / scope.wavelength) ** 2 * self.grid.pixel_area
        return self.excitation(position) * 2 ** (-self.saturation * self.depletion(position) / peak)

    def on(self, grid: Grid) -> Self:
        return type(self)(self.excitation.on(grid), self.depletion.on(grid), self.saturation)

    @property
    def cutoff(self) -> tuple[Any, Any]:
        """Depletion has no hard cut-off. This is where its spectrum has become negligible."""
        growth = self.saturation**0.5 * 0.8
        axial, lateral = (
            a + growth * b
            for a, b in zip(self.excitation.cutoff, self.depletion.cutoff, strict=True)
        )
        return axial, lateral


@final
class FourPi(Model):
    """A beam that interferes with its mirror image from an opposed objective, each with half the power.

    As the excitation of a `Confocal` it gives 4Pi of type A, as its detection type B, and as both C.

    Args:
        beam: The focus of one objective.
        phase: Between the two arms, in radians. 0 is bright in the middle.
    """

    beam: Method
    phase: Float[Array, ""]

    def __init__(self, beam: Method, phase: Any = 0.0) -> None:
        _check_method("beam", beam)
        self.grid, self.phase = beam.grid, as_leaf("phase", phase)
        both = np.unique(np.concatenate([self.grid.z, -self.grid.z]).round(9))
        self.beam = beam.on(Grid(self.grid.shape[1:], self.grid.spacing, z=both))

    @compiled
    def __call__(self, position: Any = None) -> Float[Array, "z y x"]:
        here, mirrored = (
            np.abs(self.beam.grid.z - z[:, None]).argmin(axis=1)
            for z in (self.grid.z, -self.grid.z)
        )
        first = second = self.beam.field(position)
        if position is not None:
            second = self.beam.field(jnp.asarray(position) * np.array([-1, 1, 1]))
        # A mirror turns the field's z component around as well.
        signs = np.resize([1, 1, -1], len(first))[:, None, None, None]
        return (
            abs2(first[:, here] + jnp.exp(1j * self.phase) * signs * second[:, mirrored]).sum(0) / 2
        )

    def on(self, grid: Grid) -> Self:
        return type(self)(self.beam.on(grid), self.phase)

    @property
    def microscope(self) -> Microscope:
        return self.beam.microscope

    @property
    def cutoff(self) -> tuple[Any, Any]:
        return 2 * self.microscope.n_immersion / self.microscope.wavelength, self.beam.cutoff[1]
