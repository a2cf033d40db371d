"""Turning the optimum of a bead fit into a `FitResult`, with standard errors and diagnostics.

Each bead is fitted in a window, a box of voxels that starts at the stack's voxel `corner`. The fit
measures the bead's position from the window's `reference_point`, near its middle. The parameters in
`state.values` are `shared` by all beads or `local` to one, and `vector` lists them all.
`state.prior.free` flags the fitted ones in the same layout, and `state.spec` holds the user's settings.
"""

import datetime
import hashlib
from importlib.metadata import version

import numpy as np

from ...imaging.modalities._inspection import main_beam_path, main_optics, nearest_modality
from ...methods._base import Method
from ...numerics._arrays import to_device
from ...numerics._leaves import named_nodes
from .._records import Bead, FittedStack, Rejected
from .._result import FitResult
from ..detect._profile import measure_profile
from ..diagnose._status import status_of
from ._calibration import CalibrationRefit
from ._evidence import collect_evidence, collect_findings
from ._model import LocalParameters
from ._priors import initial_prior
from ._rounds import Optimum
from ._state import FitState
from ._uncertainty import error_budget


def build_result(optimum: Optimum, calibration: CalibrationRefit | None) -> FitResult:
    """`calibration` is a refit with the voxel size free. A wrong NA, say, changes the fitted voxel."""
    state, problem, spec = optimum.state, optimum.state.problem, optimum.state.spec
    # The variances come from photon noise, the model's error (`misfit`) and the beads' disagreement.
    covariance, noise, misfit, scatter = error_budget(optimum, calibration)
    variance_terms = {"photon noise": noise, "misfit": misfit, "scatter": scatter}
    findings = collect_findings(optimum, calibration, noise)  # problems found in the input
    errors = state.values.unflatten(np.sqrt(np.diag(covariance))).local
    beads = tuple(_fitted_bead(state, errors, i) for i in range(len(problem.windows)))
    status, message = status_of(collect_evidence(optimum, findings))
    # `problem.detections` has a record for each stack, whose `scan` holds the counts and their axes.
    planes, free = [len(stack.scan.z) for stack in problem.detections], state.prior.free.vector
    # Only the parameters' names are needed, so 1.0 stands in for each bead's peak photon count.
    _, all_names = initial_prior(spec, planes, [1.0] * len(beads))
    names = all_names.vector[free]
    positions = state.values.local.position + [window.reference_point for window in problem.windows]
    values = state.values.replace(position=positions).vector[free]
    # A model may have several beams, such as excitation and detection, each computed by a `Method`.
    # The result describes the main one, which is the detection or else the first.
    scope, pupil = to_device(main_optics(state.model))
    method = named_nodes(state.model, Method).get(main_beam_path(state.model) or "", state.model)
    return FitResult(
        microscope=scope,
        pupil=pupil,
        status=status,
        message=message,
        beads=beads,
        rejected=tuple(Rejected(spot.stack, spot.position, why) for spot, why in state.rejected),
        stacks=tuple(
            FittedStack(s.scan.counts.shape, s.scan.z, s.scan.pixel, camera, s.hot_pixels)
            for s, camera in zip(problem.detections, problem.cameras, strict=True)
        ),
        values=dict(zip(names, values.tolist(), strict=True)),
        covariance=((covariance + covariance.T) / 2)[np.ix_(free, free)].astype(np.float32),
        history=np.array(state.history),
        method=type(method).__name__,
        modality=spec.modality if spec.is_standard else nearest_modality(state.model),
        field_order=spec.field_order,  # the polynomial degree of the phase over the field of view
        imager=problem.bead_model.imager,  # the sampling with which the beads were rendered
        provenance=_provenance(state),
        findings=findings,
        # A model is standard if the microscope, pupil, method and modality above describe it in full.
        custom_model=None if spec.is_standard else to_device(state.model),
        error_terms={
            term: dict(zip(names, np.sqrt(variances[free]).tolist(), strict=True))
            for term, variances in variance_terms.items()
        },
    )


def _fitted_bead(state: FitState, standard_errors: LocalParameters, i: int) -> Bead:
    (shared, local), window, planes = state.values, state.problem.windows[i], state.planes[i]
    stack = state.problem.detections[window.spot.stack]  # The spot is the bead as it was detected.
    per_plane = planes.z, planes.y, planes.x, planes.log_photons, planes.background
    return Bead(  # `z_scale` is the true z step over the stated one.
        stack=window.spot.stack,
        position=local.position[i] + window.reference_point * [shared.z_scale, 1, 1],
        position_error=standard_errors.position[i],
        photons=float(state.photons[i]),
        photons_error=float(state.photons[i] * standard_errors.log_photons[i]),
        background=float(local.background[i]),
        chi2=state.qualities[i].chi2,  # the mean squared residual over its variance
        misfit=state.qualities[i].misfit,  # the RMS residual beyond the noise, over the RMS signal
        corner=window.corner,
        planes=np.stack(per_plane, axis=1),  # z, y and x are each plane's offset from the bead
        background_slope=(float(planes.slope_y[0]), float(planes.slope_x[0])),
        profile=measure_profile(stack.scan, stack.usable, window.spot.position, state.resolution),
    )


def _provenance(state: FitState) -> dict[str, object]:
    """Describe the fit's inputs in JSON values only, so that a saved result restores them exactly."""
    # Besides the PSF, a fit may free effects such as drift, or sectioning (light lost to defocus).
    sectioning = {"sectioning"} if state.prior.free.shared.sectioning.any() else set()
    effects, inputs = state.spec.acquisition_effects | sectioning, []
    for scan in (stack.scan for stack in state.problem.detections):
        digest = hashlib.sha256(np.ascontiguousarray(scan.counts).data).hexdigest()
        array = {"shape": list(scan.counts.shape), "dtype": scan.counts.dtype.name}
        inputs.append({**scan.origin, **array, "sha256": digest})  # `origin` describes the file.
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {name: version(name) for name in ("diffpsf", "jax", "optax")},
        "inputs": inputs,
        "stated_na": float(main_optics(state.spec.model)[0].na),  # The fit may have freed the NA.
        "free": [*state.spec.selection.names, *sorted(effects)],  # PSF parameters, then effects
    }
