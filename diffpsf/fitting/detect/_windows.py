"""The window of voxels around each detected spot, and its conversion from counts to photons."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real, Shaped

from ...imaging._camera import Camera
from ...inference._observations import Measurement
from ...numerics._arrays import round_up
from ...optics._microscope import Microscope
from ._scans import Scan
from ._spots import Spot

_MAX_DEFOCUS = 8.0  # a window's, in depths of focus; farther planes cost time and are dim per pixel
_MIN_RADIUS, _MAX_RADIUS, _RADIUS_AT_UNIT_CONTRAST = 3.0, 9.0, 0.6  # a window's, in wavelength / NA
_RADIUS_STEP = 0.75  # the factor between one size of window and the next smaller one
_MIN_BEADS_FOR_SMALLER_WINDOWS = 16  # one step smaller halves the time and loses little precision
_STRAY_LIGHT_UNCERTAINTY = 0.4  # as a fraction of the light that other spots add to a window


class BeadWindow(NamedTuple):
    """The voxels around one bead. Stray light is the light that other spots add to them."""

    spot: Spot  # the detected bright object, whose `position` is (z, y, x) in µm from voxel 0
    corner: tuple[int, int, int]  # the stack's voxel at which the window starts
    z: Float[np.ndarray, " z"]  # in µm
    middle: Float[np.ndarray, "2"]  # the (y, x) of the middle pixel, in µm
    raw: Real[np.ndarray, "z y x"]  # a view of the stack's counts, if the window lies inside it
    measured: Bool[np.ndarray, "z y x"]  # the voxels that lie in the image and have no defect
    usable: Bool[np.ndarray, "z y x"]  # the measured voxels without too much stray light
    # The stray light divided by its peak. It is only a rough estimate, so half precision loses nothing.
    stray_pattern: Float[np.ndarray, "z y x"] | float = 0.0
    stray_peak: float = 1.0  # in counts, as is `stray`

    @property
    def stray(self) -> Float[np.ndarray, "z y x"] | float:
        return np.multiply(self.stray_pattern, self.stray_peak, dtype=np.float32)

    @property
    def reference_point(self) -> Float[np.ndarray, "3"]:
        """The point from which the bead's fitted position is measured, (z, y, x) in µm from voxel 0."""
        return np.array([self.spot.position[0], *self.middle])

    @property
    def size_in_image(self) -> Int[np.ndarray, "2"]:
        """The numbers of the window's rows and columns that lie in the image."""
        inside = self.measured.any(axis=0)
        return np.array([np.any(inside, axis=other).sum() for other in (1, 0)])

    @property
    def counts(self) -> Float[np.ndarray, "z y x"]:
        return self.raw.astype(np.float32)

    def crop_map(
        self, values: Real[np.ndarray, "y x"] | float | None
    ) -> Real[np.ndarray, "1 _ _"] | float:
        """Return this window's part of a camera's (y, x) map. A number is returned as it is."""
        assert values is not None, "the camera's unknown values must be estimated first"
        if np.ndim(values) == 0:
            return values
        return _crop(np.asarray(values)[None], (0, *self.corner[1:]), (1, *self.raw.shape[1:]))


def window_shape(
    scans: list[Scan], spots: list[Spot], scope: Microscope, width: int | None, unevenness: float
) -> tuple[int, int, int]:
    """Return one shape for all windows: as much of the defocus cone as is useful and in the stacks.

    Signal below `unevenness`, the background's RMS variation in counts, is of no use. `width` fixes the
    lateral size. A scan is one z stack, `spot.stack` is its index, and `spot.height` is in counts.
    """
    # Defocused light dims as height / radius², so it sinks below `unevenness` at a radius ∝ √contrast.
    contrast = float(np.median([spot.height for spot in spots])) / max(unevenness, 1e-30)
    useful = float(np.clip(_RADIUS_AT_UNIT_CONTRAST * np.sqrt(contrast), _MIN_RADIUS, _MAX_RADIUS))
    largest = _MAX_RADIUS * (_RADIUS_STEP if len(spots) >= _MIN_BEADS_FOR_SMALLER_WINDOWS else 1)

    def plane_count(z: Float[np.ndarray, " z"]) -> int:
        step, axial_cutoff = np.ptp(z) / (len(z) - 1), float(scope.cutoff[0])  # µm, cycles/µm
        return min(len(z), max(15, int(2 * _MAX_DEFOCUS / axial_cutoff / step) + 1))

    def side(axis: int) -> int:
        pixel, usable_na = scans[0].pixel[axis - 1], scope.rim
        resolution, farthest_border = float(scope.wavelength / usable_na) / pixel, 0
        limit, radius = (max(int(size * resolution), 5) for size in (round_up(useful, 1), largest))
        for spot in spots:
            at, size = round(spot.position[axis] / pixel), scans[spot.stack].counts.shape[axis]
            farthest_border = max(farthest_border, at, size - 1 - at)
        # The radius shrinks in coarse steps, so that stacks of other sizes share one compiled program.
        while int(_RADIUS_STEP * radius) >= max(farthest_border, 5):
            radius = int(_RADIUS_STEP * radius)
        return 2 * min(limit, radius) + 1

    return min(plane_count(scan.z) for scan in scans), width or side(1), width or side(2)


def cut_window(
    spot: Spot, scan: Scan, usable: Bool[np.ndarray, "z y x"], shape: tuple[int, int, int]
) -> BeadWindow:
    """Return the window of `shape` around the spot, shifted along z to stay inside the stack."""
    focus = int(np.argmin(np.abs(scan.z - spot.position[0])))
    first = int(np.clip(focus - shape[0] // 2, 0, len(scan.z) - shape[0]))
    middle = np.round(spot.position[1:] / scan.pixel).astype(int)
    corner = (first, int(middle[0]) - shape[1] // 2, int(middle[1]) - shape[2] // 2)
    measured, counts = _crop(usable, corner, shape, "constant"), _crop(scan.counts, corner, shape)
    z = scan.z[first : first + shape[0]]
    return BeadWindow(spot, corner, z, middle * np.array(scan.pixel), counts, measured, measured)


def overlap_slices(
    corner: Sequence[int], shape: Sequence[int], stack_shape: Sequence[int]
) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return the voxels that a stack and a window share, as slices of the stack and of the window."""
    axes = zip(corner, shape, stack_shape, strict=True)
    spans = [(max(start, 0), min(start + n, size), start) for start, n, size in axes]
    return tuple(slice(a, b) for a, b, _ in spans), tuple(slice(a - c, b - c) for a, b, c in spans)


def _crop(
    values: Shaped[np.ndarray, "_ _ _"],
    corner: Sequence[int],
    shape: Sequence[int],
    mode: Literal["edge", "constant"] = "edge",
) -> Shaped[np.ndarray, "z y x"]:
    in_stack, in_window = overlap_slices(corner, shape, values.shape)
    padding = [(s.start, n - s.stop) for s, n in zip(in_window, shape, strict=True)]
    return np.pad(values[in_stack], padding, mode=mode) if np.any(padding) else values[in_stack]


def to_photons(window: BeadWindow, camera: Camera) -> Measurement:
    """Convert a window to photons. Stray light is subtracted, and its uncertainty adds variance."""
    gain = window.crop_map(camera.photons_per_count)
    stray = window.stray * gain
    photons = (window.counts - window.crop_map(camera.offset)) * gain - stray
    variance = np.square(window.crop_map(camera.read_noise)) + stray
    # The added 0.1 keeps the likelihood finite in the dark.
    variance = variance + (_STRAY_LIGHT_UNCERTAINTY * stray) ** 2 + 0.1
    variance = np.broadcast_to(np.asarray(variance, np.float32), photons.shape)
    return Measurement(np.asarray(photons, np.float32), variance, window.usable)
