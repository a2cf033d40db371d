"""`Polar`'s rule for a pupil that is smooth on the whole disc: its rings go around the y axis.

Seen along z, those rings are chords of the disc. All nodes of a chord share s_y, so the sum along
it and the sum over the chords are one matrix product each, and both go straight to the pixels.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics._arrays import AnyArray, abs2, checkpoint, contract, regrouped, stored
from ...numerics._mirror import filled
from ...numerics._quadrature import gauss_legendre
from ...numerics._trigonometry import cos_sin, phasor
from ...optics._field import distinct_components, pupil_field
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import normalisation
from .._octant import PARITIES, Axes, Octant

_MOST_TABLE_BYTES = 32 * 2**20
_DEFOCUS_COST = 16
"""What defocusing one value takes, in multiplications of a matrix product."""
_QUADRANTS = np.array([[1, -1, 1, -1], [1, 1, -1, -1]])[..., None]
"""The signs of x and of y."""


class ChordSampling(NamedTuple):
    """How many chords cross the pupil, and how many nodes each has. Both are even."""

    chords: int
    nodes: int

    def fits(self, columns: int) -> bool:
        """Whether the table of waves from a quadrant's nodes to half the columns is small enough."""
        return self.chords * self.nodes * columns <= _MOST_TABLE_BYTES


def chord_nodes(angle: np.ndarray, t: np.ndarray, dt: AnyArray) -> tuple[np.ndarray, ...]:
    """x, y and the area per angle, as (chord, node), on the unit disc's chords at y = cos `angle`.

    `t` runs from 0 to 1 along a chord. The area's sin² makes the sum along it periodic in `angle`,
    so equal steps in that converge exponentially.
    """
    half, height = np.sin(angle)[:, None], np.cos(angle)[:, None]
    return half * (2 * t - 1), height * np.ones_like(t), 2 * half**2 * dt


def chord_work(sampling: ChordSampling, axes: Axes) -> float:
    """The multiplications for one real part of the field."""
    (chords, nodes), (z, y, x) = (count // 2 for count in sampling), (len(a.nodes) for a in axes)
    return len(axes.z.signs) * z * chords * (nodes * (_DEFOCUS_COST + x) + y * x)


def sum_chords(
    scope: Microscope, pupil: Pupil, grid: Grid, axes: Axes, sampling: ChordSampling, distinct: bool
) -> Octant:
    """If `distinct`, with only the components that the intensity needs."""
    # 1. Sample the pupil on the four mirror images of a quadrant's nodes.
    chords, nodes = sampling
    step = np.pi / (chords + 1)
    rule = chord_nodes(step * np.arange(1, chords // 2 + 1), *gauss_legendre(nodes))
    x, y, area = (values[:, nodes // 2 :] for values in rule)
    sx, sy = scope.rim * (_QUADRANTS * np.stack([x, y]).reshape(2, 1, -1))
    field = pupil_field(scope, pupil, sx, sy)
    field = distinct_components(scope, field) if distinct else field
    weight = scope.rim**2 * (step * area).ravel()
    field = field * (weight * normalisation(scope, grid, jnp.sum(weight * abs2(field))))
    if axes.y.middle or axes.x.middle:
        field = field * phasor((axes.x.middle * sx + axes.y.middle * sy) / scope.wavelength)

    # 2. Fold them into the coefficients of {cos, sin}(ky y) · {cos, sin}(kx x).
    a, b, c, d = jnp.unstack(regrouped(field, len(field), 4, *x.shape), axis=1)
    folded = a + b + c + d, 1j * (a - b + c - d), 1j * (a + b - c - d), b + c - a - d
    pupils = jnp.stack([jnp.stack([part.real, part.imag], axis=2) for part in folded], axis=1)

    n, s2 = scope.n_immersion, scope.rim**2 * (x * x + y * y)
    fz = s2 / (n + jnp.sqrt(n * n - s2)) / scope.wavelength
    fy, fx = (scope.rim / scope.wavelength * u for u in (y[:, 0], x))
    along_x = cos_sin(fx[..., None] * axes.x.nodes)

    def propagate(pupil: Array, distances: AnyArray, rows: AnyArray) -> list[Array]:
        z = axes.z.middle + jnp.concatenate([sign * distances for sign in axes.z.signs])
        cos, sin = map(stored, cos_sin(z[:, None] * fz[:, None, None]))
        along_y = cos_sin(rows[:, None] * fy)
        parts = (
            _summed(part, cos, sin, along_x[in_x], along_y[in_y])
            for part, (in_y, in_x) in zip(jnp.unstack(pupil), PARITIES, strict=True)
        )
        return [regrouped(part, len(rows), 2, len(z), -1) for part in parts]

    return Octant(axes, pupils, propagate, samples=chords * max(nodes, axes.x.size))


# Only the gradient by the microscope needs what lies between the steps, and storing that takes
# longer than computing it again.
@functools.partial(checkpoint, prevent_cse=False)
def _summed(part: Array, cos: Array, sin: Array, along_x: Array, along_y: Array) -> Array:
    """3. Defocus, 4. sum along each chord, and 5. sum the chords."""
    turned = part[:, ::-1] * np.array([[-1.0], [1.0]])
    values = part[:, :, None] * cos + turned[:, :, None] * sin
    sums = contract("ckn,cnx->ckx", regrouped(values, len(part), -1, part.shape[-1]), along_x)
    return filled(sums, along_y, 0)
