"""Errors that include the misfit, from how much parts of the data disagree.

A model that misses something leaves a residual that is correlated over many voxels, and it moves
some modes far more than others. Noise alone makes the fit to a part differ from the fit to the whole
by a known variance, so the ratio of what is found to that is each mode's own factor.
"""

from collections.abc import Sequence

import numpy as np

from ._links import Exposure
from ._normal import Normal
from ._objective import Anchor, Objective
from ._uncertainty import inverse

_CORE = 2.0
"""Half the width of the window's core, in wavelength / NA."""
_BY_CHANCE = 1.35
"""The median factor over all modes that noise alone hardly reaches."""
_LEAST_FOR_TYPICAL = 10
"""The median over fewer unknowns is mostly chance."""
_ALONE_BY_CHANCE = 7.0
"""What one mode's factor hardly reaches."""
_UNSEEN = 2.0
"""The factor on an excess of variance, since what moves all parts alike does not show in it."""
_LEAST_LOSS = 0.05
"""A part that raises a variance by less than this share says nothing about that unknown."""


def plane_sets(exposure: Exposure) -> np.ndarray:
    """(set, plane): all, the half near the focus, the far half, and the first and last two thirds."""
    rank = np.argsort(np.argsort(np.abs(exposure.z - exposure.focus))) / len(exposure.z)
    place = np.argsort(np.argsort(exposure.z)) / len(exposure.z)
    return np.array([rank < 1, rank < 0.5, rank >= 0.5, place < 2 / 3, place >= 1 / 3], float)


def core_of_the_data(
    objective: Objective,
    x: np.ndarray,
    anchor: Anchor,
    exposures: Sequence[Exposure],
    resolution: np.ndarray,
) -> Normal:
    """The normal equations of the windows' cores. `resolution` is in pixels, as (y, x)."""
    shape = exposures[0].seen.weight.shape[1:]
    # A window that the image cuts to the core's size still gets a smaller one.
    used = [exposures[0].seen.weight.any(axis=(0, other)).sum() for other in (2, 1)]
    rows, columns = (
        np.abs(np.arange(n) - n // 2) <= min(_CORE * pixels, 0.3 * have)
        for n, pixels, have in zip(shape, resolution, used, strict=True)
    )
    return objective.within(np.outer(rows, columns)).normals(x, anchor)[0]


def misfit_factors(normals: Sequence[Normal], objective: Objective, x: np.ndarray) -> np.ndarray:
    """The factor on the variance of each of the lens's unknowns. It is 1 if only noise is left.

    The first of the `normals` are those of the whole.
    """
    count, pull = objective.lens_size, (x - objective.mean) / objective.width**2

    def solved(normal: Normal) -> tuple[np.ndarray, np.ndarray]:
        rows = inverse(normal.information, objective.width, count)
        return rows @ (normal.gradient + pull), np.diag(rows)

    step, variance = solved(normals[0])
    ratios = []
    for other, wider in map(solved, normals[1:]):
        ratios.append((other - step) ** 2 / np.maximum(wider - variance, _LEAST_LOSS * variance))
    factors = np.mean(ratios, axis=0)
    # So few parts may agree on a mode by chance, so each gets at least the typical factor.
    typical = float(np.median(factors)) if count >= _LEAST_FOR_TYPICAL else 0.0
    if typical < _BY_CHANCE:
        factors, typical = np.where(factors > _ALONE_BY_CHANCE, factors, 1.0), 1.0
    return 1 + _UNSEEN * (np.maximum(factors, typical) - 1)
