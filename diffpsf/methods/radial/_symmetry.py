"""What the methods with rotational symmetry share."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ...numerics._arrays import AnyArray, concrete, on_host
from ...numerics._leaves import named_leaves, with_leaves
from ...optics._grid import Grid
from ...optics._masks import Mask
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import Method
from ..planning._demands import ASYMMETRY_BY_ROUNDING, mask_asymmetry
from ..planning._limits import warn


def refuse_asymmetry(model: Method) -> None:
    """Raise if the pupil or the coverslip breaks the rotational symmetry."""
    name, glass = type(model).__name__, model.microscope.coverslip
    if modes := model.pupil.asymmetric_modes:
        raise ValueError(
            f"{name} needs a rotationally symmetric pupil (Noll 1, 4, 11, 22, 37, ...), but this "
            f"one has the modes {list(modes)}. Use dp.Polar, which takes any."
        )
    if model.pupil.pixelwise is not None or not all(map(_may_be_symmetric, model.pupil.masks)):
        raise ValueError(
            f"{name} needs rotational symmetry, so no vortex, pixelwise pupil or other mask that "
            "varies with the azimuth. Use dp.Polar."
        )
    tilt = None if glass is None else concrete(glass.tilt)
    if tilt is not None and tilt.any():
        raise ValueError(
            f"{name} needs rotational symmetry, which the coverslip's tilt={tilt.round(6)} breaks. "
            "Use dp.Polar, which takes any tilt."
        )


def _may_be_symmetric(mask: Mask) -> bool:
    """A mask with traced values is checked when the program runs."""
    known = on_host(mask)
    turned = 0 if known is None else mask_asymmetry(known, np.zeros(0))
    return mask.symmetric and bool(turned <= ASYMMETRY_BY_ROUNDING)


def level(scope: Microscope) -> Microscope:
    """The microscope without a derivative by its tilt. A traced tilt makes its wavelength NaN."""
    if scope.coverslip is None:
        return scope
    others = [leaf for name, leaf in named_leaves(scope).items() if name != "coverslip.tilt"]
    tilt = _no_slope(scope.coverslip.tilt, others)
    wavelength = jnp.where(jnp.any(tilt != 0), jnp.nan, scope.wavelength)
    return with_leaves(scope, {"coverslip.tilt": tilt, "wavelength": wavelength})


@jax.custom_jvp
def _no_slope(tilt: Array, others: list[Array]) -> Array:
    return tilt


@functools.partial(_no_slope.defjvp, symbolic_zeros=True)
def _refuse_slope(primals: tuple, tangents: tuple) -> tuple[Array, AnyArray]:
    by_tilt, by_others = tangents
    cause = (
        "RichardsWolf and GibsonLanni need rotational symmetry, so they have no gradient by tilt"
    )
    if not isinstance(by_tilt, SymbolicZero):
        if all(isinstance(tangent, SymbolicZero) for tangent in by_others):
            raise ValueError(f"{cause}. Use dp.Polar.")
        # A gradient by the whole microscope is still of use for all its other values.
        warn(
            f"{cause}. It is left at 0, which keeps the coverslip level. Use dp.Polar to train the "
            "tilt, or dp.Trainable to free only the other values.",
            UserWarning,
        )
    return primals[0], SymbolicZero(jax.typeof(primals[0]).to_tangent_aval())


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
