"""Optimising a bead fit in rounds: each runs `fit_model`, then revises the problem.

A revision rejects or merges beads, estimates the cameras' noise again, and gives the PSF a finer or
larger grid (its "sampling") if the new parameters need one. A `Linearization` is the Fisher information
at one point, and a likelihood `is_large` if that is slow to compute. `state.values` holds the parameters
that are `shared` by all beads and those `local` to each; its `vector` is all of them in one flat array.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..._progress import no_progress
from ..._types import Progress
from ...imaging.modalities._inspection import main_optics
from ...inference._fisher import FisherBlocks
from ...inference._fit_model import fit_model
from ...inference._likelihood import Linearization
from ...numerics._leaves import named_leaves
from ..diagnose import _thresholds as thresholds
from ._model import BeadParameters
from ._priors import POSITIVE_KINDS
from ._revisions import revise_all, revise_sampling, revise_sampling_and_noise
from ._state import FitState, LinearizationPoint

_TOLERANCE = 0.05  # A fit stops at this squared distance from the optimum, in standard errors.
_COMPARISON_TOLERANCE = 0.5  # the looser tolerance of fits that are only compared with each other
_FIRST_ROUND_TOLERANCE = 1e-5  # per photon in the data
_MAX_DISTANCE_FOR_SAME_IMAGE = 1e-3
"""The squared distance in standard errors, per photon, within which the residual hardly changes."""
_MAX_DISTANCE_FOR_SAME_JACOBIAN = 2e-2
"""The squared distance in standard errors, per photon, within which the PSF's derivatives hold."""
_STEPS_PER_ROUND, _STEPS_PER_SLOW_ROUND = 40, 200  # slow: large, or with an Optax optimiser
_SHRUNK_WIDTH = 0.2  # the prior SD of a parameter shrunk to zero, in its own standard errors


class Optimum(NamedTuple):
    """The state at which the optimiser stopped, with the Fisher information there."""

    state: FitState
    linearization: Linearization
    converged: bool
    unshrunk: FitState  # the state before any parameter was shrunk to zero
    second_optimum_shift: Float[np.ndarray, " parameter"] | float = 0.0
    """The step to a second local optimum, times the square root of that optimum's probability."""

    @property
    def information(self) -> FisherBlocks:
        return self.linearization.information

    @property
    def wavefront_error(self) -> float:
        """The standard error of the low-order wavefront from noise, in wavelengths RMS."""
        return self.state.wavefront_error(self.state.covariance(self.information).variances)


def converge(
    state: FitState,
    report: Progress = no_progress,
    revise: Callable[[FitState, bool], FitState] = revise_all,
    max_rounds: int = 16,
    exact: bool = True,
    preconditioner: Linearization | None = None,
) -> Optimum:
    """Alternate between optimising and `revise` until neither changes the state.

    `revise` is told whether the round moved the values far, and returns the same object for no change.
    Unless `exact`, the final Fisher information is approximate. `preconditioner` serves the first round.
    """
    # The approximate information of a large problem understates the distance that is left.
    is_tight = exact or state.problem.likelihood.is_large
    tolerance = base_tolerance = _TOLERANCE if is_tight else _COMPARISON_TOLERANCE
    converged, moved_far = False, True
    for round_index in range(max_rounds):
        photons, old_loss, is_first = _total_photons(state), state.loss, round_index == 0
        target = max(tolerance, _FIRST_ROUND_TOLERANCE * photons) if is_first else tolerance
        state, converged = _optimize(state, preconditioner or _relinearize(state), target, report)
        preconditioner, distance = None, 2 * (old_loss - state.loss)
        moved_far = distance > max(_MAX_DISTANCE_FOR_SAME_IMAGE * photons, len(state.values.vector))
        converged &= target == tolerance
        if round_index == max_rounds - 1 or not state.steps_left:
            break
        # The dispersion is the residual's variance over that of the noise, for the median bead.
        tolerance = base_tolerance * max(state.median_quality.dispersion, 1.0)
        # Until the optimiser has settled, it is too early to call a bead an outlier.
        is_early = revise is revise_all and moved_far and not converged and not is_first
        revision, previous = revise_sampling_and_noise if is_early else revise, state
        if (state := revision(state, moved_far)) is previous and converged and not moved_far:
            break
        del previous  # This frees the old state's data on the device.
    assert state.linearized is not None
    linearization = state.linearized.linearization
    is_current = linearization.is_exact and not moved_far and _jacobian_is_valid(state)
    if exact and not is_current:
        likelihood = state.problem.likelihood
        linearization = likelihood.linearize(state.values.vector, exact=True, report=report)
        state, converged = _optimize(state, linearization, tolerance, report)
    return Optimum(state, linearization, converged, state)


def _total_photons(state: FitState) -> float:
    planes = len(state.problem.windows[0].z)  # A window is the crop of the stack around one bead.
    return float(state.photons.sum() * planes)  # `photons` has each bead's count per plane.


def _jacobian_is_valid(state: FitState) -> bool:
    """Return whether the values are still near the point at which the PSF was last differentiated."""
    if (point := state.linearized) is None:
        return False
    local, information = state.values.local, point.linearization.information
    same_beads = len(information.local) == len(local.position)
    old = point.values._replace(local=local._replace(position=point.values.local.position))
    step = state.values.vector - old.vector
    # Changes that cancel in the image still change its derivatives, so only the diagonal is used.
    diagonal = information.diagonal if same_beads else np.diag(information.shared)
    limit = max(_MAX_DISTANCE_FOR_SAME_JACOBIAN * _total_photons(state), len(step))
    return bool(diagonal @ step[: len(diagonal)] ** 2 < limit)


def _relinearize(state: FitState) -> Linearization | None:
    """Return a cheap, approximate linearization from the PSF's last Jacobian, if that is reusable."""
    point, likelihood = state.linearized, state.problem.likelihood
    if point is None or likelihood.is_large or not _jacobian_is_valid(state):
        return None
    # Derivatives from two different points would hide degeneracies between the parameters. So the optics
    # and positions stay where the PSF was differentiated, and only brightness and background are new.
    local = state.values.local._replace(position=point.values.local.position)
    x = point.values._replace(local=local).vector
    return likelihood.linearize(x, exact=False, jacobian=point.linearization.jacobian)


def _optimize(
    state: FitState, preconditioner: Linearization | None, tolerance: float, report: Progress
) -> tuple[FitState, bool]:
    """Call `fit_model` once. Return the new state, and whether it is at the optimum."""
    likelihood, spec, steps = state.problem.likelihood, state.spec, len(state.history)
    is_slow = likelihood.is_large or spec.optimizer is not None
    mean, width, free = map(named_leaves, state.prior)  # Gaussian priors, and masks of free entries
    # `shared.optics` holds the PSF's fitted arrays. `selection.free` has their names, like "pinhole".
    kinds = {f"shared.optics.{i}": array.leaf_name for i, array in enumerate(spec.selection.free)}

    def on_step(description: str, fraction: float) -> None:
        nonlocal steps
        steps += 1
        report(f"Fitting {likelihood.data.items} bead(s), step {steps}", 0.95 - 0.7 * 0.95**steps)

    solution = fit_model(
        likelihood,
        None,  # The likelihood already holds the data.
        *state.values,
        prior={name: (mean[name], width[name]) for name in mean},
        bounds={name: (1e-3 * mean[name], None) for name in kinds if kinds[name] in POSITIVE_KINDS},
        frozen={name: ~np.asarray(is_free, bool) for name, is_free in free.items()},
        optimizer=spec.optimizer,
        max_steps=min(state.steps_left, _STEPS_PER_SLOW_ROUND if is_slow else _STEPS_PER_ROUND),
        tolerance=tolerance,
        errors=False,  # Standard errors are not needed yet.
        progress=on_step,
        linearization=preconditioner,
    )
    values, latest = BeadParameters(solution.shared, solution.local), solution.latest_linearization
    point = LinearizationPoint(state.values.unflatten(latest.x), latest)
    history = (*state.history, *solution.history)
    return state.replace(values=values, linearized=point, history=history), solution.converged


def shrink_insignificant(optimum: Optimum, report: Progress) -> Optimum:
    """Shrink to zero each optional group of parameters that a χ² test cannot tell from zero, and refit.

    Amplitude, blur, drift and the highest modes matter on real microscopes, but where they are absent,
    leaving them free would cost a quarter of the precision.
    """
    if not optimum.converged:
        return optimum
    state, spec = optimum.state, optimum.state.spec
    # Here `shared`, `local`, `modes` and each group hold indices into the vector of parameters.
    (shared, local), prior, modes = state.index, state.prior, state.zernike_index
    arrays = enumerate(spec.selection.free)
    groups = [shared.optics[i] for i, array in arrays if array.leaf_name == "amplitude"]
    # Each stack has its own drift, bleaching and flicker (each plane's own change of intensity).
    groups += [shared.blur_variance, *shared.drift, *shared.bleaching[:, None], *shared.flicker]
    _, pupil = main_optics(spec.model)  # If the model has several beams, this is the detection's.
    is_optional = np.isin(pupil.modes[: len(modes)], spec.optional_modes)  # not user-requested
    # A background's trend has four terms: linear and quadratic in z, and slopes in y and x.
    groups += [*local.background_trend.T, modes[is_optional]]
    # The errors are widened by the dispersion, averaged over the beads and at least 1.
    covariance = state.covariance(optimum.information, state.dispersion).dense()
    x, mean, width, free = state.values.vector, *(part.vector for part in prior)
    for group in filter(len, (group[free[group]] for group in groups)):
        block = covariance[np.ix_(group, group)]
        sigma = np.sqrt(np.diag(block))
        z_scores = (x - mean)[group] / sigma
        chi2 = z_scores @ np.linalg.solve(block / np.outer(sigma, sigma), z_scores)
        is_noise = special.chdtrc(len(group), chi2) > thresholds.SHRINK_MIN_P_VALUE
        if is_noise and np.abs(z_scores).max() < thresholds.SHRINK_MAX_Z_SCORE:
            # A value left far from its narrowed prior would raise the loss so much that the optimiser
            # could accept a step into another minimum. So the values are reset too.
            x[group], width[group] = mean[group], np.minimum(_SHRUNK_WIDTH * sigma, width[group])
    if np.array_equal(width, prior.width.vector):
        return optimum
    tolerance = _TOLERANCE * max(state.median_quality.dispersion, 1.0)
    prior = prior._replace(width=prior.width.unflatten(width))
    state = state.replace(values=state.values.unflatten(x), prior=prior)
    return optimum._replace(state=_optimize(state, optimum.linearization, tolerance, report)[0])


def try_second_start(optimum: Optimum) -> Optimum:
    """If the beads are dim, fit again from the user's pupil, and return the better of both optima."""
    state, error, first = optimum.state, optimum.wavefront_error, optimum.linearization
    is_dim = thresholds.MIN_ERROR_FOR_SECOND_START < error < thresholds.MAX_WAVEFRONT_ERROR
    if not (is_dim and optimum.converged and state.steps_left) or state.problem.likelihood.is_large:
        return optimum
    x, modes = state.values.vector, state.zernike_index  # the Zernike coefficients' indices in x
    x[modes] = state.prior.mean.vector[modes]
    start = state.replace(values=state.values.unflatten(x), linearized=None, history=())
    # The cameras' gains and offsets stay as they are, so that the two losses can be compared.
    second = converge(start, revise=revise_sampling, max_rounds=4)
    log_odds = (state.loss - second.state.loss) / state.dispersion
    step = second.state.values.vector - state.values.vector
    if log_odds > 0 and second.converged:
        better = second.state.replace(history=state.history + second.state.history)
        optimum = optimum._replace(state=better, linearization=second.linearization)
        log_odds = -log_odds
    # A pupil that has fitted the noise can overstate the Fisher information. So if both optima are
    # about equally likely, the result takes the information that gives the larger standard error.
    if log_odds > -1 and second.converged:
        candidates = (optimum._replace(linearization=at) for at in (first, second.linearization))
        optimum = max(candidates, key=lambda candidate: candidate.wavefront_error)
    return optimum._replace(second_optimum_shift=special.expit(log_odds) ** 0.5 * step)
