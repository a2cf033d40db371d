"""Turning a finished fit into a result."""

import jax
import jax.numpy as jnp
import numpy as np

from ..methods._base import Method
from ..numerics._leaves import named_parts
from ._priors import labels
from ._provenance import provenance
from ._result import Bead, FitResult, FittedStack, Rejected
from ._rounds import Solution
from ._state import State
from .diagnose._status import Evidence, status_of
from .solve._uncertainty import covariance, degeneracies, needs_scores, undetermined_signs
from .solve._unknowns import Unknowns, packed


def conclude(solution: Solution) -> FitResult:
    state, problem = solution.state, solution.state.problem
    question, scans = problem.question, [one.scan for one in problem.surveys]
    full = _covariance(solution)
    status, message = status_of(_evidence(solution))
    names = packed(labels(question, [len(scan.z) for scan in scans], len(problem.windows)))
    scope, pupil = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state.optics)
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
        values=dict(zip(names, state.x.tolist(), strict=True)),
        covariance=((full + full.T) / 2).astype(np.float32),
        history=np.array(state.history),
        method=type([*named_parts(problem.renderer.model, Method).values()][-1]).__name__,
        modality=question.modality,
        field_order=question.field_order,
        imager=problem.renderer.imager,
        provenance=provenance(scans, question),
    )


def _covariance(solution: Solution) -> np.ndarray:
    state, objective = solution.state, solution.state.problem.objective
    photons = np.exp([bead.log_photons for bead in state.values.beads])
    dispersion = float(np.average([q.dispersion for q in state.qualities], weights=photons))
    scores = objective.scores(state.x) if needs_scores(len(photons)) else None
    full = covariance(solution.information, objective, dispersion, scores)
    np.fill_diagonal(full, np.maximum(np.diag(full), solution.least_variance))
    return full


def _evidence(solution: Solution) -> Evidence:
    state, information = solution.state, solution.information
    objective, lens, scope = (
        state.problem.objective,
        state.values.lens,
        state.problem.question.optics[0],
    )
    free = dict(zip(state.problem.question.selection.names, lens.free, strict=True))
    return Evidence(
        settled=solution.settled,
        qualities=state.qualities,
        blur_variance=float(lens.blur[1]) if lens.blur.size else 0.0,
        resolution=float(scope.wavelength / scope.rim),
        amplitude=float(np.linalg.norm(free.get("amplitude", 0.0))),
        degenerate=degeneracies(information, objective),
        unsigned=undetermined_signs(objective, state.x, state.optics.pupil.modes, information),
        flaws=[flaw for window in state.problem.windows if (flaw := window.spot.flaw)],
    )


def _beads(state: State, errors: Unknowns) -> tuple[Bead, ...]:
    problem, beads = state.problem, []
    z_scale = state.values.z_scale.item() if state.values.z_scale.size else 1.0
    for i, window in enumerate(problem.windows):
        bead, error, quality = state.values.beads[i], errors.beads[i], state.qualities[i]
        # From the pivot of the z scale to voxel 0.
        pivot = np.array([(z_scale - 1) * window.spot.position[0], 0, 0])
        photons = float(np.exp(bead.log_photons))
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
                planes=problem.objective.targets[i].planes(state.x),
            )
        )
    return tuple(beads)
