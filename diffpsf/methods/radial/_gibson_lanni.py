"""The scalar model of Gibson and Lanni, by the Bessel series of Li, Xue and Blu.

The pupil coordinate is s = n sin θ. The pupil ends at s = `scope.rim`, and ρ = s / `scope.rim`.
The field is computed only at the distinct squared distances `r2` of pixels from the emitter's axis,
which `radial_points` finds, and its `lookup` spreads the result over the pixels.
"""

import functools
from typing import TYPE_CHECKING, ClassVar, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics._arrays import abs2, contract, round_up
from ...numerics._bessel import reduced_bessel
from ...optics._field import scalar_factor
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ...optics._stratified import trace_rays
from .._base import Method, normalisation
from .._rings import RingSampling, ring_nodes, with_edge_derivatives
from ..planning._worst_case import WorstCaseOptics
from ..polar._node_counts import plan_rings
from ._symmetry import radial_points, refuse_asymmetry, without_tilt

_SAMPLES_PER_TERM = 10
_MIN_TERMS = 100
_MAX_TERMS = 1200


class SeriesSampling(NamedTuple):
    terms: int  # The length of the Bessel series.
    rings: RingSampling | None
    """A quadrature rule for the field's derivatives by the microscope and the masks. It is needed only
    if the pupil has an edge (a critical angle or a mask's jump), whose motion the series misses."""


@final
class GibsonLanni(Method[SeriesSampling]):
    """The Gibson-Lanni model: the optical path of the vectorial methods, but a uniform scalar pupil.

    It leaves out polarization, Fresnel losses and the aplanatic factor, so above an NA of about 0.5
    it is a baseline to compare with, not a PSF to rely on. Each plane's pupil is fitted by a series
    of J₀, whose Hankel transforms are known in closed form. Tilt and modes that vary with azimuth
    are refused. `oversample` scales the number of terms. See `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would otherwise derive it from the fields.

    needs_symmetry: ClassVar[bool] = True

    def _refuse_unsupported(self) -> None:
        refuse_asymmetry(self)
        if self.microscope.dipole is not None:
            raise ValueError("GibsonLanni is scalar, so it has no dipole. Use dp.Polar.")

    def _choose_sampling(self, worst_case: WorstCaseOptics, grid: Grid) -> SeriesSampling:
        # Sample counts are fixed when a model is built, and must hold while its parameters stay within
        # a margin of their values then. The worst case is the most demanding optics in that margin.
        scope = worst_case.scope
        # The series' highest frequency must match the steepest gradient of the phase, which is
        # proportional to `spot_radius`, the farthest from the axis that a geometric ray lands.
        steepest = float(scope.wavenumber * scope.rim * worst_case.spot_radius(grid))
        terms = round_up(self.oversample * max(_MIN_TERMS, steepest / 2), 10)
        if terms > _MAX_TERMS:
            raise ValueError(
                f"GibsonLanni would need {terms} terms, and takes at most {_MAX_TERMS}. Use less "
                "defocus, or dp.RichardsWolf with polarization='scalar'."
            )
        has_critical_angle = min(scope.indices) < 1.01 * scope.rim  # in a layer or in the sample
        has_edge = worst_case.pupil.steps or has_critical_angle  # A step is a jump in a mask.
        rings = plan_rings(worst_case, grid, oversample=1.0, symmetric=True) if has_edge else None
        return SeriesSampling(terms, rings)

    def _field(self, grid: Grid, sampling: SeriesSampling) -> Complex[Array, "1 z y x"]:
        return self._profiles(grid, sampling)[None, :, radial_points(self.pupil, grid).lookup]

    def _intensity(self, grid: Grid, sampling: SeriesSampling) -> Float[Array, "z y x"]:
        return abs2(self._profiles(grid, sampling))[:, radial_points(self.pupil, grid).lookup]

    def _profiles(self, grid: Grid, sampling: SeriesSampling) -> Complex[Array, "z radii"]:
        scope = without_tilt(self.microscope)  # A tilted coverslip makes the PSF NaN.
        by_series = functools.partial(_by_series, grid, sampling.terms)
        if sampling.rings is None:
            return by_series(scope, self.pupil)
        by_quadrature = functools.partial(_by_quadrature, grid, sampling.rings)
        # The value still comes from the series. Only derivatives come from the quadrature.
        return with_edge_derivatives(by_quadrature, by_series, scope, self.pupil)


def _by_series(grid: Grid, terms: int, scope: Microscope, pupil: Pupil) -> Array:
    """Return the field in each plane, at each distinct distance of a pixel from the emitter's axis."""
    points = radial_points(pupil, grid)  # `points.pupil` lacks the emitter's lateral shift.
    # JAX caches each NumPy array's conversion, even if 64-bit mode changes. A new view avoids the cache.
    rho, sigma, to_series = (table.view() for table in _basis(terms))
    # 1. Sample each plane's pupil along a radius, and fit the series Σ c J₀(σρ).
    field, planes = _defocused(scope, points.pupil, grid, scope.rim * rho)
    series = contract("zk,mk->zm", planes, to_series)
    # 2. Sum the terms' Hankel transforms. Given ∬ |field|² d²s, `normalisation` makes a plane sum to 1.
    integrals = _lommel(sigma[:, None], (scope.wavenumber * scope.rim) ** 2 * points.r2)
    disc = 2 * np.pi * scope.rim**2
    scale = disc * normalisation(scope, grid, disc * jnp.mean(rho * abs2(field)))
    return scale * contract("zm,mp->zp", series, integrals)


def _by_quadrature(grid: Grid, rings: RingSampling, scope: Microscope, pupil: Pupil) -> Array:
    """Return the same field as `_by_series`, by Gauss-Legendre quadrature in θ."""
    points = radial_points(pupil, grid)
    theta, weight = (nodes[:, 0] for nodes in ring_nodes(scope, pupil, rings, phi=np.zeros(1)))
    s = scope.n_immersion * jnp.sin(theta)
    field, planes = _defocused(scope, points.pupil, grid, s)
    bessel = reduced_bessel(0, (scope.wavenumber * s[:, None]) ** 2 * points.r2)
    scale = normalisation(scope, grid, jnp.sum(weight * abs2(field)))
    return scale * contract("zr,rp->zp", planes * weight, bessel)


def _defocused(scope: Microscope, pupil: Pupil, grid: Grid, s: Array) -> tuple[Array, Array]:
    """Return the scalar pupil at the radii `s`, and its product with each plane's defocus."""
    rays = trace_rays(scope, s, jnp.zeros(len(s)))  # `rays.z` is n cos θ.
    field = scalar_factor(scope, pupil, rays)
    return field, field * jnp.exp(-1j * scope.wavenumber * grid.z[:, None] * rays.z)


@functools.lru_cache(maxsize=8)
def _basis(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return radii ρ, frequencies σ = 3m − 2, and the least-squares map from samples to series."""
    from scipy.special import j0

    rho = (np.arange(_SAMPLES_PER_TERM * terms) + 0.5) / (_SAMPLES_PER_TERM * terms)
    sigma = 3.0 * np.arange(1, terms + 1) - 2
    basis = j0(np.outer(rho, sigma)) * np.sqrt(rho[:, None] * sigma)
    # The terms are nearly dependent. Damping keeps the coefficients small enough for float32.
    u, s, vt = np.linalg.svd(basis, full_matrices=False)
    inverse = (vt.T * (s / (s**2 + (1e-3 * s[0]) ** 2))) @ u.T
    return rho, sigma, inverse * np.sqrt(sigma[:, None] * rho)


def _lommel(sigma: Float[np.ndarray, "terms 1"], beta2: Array) -> Float[Array, "terms radii"]:
    """Return Lommel's integral ∫₀¹ J₀(σρ) J₀(βρ) ρ dρ, given β². `reduced_bessel` is Jₙ(β) / βⁿ."""
    from scipy.special import j0, j1

    a, b = j0(sigma), j1(sigma)
    gap = jnp.sqrt(jnp.maximum(beta2, 0.25)) - sigma
    close = jnp.abs(gap) < 0.05
    numerator = sigma * b * reduced_bessel(0, beta2) - a * beta2 * reduced_bessel(1, beta2)
    # Where β meets σ the closed form is 0 / 0, so its Taylor series takes over.
    curvature = (a * a + b * b) / 12 + (a * b * sigma - 2.5 * b * b) / (6 * sigma**2)
    taylor = (a * a + b * b) / 2 - gap * b * b / (2 * sigma) - gap**2 * curvature
    return jnp.where(close, taylor, numerator / jnp.where(close, 1, sigma**2 - beta2))
