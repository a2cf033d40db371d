"""What the methods with rotational symmetry share."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import AnyArray, concrete
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._base import Method


def refuse_asymmetry(model: Method) -> None:
    """Raise if the pupil or the coverslip breaks the rotational symmetry."""
    name, glass = type(model).__name__, model.microscope.coverslip
    if modes := model.pupil.asymmetric_modes:
        raise ValueError(
            f"{name} needs a rotationally symmetric pupil (Noll 1, 4, 11, 22, 37, ...), but this "
            f"one has the modes {list(modes)}. Use dp.Polar, which takes any."
        )
    if model.pupil.pixelwise is not None or not all(mask.symmetric for mask in model.pupil.masks):
        raise ValueError(
            f"{name} needs rotational symmetry, so no vortex or pixelwise pupil. Use dp.Polar."
        )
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


class RadialPoints(NamedTuple):
    """A plane's pixels as seen from the emitter's axis."""

    r2: AnyArray
    """The distinct squared radii."""
    lookup: np.ndarray
    """Each pixel's entry in `r2`."""
    position: AnyArray
    """Each pixel's x + iy."""
    pupil: Pupil
    """The pupil without the lateral shift, which these points have taken over."""


def radial_points(pupil: Pupil, grid: Grid) -> RadialPoints:
    if pupil._shift is None:
        position = grid.x + 1j * grid.y[:, None]
        r2, index = np.unique((position.real**2 + position.imag**2).round(12), return_inverse=True)
        return RadialPoints(r2, index.reshape(position.shape).astype(np.int32), position, pupil)
    y, x = grid.y[:, None] - pupil._shift[1], grid.x - pupil._shift[2]
    r2 = x * x + y * y
    index = np.arange(r2.size, dtype=np.int32).reshape(r2.shape)
    return RadialPoints(
        r2.ravel(), index, x + 1j * y, pupil.shifted(pupil._shift * np.array([1, 0, 0]))
    )
