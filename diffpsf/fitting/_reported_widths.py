"""The widths that pages and spreadsheets show, which must not vanish when the objective goes bad.

Aberrations give a bead shoulders and tails, above all along z. No Gaussian then reaches the R² at which
its width is judged, yet the best one still measures the bead's length.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ._routine_check import BeadMeasurements, fwhm_statistics

_MIN_R2_OF_A_PEAK = 0.5  # A Gaussian that explains less of a profile may have fitted its noise.


class ReportedWidths(NamedTuple):
    """The beads' (z, y, x) FWHM in µm, or NaN. An approximate one is the median of poor Gaussians."""

    fwhm: Float[np.ndarray, "3"]
    standard_deviation: Float[np.ndarray, "3"]
    bead_counts: Int[np.ndarray, "3"]
    is_approximate: Bool[np.ndarray, "3"]

    @property
    def approximate_axes(self) -> str:
        """The letters of the axes whose width is approximate, such as "z"."""
        return "".join(itertools.compress("zyx", self.is_approximate))


def reported_widths(result: BeadMeasurements) -> ReportedWidths:
    """Return `fwhm_statistics`, with an approximate width on each axis where no bead counts."""
    statistics, is_approximate = fwhm_statistics(result), np.zeros(3, bool)
    fwhm, deviation, counts = statistics.mean, statistics.standard_deviation, statistics.bead_counts
    profiles = [bead.profile for bead in result.beads if bead.profile]
    # A Gaussian on a flat-topped profile can come out wider than the stack, which shows no such length.
    extents = [(np.ptp(s.z), *np.multiply(s.shape[1:], s.pixel)) for s in result.stacks]
    for axis in np.flatnonzero(counts == 0):
        peaks = [p.fwhm[axis] for p in profiles if (p.r2[axis] or 0) >= _MIN_R2_OF_A_PEAK]
        if len(widths := np.minimum(np.array(peaks, float), np.max(extents, axis=0)[axis])):
            fwhm[axis], counts[axis], is_approximate[axis] = np.median(widths), len(widths), True
            deviation[axis] = widths.std(ddof=1) if len(widths) > 1 else np.nan
    return ReportedWidths(fwhm, deviation, counts, is_approximate)
