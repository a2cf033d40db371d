"""Richards and Wolf's Bessel integrals, for pupils with rotational symmetry.

The field is a sum of five azimuthal harmonics, 1, cos φ, sin φ, cos 2φ and sin 2φ. Each is multiplied by
an integral Iₙ = ∫ P Jₙ(k s r) exp(−i k_z z) d²s of the pupil field P, where s = n_immersion sin θ.
A ring is one node of the quadrature in θ. The number of rings (the sampling) is fixed when the model is
built, for the worst case: the most demanding optics within a margin of the parameters' values then.
"""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics._arrays import ArrayT, abs2, array_namespace, clip_negative, contract, to_host
from ...numerics._bessel import reduced_bessel
from ...numerics._blocks import BLOCK_BYTES, map_columns
from ...numerics._trigonometry import phasor
from ...optics._field import pupil_field
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import Method, normalisation
from .._rings import RingSampling, azimuth_angles, ring_field
from ..planning._worst_case import WorstCaseOptics
from ..polar._node_counts import plan_rings
from ._symmetry import RadialPoints, radial_points, refuse_asymmetry, without_tilt

_ORDERS = np.array([0, 1, 1, 2, 2])  # The order n of each of the five harmonics.
_PHI = azimuth_angles(len(_ORDERS))  # Five evenly spaced azimuths determine them.


@final
class RichardsWolf(Method[RingSampling]):
    """The Bessel integrals of Richards and Wolf, with the layers of Török and Varga.

    A symmetric pupil's field has azimuthal harmonics up to the second only, whose integrals over φ
    are J₀, J₁ and J₂. They are evaluated at every pixel's own radius, without interpolation.
    Tilt and modes that vary with azimuth are refused. `oversample` scales the number of rings. See
    `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would otherwise derive it from the fields.

    needs_symmetry: ClassVar[bool] = True

    def _refuse_unsupported(self) -> None:
        refuse_asymmetry(self)

    def _choose_sampling(self, worst_case: WorstCaseOptics, grid: Grid) -> RingSampling:
        sampling = plan_rings(worst_case, grid, self.oversample, symmetric=True)
        return sampling._replace(azimuths=len(_PHI))

    def _field(self, grid: Grid, sampling: RingSampling) -> Complex[Array, "component z y x"]:
        return self._map_field(grid, sampling, lambda field: jax.lax.complex(*field))

    def _intensity(self, grid: Grid, sampling: RingSampling) -> Float[Array, "z y x"]:
        emitter_is_off_centre = self.pupil._shift is not None
        if self.microscope.dipole is not None or emitter_is_off_centre:
            return self._map_field(grid, sampling, _sum_of_squares)
        # A centred isotropic emitter needs only I₀, I₁ and I₂, and only at the distinct radii.
        # `points` holds those radii squared (`r2`), each pixel's index into them, and its x + iy.
        points, patterns = radial_points(self.pupil, grid), _patterns(self.microscope.polarization)
        harmonics, ks, defocus = self._integrands(grid, points, sampling)
        weights = contract("ncm,cmr->nr", patterns.conj(), harmonics)
        rows = [jnp.concatenate([(defocus * w).real, (defocus * w).imag]) for w in weights]
        angular, mixing, order_pairs = _intensity_harmonics(patterns, np.angle(points.position))

        def profiles(r2: Float[Array, " radii"]) -> Float[Array, "harmonic z radii"]:
            bessels = (r2 ** (n / 2) * _bessel(n, ks, r2) for n in range(3))
            integrals = [contract("zr,rp->zp", *pair) for pair in zip(rows, bessels, strict=True)]
            re, im = zip(*(jnp.split(integral, 2) for integral in integrals), strict=True)
            # The pair (n, k) stands for Re Iₙ Iₖ* if n ≤ k, and otherwise for Im Iₙ Iₖ*.
            products = [
                re[n] * re[k] + im[n] * im[k] if n <= k else im[n] * re[k] - re[n] * im[k]
                for n, k in order_pairs
            ]
            return contract("wq,qzp->wzp", mixing, jnp.stack(products))

        radii_per_block = BLOCK_BYTES // (12 * max(rows[0].shape))  # A block fits in the CPU cache.
        radial = map_columns(profiles, points.r2, radii_per_block)
        terms = zip(angular, radial, strict=True)
        return clip_negative(sum(factor * profile[:, points.lookup] for factor, profile in terms))

    def _map_field(self, grid: Grid, rule: RingSampling, reduce: Callable[[Array], Array]) -> Array:
        """Apply `reduce` to any emitter's field, in blocks of shape (re/im, component, z, pixel)."""
        points = radial_points(self.pupil, grid)
        harmonics, ks, defocus = self._integrands(grid, points, rule)
        rows = (harmonics[:, None] * defocus[:, None]).reshape(-1, harmonics[0].size)
        rows = jnp.concatenate([rows.real, rows.imag])

        def pixels(position: Complex[Array, " pixel"]) -> Array:
            bessels = jnp.stack([_bessel(n, ks, abs2(position)) for n in range(3)])
            kernels = bessels[_ORDERS] * jnp.stack(_harmonic_basis(position))[:, None]
            field = contract("kr,rp->kp", rows, kernels.reshape(-1, len(position)))
            return reduce(field.reshape(2, len(harmonics), grid.shape[0], -1))

        values = map_columns(pixels, points.position.ravel(), BLOCK_BYTES // (4 * max(rows.shape)))
        return values.reshape(*values.shape[:-1], *grid.shape[1:])

    def _integrands(
        self, grid: Grid, points: RadialPoints, sampling: RingSampling
    ) -> tuple[Complex[Array, "component 5 ring"], Float[Array, " ring"], Complex[Array, "z ring"]]:
        """Return the pupil's harmonics, k s and the defocus, on each ring of the quadrature in θ."""
        scope = without_tilt(self.microscope)  # A coverslip's tilt would break the symmetry.
        centred_pupil = points.pupil  # The emitter's lateral shift is in the pixels' positions.
        theta, weighted, power = ring_field(scope, centred_pupil, sampling)  # θ, P d²s, ∬ |P|² d²s
        scale = normalisation(scope, grid, power)  # Each plane's intensity then sums to 1.
        frequency = scope.n_immersion / scope.wavelength
        defocus = phasor(-frequency * grid.z[:, None] * jnp.cos(theta))  # phasor(t) = exp(2πi t).
        return scale * _harmonics(weighted), 2 * np.pi * frequency * jnp.sin(theta), defocus


def _sum_of_squares(field: Float[Array, "2 component z pixel"]) -> Float[Array, "z pixel"]:
    return functools.reduce(jnp.add, (component**2 for half in field for component in half))


def _harmonic_basis(position: ArrayT) -> list[ArrayT]:
    """Return rⁿ cos nφ and rⁿ sin nφ at x + iy, for the n in `_ORDERS`."""
    x, y = array_namespace(position).real(position), array_namespace(position).imag(position)
    return [1 + 0 * x, x, y, x * x - y * y, 2 * x * y]


def _harmonics(field: Array | np.ndarray) -> Complex[Array | np.ndarray, "component 5 ring"]:
    """Turn the pupil at the azimuths `_PHI` into the coefficients of `_harmonic_basis` times Jₙ / rⁿ."""
    factors = np.minimum(_ORDERS + 1, 2) * 1j**_ORDERS
    analysis = np.array(_harmonic_basis(np.exp(1j * _PHI))) * factors[:, None]
    return contract("cra,ma->cmr", field, analysis)


def _bessel(order: int, ks: Float[Array, " ring"], r2: Array) -> Float[Array, "ring radius"]:
    """Return Jₙ(k s r) / rⁿ, from `reduced_bessel`, which gives Jₙ(x) / xⁿ as a function of x²."""
    return ks[:, None] ** order * reduced_bessel(order, ks[:, None] ** 2 * r2)


@functools.cache
def _patterns(polarization: str | tuple[complex, complex]) -> Complex[np.ndarray, "3 component 5"]:
    """Return the weight of I₀, I₁ and I₂ in each component and harmonic, with unit norm. The weights
    depend on the polarization alone, so any ring of any objective gives them."""
    optics = to_host((Microscope(1.0, 0.5, 1.5, polarization=polarization), Pupil()))  # in NumPy
    assert optics is not None
    ring = _harmonics(pupil_field(*optics, np.cos(_PHI)[None], np.sin(_PHI)[None]))[..., 0]
    patterns = np.stack([np.where(abs(ring) > 1e-9, ring, 0) * (n == _ORDERS) for n in range(3)])
    return patterns / np.maximum(np.linalg.norm(patterns, axis=(1, 2), keepdims=True), 1e-9)


def _intensity_harmonics(
    patterns: np.ndarray, azimuth: Float[np.ndarray, "y x"]
) -> tuple[list[np.ndarray | float], np.ndarray, np.ndarray]:
    """Expand the intensity in harmonics of φ, each multiplied by a weighted sum of products Iₙ Iₖ*.

    Return the harmonics at each `azimuth`, the weights as (harmonic, pair), and the pairs (n, k). Terms
    that vanish are left out, which for most polarizations leaves one harmonic: a round PSF.
    """
    phi = azimuth_angles(9)
    fields = patterns @ np.array(_harmonic_basis(np.exp(1j * phi)))
    gram = np.einsum("nca,kca->ank", fields, fields.conj())
    gram = np.triu(gram.real) + np.triu(gram.real, 1) - 2 * np.tril(gram.imag, -1)
    angular, mixing = [], []
    for m, trig in itertools.product(range(5), (np.cos, np.sin)):
        weights = np.tensordot(trig(m * phi), gram, 1) * min(m + 1, 2) / len(phi)
        if abs(weights).max() > 1e-9:
            angular.append(trig(m * azimuth) if m else 1.0)
            mixing.append(weights)
    used = np.abs(mixing).max(axis=0) > 1e-9
    return angular, np.array(mixing)[:, used], np.argwhere(used)
