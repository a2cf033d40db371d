"""What is revised between descents. Each returns the same state if it finds nothing to change."""

import jax
import numpy as np

from ..beads._cameras import NOISE_WINDOWS, estimate_cameras
from ..diagnose._quality import find_outliers, own_lobes
from ..solve._unknowns import BeadTerms, Prior, Unknowns
from ._state import State, plan_renderer, span


def revise_cameras(state: State) -> State:
    """Estimate the noise anew from the residual, which holds far less signal than the data."""
    problem, means = state.problem, []
    for window, expected in zip(problem.windows[:NOISE_WINDOWS], state.expected, strict=False):
        camera = problem.cameras[window.spot.stack]
        counts = expected / window.cut(camera.photons_per_count)
        means.append(counts + window.cut(camera.offset) + window.stray)
    cameras = estimate_cameras(problem.surveys, problem.windows, means, raw=False)

    def converted(unknowns: Unknowns, widths: bool = False) -> Unknowns:
        """In the new cameras' photons."""

        def one(bead: BeadTerms, stack: int) -> BeadTerms:
            old, new = problem.cameras[stack], cameras[stack]
            ratio = np.mean(new.photons_per_count / old.photons_per_count)
            lift = np.mean((old.offset - new.offset) * new.photons_per_count)
            return bead._replace(
                log_photons=bead.log_photons + (0 if widths else np.log(ratio)),
                background=bead.background * ratio + (0 if widths else lift),
                glow=bead.glow * ratio,
            )

        stacks = (window.spot.stack for window in problem.windows)
        return unknowns._replace(beads=tuple(map(one, unknowns.beads, stacks)))

    prior = Prior(converted(problem.prior.mean), converted(problem.prior.width, widths=True))
    state = state.with_problem(cameras=cameras, prior=prior)
    return state.changed(values=converted(state.values), calibrated=True)


def revise_sampling(state: State) -> State:
    """Widen the canvas or raise the sampling if the fit has outgrown them."""
    problem = state.problem
    before, needed = problem.renderer, span(state.values, problem.exposures, problem.surveys)
    if state.model._holds() and before.imager.covers(state.equivalent.cutoff, *needed):
        return state
    after = plan_renderer(
        problem.question, problem.settings, state.values, problem.exposures, problem.surveys
    )
    programs = ((jax.tree.structure(one.model.unchecked()), one.imager) for one in (before, after))
    if len(set(programs)) == 1:
        return state
    state = state.with_problem(renderer=after).changed(anchor=None)
    state.problem.objective.prepare()
    return state


def merge_lobes(state: State) -> State:
    """Forget the spots that are part of a fitted bead's own PSF."""
    problem, lobes = state.problem, set()
    if all(len(one.spots) < 2 for one in problem.surveys):
        return state
    parts = zip(problem.windows, problem.exposures, state.expected, state.values.beads, strict=True)
    for window, exposure, expected, bead in parts:
        if id(window.spot) not in lobes:
            camera, survey = problem.cameras[window.spot.stack], problem.surveys[window.spot.stack]
            light = exposure.seen.photons + window.stray * window.cut(camera.photons_per_count)
            seen, modelled = light - bead.background, expected - bead.background
            lobes.update(
                map(id, own_lobes(window, survey.spots, survey.scan.pixel, seen, modelled))
            )
    if not lobes:
        return state
    surveys = tuple(one.without(lobes) for one in problem.surveys)
    state = state.with_beads(
        [i for i, one in enumerate(problem.windows) if id(one.spot) not in lobes]
    )
    windows = tuple(surveys[one.spot.stack].stray.into(one) for one in state.problem.windows)
    rejected = tuple((spot, why) for spot, why in state.rejected if id(spot) not in lobes)
    return state.with_problem(surveys=surveys, windows=windows).changed(rejected=rejected)


def reject_outliers(state: State) -> State:
    """Drop the beads that the shared PSF does not explain."""
    windows = state.problem.windows
    if not (reasons := find_outliers(state.qualities, state.photons)):
        return state
    rejected = (*state.rejected, *((windows[i].spot, reason) for i, reason in reasons.items()))
    kept = [i for i in range(len(windows)) if i not in reasons]
    return state.with_beads(kept).changed(rejected=rejected)
