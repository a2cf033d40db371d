"""An emitter that moves through the sample, and not the focus through it."""

import jax
import numpy as np

from ..numerics._arrays import AnyArray, concrete
from ..optics._microscope import Microscope
from .planning._limits import Limit, Limits

_ROUNDING = 1e-5
_CURE = "Give the microscope the depth about which the emitters lie, or raise their z."
_ABOVE_THE_GLASS = Limits(
    "true_depth",
    (Limit.of("depth", -_ROUNDING, np.inf, f"an emitter lies inside the coverslip. {_CURE}", ""),),
)


def is_mismatched(scope: Microscope) -> AnyArray:
    """Whether the emitter's depth changes the PSF at all."""
    return abs(scope.n_sample - scope.n_immersion) > _ROUNDING


def in_the_sample(scope: Microscope, depth: AnyArray) -> AnyArray:
    """A factor of 1. It raises if `depth` is negative and matters, or warns if that is traced."""
    depth = jax.lax.stop_gradient(depth * is_mismatched(scope))
    if (known := concrete(depth)) is None:
        return _ABOVE_THE_GLASS.guard({"depth": depth})
    if known < -_ROUNDING:
        raise ValueError(f"An emitter would lie {-known:.3g} µm inside the coverslip. {_CURE}")
    return 1.0


def depth_band(scope: Microscope) -> float:
    """How fast the intensity may change with the emitter's depth, in cycles/µm.

    Supercritical light fades instead of turning, and its rate counts the same way.
    """
    n, rim, wavelength = map(float, (scope.n_sample, scope.rim, scope.wavelength))
    rest = abs(n * n - rim * rim) ** 0.5
    return (n - rest if rim < n else max(n, 2 * rest)) / wavelength
