"""A second descent for dim beads, which may fit two pupils about equally well."""

import numpy as np
from scipy import special

from ..diagnose._sufficiency import LARGEST_ERROR
from ..solve._uncertainty import inverse
from ._rounds import Solution, quietly, revise_canvas, run_rounds

_DIM = 0.3
"""The share of the largest error that allows a verdict, from which on a fit may have a rival."""
_MOST_ROUNDS = 6


def with_rival(solution: Solution) -> Solution:
    """The better of this optimum and the one nearest the given pupil, with the other as its rival."""
    state, objective = solution.state, solution.state.problem.objective
    noise = np.sqrt(np.diag(inverse(solution.information, objective.width)))
    dim = _DIM < state.wavefront_error(noise) / LARGEST_ERROR < 1
    if not (dim and solution.settled) or state.out_of_steps:
        return solution
    x, modes = state.x, objective.free["zernike"]
    x[modes] = objective.mean[modes]
    start = state.changed(values=objective.named(x), anchor=None, history=())
    # The cameras stay as they are, so that the two losses can be compared.
    other = run_rounds(start, quietly, revise_canvas, _MOST_ROUNDS)
    gain = (state.loss - other.state.loss) / state.dispersion
    way = other.state.x - state.x
    if gain > 0 and other.settled:
        better = other.state.changed(history=state.history + other.state.history)
        solution, gain = solution._replace(state=better, linearised=other.linearised), -gain
    return solution._replace(rival=special.expit(gain) ** 0.5 * way)
