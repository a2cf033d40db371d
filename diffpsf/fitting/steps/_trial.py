"""Asking what the fit would be if the pixel, the z step and the sectioning were free.

Those three are among the unknowns of every fit, held still by a narrow prior, so the information on
them comes for free. One Newton step says whether freeing them matters, and only then is the fit redone,
on as few beads as can tell.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..._types import Progress
from ..diagnose._inputs import Scales, departure, is_sectioned, light_lost
from ..diagnose._status import POOR_MISFIT
from ..diagnose._sufficiency import LARGEST_ERROR
from ..solve._uncertainty import inverse
from ..solve._unknowns import Unknowns, packed
from ._priors import released
from ._revisions import revise_sampling
from ._rounds import Solution, quietly, revise_canvas, revise_model, run_rounds
from ._state import State

_BY_CHANCE = 20.0
"""Twice the gain in log likelihood that six more unknowns hardly reach by fitting noise."""
_LINEAR = 0.03
"""Up to this change of scale, or a few times this loss of light, one Newton step is close enough."""
_MOST_ROUNDS = 8
_LOSS_PER_SCALE, _LEAST_FACTOR = 5, 0.1
_HOPELESS = 1.25
"""Times the largest error of the wavefront that allows a verdict."""
_CLEARLY_LESS = 0.85
"""The share of the misfit that may remain once a wrong input is free."""
_SUSPECT = 3.0
"""A `departure` that is worth a second look."""
_AS_WELL, _SHARE_OF_MISFIT = 6.0, 0.02
"""A loss in log likelihood that noise may give, and the share of the misfit that a real bead's may."""
_FEWEST_BEADS, _AMPLE = 5, 0.25
"""A refit takes so many, and enough light for this share of the largest error that allows a verdict."""


class Trial(NamedTuple):
    """The fit with the inputs free."""

    values: Unknowns
    scales: Scales
    sectioned: bool
    explains: bool
    """Whether the model then fits, so that the scales and the sectioning mean something."""
    clearly_better: bool
    """Free scales take up a little of any misfit. Wrong ones are a good part of it."""
    state: State
    """It may hold only some of the beads, unless it is `sectioned`."""


def try_inputs(solution: Solution, report: Progress) -> Trial | None:
    """None if the stated inputs explain the stack as well, or it cannot tell."""
    state, information = solution.state, solution.information
    noise = np.sqrt(np.diag(inverse(information, state.problem.objective.width)))
    # A bead that is much too dim can be fitted in any number of wrong ways.
    error = state.wavefront_error(noise)
    if state.out_of_steps or error > _HOPELESS * LARGEST_ERROR:
        return None
    free = state.with_problem(prior=released(state.problem.prior, state.problem.question))
    objective = free.problem.objective
    gradient = objective.value_and_grad(state.x)[1]
    step = -inverse(information, objective.width) @ gradient
    if solution.settled and -step @ gradient < _BY_CHANCE * state.dispersion:
        return None
    change, lost = objective.named(step), light_lost(state.reach)
    sizes = np.abs([change.zoom, change.z_scale, lost @ change.sectioning / _LOSS_PER_SCALE])
    if solution.settled and sizes.max() < _LINEAR:
        return _trial(free, information, objective.named(state.x + step), state)
    report("Testing the inputs", 0.9)
    few = _enough_beads(state, error)
    if 2 * len(few) <= len(state.photons):
        start = state.with_beads(few).changed(history=())
        stated = run_rounds(start, quietly, revise_model, _MOST_ROUNDS).state
        trial = _refit(stated)
        if not trial.sectioned:
            lenses = state.values.lens, trial.values.lens, stated.values.lens
            lens = jax.tree.map(lambda of_all, free, held: of_all + free - held, *lenses)
            return trial._replace(values=trial.values._replace(lens=lens))
    return _refit(state)


def _enough_beads(state: State, error: float) -> list[int]:
    """The brightest ones, and each stack's brightest. `error` is the wavefront's from all."""
    order, share = np.argsort(-state.photons), (error / (_AMPLE * LARGEST_ERROR)) ** 2
    count = 1 + np.searchsorted(np.cumsum(state.photons[order]), share * state.photons.sum())
    brightest = {state.problem.windows[i].spot.stack: i for i in order[::-1]}
    return sorted({*order[: max(int(count), _FEWEST_BEADS)], *brightest.values()})


def _refit(stated: State) -> Trial:
    question = stated.problem.question
    free = stated.with_problem(prior=released(stated.problem.prior, question))
    both = run_rounds(free.changed(history=()), quietly, revise_model, _MOST_ROUNDS)
    trial = _trial(both.state, both.information, both.state.values, stated)
    suspect = departure(trial.scales, stated.equivalent, question.modality.scans) > _SUSPECT
    if trial.explains and trial.clearly_better and suspect:
        return _z_step_alone(trial, stated) or trial
    return trial


def _trial(state: State, information: np.ndarray, values: Unknowns, stated: State) -> Trial:
    at = state.problem.objective.at
    full = inverse(information / state.dispersion, state.problem.objective.width)
    places = packed([at.zoom, at.z_scale])
    factors = np.maximum(packed([values.zoom, values.z_scale]), _LEAST_FACTOR)
    scales = Scales(np.log(factors), full[np.ix_(places, places)] / np.outer(factors, factors))
    covariance = full[np.ix_(at.sectioning, at.sectioning)]
    left, noise = state.typical("misfit"), state.typical("misfit_noise")
    explains = left < max(POOR_MISFIT, noise)
    better = left < max(_CLEARLY_LESS * stated.typical("misfit"), noise)
    sectioned = explains and is_sectioned(values.sectioning, covariance, state.reach)
    return Trial(values, scales, sectioned, explains, better, state)


def _z_step_alone(both: Trial, stated: State) -> Trial | None:
    """The trial with the pixel as stated, if that explains the stack about as well.

    A wider pupil with a darker rim and a longer z step make much the same image, so with both
    scales free the fit may stop anywhere along that ridge.
    """
    free, zoom = both.state, float(both.values.zoom)
    prior = free.problem.prior
    prior = prior._replace(width=prior.width._replace(zoom=stated.problem.prior.width.zoom))
    values = free.values._replace(zoom=np.ones(()), z_scale=free.values.z_scale / zoom**2)
    start = free.with_problem(prior=prior).changed(values=values, anchor=None, history=())
    # The cameras stay as they are, so that the two losses can be compared.
    alone = run_rounds(revise_sampling(start), quietly, revise_canvas, _MOST_ROUNDS)
    misfit = max(free.loss - free.problem.objective.voxels / 2, 0)
    if alone.state.loss - free.loss > _AS_WELL * free.dispersion + _SHARE_OF_MISFIT * misfit:
        return None
    return _trial(alone.state, alone.information, alone.state.values, stated)


def with_sectioning(solution: Solution, trial: Trial | None, report: Progress) -> Solution:
    """The fit again with its sectioning free, if the trial found any. The scales stay as stated."""
    state = solution.state
    question = state.problem.question
    if trial is None or not trial.sectioned or "sectioning" in question.extras:
        return solution
    question = question._replace(extras=question.extras | {"sectioning"})
    prior, stated = trial.state.problem.prior, state.problem.prior.width
    prior = prior._replace(width=prior.width._replace(zoom=stated.zoom, z_scale=stated.z_scale))
    values = trial.values._replace(zoom=state.values.zoom, z_scale=state.values.z_scale)
    start = trial.state.with_problem(question=question, prior=prior)
    return run_rounds(start.changed(values=values, anchor=None, history=state.history), report)
