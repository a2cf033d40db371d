"""Covariance from the Fisher information, and what the data cannot tell apart."""

import itertools

import numpy as np
from scipy import linalg

from ...numerics._zernike import noll_to_nm
from ._objective import Objective
from ._optimise import posterior_factor

_MIN_BEADS_FOR_SCATTER = 4
_SCATTERED = 1.5
"""The mean factor that beads of one PSF hardly reach by chance."""
_DEGENERATE = 10.0
"""The factor by which a variance grows when a second group is freed."""


def inverse(information: np.ndarray, scale: np.ndarray, rows: int | None = None) -> np.ndarray:
    """The covariance under a prior of widths `scale`, or only its first `rows`."""
    factor = posterior_factor(information, scale)
    columns = np.eye(len(scale), rows, order="F") * scale[:rows]
    solved = linalg.cho_solve((factor, True), columns, overwrite_b=True).T
    solved *= scale
    return solved


def scatter_factors(scores: np.ndarray, columns: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """How much more than `variance` the beads' own pulls spread (the sandwich estimate).

    `columns` are those of the covariance for the same unknowns.
    """
    pulls, beads = (scores - scores.mean(axis=0)) @ columns, len(scores)
    ratio = np.sum(pulls**2, axis=0) * (beads / (beads - 1)) ** 2 / variance
    return ratio if len(ratio) and np.mean(ratio) > _SCATTERED else np.ones_like(ratio)


def needs_scores(beads: int) -> bool:
    return beads >= _MIN_BEADS_FOR_SCATTER


def degeneracies(
    information: np.ndarray, objective: Objective, z_step: bool
) -> list[tuple[str, str]]:
    """Pairs of free groups where one can nearly undo a parameter of the other."""
    blocks = objective.free | ({"z_step": objective.at.z_scale} if z_step else {})
    groups = [name for name, block in blocks.items() if block.size]
    if len(groups) < 2:
        return []
    shared = slice(int(objective.at.z_scale) + 1)
    # The information on the shared unknowns, with those of beads and stacks left free.
    scale = objective.width[shared]
    reduced = np.linalg.inv(
        inverse(information, objective.width)[shared, shared] / np.outer(scale, scale)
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
