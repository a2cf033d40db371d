"""`fit`: from raw bead stacks to the pupil."""

import warnings
from collections.abc import Callable, Iterable

from threadpoolctl import threadpool_limits

from .._progress import show_progress
from .._types import Devices, Numbers, Optimizer, Progress, Stacks
from ..imaging._camera import Camera
from ..imaging.modalities._anatomy import equivalent_microscope
from ..imaging.modalities._modality import Modality
from ..inference._solution import FitWarning
from ..methods._model import Model
from ..methods.polar._polar import Polar
from ..numerics._programs import make_room_to_compile
from ..numerics._sharding import as_mesh
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..parameters._selection import as_names
from ._result import FitResult
from .beads._calibration import Calibration, check_calibration, with_sectioning
from .beads._conclusion import diagnose
from .beads._initialize import initialize
from .beads._rounds import Optimum, converge, shrink_absent, with_second_start
from .beads._specification import (
    NUISANCES,
    Specification,
    check_numbers,
    check_types,
    specify_model,
)
from .detect._detail import pixel_contradiction
from .detect._scans import as_scans
from .detect._survey import Survey, survey


def fit(
    data: Stacks,
    microscope: Microscope | Model,
    spacing: Numbers | None = None,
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
    optimizer: Optimizer | None = None,
    mask: Numbers | None = None,
    window: int | None = None,
    max_beads: int = 300,
    max_steps: int = 2000,
    progress: Progress | bool | None = None,
    devices: Devices = None,
) -> FitResult:
    """Find the beads in raw stacks, and fit one pupil to them by Poisson likelihood.

    Each bead's position, brightness and background are always fitted. Position stands in for Noll 1
    to 4, which stay zero.

    Args:
        data: Camera counts (z, y, x), a `Stack`, or a list of either.
        microscope: The optics, and the start for any of them that are free. Any `Model` may take its
            place, such as `Polychromatic`, `STED` or a subclass of yours. Its grid does not matter.
        spacing: `(dz, dy, dx)` in µm, if `data` does not bring it. dz is positive if the focus moves
            deeper into the sample from plane to plane; the wrong sign flips the even modes.
        z: The planes' positions in µm, if they are uneven.
        bead_diameter: In µm. If it is left at 0, the blur takes up a small bead's size.
        camera: What is known of it; the rest is estimated.
        free: "z_step", and any name that `Trainable` takes, such as "zernike", "amplitude",
            "transmission", "pixelwise", "tilt", "thickness", "depth", "na", "dipole" or "pinhole".
        nuisance: Any of "blur" (Gaussian), "flicker" (brightness per plane, with bleaching),
            "drift" (lateral, steady through the scan) and "background" (its change with z and across
            the window), which are the default. Add "sectioning" for beads under a light sheet.
        pupil: The start, and the value of whatever is not free.
        modes: The Noll indices of the phase; 5 to 37 and 56 by default.
        amplitude_modes: Those of the amplitude; 2 to 15, 22 and 37 by default.
        field_order: The degree of the polynomials by which the phase varies across the field.
        modality: "widefield", "two-photon", or `Modality("confocal", excitation=0.488)`.
        method: Any method class.
        optimizer: Any Optax optimiser, in place of Levenberg-Marquardt. See `fit_model`.
        mask: True for the voxels to use, shaped (z, y, x), (y, x) or (z,).
        window: The width in pixels of the window around each bead.
        max_beads: Only the brightest so many are used.
        max_steps: The fit stops after so many steps.
        progress: Called with a description and the share that is done. By default a long fit reports
            on stderr, and False silences that.
        devices: Those that share the beads, such as `jax.devices()`. If they belong to several
            processes, each makes this call with the same arguments, and gets the whole result.

    Raises:
        ValueError: If the input is bad, or holds no bead.
    """
    check_types(microscope, camera, pupil, method, optimizer)
    check_numbers(bead_diameter, field_order, window, max_beads, max_steps)
    names = as_names(free) + as_names(nuisance)
    spec = Specification(
        *specify_model(microscope, pupil, names, modes, amplitude_modes, method, modality),
        *(
            field_order,
            float(bead_diameter),
            window,
            max_beads,
            max_steps,
            optimizer,
            as_mesh(devices),
        ),
    )
    if field_order and spec.group("pupil.zernike") is None:
        raise ValueError("field_order varies the Zernike phase, so free must include 'zernike'.")
    make_room_to_compile()
    # The host's matrices are small, and between them idle BLAS threads would spin on XLA's cores.
    with show_progress(progress) as report, threadpool_limits(1, user_api="blas"):
        report("Finding beads", 0.0)
        surveys = _detect(spec, data, spacing, z, mask, camera or Camera())
        report("Estimating a start", 0.1)
        # `converge` calls `fit_model`, and between calls revises the noise and the choice of beads.
        optimum = converge(initialize(spec, surveys), report)
        result = diagnose(*_refine(optimum, report))
        report("Done", 1.0)
    if result.status != "converged":
        warnings.warn(result.message, FitWarning, stacklevel=2)
    return result


def _detect(
    spec: Specification,
    data: Stacks,
    spacing: Numbers | None,
    z: Numbers | None,
    mask: Numbers | None,
    camera: Camera,
) -> tuple[Survey, ...]:
    """Check the stacks, and find their defects and their spots."""
    scope = equivalent_microscope(spec.model)
    scans = as_scans(data, scope, spacing, z, mask)
    if detail := pixel_contradiction(scans[0].counts, max(scans[0].pixel), float(scope.cutoff[1])):
        warnings.warn(detail, FitWarning, stacklevel=3)
    return tuple(
        survey(i, scan, scope, camera, spec.modality.scans) for i, scan in enumerate(scans)
    )


def _refine(optimum: Optimum, report: Progress) -> tuple[Optimum, Calibration | None]:
    """Test whether other inputs explain the stack better, and drop what it shows no sign of."""
    calibration = check_calibration(optimum, report)
    optimum = with_sectioning(optimum, calibration, report)
    return with_second_start(shrink_absent(optimum, report)), calibration
