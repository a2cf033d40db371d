"""Covariance from the Fisher information, and what the data cannot tell apart."""

import itertools

import numpy as np
from scipy import linalg

from ...numerics._zernike import noll_to_nm
from ._objective import Objective
from ._optimise import posterior_factor
from ._unknowns import packed

_MIN_BEADS_FOR_SCATTER = 4
_DEGENERATE = 10.0
"""The factor by which a variance grows when a second group is freed."""


def _inverse(information: np.ndarray, scale: np.ndarray) -> np.ndarray:
    factor = posterior_factor(information, scale)
    return linalg.cho_solve((factor, True), np.eye(len(scale))) * np.outer(scale, scale)


def _shared(objective: Objective) -> slice:
    """The unknowns of all stacks and beads alike, which come first."""
    return slice(len(packed(objective.at._replace(stacks=(), beads=()))))


def covariance(
    information: np.ndarray, objective: Objective, dispersion: float, scores: np.ndarray | None
) -> np.ndarray:
    """The covariance of all unknowns, widened where the data scatter more than their noise.

    A residual above the noise scales all errors. Beads that disagree with each other widen the
    shared ones further, to the spread of the beads' own pulls (the sandwich estimate).
    """
    result = _inverse(information / max(dispersion, 1.0), objective.width)
    shared = _shared(objective)
    if scores is None or not shared.stop:
        return result
    pulls = (scores - scores.mean(axis=0)) @ _inverse(information, objective.width)[:, shared]
    beads = len(scores)
    ratio = np.sum(pulls**2, axis=0) * (beads / (beads - 1)) ** 2 / np.diag(result)[shared]
    if np.mean(ratio) < 1.5:
        return result
    widen = np.ones(len(result))
    widen[shared] = np.sqrt(np.maximum(ratio, 1))
    return result * np.outer(widen, widen)


def needs_scores(beads: int) -> bool:
    return beads >= _MIN_BEADS_FOR_SCATTER


def degeneracies(information: np.ndarray, objective: Objective) -> list[tuple[str, str]]:
    """Pairs of free groups where one can nearly undo a parameter of the other."""
    blocks = objective.free | {"z_step": objective.at.z_scale}
    groups = [name for name, block in blocks.items() if block.size]
    if len(groups) < 2:
        return []
    shared = _shared(objective)
    # The information on the shared unknowns, with those of beads and stacks left free.
    scale = objective.width[shared]
    reduced = np.linalg.inv(
        _inverse(information, objective.width)[shared, shared] / np.outer(scale, scale)
    )

    def variances(*names: str) -> np.ndarray:
        index = np.concatenate([blocks[name].ravel() for name in names])
        return np.diag(np.linalg.inv(reduced[np.ix_(index, index)]))

    def inflation(first: str, second: str) -> float:
        alone = variances(first)
        return float(np.max(variances(first, second)[: len(alone)] / alone))

    return [
        (a, b)
        for a, b in itertools.combinations(groups, 2)
        if max(inflation(a, b), inflation(b, a)) > _DEGENERATE
    ]


def undetermined_signs(
    objective: Objective, x: np.ndarray, modes: tuple[int, ...], information: np.ndarray
) -> str | None:
    """ "even" or "odd", if those modes are clearly present and yet fit as well with the other sign."""
    if (block := objective.free.get("zernike")) is None:
        return None
    odd, here = (
        np.array([noll_to_nm(j)[0] % 2 == 1 for j in modes], bool),
        objective.value(x),
    )
    for name, columns in (("even", block[~odd]), ("odd", block[odd])):
        # What the turn would cost if the image were linear in these modes.
        expected = 2 * x[columns] @ information[np.ix_(columns, columns)] @ x[columns]
        twin = x.copy()
        twin[columns] *= -1
        if expected > 20 * len(columns) and objective.value(twin) - here < min(
            0.1 * expected, 10 * len(columns)
        ):
            return name
    return None
