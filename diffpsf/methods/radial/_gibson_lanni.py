"""The scalar model of Gibson and Lanni, by the Bessel series of Li, Xue and Blu."""

import functools
from typing import TYPE_CHECKING, ClassVar, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics._arrays import abs2, contract, round_up
from ...numerics._bessel import reduced_bessel
from ...optics._field import scalar_factor
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ...optics._stratified import trace_rays
from .._base import Method, normalisation
from .._edges import with_slopes_of
from .._rings import RingSampling, ring_nodes
from ..planning._probe import Probe
from ..polar._ring_counts import plan_rings
from ._symmetry import level, radial_points, refuse_asymmetry

_TERMS, _SAMPLES_PER_TERM = 100, 10
_MAX_TERMS = 1200


class SeriesSampling(NamedTuple):
    terms: int
    rings: RingSampling | None
    """The rule for the derivatives by the microscope and the masks, if the pupil has an edge."""


@final
class GibsonLanni(Method):
    """The scalar Gibson-Lanni model: the same optical path, but a uniform scalar pupil.

    It leaves out polarization, Fresnel losses and the aplanatic factor, so above an NA of about 0.5
    it is a baseline to compare with, not a PSF to rely on. Each plane's pupil is fitted by a series
    of J₀, whose Hankel transforms are known in closed form. Tilt and modes that vary with azimuth
    are refused. `oversample` scales the number of terms. See `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would make one from the fields.

    needs_symmetry: ClassVar[bool] = True

    def _refuse_unsupported(self) -> None:
        refuse_asymmetry(self)
        if self.microscope.dipole is not None:
            raise ValueError("GibsonLanni is scalar, so it has no dipole. Use dp.Polar.")

    def _count(self, probe: Probe, grid: Grid) -> SeriesSampling:
        # The series must reach the steepest slope of the phase.
        steepest = probe.scope.wavenumber * probe.scope.rim * probe.spread(grid.z)
        terms = round_up(self.oversample * max(_TERMS, steepest / 2), 10)
        if terms > _MAX_TERMS:
            raise ValueError(
                f"GibsonLanni would need {terms} terms, and takes at most {_MAX_TERMS}. Use less "
                "defocus, or dp.RichardsWolf with polarization='scalar'."
            )
        rings = plan_rings(probe, grid, 1.0, symmetric=True) if _has_edge(probe) else None
        return SeriesSampling(terms, rings)

    def _field(self, grid: Grid, sampling: SeriesSampling) -> Array:
        return self._profiles(grid, sampling)[None, :, radial_points(self.pupil, grid).lookup]

    def _intensity(self, grid: Grid, sampling: SeriesSampling) -> Array:
        return abs2(self._profiles(grid, sampling))[:, radial_points(self.pupil, grid).lookup]

    def _profiles(self, grid: Grid, sampling: SeriesSampling) -> Array:
        scope, rings = level(self.microscope), sampling.rings
        series = functools.partial(_by_series, grid, sampling.terms)
        if rings is None:
            return series(scope, self.pupil)
        return with_slopes_of(functools.partial(_by_rings, grid, rings), series, scope, self.pupil)


def _has_edge(probe: Probe) -> bool:
    return bool(probe.pupil.steps or min(probe.scope.indices) < 1.01 * probe.scope.rim)


def _by_series(grid: Grid, terms: int, scope: Microscope, pupil: Pupil) -> Array:
    """The field in each plane, at each of the `radial_points`."""
    points = radial_points(pupil, grid)
    rho, sigma, to_series = (table.view() for table in _basis(terms))
    # 1. The pupil of each plane along a radius, and its series Σ c J₀(σρ).
    field, planes = _defocused(scope, points.pupil, grid, scope.rim * rho)
    series = contract("zk,mk->zm", planes, to_series)
    # 2. The transform of each term.
    integrals = _lommel(sigma[:, None], (scope.wavenumber * scope.rim) ** 2 * points.r2)
    disc = 2 * np.pi * scope.rim**2
    scale = disc * normalisation(scope, grid, disc * jnp.mean(rho * abs2(field)))
    return scale * contract("zm,mp->zp", series, integrals)


def _by_rings(grid: Grid, rings: RingSampling, scope: Microscope, pupil: Pupil) -> Array:
    """The same by quadrature."""
    points = radial_points(pupil, grid)
    theta, weight = (nodes[:, 0] for nodes in ring_nodes(scope, pupil, rings, np.zeros(1)))
    s = scope.n_immersion * jnp.sin(theta)
    field, planes = _defocused(scope, points.pupil, grid, s)
    bessel = reduced_bessel(0, (scope.wavenumber * s[:, None]) ** 2 * points.r2)
    scale = normalisation(scope, grid, jnp.sum(weight * abs2(field)))
    return scale * contract("zr,rp->zp", planes * weight, bessel)


def _defocused(scope: Microscope, pupil: Pupil, grid: Grid, s: Array) -> tuple[Array, Array]:
    """The scalar pupil at the radii `s`, and the same as each plane sees it."""
    rays = trace_rays(scope, s, jnp.zeros(len(s)))
    field = scalar_factor(scope, pupil, rays)
    return field, field * jnp.exp(-1j * scope.wavenumber * grid.z[:, None] * rays.z)


@functools.lru_cache(maxsize=8)
def _basis(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radii ρ, the frequencies σ = 3m − 2, and the least-squares map from samples to series."""
    from scipy.special import j0

    rho = (np.arange(_SAMPLES_PER_TERM * terms) + 0.5) / (_SAMPLES_PER_TERM * terms)
    sigma = 3.0 * np.arange(1, terms + 1) - 2
    basis = j0(np.outer(rho, sigma)) * np.sqrt(rho[:, None] * sigma)
    # The terms are nearly dependent. Damping keeps the coefficients small enough for float32.
    u, s, vt = np.linalg.svd(basis, full_matrices=False)
    inverse = (vt.T * (s / (s**2 + (1e-3 * s[0]) ** 2))) @ u.T
    return rho, sigma, inverse * np.sqrt(sigma[:, None] * rho)


def _lommel(sigma: np.ndarray, beta2: Array) -> Array:
    """∫₀¹ J₀(σρ) J₀(βρ) ρ dρ, from β²."""
    from scipy.special import j0, j1

    a, b = j0(sigma), j1(sigma)
    gap = jnp.sqrt(jnp.maximum(beta2, 0.25)) - sigma
    close = jnp.abs(gap) < 0.05
    numerator = sigma * b * reduced_bessel(0, beta2) - a * beta2 * reduced_bessel(1, beta2)
    # Where β meets σ the closed form is 0 / 0, so its Taylor series takes over.
    curvature = (a * a + b * b) / 12 + (a * b * sigma - 2.5 * b * b) / (6 * sigma**2)
    taylor = (a * a + b * b) / 2 - gap * b * b / (2 * sigma) - gap**2 * curvature
    return jnp.where(close, taylor, numerator / jnp.where(close, 1, sigma**2 - beta2))
