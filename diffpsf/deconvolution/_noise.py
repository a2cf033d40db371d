"""An image's background and signal-to-noise ratio, and the deconvolution settings that follow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Real
from scipy import ndimage

from ..imaging._noise import estimate_noise, three_tap_filter

_MIN_SMOOTHING, _MAX_SMOOTHING = 5e-4, 0.1
_MIN_ITERATIONS, _MAX_ITERATIONS = 60, 120
_FILLED_FIELD_LEVEL = 0.3
"""The specimen fills the field if three quarters of the voxels exceed this fraction of the signal."""
_MAX_PEDESTAL_PER_SIGNAL = 3
"""The solver replaces the image's background by `SignalAndNoise.pedestal`, so that all noise looks like
shot noise. The pedestal is capped even if camera noise is strong, as more would only slow the solver."""


class SignalAndNoise(NamedTuple):
    """The strength of an image's signal and noise, in the image's units."""

    signal: float  # The intensity above the background at the voxel where a typical photon fell.
    noise_std: float  # The standard deviation of the noise at such a voxel.
    pedestal: float  # The intensity whose shot noise would equal the noise of the background.

    @property
    def signal_to_noise(self) -> float:
        return self.signal / self.noise_std

    @property
    def smoothing(self) -> float:
        """A first guess of the roughness penalty's weight, which also depends on the specimen."""
        # This power law fits the best weights on simulated cells with peaks of 30 to 3000 photons.
        power_law = 0.2 * max(self.signal_to_noise**2, 1e-6) ** -0.75
        weight = np.clip(power_law, _MIN_SMOOTHING, _MAX_SMOOTHING)
        return float(f"{weight * self.signal / (self.signal + self.pedestal):.2g}")

    @property
    def edge_threshold(self) -> float:
        """The step between neighbouring voxels above which an edge is likelier than noise."""
        return 0.15 * self.signal


def iterations_for(smoothing: float) -> int:
    """Return how many iterations accelerated Richardson-Lucy needs at this roughness penalty."""
    return 5 * round(float(np.clip(3.5 / smoothing**0.5, _MIN_ITERATIONS, _MAX_ITERATIONS)) / 5)


def estimate_background(overview: np.ndarray, sample: np.ndarray) -> float:
    """Return the level of the darkest region, or less if the specimen fills the field. In a filled
    field, the background is the level at which the shot noise would vanish. `overview` is the whole
    image after binning, and `sample` is a part of it at full resolution."""
    smooth = ndimage.uniform_filter(np.nan_to_num(overview, nan=np.nanmax(overview)), 3)
    darkest = float(np.quantile(smooth, 0.002))
    noise = measure_noise(sample, darkest)
    if np.nanquantile(overview, 0.25) - darkest < _FILLED_FIELD_LEVEL * noise.signal:
        return darkest
    pedestal_is_known = noise.pedestal < _MAX_PEDESTAL_PER_SIGNAL * noise.signal
    return min(darkest, max(darkest - noise.pedestal, 0.0) if pedestal_is_known else 0.0)


def measure_noise(image: Real[np.ndarray, "z y x"], background: float) -> SignalAndNoise:
    """Measure the signal and the noise of an image, leaving out its NaN voxels."""
    image = image.astype(float)
    local_sum = three_tap_filter(image - background, centre=1)  # (1, 1, 1) along each axis
    local_mean = local_sum / 3 ** sum(n >= 3 for n in image.shape)
    intensity = np.maximum(local_mean[np.isfinite(local_mean)], 0)
    if not intensity.any():
        return SignalAndNoise(1.0, 1.0, 0.0)
    signal = float(intensity @ intensity / intensity.sum())
    region = image, image, np.isfinite(image)  # The noisy values, their means, and the usable ones.
    # Fit the line variance = floor + slope × (mean − background). The values are not assumed to be
    # rounded to whole counts, and are not the residuals of a fitted model.
    line = estimate_noise([region], background, whole_counts=False, residuals=False)
    pedestal = min(line.floor / line.slope, _MAX_PEDESTAL_PER_SIGNAL * signal)
    return SignalAndNoise(signal, float(np.sqrt(line.floor + line.slope * signal)), pedestal)
