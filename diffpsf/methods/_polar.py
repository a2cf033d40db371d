"""The fast path: polar quadrature as two real matrix products."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import checkpoint, contract, round_up_geometrically
from ..numerics._bandlimited import skeleton
from ..optics._field import distinct_components
from ..optics._grid import Grid
from ._base import Method, normalisation
from ._pixels import BAND_HEADROOM
from ._probe import Probe
from ._ring_counts import plan_rings
from ._rings import RingSampling, azimuth_angles, ring_field

_BLOCK_BYTES = 8 * 2**20
_STORED_BYTES = 64 * 2**20
_PLANE_TOLERANCE = 2e-6


class PolarSampling(NamedTuple):
    pupil: RingSampling
    axial_band: float | None
    """If the planes are far denser than this band needs, only some are computed."""


@final
class Polar(Method):
    """The default method: exact to float32 for any smooth pupil, and the fastest.

    Gauss-Legendre rings in θ with equally spaced azimuths converge exponentially. Each ring is
    summed over azimuth into a plane, and since defocus depends on the ring alone, all planes are
    one more matrix product. `oversample` scales the rings and the azimuths. See `Method` for the
    arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would make one from the fields.

    def _plan(self, probe: Probe, grid: Grid) -> PolarSampling:
        band = BAND_HEADROOM * max(self.oversample, 1) * float(probe.scope.cutoff[0])
        band, planes = round_up_geometrically(band), grid.shape[0]
        dense = 2 * band * np.ptp(grid.z) + 8 < 0.75 * planes
        return PolarSampling(plan_rings(probe, grid, self.oversample), band if dense else None)

    def _field(self, grid: Grid, sampling: PolarSampling) -> Array:
        parts, waves = self._prepare(grid, grid.z, sampling.pupil, for_intensity=False)

        def rows(y: Array) -> tuple[Array, Array]:
            even, odd = jax.lax.map(_propagator(waves, y), parts)
            return even + odd, even - odd

        field = _unfold(jax.lax.map(rows, _row_blocks(grid, waves)), grid)
        return jax.lax.complex(field[:, 0], field[:, 1])

    def _intensity(self, grid: Grid, sampling: PolarSampling) -> Array:
        chosen, fill = slice(None), None
        if sampling.axial_band is not None:
            chosen, fill = skeleton(grid.planes, sampling.axial_band, _PLANE_TOLERANCE)
        z = grid.z[chosen]
        parts, waves = self._prepare(grid, z, sampling.pupil, for_intensity=True)
        # On a large grid the gradient recomputes each component's field rather than store it.
        large = (
            4 * len(parts) * max(waves.defocus.shape) * grid.shape[1] * grid.shape[2]
            > _STORED_BYTES
        )

        def rows(y: Array) -> tuple[Array, Array]:
            propagate = _propagator(waves, y)

            def squares(part: Array) -> tuple[Array, Array]:
                (a, b), (c, d) = map(jnp.unstack, propagate(part))
                return a * a + b * b + c * c + d * d, 2 * (a * c + b * d)

            def add(total: tuple, part: Array) -> tuple[tuple, None]:
                return jax.tree.map(
                    jnp.add, total, (checkpoint(squares) if large else squares)(part)
                ), None

            dark = jnp.zeros((len(z), len(y), grid.shape[2] // 2 + 1), parts.dtype)
            even, odd = jax.lax.scan(add, (dark, dark), parts)[0]
            return even + odd, even - odd

        planes = _unfold(jax.lax.map(rows, _row_blocks(grid, waves)), grid)
        if fill is not None:
            planes = contract("zk,kyx->zyx", fill, planes)
        return jnp.maximum(planes, 0)

    def _prepare(
        self, grid: Grid, z: np.ndarray, sampling: RingSampling, for_intensity: bool
    ) -> tuple[Array, "_Waves"]:
        """The pupil split by parity, and the plane waves that carry it to the grid."""
        scope = self.microscope
        theta, weighted, power = ring_field(scope, self.pupil, sampling)
        if for_intensity:
            weighted = distinct_components(scope, weighted)
        k = scope.wavenumber * scope.n_immersion
        phi = azimuth_angles(sampling.azimuths)[: sampling.azimuths // 4]
        kx, ky = (k * jnp.sin(theta)[:, None] * way(phi) for way in (np.cos, np.sin))
        phase = kx[..., None] * (np.arange(grid.shape[2] // 2 + 1) * grid.spacing[2])
        defocus = _defocus_matrix(k, theta, z, with_carrier=not for_intensity)
        waves = _Waves((jnp.cos(phase), jnp.sin(phase)), ky, defocus)
        return _split_by_parity(weighted * normalisation(scope, grid, power)), waves


class _Waves(NamedTuple):
    along_x: tuple[Array, Array]
    """cos and sin of kx x, as (ring, azimuth, x ≥ 0)."""
    ky: Array
    defocus: Array


def _split_by_parity(weighted: Array) -> Array:
    """The coefficients of {cos, sin}(kx x) · {cos, sin}(ky y) on a quarter of the azimuths.

    The result is real: (component, x parity, y parity, ring, re/im, azimuth).
    """
    a, b, c, d = jnp.split(weighted, 4, axis=-1)
    b, d = b[..., ::-1], d[..., ::-1]
    parts = jnp.stack([a + b + c + d, 1j * (a + b - c - d), 1j * (a - b - c + d), b + d - a - c], 1)
    parts = jnp.stack([parts.real, parts.imag], axis=-2)
    return parts.reshape(len(parts), 2, 2, *parts.shape[2:])


def _propagator(waves: _Waves, y: Array) -> Callable[[Array], list[Array]]:
    """From one component's parts to its field in the rows y, at x ≥ 0.

    The field comes as its halves that are even and odd in x, each (re/im, z, row, x).
    """
    rings, quarter = waves.ky.shape
    phase = (waves.ky[:, None] * y[:, None])[:, None]
    # The barriers stop XLA from fusing these tables into loops that would recompute them.
    cos, sin = jax.lax.optimization_barrier((jnp.cos(phase), jnp.sin(phase)))

    def propagate(part: Array) -> list[Array]:
        halves = []
        for (on_cos, on_sin), along_x in zip(part[..., None, :], waves.along_x, strict=True):
            along_y = (on_cos * cos + on_sin * sin).reshape(rings, -1, quarter)
            per_ring = contract("rka,rax->rkx", along_y, along_x).reshape(2 * rings, -1)
            per_plane = contract("zr,rk->zk", waves.defocus, per_ring)
            halves.append(per_plane.reshape(2, -1, len(y), along_x.shape[-1]))
        return jax.lax.optimization_barrier(halves)

    return propagate


def _row_blocks(grid: Grid, waves: _Waves) -> np.ndarray:
    """The rows' positions, in equal blocks whose work stays in cache."""
    count = grid.shape[1]
    row_bytes = 8 * (grid.shape[2] // 2 + 1) * max(waves.defocus.shape)
    blocks = -(-count // max(_BLOCK_BYTES // row_bytes, 1))
    return np.resize(grid.y, (blocks, -(-count // blocks)))


def _defocus_matrix(k: Array, theta: Array, z: np.ndarray, with_carrier: bool) -> Array:
    """`exp(−ik z cos θ)` as a real matrix from (ring, re/im) to (re/im, z).

    The intensity does without the carrier `exp(−ik z)`, and the smaller phase rounds less.
    """
    phase = 2 * k * z[:, None] * jnp.sin(theta / 2) ** 2
    if with_carrier:
        phase = phase - (k * z[:, None]) % (2 * np.pi)
    cos, sin = jnp.cos(phase), jnp.sin(phase)
    matrix = jnp.stack([jnp.stack([cos, -sin], -1), jnp.stack([sin, cos], -1)])
    return matrix.reshape(2 * len(z), -1)


def _unfold(halves: tuple[Array, Array], grid: Grid) -> Array:
    """Join the halves at x ≥ 0 and x ≤ 0, each (block, ..., row, x), into (..., y, x)."""
    (right, left), (_, ny, nx) = halves, grid.shape
    rows = jnp.concatenate([left[..., :0:-1], right[..., : nx - nx // 2]], axis=-1)
    rows = jnp.moveaxis(rows, 0, -3)
    return rows.reshape(*rows.shape[:-3], -1, nx)[..., :ny, :]
