"""`Polar`'s general rule, as two matrix products: over each ring's azimuths, and over the rings."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics._arrays import AnyArray, contract, regrouped, repeated, stored
from ...numerics._blocks import BLOCK_BYTES, in_blocks, sum_blocks
from ...numerics._trigonometry import cos_sin, phasor
from ...optics._field import distinct_components
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import normalisation
from .._octant import PARITIES, Axes, Octant
from .._rings import RingSampling, azimuth_angles, ring_field


class _Rings(NamedTuple):
    """Each ring's frequencies across and along the axis, in cycles/µm."""

    lateral: Array
    axial: Array


def ring_work(sampling: RingSampling, axes: Axes) -> float:
    """The multiplications for one real part of the field, with those that fill in the pixels."""
    z, y, x = (len(axis.nodes) for axis in axes)
    rows, columns = (-(-axis.size // 2) for axis in axes[1:])
    fill = rows * x * (y * (axes.y.fill is not None) + columns * (axes.x.fill is not None))
    return sampling.rings * y * x * (sampling.azimuths // 4 + 2 * z) + len(axes.z.signs) * z * fill


def sum_rings(
    scope: Microscope, pupil: Pupil, grid: Grid, axes: Axes, sampling: RingSampling, distinct: bool
) -> Octant:
    """If `distinct`, with only the components that the intensity needs."""
    theta, weighted, power = ring_field(scope, pupil, sampling)
    weighted = distinct_components(scope, weighted) if distinct else weighted
    frequency, phi = scope.n_immersion / scope.wavelength, azimuth_angles(weighted.shape[-1])
    rings = _Rings(frequency * jnp.sin(theta), 2 * frequency * jnp.sin(theta / 2) ** 2)
    # The pupil as seen from the grid's middle.
    z, y, x = (axis.middle for axis in axes)
    if z or y or x:
        across = x * np.cos(phi) + y * np.sin(phi)
        weighted = weighted * phasor(rings.lateral[:, None] * across + rings.axial[:, None] * z)
    pupils = _split_by_parity(weighted) * normalisation(scope, grid, power)
    # Each block of planes would repeat the sums over azimuth, which blocks of rows share out.
    return Octant(axes, pupils, functools.partial(_propagate, rings, axes), by_rows=True)


def _split_by_parity(weighted: Array) -> Array:
    """1. The coefficients of {cos, sin}(ky y) · {cos, sin}(kx x) on a quarter of the azimuths.

    The result is real: (component, parity in x, ring, parity in y and re/im, azimuth).
    """
    a, b, c, d = jnp.split(weighted, 4, axis=-1)
    b, d = b[..., ::-1], d[..., ::-1]
    halves = (a + b + c + d, 1j * (a + b - c - d)), (1j * (a - b - c + d), b + d - a - c)
    return jnp.stack([jnp.stack([u.real, u.imag, v.real, v.imag], 2) for u, v in halves], 1)


def _propagate(
    rings: _Rings, axes: Axes, pupil: Array, distances: AnyArray, y: AnyArray
) -> list[Array]:
    """One component's parts, at these `distances` in z, these nodes of `y`, and all of x."""
    z, _, x = axes
    nz, ny, nx, quarter = len(distances), len(y), len(x.nodes), pupil.shape[-1]
    phi = azimuth_angles(4 * quarter)[:quarter]

    def from_rings(block: tuple[Array, _Rings]) -> list[Array]:
        pupil, (lateral, axial) = block
        along_y = jnp.stack(cos_sin(lateral[:, None, None] * (y[:, None] * np.sin(phi))), axis=1)
        along_y = jnp.repeat(stored(along_y), 2, axis=1)
        along_x = cos_sin(lateral[:, None, None] * np.outer(np.cos(phi), x.nodes))
        defocus = jnp.concatenate(cos_sin(distances[:, None] * axial))
        planes = []
        for half, waves in zip(jnp.unstack(pupil), along_x, strict=True):
            # 2. Sum each ring over azimuth.
            rows = (repeated(half, ny, axis=2) * along_y).reshape(len(axial), -1, quarter)
            per_ring = contract("rka,rax->rkx", rows, waves)
            # 3. Sum the rings into what is even and what is odd in z.
            planes.append(contract("zr,rk->zk", defocus, per_ring.reshape(len(axial), -1)))
        return planes

    def both_sides(planes: Array) -> Array:
        # 4. On either side of the middle plane, the field is even ± i odd.
        planes = regrouped(planes, 2, nz, 2, ny, nx).transpose(3, 0, 2, 1, 4).reshape(ny, 4, nz, nx)
        a, b, c, d = jnp.unstack(planes, axis=1)
        sides = [a - sign * d for sign in z.signs] + [b + sign * c for sign in z.signs]
        return regrouped(jnp.stack(sides, axis=1), ny, 2, -1, nx)

    # Blocks that are smaller than the planes they add to would spend their time adding.
    most = max(BLOCK_BYTES // (32 * ny * max(nx, quarter)), 4 * nz)
    blocks = in_blocks(pupil, most, axis=1), _Rings(*(in_blocks(f, most) for f in rings))
    halves = [jnp.split(half, 2, axis=1) for half in sum_blocks(from_rings, blocks)]
    return [both_sides(halves[in_x][in_y]) for in_y, in_x in PARITIES]
