"""Measures of optical quality, such as the position, widths and Strehl ratio of the focus.

The "layers" are the media between the emitter and the objective, such as the sample and the coverslip.
A microscope's `cutoff` is its highest (axial, lateral) frequency, and a depth of focus is 1 / cutoff[0].
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from ..methods.planning._replanning import concrete_optics
from ..methods.polar._polar import Polar
from ..numerics._arrays import abs2, to_device
from ..numerics._leaves import named_leaves, replace_leaves
from ..numerics._memoize import memoized
from ..numerics._zernike import noll_to_nm
from ..optics._field import pupil_field
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..optics._stratified import layer_path, trace_rays

_MIN_FOCUS_SHIFT = 0.05
"""The smallest shift that counts, in depths of focus. Noise in a fitted pupil shifts the focus less."""
_GRID_STRIDE = 0.25
"""In `focus_quality`, the grid follows the focus in steps of this many depths of focus. The emitter
moves by the remainder, at most half a step, which is too little to change the model's sample counts."""
_MAX_PIXELS, _ROWS_PER_BLOCK = 4096, 64  # for the image that `wavefront` computes in blocks

AxisSamples = Float[np.ndarray, " sample"]


def nyquist(microscope: Microscope) -> tuple[float, float, float]:
    """Return the largest (dz, dy, dx), in µm, that samples the widefield intensity without aliasing."""
    axial, lateral = (0.5 / float(frequency) for frequency in microscope.cutoff)
    return axial, lateral, lateral


def radial_profile(psf: Array | np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Average over rings one pixel wide. Return their mean radii in µm, and the means as (z, ring)."""
    radius = np.hypot(grid.y[:, None], grid.x).ravel()
    ring = np.unique(np.round(radius / min(grid.spacing[1:])), return_inverse=True)[1]
    pixels = np.bincount(ring)
    means = [np.bincount(ring, plane.ravel()) / pixels for plane in _as_volume(psf, grid)]
    return np.bincount(ring, radius) / pixels, np.array(means)


def fwhm(psf: Array | np.ndarray, grid: Grid) -> tuple[float, float, float]:
    """Return the full widths at half maximum along z, y and x through the brightest voxel, in µm. A
    width is NaN if the profile does not fall to half on both sides."""
    psf = _as_volume(psf, grid)
    z, y, x = np.unravel_index(psf.argmax(), psf.shape)
    return _width(grid.z, psf[:, y, x]), _width(grid.y, psf[z, :, x]), _width(grid.x, psf[z, y])


def _as_volume(psf: Array | np.ndarray, grid: Grid) -> Float[np.ndarray, "z y x"]:
    if np.shape(psf) != grid.shape:
        raise ValueError(f"The PSF has shape {np.shape(psf)}, but its grid has {grid.shape}.")
    return np.asarray(psf, float)


def _spline_peak(positions: AxisSamples, values: AxisSamples) -> tuple[CubicSpline, float]:
    """Return a spline through a profile, and the position of its maximum."""
    order = np.argsort(positions)
    spline = CubicSpline(positions[order], values[order], extrapolate=False)
    candidates = np.append(spline.derivative().roots(), positions[values.argmax()])
    return spline, float(candidates[np.nanargmax(spline(candidates))])


def _width(positions: AxisSamples, values: AxisSamples) -> float:
    if len(positions) < 3:
        return np.nan
    spline, top = _spline_peak(positions, values)
    crossings = spline.solve(float(spline(top)) / 2)
    before, after = crossings[crossings < top], crossings[crossings > top]
    return float(after.min() - before.max()) if len(before) and len(after) else np.nan


def best_focus(microscope: Microscope, pupil: Pupil | None = None) -> float:
    """Return the z, in µm, at which the PSF is brightest on the axis. Layers move it away from 0."""
    scope, pupil, _ = concrete_optics(microscope, pupil or Pupil(), previous=None)  # NumPy leaves
    return _best_focus_on_host(scope, pupil)


@memoized
def _best_focus_on_host(scope: Microscope, pupil: Pupil) -> float:
    depth_of_focus = 1 / float(scope.cutoff[0])
    s = scope.rim * np.sqrt((np.arange(1024) + 0.5) / 1024)  # n sin θ up to the pupil's edge
    points = s[:, None] * np.exp(2j * np.pi * np.arange(16) / 16)
    rays = trace_rays(scope, points.real, points.imag)  # (x, y, z) = n × each ray's direction
    _piston, in_layers = layer_path(scope, rays)
    # Each ring of the pupil has its own focus, and the best focus lies among those of the rings.
    path = in_layers.real + pupil.wavefront(rays.x / scope.na, rays.y / scope.na)
    ring_foci = np.diff(path.mean(axis=1)) / np.diff(rays.z[:, 0])
    low, high = np.quantile(ring_foci[s[1:] < scope.effective_na], [0, 0.95])  # propagating rays
    count = min(int(16 * (high - low) / depth_of_focus) + 33, 8000)
    z = np.linspace(low - depth_of_focus, high + depth_of_focus, count)
    field = pupil_field(scope, pupil, rays.x, rays.y)
    defocus = np.exp(-1j * scope.wavenumber * np.outer(rays.z[:, 0], z))
    if scope.polarization in ("radial", "azimuthal") or pupil.masks or scope.dipole:
        # These polarizations, a pupil mask or an oriented emitter can darken the axis. Such a PSF still
        # focuses where a scalar field with the same optical path does.
        field = (np.sqrt(abs2(field).sum(axis=0)) * np.exp(1j * scope.wavenumber * path))[None]
    return _spline_peak(z, np.sum(abs2(field.mean(axis=-1) @ defocus), axis=0))[1]


def psf_centre(microscope: Microscope, pupil: Pupil | None = None) -> float:
    """Return the z, in µm, about which PSFs are rendered: the best focus with symmetric modes only."""
    centre = best_focus(microscope)
    if pupil is not None and (pupil.modes or pupil.pixelwise is not None):  # Zernikes or an image
        # Astigmatism and coma are left out, because they move the brightest point off the PSF's middle.
        is_symmetric = np.array([noll_to_nm(j)[1] == 0 for j in pupil.modes], float)
        symmetric = replace_leaves(pupil, {"zernike": pupil.zernike * is_symmetric})
        moved = best_focus(microscope, symmetric)
        if abs(moved - centre) * float(microscope.cutoff[0]) > _MIN_FOCUS_SHIFT:
            centre = moved
    return round(centre, 3)


class Focus(NamedTuple):
    """The Strehl ratio, and the (z, y, x) widths in µm beside those of an aberration-free microscope."""

    strehl_ratio: float
    fwhm: tuple[float, float, float]
    ideal_fwhm: tuple[float, float, float]


def focus_quality(microscope: Microscope, pupil: Pupil | None = None) -> Focus:
    """Measure the focus on a fine grid about its brightest point."""
    microscope, pupil, _ = concrete_optics(microscope, pupil or Pupil(), previous=None)
    step = np.array(nyquist(microscope)) / [4, 3, 3]
    grid = Grid((57, 81, 81), step)
    # Each new grid recompiles, so the grid moves in coarse steps and the emitter by the remainder.
    focus, stride = best_focus(microscope, pupil), _GRID_STRIDE / float(microscope.cutoff[0])
    shift = round(focus / stride) * stride
    model = Polar(microscope, Grid(grid.shape[1:], step, z=grid.z + shift), pupil)

    phaseless = replace_leaves(pupil, {"zernike": 0 * pupil.zernike})
    # Array leaves hold aberrations, and are zeroed. Scalar leaves describe deliberate masks, and stay.
    ideal = jax.tree.map(lambda leaf: 0 * leaf if leaf.ndim else leaf, pupil)
    if pupil.pixelwise is not None:
        modulus = np.hypot(*pupil.pixelwise)  # It is a complex image, stored as (real, imaginary).
        phaseless = replace_leaves(phaseless, {"pixelwise": np.stack([modulus, 0 * modulus])})
        ideal = replace_leaves(ideal, {"pixelwise": np.stack([1 + 0 * modulus, 0 * modulus])})

    def psf(scope: Microscope, pupil: Pupil, z: float) -> Float[np.ndarray, "z y x"]:
        return np.asarray(model.replace(*to_device((scope, pupil)))((z, 0.0, 0.0)), float)

    # Moving the emitter to the grid's middle lets one compiled model compute all three PSFs.
    actual, no_layers = psf(microscope, pupil, shift - focus), _without_layers(microscope)
    phaseless_psf, ideal_psf = psf(no_layers, phaseless, shift), psf(no_layers, ideal, shift)
    return Focus(_peak(actual) / _peak(phaseless_psf), fwhm(actual, grid), fwhm(ideal_psf, grid))


def strehl_ratio(microscope: Microscope, pupil: Pupil | None = None) -> float:
    """Return the PSF's maximum, wherever it lies, over that of the same pupil with no phase error."""
    return focus_quality(microscope, pupil).strehl_ratio


def _without_layers(microscope: Microscope) -> Microscope:
    """Return the microscope with all layers at zero thickness, so that they add no aberration."""
    lengths, leaves = ("depth", "thickness", "working_distance"), named_leaves(microscope).items()
    zeros = {name: np.zeros_like(leaf) for name, leaf in leaves if name.endswith(lengths)}
    return replace_leaves(microscope, zeros)


def _peak(psf: Float[np.ndarray, "z y x"]) -> float:
    """Return the sub-voxel maximum, from a quadratic through the log of the 27 voxels around it."""
    at = np.clip(np.unravel_index(psf.argmax(), psf.shape), 1, np.array(psf.shape) - 2)
    cube = np.log(np.maximum(psf[tuple(slice(i - 1, i + 2) for i in at)], 1e-30))
    derivatives = np.gradient(cube, edge_order=2)
    gradient = np.array(derivatives)[:, 1, 1, 1]
    hessian = np.array([np.gradient(d, edge_order=2) for d in derivatives])[:, :, 1, 1, 1]
    step = np.clip(-np.linalg.lstsq(hessian, gradient, rcond=None)[0], -1, 1)
    log_peak = cube[1, 1, 1] + gradient @ step + step @ hessian @ step / 2
    return max(float(np.exp(log_peak)), psf.max())


def facility_fwhm(
    modality: str, na: float, n_immersion: float, emission: float, excitation: float | None = None
) -> tuple[float, float, float]:
    """Return the (z, y, x) FWHM in µm by the rules of thumb of the ImageJ plugin MetroloJ_QC 1.3.

    Args:
        modality: "widefield", "confocal", "spinning-disk" or "two-photon".
        emission: The emission wavelength in µm.
        excitation: The laser's wavelength in µm, which the confocal and two-photon formulas use instead.
    """
    if modality in ("confocal", "two-photon") and not excitation:
        raise ValueError(f"The {modality} formula needs the laser's wavelength from `excitation=`.")
    laser, cap_height = excitation or emission, n_immersion - math.sqrt(n_immersion**2 - na**2)
    two_photon_factor = 0.383 / na**0.91 if na > 0.7 else 0.377 / na
    widths = {
        "widefield": (1.77 * n_immersion * emission / na**2, 0.51 * emission / na),
        "confocal": (0.88 * laser / cap_height, 0.51 * laser / na),
        "spinning-disk": (emission / cap_height, 0.51 * emission / na),
        "two-photon": (0.626 * laser / cap_height, laser * two_photon_factor),
    }
    if modality not in widths:
        raise ValueError(f"There is no formula for {modality!r}. Choose from {', '.join(widths)}.")
    axial, lateral = widths[modality]
    return axial, lateral, lateral


def wavefront(microscope: Microscope, pupil: Pupil | None = None, pixels: int = 256) -> np.ndarray:
    """Return the optical path over the pupil in µm, as a (y, x) image that is NaN outside the NA.

    The path is the sum of the Zernike modes, the phase of any masks, and the layers' path without its
    piston and defocus. The pupil's edge touches the image's edges, and x increases with the column.
    """
    if not (isinstance(pixels, int | np.integer) and 2 < pixels <= _MAX_PIXELS):
        raise ValueError(f"pixels={pixels!r} must be the pupil's diameter, 3 to {_MAX_PIXELS}.")
    scope, pupil, _ = concrete_optics(microscope, (pupil or Pupil()).replace(amplitude=()), None)
    y, x = (2 * np.indices((pixels, pixels)) + 1) / pixels - 1
    inside = np.hypot(y, x) <= 1
    y, x = y[inside], x[inside]
    rays = trace_rays(scope, scope.na * x, scope.na * y)
    layers = np.real(layer_path(scope, rays)[1])  # the layers' optical path, without its piston
    propagates = rays.s2 < scope.effective_na**2  # `s2` is (n sin θ)². Other rays are evanescent.
    piston_and_defocus = np.stack([np.ones_like(x), rays.z], axis=1)
    weights = np.linalg.lstsq(piston_and_defocus[propagates], layers[propagates], rcond=None)[0]
    blocks = np.array_split(np.stack([x, y]), -(-pixels // _ROWS_PER_BLOCK), axis=1)
    k = scope.wavenumber
    pupil_path = [pupil.wavefront(*at) + np.angle(pupil.apodization(*at)) / k for at in blocks]
    image = np.full((pixels, pixels), np.nan)
    image[inside] = layers - piston_and_defocus @ weights + np.concatenate(pupil_path)
    return image
