"""What the methods with rotational symmetry share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import concrete
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ._base import Method


def refuse_asymmetry(model: Method) -> None:
    """Raise if the pupil or the coverslip breaks the rotational symmetry."""
    name, glass = type(model).__name__, model.microscope.coverslip
    if modes := model.pupil.asymmetric_modes:
        raise ValueError(
            f"{name} needs a rotationally symmetric pupil (Noll 1, 4, 11, 22, 37, ...), but this "
            f"one has the modes {list(modes)}. Use dp.Polar, which takes any."
        )
    if model.pupil.pixelwise is not None:
        raise ValueError(f"{name} needs rotational symmetry, so no pixelwise pupil. Use dp.Polar.")
    tilt = None if glass is None else concrete(glass.tilt)
    if tilt is not None and tilt.any():
        raise ValueError(
            f"{name} needs rotational symmetry, which the coverslip's tilt={tilt.round(6)} breaks. "
            "Use dp.Polar, which takes any tilt."
        )


def nan_if_tilted(scope: Microscope, value: Array) -> Array:
    """A traced tilt cannot be refused, so it gives NaN rather than a wrong PSF."""
    if scope.coverslip is None:
        return value
    return jnp.where(jnp.any(scope.coverslip.tilt != 0), jnp.nan, value)


def distinct_radii(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The distances from the axis that occur in a plane, and each pixel's index into them."""
    radius = np.hypot(grid.y[:, None], grid.x)
    radii, index = np.unique(radius.round(12), return_inverse=True)
    return radii, index.reshape(radius.shape).astype(np.int32)
