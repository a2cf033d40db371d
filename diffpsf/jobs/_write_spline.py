"""`write_spline`: exporting a model or a fit as a cubic-spline PSF for localisation programs."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from .._atomic import atomic_write, check_writable
from ..fitting._result import FitResult
from ..imaging._emitters import EmitterRenderer
from ..imaging.modalities._inspection import map_methods
from ..io.writers._spline import SPLINE_WRITERS, SplineCalibration, write_picasso
from ..methods._base import Method
from ..methods._model import Model, has_index_mismatch
from ..methods.planning._limits import warn
from ..methods.polar._polar import Polar
from ..metrics._focus import psf_centre
from ..numerics._leaves import named_nodes
from ..optics._checks import as_refractive_index, as_thickness
from ..optics._grid import Grid, as_spacing
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil

_MIN_PIXELS, _MAX_PIXELS = 7, 127
_MIN_KNOTS, _MAX_KNOTS = 4, 2001
_MAX_CELLS = 2**22  # A cell lies between neighbouring knots and pixels, and has 64 coefficients.
_DEFAULT_RADIUS = 3.0
"""A spline's lateral radius, in wavelength / NA. Localisation programs fit boxes about half as wide."""


def write_spline(
    path: str | os.PathLike[str],
    source: Model | FitResult,
    z_range: tuple[float, float] = (-0.6, 0.6),
    *,
    z_step: float = 0.01,
    size: int | None = None,
    depth: float | None = None,
    n_sample: float | None = None,
    focus: float | None = None,
    pixel: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write a cubic spline of a molecule's image, for SMAP and DECODE (.mat) or Picasso (.hdf5).

    The spline's z is the molecule's true depth about `microscope.depth`, positive into the sample, so
    the program needs no factor for the index mismatch. The spline is normalised so that a fitted photon
    count includes all the light that the objective collects.

    Args:
        path: The file to write, whose suffix selects the format.
        source: A model, whose grid is the camera's pixels and whose one plane is the stage's
            position. Or a fit, which gives the pupil and the pixels. The beads' size is left out.
        z_range: The least and greatest z, in µm.
        z_step: The distance between the spline's knots, in µm.
        size: The width in pixels, which must exceed the fitter's box. The default is a model's grid.
        depth: For a fit: how far from the coverslip z = 0 lies, in µm.
        n_sample: For a fit: the index around the molecules, if it is not that around the beads.
        focus: For a fit: the stage's position, as a grid's z. The default is the best focus at `depth`.
        pixel: For a fit: the molecules' pixel size in µm, if it is not the beads'.
        overwrite: Whether to replace an existing file.
    """
    path = Path(path)
    if (write := SPLINE_WRITERS.get(path.suffix.lower())) is None:
        raise ValueError(f"End {path} in .mat for SMAP and DECODE, or in .hdf5 for Picasso.")
    check_writable([path], overwrite)
    if isinstance(source, FitResult):
        model, blur_variance = _model_and_blur_variance(source, depth, n_sample, focus, pixel)
    elif not isinstance(source, Model):
        raise ValueError(f"source is a {type(source).__name__}; give a model or a fit.")
    elif any(value is not None for value in (depth, n_sample, focus, pixel)):
        raise ValueError("depth, n_sample, focus and pixel are for a fit. A model has its own.")
    else:
        model, blur_variance = source, 0.0
    grid = _camera_grid(model.grid, size, square=write is write_picasso)
    scope = next(iter(named_nodes(model, Method).values())).microscope
    knots = _knot_steps(z_range, z_step, scope)
    if len(knots) * grid.shape[1] * grid.shape[2] > _MAX_CELLS:
        raise ValueError("The spline would take over 1 GB. Lower `size=`, or raise `z_step=`.")

    # The renderer integrates over the pixels itself, so the model must sample the PSF at points.
    point_sampled = map_methods(Method._point_sampled, model).on(grid)
    z = knots * z_step
    renderer = EmitterRenderer(point_sampled, (z[-1], z[0]), max(grid.shape), true_depth=True)
    sample = {"depth_um": float(scope.depth), "n_sample": float(scope.n_sample)}
    metadata = sample | {"focus_um": grid.planes[0], "wavelength_um": float(scope.wavelength)}
    images = np.asarray(renderer._on_axis_frames(z, blur_variance), float)[:, 0]
    focus_knot, dx = int(knots[0]), grid.spacing[2]  # The focus knot is the index of z = 0.
    spline = SplineCalibration(spline_coefficients(images), focus_knot, z_step, dx, metadata)
    with atomic_write([path], overwrite) as (draft,):
        write(draft, spline)


def single_plane_model(
    scope: Microscope, pupil: Pupil, pixel: tuple[float, float], focus: float | None
) -> Model:
    """Return a widefield model of one plane, which is wide enough for a localisation program's box."""
    resolution = float(scope.wavelength / scope.rim)  # `rim` is the pupil's radius, usually the NA.
    radius = int(np.ceil(_DEFAULT_RADIUS * resolution / min(pixel)))
    side = int(np.clip(2 * radius + 1, 21, _MAX_PIXELS))
    plane = psf_centre(scope, pupil) if focus is None else focus  # The default is the best focus.
    return Polar(scope, Grid((side, side), pixel, z=[plane]), pupil)


def microscope_in_sample(
    result: FitResult, depth: float | None, n_sample: float | None
) -> Microscope:
    """Return the fitted microscope, focused at another depth or into another sample than the beads'."""
    scope = fitted = result.microscope
    # If the user gave `fit` a model of their own, warn that only its microscope and pupil are exported.
    result._warn_if_custom("an export")
    if not result.converged:
        warn(f"The fit is unreliable ({result.status}): {result.message}", UserWarning)
    if depth is not None:
        scope = scope._replace_fields(depth=as_thickness("depth", depth))
    if n_sample is not None:
        scope = scope._replace_fields(n_sample=as_refractive_index("n_sample", n_sample))
        if not has_index_mismatch(fitted) and scope.n_sample < scope.na:
            warn(
                "The beads were fitted as lying in the immersion's index. If they lay in the "
                f"sample's, fit them with `n_sample={n_sample:g}`, or the supercritical "
                "light counts twice.",
                UserWarning,
            )
    elif depth and not has_index_mismatch(scope) and not 1.31 < scope.n_sample < 1.42:
        # An immersion with a watery index probably does match the sample, and needs no warning.
        warn(
            f"The fit takes the sample's index for the immersion's, {float(scope.n_sample):g}, so "
            "the depth changes nothing. Give `n_sample=`; water is 1.33.",
            UserWarning,
        )
    return scope


def _model_and_blur_variance(
    result: FitResult,
    depth: float | None,
    n_sample: float | None,
    focus: float | None,
    pixel: float | None,
) -> tuple[Model, float]:
    if result.modality.scans:  # The microscope scans a focus, as a confocal one does.
        name = result.modality.name
        raise ValueError(f"A spline is a camera's image, and this fit is of a {name} scan.")
    scope = microscope_in_sample(result, depth, n_sample)
    # Unless the fit knew the beads' diameter, its Gaussian blur is their size, not the microscope's.
    (_, lateral_variance), bead_diameter = result.blur_variance, result.imager.diameter
    blur = max(float(lateral_variance), 0.0) if bead_diameter else 0.0
    beads = result.stacks[0]  # the first fitted stack's shape, pixel size and camera
    dy_dx = beads.pixel if pixel is None else as_spacing([pixel] * 2, needs_step=False)[1:]
    return single_plane_model(scope, result.pupil, dy_dx, focus), blur


def _camera_grid(grid: Grid, size: int | None, square: bool) -> Grid:
    if grid.shape[0] != 1:
        raise ValueError(
            f"The model's grid has {grid.shape[0]} planes, and a spline is for one position of the "
            "stage. Give it as dp.Grid((rows, columns), (dy, dx), z=[focus])."
        )
    sides = [min(side, _MAX_PIXELS) for side in grid.shape[1:]] if size is None else [size] * 2
    if not all(isinstance(n, int | np.integer) and _MIN_PIXELS <= n <= _MAX_PIXELS for n in sides):
        raise ValueError(f"size={min(sides)} must be {_MIN_PIXELS} to {_MAX_PIXELS} pixels.")
    sides = [min(sides)] * 2 if square else sides
    return Grid([side | 1 for side in sides], grid.spacing[1:], z=grid.planes)


def _knot_steps(z_range: Sequence[float], z_step: float, scope: Microscope) -> Int[np.ndarray, "z"]:
    """Return the knots' z as whole numbers of steps, from the deepest to the shallowest."""
    if not (np.shape(z_range) == (2,) and -np.inf < z_range[0] < z_range[1] < np.inf):
        raise ValueError(f"z_range={z_range} must be (least, greatest) in µm, such as (-0.6, 0.6).")
    if not 0 < z_step < 1:
        raise ValueError(f"z_step={z_step} is in µm, between 0 and 1; 0.01 is usual.")
    low, high = np.floor(z_range[0] / z_step + 1e-6), np.ceil(z_range[1] / z_step - 1e-6)
    coverslip = np.ceil(-float(scope.depth) / z_step - 1e-4)
    if has_index_mismatch(scope) and low < coverslip:
        if z_range[0] < -float(scope.depth) - z_step:
            warn(
                f"z = 0 is {float(scope.depth):g} µm from the coverslip, so the spline starts at "
                f"z = {coverslip * z_step + 0:g}, not {z_range[0]:g}. For molecules deeper in the "
                "sample, give their depth with `depth=`.",
                UserWarning,
            )
        low = coverslip
    if not _MIN_KNOTS <= high - low + 1 <= _MAX_KNOTS:
        raise ValueError(
            f"z_range={tuple(z_range)} is in µm, and at z_step={z_step:g} must hold {_MIN_KNOTS} to "
            f"{_MAX_KNOTS} knots within the sample."
        )
    return np.arange(int(high), int(low) - 1, -1)


def spline_coefficients(
    images: Float[np.ndarray, "z y x"],
) -> Float[np.ndarray, "z-1 y-1 x-1 4 4 4"]:
    """Return each cell's coefficients of the interpolating cubic spline, by rising powers of z, y, x."""
    from scipy.interpolate import CubicSpline

    for axis in range(3):
        cubic = CubicSpline(np.arange(images.shape[axis]), images, axis=axis)
        images = np.moveaxis(cubic.c[::-1], (0, 1), (-1, axis))
    return np.ascontiguousarray(images, np.float32)
