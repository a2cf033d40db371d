"""Registration: the affine map between two colour channels, from the beads that both show."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._pairing import MAX_LONE_SHIFT, USUAL_SLOPE, Match, pair_spots

_MIN_BRIGHTNESS_RATIO = 0.2
"""If a bead's brightness ratio between two channels differs from the median by this factor, the dimmer
image is taken for light that bled through from the other channel, and the bead is left out."""
_OUTLIER_STANDARD_ERRORS = 5.0  # A bead this far from the affine map is left out.
_MIN_NOTABLE_ROTATION = 0.5  # degrees
_WHAT_TO_RECORD = "Record five or more beads that shine in all colours, scattered at random."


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


class _RegistrationTuple(NamedTuple):
    matrix: Float[np.ndarray, "3 3"]
    errors: Float[np.ndarray, "3 3"]
    pairs: Int[np.ndarray, "bead 2"]
    places: Float[np.ndarray, "bead 2"]
    shifts: Float[np.ndarray, "bead 3"]


class Registration(_RegistrationTuple):
    """The affine map that gives one channel's offset from a reference channel at each field point.

    Attributes:
        matrix: The offset (z, y, x) in µm is `matrix @ (1, y, x)`, with y and x in µm from the
            field's centre. It is NaN if the channels' beads could not be paired.
        errors: The standard errors of `matrix`.
        pairs: For each bead that was used, its index in the reference and in this channel.
        places: Those beads' (y, x) in µm from the field's centre.
        shifts: Those beads' measured offsets, (z, y, x) in µm.
        note: Why the beads could not be paired and what to record, or what the pairing assumes. It may
            be empty, and it is not part of the tuple.
    """

    note: str = ""
    _correlations: Float[np.ndarray, "3 3 3"] = np.array(
        [np.eye(3)] * 3
    )  # within each row of `matrix`

    def at(self, places: np.ndarray) -> Float[np.ndarray, "*point 3"]:
        """Return the offsets at field points, given as (y, x) in µm from the field's centre."""
        return self.matrix[:, 0] + np.asarray(places) @ self.matrix[:, 1:].T

    def errors_at(self, places: np.ndarray) -> Float[np.ndarray, "*point 3"]:
        """Return the standard errors of `at(places)`, which grow with the distance from the beads."""
        terms = np.insert(places, 0, 1, axis=-1)[..., None, :] * self.errors
        return np.sqrt(abs(np.einsum("...ai,aij,...aj->...a", terms, self._correlations, terms)))

    @property
    def _linear(self) -> Float[np.ndarray, "2 2"]:
        """The matrix that takes a step (y, x) in the reference to the same step in this channel."""
        return np.eye(2) + self.matrix[1:, 1:]

    @property
    def mirrored(self) -> bool:
        """Whether this channel shows a mirror image of the reference."""
        (yy, yx), (xy, xx) = self._linear
        return bool(yy * xx < yx * xy)

    @property
    def _similarity(self) -> complex:
        """The magnification and rotation, as the factor on x + iy that follows any mirroring of y."""
        (yy, yx), (xy, xx) = self._linear * (-1 if self.mirrored else 1, 1)
        return complex(xx + yy, yx - xy) / 2

    @property
    def magnification(self) -> float:
        """This channel's magnification divided by that of the reference."""
        return abs(self._similarity)

    @property
    def rotation(self) -> float:
        """The angle in radians from x towards y by which this channel is turned. That is clockwise in
        an image whose first row is on top. A mirrored channel has its y reversed before it is turned."""
        return float(np.angle(self._similarity))

    @property
    def orientation(self) -> str:
        """A phrase such as "mirrored left to right", or "" if the channel lies as the reference does."""
        angle, phrases = np.degrees(self.rotation), []
        if self.mirrored:
            is_sideways = abs(angle) > 90  # Reversing y and turning by 180° reverses x.
            phrases.append(f"mirrored {'left to right' if is_sideways else 'top to bottom'}")
            angle -= np.copysign(180, angle) * is_sideways
        if abs(angle) >= _MIN_NOTABLE_ROTATION:
            phrases.append(f"rotated by {abs(angle):.1f}° {'anti' * bool(angle < 0)}clockwise")
        return " and then ".join(phrases)


def identity(beads: BeadPositions) -> Registration:
    """Return the registration of a channel with itself."""
    places, zeros = beads.positions[:, 1:] - beads.field_centre, np.zeros((3, 3))
    pairs = np.arange(len(places)).repeat(2).reshape(-1, 2)
    return Registration(zeros, zeros, pairs, places, np.zeros((len(places), 3)))


def register(first: BeadPositions, second: BeadPositions) -> Registration:
    """Fit the second channel's offset from the first, without bleed-through and outlying beads."""
    unit = max(first.resolution, second.resolution)
    spots = (
        np.concatenate([beads.positions, beads.other_spots])[:, 1:] for beads in (first, second)
    )
    a, b = ((yx - first.field_centre) @ (1j, 1) / unit for yx in spots)
    match, is_ambiguous = pair_spots(a, b, complex(first.field_centre @ (1j, 1)) / unit)
    if match is None:
        return _unknown(_why_unpaired(a, b, unit, is_ambiguous))
    pairs = match.pairs[(match.pairs < (len(first.positions), len(second.positions))).all(1)]
    if not len(pairs):
        cause = "The spots match, but no bead was measured in both channels."
        return _unknown(f"{cause} Raise `max_beads=`, or record single beads that do not saturate.")
    log_ratios = np.log(second.photons[pairs[:, 1]] / first.photons[pairs[:, 0]])
    median = np.quantile(log_ratios, 0.5, method="lower")
    pairs = pairs[np.abs(log_ratios - median) < -np.log(_MIN_BRIGHTNESS_RATIO)]
    while True:
        registration, z_scores = _fit_affine_map(first, second, pairs, match)
        limit = _OUTLIER_STANDARD_ERRORS * max(1, np.median(z_scores))
        if len(pairs) < 5 or z_scores.max() < limit:
            break
        pairs = np.delete(pairs, z_scores.argmax(), 0)
    if is_ambiguous:
        registration.note = (
            "The beads' pattern is regular or symmetric, and so is ambiguous. Of the ways in which it "
            "matches, the one that leaves the beads nearly in place was taken."
        )
    elif len(match.pairs) == 1 and not match.is_usual:
        registration.note = (
            f"Each channel shows one bead, and they lie {unit * match.shift:.1f} µm apart. They are "
            "taken for the same bead, on cameras that are not mirrored or rotated. "
            f"{_WHAT_TO_RECORD}"
        )
    return registration


def _unknown(reason: str) -> Registration:
    nan, no_pairs = np.full((3, 3), np.nan), np.zeros((0, 2), int)
    registration = Registration(nan, nan, no_pairs, np.zeros((0, 2)), np.zeros((0, 3)))
    registration.note = reason
    return registration


def _why_unpaired(first: np.ndarray, second: np.ndarray, unit: float, is_ambiguous: bool) -> str:
    """Give the cause and the cure. The spots are complex numbers, in multiples of `unit` µm."""
    if is_ambiguous:
        cause = "The pairing is ambiguous: the beads' pattern is regular, symmetric or too simple, "
        cause += "and matches in several ways."
    elif len(first) == len(second) == 1:
        cause = (
            f"No match was found: each channel shows one bead, and they lie "
            f"{unit * abs(second[0] - first[0]):.1f} µm apart. Beyond {unit * MAX_LONE_SHIFT:.1f} µm, "
            "they may be different beads, or a camera may be mirrored or rotated."
        )
    else:
        cause = (
            f"No match was found between {len(first)} and {len(second)} spots: no shift, mirroring or "
            "rotation pairs them much better than chance."
        )
    return f"{cause} {_WHAT_TO_RECORD}"


def _fit_affine_map(
    first: BeadPositions, second: BeadPositions, pairs: Int[np.ndarray, "bead 2"], match: Match
) -> tuple[Registration, Float[np.ndarray, " bead"]]:
    """Return the generalised least-squares map, and each bead's largest residual in standard errors."""
    # A Gaussian prior supplies the slopes that few or collinear beads leave open. It is centred on the
    # match's own mirroring, rotation and magnification, so that it does not pull on those.
    slope, lateral_width, linear = match.slope, USUAL_SLOPE, np.eye(3)
    if not match.is_upright:
        linear[1:, 1:] = [[slope.real, slope.imag], [-slope.imag, slope.real]]
        linear[:, 1] *= -1 if match.mirrored else 1
        lateral_width = np.hypot(USUAL_SLOPE, 2 * match.slope_error)
    (in_first, in_second), expected = pairs.T, linear - np.eye(3)
    shifts = second.positions[in_second] - first.positions[in_first]
    places, rows = first.positions[in_first, 1:] - first.field_centre, []
    design = np.insert(places, 0, 1, axis=1)
    for axis, width in enumerate((USUAL_SLOPE, lateral_width, lateral_width)):
        noise = np.tensordot(linear[axis] ** 2, first.covariance, 1)[np.ix_(in_first, in_first)]
        noise += second.covariance[axis][np.ix_(in_second, in_second)]
        weights = np.linalg.inv(noise + np.eye(len(pairs)) * (1e-4**2))
        covariance = np.linalg.inv(design.T @ weights @ design + np.diag([0, 1, 1]) / width**2)
        excess = shifts[:, axis] - design @ expected[axis]
        change = covariance @ design.T @ weights @ excess
        residual, deviations = excess - design @ change, np.sqrt(np.diag(covariance))
        # Beads that scatter by more than their standard errors widen the map's standard errors.
        reduced_chi2 = max(residual @ weights @ residual / max(len(pairs) - 3, 1), 1)
        correlation = covariance / np.outer(deviations, deviations)
        z_scores = np.abs(residual) * np.sqrt(np.diag(weights))
        rows.append(
            (expected[axis] + change, reduced_chi2**0.5 * deviations, correlation, z_scores)
        )
    matrix, errors, correlations, z_scores = map(np.array, zip(*rows, strict=True))
    registration = Registration(matrix, errors, pairs, places, shifts)
    registration._correlations = correlations
    return registration, z_scores.max(0)
