"""Slice propagation with the chirp Z-transform: the paper's Algorithm 2."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import abs2, round_up
from ..numerics._czt import czt
from ..optics._field import distinct_components
from ..optics._grid import Grid
from ._base import Method, normalisation
from ._cartesian import DAMPED_SHARE, cartesian_field, jinc_aperture, map_planes
from ._probe import Probe

_GUARD = 6
"""Samples between the rim and the array's edge, for the soft edge of the aperture."""
_MIN_RADIUS = 40
_MAX_SAMPLES = 4096


class CZTSampling(NamedTuple):
    """The pupil's samples along y and x, and how many of them span its radius."""

    shape: tuple[int, int]
    radius: tuple[int, int]


@final
class SPCZT(Method):
    """Slice propagation with a chirp Z-transform (SP-CZT).

    The pupil fills its array, whose step is fine enough that no defocused light wraps around, and
    the CZT zooms to the grid's pixels. Its samples are Cartesian, which suits pupils with edges.
    `oversample` scales the samples across the pupil. See `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would make one from the fields.

    def _plan(self, probe: Probe, grid: Grid) -> CZTSampling:
        # 1. The window holds the grid and the cone of defocus, clear of the jinc's damped edge.
        scope, spread = probe.scope, probe.spread(grid.z)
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
        return CZTSampling(shape, (ry, rx))

    def _field(self, grid: Grid, sampling: CZTSampling) -> Array:
        return map_planes(self._propagator(grid, sampling, False), grid.z).swapaxes(0, 1)

    def _intensity(self, grid: Grid, sampling: CZTSampling) -> Array:
        plane = self._propagator(grid, sampling, True)
        return map_planes(lambda z: abs2(plane(z)).sum(axis=0), grid.z)

    def _propagator(
        self, grid: Grid, sampling: CZTSampling, distinct: bool
    ) -> Callable[[Array], Array]:
        scope = self.microscope
        # 2. The zoomed field on the McCutchen pupil.
        aperture = jinc_aperture(sampling.shape, *jnp.asarray(np.array(sampling.radius, float)))
        step_y, step_x = (scope.rim / radius for radius in sampling.radius)
        field, sz, power = cartesian_field(scope, self.pupil, aperture, step_y, step_x)
        field = field * normalisation(scope, grid, power)
        field = distinct_components(scope, field) if distinct else field

        def plane(z: Array) -> Array:
            # 3. and 4. Defocus, and zoom out to just the pixels that are wanted.
            values = field * jnp.exp(-1j * scope.wavenumber * z * sz)
            for axis, step in ((2, step_x), (1, step_y)):
                turns = step * grid.spacing[axis] / scope.wavelength
                values = czt(values, turns, grid.shape[axis]).swapaxes(-1, -2)
            return values

        return plane
