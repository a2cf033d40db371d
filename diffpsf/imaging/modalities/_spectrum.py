"""Emission over a band of wavelengths."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._types import Numbers
from ...methods._base import Method
from ...methods._model import Cutoff
from ...numerics._arrays import AnyArray, concrete
from ...numerics._blocks import sum_blocks
from ...optics._checks import as_leaf
from ...optics._grid import Grid
from ...optics._microscope import Microscope, as_wavelength
from ._composite import Composite, OwnLimits, room_of, value_of


@final
class Polychromatic(Composite):
    """The mean of a method's PSF over a spectrum. Indices and wavefront are the same at all colours.

    Args:
        model: Its own wavelength is ignored.
        wavelengths: In vacuum, in µm.
        weights: The detected photons at each, in any unit; equal by default.
    """

    model: Method
    wavelengths: Float[Array, " colour"]
    weights: Float[Array, " colour"]

    def __init__(self, model: Method, wavelengths: Numbers, weights: Numbers | None = None) -> None:
        if not isinstance(model, Method):
            raise ValueError(
                f"model is a {type(model).__name__}; give a method, such as dp.Polar(...)."
            )
        self.grid, self.wavelengths = (
            model.grid,
            jnp.ravel(as_leaf("wavelengths", wavelengths, None)),
        )
        colours = value_of(self.wavelengths, "wavelengths")
        self.weights = as_leaf(
            "weights", [1] * len(colours) if weights is None else weights, colours.shape
        )
        if (known := concrete(self.weights)) is not None and (known.sum() <= 0 or known.min() < 0):
            raise ValueError("weights must not be negative, and at least one must be positive.")
        # The shortest wavelength needs the finest sampling.
        shortest, _ = (as_wavelength(colour) for colour in (colours.min(), colours.max()))
        spare = room_of(model)["wavelengths"]
        self.model = _at(model, shortest)._replanned({"wavelength": spare} if spare else {})
        self._limits = OwnLimits()

    def _settled_parts(self, position: AnyArray | None, trust: bool) -> Self:
        # The shortest wavelength decides. If they are traced, each colour checks itself.
        model, colours = self.model, concrete(self.wavelengths)
        if colours is not None:
            model = _at(model, colours.min())._settled(position, False)
        plan = (model.unchecked() if trust else model)._plan
        return eqx.tree_at(lambda spectrum: spectrum.model._plan, self, plan)

    def _psf(self, position: Array | None) -> Array:
        colours = self.wavelengths, self.weights / self.weights.sum()
        return sum_blocks(lambda colour: colour[1] * _at(self.model, colour[0])(position), colours)

    def on(self, grid: Grid) -> Self:
        return type(self)(self.model.on(grid), self.wavelengths, self.weights)

    @property
    def microscope(self) -> Microscope:
        """At the mean wavelength, which sets a pinhole's Airy unit."""
        mean = (self.wavelengths * self.weights).sum() / self.weights.sum()
        return self.model.microscope.at_wavelength(mean)

    @property
    def cutoff(self) -> Cutoff:
        return self.model.microscope.at_wavelength(self.wavelengths.min()).cutoff


def _at(model: Method, wavelength: AnyArray) -> Method:
    return model._with_optics(model.microscope.at_wavelength(wavelength), model.pupil)
