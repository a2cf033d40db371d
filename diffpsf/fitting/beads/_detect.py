"""Finding beads. The only thresholds are in units of the stack's noise and of the optics."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...optics._microscope import Microscope
from ._scans import Scan

_SIGNIFICANCE = 6.5
_FAINTEST = 0.02
"""Beside a sound bead, anything this much fainter is dirt."""
# Distances are in units of wavelength / NA.
_SMOOTHING = 0.3
_SAME_OBJECT = 2.5
_HALO = 10.0
_EDGE = 1.5


class Spot(NamedTuple):
    """Something bright in a stack."""

    stack: int
    position: np.ndarray
    """(z, y, x) in µm from voxel 0."""
    height: float
    """Of the smoothed peak, in counts."""
    lobes: int
    flaw: str | None
    """Why it should not be fitted if there are better ones."""


def find_spots(
    stack: int,
    scan: Scan,
    image: np.ndarray,
    sigma: float,
    saturated: np.ndarray,
    scope: Microscope,
) -> list[Spot]:
    """The spots in `image`, which has noise `sigma` on a zero background, brightest first."""
    unit, pixel = float(scope.wavelength / scope.rim), np.array(scan.pixel)
    step = np.ptp(scan.z) / (len(scan.z) - 1)
    widths = (0.25 / float(scope.cutoff[0]) / step, *(_SMOOTHING * unit / pixel))
    smooth = ndimage.gaussian_filter(image, widths, mode="constant")
    smooth -= np.median(smooth[:, ::2, ::2], axis=(1, 2), keepdims=True)
    sharpest = smooth.max(axis=0)
    # Uneven illumination varies over more than any bead's core.
    reach = np.ceil(8 * unit / pixel).astype(int)
    haze = ndimage.grey_opening(np.median(smooth, axis=0), size=tuple(reach), mode="nearest")
    sharpest -= np.maximum(haze, 0)

    impulse = np.zeros(41)
    impulse[20] = 1
    noise = sigma * np.prod([np.linalg.norm(ndimage.gaussian_filter1d(impulse, w)) for w in widths])
    # Sparse photons have a longer tail than a Gaussian, by about a count times the kernel's peak.
    threshold = max(_SIGNIFICANCE * noise + 25 * noise**2 / (sigma or 1), 1e-4 * sharpest.max())
    peaks = _prominent_peaks(sharpest, float(threshold))

    spots: list[Spot] = []
    total = smooth.mean(axis=0) - np.quantile(smooth.mean(axis=0), 0.1)
    for peak in peaks:
        height, where = float(sharpest[peak]), np.array(peak) * pixel
        if any(height < _FAINTEST * spot.height for spot in spots if spot.flaw is None):
            break
        distances = [np.linalg.norm(where - spot.position[1:]) / unit for spot in spots]
        if spots and min(distances) < _SAME_OBJECT:
            nearest = int(np.argmin(distances))
            if height > 0.25 * spots[nearest].height:
                spots[nearest] = spots[nearest]._replace(lobes=spots[nearest].lobes + 1)
            continue
        # A bead's halo falls with the square of the distance.
        if any(
            d < _HALO
            and (height < spot.height / d**2 or _joined(total, peak, spot.position[1:] / pixel))
            for d, spot in zip(distances, spots, strict=True)
        ):
            continue
        profile = smooth[:, peak[0], peak[1]]
        position = _centre(smooth, scan, peak, height, _SAME_OBJECT * unit)
        flaw = _flaw(peak, profile, saturated, _EDGE * unit / pixel)
        spots.append(Spot(stack, position, height, 1, flaw))
    return spots


def _prominent_peaks(image: np.ndarray, threshold: float) -> list[tuple[int, int]]:
    """Maxima that a valley parts from anything brighter, unlike a bead's rings and speckles."""
    tops = np.argwhere((image == ndimage.maximum_filter(image, 3)) & (image > threshold))
    tops = tops[np.argsort(-image[tuple(tops.T)], kind="stable")]
    peaks, taken = [], np.zeros(image.shape, dtype=bool)
    for y, x in tops:
        if taken[y, x]:
            continue
        box = np.s_[max(y - 32, 0) : y + 33, max(x - 32, 0) : x + 33]
        level = min(0.6 * image[y, x], image[y, x] - 0.7 * threshold)
        labels = np.zeros(image[box].shape, int)
        ndimage.label(image[box] > level, np.ones((3, 3)), output=labels)
        island = labels == labels[y - box[0].start, x - box[1].start]
        if image[box][island].max() <= image[y, x]:
            peaks.append((int(y), int(x)))
            taken[box] |= island
    return peaks


def _joined(total: np.ndarray, peak: tuple[int, int], other: np.ndarray) -> bool:
    """Whether light bridges two points in the sum over z, as it does the caustics of one bead."""
    path = np.linspace(peak, other, 32).round().astype(int)
    return bool(total[tuple(path.T)].min() > 0.7 * total[peak])


def _centre(
    smooth: np.ndarray, scan: Scan, peak: tuple[int, int], height: float, radius: float
) -> np.ndarray:
    """The centroid of the brighter half. Unlike the maximum, noise cannot flip it between lobes."""
    y, x = (
        np.arange(max(at - int(radius / step), 0), min(at + int(radius / step) + 1, size))
        for at, step, size in zip(peak, scan.pixel, smooth.shape[1:], strict=True)
    )
    near = np.hypot((y[:, None] - peak[0]) * scan.pixel[0], (x - peak[1]) * scan.pixel[1]) <= radius
    weight = np.clip(smooth[:, y[:, None], x] - height / 2, 0, height) * near
    axes = np.meshgrid(scan.z, y * scan.pixel[0], x * scan.pixel[1], indexing="ij", sparse=True)
    return np.array([np.sum(weight * axis) for axis in axes]) / weight.sum()


def _flaw(
    peak: tuple[int, int], profile: np.ndarray, saturated: np.ndarray, reach: np.ndarray
) -> str | None:
    low, high = np.array(peak) - reach, np.array(peak) + reach
    (y0, x0), (y1, x1) = np.maximum(low, 0).astype(int), high.astype(int) + 1
    if saturated[:, y0:y1, x0:x1].any():
        return "saturated: its brightest pixels are clipped"
    if low.min() < 0 or (high > np.array(saturated.shape[1:]) - 1).any():
        return "edge: it lies too close to the border of the image"
    if len(profile) > 4 and max(profile[0], profile[-1]) > 0.9 * profile.max():
        return "edge: its focus lies at the end of the stack"
    return None
