"""Slice propagation with the chirp Z-transform (CZT).

The numbered steps are those of Algorithm 2 in Miora et al., *Calculating point spread functions*. The
pupil coordinate is s = n sin θ (cos φ, sin φ), with s_z = n cos θ. The pupil ends at `scope.rim`, the
usable NA. `phasor` and `cos_sin` take phases in turns.
"""

import functools
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics._arrays import abs2, broadcast_unfused, centred_indices, round_up
from ...numerics._blocks import map_blocks
from ...numerics._czt import czt, czt_matrices
from ...numerics._folded_axis import FoldedAxis, matmul_along_axis
from ...numerics._trigonometry import cos_sin, phasor
from ...optics._field import distinct_components
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._octant import PARITIES, Nodes, Octant, OctantAxes, Parts
from ..planning._worst_case import WorstCaseOptics
from ..polar._polar import PolarSampling
from ._cartesian import DAMPED_FRACTION, CartesianMethod, edge_rings, jinc_aperture, sample_pupil

_GUARD_SAMPLES = 6  # between the rim and the array's edge, to hold the aperture's soft edge
_MIN_RADIUS_SAMPLES = 40
_MAX_SAMPLES_PER_SIDE = 4096
_CHIRP_COST = 1500
"""From n samples to m, a matrix costs n · m, and Bluestein's algorithm about this times n + m."""


class CZTSampling(NamedTuple):
    """The pupil's samples along y and x, and how many of them span its radius."""

    shape: tuple[int, int]
    radius: tuple[int, int]
    chirps: bool  # whether the transform is Bluestein's algorithm rather than a matrix product
    rings: PolarSampling | None
    """Cartesian samples give wrong derivatives by the optics if the pupil has an edge, such as a
    critical angle. The derivatives then come from this polar quadrature, which is otherwise None."""


class _ZoomedPupil(NamedTuple):
    """The field, each sample's frequency along z, and the steps along y and x, in cycles/µm."""

    field: Complex[Array, "component ky kx"]
    axial: Float[Array, "ky kx"]
    step_y: Array
    step_x: Array


@final
class SPCZT(CartesianMethod[CZTSampling]):
    """Slice propagation with a chirp Z-transform (SP-CZT).

    The pupil fills its array, whose step is fine enough that no defocused light wraps around, and
    the CZT zooms to the grid's pixels. Its samples are Cartesian, which suits pupils with edges.
    `oversample` scales the samples per pupil diameter. See `Method` for the other arguments.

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
            max_aberration=max_aberration,  # the largest RMS wavefront error to sample for, in µm
        )

    def _choose_sampling(self, worst_case: WorstCaseOptics, grid: Grid) -> CZTSampling:
        """Fix the sample counts for the most demanding optics within the parameters' allowed margins."""
        # 1. Make the transform's period hold the grid and the defocused spot, outside the period's
        # `DAMPED_FRACTION`, where step 2 fades the field. Half this period would prevent wrap-around, so
        # small changes of the parameters are covered without the default margin ("slack") for them.
        optics = worst_case.without_slack()  # Only the margins that the user asked for remain.
        scope, spread = optics.scope, optics.spot_radius(grid)
        periods = (2 * (spread - axis[0]) / (1 - DAMPED_FRACTION) for axis in (grid.y, grid.x))
        radii = (period * scope.rim / scope.wavelength for period in periods)
        ry, rx = (round_up(self.oversample * max(r, _MIN_RADIUS_SAMPLES), 4) for r in radii)
        shape = (2 * (ry + _GUARD_SAMPLES), 2 * (rx + _GUARD_SAMPLES))
        if max(shape) > _MAX_SAMPLES_PER_SIDE:
            raise ValueError(
                f"SPCZT would need a pupil of {shape[0]}×{shape[1]} samples, and takes at most "
                f"{_MAX_SAMPLES_PER_SIDE} a side. Use dp.Polar, less defocus, or a lower oversample."
            )
        sizes = zip(shape, grid.shape[1:], strict=True)
        chirps_are_faster = any(n * m >= _CHIRP_COST * (n + m) for n, m in sizes)
        chirps = chirps_are_faster if self.transform == "auto" else self.transform == "chirp"
        return CZTSampling(shape, (ry, rx), chirps, edge_rings(worst_case, grid))

    def _cartesian_field(self, grid: Grid, sampling: CZTSampling) -> Complex[Array, "_ z y x"]:
        pupil = self._zoomed_pupil(grid, sampling)
        if not sampling.chirps:
            return _by_matrices(pupil, grid).field()
        planes = map_blocks(functools.partial(_by_chirps, pupil, grid), jnp.asarray(grid.z))
        return planes.swapaxes(0, 1)

    def _cartesian_intensity(self, grid: Grid, sampling: CZTSampling) -> Float[Array, "z y x"]:
        pupil = self._zoomed_pupil(grid, sampling)
        # Components of the field that are equal by symmetry are propagated only once.
        pupil = pupil._replace(field=distinct_components(self.microscope, pupil.field))
        if not sampling.chirps:
            return _by_matrices(pupil, grid).intensity()
        planes = jnp.asarray(grid.z)
        return map_blocks(lambda z: abs2(_by_chirps(pupil, grid, z)).sum(axis=0), planes)

    def _zoomed_pupil(self, grid: Grid, sampling: CZTSampling) -> _ZoomedPupil:
        # 2. Sample the field on the McCutchen pupil (the cap of wave vectors), zoomed to fill its array.
        # The soft-edged aperture is the Fourier transform of a jinc, J₁(r) / r, with a damped edge.
        scope = self.microscope
        aperture = jinc_aperture(sampling.shape, *jnp.asarray(np.array(sampling.radius, float)))
        step_y, step_x = (scope.rim / radius for radius in sampling.radius)
        field, sz = sample_pupil(scope, self.pupil, grid, aperture, step_y, step_x)
        return _ZoomedPupil(field, *(s / scope.wavelength for s in (-sz, step_y, step_x)))


def _by_chirps(pupil: _ZoomedPupil, grid: Grid, z: Array) -> Complex[Array, "component y x"]:
    # 3. Defocus, and 4. zoom out to just the grid's pixels, which makes the crop of step 6 needless.
    values = pupil.field * phasor(z * pupil.axial)
    columns = czt(values, pupil.step_x * grid.spacing[2], grid.shape[2]).swapaxes(-1, -2)
    return czt(columns, pupil.step_y * grid.spacing[1], grid.shape[1]).swapaxes(-1, -2)


def _by_matrices(pupil: _ZoomedPupil, grid: Grid) -> Octant:
    """Do steps 3 and 4 by real matrices, which unlike a convolution need no padding.

    The field is split into four parts that are even or odd in y and in x, so one quadrant is enough.
    Each axis of the grid is measured from its `middle`. The field is computed at some distances from
    there (`Nodes`), on the upper side or on both (`signs`). The returned `Octant` calls `propagate` with
    a block of z distances and all y distances (`_rows`), and mirrors the four parts onto the whole grid.
    """
    axes = z, y, x = OctantAxes(*map(FoldedAxis.of, (grid.z, grid.y, grid.x)))
    _, ny, nx = pupil.field.shape
    ramp_y = pupil.step_y * y.middle * centred_indices(ny)
    ramp = ramp_y[:, None] + pupil.step_x * x.middle * centred_indices(nx)
    field = pupil.field * phasor(ramp + z.middle * pupil.axial)
    parts = jnp.stack([part for half in _fold(field, 1) for part in _fold(half, 2)], axis=1)
    # s_z is even, and its quadrant at negative s includes the array's unpaired first row and column.
    axial = pupil.axial[ny // 2 :: -1, None, nx // 2 :: -1]
    along_y = czt_matrices(pupil.step_y * grid.spacing[1], ny // 2 + 1, y.size)
    along_x = czt_matrices(pupil.step_x * grid.spacing[2], nx // 2 + 1, x.size)

    def propagate(parts: Array, distances: Nodes, _rows: Nodes) -> Parts:
        cos, sin = cos_sin(jnp.concatenate([sign * distances for sign in z.signs])[:, None] * axial)
        planes = []
        for (odd_y, odd_x), part in zip(PARITIES, parts, strict=True):
            re, im = (broadcast_unfused(half, cos.shape[1], axis=1) for half in part)
            values = jnp.stack([re * cos - im * sin, re * sin + im * cos], axis=1)
            rows = matmul_along_axis(values, along_y[odd_y], 0)
            planes.append(matmul_along_axis(rows, along_x[odd_x], -1))
        return planes

    pupils = jnp.stack([parts.real, parts.imag], axis=2)
    return Octant(axes, pupils, propagate, values_per_plane=ny * nx)


def _fold(values: Array, axis: int) -> tuple[Array, Array]:
    """Turn centred Fourier coefficients, of an even count, into those of cos and sin at indices ≥ 0."""
    values = jnp.moveaxis(values, axis, 0)
    half, zero = len(values) // 2, jnp.zeros_like(values[:1])
    plus = jnp.concatenate([values[half:], zero])
    minus = jnp.concatenate([zero, values[:half][::-1]])
    return jnp.moveaxis(plus + minus, 0, axis), jnp.moveaxis(1j * (plus - minus), 0, axis)
