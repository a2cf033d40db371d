"""How sharp a focus is, and where."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.interpolate import CubicSpline

from .._types import Foreign
from ..methods.planning._guess import guessed
from ..methods.polar._polar import Polar
from ..numerics._arrays import AnyArray, abs2, on_device
from ..numerics._leaves import with_leaves
from ..numerics._remembered import remembered
from ..numerics._zernike import noll_to_nm
from ..optics._field import pupil_field
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..optics._stratified import layer_path, trace_rays

_UNMOVED = 0.05
"""In depths of focus. A fitted pupil's noise moves the focus by less."""
_GRID_STRIDE = 0.25
"""In depths of focus. Every sampling has room for half as much."""


def nyquist(microscope: Microscope) -> tuple[float, float, float]:
    """The largest (dz, dy, dx), in µm, that samples the widefield intensity without aliasing."""
    axial, lateral = (0.5 / float(frequency) for frequency in microscope.cutoff)
    return axial, lateral, lateral


def radial_profile(psf: AnyArray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each ring's mean radius in µm, and the (z, ring) mean over it. Rings are one pixel wide."""
    _check_shape(psf, grid)
    radius = np.hypot(grid.y[:, None], grid.x).ravel()
    ring = np.unique(np.round(radius / min(grid.spacing[1:])), return_inverse=True)[1]
    pixels = np.bincount(ring)
    means = [np.bincount(ring, plane.ravel()) / pixels for plane in np.asarray(psf)]
    return np.bincount(ring, radius) / pixels, np.array(means)


def fwhm(psf: AnyArray, grid: Grid) -> tuple[float, float, float]:
    """The full widths at half maximum along z, y and x through the brightest voxel, in µm.

    A width is NaN if the profile does not fall to half on both sides.
    """
    _check_shape(psf, grid)
    psf = np.asarray(psf, float)
    z, y, x = np.unravel_index(psf.argmax(), psf.shape)
    return _width(grid.z, psf[:, y, x]), _width(grid.y, psf[z, :, x]), _width(grid.x, psf[z, y])


def _check_shape(psf: AnyArray, grid: Grid) -> None:
    if np.shape(psf) != grid.shape:
        raise ValueError(f"The PSF has shape {np.shape(psf)}, but its grid has {grid.shape}.")


def _summit(positions: np.ndarray, values: np.ndarray) -> tuple[CubicSpline, float]:
    """A spline through a profile, and the position of its maximum."""
    order = np.argsort(positions)
    spline = CubicSpline(positions[order], values[order], extrapolate=False)
    candidates = np.append(spline.derivative().roots(), positions[values.argmax()])
    return spline, float(candidates[np.nanargmax(spline(candidates))])


def _width(positions: np.ndarray, values: np.ndarray) -> float:
    if len(positions) < 3:
        return np.nan
    spline, top = _summit(positions, values)
    crossings = spline.solve(float(spline(top)) / 2)
    before, after = crossings[crossings < top], crossings[crossings > top]
    return float(after.min() - before.max()) if len(before) and len(after) else np.nan


def best_focus(microscope: Microscope, pupil: Pupil | None = None) -> float:
    """The z, in µm, at which the PSF is brightest on the axis. Layers move it away from 0."""
    return _best_focus(*guessed(microscope, pupil or Pupil(), None)[:2])


@remembered
def _best_focus(scope: Microscope, pupil: Pupil) -> float:
    focus = 1 / float(scope.cutoff[0])
    s = scope.rim * np.sqrt((np.arange(1024) + 0.5) / 1024)
    points = s[:, None] * np.exp(2j * np.pi * np.arange(16) / 16)
    rays = trace_rays(scope, points.real, points.imag)
    # Each zone of the pupil has its own focus, and the best one lies among them.
    path = layer_path(scope, rays)[1].real + pupil.wavefront(rays.x / scope.na, rays.y / scope.na)
    zones = np.diff(path.mean(axis=1)) / np.diff(rays.z[:, 0])
    low, high = np.quantile(zones[s[1:] < scope.effective_na], [0, 0.95])
    z = np.linspace(low - focus, high + focus, min(int(16 * (high - low) / focus) + 33, 8000))
    defocus = np.exp(-1j * scope.wavenumber * np.outer(rays.z[:, 0], z))
    if scope.polarization in ("radial", "azimuthal") or pupil.masks or scope.dipole:
        # These may be dark on the axis, but focus where other light does.
        size = np.sqrt(abs2(pupil_field(scope, pupil, rays.x, rays.y)).sum(axis=0))
        field = (size * np.exp(1j * scope.wavenumber * path))[None]
    else:
        field = pupil_field(scope, pupil, rays.x, rays.y)
    return _summit(z, abs2(field.mean(axis=-1) @ defocus).sum(axis=0))[1]


def psf_centre(microscope: Microscope, pupil: Pupil | None = None) -> float:
    """The z about which every PSF is rendered: where layers and round aberrations put the focus.

    Astigmatism and coma do not count, since their brightest point is no middle.
    """
    centre = best_focus(microscope)
    if pupil is not None and (pupil.modes or pupil.pixelwise is not None):
        round_modes = np.array([noll_to_nm(j)[1] == 0 for j in pupil.modes], float)
        moved = best_focus(
            microscope, eqx.tree_at(lambda p: p.zernike, pupil, pupil.zernike * round_modes)
        )
        centre = moved if abs(moved - centre) * float(microscope.cutoff[0]) > _UNMOVED else centre
    return round(centre, 3)


class Focus(NamedTuple):
    """The Strehl ratio, and the (z, y, x) widths in µm beside those of a perfect objective."""

    strehl_ratio: float
    fwhm: tuple[float, float, float]
    ideal_fwhm: tuple[float, float, float]


def focus_quality(microscope: Microscope, pupil: Pupil | None = None) -> Focus:
    """Measure the focus on a fine grid about its brightest point."""
    microscope, pupil, _ = guessed(microscope, pupil or Pupil(), None)
    step = np.array(nyquist(microscope)) / [4, 3, 3]
    grid = Grid((57, 81, 81), step)
    # The grid is part of the compiled program, so it moves in steps, and the emitter by the rest.
    focus, stride = best_focus(microscope, pupil), _GRID_STRIDE / float(microscope.cutoff[0])
    shift = round(focus / stride) * stride
    room = Polar(microscope, Grid(grid.shape[1:], step, z=grid.z + shift), pupil)

    flat = with_leaves(pupil, {"zernike": 0 * pupil.zernike})
    # Masks are there on purpose, so they stay.
    blank = jax.tree.map(lambda leaf: 0 * leaf if leaf.ndim else leaf, pupil)
    if pupil.pixelwise is not None:
        size = np.hypot(*pupil.pixelwise)
        flat = with_leaves(flat, {"pixelwise": np.stack([size, 0 * size])})
        blank = with_leaves(blank, {"pixelwise": np.stack([1 + 0 * size, 0 * size])})

    def psf(scope: Microscope, pupil: Pupil, z: float) -> np.ndarray:
        return np.asarray(room.replace(*on_device((scope, pupil)))((z, 0.0, 0.0)), float)

    # Moving the emitter to the grid's middle lets one compiled model serve for all three.
    actual = psf(microscope, pupil, shift - focus)
    phaseless, ideal = (psf(_without_path(microscope), other, shift) for other in (flat, blank))
    return Focus(_peak(actual) / _peak(phaseless), fwhm(actual, grid), fwhm(ideal, grid))


def strehl_ratio(microscope: Microscope, pupil: Pupil | None = None) -> float:
    """The PSF's maximum, wherever it lies, over that of the same pupil without any phase error."""
    return focus_quality(microscope, pupil).strehl_ratio


def _without_path(microscope: Microscope) -> Microscope:
    def lengths(scope: Foreign) -> list:
        glass = scope.coverslip
        found = [scope.depth, *(scope.layers[i].thickness for i in range(len(microscope.layers)))]
        found += [] if microscope.coverslip is None else [glass.thickness, glass.design_thickness]
        return found + ([] if microscope.working_distance is None else [scope.working_distance])

    return eqx.tree_at(lengths, microscope, replace_fn=np.zeros_like)


def _peak(psf: np.ndarray) -> float:
    """The maximum between the voxels, from a quadratic through the 27 around the brightest."""
    at = np.clip(np.unravel_index(psf.argmax(), psf.shape), 1, np.array(psf.shape) - 2)
    cube = np.log(np.maximum(psf[tuple(slice(i - 1, i + 2) for i in at)], 1e-30))
    slopes = np.gradient(cube, edge_order=2)
    slope = np.array(slopes)[:, 1, 1, 1]
    curvature = np.array([np.gradient(s, edge_order=2) for s in slopes])[:, :, 1, 1, 1]
    step = np.clip(-np.linalg.lstsq(curvature, slope, rcond=None)[0], -1, 1)
    return max(float(np.exp(cube[1, 1, 1] + slope @ step + step @ curvature @ step / 2)), psf.max())
