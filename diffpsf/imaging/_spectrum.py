"""Emission over a band of wavelengths."""

from typing import Any, Self, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..methods._base import Method
from ..methods._model import Model
from ..numerics._arrays import compiled, concrete
from ..numerics._blocks import sum_blocks
from ..optics._checks import as_leaf
from ..optics._grid import Grid
from ..optics._microscope import Microscope, as_wavelength
from ._plane_waves import value_of


@final
class Polychromatic(Model):
    """The mean of a method's PSF over a spectrum. Indices and wavefront are the same at all colours.

    Args:
        model: Its own wavelength is ignored.
        wavelengths: In vacuum, in µm.
        weights: The detected photons at each, in any unit; equal by default.
    """

    model: Method
    wavelengths: Float[Array, " colour"]
    weights: Float[Array, " colour"]

    def __init__(self, model: Method, wavelengths: Any, weights: Any = None) -> None:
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
        self.model = _at(model, shortest).on(model.grid)

    @compiled
    def __call__(self, position: Any = None) -> Float[Array, "z y x"]:
        colours = self.wavelengths, self.weights / self.weights.sum()
        return sum_blocks(lambda colour: colour[1] * _at(self.model, colour[0])(position), colours)

    def on(self, grid: Grid) -> Self:
        return type(self)(self.model.on(grid), self.wavelengths, self.weights)

    @property
    def microscope(self) -> Microscope:
        """At the mean wavelength, which sets a pinhole's Airy unit."""
        return _at(self.model, jnp.average(self.wavelengths, weights=self.weights)).microscope

    @property
    def cutoff(self) -> tuple[Any, Any]:
        return self.model.cutoff


def _at(model: Method, wavelength: Array) -> Method:
    return model._with_optics(model.microscope.at_wavelength(wavelength))
