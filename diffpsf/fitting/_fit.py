"""`fit`, which finds the beads in raw stacks and fits a pupil to them."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
from threadpoolctl import threadpool_limits

from .._progress import show_progress
from .._types import Devices, Numbers, PartialSpacing, Progress
from ..imaging._camera import Camera
from ..imaging.modalities._inspection import equivalent_microscope
from ..imaging.modalities._modality import Modality
from ..inference._solution import FitWarning
from ..methods._model import Model
from ..methods.polar._polar import Polar
from ..numerics._programs import free_memory_maps
from ..numerics._sharding import as_mesh
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..parameters._selection import as_names
from ._result import FitResult
from .beads._aperture_refit import with_refitted_aperture
from .beads._build_result import build_result
from .beads._calibration import check_calibration, refit_with_sectioning
from .beads._higher_modes import refit_with_higher_modes
from .beads._initialize import initialize
from .beads._rounds import converge, shrink_insignificant, try_second_start
from .beads._specification import (
    NUISANCES,
    FitSpecification,
    check_types,
    specify_model,
    with_beads_on_coverslip,
)
from .detect._detections import detect_spots
from .detect._scans import as_scans, pixel_size_warning

if TYPE_CHECKING:
    import optax


@runtime_checkable
class CountsWithSpacing(Protocol):
    """Camera counts (z, y, x) with their voxel size in µm, such as a `dp.Stack`."""

    @property
    def data(self) -> np.ndarray: ...

    @property
    def spacing(self) -> PartialSpacing: ...  # (dz, dy, dx), with None for a step that is unknown


def fit(
    data: Numbers | CountsWithSpacing | Sequence[Numbers | CountsWithSpacing],
    microscope: Microscope | Model,
    spacing: PartialSpacing | np.ndarray | None = None,
    *,
    z: Numbers | None = None,
    bead_diameter: float = 0.0,
    camera: Camera | None = None,
    free: Iterable[str] = ("zernike", "amplitude"),
    nuisance: Iterable[str] = NUISANCES,
    pupil: Pupil | None = None,
    modes: Iterable[int] | None = None,
    amplitude_modes: Iterable[int] | None = None,
    field_order: int = 0,
    modality: Modality | str = "widefield",
    method: Callable[..., Model] = Polar,
    optimizer: "optax.GradientTransformation | None" = None,
    mask: Numbers | None = None,
    window: int | None = None,
    max_beads: int = 300,
    max_steps: int = 2000,
    progress: Progress | bool | None = None,
    devices: Devices = None,
) -> FitResult:
    """Find the beads in raw stacks, and fit one pupil to them by Poisson likelihood.

    Each bead's position, brightness and background are always fitted. The position takes the place of
    piston, tilt and defocus (Noll 1 to 4), which stay zero.

    Args:
        data: Camera counts (z, y, x), a `Stack`, or a list of either.
        microscope: The optics, with the starting values of any that are free. It may be any `Model`,
            such as `Polychromatic`, `STED` or a subclass of yours, whose grid is then ignored.
        spacing: `(dz, dy, dx)` in µm, if `data` does not state it. dz is positive if the focus moves
            deeper into the sample from plane to plane; the wrong sign flips the even modes.
        z: The planes' positions in µm, if they are uneven.
        bead_diameter: The diameter in µm. At 0, the fitted blur absorbs a small bead's size. The bead's
            centre is taken to lie at least one radius deep in the sample.
        camera: The known properties of the camera. The others are estimated.
        free: What to fit: "z_step", and any name that `Trainable` takes, such as "zernike", "amplitude",
            "transmission", "pixelwise", "tilt", "thickness", "depth", "na", "dipole" or "pinhole".
        nuisance: Any of "blur" (Gaussian), "flicker" (brightness per plane, with bleaching),
            "drift" (lateral, steady through the scan) and "background" (its change with z and around
            a bead), which are the default. Add "sectioning" for beads under a light sheet.
        pupil: The starting pupil, which also gives the values that are not free.
        modes: The Noll indices of the phase. The default is 5 to 37 and 56, and any higher modes that
            the residual calls for.
        amplitude_modes: The Noll indices of the amplitude; 2 to 15, 22 and 37 by default.
        field_order: The degree of the polynomials by which the phase varies over the field.
        modality: "widefield", "two-photon", or `Modality("confocal", excitation=0.488)`.
        method: The class of the method that computes the PSF.
        optimizer: Any Optax optimiser, in place of Levenberg-Marquardt. See `fit_model`.
        mask: True for the voxels to use, shaped (z, y, x), (y, x) or (z,).
        window: The width in pixels of the box that is fitted around each bead.
        max_beads: The most beads to use. Typical single beads are chosen, from all over the field.
        max_steps: The most optimiser steps to take.
        progress: A callback for a description and the fraction that is done. By default a long fit
            reports on stderr, and False silences that.
        devices: The devices among which to divide the beads, such as `jax.devices()`. If they belong
            to several processes, each must make the same call, and each gets the whole result.

    Raises:
        ValueError: If the input is invalid, or holds no bead.
    """
    check_types(microscope, camera, pupil, method, optimizer)
    _check_ranges(bead_diameter, field_order, window, max_beads, max_steps)
    names = as_names(free) + as_names(nuisance)
    setup = specify_model(microscope, pupil, names, modes, amplitude_modes, method, modality)
    options = field_order, float(bead_diameter), window, max_beads, max_steps, optimizer
    spec = FitSpecification(*setup, *options, as_mesh(devices))  # what to fit, and how
    spec = spec._replace(model=with_beads_on_coverslip(spec.model, bead_diameter))
    if field_order and spec.free_index("pupil.zernike") is None:  # The modes are not being fitted.
        raise ValueError("field_order varies the Zernike phase, so free must include 'zernike'.")
    free_memory_maps()  # This drops compiled programs before they exhaust Linux's memory maps.
    # NumPy's matrices are small here, and idle BLAS threads would spin on the cores that XLA needs.
    with show_progress(progress) as report, threadpool_limits(1, user_api="blas"):
        report("Finding beads", 0.0)
        # Beads are sought as if imaged by a widefield microscope with the same resolution as the model.
        scope, camera = equivalent_microscope(spec.model), camera or Camera()
        scans = as_scans(data, scope, spacing, z, mask)  # the validated stacks, with their geometry
        pixel, lateral_cutoff = max(scans[0].pixel), float(scope.cutoff[1])
        if message := pixel_size_warning(scans[0].counts, pixel, lateral_cutoff):
            warnings.warn(message, FitWarning, stacklevel=2)
        sectioned = spec.modality.scans  # Scanning, as in a confocal, rejects out-of-focus light.
        detections = [detect_spots(i, s, scope, camera, sectioned) for i, s in enumerate(scans)]
        report("Estimating a start", 0.1)
        optimum = converge(initialize(spec, tuple(detections)), report)
        # A trial fit with more free values tests the stated voxel size, and whether light is lost out of
        # focus (sectioning). If light is lost, the real fit is repeated with terms for that loss.
        calibration = check_calibration(optimum, report)
        # If no wrong input explains the residual, modes beyond the default ones may do so.
        is_explained = calibration and (calibration.suspects or calibration.is_sectioned)
        if not is_explained and (refit := refit_with_higher_modes(optimum, report)) is not optimum:
            optimum, calibration = refit, check_calibration(refit, report)
        optimum = refit_with_sectioning(optimum, calibration, report)
        optimum = shrink_insignificant(optimum, report)  # It zeroes negligible terms, e.g. drift.
        # Dim beads may have a second local optimum, so refit from the user's pupil and keep the better.
        optimum = try_second_start(optimum)
        result = build_result(optimum, calibration)
        result = with_refitted_aperture(result, optimum.state, calibration, report)
        report("Done", 1.0)
    if result.status != "converged":
        warnings.warn(result.message, FitWarning, stacklevel=2)
    return result


def _check_ranges(
    bead_diameter: float, field_order: int, window: int | None, max_beads: int, max_steps: int
) -> None:
    if 5 <= bead_diameter < 20:  # Beads are sold in these sizes in µm, but not in nm.
        problem = f"A bead of bead_diameter={bead_diameter:g} µm is too large to show the PSF"
        raise ValueError(f"{problem}. For the offsets between its colours, use fit_channels.")
    if not 0 <= bead_diameter < 5:
        hint = f"did you mean {bead_diameter / 1000:g}?" if bead_diameter > 0 else "0 is a point."
        raise ValueError(f"bead_diameter={bead_diameter:g} is in µm; {hint}")
    if field_order not in (0, 1, 2, 3):
        raise ValueError(f"field_order={field_order} must be 0 (one pupil for all), 1, 2 or 3.")
    if window is not None and not 7 <= window <= 512:
        raise ValueError(f"window={window} must be 7 to 512 pixels.")
    if not 1 <= max_beads <= 1000:
        raise ValueError(f"max_beads={max_beads} must be 1 to 1000.")
    if max_steps < 1:
        raise ValueError(f"max_steps={max_steps} must be at least 1.")
