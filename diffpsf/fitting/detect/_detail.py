"""A check of the stated pixel size against the finest detail in the image."""

import numpy as np
from jaxtyping import Real

_SPECTRUM_SIZE = 64  # pixels a side


def pixel_contradiction(
    counts: Real[np.ndarray, "z y x"], pixel: float, cutoff: float
) -> str | None:
    """Return a warning if the stack has detail beyond the optics' lateral `cutoff`, in cycles/µm."""
    limit = cutoff * pixel  # cycles per pixel
    if limit > 0.38 or min(counts.shape[1:]) < 16:
        return None
    # Taking the dimmer of two diagonal neighbours finds a bead rather than a hot pixel.
    z = int(np.argmax([np.minimum(plane[1:, 1:], plane[:-1, :-1]).max() for plane in counts]))
    peaks = np.minimum(counts[z, 1:, 1:], counts[z, :-1, :-1])
    centre = np.array(np.unravel_index(peaks.argmax(), peaks.shape))
    side = min(_SPECTRUM_SIZE, *counts.shape[1:])
    y, x = np.clip(centre - side // 2, 0, np.subtract(counts.shape[1:], side))
    crop = counts[z, y : y + side, x : x + side].astype(float)
    if np.count_nonzero(crop == crop.max()) > 4:
        return None  # Clipping makes sharp edges of its own.

    window = np.outer(*[np.hanning(side)] * 2)
    power = np.abs(np.fft.fft2((crop - np.median(crop)) * window)) ** 2
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))

    def band_power(low: float, high: float) -> float:
        return float(power[(frequency >= low) & (frequency < high)].mean())

    step = 1.5 / side
    floor = max(8 * band_power(0.55, 1), 1e-3 * band_power(0, max(0.5 * limit, step)))
    finest = max((f for f in np.arange(0, 0.5, 0.01) if band_power(f, f + step) > floor), default=0)
    if finest < 1.2 * limit + step:
        return None
    return (
        f"The image has finer detail than a {1e3 * pixel:.0f} nm pixel allows with these optics. "
        f"The pixel must be at least {1e3 * finest / cutoff:.0f} nm, or the NA or wavelength is "
        "wrong. Check the pixel size (camera pixel × binning / magnification)."
    )
