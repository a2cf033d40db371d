"""The PSF of given optics on an image's own voxels, at the depths that the image spans."""

import math
from typing import NamedTuple

import numpy as np

from ..imaging._convolve import Shape, domain_for
from ..imaging.modalities._modality import Modality
from ..methods._base import Method
from ..methods._model import Model
from ..methods.polar._polar import Polar
from ..methods.radial._richards_wolf import RichardsWolf
from ..metrics._focus import psf_centre
from ..numerics._arrays import centred
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._haze import Cone

Spacing = tuple[float, float, float]
Psfs = tuple[np.ndarray, np.ndarray, Cone | None]
"""The kernels, the planes at which they hold, and the cone whose near parts they are."""
_COMPACT = (4.0, 7.0)
"""The reach of a PSF that has no cone, in depths of focus and in wavelength / NA."""
_NEAR, _GROWTHS = (3.5, 3.0), (1.0, 1.5, 2.0)
"""Likewise of a cone's near part, and the factors by which aberrations may widen it."""
_LOST_DETAIL = 0.004
"""The share of the PSF's squared slopes that may lie in the far part."""
_BLOCK = (0.5, 0.9)
"""The size of a block of the coarse grid, in the same units."""
_WIDEST_CONE = 70.0
"""In wavelength / NA."""
_COARSE_VOXELS = 2**23
_FIRST_KNOT, _MOST_KNOTS = 0.05, 8
"""The RMS waves of error from the first PSF to the second. Deeper ones change more slowly."""


class Optics(NamedTuple):
    """If the PSF varies with depth, the coverslip is in focus in `coverslip_plane`."""

    scope: Microscope
    pupil: Pupil
    modality: Modality
    spacing: Spacing
    coverslip_plane: float | None = None

    def voxels(self, reach: tuple[float, float]) -> np.ndarray:
        """From depths of focus and wavelength / NA."""
        focus, width = (
            1 / float(self.scope.cutoff[0]),
            float(self.scope.wavelength / self.scope.rim),
        )
        return np.abs(np.array([reach[0] * focus, *[reach[1] * width] * 2]) / self.spacing)

    def model(self, shape: Shape, method: type[Method] = Polar) -> Model:
        """What the microscope records, with its focus in the middle plane."""
        centre = psf_centre(self.scope, self.pupil)
        grid = Grid(shape, self.spacing, z=Grid(shape, self.spacing).z + centre)
        return self.modality.build(
            method, self.scope, grid, self.pupil, centre, integrate_pixels=True
        )

    def depths(self, planes: np.ndarray) -> np.ndarray:
        """How far into the sample the emitters lie that these planes show."""
        if self.coverslip_plane is None:
            return np.full(len(planes), float(self.scope.depth))
        travel = np.maximum((planes - self.coverslip_plane) * self.spacing[0], 0)
        return travel * depth_per_step(self.scope)

    def knots(self, count: int) -> np.ndarray:
        """The planes, among `count`, between which the PSF is interpolated."""
        ends = np.array([0.0, count - 1])
        span = abs(np.diff(self.depths(ends))[0])
        if not span:
            return ends[:1]
        # What lies on the other side of the coverslip has the PSF of its surface.
        if not self.depths(ends).all():
            ends[self.depths(ends).argmin()] = np.clip(self.coverslip_plane or 0, *ends)
        waves = span * _error_per_depth(self.scope) / float(self.scope.wavelength)
        along = np.linspace(0, 1, min(math.ceil((waves / _FIRST_KNOT) ** 0.5) + 1, _MOST_KNOTS))
        depths = np.interp(along, (0, 1), self.depths(ends) ** 0.5) ** 2
        return ends[0] + np.ptp(ends) * np.abs(depths - depths[0]) / span

    def render(self, shape: Shape, planes: np.ndarray, wide: bool = True) -> np.ndarray:
        """The PSFs of the emitters in these planes, each about its own focus."""
        scopes = [self.scope.at_depth(depth) for depth in self.depths(planes)]
        # The two methods agree, and the first is much faster on a wide grid.
        method = RichardsWolf if wide and self._is_round() else Polar
        return np.stack([self._replace(scope=scope).model(shape, method)() for scope in scopes])

    def _is_round(self) -> bool:
        pupil, glass = self.pupil, self.scope.coverslip
        tilted = glass is not None and np.any(glass.tilt)
        return not (pupil.asymmetric_modes or pupil.masks or pupil.pixelwise is not None or tilted)


def depth_per_step(scope: Microscope) -> float:
    """How far the focus moves through the sample while the stage moves by 1."""
    depth = 10 / float(scope.cutoff[0])
    beyond = (psf_centre(scope.at_depth(2 * depth)) - psf_centre(scope.at_depth(depth))) / depth
    return 1 / (float(scope.n_immersion / scope.n_sample) + beyond)


def _error_per_depth(scope: Microscope) -> float:
    """The RMS wavefront error of a unit of depth, after refocusing."""
    squares = float(scope.effective_na) ** 2 * (np.arange(200) + 0.5) / 200
    sample, immersion = (
        np.sqrt(float(n) ** 2 - squares) for n in (scope.n_sample, scope.n_immersion)
    )
    return float(np.std(sample - np.polyval(np.polyfit(immersion, sample, 1), immersion)))


def _odd(halves: np.ndarray, image: Shape) -> Shape:
    return tuple(
        (2 * np.minimum(np.maximum(halves.astype(int), 1), np.array(image) - 1) + 1).tolist()
    )


def compact_shape(optics: Optics, image: Shape) -> Shape:
    return _odd(optics.voxels(_COMPACT), image)


def block_factors(optics: Optics, image: Shape, most: int = _COARSE_VOXELS) -> Shape:
    """The voxels in a block of the coarse grid, whose domain has at `most` so many."""
    wanted = np.maximum(optics.voxels(_BLOCK), (0.5, 4, 4))
    while True:
        factors = np.maximum(np.round(wanted), 1).astype(int)
        shape = tuple((-(-np.array(image) // factors)).tolist())
        if math.prod(domain_for(shape, _cone_shape(optics, shape, factors), False)) <= min(
            most, _COARSE_VOXELS
        ):
            return tuple(factors.tolist())
        wanted = 1.15 * wanted


def _slope(optics: Optics) -> float:
    """Of the cone's side. The steepest rays carry little light to any one place."""
    sine = min(float(optics.scope.effective_na / optics.scope.n_immersion), 0.95)
    return sine / math.sqrt(1 - sine**2)


def _cone_shape(optics: Optics, blocks: Shape, factors: np.ndarray) -> Shape:
    """Wide enough for the light of the image's first plane in its last."""
    radius = blocks[0] * factors[0] * abs(optics.spacing[0]) * _slope(optics)
    pixels = radius / np.array(optics.spacing[1:]) + optics.voxels(_COMPACT)[1:]
    pixels = np.minimum(pixels, optics.voxels((0, _WIDEST_CONE))[1:])
    return _odd(np.array([blocks[0], *np.maximum(pixels / factors[1:], 8)]), blocks)


def _taper(shape: Shape, halves: np.ndarray) -> np.ndarray:
    """1 in the inner half of the reach, and falling smoothly to 0 at its end."""
    z, y, x = (
        np.sin(np.pi / 2 * np.clip(2 - 2 * np.abs(centred(n)) / half, 0, 1)) ** 2
        for n, half in zip(shape, halves, strict=True)
    )
    return (z[:, None, None] * y[:, None] * x).astype(np.float32)


def psfs_for(optics: Optics, image: Shape, shape: Shape | None, factors: Shape) -> Psfs:
    """Of the given shape, or else in two parts if there is a defocus cone."""
    if shape is None and optics.modality.name == "widefield" and image[0] > 1:
        return _split_cone(optics, image, factors)
    planes = optics.knots(image[0])
    return optics.render(shape or compact_shape(optics, image), planes, wide=False), planes, None


def _split_cone(optics: Optics, image: Shape, factors: Shape) -> Psfs:
    """The near parts and their planes, and the cone. An emitter's light in the image's planes is 1."""
    planes, least = optics.knots(image[0]), np.maximum(optics.voxels(_NEAR), 3 * np.array(factors))
    # The cone must be wider than a few blocks before it is smooth enough for them.
    least[0] = max(
        least[0], 3 * factors[1] * optics.spacing[1] / _slope(optics) / abs(optics.spacing[0])
    )
    fine = optics.render(_odd(_GROWTHS[-1] * least, image), planes)

    def detail(psfs: np.ndarray) -> float:
        return float(np.sum(np.diff(psfs) ** 2))

    def lost(growth: float) -> float:
        return detail(fine * (1 - _taper(fine.shape[1:], growth * least))) / detail(fine)

    halves = next((g for g in _GROWTHS if lost(g) <= _LOST_DETAIL), _GROWTHS[-1]) * least
    near = fine * _taper(fine.shape[1:], halves)
    cuts = (np.array(near.shape[1:]) - _odd(halves - 1e-6, image)) // 2
    near = near[:, *(slice(cut, -cut or None) for cut in cuts)]

    cone = cone_of(optics, image, factors)
    # Each plane of a widefield PSF has the same light, and the focal one has it all in the window.
    light = image[0] * fine[:, fine.shape[1] // 2].sum((1, 2))[:, None, None, None]
    far = cone.whole * (1 - _taper(cone.whole.shape[1:], halves / factors))
    return near / light, planes, cone._replace(far=far)


def cone_of(optics: Optics, image: Shape, factors: Shape, like: Optics | None = None) -> Cone:
    """All of it is far. It has the size that the cone of `like` has."""
    blocks, scale = tuple((-(-np.array(image) // factors)).tolist()), np.array(factors)
    planes = optics.knots(image[0])
    planes = planes[np.unique([0, len(planes) // 2, len(planes) - 1])] / scale[0]
    coarse = optics._replace(spacing=tuple((scale * optics.spacing).tolist()))
    if optics.coverslip_plane is not None:
        coarse = coarse._replace(coverslip_plane=optics.coverslip_plane / scale[0])
    whole = coarse.render(_cone_shape(like or optics, blocks, scale), planes)
    whole = whole / whole.sum((1, 2, 3), keepdims=True)
    return Cone(whole, whole, planes, scale)
