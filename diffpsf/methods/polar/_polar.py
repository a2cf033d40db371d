"""The fast path: quadrature on rings or chords, as real matrix products."""

from typing import TYPE_CHECKING, NamedTuple, final

from jaxtyping import Array

from ...numerics._arrays import round_up_geometrically
from ...numerics._bandlimited import Band
from ...numerics._mirror import Mirror
from ...numerics._trigonometry import phasor
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import Method
from .._octant import Axes, Octant
from .._pixels import BAND_HEADROOM
from .._rings import RingSampling
from ..planning._probe import Probe
from ._chord_counts import plan_chords
from ._chords import ChordSampling, chord_work, sum_chords
from ._ring_counts import plan_rings
from ._ring_sums import ring_work, sum_rings


class PolarSampling(NamedTuple):
    pupil: RingSampling
    axial_band: float | None
    """If the planes are far denser than the intensity's band needs, only some are computed."""
    lateral_band: float | None
    """The same for rows and columns, and the field's band."""
    chords: ChordSampling | None = None
    """For a smooth pupil, a second rule. The one that takes less work is used."""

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

    def _count(self, probe: Probe, grid: Grid) -> PolarSampling:
        return plan_polar(probe, grid, self.oversample)

    def _field(self, grid: Grid, sampling: PolarSampling) -> Array:
        return polar_field(self.microscope, self.pupil, grid, sampling)

    def _intensity(self, grid: Grid, sampling: PolarSampling) -> Array:
        return polar_intensity(self.microscope, self.pupil, grid, sampling)


def plan_polar(probe: Probe, grid: Grid, oversample: float) -> PolarSampling:
    room, (axial, lateral) = BAND_HEADROOM * max(oversample, 1), probe.scope.cutoff
    axial, lateral = (round_up_geometrically(room * f) for f in (axial, lateral / 2))
    pairs = zip(_bands(axial, lateral), (grid.z, grid.y, grid.x), strict=True)
    z, y, x = (band is not None and band.oversampled_by(axis) for band, axis in pairs)
    rings, chords = plan_rings(probe, grid, oversample), plan_chords(probe, grid, oversample)
    return PolarSampling(rings, axial if z else None, lateral if y or x else None, chords)


def polar_field(scope: Microscope, pupil: Pupil, grid: Grid, sampling: PolarSampling) -> Array:
    field = _octant(scope, pupil, grid, sampling._replace(axial_band=None), distinct=False).field()
    return field * phasor(-scope.n_immersion / scope.wavelength * grid.z)[:, None, None]


def polar_intensity(scope: Microscope, pupil: Pupil, grid: Grid, sampling: PolarSampling) -> Array:
    return _octant(scope, pupil, grid, sampling, distinct=True).intensity()


def _octant(
    scope: Microscope, pupil: Pupil, grid: Grid, sampling: PolarSampling, distinct: bool
) -> Octant:
    """The field without its carrier exp(−ikz), since the smaller phase rounds less."""
    axes, rings, chords = sampling.axes(grid), sampling.pupil, sampling.chords
    if chords is not None:
        all_pixels = sampling._replace(lateral_band=None).axes(grid)
        if chord_work(chords, all_pixels) < ring_work(rings, axes):
            return sum_chords(scope, pupil, grid, all_pixels, chords, distinct)
    return sum_rings(scope, pupil, grid, axes, rings, distinct)


def _bands(axial: float | None, lateral: float | None) -> list[Band | None]:
    """Along z, y and x. Only the intensity is resampled along z, and only the field across it."""
    across = None if lateral is None else Band(lateral, tolerance=5e-6, tapered=False)
    return [None if axial is None else Band(axial, tolerance=2e-6, tapered=True), across, across]
