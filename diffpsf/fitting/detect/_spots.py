"""Detection of spots: bright objects in a stack, which may be beads, clumps or dirt.

Spots are the prominent peaks in the maximum projection of the smoothed stack. Every threshold is
relative to the stack's noise or to the resolution, which is wavelength / NA. The depth of focus is the
inverse of the optics' axial cutoff frequency.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from ...optics._microscope import Microscope
from ._defects import noise_level, quantile_along_z
from ._scans import Scan, SubtractedStack

_MIN_SIGNIFICANCE = 6.5  # in standard deviations of the smoothed noise
_PERFECT_SHARPNESS = 4.3  # an ideal point's narrowly smoothed peak over its widely smoothed one
_MIN_RING_CONTRAST = 3.0  # a peak in a halo is a separate object if it outshines its ring this much
# These distances are in units of the resolution.
_NARROW_SMOOTHING, _WIDE_SMOOTHING = 0.3, 0.8
_OBJECT_RADIUS = 2.5
_HALO_RADIUS = 10.0
_MIN_BORDER_DISTANCE = 1.5
_LOCAL_NOISE_RADIUS = 4.0


class Spot(NamedTuple):
    stack: int  # the index of the stack that holds the spot
    position: Float[np.ndarray, "3"]  # (z, y, x) in µm from voxel 0
    height: float  # the smoothed peak's value, in counts
    lobes: int  # the number of bright peaks that it consists of
    flaw: str | None  # a reason not to fit this spot if there are better ones
    significance: float  # the height over the standard deviation of the noise around the spot
    sharpness: float  # about 1 for a point under perfect optics, and less for anything wider
    length: float  # the axial FWHM, in depths of focus


def find_spots(
    stack: int,
    scan: Scan,
    image: Float[np.ndarray, "z y x"],
    signal: SubtractedStack,
    noise: float,
    saturated: Bool[np.ndarray, "z y x"],
    scope: Microscope,
) -> tuple[list[Spot], list[Spot]]:
    """Return the spots, brightest first, and separately those that lie in a brighter spot's halo.

    `image` is the stack with index `stack`, with a zero background and a noise of at least `noise`
    counts. It is smoothed in place, while `signal` still gives unsmoothed boxes of it. `scan` holds the
    planes' z and the pixel size in µm, and `scope.rim` is the NA at which the pupil ends.
    """
    resolution, pixel = float(scope.wavelength / scope.rim), np.array(scan.pixel)
    step, axial_cutoff = np.ptp(scan.z) / (len(scan.z) - 1), float(scope.cutoff[0])
    widths = (0.25 / axial_cutoff / step, *(_NARROW_SMOOTHING * resolution / pixel))
    # Each plane has its own level, which must not make a step at the image's border.
    _subtract_plane_medians(image)
    ndimage.gaussian_filter(image, widths, output=image, mode="constant")
    _subtract_plane_medians(image)
    projection = image.max(axis=0)
    # An opening erases anything as narrow as a bead's core, and leaves the wider, uneven illumination.
    size = np.ceil(8 * resolution / pixel).astype(int)
    haze = ndimage.grey_opening(quantile_along_z(image, 0.5), size=tuple(size), mode="nearest")
    projection -= np.maximum(haze, 0)

    # The smoothing multiplies the standard deviation of white noise by `gain`.
    impulse = np.eye(41)[20]
    gain = np.prod([np.linalg.norm(ndimage.gaussian_filter1d(impulse, w)) for w in widths])

    def threshold(sigma: float) -> float:
        # Sparse photons have a longer tail than a Gaussian, by about a count times the kernel's peak.
        return float(max(sigma * gain * (_MIN_SIGNIFICANCE + 25 * gain), 1e-4 * projection.max()))

    spots: list[Spot] = []
    in_halo: list[Spot] = []
    z_mean = image.mean(axis=0) - np.quantile(image.mean(axis=0), 0.1)
    for peak in _prominent_peaks(projection, threshold(noise)):
        height, profile = float(projection[peak]), image[:, peak[0], peak[1]]
        plane = int(profile.argmax())
        # Bright planes and bright regions have more noise than the stack as a whole.
        box = _box_around(peak, np.maximum(_LOCAL_NOISE_RADIUS * resolution / pixel, 8))
        nearby = signal.within(slice(max(plane - 1, 0), plane + 2), *box)
        local_noise = max(noise, noise_level(nearby))
        if height < threshold(local_noise):
            continue
        brighter = np.reshape([spot.position[1:] for spot in spots], (-1, 2))
        distances = np.linalg.norm(np.array(peak) * pixel - brighter, axis=1) / resolution
        if spots and min(distances) < _OBJECT_RADIUS:
            nearest = int(np.argmin(distances))
            if height > 0.25 * spots[nearest].height:
                spots[nearest] = spots[nearest]._replace(lobes=spots[nearest].lobes + 1)
            continue
        # These spots' halos may explain the peak. A halo falls with the square of the distance.
        sources = [
            centre
            for d, spot, centre in zip(distances, spots, brighter / pixel, strict=True)
            if d < _HALO_RADIUS
            and (height < spot.height / d**2 or _is_bridged(z_mean, peak, centre))
        ]
        if sources and height < _MIN_RING_CONTRAST * _ring_level(projection, peak, sources[0]):
            continue
        position = _centroid(image, scan, peak, height, _OBJECT_RADIUS * resolution)
        flaw = _find_flaw(peak, profile, saturated, _MIN_BORDER_DISTANCE * resolution / pixel)
        significance = float(height / max(local_noise * gain, 1e-6 * height))
        sharpness = _sharpness(image[plane], peak, resolution / pixel)
        length = np.count_nonzero(profile > profile.max() / 2) * step * axial_cutoff
        spot = Spot(stack, position, height, 1, flaw, significance, sharpness, length)
        (in_halo if sources else spots).append(spot)
    return spots, in_halo


def _subtract_plane_medians(image: Float[np.ndarray, "z y x"]) -> None:
    for plane in image:
        plane -= np.median(plane[::2, ::2])


def _box_around(peak: tuple[int, int], radii: Float[np.ndarray, "2"]) -> tuple[slice, slice]:
    y, x = (slice(max(at - int(r), 0), at + int(r) + 1) for at, r in zip(peak, radii, strict=True))
    return y, x


def _ring_level(
    image: Float[np.ndarray, "y x"], peak: tuple[int, int], centre: Float[np.ndarray, "2"]
) -> float:
    """Return the upper quartile of the image on the circle about `centre` through `peak`."""
    circle = complex(*(peak - centre)) * np.exp(2j * np.pi * np.arange(1, 24) / 24)
    points = centre[:, None] + np.stack([circle.real, circle.imag])
    return float(np.quantile(ndimage.map_coordinates(image, points, order=1, mode="nearest"), 0.75))


def _sharpness(
    plane: Float[np.ndarray, "y x"], peak: tuple[int, int], resolution: Float[np.ndarray, "2"]
) -> float:
    """Compare a smoothed peak with itself after wider smoothing. `resolution` is in pixels."""
    widths = np.sqrt(_WIDE_SMOOTHING**2 - _NARROW_SMOOTHING**2) * resolution
    box = _box_around(peak, 4 * widths + 1)
    per_axis = zip(plane.shape, box, peak, widths, strict=True)
    y, x = (np.exp(-0.5 * ((np.arange(n)[part] - at) / w) ** 2) for n, part, at, w in per_axis)
    floor = np.quantile(plane[box], 0.2)
    wide = y @ (plane[box] - floor) @ x / (y.sum() * x.sum())
    return float((plane[peak] - floor) / max(wide, 0.05 * plane[peak]) / _PERFECT_SHARPNESS)


def lateral_sigma(spot: Spot) -> float:
    """Return the standard deviation of a Gaussian that is as sharp as the spot, in wavelength / NA."""
    ratio = _PERFECT_SHARPNESS * min(max(spot.sharpness, 0.3), 1.0)
    return ((_WIDE_SMOOTHING**2 - ratio * _NARROW_SMOOTHING**2) / (ratio - 1)) ** 0.5


def _prominent_peaks(image: Float[np.ndarray, "y x"], threshold: float) -> list[tuple[int, int]]:
    """Return the maxima that a valley separates from anything brighter, unlike rings and speckles."""
    maxima = np.argwhere((image == ndimage.maximum_filter(image, 3)) & (image > threshold))
    peaks, visited = [], np.zeros(image.shape, dtype=bool)
    for y, x in maxima[np.argsort(-image[tuple(maxima.T)], kind="stable")]:
        if visited[y, x]:
            continue
        box = np.s_[max(y - 32, 0) : y + 33, max(x - 32, 0) : x + 33]
        level = min(0.6 * image[y, x], image[y, x] - 0.7 * threshold)
        labels = np.zeros(image[box].shape, int)
        ndimage.label(image[box] > level, np.ones((3, 3)), output=labels)
        island = labels == labels[y - box[0].start, x - box[1].start]
        if image[box][island].max() <= image[y, x]:
            peaks.append((int(y), int(x)))
            visited[box] |= island
    return peaks


def _is_bridged(
    image: Float[np.ndarray, "y x"], peak: tuple[int, int], other: Float[np.ndarray, "2"]
) -> bool:
    """Return whether the image stays bright between two points, as between one bead's caustics."""
    path = np.linspace(peak, other, 32).round().astype(int)
    return bool(image[tuple(path.T)].min() > 0.7 * image[peak])


def _centroid(
    image: Float[np.ndarray, "z y x"],
    scan: Scan,
    peak: tuple[int, int],
    height: float,
    radius: float,
) -> Float[np.ndarray, "3"]:
    """Return the centroid above half height, in µm. Unlike the maximum, it cannot jump between lobes."""
    per_axis = zip(peak, (int(radius / step) for step in scan.pixel), image.shape[1:], strict=True)
    y, x = (np.arange(max(at - r, 0), min(at + r + 1, size)) for at, r, size in per_axis)
    near = np.hypot((y[:, None] - peak[0]) * scan.pixel[0], (x - peak[1]) * scan.pixel[1]) <= radius
    weight = np.clip(image[:, y[:, None], x] - height / 2, 0, height) * near
    axes = np.meshgrid(scan.z, y * scan.pixel[0], x * scan.pixel[1], indexing="ij", sparse=True)
    return np.array([np.sum(weight * axis) for axis in axes]) / weight.sum()


def _find_flaw(
    peak: tuple[int, int],
    z_profile: Float[np.ndarray, " z"],
    saturated: Bool[np.ndarray, "z y x"],
    radii: Float[np.ndarray, "2"],
) -> str | None:
    low, high = np.array(peak) - radii, np.array(peak) + radii
    (y0, x0), (y1, x1) = np.maximum(low, 0).astype(int), high.astype(int) + 1
    if saturated[:, y0:y1, x0:x1].any():
        return "saturated: its brightest pixels are clipped"
    if low.min() < 0 or (high > np.array(saturated.shape[1:]) - 1).any():
        return "edge: it lies too close to the border of the image"
    if len(z_profile) > 4 and max(z_profile[0], z_profile[-1]) > 0.9 * z_profile.max():
        return "edge: its focus lies at the end of the stack"
    return None
