"""`fit`: from raw bead stacks to the pupil."""

import warnings
from collections.abc import Callable, Iterable

from threadpoolctl import threadpool_limits

from .._types import Devices, Numbers, Optimizer, Progress, Stacks
from ..imaging._camera import Camera
from ..imaging.modalities._modality import Modality
from ..methods._base import Method
from ..methods.polar._polar import Polar
from ..numerics._programs import make_room_to_compile
from ..numerics._sharding import as_mesh
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..parameters._selection import as_names
from ._conclusion import conclude
from ._result import FitResult
from .beads._detail import pixel_contradiction
from .beads._scans import as_scans
from .beads._survey import survey
from .steps._covariance import errors_of
from .steps._diagnosis import findings_of
from .steps._first_state import first_state
from .steps._rival import with_rival
from .steps._rounds import hold_dormant, run_rounds
from .steps._settings import NUISANCES, Question, Settings, check_numbers, check_types
from .steps._trial import try_inputs, with_sectioning


class FitWarning(UserWarning):
    """A fit is poor, degenerate or not converged, or its input is in doubt or too little."""


def fit(
    data: Stacks,
    microscope: Microscope,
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
    method: Callable[..., Method] = Polar,
    optimizer: Optimizer | None = None,
    mask: Numbers | None = None,
    window: int | None = None,
    max_beads: int = 300,
    max_steps: int = 2000,
    progress: Progress | None = None,
    devices: Devices = None,
) -> FitResult:
    """Find the beads in raw stacks, and fit one pupil to them by Poisson likelihood.

    Each bead's position, brightness and background are always fitted. Position stands in for Noll 1
    to 4, which stay zero.

    Args:
        data: Camera counts (z, y, x), a `Stack`, or a list of either.
        microscope: The optics, and the start for any of them that are free.
        spacing: `(dz, dy, dx)` in µm, if `data` does not bring it. dz is positive if the focus moves
            deeper into the sample from plane to plane; the wrong sign flips the even modes.
        z: The planes' positions in µm, if they are uneven.
        bead_diameter: In µm. If it is left at 0, the blur takes up a small bead's size.
        camera: What is known of it; the rest is estimated.
        free: Any of "zernike", "amplitude", "transmission_s", "transmission_p", "pixelwise", "tilt",
            "thickness", "depth", "n_sample", "na" and "z_step".
        nuisance: Any of "blur" (Gaussian), "flicker" (brightness per plane, with bleaching),
            "drift" (lateral, steady through the scan) and "background" (its change with z and across
            the window), which are the default. Add "sectioning" for beads under a light sheet.
        pupil: The start, and the value of whatever is not free.
        modes: The Noll indices of the phase; 5 to 37 and 56 by default.
        amplitude_modes: Those of the amplitude; 2 to 15, 22 and 37 by default.
        field_order: The degree of the polynomials by which the phase varies across the field.
        modality: "widefield", "two-photon", or `Modality("confocal", excitation=0.488)`.
        method: Any method class.
        optimizer: Any Optax optimiser, in place of L-BFGS. It works in whitened coordinates, in which
            the optimum is about 1 away.
        mask: True for the voxels to use, shaped (z, y, x), (y, x) or (z,).
        window: The width in pixels of the window around each bead.
        max_beads: Only the brightest so many are used.
        max_steps: No new round of optimisation starts after so many steps.
        progress: Called with a description and the share that is done.
        devices: Those that share the beads, such as `jax.devices()`. If they belong to several
            processes, each makes this call with the same arguments, and gets the whole result.

    Raises:
        ValueError: If the input is bad, or holds no bead.
    """
    report = progress or (lambda description, share: None)
    check_types(microscope, camera, pupil, method, optimizer)
    check_numbers(bead_diameter, field_order, window, max_beads, max_steps)
    names = as_names(free) + as_names(nuisance)
    question = Question.of(
        microscope, pupil, names, modes, amplitude_modes, field_order, method, modality
    )
    settings = Settings(
        float(bead_diameter), window, max_beads, max_steps, optimizer, as_mesh(devices)
    )
    scope, scanned = question.equivalent, question.modality.scans

    make_room_to_compile()
    report("Finding beads", 0.0)
    scans = as_scans(data, scope, spacing, z, mask)
    if detail := pixel_contradiction(scans[0].counts, max(scans[0].pixel), float(scope.cutoff[1])):
        warnings.warn(detail, FitWarning, stacklevel=2)
    surveys = [survey(i, scan, scope, camera or Camera(), scanned) for i, scan in enumerate(scans)]
    # The host's matrices are small, and between them idle BLAS threads would spin on XLA's cores.
    with threadpool_limits(1, user_api="blas"):
        report("Estimating a start", 0.1)
        state = first_state(question, settings, surveys)
        report("Compiling", 0.2)
        solution = run_rounds(state, report)
        trial = try_inputs(solution, report)
        solution = with_sectioning(solution, trial, report)
        solution = with_rival(hold_dormant(solution, report))
        errors = errors_of(solution, trial)
        findings = findings_of(solution, trial, errors.noise, "sectioning" in question.extras)
        result = conclude(solution, errors, findings)
    report("Done", 1.0)
    if result.status != "converged":
        warnings.warn(result.message, FitWarning, stacklevel=2)
    return result
