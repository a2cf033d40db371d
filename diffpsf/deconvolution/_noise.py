"""An image's noise, and the settings of the solver that follow from it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

_BINS, _FEWEST = 24, 50
_SMOOTHING = (0.2, -0.75)
"""The best weight is about 0.2 (S/N)²^-0.75, on simulated cells from 30 to 3000 photons at the peak."""
_WEIGHTS = (5e-4, 0.1)
_EDGE = 0.15
_FILLED = 0.3
"""Where three quarters of the field are brighter than this share of the signal, no place is empty."""
_SETTLING, _ITERATIONS = 3.5, (60, 120)
"""With momentum, the solver settles in about 3.5 / √weight iterations."""
_DEEPEST_PEDESTAL = 3
"""In typical signals. Where the camera's own noise is even stronger, more would only slow the solver."""


class Noise(NamedTuple):
    """Both are in the image's units."""

    signal: float
    """Above the background, at the voxel where a typical photon fell."""
    deviation: float
    """The noise of such a voxel."""
    pedestal: float
    """The light whose shot noise would equal the noise of the background."""

    @property
    def ratio(self) -> float:
        return self.signal / self.deviation

    @property
    def smoothing(self) -> float:
        """A first guess, since the best also depends on how smooth the sample is."""
        weight = np.clip(_SMOOTHING[0] * max(self.ratio**2, 1e-6) ** _SMOOTHING[1], *_WEIGHTS)
        return float(f"{weight * self.signal / (self.signal + self.pedestal):.2g}")

    @property
    def edge(self) -> float:
        """A step between voxels that is more likely the sample's than the noise's."""
        return _EDGE * self.signal


def iterations_for(smoothing: float) -> int:
    return 5 * round(float(np.clip(_SETTLING / smoothing**0.5, *_ITERATIONS)) / 5)


def _darkest(overview: np.ndarray) -> float:
    """The level of the darkest region, which the background cannot exceed."""
    smooth = ndimage.uniform_filter(np.nan_to_num(overview, nan=np.nanmax(overview)), 3)
    return float(np.quantile(smooth, 0.002))


def estimate_background(overview: np.ndarray, sample: np.ndarray) -> float:
    """The darkest level. If the sample fills the field, it is where the shot noise would vanish."""
    level = _darkest(overview)
    noise = measure_noise(sample, level)
    if np.nanquantile(overview, 0.25) - level < _FILLED * noise.signal:
        return level
    known = noise.pedestal < _DEEPEST_PEDESTAL * noise.signal
    return min(level, max(level - noise.pedestal, 0.0) if known else 0.0)


def measure_noise(image: np.ndarray, background: float) -> Noise:
    """From the finest detail, which the optics do not pass. NaN voxels are left out."""
    level, detail = image.astype(float) - background, image.astype(float)
    for axis in np.flatnonzero(np.array(image.shape) > 2):
        level = sum(np.take(level, range(k, k + level.shape[axis] - 2), axis) for k in range(3)) / 3
        detail = np.diff(detail, 2, axis) / 6**0.5
    level, squares = (np.asarray(v)[np.isfinite(detail)] for v in (level, detail**2))
    light = np.maximum(level, 0)
    if not light.any():
        return Noise(1.0, 1.0, 0.0)
    signal, order = float(light @ light / light.sum()), np.argsort(level)

    def variance(values: np.ndarray) -> float:
        """Without hot pixels and the like."""
        return float(values[values <= 25 * values.mean()].mean())

    bins = np.array_split(order, int(np.clip(len(order) // _FEWEST, 1, _BINS)))
    means, variances = np.array([(level[i].mean(), variance(squares[i])) for i in bins]).T
    variances = variances + (1e-4 * signal) ** 2
    # Variance = dark + gain × level, with each bin weighed by its own precision.
    terms = np.stack([np.ones_like(means), means], 1) / variances[:, None]
    dark, gain = np.linalg.lstsq(terms, np.ones_like(means), rcond=None)[0]
    if gain <= 0:
        dark, gain = variances.mean(), 0.0
    dark, deepest = max(dark, 0.0), _DEEPEST_PEDESTAL * signal
    pedestal = dark / gain if dark < deepest * gain else deepest
    return Noise(signal, float(np.sqrt(dark + gain * signal)), float(pedestal))
