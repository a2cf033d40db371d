"""Masks that multiply the pupil field, for `Pupil(masks=...)`. The pupil's edge has radius 1."""

import abc
from typing import ClassVar, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..numerics._arrays import ArrayT, array_namespace
from ._checks import as_leaf, value_or_nan


class Mask(eqx.Module):
    """A factor on the pupil field. A mask must work on NumPy and JAX arrays alike.

    To write your own, subclass `Mask` and define `__call__`, and `steps` if it jumps at some radii.
    """

    symmetric: ClassVar[bool] = True
    """Whether the mask is rotationally symmetric. False is trusted, but True is checked numerically."""

    @abc.abstractmethod
    def __call__(self, x: ArrayT, y: ArrayT) -> Inexact[ArrayT, "*points"]:
        """Return the factor at points of the unit disc."""

    @property
    def steps(self) -> list[Float[Array, ""]]:
        """The radii at which the mask jumps. Radial quadratures split there, and so stay exact."""
        return []


def _as_radius(name: str, value: ArrayLike) -> Float[Array, ""]:
    leaf = as_leaf(name, value)  # a JAX array, checked to be one finite real number
    if (radius := value_or_nan(leaf)) <= 0 or radius >= 1:  # A traced value is NaN, and so passes.
        raise ValueError(f"{name}={radius:g} is a fraction of the pupil's radius, between 0 and 1.")
    return leaf


@final
class Vortex(Mask):
    """The phase `charge · φ`. With circularly polarized light, a charge of 1 gives a dark centre."""

    charge: int = eqx.field(static=True)
    symmetric: ClassVar[bool] = False

    def __init__(self, charge: int = 1) -> None:
        if not isinstance(charge, int | np.integer) or not 0 < abs(charge) <= 32:
            raise ValueError(f"charge={charge!r} must be a whole number of turns, such as 1 or -1.")
        self.charge = int(charge)

    def __call__(self, x: ArrayT, y: ArrayT) -> Inexact[ArrayT, "*points"]:
        xp, r2 = array_namespace(x), x * x + y * y
        phasor = (x + 1j * np.sign(self.charge).item() * y) / xp.sqrt(xp.where(r2 > 0, r2, 1.0))
        return phasor ** abs(self.charge)


@final
class TopHat(Mask):
    """A phase step of `phase` radians inside `radius`. The default darkens the focus at low NA."""

    radius: Float[Array, ""]
    phase: Float[Array, ""]

    def __init__(self, radius: ArrayLike = 0.5**0.5, phase: ArrayLike = np.pi) -> None:
        self.radius, self.phase = _as_radius("radius", radius), as_leaf("phase", phase)

    def __call__(self, x: ArrayT, y: ArrayT) -> Inexact[ArrayT, "*points"]:
        xp = array_namespace(x)
        return xp.where(x * x + y * y < self.radius**2, xp.exp(1j * self.phase), 1)

    @property
    def steps(self) -> list[Float[Array, ""]]:
        return [self.radius]


@final
class Annulus(Mask):
    """A stop that blocks the light inside the radius `inner`."""

    inner: Float[Array, ""]

    def __init__(self, inner: ArrayLike) -> None:
        self.inner = _as_radius("inner", inner)

    def __call__(self, x: ArrayT, y: ArrayT) -> Inexact[ArrayT, "*points"]:
        return array_namespace(x).where(x * x + y * y < self.inner**2, 0.0, 1.0)

    @property
    def steps(self) -> list[Float[Array, ""]]:
        return [self.inner]


@final
class GaussianFill(Mask):
    """A laser beam whose 1/e² intensity radius is `waist` times the pupil's."""

    waist: Float[Array, ""]

    def __init__(self, waist: ArrayLike) -> None:
        self.waist = as_leaf("waist", waist)
        if (value := value_or_nan(self.waist)) <= 0:
            raise ValueError(f"waist={value:g} must be positive; 1 just fills the pupil.")

    def __call__(self, x: ArrayT, y: ArrayT) -> Inexact[ArrayT, "*points"]:
        return array_namespace(x).exp(-(x * x + y * y) / self.waist**2)
