"""Matching beads between two colours, and the affine map of their offsets."""

from typing import NamedTuple

import numpy as np

from ._result import FitResult
from ._routine import field_centre

_FARTHEST, _SAME_BEAD = 12.0, 1.5
"""In wavelength / NA: the largest offset, and how far a bead may lie from the others' offset."""
_GHOST = 0.2
"""A spot with less than this share of the usual brightness ratio is the other colour's bleed-through."""
_USUAL_SLOPE = 0.003
"""In µm per µm. Where the beads do not tell a slope, it is 0 within this."""
_OUTLIER = 5.0


class Registration(NamedTuple):
    """Where one colour shows a bead, against another.

    Attributes:
        matrix: Its rows z, y and x give the offset in µm from (1, y, x), in µm from the field's centre.
        errors: The standard errors of `matrix`.
        pairs: The beads that were used: their numbers in the reference, and in this colour.
        places: Their (y, x) from the field's centre.
        shifts: Their own offsets.
    """

    matrix: np.ndarray
    errors: np.ndarray
    pairs: np.ndarray
    places: np.ndarray
    shifts: np.ndarray

    def at(self, places: np.ndarray) -> np.ndarray:
        return self.matrix[:, 0] + np.asarray(places) @ self.matrix[:, 1:].T


def matched(first: FitResult, second: FitResult) -> np.ndarray:
    """The beads that are each other's nearest, once the offset that most of them share is taken off."""
    unit = float(first.microscope.wavelength / first.microscope.rim)
    a, b = (np.array([bead.position[1:] for bead in fit.beads]) for fit in (first, second))
    apart = b[None] - a[:, None]
    offsets = apart[np.linalg.norm(apart, axis=-1) < _FARTHEST * unit]
    if not len(offsets):
        return np.zeros((0, 2), int)
    votes = (np.linalg.norm(offsets[:, None] - offsets, axis=-1) < _SAME_BEAD * unit).sum(1)
    shared = offsets[np.lexsort((np.linalg.norm(offsets, axis=1), -votes))[0]]
    distance = np.linalg.norm(apart - shared, axis=-1)
    mutual = (distance == distance.min(0)) & (distance == distance.min(1, keepdims=True))
    return np.argwhere(mutual & (distance < 2 * _SAME_BEAD * unit))


def register(first: FitResult, second: FitResult) -> Registration:
    """All is NaN if the two have no bead in common."""
    pairs = matched(first, second)
    if not len(pairs):
        unknown = np.full((3, 3), np.nan)
        return Registration(unknown, unknown, pairs, np.zeros((0, 2)), np.zeros((0, 3)))
    ratios = np.log([second.beads[j].photons / first.beads[i].photons for i, j in pairs])
    pairs = pairs[np.abs(ratios - np.quantile(ratios, 0.5, method="lower")) < -np.log(_GHOST)]
    while True:
        found, surprise = _affine(first, second, pairs)
        if len(pairs) < 5 or surprise.max() < _OUTLIER * max(1, np.median(surprise)):
            return found
        pairs = np.delete(pairs, surprise.argmax(), 0)


def _covariance(fit: FitResult, beads: np.ndarray, axis: str) -> np.ndarray:
    """The beads share a pupil, and so their errors."""
    rows = {name: row for row, name in enumerate(fit.values)}
    index = [rows[f"bead {i}.{axis}"] for i in beads]
    return np.asarray(fit.covariance, float)[np.ix_(index, index)]


def _affine(
    first: FitResult, second: FitResult, pairs: np.ndarray
) -> tuple[Registration, np.ndarray]:
    """By generalised least squares. Also each bead's largest residual, in its errors."""
    a, b = (
        np.array([fit.beads[i].position for i in beads])
        for fit, beads in zip((first, second), pairs.T, strict=True)
    )
    places, shifts, rows = a[:, 1:] - field_centre(first), b - a, []
    design = np.insert(places, 0, 1, axis=1)
    for axis, values in zip("zyx", shifts.T, strict=True):
        spread = _covariance(first, pairs[:, 0], axis) + _covariance(second, pairs[:, 1], axis)
        weights = np.linalg.inv(spread + np.eye(len(pairs)) * (1e-4**2))
        inverse = np.linalg.inv(design.T @ weights @ design + np.diag([0, 1, 1]) / _USUAL_SLOPE**2)
        row = inverse @ design.T @ weights @ values
        residual = values - design @ row
        # Beads that scatter more than their errors allow widen the errors.
        scatter = max(residual @ weights @ residual / max(len(pairs) - 3, 1), 1)
        rows.append(
            (row, np.sqrt(scatter * np.diag(inverse)), np.abs(residual) * np.sqrt(np.diag(weights)))
        )
    matrix, errors, surprises = map(np.array, zip(*rows, strict=True))
    return Registration(matrix, errors, pairs, places, shifts), surprises.max(0)
