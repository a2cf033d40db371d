"""Symmetry checks and pixel radii for the methods that need a rotationally symmetric pupil."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, Int

from ...numerics._arrays import concrete_or_none, to_host
from ...numerics._leaves import named_leaves, replace_leaves
from ...optics._grid import Grid
from ...optics._masks import Mask
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import Method
from ..planning._criteria import MAX_ROUNDING_ASYMMETRY, mask_asymmetry
from ..planning._limits import warn

_Tangent = Array | SymbolicZero


def refuse_asymmetry(model: Method) -> None:
    name, glass = type(model).__name__, model.microscope.coverslip
    if modes := model.pupil.asymmetric_modes:
        raise ValueError(
            f"{name} needs a rotationally symmetric pupil (Noll 1, 4, 11, 22, 37, ...), but this "
            f"one has the modes {list(modes)}. Use dp.Polar, which takes any."
        )
    # `pixelwise` is an optional image of the pupil's complex values, which need have no symmetry.
    if model.pupil.pixelwise is not None or not all(map(_may_be_symmetric, model.pupil.masks)):
        raise ValueError(
            f"{name} needs rotational symmetry, so no vortex, pixelwise pupil or other mask that "
            "varies with the azimuth. Use dp.Polar."
        )
    tilt = None if glass is None else concrete_or_none(glass.tilt)  # A traced tilt gives None.
    if tilt is not None and tilt.any():
        raise ValueError(
            f"{name} needs rotational symmetry, which the coverslip's tilt={tilt.round(6)} breaks. "
            "Use dp.Polar, which takes any tilt."
        )


def _may_be_symmetric(mask: Mask) -> bool:
    known = to_host(mask)  # This is None for a traced mask, which is checked at run time instead.
    asymmetry = 0 if known is None else mask_asymmetry(known)  # its change under rotation
    return mask.symmetric and bool(asymmetry <= MAX_ROUNDING_ASYMMETRY)  # declared, and measured


def without_tilt(scope: Microscope) -> Microscope:
    """Block the gradient by the coverslip's tilt. A nonzero tilt makes the wavelength (and PSF) NaN."""
    if scope.coverslip is None:
        return scope
    others = [leaf for name, leaf in named_leaves(scope).items() if name != "coverslip.tilt"]
    tilt = _stop_tilt_gradient(scope.coverslip.tilt, others)
    wavelength = jnp.where(jnp.any(tilt != 0), jnp.nan, scope.wavelength)
    return replace_leaves(scope, {"coverslip.tilt": tilt, "wavelength": wavelength})


@jax.custom_jvp
def _stop_tilt_gradient(tilt: Array, others: list[Array]) -> Array:
    return tilt


@functools.partial(_stop_tilt_gradient.defjvp, symbolic_zeros=True)
def _stop_tilt_gradient_jvp(
    primals: tuple[Array, list[Array]], tangents: tuple[_Tangent, list[_Tangent]]
) -> tuple[Array, Any]:  # JAX's annotations do not allow a `SymbolicZero` as the tangent.
    by_tilt, by_others = tangents
    cause = "RichardsWolf and GibsonLanni need rotational symmetry, so have no gradient by tilt"
    if not isinstance(by_tilt, SymbolicZero):
        if all(isinstance(tangent, SymbolicZero) for tangent in by_others):
            raise ValueError(f"{cause}. Use dp.Polar.")
        # A gradient by the whole microscope is still useful for all its other parameters.
        warn(
            f"{cause}. It is left at 0, which keeps the coverslip level. Use dp.Polar to train the "
            "tilt, or dp.Trainable to free only the other values.",
            UserWarning,
        )
    return primals[0], SymbolicZero(jax.typeof(primals[0]).to_tangent_aval())


class RadialPoints(NamedTuple):
    """A plane's pixels, relative to the axis through the emitter."""

    r2: Float[Array | np.ndarray, " radii"]  # The distinct squared radii.
    lookup: Int[np.ndarray, "y x"]  # Each pixel's index into `r2`.
    position: Complex[Array | np.ndarray, "y x"]  # Each pixel's x + iy, in µm.
    pupil: Pupil  # The given pupil without the emitter's lateral shift, which `position` includes.


def radial_points(pupil: Pupil, grid: Grid) -> RadialPoints:
    if (shift := pupil._shift) is None:  # `_shift` is the emitter's (z, y, x), if one was given.
        position = grid.x + 1j * grid.y[:, None]
        r2, index = np.unique((position.real**2 + position.imag**2).round(12), return_inverse=True)
        return RadialPoints(r2, index.reshape(position.shape).astype(np.int32), position, pupil)
    y, x = grid.y[:, None] - shift[1], grid.x - shift[2]
    r2 = x * x + y * y
    index = np.arange(r2.size, dtype=np.int32).reshape(r2.shape)
    return RadialPoints(r2.ravel(), index, x + 1j * y, pupil.shifted(shift * np.array([1, 0, 0])))
