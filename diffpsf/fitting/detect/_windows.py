"""Cutting a window around each bead, and converting it to photons."""

from typing import NamedTuple

import numpy as np

from ...imaging._camera import Camera
from ...inference._observations import Measurement
from ...numerics._arrays import round_up
from ...optics._microscope import Microscope
from ._detect import Spot
from ._scans import Scan

_MAX_DEFOCUS = 8.0
"""In depths of focus. Farther planes cost time and hold little light per pixel."""
_MIN_REACH, _MAX_REACH, _REACH_AT_PAR = 3.0, 9.0, 0.6
"""In units of wavelength / NA."""
_NEXT_WIDTH = 0.75
_MANY_BEADS = 16
"""From so many on, windows are one step narrower, which halves the time and loses little precision."""
_STRAY_UNCERTAINTY = 0.4


class Window(NamedTuple):
    """The voxels around one bead."""

    spot: Spot
    corner: tuple[int, int, int]
    z: np.ndarray
    middle: np.ndarray
    """The (y, x) of its middle pixel, in µm."""
    raw: np.ndarray
    """A view of the stack, if the window lies inside it."""
    inside: np.ndarray
    """The voxels that lie in the image and measure light."""
    usable: np.ndarray
    """Those of them that no other spot outshines."""
    stray_shares: np.ndarray | float = 0.0
    """Of `stray_peak`. Their model is rough, so half precision loses nothing."""
    stray_peak: float = 1.0

    @property
    def stray(self) -> np.ndarray | float:
        """The counts that come from other spots."""
        return np.multiply(self.stray_shares, self.stray_peak, dtype=np.float32)

    @property
    def origin(self) -> np.ndarray:
        """The spot's z and the middle pixel's y and x, in µm from voxel 0."""
        return np.array([self.spot.position[0], *self.middle])

    @property
    def used_size(self) -> np.ndarray:
        """How many of its rows and columns lie in the image."""
        inside = self.inside.any(axis=0)
        return np.array([np.any(inside, axis=other).sum() for other in (1, 0)])

    @property
    def counts(self) -> np.ndarray:
        return self.raw.astype(np.float32)

    def cut(self, values: np.ndarray | float) -> np.ndarray | float:
        """This window's part of a (y, x) map, or a number as it is."""
        if np.ndim(values) == 0:
            return values
        return _cut(np.asarray(values)[None], (0, *self.corner[1:]), (1, *self.raw.shape[1:]))


def window_shape(
    scans: list[Scan], spots: list[Spot], scope: Microscope, width: int | None, unevenness: float
) -> tuple[int, int, int]:
    """One shape for all windows: as much of the defocus cone as is useful and in the stacks.

    Light that is fainter than the background's `unevenness`, in counts, is of no use.
    """
    # Defocused light falls with the square of the distance, from about the spot's smoothed height.
    contrast = float(np.median([spot.height for spot in spots])) / max(unevenness, 1e-30)
    radius = float(np.clip(_REACH_AT_PAR * np.sqrt(contrast), _MIN_REACH, _MAX_REACH))
    widest = _MAX_REACH * (_NEXT_WIDTH if len(spots) >= _MANY_BEADS else 1)

    def planes(z: np.ndarray) -> int:
        step = np.ptp(z) / (len(z) - 1)
        return min(len(z), max(15, int(2 * _MAX_DEFOCUS / float(scope.cutoff[0]) / step) + 1))

    def side(axis: int) -> int:
        pixel = scans[0].pixel[axis - 1]
        unit, needed = float(scope.wavelength / scope.rim) / pixel, 0
        useful, reach = (max(int(size * unit), 5) for size in (round_up(radius, 1), widest))
        for spot in spots:
            at = round(spot.position[axis] / pixel)
            needed = max(needed, at, scans[spot.stack].counts.shape[axis] - 1 - at)
        # In coarse steps, so that stacks of other sizes share one compiled program.
        while int(_NEXT_WIDTH * reach) >= max(needed, 5):
            reach = int(_NEXT_WIDTH * reach)
        return 2 * min(useful, reach) + 1

    return min(planes(scan.z) for scan in scans), width or side(1), width or side(2)


def cut_window(spot: Spot, scan: Scan, usable: np.ndarray, shape: tuple[int, int, int]) -> Window:
    """The window of `shape` around the spot. It slides along z to stay inside the stack."""
    focus = int(np.argmin(np.abs(scan.z - spot.position[0])))
    first = int(np.clip(focus - shape[0] // 2, 0, len(scan.z) - shape[0]))
    middle = np.round(spot.position[1:] / scan.pixel).astype(int)
    corner = (first, int(middle[0]) - shape[1] // 2, int(middle[1]) - shape[2] // 2)
    inside = _cut(usable, corner, shape, "constant")
    z = scan.z[first : first + shape[0]]
    counts = _cut(scan.counts, corner, shape)
    return Window(spot, corner, z, middle * np.array(scan.pixel), counts, inside, inside)


def overlap(corner: tuple[int, ...], shape: tuple[int, ...], whole: tuple[int, ...]) -> tuple:
    """The slices of the stack, and of the window, that they have in common."""
    spans = [
        (max(c, 0), min(c + n, size), c) for c, n, size in zip(corner, shape, whole, strict=True)
    ]
    return tuple(slice(a, b) for a, b, _ in spans), tuple(slice(a - c, b - c) for a, b, c in spans)


def _cut(values: np.ndarray, corner: tuple, shape: tuple, mode: str = "edge") -> np.ndarray:
    inside, part = overlap(corner, shape, values.shape)
    padding = [(s.start, n - s.stop) for s, n in zip(part, shape, strict=True)]
    if not np.any(padding):
        return values[inside]
    return np.pad(values[inside], padding, mode=mode)  # pyright: ignore


def observe(window: Window, camera: Camera) -> Measurement:
    """Convert to photons. Pixels count less the more uncertain stray light they hold."""
    gain = window.cut(camera.photons_per_count)
    stray = window.stray * gain
    photons = (window.counts - window.cut(camera.offset)) * gain - stray
    # The constant keeps the likelihood finite in the dark.
    variance = (
        np.square(window.cut(camera.read_noise)) + stray + (_STRAY_UNCERTAINTY * stray) ** 2 + 0.1
    )
    variance = np.broadcast_to(np.asarray(variance, np.float32), photons.shape)
    return Measurement(np.asarray(photons, np.float32), variance, window.usable)
