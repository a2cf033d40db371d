"""`fit`: from raw bead stacks to the pupil."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import optax
from threadpoolctl import threadpool_limits

from ..imaging._camera import Camera
from ..imaging._modality import FITTABLE, Modality, as_modality
from ..methods._base import Method
from ..methods._polar import Polar
from ..numerics._arrays import on_host
from ..numerics._sharding import as_mesh
from ..numerics._zernike import noll_to_nm
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._detail import pixel_contradiction
from ._free import NUISANCES, split_names, trainable_pupil
from ._problem import Problem, Settings
from ._result import FitResult
from ._rounds import run_rounds
from ._sampling import Builder
from ._scans import as_scans
from ._survey import survey

# Real objectives roll off at the rim, which takes spherical terms of a higher order than the rest.
_MODES = (*range(5, 38), 56)
_AMPLITUDE_MODES = (*range(2, 16), 22, 37)


class FitWarning(UserWarning):
    """A fit is poor, degenerate or not converged, or its input contradicts itself."""


def fit(
    data: Any,
    microscope: Microscope,
    spacing: Any = None,
    *,
    z: Any = None,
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
    optimizer: optax.GradientTransformation | None = None,
    mask: Any = None,
    window: int | None = None,
    max_beads: int = 300,
    max_steps: int = 2000,
    progress: Callable[[str, float], None] | None = None,
    devices: Any = None,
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
        nuisance: Any of "blur" (Gaussian), "flicker" (brightness per plane, with bleaching) and
            "drift" (lateral, steady through the scan).
        pupil: The start, and the value of whatever is not free.
        modes: The Noll indices of the phase; 5 to 37 and 56 by default.
        amplitude_modes: Those of the amplitude; 2 to 15, 22 and 37 by default.
        field_order: The degree of the polynomials by which the phase varies across the field.
        modality: "widefield", "two-photon", or `Modality("confocal", excitation=0.488)`.
        method: Any method class.
        optimizer: Any Optax optimiser; L-BFGS by default. It works in whitened coordinates, in which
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
    _check_types(microscope, camera, pupil, method, optimizer)
    _check_numbers(bead_diameter, field_order, window, max_beads, max_steps)
    modality, mesh = as_modality(modality), as_mesh(devices)
    if modality.name not in FITTABLE:
        raise ValueError(f"fit takes {', '.join(FITTABLE)} stacks, not {modality.name} ones.")
    groups, extras = split_names(free, nuisance, microscope)
    if field_order and "zernike" not in groups:
        raise ValueError("field_order varies the Zernike phase, so free must include 'zernike'.")
    symmetric = getattr(getattr(method, "func", method), "needs_symmetry", False)
    if symmetric and "tilt" in groups:
        raise ValueError(
            "This method needs rotational symmetry, so it cannot fit 'tilt'. Use Polar."
        )

    def default(usual: Iterable[int]) -> list[int]:
        return [j for j in usual if not (symmetric and noll_to_nm(j)[1])]

    pupil = trainable_pupil(
        pupil or Pupil(),
        groups,
        default(_MODES) if modes is None else modes,
        default(_AMPLITUDE_MODES) if amplitude_modes is None else amplitude_modes,
    )
    optics = on_host((microscope, pupil))
    if optics is None:
        raise ValueError("fit searches the stack on the host, so it cannot run under jit or vmap.")

    report("Finding beads", 0.0)
    scale = modality.equivalent(optics[0])
    scans = as_scans(data, scale, spacing, z, mask)
    detail = pixel_contradiction(scans[0].counts, max(scans[0].pixel), float(scale.cutoff[1]))
    if detail:
        warnings.warn(detail, FitWarning, stacklevel=2)
    fields = [
        survey(i, scan, scale, camera or Camera(), modality.scans) for i, scan in enumerate(scans)
    ]
    report("Estimating a start", 0.1)
    settings = Settings(
        optics,
        groups,
        extras,
        Builder(method, modality),
        float(bead_diameter),
        window,
        max_beads,
        field_order,
        tuple(j for j in _MODES if j > 22) if modes is None else (),
        mesh,
    )
    # The host's matrices are small, and between them idle BLAS threads would spin on XLA's cores.
    with threadpool_limits(1, user_api="blas"):
        result = run_rounds(Problem(fields, settings), optimizer, max_steps, report)
    report("Done", 1.0)
    if result.status != "converged":
        warnings.warn(result.message, FitWarning, stacklevel=2)
    return result


def _check_types(microscope: Any, camera: Any, pupil: Any, method: Any, optimizer: Any) -> None:
    for name, value, kind, example in (
        ("microscope", microscope, Microscope, "dp.Microscope(na, wavelength, n_immersion)"),
        ("camera", camera, Camera | None, "dp.Camera(offset=100, photons_per_count=0.5)"),
        ("pupil", pupil, Pupil | None, "dp.Pupil(zernike={6: 0.05})"),
        ("optimizer", optimizer, optax.GradientTransformation | None, "optax.adam(1e-2)"),
    ):
        if not isinstance(value, kind):
            raise ValueError(f"{name} is a {type(value).__name__}; give one like {example}.")
    if isinstance(method, Method) or not callable(method):
        raise ValueError(
            "method must be a method's class, such as dp.SPCZT, not a model or a name."
        )


def _check_numbers(
    bead_diameter: float, field_order: int, window: int | None, max_beads: int, max_steps: int
) -> None:
    if not 0 <= bead_diameter < 5:
        cure = f"did you mean {bead_diameter / 1000:g}?" if bead_diameter > 0 else "0 is a point."
        raise ValueError(f"bead_diameter={bead_diameter:g} is in µm; {cure}")
    if field_order not in (0, 1, 2, 3):
        raise ValueError(f"field_order={field_order} must be 0 (one pupil for all), 1, 2 or 3.")
    if window is not None and not 7 <= window <= 512:
        raise ValueError(f"window={window} must be 7 to 512 pixels.")
    if not 1 <= max_beads <= 1000:
        raise ValueError(f"max_beads={max_beads} must be 1 to 1000.")
    if max_steps < 1:
        raise ValueError(f"max_steps={max_steps} must be at least 1.")
