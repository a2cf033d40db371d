"""The fast path: quadrature on rings or chords, as real matrix products."""

import copy
from typing import TYPE_CHECKING, NamedTuple, Self, final

import numpy as np
from jaxtyping import Array

from ..numerics._arrays import on_host, round_up_geometrically
from ..numerics._bandlimited import Band
from ..numerics._mirror import Mirror
from ..numerics._trigonometry import phasor
from ..optics._grid import Grid
from ._base import Method
from ._chord_counts import plan_chords
from ._chords import ChordSampling, chord_work, sum_chords
from ._octant import Axes, Octant
from ._pixels import BAND_HEADROOM
from ._probe import Probe
from ._ring_counts import plan_rings
from ._ring_sums import ring_work, sum_rings
from ._rings import RingSampling, is_plain


class PolarSampling(NamedTuple):
    pupil: RingSampling
    axial_band: float | None
    """If the planes are far denser than the intensity's band needs, only some are computed."""
    lateral_band: float | None
    """The same for rows and columns, and the field's band."""
    chords: ChordSampling | None = None
    """For a smooth pupil, a second rule. The one that takes less work is used."""

    def within(self, axial: float, lateral: float) -> "PolarSampling":
        """This sampling without any band that is below these frequencies."""
        pairs = (self.axial_band, axial), (self.lateral_band, lateral)
        z, across = (band if band and band >= needed else None for band, needed in pairs)
        return self._replace(axial_band=z, lateral_band=across)

    def axes(self, grid: Grid) -> Axes:
        bands = _bands(self.axial_band, self.lateral_band)
        return Axes(*map(Mirror.of, (grid.z, grid.y, grid.x), bands))


@final
class Polar(Method):
    """The default method: exact to float32 for any smooth pupil, and the fastest.

    It has two rules, which both converge exponentially, and takes the one with less work. Rings
    in θ are each summed over azimuth into a plane, and since defocus depends on the ring alone, all
    planes are one more matrix product. They follow critical angles and masks. Chords, for a pupil
    without those, are summed along x and then along y, which is less work unless the grid is deep.

    Both run on one octant of the grid, and only at as many points as the light's bandwidth needs.
    `oversample` scales their nodes, and above 1 those points too. See `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would make one from the fields.

    def _plan(self, probe: Probe, grid: Grid) -> PolarSampling:
        room, (axial, lateral) = BAND_HEADROOM * max(self.oversample, 1), probe.scope.cutoff
        axial, lateral = (round_up_geometrically(room * f) for f in (axial, lateral / 2))
        pairs = zip(_bands(axial, lateral), (grid.z, grid.y, grid.x), strict=True)
        z, y, x = (band is not None and band.oversampled_by(axis) for band, axis in pairs)
        rings = plan_rings(probe, grid, self.oversample)
        chords = plan_chords(probe, grid, self.oversample)
        return PolarSampling(rings, axial if z else None, lateral if y or x else None, chords)

    def _without_shortcuts(self, if_traced: bool) -> Self:
        rule, for_pixels = self._pixels or (None, self.sampling)
        if not any(s.axial_band or s.lateral_band for s in (self.sampling, for_pixels)):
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
        scope, pupil, axes = self.microscope, self.pupil, sampling.axes(grid)
        rings, chords = sampling.pupil, sampling.chords
        if chords is not None and is_plain(scope, pupil):
            all_pixels = sampling._replace(lateral_band=None).axes(grid)
            if chord_work(chords, all_pixels) < ring_work(rings, axes):
                return sum_chords(scope, pupil, grid, all_pixels, chords, distinct)
        return sum_rings(scope, pupil, grid, axes, rings, distinct)


def _bands(axial: float | None, lateral: float | None) -> list[Band | None]:
    """Along z, y and x. Only the intensity is resampled along z, and only the field across it."""
    across = None if lateral is None else Band(lateral, tolerance=5e-6, tapered=False)
    return [None if axial is None else Band(axial, tolerance=2e-6, tapered=True), across, across]
