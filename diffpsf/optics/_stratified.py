"""A plane wave's optical path and Fresnel transmission through the layers in front of the objective.

Each plane wave is a ray S of length n_i, the index of the immersion medium. Its part perpendicular to
the optical axis is the pupil point s, and its part along the (possibly tilted) layers has length q.
"""

import functools
import itertools
import operator
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Array

from ..numerics._arrays import ArrayT, array_namespace
from ._microscope import Microscope

Normal = tuple[Array | float, Array | float, Array | float]
PerRay = Array | np.ndarray | complex  # a value for each ray, or one number for all rays


class Rays(NamedTuple, Generic[ArrayT]):
    """The rays S = (x, y, z), with z towards the objective, and the unit normal of the layers."""

    x: ArrayT
    y: ArrayT
    z: ArrayT
    normal: Normal
    tilt_term: ArrayT | float  # S·normal − S_z, formed without cancellation

    @property
    def along_normal(self) -> Array | np.ndarray:
        return self.z + self.tilt_term

    @property
    def s2(self) -> Array | np.ndarray:
        """|s|², the square of the part of S that is perpendicular to the optical axis."""
        return self.x**2 + self.y**2

    @property
    def q2(self) -> Array | np.ndarray:
        """q², the square of the part of S that is perpendicular to the normal."""
        return self.s2 - self.tilt_term * (self.z + self.along_normal)


def layer_normal(scope: Microscope) -> Normal:
    """Return the unit normal (x, y, z) of the layers, which points towards the objective."""
    if scope.coverslip is None:  # Only a coverslip, which is optional, can tilt the layers.
        return 0.0, 0.0, 1.0
    xp = array_namespace(scope.coverslip.tilt)  # NumPy or jax.numpy
    x, y = xp.sin(scope.coverslip.tilt)
    return x, y, xp.sqrt(1 - x * x - y * y)


def trace_rays(scope: Microscope, sx: ArrayT, sy: ArrayT) -> Rays[ArrayT]:
    sz = array_namespace(sx).sqrt(scope.n_immersion**2 - sx * sx - sy * sy)
    nx, ny, nz = normal = layer_normal(scope)
    if scope.coverslip is None:
        return Rays(sx, sy, sz, normal, 0.0)
    return Rays(sx, sy, sz, normal, sx * nx + sy * ny - sz * (nx * nx + ny * ny) / (1 + nz))


def _n_cos_theta(n: Array, q2: ArrayT) -> ArrayT:
    """Return sqrt(n² − q²), on the decaying branch beyond the critical angle."""
    xp, square = array_namespace(q2), n * n - q2
    # The floor is the rounding error of `square`. It makes the gradient finite at the branch point.
    magnitude = xp.sqrt(xp.maximum(xp.abs(square), xp.finfo(square.dtype).eps))
    return magnitude * xp.where(square >= 0, 1 + 0j, 1j)


def layer_path(scope: Microscope, rays: Rays[ArrayT]) -> tuple[Array, ArrayT]:
    """Return the optical path Φ = Σ t L(n, q) − Σ t₀ L(n₀, |s|) in µm: a piston and the complex rest.

    t and n are a layer's thickness and index, and t₀ and n₀ those that the objective was designed for.
    L(n, q) = sqrt(n² − q²) − (n_i / n) sqrt(n_i² − q²). Hundreds of µm of path would swamp float32,
    so every difference is taken algebraically.
    """
    ni, q2, s2, along = scope.n_immersion, rays.q2, rays.s2, rays.along_normal

    def slab(t: Array, n: Array, q2: Array | np.ndarray, along: PerRay) -> tuple[PerRay, PerRay]:
        rest = t * q2 * (ni / n / (along + ni) - 1 / (_n_cos_theta(n, q2) + n))
        return t * (n - ni * ni / n), rest  # t L(n, 0), and what t L(n, q) adds to that

    terms = [slab(scope.depth, scope.n_sample, q2, along)]  # the sample, down to the emitter
    terms += [slab(layer.thickness, layer.n, q2, along) for layer in scope.layers]
    if scope.working_distance is not None and scope.design_n_immersion is not None:
        terms.append(slab(-scope.working_distance, scope.design_n_immersion, s2, rays.z))
    if (glass := scope.coverslip) is not None:
        n, n0 = glass.n, glass.design_n
        terms.append(slab(glass.thickness - glass.design_thickness, n, q2, along))
        difference_of_squares = (n - n0) * (n + n0) + rays.tilt_term * (rays.z + along)
        difference_of_roots = difference_of_squares / (_n_cos_theta(n, q2) + _n_cos_theta(n0, s2))
        rest = difference_of_roots - ni / n * (rays.tilt_term + rays.z * (n0 - n) / n0)
        terms.append((0.0, glass.design_thickness * rest))
    pistons, rests = zip(*terms, strict=True)
    return functools.reduce(operator.add, pistons), functools.reduce(operator.add, rests)


def mean_focus(scope: Microscope) -> float:
    """Return the z in µm whose defocus best cancels the layers' path. `scope` needs NumPy leaves."""
    # The effective NA is the least of the NA and the media's indices, so no ray within it is evanescent.
    s = scope.effective_na * np.sqrt(np.linspace(0, 0.9, 64))
    rays = trace_rays(scope, np.outer([1, -1, 0, 0], s), np.outer([0, 0, 1, -1], s))
    return float(np.polyfit(rays.z.ravel(), layer_path(scope, rays)[1].real.ravel(), 1)[0])


class Transmission(NamedTuple):
    """Fresnel's amplitude coefficients from the immersion medium to the sample, over all interfaces."""

    s: PerRay  # Here s and p are the polarizations, and s is not the pupil point.
    p: PerRay
    difference: PerRay
    """(p cos θ_sample / cos θ_immersion − s) / q², which is finite at normal incidence."""


def fresnel(scope: Microscope, rays: Rays[ArrayT]) -> Transmission:
    """Return the products of t_s and of t_p over the interfaces.

    This is Eq. 4 of Miora et al., *Calculating point spread functions: methods, pitfalls and solutions*.
    """
    # Each medium is a pair of its index n and w = n cos θ. `scope.indices` ends with the sample's.
    q2 = rays.q2
    media = [(n, _n_cos_theta(n, q2)) for n in scope.indices]
    s, p, difference = 1.0, 1.0, 0.0
    for (n1, w1), (n2, w2) in itertools.pairwise([(scope.n_immersion, rays.along_normal), *media]):
        over_s, over_p = 2 / (w1 + w2), 2 / (n2 * n2 * w1 + n1 * n1 * w2)
        difference = (difference * n1 * n1 * w2 + s * (n2 * n2 - n1 * n1) * over_s / 2) * over_p
        s, p = s * w1 * over_s, p * n1 * n2 * w1 * over_p
    return Transmission(s, p, difference)
