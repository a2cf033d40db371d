"""A bead's widths as imaging facilities measure them: by Gaussian fits to lines through its centre."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, optimize

from ._scans import Scan

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_PEAK_SEARCH_RADIUS, _LINE_RADIUS = 1.0, 4.0  # in units of wavelength / NA


@dataclasses.dataclass(frozen=True)
class Profile:
    """Measurements of a bead in the raw counts. A value is None if it could not be measured.

    Attributes:
        voxel: The (z, y, x) index of the bead's peak in the stack, where the three fitted lines cross.
        fwhm: The Gaussians' widths along (z, y, x) in µm, not corrected for the bead's size.
        r2: The coefficient of determination, R², of each Gaussian.
        tilt: The angle between the bead's long axis and z, in degrees.
        signal_to_background: The mean counts of the bead's core over those of a ring around it.
        height: The mean height of the two lateral Gaussians, in counts.
    """

    voxel: tuple[int, int, int]
    fwhm: tuple[float | None, float | None, float | None]
    r2: tuple[float | None, float | None, float | None]
    tilt: float | None
    signal_to_background: float | None
    height: float

    @property
    def asymmetry(self) -> float | None:
        _, y, x = self.fwhm
        return min(y, x) / max(y, x) if y and x else None


def measure_profile(
    scan: Scan,  # a stack's raw `counts`, with its planes' `z` and its (dy, dx) `pixel` in µm
    usable: Bool[np.ndarray, "z y x"],
    position: Float[np.ndarray, "3"],
    resolution: float,
) -> Profile:
    """Measure the bead at `position`, (z, y, x) in µm. `resolution` is wavelength / NA, in µm."""
    size, pixel = np.array(usable.shape[1:]), np.array(scan.pixel)
    middle = np.clip(np.round(position[1:] / pixel).astype(int), 0, size - 1)
    half = np.maximum(np.ceil(_LINE_RADIUS * resolution / pixel).astype(int), 4)
    starts, stops = np.maximum(middle - half, 0), np.minimum(middle + half + 1, size)
    rows, columns = map(np.arange, starts, stops)
    counts, valid = (array[:, rows[:, None], columns] for array in (scan.counts, usable))
    counts, axes = counts.astype(float), (scan.z, rows * scan.pixel[0], columns * scan.pixel[1])
    radius = np.hypot(axes[1][:, None] - position[1], axes[2] - position[2])

    filled = counts
    if not valid.all():
        filled = np.where(valid, counts, ndimage.median_filter(counts, (1, 3, 3)))
    near = radius <= max(_PEAK_SEARCH_RADIUS * resolution, radius.min())
    candidates = np.where(near, ndimage.gaussian_filter(filled, 0.7), -np.inf)
    z, y, x = np.unravel_index(candidates.argmax(), counts.shape)
    lines = zip(axes, (np.s_[:, y, x], np.s_[z, :, x], np.s_[z, y, :]), strict=True)
    fits = [_fit_gaussian(axis[valid[line]], counts[line][valid[line]]) for axis, line in lines]
    widths, r2, heights = zip(*fits, strict=True)

    ring = radius >= 0.75 * min(_LINE_RADIUS * resolution, radius.max())
    background, central = float(np.mean(filled[z][ring])), radius < 2 * resolution
    core = filled[z][(filled[z] > (filled[z, y, x] + background) / 2) & central]
    contrast = float(core.mean() / background) if background > 0 and core.size else None
    tilt = _axial_tilt(filled * central - background, axes, int(z), widths[0])
    voxel = int(z), int(rows[y]), int(columns[x])
    return Profile(voxel, widths, r2, tilt, contrast, float(np.mean(heights[1:])))


def _fit_gaussian(
    x: Float[np.ndarray, " n"], values: Float[np.ndarray, " n"]
) -> tuple[float | None, float | None, float]:
    """Fit a Gaussian plus a constant, and return its FWHM, its R² and its height."""
    if len(x) < 5 or not (span := np.ptp(values)) or not np.ptp(x):
        return None, None, 0.0
    values, step = (values - values.min()) / span, np.ptp(x) / (len(x) - 1)

    def residual(parameters: Float[np.ndarray, "4"]) -> Float[np.ndarray, " n"]:
        constant, height, centre, sigma = parameters
        return constant + height * np.exp(-0.5 * ((x - centre) / sigma) ** 2) - values

    start = 0, 1, x[values.argmax()], np.count_nonzero(values > 0.5) * step / _FWHM_PER_SIGMA
    _, height, _, sigma = best = optimize.leastsq(residual, start, full_output=True)[0]
    width, r2 = _FWHM_PER_SIGMA * abs(sigma), 1 - np.mean(residual(best) ** 2) / values.var()
    if not (height > 0 and 0.5 * step < width < 2 * np.ptp(x)):
        return None, None, 0.0
    return float(width), float(r2), float(height * span)


def _axial_tilt(
    signal: Float[np.ndarray, "z y x"], axes: Sequence[np.ndarray], focus: int, fwhm: float | None
) -> float | None:
    """Return the tilt, in degrees, of the line through the centroids of the planes near the focus."""
    z, y, x = axes
    tops = signal.max((1, 2))
    planes = np.flatnonzero((np.abs(z - z[focus]) <= (fwhm or 0)) & (tops > 0.2 * tops[focus]))
    if len(np.unique(z[planes])) < 3 or tops[focus] <= 0:
        return None
    weights = np.maximum(signal[planes] - tops[planes, None, None] / 2, 0)
    centres = np.stack([weights.sum(2) @ y, weights.sum(1) @ x], 1) / weights.sum((1, 2))[:, None]
    return math.degrees(math.atan(np.hypot(*np.polyfit(z[planes], centres, 1, w=tops[planes])[0])))
