"""The most demanding optics that a sampling is chosen for, as the host sees them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...numerics._arrays import AnyArray, abs2
from ...optics._field import pupil_field
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ...optics._stratified import layer_path, trace_rays


class Extent(NamedTuple):
    """The first and the last z, and the largest distances along y and x, in µm."""

    z: np.ndarray
    height: float
    width: float

    @property
    def radius(self) -> float:
        return float(np.hypot(self.height, self.width))


class Probe(NamedTuple):
    """Float64 NumPy copies of the optics, at the worst that is allowed for."""

    scope: Microscope
    pupil: Pupil
    axial: float
    """How far rays may focus from where these optics put them, along z, in µm."""
    lateral: float
    """The same along y, and along x."""
    edges_move: bool
    """Whether critical angles and the masks' steps may lie anywhere in the pupil."""
    stated: Callable[[], "Probe"]
    """The probe for just the values and the room that the user gave, without any to spare."""

    def field(self, sx: np.ndarray, sy: np.ndarray) -> np.ndarray:
        return pupil_field(self.scope, self.pupil, sx, sy)

    def extent(self, grid: Grid) -> Extent:
        """How far from the focus the voxels of `grid` may come to lie."""
        z = grid.z.min() - self.axial, grid.z.max() + self.axial
        return Extent(np.array(z), self.lateral - grid.y[0], self.lateral - grid.x[0])

    def spread(self, z: np.ndarray) -> float:
        """How far from the axis, in µm, rays land in the planes `z`.

        A ray lands at the slope of its optical path. That slope is unbounded at a critical angle,
        so the outermost few thousandths of the light are left out.
        """
        scope, step = self.scope, 1e-6
        radius = scope.rim * np.sqrt((np.arange(256) + 0.5) / 256)
        s = radius[:, None] * np.exp(2j * np.pi * np.arange(32) / 32)
        ends = np.array([z.min() - self.axial, z.max() + self.axial])

        def path(s: AnyArray) -> np.ndarray:
            rays = trace_rays(scope, s.real, s.imag)
            wavefront = self.pupil.wavefront(s.real / scope.na, s.imag / scope.na)
            return layer_path(scope, rays)[1].real + wavefront - ends[:, None, None] * rays.z

        slopes = [(path(s) - path(s - way * step)) / step for way in (1, 1j)]
        landing = np.hypot(*slopes).max(axis=0)
        light = abs2(self.field(s.real, s.imag)).sum(axis=0)
        image = self.pupil.pixelwise
        # A pixelwise pupil scatters light as far as its finest detail can.
        scatter = 0 if image is None else max(image.shape) / 4 * scope.wavelength / scope.na
        farthest = np.quantile(landing, 0.997, weights=light, method="inverted_cdf")
        return float(self.lateral + scatter + farthest)
