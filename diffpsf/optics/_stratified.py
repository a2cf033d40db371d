"""A plane wave's way through the layers: its optical path and its Fresnel transmission."""

import itertools
from typing import NamedTuple

import numpy as np

from ..numerics._arrays import AnyArray, namespace
from ._microscope import Microscope


class Rays(NamedTuple):
    """Directions S = (x, y, z) of length n_immersion, and how they meet the layers."""

    x: AnyArray
    y: AnyArray
    z: AnyArray
    normal: tuple[AnyArray, AnyArray, AnyArray]
    lean: AnyArray
    """S·normal − S_z, formed without cancellation."""

    @property
    def along(self) -> AnyArray:
        """The part of S along the normal."""
        return self.z + self.lean

    @property
    def s2(self) -> AnyArray:
        """|s|², the square of the part of S across the optical axis."""
        return self.x**2 + self.y**2

    @property
    def q2(self) -> AnyArray:
        """q², the square of the part of S across the normal."""
        return self.s2 - self.lean * (self.z + self.along)


def layer_normal(scope: Microscope) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The unit normal of the layers, towards the objective."""
    if scope.coverslip is None:
        return 0.0, 0.0, 1.0
    xp = namespace(scope.coverslip.tilt)
    x, y = xp.sin(scope.coverslip.tilt)
    return x, y, xp.sqrt(1 - x * x - y * y)


def trace_rays(scope: Microscope, sx: AnyArray, sy: AnyArray) -> Rays:
    """The rays through the pupil points (sx, sy)."""
    sz = namespace(sx).sqrt(scope.n_immersion**2 - sx * sx - sy * sy)
    nx, ny, nz = normal = layer_normal(scope)
    if scope.coverslip is None:
        return Rays(sx, sy, sz, normal, 0.0)
    return Rays(sx, sy, sz, normal, sx * nx + sy * ny - sz * (nx * nx + ny * ny) / (1 + nz))


def _root(n: AnyArray, q2: AnyArray) -> AnyArray:
    """sqrt(n² − q²), on the decaying branch beyond the critical angle."""
    xp = namespace(q2)
    square = n * n - q2
    # The floor is the rounding error of `square`. It keeps the gradient finite at the branch point.
    size = xp.sqrt(xp.maximum(xp.abs(square), xp.finfo(square.dtype).eps))
    return size * xp.where(square >= 0, 1 + 0j, 1j)


def layer_path(scope: Microscope, rays: Rays) -> tuple[AnyArray, AnyArray]:
    """Φ = Σ t L(n, q) − Σ t₀ L(n₀, |s|) in µm, as a constant and the complex rest.

    L(n, q) = sqrt(n² − q²) − (n_i / n) sqrt(n_i² − q²). Hundreds of µm of path would swamp float32,
    so every difference is taken algebraically.
    """
    ni, q2, s2 = scope.n_immersion, rays.q2, rays.s2

    def slab(t: AnyArray, n: AnyArray, q2: AnyArray, along: AnyArray) -> tuple[AnyArray, AnyArray]:
        return t * (n - ni * ni / n), t * q2 * (ni / n / (along + ni) - 1 / (_root(n, q2) + n))

    terms = [slab(scope.depth, scope.n_sample, q2, rays.along)]
    terms += [slab(layer.thickness, layer.n, q2, rays.along) for layer in scope.layers]
    if scope.working_distance is not None:
        terms.append(slab(-scope.working_distance, scope.design_n_immersion, s2, rays.z))
    if (glass := scope.coverslip) is not None:
        n, n0 = glass.n, glass.design_n
        terms.append(slab(glass.thickness - glass.design_thickness, n, q2, rays.along))
        squares = (n - n0) * (n + n0) + rays.lean * (rays.z + rays.along)
        roots = squares / (_root(n, q2) + _root(n0, s2))
        rest = roots - ni / n * (rays.lean + rays.z * (n0 - n) / n0)
        terms.append((0.0, glass.design_thickness * rest))
    return sum(term[0] for term in terms), sum(term[1] for term in terms)


def mean_focus(scope: Microscope) -> float:
    """The z whose defocus best cancels the layers' path. `scope` has NumPy leaves."""
    s = scope.effective_na * np.sqrt(np.linspace(0, 0.9, 64))
    rays = trace_rays(scope, np.outer([1, -1, 0, 0], s), np.outer([0, 0, 1, -1], s))
    return float(np.polyfit(rays.z.ravel(), layer_path(scope, rays)[1].real.ravel(), 1)[0])


class Transmission(NamedTuple):
    """Fresnel amplitudes from the immersion to the sample, over all interfaces."""

    s: AnyArray
    p: AnyArray
    split: AnyArray
    """(p cos θ_sample / cos θ_immersion − s) / q², which is finite at normal incidence."""


def fresnel(scope: Microscope, rays: Rays) -> Transmission:
    """The product of t_s, and of t_p, over the interfaces (the paper's Eq. 4)."""
    q2 = rays.q2
    media = [(scope.n_immersion, rays.along), *((n, _root(n, q2)) for n in scope.indices)]
    s, p, split = 1.0, 1.0, 0.0
    for (n1, w1), (n2, w2) in itertools.pairwise(media):
        over_s, over_p = 2 / (w1 + w2), 2 / (n2 * n2 * w1 + n1 * n1 * w2)
        split = (split * n1 * n1 * w2 + s * (n2 * n2 - n1 * n1) * over_s / 2) * over_p
        s, p = s * w1 * over_s, p * n1 * n2 * w1 * over_p
    return Transmission(s, p, split)
