"""Turning a finished fit into a result."""

import datetime
import hashlib
from importlib.metadata import version

import numpy as np

from ...imaging.modalities._anatomy import main_beam, main_optics, nearest_modality
from ...methods._base import Method
from ...numerics._arrays import on_device
from ...numerics._leaves import named_parts
from .._result import Bead, FitResult, FittedStack, Rejected
from ..detect._profile import measure
from ..diagnose._status import status_of
from ._calibration import Calibration
from ._diagnosis import evidence_of, findings_of
from ._errors import error_budget
from ._model import Local
from ._priors import initial_prior
from ._rounds import Optimum
from ._state import State


def diagnose(optimum: Optimum, calibration: Calibration | None) -> FitResult:
    """The result, with its errors, its findings and its status."""
    state, problem, spec = optimum.state, optimum.state.problem, optimum.state.spec
    covariance, *terms = error_budget(optimum, calibration)
    findings = findings_of(optimum, calibration, terms[0])
    beads = _beads(state, state.values.like(np.sqrt(np.diag(covariance))).local)
    status, message = status_of(evidence_of(optimum, findings))
    planes, free = [len(survey.scan.z) for survey in problem.surveys], state.prior.free.vector
    labels = initial_prior(spec, planes, [1.0] * len(beads))[1].vector[free]
    values = state.values.changed(
        position=state.values.local.position + [w.origin for w in problem.windows]
    )
    scope, pupil = on_device(main_optics(state.model))
    main = named_parts(state.model, Method).get(main_beam(state.model) or "", state.model)
    return FitResult(
        microscope=scope,
        pupil=pupil,
        status=status,
        message=message,
        beads=beads,
        rejected=tuple(Rejected(spot.stack, spot.position, why) for spot, why in state.rejected),
        stacks=tuple(
            FittedStack(one.scan.counts.shape, one.scan.z, one.scan.pixel, camera, one.hot_pixels)
            for one, camera in zip(problem.surveys, problem.cameras, strict=True)
        ),
        values=dict(zip(labels, values.vector[free].tolist(), strict=True)),
        covariance=((covariance + covariance.T) / 2)[np.ix_(free, free)].astype(np.float32),
        history=np.array(state.history),
        method=type(main).__name__,
        modality=spec.modality if spec.is_standard else nearest_modality(state.model),
        field_order=spec.field_order,
        imager=problem.bead_model.imager,
        provenance=_provenance(state),
        findings=findings,
        custom_model=None if spec.is_standard else on_device(state.model),
        error_terms={
            name: dict(zip(labels, np.sqrt(variances[free]).tolist(), strict=True))
            for name, variances in zip(("photon noise", "misfit", "scatter"), terms, strict=True)
        },
    )


def _beads(state: State, errors: Local) -> tuple[Bead, ...]:
    (shared, local), beads, resolution = state.values, [], state.resolution
    for i, window in enumerate(state.problem.windows):
        survey, planes = state.problem.surveys[window.spot.stack], state.planes[i]
        beads.append(
            Bead(
                stack=window.spot.stack,
                position=local.position[i] + window.origin * [shared.z_scale, 1, 1],
                position_error=errors.position[i],
                photons=float(state.photons[i]),
                photons_error=float(state.photons[i] * errors.log_photons[i]),
                background=float(local.background[i]),
                chi2=state.qualities[i].chi2,
                misfit=state.qualities[i].misfit,
                corner=window.corner,
                planes=np.stack(planes[:5], axis=1),
                background_slope=(float(planes.slope_y[0]), float(planes.slope_x[0])),
                profile=measure(survey.scan, survey.usable, window.spot.position, resolution),
            )
        )
    return tuple(beads)


def _provenance(state: State) -> dict:
    """What went into the fit, in JSON values only, so that a saved result restores them exactly."""
    sectioning = {"sectioning"} if state.prior.free.shared.sectioning.any() else set()
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {name: version(name) for name in ("diffpsf", "jax", "optax")},
        "inputs": [
            scan.origin
            | {
                "shape": list(scan.counts.shape),
                "dtype": scan.counts.dtype.name,
                "sha256": hashlib.sha256(np.ascontiguousarray(scan.counts).data).hexdigest(),
            }
            for scan in (survey.scan for survey in state.problem.surveys)
        ],
        "free": [*state.spec.selection.names, *sorted(state.spec.acquisition | sectioning)],
    }
