"""Finding beads of several µm, as facilities use to check the alignment of colours.

Such a bead is a disc or a ring in the stack's maximum projection. Its image says little about the pupil,
but its centre gives the chromatic offsets. The resolution is wavelength / NA, in µm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from ._scans import Scan

MIN_LARGE_DIAMETER = 4.0  # in units of the resolution; the image of a point is about 0.5 wide
_MAX_UNSTATED_DIAMETER = 20.0  # µm; anything wider is taken for uneven illumination
_OUTLINE_LEVEL = 0.4  # as a fraction of an object's height
_MIN_HEIGHT, _MIN_SIGNIFICANCE = 0.03, 6.0  # relative to the brightest object, and to the noise
_MIN_ROUNDNESS = 0.92  # the fraction of an object within a circle of its area; a square has 0.91
_MAX_OBJECTS = 60


class LargeSpot(NamedTuple):
    position: Float[np.ndarray, "3"]  # (z, y, x) in µm from voxel 0, to within about the resolution
    diameter: float  # in µm
    height: float  # in counts above the background
    length: float | None  # along z in µm, or None if the stack cuts the object off
    has_equator: (
        bool  # whether its whole outline comes into focus inside the stack, as a sphere's does
    )
    flaw: str | None  # a reason not to take it for a bead


def find_large_spots(scan: Scan, resolution: float, diameter: float) -> list[LargeSpot]:
    """Return the large objects, brightest first. Unless their `diameter` is stated (is not 0), there are
    none if the stack seems to be one of small beads, among which a large object is a clump or dirt."""
    image, axes = _binned(scan, max(resolution / 2, diameter / 20))
    projection = ndimage.median_filter(image.max(axis=0), 3)  # The median removes hot pixels.
    floor = np.quantile(projection, 0.1)
    image -= image[:, projection <= floor].mean()
    projection -= floor
    # A photomultiplier's noise has a long tail, which a high quantile allows for.
    noise = np.quantile(np.abs(projection[2:] - projection[:-2]), 0.8)
    threshold = max(
        _MIN_HEIGHT * projection.max(), min(_MIN_SIGNIFICANCE * noise, projection.max() / 2)
    )
    spots, small_objects, remaining = [], 0, projection.copy()
    for _ in range(_MAX_OBJECTS):
        peak = np.unravel_index(remaining.argmax(), remaining.shape)
        if (height := float(remaining[peak])) <= threshold:
            break
        labels = np.zeros(projection.shape, int)
        ndimage.label(projection > _OUTLINE_LEVEL * height, np.ones((3, 3)), output=labels)
        outline = np.asarray(ndimage.binary_fill_holes(labels == labels[peak]))
        remaining[outline] = 0
        if projection[outline].max() > height:  # The peak lies in the halo of a brighter object.
            continue
        spot = _describe(image, axes, outline, height)
        if spot.diameter >= (diameter / 2 or MIN_LARGE_DIAMETER * resolution):
            spots.append(spot)
        else:
            small_objects += 1
        if not diameter and small_objects > len(spots):
            return []
    if not diameter:
        is_sphere = any(
            not s.flaw and s.has_equator and s.diameter < _MAX_UNSTATED_DIAMETER for s in spots
        )
        return spots if is_sphere else []
    too_wide = f"clump: it is much wider than {diameter:g} µm"
    return [s._replace(flaw=too_wide) if s.diameter > 2 * diameter else s for s in spots]


def _binned(
    scan: Scan, size: float
) -> tuple[Float[np.ndarray, "z y x"], list[Float[np.ndarray, " _"]]]:
    """Average over squares of about `size` µm, and smooth along z. Return that and its axes, in µm."""
    shape, pixel = np.array(scan.counts.shape[1:]), np.array(scan.pixel)
    by, bx = bins = np.clip(np.round(size / pixel), 1, shape // 4).astype(int)
    ny, nx = shape // bins
    counts = (
        scan.counts if scan.mask is None else np.where(scan.mask, scan.counts, scan.counts.min())
    )
    rows = counts[:, : ny * by, : nx * bx].reshape(-1, ny, by, nx * bx).sum(2, dtype=np.float32)
    order = np.argsort(scan.z)
    image = np.sum([rows[order, :, i::bx] for i in range(bx)], axis=0) / np.float32(by * bx)
    planes = min(2 * size / np.ptp(scan.z), 0.2) * len(order)
    image = ndimage.uniform_filter1d(image, int(planes) | 1, axis=0)
    y, x = (
        (np.arange(n) * b + (b - 1) / 2) * p for n, b, p in zip((ny, nx), bins, pixel, strict=True)
    )
    return image, [scan.z[order], y, x]


def _describe(
    signal: Float[np.ndarray, "z y x"],
    axes: Sequence[Float[np.ndarray, " _"]],
    outline: Bool[np.ndarray, "y x"],
    height: float,
) -> LargeSpot:
    """Measure the object within `outline`. `signal` is the binned stack without its background."""
    (z, y, x), (rows, columns) = axes, np.nonzero(outline)
    centre = y[rows].mean(), x[columns].mean()
    radius = np.sqrt(len(rows) * (y[1] - y[0]) * (x[1] - x[0]) / np.pi)
    distance = np.hypot(y[rows] - centre[0], x[columns] - centre[1]) / radius
    flaw = None
    if outline[[0, -1]].any() or outline[:, [0, -1]].any():
        flaw = "edge: it lies too close to the border of the image"
    elif np.mean(distance <= 1) < _MIN_ROUNDNESS:
        flaw = "clump: it is not round"

    # A sphere's edge is steepest in the plane of its equator, whether it is solid, hollow or saturated.
    box = signal[
        :, max(rows.min() - 2, 0) : rows.max() + 3, max(columns.min() - 2, 0) : columns.max() + 3
    ]
    slopes = np.gradient(ndimage.gaussian_filter(box, (0, 1, 1)), axis=(1, 2))
    steepness = np.sum(np.square(slopes), axis=(0, 2, 3))
    weights = np.maximum(steepness - steepness.max() + 0.3 * np.ptp(steepness), 1e-30)
    equator = float(np.average(z, weights=weights))
    in_focus = max(steepness[0], steepness[-1]) < steepness.max() > 1.2 * steepness.min()
    # Uneven illumination does not change with z. A saturated point also projects to a disc, but that is
    # the cone of its defocused light, which is dark at the focus.
    planes = signal[:, outline]
    rim = planes[:, distance >= np.median(distance)].mean(axis=1)
    is_bright = rim[np.abs(z - equator).argmin()] > 0.25 * height
    has_equator = bool(in_focus and is_bright and rim.min() < 0.95 * rim.max())

    lit = (means := planes.mean(axis=1)) >= min(means.max() / 4, means.max())
    length = None if lit[0] or lit[-1] else float(np.ptp(z[lit]) + np.ptp(z) / (len(z) - 1))
    return LargeSpot(
        np.array([equator, *centre]), float(2 * radius), height, length, has_equator, flaw
    )
