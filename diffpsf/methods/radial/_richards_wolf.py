"""Richards and Wolf's Bessel integrals, for pupils with rotational symmetry."""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._types import Foreign
from ...numerics._arrays import AnyArray, abs2, contract, not_negative, on_host
from ...numerics._bessel import reduced_bessel
from ...numerics._blocks import BLOCK_BYTES, map_columns
from ...numerics._trigonometry import phasor
from ...optics._field import pupil_field
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import Method, normalisation
from .._rings import RingSampling, azimuth_angles, ring_field
from ..planning._probe import Probe
from ..polar._ring_counts import plan_rings
from ._symmetry import RadialPoints, level, radial_points, refuse_asymmetry

_ORDERS = np.array([0, 1, 1, 2, 2])
_PHI = azimuth_angles(len(_ORDERS))


@final
class RichardsWolf(Method):
    """The Bessel integrals of Richards and Wolf, with the layers of Török and Varga.

    A symmetric pupil's field has azimuthal harmonics up to the second only, whose integrals over φ
    are J₀, J₁ and J₂. They are evaluated at every pixel's own radius, without interpolation.
    Tilt and modes that vary with azimuth are refused. `oversample` scales the nodes in θ. See
    `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would make one from the fields.

    needs_symmetry: ClassVar[bool] = True

    def _refuse_unsupported(self) -> None:
        refuse_asymmetry(self)

    def _count(self, probe: Probe, grid: Grid) -> RingSampling:
        sampling = plan_rings(probe, grid, self.oversample, symmetric=True)
        return sampling._replace(azimuths=len(_PHI))

    def _field(self, grid: Grid, sampling: RingSampling) -> Array:
        return self._at_each_pixel(grid, sampling, lambda field: jax.lax.complex(*field))

    def _intensity(self, grid: Grid, sampling: RingSampling) -> Array:
        if self.microscope.dipole is not None or self.pupil._shift is not None:
            return self._at_each_pixel(grid, sampling, _squared)
        # The field is three integrals, I₀, I₁ and I₂, each times a fixed pattern in φ.
        points, patterns = radial_points(self.pupil, grid), _patterns(self.microscope.polarization)
        harmonics, ks, defocus = self._integrands(grid, points, sampling)
        weights = contract("ncm,cmr->nr", patterns.conj(), harmonics)
        rows = [jnp.concatenate([(defocus * w).real, (defocus * w).imag]) for w in weights]
        waves, mix, used = _products(patterns, points)

        def profiles(r2: Array) -> Array:
            bessels = (r2 ** (n / 2) * _bessel(n, ks, r2) for n in range(3))
            integrals = [contract("zr,rp->zp", *pair) for pair in zip(rows, bessels, strict=True)]
            re, im = zip(*(jnp.split(integral, 2) for integral in integrals), strict=True)
            # Re Iₙ Iₖ* on and above the diagonal, and Im below.
            products = [
                re[n] * re[k] + im[n] * im[k] if n <= k else im[n] * re[k] - re[n] * im[k]
                for n, k in used
            ]
            return contract("wq,qzp->wzp", mix, jnp.stack(products))

        at_radii = map_columns(profiles, points.r2, BLOCK_BYTES // (12 * max(rows[0].shape)))
        pairs = zip(waves, at_radii, strict=True)
        return not_negative(sum(wave * profile[:, points.lookup] for wave, profile in pairs))

    def _at_each_pixel(self, grid: Grid, sampling: RingSampling, finish: Callable) -> Array:
        """`finish` of the field, (re/im, component, z, pixel), for any emitter."""
        points = radial_points(self.pupil, grid)
        harmonics, ks, defocus = self._integrands(grid, points, sampling)
        rows = (harmonics[:, None] * defocus[:, None]).reshape(-1, harmonics[0].size)
        rows = jnp.concatenate([rows.real, rows.imag])

        def pixels(position: Array) -> Array:
            bessels = jnp.stack([_bessel(n, ks, abs2(position)) for n in range(3)])
            waves = bessels[_ORDERS] * jnp.stack(_waves(position))[:, None]
            field = contract("kr,rp->kp", rows, waves.reshape(-1, len(position)))
            return finish(field.reshape(2, len(harmonics), grid.shape[0], -1))

        values = map_columns(pixels, points.position.ravel(), BLOCK_BYTES // (4 * max(rows.shape)))
        return values.reshape(*values.shape[:-1], *grid.shape[1:])

    def _integrands(
        self, grid: Grid, points: RadialPoints, sampling: RingSampling
    ) -> tuple[Array, Array, Array]:
        """The pupil's harmonics, as (component, harmonic, ring); each ring's k s; and its defocus."""
        scope = level(self.microscope)
        theta, weighted, power = ring_field(scope, points.pupil, sampling)
        scale = normalisation(scope, grid, power)
        frequency = scope.n_immersion / scope.wavelength
        defocus = phasor(-frequency * grid.z[:, None] * jnp.cos(theta))
        return scale * _harmonics(weighted), 2 * np.pi * frequency * jnp.sin(theta), defocus


def _squared(field: Array) -> Array:
    return functools.reduce(jnp.add, (part**2 for half in field for part in half))


def _waves(position: AnyArray) -> list[AnyArray]:
    """rⁿ cos nφ and rⁿ sin nφ at x + iy, for the n in `_ORDERS`."""
    x, y = position.real, position.imag
    return [1 + 0 * x, x, y, x * x - y * y, 2 * x * y]


def _harmonics(field: AnyArray) -> AnyArray:
    """From (component, ring, azimuth) to the factors on each of `_waves` times Jₙ / rⁿ."""
    analyse = (
        np.array(_waves(np.exp(1j * _PHI))) * (np.minimum(_ORDERS + 1, 2) * 1j**_ORDERS)[:, None]
    )
    return contract("cra,ma->cmr", field, analyse)


def _bessel(order: int, ks: Array, r2: Array) -> Array:
    """Jₙ(k s r) / rⁿ, as (ring, point)."""
    return ks[:, None] ** order * reduced_bessel(order, ks[:, None] ** 2 * r2)


@functools.cache
def _patterns(polarization: str | tuple[complex, complex]) -> np.ndarray:
    """For each of the three integrals, its share of each (component, harmonic), with unit norm.

    They depend on the polarization alone, so any ring of any objective gives them.
    """
    optics: Foreign = on_host((Microscope(1.0, 0.5, 1.5, polarization=polarization), Pupil()))
    scope, pupil = optics
    ring = _harmonics(pupil_field(scope, pupil, np.cos(_PHI)[None], np.sin(_PHI)[None]))[..., 0]
    patterns = np.stack([np.where(abs(ring) > 1e-9, ring, 0) * (n == _ORDERS) for n in range(3)])
    return patterns / np.maximum(np.linalg.norm(patterns, axis=(1, 2), keepdims=True), 1e-9)


def _products(patterns: np.ndarray, points: RadialPoints) -> tuple[list, np.ndarray, np.ndarray]:
    """The intensity as waves in φ, each times a mix of products Iₙ Iₖ*: waves, mix and (n, k).

    Those that vanish are left out, which for most polarizations leaves one wave: a round PSF.
    """
    phi = azimuth_angles(9)
    fields = patterns @ np.array(_waves(np.exp(1j * phi)))
    gram = np.einsum("nca,kca->ank", fields, fields.conj())
    gram = np.triu(gram.real) + np.triu(gram.real, 1) - 2 * np.tril(gram.imag, -1)
    waves, mix = [], []
    for m, wave in itertools.product(range(5), (np.cos, np.sin)):
        factors = np.tensordot(wave(m * phi), gram, 1) * min(m + 1, 2) / len(phi)
        if abs(factors).max() > 1e-9:
            waves.append(wave(m * np.angle(points.position)) if m else 1.0)
            mix.append(factors)
    used = np.abs(mix).max(axis=0) > 1e-9
    return waves, np.array(mix)[:, used], np.argwhere(used)
