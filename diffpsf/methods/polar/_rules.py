"""`Polar`'s two quadrature rules, which each take two matrix products from the pupil to the field.

The ring rule sums over each ring's azimuths, and then over the rings in θ. The chord rule needs a pupil
that is smooth on its whole disc, out to the NA at which it ends (`scope.rim`). It sums along chords
parallel to x, and then over the chords. A chord's nodes are its quadrature points, which share one ky.

Both rules compute one octant of the grid, as four "parts" that are even or odd in y and in x. A grid
axis has `nodes` in another sense: the distances from its `middle` at which to compute the field. It also
lists the sides on which they are needed (`signs`), and any `interpolation` to the other pixels. A rule
returns an `Octant`: a pupil for each polarisation component, and a function that propagates one to a
block of the grid, with `values_per_plane` complex temporaries a plane. `PARITIES` says if each part
is odd in (y, x). `cos_sin` and `phasor` take angles in turns. `normalisation` makes each plane sum to 1.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics._arrays import (
    abs2,
    broadcast_unfused,
    checkpoint,
    contract,
    materialize,
    shardable_reshape,
)
from ...numerics._blocks import BLOCK_BYTES, split_blocks, sum_blocks
from ...numerics._folded_axis import matmul_along_axis
from ...numerics._quadrature import gauss_legendre
from ...numerics._trigonometry import cos_sin, phasor
from ...optics._field import distinct_components, pupil_field
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import normalisation
from .._octant import PARITIES, Nodes, Octant, OctantAxes, Parts
from .._rings import RingSampling, azimuth_angles, ring_field

_MAX_TABLE_BYTES = 32 * 2**20  # The limit for the chord rule's table of cosines and sines.
_DEFOCUS_COST = 16  # The cost of defocusing one value, in multiplications of a matrix product.
_QUADRANT_SIGNS_XY = np.array([[1, -1, 1, -1], [1, 1, -1, -1]])[..., None]


class _Frequencies(NamedTuple):
    lateral: Float[Array, " ring"]  # in cycles/µm
    axial: Float[Array, " ring"]  # in cycles/µm, counted from the frequency of the axial ray


def ring_cost(sampling: RingSampling, axes: OctantAxes) -> float:
    """Count the multiplications that compute and interpolate the real component of one part."""
    z, y, x = (len(axis.nodes) for axis in axes)
    rows, columns = (-(-axis.size // 2) for axis in axes[1:])
    in_y, in_x = (axis.interpolation is not None for axis in (axes.y, axes.x))
    interpolation = len(axes.z.signs) * z * rows * x * (y * in_y + columns * in_x)
    return sampling.rings * y * x * (sampling.azimuths // 4 + 2 * z) + interpolation


def sum_rings(
    scope: Microscope, pupil: Pupil, grid: Grid, axes: OctantAxes, rule: RingSampling, merge: bool
) -> Octant:
    """Return the field. With `merge`, equal components are combined, which preserves the intensity."""
    theta, weighted, power = ring_field(scope, pupil, rule)  # θ, pupil field × weights, ∬ |field|²
    weighted = distinct_components(scope, weighted) if merge else weighted
    frequency, phi = scope.n_immersion / scope.wavelength, azimuth_angles(weighted.shape[-1])
    rings = _Frequencies(frequency * jnp.sin(theta), 2 * frequency * jnp.sin(theta / 2) ** 2)
    # A phase ramp moves the origin to the grid's middle.
    z, y, x = (axis.middle for axis in axes)
    if z or y or x:
        offset = x * np.cos(phi) + y * np.sin(phi)
        weighted = weighted * phasor(rings.lateral[:, None] * offset + rings.axial[:, None] * z)
    pupils = _split_by_parity(weighted) * normalisation(scope, grid, power)
    # A large grid is split by rows, since every block of planes would repeat the same sums over azimuth.
    return Octant(axes, pupils, functools.partial(_propagate, rings, axes), split_by_rows=True)


def _split_by_parity(weighted: Complex[Array, "c ring _"]) -> Float[Array, "c 2 ring 4 _"]:
    """1. Return the coefficients of {cos, sin}(ky y) · {cos, sin}(kx x) on a quarter of the azimuths.

    The result's axes are (component, parity in x, ring, parity in y and re/im, azimuth).
    """
    a, b, c, d = jnp.split(weighted, 4, axis=-1)
    b, d = b[..., ::-1], d[..., ::-1]
    halves = (a + b + c + d, 1j * (a + b - c - d)), (1j * (a - b - c + d), b + d - a - c)
    return jnp.stack([jnp.stack([u.real, u.imag, v.real, v.imag], 2) for u, v in halves], 1)


def _propagate(
    rings: _Frequencies, axes: OctantAxes, pupil: Array, distances: Nodes, y: Nodes
) -> Parts:
    """Return one component's parts at these `distances` in z, these nodes of `y`, and all nodes of x."""
    z, _, x = axes
    nz, ny, nx, quarter = len(distances), len(y), len(x.nodes), pupil.shape[-1]
    phi = azimuth_angles(4 * quarter)[:quarter]

    def from_rings(block: tuple[Array, _Frequencies]) -> list[Array]:
        pupil, (lateral, axial) = block
        along_y = jnp.stack(cos_sin(lateral[:, None, None] * (y[:, None] * np.sin(phi))), axis=1)
        along_y = jnp.repeat(materialize(along_y), 2, axis=1)  # XLA must compute it only once.
        along_x = cos_sin(lateral[:, None, None] * np.outer(np.cos(phi), x.nodes))
        defocus = jnp.concatenate(cos_sin(distances[:, None] * axial))
        planes = []
        for half, x_transform in zip(jnp.unstack(pupil), along_x, strict=True):
            # 2. Sum each ring over azimuth. A plain broadcast would fuse into a slow gradient.
            rows = (broadcast_unfused(half, ny, axis=2) * along_y).reshape(len(axial), -1, quarter)
            per_ring = contract("rka,rax->rkx", rows, x_transform)
            # 3. Sum the rings into what is even and what is odd in z.
            planes.append(contract("zr,rk->zk", defocus, per_ring.reshape(len(axial), -1)))
        return planes

    def both_sides(planes: Array) -> Array:
        # 4. On either side of the middle plane, the field is even ± i odd.
        planes = shardable_reshape(planes, 2, nz, 2, ny, nx).transpose(3, 0, 2, 1, 4)
        a, b, c, d = jnp.unstack(planes.reshape(ny, 4, nz, nx), axis=1)
        sides = [a - sign * d for sign in z.signs] + [b + sign * c for sign in z.signs]
        return shardable_reshape(jnp.stack(sides, axis=1), ny, 2, -1, nx)

    # Each block of rings is added to all the planes. With too few rings, that addition would dominate.
    max_rings = max(BLOCK_BYTES // (32 * ny * max(nx, quarter)), 4 * nz)
    frequencies = _Frequencies(*(split_blocks(f, max_rings) for f in rings))
    blocks = split_blocks(pupil, max_rings, axis=1), frequencies
    halves = [jnp.split(half, 2, axis=1) for half in sum_blocks(from_rings, blocks)]
    return [both_sides(halves[in_x][in_y]) for in_y, in_x in PARITIES]


class ChordSampling(NamedTuple):
    chords: int  # how many chords cross the pupil, an even number
    nodes: int  # how many nodes each chord has, an even number

    def fits(self, columns: int) -> bool:
        """Return whether the transform from a quadrant's nodes to half the `columns` is small enough."""
        return self.chords * self.nodes * columns <= _MAX_TABLE_BYTES


def chord_nodes(angle: np.ndarray, t: np.ndarray, dt: np.ndarray | float) -> list[np.ndarray]:
    """Return x, y and the area per angle, as (chord, node), on the unit disc's chords y = cos `angle`.

    `t` runs from 0 to 1 along a chord, with weights `dt`. The area's factor sin² makes the sum along a
    chord periodic in `angle`, so equally spaced angles converge exponentially.
    """
    half_length, y = np.sin(angle)[:, None], np.cos(angle)[:, None]
    return [half_length * (2 * t - 1), y * np.ones_like(t), 2 * half_length**2 * dt]


def chord_cost(sampling: ChordSampling, axes: OctantAxes) -> float:
    """Count the multiplications that compute the real component of one part of the field."""
    (chords, nodes), (z, y, x) = (count // 2 for count in sampling), (len(a.nodes) for a in axes)
    return len(axes.z.signs) * z * chords * (nodes * (_DEFOCUS_COST + x) + y * x)


def sum_chords(
    scope: Microscope, pupil: Pupil, grid: Grid, axes: OctantAxes, rule: ChordSampling, merge: bool
) -> Octant:
    """Return the field. With `merge`, equal components are combined, which preserves the intensity."""
    # 1. Sample the pupil on the four mirror images of a quadrant's nodes.
    chords, nodes = rule
    step = np.pi / (chords + 1)
    upper_half = chord_nodes(step * np.arange(1, chords // 2 + 1), *gauss_legendre(nodes))
    x, y, area = (values[:, nodes // 2 :] for values in upper_half)
    sx, sy = scope.rim * (_QUADRANT_SIGNS_XY * np.stack([x, y]).reshape(2, 1, -1))
    field = pupil_field(scope, pupil, sx, sy)
    field = distinct_components(scope, field) if merge else field
    weight = scope.rim**2 * (step * area).ravel()
    field = field * (weight * normalisation(scope, grid, jnp.sum(weight * abs2(field))))
    if axes.y.middle or axes.x.middle:
        field = field * phasor((axes.x.middle * sx + axes.y.middle * sy) / scope.wavelength)

    # 2. Fold the four quadrants into the coefficients of {cos, sin}(ky y) · {cos, sin}(kx x).
    a, b, c, d = jnp.unstack(shardable_reshape(field, len(field), 4, *x.shape), axis=1)
    folded = a + b + c + d, 1j * (a - b + c - d), 1j * (a + b - c - d), b + c - a - d
    pupils = jnp.stack([jnp.stack([part.real, part.imag], axis=2) for part in folded], axis=1)

    # The frequencies are in cycles/µm, and fz is counted from that of the axial ray.
    n, s2 = scope.n_immersion, scope.rim**2 * (x * x + y * y)
    fz = s2 / (n + jnp.sqrt(n * n - s2)) / scope.wavelength
    fy, fx = (scope.rim / scope.wavelength * u for u in (y[:, 0], x))
    along_x = cos_sin(fx[..., None] * axes.x.nodes)

    def propagate(pupil: Array, distances: Nodes, rows: Nodes) -> Parts:
        z = axes.z.middle + jnp.concatenate([sign * distances for sign in axes.z.signs])
        cos, sin = map(materialize, cos_sin(z[:, None] * fz[:, None, None]))
        along_y = cos_sin(rows[:, None] * fy)
        parts = (
            _defocus_and_sum(part, cos, sin, along_x[in_x], along_y[in_y])
            for part, (in_y, in_x) in zip(jnp.unstack(pupil), PARITIES, strict=True)
        )
        return [shardable_reshape(part, len(rows), 2, len(z), -1) for part in parts]

    return Octant(axes, pupils, propagate, values_per_plane=chords * max(nodes, axes.x.size))


# Only gradients by the microscope need the intermediates, which are faster to recompute than to store.
@functools.partial(checkpoint, prevent_cse=False)
def _defocus_and_sum(
    part: Float[Array, "chord 2 node"], cos: Array, sin: Array, along_x: Array, along_y: Array
) -> Float[Array, "y re_im_and_z x"]:
    # 3. Defocus, 4. sum along each chord, and 5. sum over the chords.
    times_i = part[:, ::-1] * np.array([[-1.0], [1.0]])
    values = part[:, :, None] * cos + times_i[:, :, None] * sin
    values = shardable_reshape(values, len(part), -1, part.shape[-1])
    sums = contract("ckn,cnx->ckx", values, along_x)
    return matmul_along_axis(sums, along_y, axis=0)
