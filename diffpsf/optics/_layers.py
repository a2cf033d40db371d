"""The flat layers between objective and sample."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._types import Numbers
from ..numerics._arrays import concrete_or_none
from ._checks import as_leaf, as_refractive_index, as_thickness, value_or_nan


@final
class Coverslip(eqx.Module):
    """The actual coverslip, and the coverslip that the objective was designed for.

    Args:
        n: The refractive index.
        thickness: The thickness in µm.
        design_thickness: The thickness that the objective or its correction collar is set for.
            Defaults to `thickness`.
        tilt: Angles `(a, b)` in radians. The normal of every layer, pointing towards the objective,
            then has the x and y components `(sin a, sin b)`.
        design_n: The index that the objective is made for. Defaults to `n`.
    """

    n: Float[Array, ""]
    thickness: Float[Array, ""]
    design_thickness: Float[Array, ""]
    tilt: Float[Array, "2"]
    design_n: Float[Array, ""]

    def __init__(
        self,
        n: ArrayLike = 1.523,
        thickness: ArrayLike = 170.0,
        design_thickness: ArrayLike | None = None,
        tilt: Numbers = (0.0, 0.0),
        design_n: ArrayLike | None = None,
    ) -> None:
        self.n = as_refractive_index("n", n)
        self.design_n = as_refractive_index("design_n", n if design_n is None else design_n)
        self.thickness = _as_coverslip_thickness("thickness", thickness)
        designed = thickness if design_thickness is None else design_thickness
        self.design_thickness = _as_coverslip_thickness("design_thickness", designed)
        self.tilt = as_leaf("tilt", tilt, shape=(2,))  # Check the angles and make an array.
        if (angles := concrete_or_none(self.tilt)) is not None and np.hypot(*angles) > 0.3:
            a, b = np.radians(angles)
            problem = f"tilt=({angles[0]:g}, {angles[1]:g}) is in radians, at most 0.3"
            raise ValueError(f"{problem}; did you mean ({a:.4g}, {b:.4g})?")


def _as_coverslip_thickness(name: str, value: ArrayLike) -> Float[Array, ""]:
    leaf = as_thickness(name, value)
    if 0 < (microns := value_or_nan(leaf)) < 1:  # A traced value gives NaN, and so passes.
        raise ValueError(f"{name}={microns:g} is in µm; did you mean {microns * 1000:g}?")
    return leaf


@final
class Layer(eqx.Module):
    """A layer of refractive index `n` and `thickness` µm that the objective was not designed for, such
    as a gel or a spacer."""

    n: Float[Array, ""]
    thickness: Float[Array, ""]

    def __init__(self, n: ArrayLike, thickness: ArrayLike) -> None:
        self.n = as_refractive_index("n", n)
        self.thickness = as_thickness("thickness", thickness)
