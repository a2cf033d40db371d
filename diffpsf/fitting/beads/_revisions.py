"""Revisions of a bead fit between runs of the optimiser: its sampling, noise and set of beads.

Each revision returns the same state object if it changes nothing. Its argument `moved_far` says whether
the last run of the optimiser changed the model's image by much. A spot is a bright object that was
detected in a stack, and a window is the box of voxels around a spot that is being fitted as a bead.
"""

import numpy as np

from ...imaging._camera import Camera
from ..detect._detections import MAX_NOISE_WINDOWS, estimate_cameras
from ..diagnose._quality import (
    explained_neighbours,
    find_clusters,
    find_outliers,
    neighbours_in_window,
)
from ._model import BeadParameters
from ._state import FitState


def revise_sampling(state: FitState, moved_far: bool) -> FitState:
    """Compute the PSF on a larger or finer grid, if the fitted values have outgrown the present one."""
    return state.resampled() if moved_far else state


def revise_sampling_and_noise(state: FitState, moved_far: bool) -> FitState:
    state = revise_sampling(state, moved_far)
    return _reestimate_cameras(state) if moved_far or not state.noise_is_fitted else state


def revise_all(state: FitState, moved_far: bool) -> FitState:
    merged = _merge_lobes(state)
    state = _reject_outliers(state) if merged is state else merged
    return revise_sampling_and_noise(state, moved_far)


def _gain_and_offset(camera: Camera) -> tuple[np.ndarray | float, np.ndarray | float]:
    """Return the photons per count and the offset, which a fit always knows or has estimated."""
    assert camera.photons_per_count is not None and camera.offset is not None
    return camera.photons_per_count, camera.offset


def _reestimate_cameras(state: FitState) -> FitState:
    """Estimate gain and offset again from the residual, which holds far less signal than the data."""
    problem, mean_counts = state.problem, []
    # The windows are sorted by brightness, and the first few suffice to estimate the noise.
    brightest = state.select_beads(list(range(min(MAX_NOISE_WINDOWS, len(problem.windows)))))
    for window, model_photons in zip(problem.windows, brightest.expected, strict=False):
        gain, offset = _gain_and_offset(problem.cameras[window.spot.stack])
        gain, offset = window.crop_map(gain), window.crop_map(offset)  # They may vary by pixel.
        light_of_other_spots = window.stray  # in counts
        mean_counts.append(model_photons / gain + offset + light_of_other_spots)
    # The detections hold each stack's spots and camera. `smoothed=False` says the means were fitted.
    cameras = estimate_cameras(problem.detections, problem.windows, mean_counts, smoothed=False)
    changes = []
    for old, new in zip(problem.cameras, cameras, strict=True):
        (old_gain, old_offset), (gain, offset) = _gain_and_offset(old), _gain_and_offset(new)
        changes.append((np.mean(gain / old_gain), np.mean((old_offset - offset) * gain)))
    ratio, shift = np.array(changes)[[window.spot.stack for window in problem.windows]].T

    def in_new_photons(values: BeadParameters, is_width: bool = False) -> BeadParameters:
        """Convert each bead's own (`local`) values. A prior's width is scaled but not shifted.
        `background_trend` is the background's linear and quadratic change in z, and its y and x slopes.
        """
        return values.replace(
            log_photons=values.local.log_photons + (0 if is_width else np.log(ratio)),
            background=values.local.background * ratio + (0 if is_width else shift),
            background_trend=values.local.background_trend * ratio[:, None],
        )

    mean, width = in_new_photons(state.prior.mean), in_new_photons(state.prior.width, is_width=True)
    values, prior = in_new_photons(state.values), state.prior._replace(mean=mean, width=width)
    state = state.with_problem(cameras=cameras)
    return state.replace(values=values, prior=prior, noise_is_fitted=True)


def _merge_lobes(state: FitState) -> FitState:
    """Remove the detected spots that turn out to be lobes of a fitted bead's own PSF."""
    problem, detections, lobe_ids = state.problem, state.problem.detections, set()
    neighbours = [neighbours_in_window(w, detections[w.spot.stack]) for w in problem.windows]
    if not any(neighbours):
        return state
    for i, (window, expected) in enumerate(zip(problem.windows, state.expected, strict=True)):
        if neighbours[i] and id(window.spot) not in lobe_ids:
            gain = window.crop_map(_gain_and_offset(problem.cameras[window.spot.stack])[0])
            photons = problem.measurement(i).photons + window.stray * gain
            background = state.values.local.background[i]
            signals = photons - background, expected - background  # measured and modelled
            lobe_ids.update(map(id, explained_neighbours(window, neighbours[i], *signals)))
    if not lobe_ids:
        return state
    detections = tuple(stack.without_spots(lobe_ids) for stack in detections)
    rejected = tuple((spot, reason) for spot, reason in state.rejected if id(spot) not in lobe_ids)
    beads = [i for i, window in enumerate(problem.windows) if id(window.spot) not in lobe_ids]
    state = state.select_beads(beads).replace(rejected=rejected, noise_is_fitted=False)
    # The lobes no longer count as other spots, so each window's stray light is computed again.
    windows = tuple(detections[w.spot.stack].stray.add_to(w) for w in state.problem.windows)
    return state.with_problem(detections=detections, windows=windows)


def _reject_outliers(state: FitState) -> FitState:
    """Drop the clusters, and the beads whose misfit (in `qualities`) is far above a typical bead's."""
    spots = [window.spot for window in state.problem.windows]
    reasons = find_clusters(spots, state.photons, state.problem.detections)
    singles = [i for i in range(len(spots)) if i not in reasons]
    outliers = find_outliers([state.qualities[i] for i in singles], state.photons[singles])
    reasons |= {singles[i]: reason for i, reason in outliers.items()}
    if not reasons:
        return state
    rejected = *state.rejected, *((spots[i], reason) for i, reason in reasons.items())
    return state.select_beads([i for i in singles if i not in reasons]).replace(rejected=rejected)
