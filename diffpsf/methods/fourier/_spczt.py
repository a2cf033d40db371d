"""Slice propagation with the chirp Z-transform: the paper's Algorithm 2."""

import functools
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics._arrays import AnyArray, abs2, centred, repeated, round_up
from ...numerics._blocks import map_blocks
from ...numerics._czt import czt, czt_matrices
from ...numerics._mirror import Mirror, filled
from ...numerics._trigonometry import cos_sin, phasor
from ...optics._field import distinct_components
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import normalisation
from .._octant import PARITIES, Axes, Octant
from ..planning._probe import Probe
from ..polar._polar import PolarSampling
from ._base import CartesianMethod
from ._cartesian import DAMPED_SHARE, cartesian_field, jinc_aperture

_GUARD = 6
"""Samples between the rim and the array's edge, for the soft edge of the aperture."""
_MIN_RADIUS = 40
_MAX_SAMPLES = 4096
_CHIRP_FACTOR = 1500


class CZTSampling(NamedTuple):
    """The pupil's samples along y and x, and how many of them span its radius."""

    shape: tuple[int, int]
    radius: tuple[int, int]
    chirps: bool
    """Whether the transform is Bluestein's, or a matrix."""
    rings: PolarSampling | None


class _ZoomedPupil(NamedTuple):
    """The field, each sample's frequency along z, and the steps in y and x, all in cycles/µm."""

    field: Array
    axial: Array
    step_y: Array
    step_x: Array


@final
class SPCZT(CartesianMethod):
    """Slice propagation with a chirp Z-transform (SP-CZT).

    The pupil fills its array, whose step is fine enough that no defocused light wraps around, and
    the CZT zooms to the grid's pixels. Its samples are Cartesian, which suits pupils with edges.
    `oversample` scales the samples across the pupil. See `Method` for the other arguments.

    Args:
        transform: "chirp" for Bluestein's convolution by FFTs, as in the paper; "matrix" for the
            same transform as real matrices; or "auto" for the faster, which is the matrix up to
            about 3000 samples a side.
    """

    transform: str = eqx.field(static=True)

    def __init__(
        self,
        microscope: Microscope,
        grid: Grid,
        pupil: Pupil | None = None,
        *,
        transform: str = "auto",
        oversample: float = 1.0,
        integrate_pixels: bool = False,
        max_aberration: float | None = None,
    ) -> None:
        if transform not in ("auto", "chirp", "matrix"):
            raise ValueError(f"transform={transform!r} must be 'auto', 'chirp' or 'matrix'.")
        self.transform = transform
        super().__init__(
            microscope,
            grid,
            pupil,
            oversample=oversample,
            integrate_pixels=integrate_pixels,
            max_aberration=max_aberration,
        )

    def _count(self, probe: Probe, grid: Grid) -> CZTSampling:
        # 1. The window holds the grid and the cone of defocus, clear of the jinc's damped edge.
        # That is twice what keeps light from wrapping into the grid, so it needs no room to spare.
        stated = probe.stated()
        scope, spread = stated.scope, stated.spread(grid.z)
        windows = (2 * (spread - axis[0]) / (1 - DAMPED_SHARE) for axis in (grid.y, grid.x))
        ry, rx = (
            round_up(self.oversample * max(window * scope.rim / scope.wavelength, _MIN_RADIUS), 4)
            for window in windows
        )
        shape = (2 * (ry + _GUARD), 2 * (rx + _GUARD))
        if max(shape) > _MAX_SAMPLES:
            raise ValueError(
                f"SPCZT would need a pupil of {shape[0]}×{shape[1]} samples, and takes at most "
                f"{_MAX_SAMPLES} a side. Use dp.Polar, less defocus, or a lower oversample."
            )
        chirps = (
            not _matrices_win(grid, shape)
            if self.transform == "auto"
            else self.transform == "chirp"
        )
        return CZTSampling(shape, (ry, rx), chirps, self._rings(probe, grid))

    def _sampled_field(self, grid: Grid, sampling: CZTSampling) -> Array:
        pupil = self._zoomed_pupil(grid, sampling, distinct=False)
        if not sampling.chirps:
            return _by_matrices(pupil, grid).field()
        planes = map_blocks(functools.partial(_by_chirps, pupil, grid), jnp.asarray(grid.z))
        return planes.swapaxes(0, 1)

    def _sampled_intensity(self, grid: Grid, sampling: CZTSampling) -> Array:
        pupil = self._zoomed_pupil(grid, sampling, distinct=True)
        if not sampling.chirps:
            return _by_matrices(pupil, grid).intensity()
        planes = jnp.asarray(grid.z)
        return map_blocks(lambda z: abs2(_by_chirps(pupil, grid, z)).sum(axis=0), planes)

    def _zoomed_pupil(self, grid: Grid, sampling: CZTSampling, distinct: bool) -> _ZoomedPupil:
        # 2. The zoomed field on the McCutchen pupil.
        scope = self.microscope
        aperture = jinc_aperture(sampling.shape, *jnp.asarray(np.array(sampling.radius, float)))
        step_y, step_x = (scope.rim / radius for radius in sampling.radius)
        field, sz, power = cartesian_field(scope, self.pupil, aperture, step_y, step_x)
        field = field * normalisation(scope, grid, power)
        field = distinct_components(scope, field) if distinct else field
        return _ZoomedPupil(field, *(s / scope.wavelength for s in (-sz, step_y, step_x)))


def _matrices_win(grid: Grid, shape: tuple[int, int]) -> bool:
    """From n samples to m, matrices cost n·m and chirps about n + m, with a far larger factor."""
    pairs = zip(shape, grid.shape[1:], strict=True)
    return all(n * m < _CHIRP_FACTOR * (n + m) for n, m in pairs)


def _by_chirps(pupil: _ZoomedPupil, grid: Grid, z: Array) -> Array:
    # 3. and 4. Defocus, and zoom out to just the pixels that are wanted.
    values = pupil.field * phasor(z * pupil.axial)
    columns = czt(values, pupil.step_x * grid.spacing[2], grid.shape[2]).swapaxes(-1, -2)
    return czt(columns, pupil.step_y * grid.spacing[1], grid.shape[1]).swapaxes(-1, -2)


def _by_matrices(pupil: _ZoomedPupil, grid: Grid) -> Octant:
    """The same steps on a quadrant of the pupil, with no padding for a convolution."""
    axes = z, y, x = Axes(*map(Mirror.of, (grid.z, grid.y, grid.x)))
    _, ny, nx = pupil.field.shape
    ramp = pupil.step_y * y.middle * centred(ny)[:, None] + pupil.step_x * x.middle * centred(nx)
    field = pupil.field * phasor(ramp + z.middle * pupil.axial)
    parts = jnp.stack([part for half in _folded(field, 1) for part in _folded(half, 2)], axis=1)
    # s_z is even, and its quadrant at negative s includes the array's unpaired first row and column.
    axial = pupil.axial[ny // 2 :: -1, None, nx // 2 :: -1]
    along_y = czt_matrices(pupil.step_y * grid.spacing[1], ny // 2 + 1, y.size)
    along_x = czt_matrices(pupil.step_x * grid.spacing[2], nx // 2 + 1, x.size)

    def propagate(parts: Array, distances: AnyArray, _rows: AnyArray) -> list[Array]:
        cos, sin = cos_sin(jnp.concatenate([sign * distances for sign in z.signs])[:, None] * axial)
        planes = []
        for (in_y, in_x), part in zip(PARITIES, parts, strict=True):
            re, im = (repeated(half, cos.shape[1], axis=1) for half in part)
            values = jnp.stack([re * cos - im * sin, re * sin + im * cos], axis=1)
            planes.append(filled(filled(values, along_y[in_y], 0), along_x[in_x], -1))
        return planes

    return Octant(axes, jnp.stack([parts.real, parts.imag], axis=2), propagate, ny * nx)


def _folded(values: Array, axis: int) -> tuple[Array, Array]:
    """The coefficients of cos and sin at q ≥ 0, from those of exp at the centred q of an even axis."""
    values = jnp.moveaxis(values, axis, 0)
    half, zero = len(values) // 2, jnp.zeros_like(values[:1])
    later = jnp.concatenate([values[half:], zero])
    earlier = jnp.concatenate([zero, values[:half][::-1]])
    return jnp.moveaxis(later + earlier, 0, axis), jnp.moveaxis(1j * (later - earlier), 0, axis)
