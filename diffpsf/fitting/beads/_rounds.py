"""Alternating `fit_model` with revisions of the noise, the sampling and the choice of beads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._progress import no_progress
from ..._types import Progress
from ...imaging.modalities._anatomy import main_optics
from ...inference._fisher import Information
from ...inference._fit_model import fit_model
from ...inference._likelihood import Linearization
from ..diagnose import _thresholds as thresholds
from ._model import BeadParameters
from ._priors import estimator_arguments
from ._revisions import merge_lobes, reject_outliers, revise_cameras
from ._state import LinearizationPoint, State

_MAX_ROUNDS = 16
_TOLERANCE, _COMPARING_TOLERANCE = 0.05, 0.5
"""The squared distance from the optimum in standard errors at which a fit ends, and a mere refit."""
_ROUGH, _SAME_IMAGE, _SAME_DERIVATIVES = 1e-5, 1e-3, 2e-2
"""Squared distances per photon: at which a first round ends, within which the residual has hardly
changed, and within which the PSF's derivatives have not."""
_STEPS_PER_ROUND, _STEPS_PER_LARGE_ROUND = 40, 200
_SHRUNK_WIDTH = 0.2
"""The prior width of a parameter that is shrunk to zero, in its own standard errors."""

Revision = Callable[[State, bool], State]
"""Takes whether the round moved far. It returns the state itself if nothing needs revising."""


class Optimum(NamedTuple):
    state: State
    linearization: Linearization
    converged: bool
    unshrunk: State
    """The state before any parameter was shrunk to zero."""
    alternative: np.ndarray | float = 0.0
    """The way to a second optimum, times the root of the chance that it is the true one."""

    @property
    def information(self) -> Information:
        return self.linearization.information

    @property
    def wavefront_error(self) -> float:
        return self.state.wavefront_error(self.state.covariance(self.information).variances)


def revise_sampling(state: State, moved_far: bool) -> State:
    return state.resampled() if moved_far else state


def revise_model(state: State, moved_far: bool) -> State:
    """The sampling and the noise, but not the choice of beads."""
    state = revise_sampling(state, moved_far)
    return revise_cameras(state) if moved_far or not state.noise_is_fitted else state


def revise_all(state: State, moved_far: bool) -> State:
    merged = merge_lobes(state)
    return revise_model(reject_outliers(state) if merged is state else merged, moved_far)


def converge(
    state: State,
    report: Progress = no_progress,
    revise: Revision = revise_all,
    max_rounds: int = _MAX_ROUNDS,
    exact: bool = True,
    guide: Linearization | None = None,
) -> Optimum:
    """Fit and revise until neither changes anything. Unless `exact`, its information is rough.

    `guide` is the information for the first round, if that is at hand.
    """
    # The rough information of a large problem understates the distance that is left.
    is_tight = exact or state.problem.likelihood.is_large
    tolerance = least = _TOLERANCE if is_tight else _COMPARING_TOLERANCE
    converged, moved_far = False, True
    for turn in range(max_rounds):
        photons, before = _total_photons(state), state.loss
        rough = max(tolerance, _ROUGH * photons) if turn == 0 else tolerance
        state, converged = _descend(state, guide or _guide(state), rough, report)
        guide = None
        moved_far = 2 * (before - state.loss) > max(_SAME_IMAGE * photons, len(state.values.vector))
        converged &= rough == tolerance
        if turn == max_rounds - 1 or not state.steps_left:
            break
        tolerance = least * max(state.typical("dispersion"), 1.0)
        # Until the descent has settled, it is too early to call a bead an outlier.
        is_early = revise is revise_all and moved_far and not converged and turn > 0
        state, previous = (revise_model if is_early else revise)(state, moved_far), state
        if state is previous and converged and not moved_far:
            break
        del previous
    assert state.linearized is not None
    linearization = state.linearized.linearization
    is_current = linearization.is_exact and not moved_far and _derivatives_hold(state)
    if exact and not is_current:
        linearization = state.problem.likelihood.linearize(state.values.vector, True, report)
        state, converged = _descend(state, linearization, tolerance, report)
    return Optimum(state, linearization, converged, state)


def _total_photons(state: State) -> float:
    return float(state.photons.sum() * len(state.problem.windows[0].z))


def _derivatives_hold(state: State) -> bool:
    """Changes that cancel in the image still change its derivatives, so each counts alone."""
    if (point := state.linearized) is None:
        return False
    local, information = state.values.local, point.linearization.information
    same_beads = len(information.local) == len(local.position)
    then = point.values._replace(local=local._replace(position=point.values.local.position))
    way = state.values.vector - then.vector
    diagonal = information.diagonal if same_beads else np.diag(information.shared)
    limit = max(_SAME_DERIVATIVES * _total_photons(state), len(way))
    return bool(diagonal @ way[: len(diagonal)] ** 2 < limit)


def _guide(state: State) -> Linearization | None:
    """The information to start a round with, if earlier derivatives of the PSF can be used again."""
    point, likelihood = state.linearized, state.problem.likelihood
    if point is None or likelihood.is_large or not _derivatives_hold(state):
        return None
    # Mixing two points would hide degeneracies, so only brightness and background are the present ones.
    local = state.values.local._replace(position=point.values.local.position)
    x = point.values._replace(local=local).vector
    return likelihood.linearize(x, exact=False, jacobian=point.linearization.jacobian)


def _descend(
    state: State, guide: Linearization | None, tolerance: float, report: Progress
) -> tuple[State, bool]:
    """One call of `fit_model`, and whether it reached the optimum."""
    likelihood, spec, steps = state.problem.likelihood, state.spec, len(state.history)
    is_slow = likelihood.is_large or spec.optimizer is not None

    def on_step(description: str, share: float) -> None:
        nonlocal steps
        steps += 1
        report(f"Fitting {likelihood.data.items} bead(s), step {steps}", 0.95 - 0.7 * 0.95**steps)

    solution = fit_model(
        likelihood,
        None,
        *state.values,
        **estimator_arguments(spec, state.prior),  # pyright: ignore[reportArgumentType]
        optimizer=spec.optimizer,
        max_steps=min(state.steps_left, _STEPS_PER_LARGE_ROUND if is_slow else _STEPS_PER_ROUND),
        tolerance=tolerance,
        errors=False,
        progress=on_step,
        linearization=guide,
    )
    latest = solution.latest_linearization
    return state.changed(
        values=BeadParameters(solution.shared, solution.local),
        linearized=LinearizationPoint(state.values.like(latest.x), latest),
        history=(*state.history, *solution.history),
    ), solution.converged


def shrink_absent(optimum: Optimum, report: Progress) -> Optimum:
    """Shrink each optional group of parameters to zero if it is zero within its errors, and fit again.

    Amplitude, blur, drift and the highest modes matter on real microscopes, but where they are absent,
    leaving them free would cost a quarter of the precision.
    """
    if not optimum.converged:
        return optimum
    state, spec = optimum.state, optimum.state.spec
    (shared, local), prior, modes = state.index, state.prior, state.zernike_index
    groups = [
        shared.optics[i] for i, free in enumerate(spec.selection.free) if free.kind == "amplitude"
    ]
    groups += [shared.blur_variance, *shared.drift, *shared.bleaching[:, None], *shared.flicker]
    listed = main_optics(spec.model)[1].modes[: len(modes)]
    groups += [*local.background_trend.T, modes[np.isin(listed, spec.optional_modes)]]
    covariance = state.covariance(optimum.information, state.dispersion).dense()
    x, mean, width, free = state.values.vector, *(part.vector for part in prior)
    for group in filter(len, (group[free[group]] for group in groups)):
        block = covariance[np.ix_(group, group)]
        errors = np.sqrt(np.diag(block))
        scores = (x - mean)[group] / errors
        chi2 = scores @ np.linalg.solve(block / np.outer(errors, errors), scores)
        is_likely = special.chdtrc(len(group), chi2) > thresholds.SHRINK_FALSE_ALARM
        if is_likely and np.abs(scores).max() < thresholds.SHRINK_MAX_SCORE:
            # From where they stand, the narrow prior would pay for a step into any other minimum.
            x[group], width[group] = mean[group], np.minimum(_SHRUNK_WIDTH * errors, width[group])
    if np.array_equal(width, prior.width.vector):
        return optimum
    tolerance = _TOLERANCE * max(state.typical("dispersion"), 1.0)
    state = state.changed(
        values=state.values.like(x), prior=prior._replace(width=prior.width.like(width))
    )
    return optimum._replace(state=_descend(state, optimum.linearization, tolerance, report)[0])


def with_second_start(optimum: Optimum) -> Optimum:
    """For a dim bead: the better of this optimum and the one nearest the given pupil."""
    state, error, first = optimum.state, optimum.wavefront_error, optimum.linearization
    is_dim = thresholds.SECOND_OPTIMUM_ERROR < error < thresholds.MAX_WAVEFRONT_ERROR
    if not (is_dim and optimum.converged and state.steps_left) or state.problem.likelihood.is_large:
        return optimum
    x, modes = state.values.vector, state.zernike_index
    x[modes] = state.prior.mean.vector[modes]
    start = state.changed(values=state.values.like(x), linearized=None, history=())
    # The cameras stay as they are, so that the two losses can be compared.
    other = converge(start, revise=revise_sampling, max_rounds=4)
    gain = (state.loss - other.state.loss) / state.dispersion
    way = other.state.values.vector - state.values.vector
    if gain > 0 and other.converged:
        better = other.state.changed(history=state.history + other.state.history)
        optimum, gain = optimum._replace(state=better, linearization=other.linearization), -gain
    # Fitted noise can make a pupil look more informative than it is, so equal fits get the wider errors.
    if -gain < 1 and other.converged:
        candidates = (optimum._replace(linearization=one) for one in (first, other.linearization))
        optimum = max(candidates, key=lambda one: one.wavefront_error)
    return optimum._replace(alternative=special.expit(gain) ** 0.5 * way)
