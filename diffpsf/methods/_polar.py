"""The fast path: polar quadrature as real matrix products."""

import copy
import functools
from typing import TYPE_CHECKING, NamedTuple, Self, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import on_host, round_up_geometrically
from ..numerics._bandlimited import Band
from ..numerics._mirror import Mirror
from ..numerics._trigonometry import phasor
from ..optics._field import distinct_components
from ..optics._grid import Grid
from ._base import Method, normalisation
from ._octant import Axes, Octant
from ._pixels import BAND_HEADROOM
from ._probe import Probe
from ._ring_counts import plan_rings
from ._ring_sums import Rings, propagate, split_by_parity
from ._rings import RingSampling, azimuth_angles, ring_field


class PolarSampling(NamedTuple):
    pupil: RingSampling
    axial_band: float | None
    """If the planes are far denser than the intensity's band needs, only some are computed."""
    lateral_band: float | None
    """The same for rows and columns, and the field's band."""

    def within(self, axial: float, lateral: float) -> "PolarSampling":
        """This sampling without any band that is below these frequencies."""
        pairs = (self.axial_band, axial), (self.lateral_band, lateral)
        return PolarSampling(self.pupil, *(b if b and b >= f else None for b, f in pairs))


@final
class Polar(Method):
    """The default method: exact to float32 for any smooth pupil, and the fastest.

    Gauss-Legendre rings in θ with equally spaced azimuths converge exponentially. Each ring is
    summed over azimuth into a plane, and since defocus depends on the ring alone, all planes are
    one more matrix product. Both run on one octant of the grid, and only at as many points as the
    light's bandwidth needs. `oversample` scales the rings and the azimuths, and above 1 those
    points too. See `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would make one from the fields.

    def _plan(self, probe: Probe, grid: Grid) -> PolarSampling:
        room, (axial, lateral) = BAND_HEADROOM * max(self.oversample, 1), probe.scope.cutoff
        axial, lateral = (round_up_geometrically(room * f) for f in (axial, lateral / 2))
        pairs = zip(_bands(axial, lateral), (grid.z, grid.y, grid.x), strict=True)
        z, y, x = (band is not None and band.oversampled_by(axis) for band, axis in pairs)
        rings = plan_rings(probe, grid, self.oversample)
        return PolarSampling(rings, axial if z else None, lateral if y or x else None)

    def _without_shortcuts(self, if_traced: bool) -> Self:
        rule, for_pixels = self._pixels or (None, self.sampling)
        if not any((*self.sampling[1:], *for_pixels[1:])):
            return self
        scope = on_host(self.microscope)
        axial, lateral = (0, np.inf if if_traced else 0) if scope is None else scope.cutoff
        safe = [sampling.within(axial, lateral / 2) for sampling in (self.sampling, for_pixels)]
        if safe == [self.sampling, for_pixels]:
            return self
        changed = copy.copy(self)
        object.__setattr__(changed, "sampling", safe[0])
        object.__setattr__(changed, "_pixels", rule and (rule, safe[1]))
        return changed

    def _field(self, grid: Grid, sampling: PolarSampling) -> Array:
        field = self._octant(grid, sampling._replace(axial_band=None), distinct=False).field()
        scope = self.microscope
        return field * phasor(-scope.n_immersion / scope.wavelength * grid.z)[:, None, None]

    def _intensity(self, grid: Grid, sampling: PolarSampling) -> Array:
        return self._octant(grid, sampling, distinct=True).intensity()

    def _octant(self, grid: Grid, sampling: PolarSampling, distinct: bool) -> Octant:
        """The field without its carrier exp(−ikz), since the smaller phase rounds less."""
        scope, bands = self.microscope, _bands(sampling.axial_band, sampling.lateral_band)
        axes = Axes(*map(Mirror.of, (grid.z, grid.y, grid.x), bands))
        theta, weighted, power = ring_field(scope, self.pupil, sampling.pupil)
        weighted = distinct_components(scope, weighted) if distinct else weighted
        frequency, phi = scope.n_immersion / scope.wavelength, azimuth_angles(weighted.shape[-1])
        rings = Rings(frequency * jnp.sin(theta), 2 * frequency * jnp.sin(theta / 2) ** 2)
        # The pupil as seen from the grid's middle.
        z, y, x = (axis.middle for axis in axes)
        if z or y or x:
            across = x * np.cos(phi) + y * np.sin(phi)
            weighted = weighted * phasor(rings.lateral[:, None] * across + rings.axial[:, None] * z)
        pupils = split_by_parity(weighted) * normalisation(scope, grid, power)
        # Each block of planes would repeat the sums over azimuth, which blocks of rows share out.
        sums = functools.partial(propagate, rings, axes)
        return Octant(axes, pupils, sums, by_rows=True)


def _bands(axial: float | None, lateral: float | None) -> list[Band | None]:
    """Along z, y and x. Only the intensity is resampled along z, and only the field across it."""
    across = None if lateral is None else Band(lateral, tolerance=5e-6, tapered=False)
    return [None if axial is None else Band(axial, tolerance=2e-6, tapered=True), across, across]
