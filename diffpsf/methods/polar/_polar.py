"""`Polar`, the default method: quadrature on rings or chords of the pupil, as real matrix products."""

from typing import TYPE_CHECKING, NamedTuple, final

from jaxtyping import Array, Complex, Float

from ...numerics._arrays import round_up_geometrically
from ...numerics._bandlimited import BandLimit
from ...numerics._folded_axis import FoldedAxis
from ...numerics._trigonometry import phasor
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import Method
from .._octant import Octant, OctantAxes
from .._pixels import BAND_HEADROOM
from .._rings import RingSampling
from ..planning._worst_case import WorstCaseOptics
from ._node_counts import plan_chords, plan_rings
from ._rules import ChordSampling, chord_cost, ring_cost, sum_chords, sum_rings


class PolarSampling(NamedTuple):
    """The sample counts of `Polar`. Bandwidths are in cycles/µm."""

    pupil: RingSampling  # the nodes of the quadrature over rings
    axial_band: float | None
    """The intensity's bandwidth along z, if the planes are so dense that most can be interpolated."""
    lateral_band: float | None
    """The field's lateral bandwidth, if the pixels are so dense that most can be interpolated."""
    chords: ChordSampling | None = None  # the quadrature over chords, for smooth pupils only

    def axes(self, grid: Grid) -> OctantAxes:
        """Return the points to compute along each axis, as distances from the axis's middle."""
        bands = _bands_zyx(self.axial_band, self.lateral_band)
        return OctantAxes(*map(FoldedAxis.of, (grid.z, grid.y, grid.x), bands))


@final
class Polar(Method[PolarSampling]):
    """The default method: exact to float32 for any smooth pupil, and the fastest.

    It takes the cheaper of two quadrature rules, which both converge exponentially. The first sums
    each ring in θ over azimuth into a plane. Defocus depends on the ring alone, so all planes are one
    more matrix product. The range of θ is split at critical angles and masks' edges. A pupil with
    neither can use the second rule, which sums chords along x and then y, and is cheaper unless the
    grid is deep. Both compute one octant of the grid, at only as many points as the bandwidth needs.

    `oversample` scales the node counts and, if above 1, the point counts. `Method` lists the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would otherwise derive it from the fields.

    def _choose_sampling(self, worst_case: WorstCaseOptics, grid: Grid) -> PolarSampling:
        return plan_polar(worst_case, grid, self.oversample)

    def _field(self, grid: Grid, sampling: PolarSampling) -> Complex[Array, "component z y x"]:
        return polar_field(self.microscope, self.pupil, grid, sampling)

    def _intensity(self, grid: Grid, sampling: PolarSampling) -> Float[Array, "z y x"]:
        return polar_intensity(self.microscope, self.pupil, grid, sampling)


def plan_polar(optics: WorstCaseOptics, grid: Grid, oversample: float) -> PolarSampling:
    """Choose the sample counts, which stay fixed while the model's parameters move within a margin."""
    # `optics` is the worst case: the most demanding microscope (`scope`) and pupil within that margin.
    # The bands lie a little above the cut-offs. The field's lateral cut-off is half the intensity's.
    headroom, (axial, lateral) = BAND_HEADROOM * max(oversample, 1), optics.scope.cutoff
    axial, lateral = (round_up_geometrically(headroom * float(f)) for f in (axial, lateral / 2))
    # An axis is `dense` if far fewer points than the grid has would determine a signal of that band.
    pairs = zip(_bands_zyx(axial, lateral), (grid.z, grid.y, grid.x), strict=True)
    dense = [band is not None and band.oversampled_by(axis) for band, axis in pairs]
    rings, chords = plan_rings(optics, grid, oversample), plan_chords(optics, grid, oversample)
    axial_band, lateral_band = axial if dense[0] else None, lateral if any(dense[1:]) else None
    return PolarSampling(rings, axial_band, lateral_band, chords)


def polar_field(scope: Microscope, pupil: Pupil, grid: Grid, sampling: PolarSampling) -> Array:
    field = _octant(scope, pupil, grid, sampling._replace(axial_band=None), merge=False).field()
    return field * phasor(-scope.n_immersion / scope.wavelength * grid.z)[:, None, None]  # e^(−ikz)


def polar_intensity(scope: Microscope, pupil: Pupil, grid: Grid, sampling: PolarSampling) -> Array:
    return _octant(scope, pupil, grid, sampling, merge=True).intensity()


def _octant(
    scope: Microscope, pupil: Pupil, grid: Grid, sampling: PolarSampling, merge: bool
) -> Octant:
    """Return the field on an octant of the grid, as an object that expands it to the whole grid.

    The carrier exp(−ikz) is left out, since a smaller phase has less rounding error. With `merge`,
    equal polarisation components are combined, which preserves the intensity.
    """
    axes, rings, chords = sampling.axes(grid), sampling.pupil, sampling.chords
    if chords is not None:
        all_pixels = sampling._replace(lateral_band=None).axes(grid)
        if chord_cost(chords, all_pixels) < ring_cost(rings, axes):
            return sum_chords(scope, pupil, grid, all_pixels, chords, merge)
    return sum_rings(scope, pupil, grid, axes, rings, merge)


def _bands_zyx(axial: float | None, lateral: float | None) -> list[BandLimit | None]:
    # Along z it is the intensity that is interpolated, and along y and x the field. A `tapered`
    # spectrum falls towards its highest frequency, as an OTF does.
    yx = None if lateral is None else BandLimit(lateral, tolerance=5e-6, tapered=False)
    return [None if axial is None else BandLimit(axial, tolerance=2e-6, tapered=True), yx, yx]
