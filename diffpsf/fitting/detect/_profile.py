"""A bead as facilities measure it: Gaussians through its centre in the raw counts."""

import dataclasses
import math

import numpy as np
from scipy import ndimage, optimize

from ._scans import Scan

_FWHM = math.sqrt(8 * math.log(2))
_CORE, _REACH = 1.0, 4.0
"""In wavelength / NA: how far the brightest voxel is sought, and how far the lateral profiles go."""
_Triple = tuple[float | None, float | None, float | None]


@dataclasses.dataclass(frozen=True)
class Profile:
    """None stands for what could not be measured.

    Attributes:
        voxel: The brightest one, through which the profiles run.
        fwhm: (z, y, x) in µm, not corrected for the bead's size.
        r2: Of each Gaussian.
        tilt: The angle between the bead's long axis and z, in degrees.
        signal_to_background: The mean counts of its core over those of a ring around it.
        height: Of the lateral Gaussians, in counts.
    """

    voxel: tuple[int, int, int]
    fwhm: _Triple
    r2: _Triple
    tilt: float | None
    signal_to_background: float | None
    height: float

    @property
    def asymmetry(self) -> float | None:
        """The smaller lateral width over the larger."""
        _, y, x = self.fwhm
        return min(y, x) / max(y, x) if y and x else None


def measure(scan: Scan, usable: np.ndarray, position: np.ndarray, resolution: float) -> Profile:
    """`position` is the bead's, and `resolution` is wavelength / NA, both in µm."""
    middle = np.clip(
        np.round(position[1:] / scan.pixel).astype(int), 0, np.array(usable.shape[1:]) - 1
    )
    reach = np.maximum(np.ceil(_REACH * resolution / np.array(scan.pixel)).astype(int), 4)
    rows, columns = (
        np.arange(max(at - r, 0), min(at + r + 1, n))
        for at, r, n in zip(middle, reach, usable.shape[1:], strict=True)
    )
    counts, valid = (a[:, rows[:, None], columns] for a in (scan.counts, usable))
    counts, axes = counts.astype(float), (scan.z, rows * scan.pixel[0], columns * scan.pixel[1])
    radius = np.hypot(axes[1][:, None] - position[1], axes[2] - position[2])

    filled = (
        np.where(valid, counts, ndimage.median_filter(counts, (1, 3, 3)))
        if not valid.all()
        else counts
    )
    near = radius <= max(_CORE * resolution, radius.min())
    z, y, x = np.unravel_index(
        np.where(near, ndimage.gaussian_filter(filled, 0.7), -np.inf).argmax(), counts.shape
    )
    lines = np.s_[:, y, x], np.s_[z, :, x], np.s_[z, y, :]
    fits = [
        _gaussian(at[valid[line]], counts[line][valid[line]])
        for at, line in zip(axes, lines, strict=True)
    ]
    (wz, wy, wx), (rz, ry, rx), heights = zip(*fits, strict=True)

    level = float(np.mean(filled[z][radius >= 0.75 * min(_REACH * resolution, radius.max())]))
    core = filled[z][(filled[z] > (filled[z, y, x] + level) / 2) & (radius < 2 * resolution)]
    return Profile(
        (int(z), int(rows[y]), int(columns[x])),
        (wz, wy, wx),
        (rz, ry, rx),
        _tilt(filled * (radius < 2 * resolution) - level, axes, int(z), wz),
        float(core.mean() / level) if level > 0 and core.size else None,
        float(np.mean(heights[1:])),
    )


def _gaussian(at: np.ndarray, values: np.ndarray) -> tuple[float | None, float | None, float]:
    """The width, R² and height of a Gaussian on a constant."""
    if len(at) < 5 or not (span := np.ptp(values)) or not np.ptp(at):
        return None, None, 0.0
    values, step = (values - values.min()) / span, np.ptp(at) / (len(at) - 1)

    def residual(p: np.ndarray) -> np.ndarray:
        return p[0] + p[1] * np.exp(-0.5 * ((at - p[2]) / p[3]) ** 2) - values

    start = 0, 1, at[values.argmax()], np.count_nonzero(values > 0.5) * step / _FWHM
    found = optimize.leastsq(residual, start, full_output=True)[0]
    width, r2 = _FWHM * abs(found[3]), 1 - np.mean(residual(found) ** 2) / values.var()
    if not (found[1] > 0 and 0.5 * step < width < 2 * np.ptp(at)):
        return None, None, 0.0
    return float(width), float(r2), float(found[1] * span)


def _tilt(light: np.ndarray, axes: tuple, focus: int, length: float | None) -> float | None:
    """From how the centre of the brighter half moves over the planes within a width of the focus."""
    z, y, x = axes
    tops = light.max((1, 2))
    planes = np.flatnonzero((np.abs(z - z[focus]) <= (length or 0)) & (tops > 0.2 * tops[focus]))
    if len(np.unique(z[planes])) < 3 or tops[focus] <= 0:
        return None
    weights = np.maximum(light[planes] - tops[planes, None, None] / 2, 0)
    centres = np.stack([weights.sum(2) @ y, weights.sum(1) @ x], 1) / weights.sum((1, 2))[:, None]
    return math.degrees(math.atan(np.hypot(*np.polyfit(z[planes], centres, 1, w=tops[planes])[0])))
