"""What is revised between descents. Each returns the same state if it finds nothing to change."""

import numpy as np

from ..detect._cameras import NOISE_WINDOWS, estimate_cameras
from ..diagnose._quality import find_outliers, own_lobes, spots_inside
from ._model import BeadParameters
from ._state import State


def revise_cameras(state: State) -> State:
    """Estimate the noise anew from the residual, which holds far less signal than the data."""
    problem, means = state.problem, []
    brightest = state.with_beads(list(range(min(NOISE_WINDOWS, len(problem.windows)))))
    for window, expected in zip(problem.windows, brightest.expected, strict=False):
        camera = problem.cameras[window.spot.stack]
        counts = expected / window.cut(camera.photons_per_count)
        means.append(counts + window.cut(camera.offset) + window.stray)
    cameras = estimate_cameras(problem.surveys, problem.windows, means, raw=False)
    changes = [
        (
            np.mean(new.photons_per_count / old.photons_per_count),
            np.mean((old.offset - new.offset) * new.photons_per_count),
        )
        for old, new in zip(problem.cameras, cameras, strict=True)
    ]
    ratio, lift = np.array(changes)[[window.spot.stack for window in problem.windows]].T

    def converted(values: BeadParameters, is_width: bool = False) -> BeadParameters:
        """In the new cameras' photons."""
        return values.changed(
            log_photons=values.local.log_photons + (0 if is_width else np.log(ratio)),
            background=values.local.background * ratio + (0 if is_width else lift),
            background_trend=values.local.background_trend * ratio[:, None],
        )

    prior = state.prior._replace(
        mean=converted(state.prior.mean), width=converted(state.prior.width, True)
    )
    state = state.with_problem(cameras=cameras)
    return state.changed(values=converted(state.values), prior=prior, noise_is_fitted=True)


def merge_lobes(state: State) -> State:
    """Forget the spots that are part of a fitted bead's own PSF."""
    problem, lobes = state.problem, set()
    neighbours = [spots_inside(w, problem.surveys[w.spot.stack]) for w in problem.windows]
    if not any(neighbours):
        return state
    for i, (window, expected) in enumerate(zip(problem.windows, state.expected, strict=True)):
        if neighbours[i] and id(window.spot) not in lobes:
            gain = window.cut(problem.cameras[window.spot.stack].photons_per_count)
            light = problem.measurement(i).photons + window.stray * gain
            level = state.values.local.background[i]
            lobes.update(map(id, own_lobes(window, neighbours[i], light - level, expected - level)))
    if not lobes:
        return state
    surveys = tuple(survey.without(lobes) for survey in problem.surveys)
    state = state.with_beads([i for i, w in enumerate(problem.windows) if id(w.spot) not in lobes])
    windows = tuple(surveys[w.spot.stack].stray.into(w) for w in state.problem.windows)
    rejected = tuple((spot, why) for spot, why in state.rejected if id(spot) not in lobes)
    return state.with_problem(surveys=surveys, windows=windows).changed(
        rejected=rejected, noise_is_fitted=False
    )


def reject_outliers(state: State) -> State:
    """Drop the beads that the shared PSF does not explain."""
    windows = state.problem.windows
    if not (reasons := find_outliers(state.qualities, state.photons)):
        return state
    rejected = (*state.rejected, *((windows[i].spot, reason) for i, reason in reasons.items()))
    return state.with_beads([i for i in range(len(windows)) if i not in reasons]).changed(
        rejected=rejected
    )
