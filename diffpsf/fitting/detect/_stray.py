"""The light that other spots throw into a bead's window."""

import numpy as np
from scipy import special

from ...optics._microscope import Microscope
from ._detect import Spot
from ._scans import Light, Scan
from ._windows import Window

# The table's radii are an eighth of wavelength / NA apart.
_RADII, _MEASURED_WITHIN = 320, 24
_TOO_BRIGHT = 0.05
"""Relative to the peak of the window's own bead."""


class StrayLight:
    """Each spot as a scalar PSF without aberrations, which is close enough far from its centre.

    Args:
        sectioned: Whether out-of-focus light is rejected, as by a pinhole.
    """

    def __init__(
        self,
        scope: Microscope,
        scan: Scan,
        spots: list[Spot],
        light: Light,
        sectioned: bool,
    ) -> None:
        self.spots, self.pixel = spots, np.array(scan.pixel)
        self.dz, self.dr = 0.1 / float(scope.cutoff[0]), float(scope.wavelength / scope.rim) / 8
        if len(spots) < 2:
            return
        defocus = np.arange(min(int(np.ptp(scan.z) / self.dz) + 2, 200)) * self.dz
        s = float(scope.rim) * (np.arange(300) + 0.5) / 300
        sz, k = np.sqrt(float(scope.n_immersion) ** 2 - s**2), float(scope.wavenumber)
        rings = (
            special.j0(k * np.outer(s, np.arange(_RADII) * self.dr)) * (s / np.sqrt(sz))[:, None]
        )
        table = np.abs(np.exp(1j * k * np.outer(defocus, sz)) @ rings) ** 2
        self.table = ((table / table[0, 0]) ** (2 if sectioned else 1)).astype(np.float32)
        self.table[:, -1] = 0
        self.peaks = {id(spot): self._peak(spot, scan.z, light) for spot in spots}

    def _shape(
        self, spot: Spot, z: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        y, x = rows * self.pixel[0] - spot.position[1], columns * self.pixel[1] - spot.position[2]
        planes = np.minimum(np.abs(z - spot.position[0]) / self.dz + 0.5, len(self.table) - 1)
        radii = np.minimum(np.hypot(y[:, None], x) / self.dr + 0.5, _RADII - 1)
        return self.table[planes.astype(int)][:, radii.astype(int)]

    def _peak(self, spot: Spot, z: np.ndarray, light: Light) -> float:
        """From the light around the spot, since aberrations and clipping lower its own peak."""
        rows, columns = (
            np.flatnonzero(
                np.abs(np.arange(size) * step - at) <= max(_MEASURED_WITHIN * self.dr, step)
            )
            for size, step, at in zip(light.level.shape, self.pixel, spot.position[1:], strict=True)
        )
        box = np.s_[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        model = self._shape(spot, z, rows, columns)[light.usable[box]].sum()
        # In a crowd the background is overestimated. Smoothing leaves at most 0.3 of a peak.
        return max(float(light.within(*box).sum() / max(model, 1e-9)), spot.height / 0.3)

    def into(self, window: Window) -> Window:
        rows, columns = (window.corner[i] + np.arange(window.raw.shape[i]) for i in (1, 2))
        stray = 0.0
        for spot in self.spots:
            near = np.hypot(*(spot.position[1:] - window.middle)) < 0.8 * _RADII * self.dr
            if near and spot is not window.spot:
                stray = stray + self.peaks[id(spot)] * self._shape(spot, window.z, rows, columns)
        if (peak := float(np.max(stray))) == 0:
            return window._replace(stray_shares=0.0, usable=window.inside)
        # Where another spot is this bright, its crude model would do harm at any weight.
        limit = _TOO_BRIGHT * self.peaks[id(window.spot)]
        usable = window.inside if peak < limit else window.inside & (stray < limit)
        shares = np.asarray(stray / peak, np.float16)
        return window._replace(stray_shares=shares, stray_peak=peak, usable=usable)
