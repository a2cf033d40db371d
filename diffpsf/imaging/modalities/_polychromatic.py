"""Emission over a band of wavelengths."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._types import Number, Numbers
from ...methods._base import Method
from ...methods._model import Cutoff
from ...numerics._arrays import concrete_or_none
from ...numerics._blocks import sum_blocks
from ...optics._checks import as_leaf
from ...optics._grid import Grid
from ...optics._microscope import Microscope, as_wavelength
from ._composite import Composite, StaticLimits, check_method, concrete_value, margin_of


@final
class Polychromatic(Composite):
    """The mean of a method's PSF over a spectrum. Indices and wavefront are the same at all colours.

    Args:
        model: The method that computes each colour's PSF. Its own wavelength is ignored.
        wavelengths: The wavelengths in vacuum, in µm.
        weights: The detected photons at each wavelength, in any unit. They are equal by default.
    """

    model: Method
    wavelengths: Float[Array, " colour"]
    weights: Float[Array, " colour"]

    def __init__(self, model: Method, wavelengths: Numbers, weights: Numbers | None = None) -> None:
        check_method("model", model)
        self.grid = model.grid
        self.wavelengths = jnp.ravel(as_leaf("wavelengths", wavelengths, None))
        colours = concrete_value(self.wavelengths, "wavelengths")
        weights = [1] * len(colours) if weights is None else weights
        self.weights = as_leaf("weights", weights, colours.shape)
        known = concrete_or_none(self.weights)
        if known is not None and (known.sum() <= 0 or known.min() < 0):
            raise ValueError("weights must not be negative, and at least one must be positive.")
        # A method's sampling (its sample counts) is planned when it is built, and stays valid while its
        # parameters are within a margin of their values then. The shortest wavelength needs the finest
        # sampling, so the method is planned again for it. The longest is only validated.
        shortest, _ = (as_wavelength(colour) for colour in (colours.min(), colours.max()))
        margin = margin_of(model)["wavelengths"]  # How far the wavelengths may move under `jit`.
        model = _at_wavelength(model, shortest)
        self.model = model._replanned({"wavelength": margin} if margin else {})  # a minimum margin
        self._limits = StaticLimits()  # This wrapper has no sampling of its own to check.

    def _with_valid_parts(self, position: Array | np.ndarray | None, drop_checks: bool) -> Self:
        """Replan the inner model if needed. `drop_checks` removes its runtime checks of the sampling."""
        # All colours share the sampling of the shortest. Traced wavelengths are checked at run time.
        model, colours = self.model, concrete_or_none(self.wavelengths)
        if colours is not None:
            model = _at_wavelength(model, colours.min())
            model = model._with_valid_sampling(position, drop_checks=False)
        plan = (model.unchecked() if drop_checks else model)._plan  # the sampling and its margins
        return eqx.tree_at(lambda spectrum: spectrum.model._plan, self, plan)

    def _psf(self, position: Array | None) -> Float[Array, "z y x"]:
        # `sum_blocks` sums over the colours, and passes each as `c` = (wavelength, weight).
        colours = self.wavelengths, self.weights / self.weights.sum()
        return sum_blocks(lambda c: c[1] * _at_wavelength(self.model, c[0])(position), colours)

    def on(self, grid: Grid) -> Self:
        return type(self)(self.model.on(grid), self.wavelengths, self.weights)

    @property
    def microscope(self) -> Microscope:
        """The microscope at the mean wavelength, which sets a pinhole's Airy unit."""
        mean = (self.wavelengths * self.weights).sum() / self.weights.sum()
        return self.model.microscope.at_wavelength(mean)

    @property
    def cutoff(self) -> Cutoff:  # the highest axial and lateral frequencies of the PSF
        return self.model.microscope.at_wavelength(self.wavelengths.min()).cutoff


def _at_wavelength(model: Method, wavelength: Number) -> Method:
    return model._with_optics(model.microscope.at_wavelength(wavelength), model.pupil)
