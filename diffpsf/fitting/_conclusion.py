"""Turning a finished fit into a result."""

import numpy as np

from ..numerics._arrays import on_device
from ._provenance import provenance
from ._result import Bead, FitResult, FittedStack, Rejected
from .beads._profile import measure
from .diagnose._finding import Finding
from .diagnose._status import status_of
from .solve._unknowns import Unknowns, packed
from .steps._covariance import Errors
from .steps._diagnosis import evidence_of
from .steps._priors import is_fitted, labels
from .steps._rounds import Solution
from .steps._state import State


def conclude(solution: Solution, errors: Errors, findings: tuple[Finding, ...]) -> FitResult:
    state, problem = solution.state, solution.state.problem
    question, scans = problem.question, [one.scan for one in problem.surveys]
    full, kept = errors.covariance, is_fitted(problem.prior._replace(width=solution.open_widths))
    status, message = status_of(evidence_of(solution, findings))
    names = packed(labels(question, [len(scan.z) for scan in scans], len(problem.windows)))
    scope, pupil = on_device(state.optics)
    return FitResult(
        microscope=scope,
        pupil=pupil,
        status=status,
        message=message,
        beads=_beads(state, problem.objective.named(np.sqrt(np.diag(full)))),
        rejected=tuple(Rejected(spot.stack, spot.position, why) for spot, why in state.rejected),
        stacks=tuple(
            FittedStack(one.scan.counts.shape, one.scan.z, one.scan.pixel, camera, one.hot_pixels)
            for one, camera in zip(problem.surveys, problem.cameras, strict=True)
        ),
        values=dict(zip(names[kept], state.x[kept].tolist(), strict=True)),
        covariance=((full + full.T) / 2)[np.ix_(kept, kept)].astype(np.float32),
        history=np.array(state.history),
        method=type(question.modality.methods(problem.renderer.model)[-1]).__name__,
        modality=question.modality,
        field_order=question.field_order,
        imager=problem.renderer.imager,
        provenance=provenance(scans, question),
        findings=findings,
    )


def _beads(state: State, errors: Unknowns) -> tuple[Bead, ...]:
    problem, beads, planes = state.problem, [], state.problem.objective.planes(state.x)
    z_scale = float(state.values.z_scale) if "z_step" in problem.question.extras else 1.0
    scope = problem.question.equivalent
    resolution = float(scope.wavelength / scope.rim)
    for i, window in enumerate(problem.windows):
        bead, error, quality = state.values.beads[i], errors.beads[i], state.qualities[i]
        # From the pivot of the z scale to voxel 0.
        pivot = np.array([(z_scale - 1) * window.spot.position[0], 0, 0])
        photons = float(np.exp(bead.log_photons))
        seen = problem.surveys[window.spot.stack]
        beads.append(
            Bead(
                stack=window.spot.stack,
                position=bead.position + pivot,
                position_error=error.position,
                photons=photons,
                photons_error=photons * float(error.log_photons),
                background=float(bead.background),
                chi2=quality.chi2,
                misfit=quality.misfit,
                corner=window.corner,
                planes=np.stack(planes[i][:5], axis=1),
                background_slope=(float(planes[i].slope_y[0]), float(planes[i].slope_x[0])),
                profile=measure(seen.scan, seen.usable, window.spot.position, resolution),
            )
        )
    return tuple(beads)
