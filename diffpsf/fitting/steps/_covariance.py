"""The errors of a finished fit: from noise, its misfit, what it held still, and any rival."""

from typing import NamedTuple

import numpy as np

from ...numerics._zernike import noll_to_nm
from ..solve._errors_by_parts import core_of_the_data, misfit_factors
from ..solve._uncertainty import inverse, needs_scores, scatter_factors
from ..solve._unknowns import packed
from ._rounds import Solution
from ._trial import Trial

_STILL_IN_DOUBT = 0.6
"""Holding a block at zero is a guess, so no error falls below this share of its value without it."""
_FROM_INPUTS = 0.5
"""The share of the trial's change that counts as one standard error."""
_FROM_HIGHER_MODES = 0.2
"""How far the modes beyond the fitted ones move each of those, over their own size. Their images are
nearly orthogonal; this is what is left of that in a window, over simulated microscopes."""


class Errors(NamedTuple):
    covariance: np.ndarray
    noise: np.ndarray
    """The standard errors if the model were right."""


def _misfit_factors(solution: Solution) -> np.ndarray:
    state, (anchor, normals) = solution.state, solution.linearised
    problem, scope = state.problem, state.equivalent
    factors = misfit_factors(normals, problem.objective, state.x)
    # The cores take another pass over the data, which is not needed if nothing hints at a misfit.
    if np.all(factors == 1) and state.typical("misfit") < state.typical("misfit_noise"):
        return factors
    pixels = float(scope.wavelength / scope.rim) / np.array(problem.surveys[0].scan.pixel)
    core = core_of_the_data(problem.objective, state.x, anchor, problem.exposures, pixels)
    return misfit_factors([*normals, core], problem.objective, state.x)


def _beyond_the_modes(solution: Solution, variance: np.ndarray) -> float:
    """The variance that unfitted modes add. They are taken to be as large as the highest fitted ones."""
    question, objective = solution.state.problem.question, solution.state.problem.objective
    # The symmetric ones come from the objective's design, and say nothing of the rest.
    highest = [j for j in question.spare_modes if noll_to_nm(j)[1]]
    at = objective.free["zernike"][np.isin(question.optics.pupil.modes, highest)]
    excess = (solution.state.x - objective.mean)[at] ** 2 - variance[at]
    return _FROM_HIGHER_MODES**2 * max(float(excess.sum()), 0) / max(len(at), 1)


def errors_of(solution: Solution, trial: Trial | None) -> Errors:
    state = solution.state
    problem, objective, x = state.problem, state.problem.objective, state.x
    lens = slice(objective.lens_size)
    full = inverse(solution.information / state.dispersion, objective.width)
    plain = inverse(solution.information, objective.width)
    wide = np.diag(inverse(solution.information, packed(solution.open_widths)))
    held = packed(solution.open_widths) > objective.width
    noise = np.maximum(np.diag(plain), wide * np.where(held, 1, _STILL_IN_DOUBT**2))

    variance = noise * np.diag(full) / np.diag(plain)
    variance[lens] = np.maximum(variance[lens], noise[lens] * _misfit_factors(solution))
    if needs_scores(len(problem.windows)):
        shared = slice(objective.shared_size)
        scatter = scatter_factors(objective.scores(x), plain[:, shared], np.diag(full)[shared])
        variance[shared] = np.maximum(variance[shared], scatter * np.diag(full)[shared])

    # A held parameter's own variance is independent of the rest, which were fitted without it.
    widen = np.sqrt(np.where(held, 1, variance / np.diag(full)))
    full = full * np.outer(widen, widen)
    np.fill_diagonal(full, variance)
    if (modes := objective.free.get("zernike")) is not None:
        full[modes, modes] += _beyond_the_modes(solution, variance)
    if trial is not None:
        # Inputs that are a little off give no finding, but move the modes all the same.
        change = _FROM_INPUTS * (packed(trial.values.lens) - packed(solution.open_values.lens))
        full[lens, lens] += np.outer(change, change)
    if np.any(solution.rival):
        full += np.outer(solution.rival, solution.rival)
    return Errors(full, np.sqrt(noise + solution.rival**2))
