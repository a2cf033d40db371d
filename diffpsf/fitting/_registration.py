"""Registration: the affine map between two colour channels, from the beads that both show."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_MAX_OFFSET = 12.0  # the largest lateral offset between channels to search for, in wavelength / NA
_MATCH_RADIUS = 1.5  # how far a bead's offset may lie from the others' offset, in wavelength / NA
_MIN_BRIGHTNESS_RATIO = 0.2
"""If a bead's brightness ratio between two channels differs from the median by this factor, the dimmer
image is taken for light that bled through from the other channel, and the bead is left out."""
_SLOPE_PRIOR_WIDTH = 0.003  # the σ of a zero-mean prior on an offset's gradient, in µm per µm
_OUTLIER_STANDARD_ERRORS = 5.0  # A bead this far from the affine map is left out.


class BeadPositions(NamedTuple):
    """The beads of one channel, however they were located.

    Attributes:
        positions: Each bead's (z, y, x) in µm from voxel 0.
        covariance: The covariance of the positions on each axis. A common pupil correlates the beads.
        photons: Each bead's brightness, in any unit.
        field_centre: The image's centre, (y, x) in µm from voxel 0.
        resolution: The wavelength over the NA, in µm.
        other_spots: The rough positions of spots that were not measured. They help to pair the beads.
    """

    positions: Float[np.ndarray, "bead 3"]
    covariance: Float[np.ndarray, "3 bead bead"]
    photons: Float[np.ndarray, " bead"]
    field_centre: Float[np.ndarray, "2"]
    resolution: float
    other_spots: Float[np.ndarray, "spot 3"] = np.zeros((0, 3))


class Registration(NamedTuple):
    """The affine map that gives one channel's offset from a reference channel at each field point.

    Attributes:
        matrix: The offset (z, y, x) in µm is `matrix @ (1, y, x)`, with y and x in µm from the
            field's centre. It is NaN if the channels have no bead in common.
        errors: The standard errors of `matrix`.
        pairs: For each bead that was used, its index in the reference and in this channel.
        places: Those beads' (y, x) in µm from the field's centre.
        shifts: Those beads' measured offsets, (z, y, x) in µm.
    """

    matrix: Float[np.ndarray, "3 3"]
    errors: Float[np.ndarray, "3 3"]
    pairs: Int[np.ndarray, "bead 2"]
    places: Float[np.ndarray, "bead 2"]
    shifts: Float[np.ndarray, "bead 3"]

    def at(self, places: np.ndarray) -> Float[np.ndarray, "*point 3"]:
        """Return the offsets at field points, given as (y, x) in µm from the field's centre."""
        return self.matrix[:, 0] + np.asarray(places) @ self.matrix[:, 1:].T


def register(first: BeadPositions, second: BeadPositions) -> Registration:
    """Fit the second channel's offset from the first, without bleed-through and outlying beads."""
    if not len(pairs := _match_beads(first, second)):
        unknown = np.full((3, 3), np.nan)
        return Registration(unknown, unknown, pairs, np.zeros((0, 2)), np.zeros((0, 3)))
    log_ratios = np.log(second.photons[pairs[:, 1]] / first.photons[pairs[:, 0]])
    median = np.quantile(log_ratios, 0.5, method="lower")
    pairs = pairs[np.abs(log_ratios - median) < -np.log(_MIN_BRIGHTNESS_RATIO)]
    while True:
        registration, z_scores = _fit_affine_map(first, second, pairs)
        limit = _OUTLIER_STANDARD_ERRORS * max(1, np.median(z_scores))
        if len(pairs) < 5 or z_scores.max() < limit:
            return registration
        pairs = np.delete(pairs, z_scores.argmax(), 0)


def _match_beads(first: BeadPositions, second: BeadPositions) -> Int[np.ndarray, "bead 2"]:
    """Pair the beads that are mutual nearest neighbours once the commonest offset is subtracted."""
    a, b, resolution = first.positions[:, 1:], second.positions[:, 1:], first.resolution
    separations, radius = b[None] - a[:, None], _MATCH_RADIUS * resolution
    offsets = separations[np.linalg.norm(separations, axis=-1) < _MAX_OFFSET * resolution]
    if not len(offsets):
        return np.zeros((0, 2), int)
    votes = (np.linalg.norm(offsets[:, None] - offsets, axis=-1) < radius).sum(1)
    commonest = offsets[np.lexsort((np.linalg.norm(offsets, axis=1), -votes))[0]]
    distance = np.linalg.norm(separations - commonest, axis=-1)
    mutual = (distance == distance.min(0)) & (distance == distance.min(1, keepdims=True))
    return np.argwhere(mutual & (distance < 2 * radius))


def _fit_affine_map(
    first: BeadPositions, second: BeadPositions, pairs: Int[np.ndarray, "bead 2"]
) -> tuple[Registration, Float[np.ndarray, " bead"]]:
    """Return the generalised least-squares map, and each bead's largest residual in standard errors."""
    in_first, in_second = pairs.T.tolist()
    positions = first.positions[in_first]
    shifts = second.positions[in_second] - positions
    places, rows = positions[:, 1:] - first.field_centre, []
    design, prior = np.insert(places, 0, 1, axis=1), np.diag([0, 1, 1]) / _SLOPE_PRIOR_WIDTH**2
    for axis, values in enumerate(shifts.T):
        noise = first.covariance[axis][np.ix_(in_first, in_first)]
        noise = noise + second.covariance[axis][np.ix_(in_second, in_second)]
        weights = np.linalg.inv(noise + np.eye(len(pairs)) * (1e-4**2))
        covariance = np.linalg.inv(design.T @ weights @ design + prior)
        coefficients = covariance @ design.T @ weights @ values
        residual = values - design @ coefficients
        # Beads that scatter by more than their standard errors widen the map's standard errors.
        reduced_chi2 = max(residual @ weights @ residual / max(len(pairs) - 3, 1), 1)
        z_scores = np.abs(residual) * np.sqrt(np.diag(weights))
        rows.append((coefficients, np.sqrt(reduced_chi2 * np.diag(covariance)), z_scores))
    matrix, errors, z_scores = map(np.array, zip(*rows, strict=True))
    return Registration(matrix, errors, pairs, places, shifts), z_scores.max(0)
