"""The light around a bead that is not its own: an uneven background, and other spots' stray light.

A spot is a detected bright object, and its window is the box of voxels around it that is fitted. A
spot's `height` is its smoothed peak in counts, and its `position` is (z, y, x) in µm.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, special

from ...optics._microscope import Microscope
from ._scans import Scan, SubtractedStack
from ._spots import Spot
from ._windows import BeadWindow

_FLAT_HALO_DISTANCE = 13  # wavelength / NA; this far from a bead, its halo is practically flat
_MAX_SHADOW_WIDTH = 5  # wavelength / NA
_MIN_BEAD_HEIGHT = 0.15  # as a fraction of the brightest spot's height
_MIN_BEAD_FREE_AREA = 0.2  # as a fraction of the image
_MIN_UNEVENNESS_FOR_SHADOWS = 0.01  # as a fraction of a typical bead's height
_MIN_SHADOW_DEPTH = 1.5  # in units of the unevenness
_TABLE_RADII, _PHOTOMETRY_RADIUS = 320, 24  # in radial steps of an eighth of wavelength / NA
_MAX_STRAY_LIGHT = 0.05  # as a fraction of the peak of the window's own bead


def examine_background(
    image: Float[np.ndarray, "y x"],
    noise: float,
    spots: list[Spot],  # The brightest comes first.
    resolution: float,
    pixel: tuple[float, float],
) -> tuple[float, Bool[np.ndarray, "y x"]]:
    """Return the background's unevenness, and a mask of shadows such as those of dust.

    `image` is the stack's mean over z, and `resolution` is wavelength / NA. The unevenness is the RMS
    variation far from the beads, beyond the `noise`, in counts. It is 0 if no place is far enough.
    """
    centres, no_shadows = np.zeros((2, *image.shape), bool)
    beads = [spot for spot in spots if spot.height > _MIN_BEAD_HEIGHT * spots[0].height]
    for spot in beads:
        centres[tuple(np.round(spot.position[1:] / pixel).astype(int))] = True
    distance = np.asarray(ndimage.distance_transform_edt(~centres, pixel))
    bead_free = distance > _FLAT_HALO_DISTANCE * resolution
    if not beads or bead_free.mean() < _MIN_BEAD_FREE_AREA:
        return 0.0, no_shadows
    box = np.round(resolution / np.array(pixel)).astype(int) | 1
    smooth = ndimage.uniform_filter(image, box.tolist())
    # A bright patch may be a bead, so only dips are measured. By symmetry they hold half the variance.
    surroundings = ndimage.uniform_filter(smooth, (_FLAT_HALO_DISTANCE * box).tolist())
    dips = np.minimum(smooth - surroundings, 0)
    unevenness = float(max(2 * np.mean(dips[bead_free] ** 2) - noise**2 / box.prod(), 0) ** 0.5)
    if unevenness < _MIN_UNEVENNESS_FOR_SHADOWS * np.median([spot.height for spot in beads]):
        return unevenness, no_shadows
    depth = ndimage.grey_closing(smooth, size=tuple(_MAX_SHADOW_WIDTH * box)) - smooth
    shadows = depth > max(_MIN_SHADOW_DEPTH * unevenness, 6 * (noise / np.sqrt(box.prod())))
    return unevenness, ndimage.maximum_filter(shadows, tuple(box))


class StrayLight:
    """A model of the counts that the spots of a stack add to each other's windows.

    Each spot is a scalar PSF without aberrations, tabulated by defocus and radius, which is accurate
    enough far from its centre. If `sectioned`, as by a pinhole, that PSF is squared.
    """

    def __init__(
        self,
        scope: Microscope,
        scan: Scan,  # the raw stack, with its pixel size and its planes' z
        spots: list[Spot],
        signal: SubtractedStack,  # the stack minus `signal.level`, its (y, x) map of background
        sectioned: bool,
    ) -> None:
        self.spots, self.pixel = spots, np.array(scan.pixel)
        axial_cutoff, na = float(scope.cutoff[0]), scope.rim  # `rim` is the NA where the pupil ends
        self.dz, self.dr = 0.1 / axial_cutoff, float(scope.wavelength / na) / 8
        if len(spots) < 2:
            return
        defocus = np.arange(min(int(np.ptp(scan.z) / self.dz) + 2, 200)) * self.dz
        # The Debye integral over s = n sin θ, by the midpoint rule.
        s, radii = float(na) * (np.arange(300) + 0.5) / 300, np.arange(_TABLE_RADII) * self.dr
        sz, k = np.sqrt(float(scope.n_immersion) ** 2 - s**2), float(scope.wavenumber)
        rings = special.j0(k * np.outer(s, radii)) * (s / np.sqrt(sz))[:, None]
        table = np.abs(np.exp(1j * k * np.outer(defocus, sz)) @ rings) ** 2
        self.table = ((table / table[0, 0]) ** (2 if sectioned else 1)).astype(np.float32)
        self.table[:, -1] = 0  # All larger radii are looked up in this last column.
        self.peaks = {id(spot): self._peak_counts(spot, scan.z, signal) for spot in spots}

    def _unit_psf(
        self,
        spot: Spot,
        z: Float[np.ndarray, " z"],
        rows: Int[np.ndarray, " y"],
        columns: Int[np.ndarray, " x"],
    ) -> Float[np.ndarray, "z y x"]:
        y, x = rows * self.pixel[0] - spot.position[1], columns * self.pixel[1] - spot.position[2]
        planes = np.minimum(np.abs(z - spot.position[0]) / self.dz + 0.5, len(self.table) - 1)
        radii = np.minimum(np.hypot(y[:, None], x) / self.dr + 0.5, _TABLE_RADII - 1)
        return self.table[planes.astype(int)][:, radii.astype(int)]

    def _peak_counts(
        self, spot: Spot, z: Float[np.ndarray, " z"], signal: SubtractedStack
    ) -> float:
        """Infer an ideal peak from the spot's sum, as aberrations and clipping lower the real peak."""
        radius = _PHOTOMETRY_RADIUS * self.dr
        (ny, nx), (dy, dx), (_, y, x) = signal.level.shape, self.pixel, spot.position
        rows = np.flatnonzero(np.abs(np.arange(ny) * dy - y) <= max(radius, dy))
        columns = np.flatnonzero(np.abs(np.arange(nx) * dx - x) <= max(radius, dx))
        box = np.s_[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        # Both sums cover only the box's measured (`usable`) voxels, as `within` gives 0 for the others.
        model = self._unit_psf(spot, z, rows, columns)[signal.usable[box]].sum()
        # Among crowded spots the background is overestimated, so the sum is too low. The smoothed
        # `height` is at most 0.3 of the true peak, so `height / 0.3` is a lower limit on that peak.
        return max(float(signal.within(*box).sum() / max(model, 1e-9)), spot.height / 0.3)

    def add_to(self, window: BeadWindow) -> BeadWindow:
        """Return the window with the other spots' stray light, as a peak times a pattern."""
        # The window's counts (`raw`) start at the voxel `corner`, and its `middle` is (y, x) in µm.
        rows, columns = (window.corner[i] + np.arange(window.raw.shape[i]) for i in (1, 2))
        stray = 0.0
        for spot in self.spots:
            near = np.hypot(*(spot.position[1:] - window.middle)) < 0.8 * _TABLE_RADII * self.dr
            if near and spot is not window.spot:
                stray = stray + self.peaks[id(spot)] * self._unit_psf(spot, window.z, rows, columns)
        if (peak := float(np.max(stray))) == 0:
            return window._replace(stray_pattern=0.0, usable=window.measured)
        # Of the voxels without defects (`measured`), only those with faint stray light will be fitted
        # (`usable`). This model of bright stray light is too crude to fit, even with a low weight.
        limit = _MAX_STRAY_LIGHT * self.peaks[id(window.spot)]
        usable = window.measured if peak < limit else window.measured & (stray < limit)
        pattern = np.asarray(stray / peak, np.float16)
        return window._replace(stray_pattern=pattern, stray_peak=peak, usable=usable)
