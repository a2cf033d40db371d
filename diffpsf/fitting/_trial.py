"""Asking what the fit would be if the pixel, the z step and the sectioning were free.

Those three are among the unknowns of every fit, held still by a narrow prior, so the information on
them comes for free. One Newton step says whether freeing them matters, and only then is the fit redone.
"""

from typing import NamedTuple

import numpy as np

from .._types import Progress
from ._priors import released
from ._rounds import Solution, run_rounds
from ._state import State
from .diagnose._inputs import Scales, is_sectioned, light_lost
from .diagnose._status import POOR_MISFIT
from .diagnose._sufficiency import LARGEST_ERROR
from .solve._uncertainty import inverse
from .solve._unknowns import Unknowns, packed

_BY_CHANCE = 20.0
"""Twice the gain in log likelihood that six more unknowns hardly reach by fitting noise."""
_LINEAR = 0.03
"""Up to this change of scale, and five times this loss of light, one Newton step is close enough."""
_MOST_ROUNDS = 8
_HOPELESS = 1.25


class Trial(NamedTuple):
    """The fit with the inputs free."""

    values: Unknowns
    scales: Scales
    sectioned: bool
    explains: bool
    """Whether the model then fits, so that the scales and the sectioning mean something."""
    state: State


def try_inputs(solution: Solution, report: Progress) -> Trial | None:
    """None if the stated inputs explain the stack as well, or it cannot tell."""
    state, information = solution.state, solution.information
    noise = np.sqrt(np.diag(inverse(information, state.problem.objective.width)))
    # A bead that is much too dim can be fitted in any number of wrong ways.
    if state.out_of_steps or state.wavefront_error(noise) > _HOPELESS * LARGEST_ERROR:
        return None
    free = state.with_problem(prior=released(state.problem.prior, state.problem.question))
    objective, at = free.problem.objective, free.problem.objective.at
    gradient = objective.value_and_grad(state.x)[1]
    step = -inverse(information, objective.width) @ gradient
    if solution.settled and -step @ gradient < _BY_CHANCE * state.dispersion:
        return None
    values, lost = objective.named(state.x + step), light_lost(state.reach)
    change = objective.named(step)
    sizes = np.abs([change.zoom, change.z_scale, lost @ change.sectioning / 5])
    if sizes.max() > _LINEAR or not solution.settled:
        report("Testing the inputs", 0.9)
        quiet = run_rounds(free.changed(history=()), lambda *_: None, _MOST_ROUNDS, keep_beads=True)
        free, information, values = quiet.state, quiet.information, quiet.state.values
    full = inverse(information / free.dispersion, free.problem.objective.width)
    places, factors = (
        packed([at.zoom, at.z_scale]),
        np.maximum(packed([values.zoom, values.z_scale]), 0.1),
    )
    scales = Scales(np.log(factors), full[np.ix_(places, places)] / np.outer(factors, factors))
    covariance = full[np.ix_(at.sectioning, at.sectioning)]
    explains = free.typical("misfit") < max(POOR_MISFIT, free.typical("misfit_noise"))
    sectioned = explains and is_sectioned(values.sectioning, covariance, free.reach)
    return Trial(values, scales, sectioned, explains, free)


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
