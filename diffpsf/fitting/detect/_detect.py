"""Finding beads. The only thresholds are in units of the stack's noise and of the optics."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...numerics._arrays import AnyArray
from ...optics._microscope import Microscope
from ._defects import along_z, noise_level
from ._scans import Light, Scan

_SIGNIFICANCE = 6.5
# Distances are in units of wavelength / NA.
_SMOOTHING = 0.3
_SAME_OBJECT = 2.5
_HALO = 10.0
_EDGE = 1.5
_WIDE_SMOOTHING = 0.8
_PERFECT_SHARPNESS = 4.3
"""A perfect point's peak after the usual smoothing, over that after the wide one."""
_NOISE_REACH = 4.0
_OWN_FOCUS = 3.0
"""A peak in a bead's halo is an object of its own if it is so much brighter than its ring."""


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
    significance: float
    """Its height over the noise around it."""
    sharpness: float
    """About 1 for a point under perfect optics, and less for anything wider."""
    length: float
    """The stretch of the scan over which it is at least half as bright, in depths of focus."""


def find_spots(
    stack: int,
    scan: Scan,
    image: np.ndarray,
    light: Light,
    sigma: float,
    saturated: np.ndarray,
    scope: Microscope,
) -> tuple[list[Spot], list[Spot]]:
    """The spots in `image`, brightest first, and those that lie in a brighter one's halo.

    The image has a zero background, and noise of at least `sigma`. It is smoothed in place.
    """
    unit, pixel = float(scope.wavelength / scope.rim), np.array(scan.pixel)
    step = np.ptp(scan.z) / (len(scan.z) - 1)
    widths = (0.25 / float(scope.cutoff[0]) / step, *(_SMOOTHING * unit / pixel))
    # Each plane has its own level, which must not make a step at the image's border.
    smooth = _levelled(
        ndimage.gaussian_filter(_levelled(image), widths, output=image, mode="constant")
    )
    sharpest = smooth.max(axis=0)
    # Uneven illumination varies over more than any bead's core.
    reach = np.ceil(8 * unit / pixel).astype(int)
    haze = ndimage.grey_opening(along_z(smooth, 0.5), size=tuple(reach), mode="nearest")
    sharpest -= np.maximum(haze, 0)

    impulse = np.zeros(41)
    impulse[20] = 1
    gain = np.prod([np.linalg.norm(ndimage.gaussian_filter1d(impulse, w)) for w in widths])

    def threshold(sigma: float) -> float:
        # Sparse photons have a longer tail than a Gaussian, by about a count times the kernel's peak.
        return float(max(sigma * gain * (_SIGNIFICANCE + 25 * gain), 1e-4 * sharpest.max()))

    peaks, hidden = _prominent_peaks(sharpest, threshold(sigma)), []
    spots: list[Spot] = []
    total = smooth.mean(axis=0) - np.quantile(smooth.mean(axis=0), 0.1)
    for peak in peaks:
        height, where = float(sharpest[peak]), np.array(peak) * pixel
        profile = smooth[:, peak[0], peak[1]]
        plane = int(profile.argmax())
        # Bright planes and bright regions have more noise than the stack as a whole.
        box = _box(peak, np.maximum(_NOISE_REACH * unit / pixel, 8))
        local = max(sigma, noise_level(light.within(np.s_[max(plane - 1, 0) : plane + 2], *box)))
        if height < threshold(local):
            continue
        others = np.reshape([spot.position[1:] for spot in spots], (-1, 2))
        distances = np.linalg.norm(where - others, axis=1) / unit
        if spots and min(distances) < _SAME_OBJECT:
            nearest = int(np.argmin(distances))
            if height > 0.25 * spots[nearest].height:
                spots[nearest] = spots[nearest]._replace(lobes=spots[nearest].lobes + 1)
            continue
        # A bead's halo falls with the square of the distance.
        parents = [
            spot
            for d, spot in zip(distances, spots, strict=True)
            if d < _HALO
            and (height < spot.height / d**2 or _joined(total, peak, spot.position[1:] / pixel))
        ]
        if parents and height < _OWN_FOCUS * _ring(sharpest, peak, parents[0].position[1:] / pixel):
            continue
        position = _centre(smooth, scan, peak, height, _SAME_OBJECT * unit)
        flaw = _flaw(peak, profile, saturated, _EDGE * unit / pixel)
        significance = float(height / max(local * gain, 1e-6 * height))
        sharpness = _sharpness(smooth[plane], peak, unit / pixel)
        length = np.count_nonzero(profile > profile.max() / 2) * step * float(scope.cutoff[0])
        (hidden if parents else spots).append(
            Spot(stack, position, height, 1, flaw, significance, sharpness, length)
        )
    return spots, hidden


def _levelled(image: AnyArray) -> np.ndarray:
    for plane in image:
        plane -= np.median(plane[::2, ::2])
    return image


def _box(peak: tuple[int, int], reach: np.ndarray) -> tuple[slice, slice]:
    y, x = (slice(max(at - int(r), 0), at + int(r) + 1) for at, r in zip(peak, reach, strict=True))
    return y, x


def _ring(image: np.ndarray, peak: tuple[int, int], centre: np.ndarray) -> float:
    """The upper quartile of the image on the circle through `peak`."""
    turned = complex(*(peak - centre)) * np.exp(2j * np.pi * np.arange(1, 24) / 24)
    points = centre[:, None] + np.stack([turned.real, turned.imag])
    return float(np.quantile(ndimage.map_coordinates(image, points, order=1, mode="nearest"), 0.75))


def _sharpness(plane: np.ndarray, peak: tuple[int, int], unit: np.ndarray) -> float:
    """Of a smoothed plane, with wavelength / NA in pixels."""
    widths = np.sqrt(_WIDE_SMOOTHING**2 - _SMOOTHING**2) * unit
    box = _box(peak, 4 * widths + 1)
    y, x = (
        np.exp(-0.5 * ((np.arange(size)[part] - at) / width) ** 2)
        for size, part, at, width in zip(plane.shape, box, peak, widths, strict=True)
    )
    floor = np.quantile(plane[box], 0.2)
    wide = y @ (plane[box] - floor) @ x / (y.sum() * x.sum())
    return float((plane[peak] - floor) / max(wide, 0.05 * plane[peak]) / _PERFECT_SHARPNESS)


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
