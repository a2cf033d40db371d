"""Computing PSFs on an image's own voxels, at the depths that the image spans.

A widefield PSF is too wide to apply on those voxels, so it is split into a near part on the voxels and
a smooth far part on coarser bins (blocks of voxels). A `DefocusCone` holds both the whole PSF and its
far part on those bins. Other PSFs are compact, and are used without a cone.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from .._types import Spacing
from ..imaging._convolve import Shape, fft_domain_shape
from ..imaging.modalities._modality import Modality
from ..methods._base import Method
from ..methods._model import Model
from ..methods.polar._polar import Polar
from ..methods.radial._richards_wolf import RichardsWolf
from ..metrics._focus import psf_centre
from ..numerics._arrays import centred_indices
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._haze import DefocusCone

# These four sizes are in "optical units": axially in depths of focus, laterally in wavelength / NA.
_COMPACT_PSF_RADIUS = (4.0, 7.0)
_NEAR_PART_RADIUS = (3.5, 3.0)
_MAX_CONE_RADIUS = (0.0, 70.0)
_BIN_SIZE = (0.5, 0.9)
_NEAR_PART_WIDENINGS = (1.0, 1.5, 2.0)  # Aberrations may widen the near part by these factors.
_MAX_DETAIL_IN_FAR_PART = 0.004  # This is a fraction of the whole PSF's squared gradient.
_MAX_BINS = 2**23  # The FFT of the cone has at most this many bins.
_MAX_PSFS = 8  # An image gets PSFs for at most this many depths.
_WAVEFRONT_ERROR_BETWEEN_FIRST_PSFS = 0.05
"""This RMS error is in wavelengths. Deeper PSFs change more slowly, and so lie further apart."""

PlaneIndices = Float[np.ndarray, " planes"]


class AcquisitionOptics(NamedTuple):
    """The optics and the voxel size, (dz, dy, dx) in µm, with which one channel was recorded."""

    microscope: Microscope
    pupil: Pupil
    modality: Modality  # The kind of microscope, such as widefield or confocal.
    spacing: Spacing
    coverslip_plane: float | None = None
    """The coverslip is in focus in this plane. None means that the PSF does not vary with depth."""

    def in_voxels(self, size: tuple[float, float]) -> Float[np.ndarray, "3"]:
        """Convert an (axial, lateral) size in optical units to voxels along z, y and x."""
        depth_of_focus = 1 / float(self.microscope.cutoff[0])  # 1 / the highest axial frequency
        width = float(self.microscope.wavelength / self.microscope.rim)  # `rim` is the usable NA.
        return np.abs(np.array([size[0] * depth_of_focus, *[size[1] * width] * 2]) / self.spacing)

    def model(self, shape: Shape, method: type[Method] = Polar) -> Model:
        """Return a model of the recorded PSF, with its focus in the middle plane."""
        scope, pupil = self.microscope, self.pupil
        centre = psf_centre(scope, pupil)  # This is the z of the best focus, in µm.
        grid = Grid(shape, self.spacing, z=Grid(shape, self.spacing).z + centre)
        return self.modality.build(method, scope, grid, pupil, focus=centre, integrate_pixels=True)

    def depths(self, planes: PlaneIndices) -> Float[np.ndarray, " planes"]:
        """Return the depths in µm of the emitters that are in focus in these planes."""
        if self.coverslip_plane is None:
            return np.full(len(planes), float(self.microscope.depth))
        travel = np.maximum((planes - self.coverslip_plane) * self.spacing[0], 0)
        return travel * depth_per_stage_travel(self.microscope)

    def psf_planes(self, plane_count: int) -> PlaneIndices:
        """Return the planes of a stack that get a PSF of their own. The others interpolate."""
        ends = np.array([0.0, plane_count - 1])
        span = abs(np.diff(self.depths(ends))[0])
        if not span:
            return ends[:1]
        # Planes beyond the coverslip get the PSF of its surface.
        if not self.depths(ends).all():
            ends[self.depths(ends).argmin()] = np.clip(self.coverslip_plane or 0, *ends)
        wavelength = float(self.microscope.wavelength)
        error = span * _wavefront_error_per_depth(self.microscope) / wavelength
        count = min(math.ceil((error / _WAVEFRONT_ERROR_BETWEEN_FIRST_PSFS) ** 0.5) + 1, _MAX_PSFS)
        depths = np.interp(np.linspace(0, 1, count), (0, 1), self.depths(ends) ** 0.5) ** 2
        return ends[0] + np.ptp(ends) * np.abs(depths - depths[0]) / span

    def render(
        self, shape: Shape, planes: PlaneIndices, wide: bool = True
    ) -> Float[np.ndarray, "planes z y x"]:
        """Return the PSFs of emitters in these planes, each centred on its own focus."""
        pupil, coverslip = self.pupil, self.microscope.coverslip
        tilted = coverslip is not None and np.any(coverslip.tilt)
        # Masks, a pupil given as an image of pixels, and a tilted coverslip may all be asymmetric.
        asymmetric = pupil.asymmetric_modes or pupil.masks or pupil.pixelwise is not None or tilted
        # `Polar` suits any pupil. For a symmetric one, `RichardsWolf` is much faster on a `wide` grid.
        method = RichardsWolf if wide and not asymmetric else Polar
        microscopes = [self.microscope.at_depth(depth) for depth in self.depths(planes)]
        return np.stack([self._replace(microscope=m).model(shape, method)() for m in microscopes])


class PsfSet(NamedTuple):
    """A kernel for each of the image's `planes`. With a `cone`, the kernels are only near parts."""

    kernels: Float[np.ndarray, "planes z y x"]
    planes: PlaneIndices
    cone: DefocusCone | None = None


def depth_per_stage_travel(microscope: Microscope) -> float:
    """Return how far the focus moves through the sample while the stage moves by a unit length."""
    depth = 10 / float(microscope.cutoff[0])
    shallow, deep = (psf_centre(microscope.at_depth(d)) for d in (depth, 2 * depth))
    return 1 / (float(microscope.n_immersion / microscope.n_sample) + (deep - shallow) / depth)


def _wavefront_error_per_depth(microscope: Microscope) -> float:
    """Return the RMS wavefront error that a unit of depth causes, after refocusing."""
    # The effective NA is the smallest of the NA and the refractive indices. No ray propagates beyond it.
    na_squared = float(microscope.effective_na) ** 2 * (np.arange(200) + 0.5) / 200
    indices = microscope.n_sample, microscope.n_immersion
    sample, immersion = (np.sqrt(float(n) ** 2 - na_squared) for n in indices)
    return float(np.std(sample - np.polyval(np.polyfit(immersion, sample, 1), immersion)))


def _kernel_shape(radii: Real[np.ndarray, "3"], image_shape: Shape) -> Shape:
    """Return the odd shape with these radii in voxels, but no larger than the image can use."""
    radii = np.minimum(np.maximum(radii.astype(int), 1), np.array(image_shape) - 1)
    return tuple((2 * radii + 1).tolist())


def compact_psf_shape(optics: AcquisitionOptics, image_shape: Shape) -> Shape:
    """Return the shape, in voxels, of a PSF that is cropped near its focus and used without a cone."""
    return _kernel_shape(optics.in_voxels(_COMPACT_PSF_RADIUS), image_shape)


def choose_bin_shape(
    optics: AcquisitionOptics, image_shape: Shape, max_bins: int = _MAX_BINS
) -> Shape:
    """Return the voxels per bin along each axis, so that the cone's FFT has at most `max_bins`."""
    size = np.maximum(optics.in_voxels(_BIN_SIZE), (0.5, 4, 4))
    while True:
        bin_shape = np.maximum(np.round(size), 1).astype(int)
        binned_shape = tuple((-(-np.array(image_shape) // bin_shape)).tolist())
        cone_shape = _cone_shape(optics, binned_shape, bin_shape)
        # The FFT is padded by only half the cone, as it holds no emitters from outside the image.
        fft_shape = fft_domain_shape(binned_shape, cone_shape, with_outside_sources=False)
        if math.prod(fft_shape) <= min(max_bins, _MAX_BINS):
            return tuple(bin_shape.tolist())
        size = 1.15 * size


def _cone_tangent(microscope: Microscope) -> float:
    """Return the tangent of the cone's half-angle. It is capped, as the steepest rays spread thinly."""
    sine = min(float(microscope.effective_na / microscope.n_immersion), 0.95)
    return sine / math.sqrt(1 - sine**2)


def _cone_shape(optics: AcquisitionOptics, binned_shape: Shape, bin_shape: np.ndarray) -> Shape:
    """Return a shape in bins that holds the blur of the image's first plane in its last plane."""
    height = binned_shape[0] * bin_shape[0] * abs(optics.spacing[0])
    radii = height * _cone_tangent(optics.microscope) / np.array(optics.spacing[1:])
    radii += optics.in_voxels(_COMPACT_PSF_RADIUS)[1:]
    radii = np.minimum(radii, optics.in_voxels(_MAX_CONE_RADIUS)[1:]) / bin_shape[1:]
    return _kernel_shape(np.array([binned_shape[0], *np.maximum(radii, 8)]), binned_shape)


def _taper(shape: Shape, radii: Real[np.ndarray, "3"]) -> Float[np.ndarray, "z y x"]:
    """Return a window that is 1 out to half of each radius, and falls smoothly to 0 at the radius."""
    z, y, x = (
        np.sin(np.pi / 2 * np.clip(2 - 2 * np.abs(centred_indices(n)) / radius, 0, 1)) ** 2
        for n, radius in zip(shape, radii, strict=True)
    )
    return (z[:, None, None] * y[:, None] * x).astype(np.float32)


def compute_psfs(
    optics: AcquisitionOptics, image_shape: Shape, psf_shape: Shape | None, bin_shape: Shape
) -> PsfSet:
    """Return PSFs of `psf_shape`. Without a shape, a widefield stack gets near parts and a cone."""
    planes = optics.psf_planes(image_shape[0])
    if psf_shape is not None or optics.modality.name != "widefield" or image_shape[0] == 1:
        psf_shape = psf_shape or compact_psf_shape(optics, image_shape)
        return PsfSet(optics.render(psf_shape, planes, wide=False), planes)

    radii = np.maximum(optics.in_voxels(_NEAR_PART_RADIUS), 3 * np.array(bin_shape))
    # The cone must be a few bins wide before it is smooth enough to be binned.
    min_height = 3 * bin_shape[1] * optics.spacing[1] / _cone_tangent(optics.microscope)
    radii[0] = max(radii[0], min_height / abs(optics.spacing[0]))
    psfs = optics.render(_kernel_shape(_NEAR_PART_WIDENINGS[-1] * radii, image_shape), planes)

    def detail_in_far_part(widening: float) -> float:
        far = psfs * (1 - _taper(psfs.shape[1:], widening * radii))
        return float(np.sum(np.diff(far) ** 2)) / float(np.sum(np.diff(psfs) ** 2))

    enough = (w for w in _NEAR_PART_WIDENINGS if detail_in_far_part(w) <= _MAX_DETAIL_IN_FAR_PART)
    near_radii = radii * next(enough, _NEAR_PART_WIDENINGS[-1])
    crop = (np.array(psfs.shape[1:]) - _kernel_shape(near_radii - 1e-6, image_shape)) // 2
    near = (psfs * _taper(psfs.shape[1:], near_radii))[:, *(slice(n, -n or None) for n in crop)]

    cone = defocus_cone(optics, image_shape, bin_shape)
    far = cone.whole * (1 - _taper(cone.whole.shape[1:], near_radii / bin_shape))
    # An emitter's intensity over all of the image's planes is scaled to 1. Each plane of a widefield
    # PSF has the same total, and only the focal plane has all of it within the kernel.
    total = image_shape[0] * psfs[:, psfs.shape[1] // 2].sum((1, 2))[:, None, None, None]
    return PsfSet(near / total, planes, cone._replace(far=far))


def defocus_cone(
    optics: AcquisitionOptics,
    shape: Shape,
    bin_shape: Shape,
    sized_for: AcquisitionOptics | None = None,
) -> DefocusCone:
    """Return the cone for an image of this `shape`. Its far part is still the whole PSF."""
    binned_shape, binning = tuple((-(-np.array(shape) // bin_shape)).tolist()), np.array(bin_shape)
    planes = optics.psf_planes(shape[0])
    planes = planes[np.unique([0, len(planes) // 2, len(planes) - 1])] / binning[0]
    coarse = optics._replace(spacing=tuple((binning * optics.spacing).tolist()))
    if optics.coverslip_plane is not None:
        coarse = coarse._replace(coverslip_plane=optics.coverslip_plane / binning[0])
    # The optics `sized_for` set the array's shape, so that cones of different optics can be compared.
    whole = coarse.render(_cone_shape(sized_for or optics, binned_shape, binning), planes)
    whole = whole / whole.sum((1, 2, 3), keepdims=True)
    return DefocusCone(whole=whole, far=whole, planes=planes, bin_shape=binning)
