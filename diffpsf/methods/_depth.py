"""Checks and bounds for an emitter that moves through the sample while the stage stays still."""

import jax
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import concrete
from ..optics._microscope import Microscope
from .planning._limits import Limit, Limits

_ROUNDING_ERROR = 1e-5
_REMEDY = "Give the microscope the depth about which the emitters lie, or raise their z."


def is_mismatched(scope: Microscope) -> Array:
    """Return whether sample and immersion differ in index. Only then does depth change the PSF."""
    return abs(scope.n_sample - scope.n_immersion) > _ROUNDING_ERROR


def check_depth(scope: Microscope, depth: Array) -> Array | float:
    """Raise if `depth` is negative under an index mismatch, or warn at run time if it is traced.

    The result is 1. Multiply it into the depth, or the compiler drops the runtime check.
    """
    depth = jax.lax.stop_gradient(depth * is_mismatched(scope))
    if (value := concrete(depth)) is None:
        message = f"an emitter lies inside the coverslip. {_REMEDY}"
        limit = Limit.of("depth", -_ROUNDING_ERROR, np.inf, message, "")
        return Limits("true_depth", (limit,)).guard({"depth": depth})
    if value < -_ROUNDING_ERROR:
        raise ValueError(f"An emitter would lie {-value:.3g} µm inside the coverslip. {_REMEDY}")
    return 1.0


def depth_band(scope: Microscope) -> float:
    """Return the bandwidth of the intensity as a function of the emitter's depth, in cycles/µm.

    Supercritical light decays rather than oscillates, and its decay rate counts as a frequency.
    """
    n, rim, wavelength = map(float, (scope.n_sample, scope.rim, scope.wavelength))
    sz_at_rim = abs(n * n - rim * rim) ** 0.5
    return (n - sz_at_rim if rim < n else max(n, 2 * sz_at_rim)) / wavelength
