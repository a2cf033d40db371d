"""The result of fitting several colour channels of the same beads, with their chromatic offsets."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ._document import JsonObject, json_text
from ._result import FitResult
from ._routine_check import Tolerances, field_centre, theoretical_fwhm

_MAX_OFFSET = 12.0  # the largest lateral offset between channels to search for, in wavelength / NA
_MATCH_RADIUS = 1.5  # how far a bead's offset may lie from the others' offset, in wavelength / NA
_MIN_BRIGHTNESS_RATIO = 0.2
"""If a bead's brightness ratio between two channels differs from the median by this factor, the dimmer
image is taken for light that bled through from the other channel, and the bead is left out."""
_SLOPE_PRIOR_WIDTH = 0.003  # the σ of a zero-mean prior on an offset's gradient, in µm per µm
_OUTLIER_STANDARD_ERRORS = 5.0  # A bead this far from the affine map is left out.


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


class ChannelPair(NamedTuple):
    """The chromatic offset between two channels, which are given by their indices in `channels`.

    Attributes:
        offset: The second channel's offset from the first at the field's centre, (z, y, x) in µm.
        error: The standard errors of `offset`.
        distance: The length of `offset` in units of the theoretical FWHM at the longer wavelength.
        worst: The largest such distance that the affine map gives at the centre or at any bead.
        in_register: Whether `worst` is within the tolerance, or None without a bead in common.
    """

    first: int
    second: int
    offset: Float[np.ndarray, "3"]
    error: Float[np.ndarray, "3"]
    distance: float
    worst: float
    in_register: bool | None


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelFit:
    """A fit for each colour channel, and the chromatic offsets between the channels.

    Attributes:
        channels: The result for each channel that was fitted.
        numbers: The indices of those channels among the stacks that were given.
        skipped: The reason for which each other channel was skipped, by its index.
    """

    channels: tuple[FitResult, ...]
    numbers: tuple[int, ...]
    skipped: dict[int, str]
    _FILE_KIND: ClassVar[str] = "diffpsf channels"
    _FILE_FORMAT: ClassVar[int] = 1

    @functools.cached_property
    def registrations(self) -> tuple[Registration, ...]:
        """The affine map of each channel's offset from the first channel."""
        identity, *others = (_register(self.channels[0], fit) for fit in self.channels)
        return identity._replace(errors=0 * identity.errors), *others

    @property
    def offsets(self) -> Float[np.ndarray, "channel 3"]:
        """Each channel's offset from the first at the field's centre, (z, y, x) in µm."""
        return np.array([registration.matrix[:, 0] for registration in self.registrations])

    @property
    def offset_errors(self) -> Float[np.ndarray, "channel 3"]:
        return np.array([registration.errors[:, 0] for registration in self.registrations])

    @property
    def magnifications(self) -> Float[np.ndarray, " channel"]:
        """Each channel's magnification divided by that of the first."""
        return np.array([1 + (r.matrix[1, 1] + r.matrix[2, 2]) / 2 for r in self.registrations])

    @functools.cached_property
    def pairs(self) -> tuple[ChannelPair, ...]:
        pairs = []
        for (i, first), (j, second) in itertools.combinations(enumerate(self.channels), 2):
            affine = _register(first, second)
            fwhm = np.maximum(theoretical_fwhm(first), theoretical_fwhm(second))
            centre_and_beads = np.insert(affine.places, 0, 0, axis=0)
            distances = np.linalg.norm(affine.at(centre_and_beads) / fwhm, axis=1)
            offset, error, worst = affine.matrix[:, 0], affine.errors[:, 0], float(distances.max())
            max_distance = Tolerances.of(first).colours  # the largest offset that passes, in FWHMs
            passes = bool(worst <= max_distance) if len(affine.pairs) else None
            pairs.append(ChannelPair(i, j, offset, error, float(distances[0]), worst, passes))
        return tuple(pairs)

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.channels)

    def nearest(self, wavelength: float) -> int:
        """Return the index in `channels` of the fit whose emission is nearest `wavelength` (µm)."""
        gaps = [abs(float(fit.microscope.wavelength) - wavelength) for fit in self.channels]
        return int(np.argmin(gaps))

    def _to_json(self) -> str:
        """Return the text of `channels.json`. Its affine maps are only for other programs to read."""
        maps = np.array([(affine.matrix, affine.errors) for affine in self.registrations])
        maps = np.where(np.isfinite(maps), maps.astype(object), np.array(None))
        document = {"format": self._FILE_FORMAT, "kind": self._FILE_KIND, "channels": self.numbers}
        document |= {"skipped": self.skipped, "maps": maps[:, 0].tolist()}
        return json_text(document | {"map_errors": maps[:, 1].tolist()})

    @classmethod
    def _from_document(cls, document: JsonObject, load_channel: Callable[[int], FitResult]) -> Self:
        if not (numbers := tuple(document["channels"])):
            raise ValueError("no channels")
        skipped = {int(number): str(reason) for number, reason in document["skipped"].items()}
        return cls(tuple(map(load_channel, numbers)), numbers, skipped)


def _register(first: FitResult, second: FitResult) -> Registration:
    """Fit the second channel's offset from the first, without bleed-through and outlying beads."""
    if not len(pairs := _match_beads(first, second)):
        unknown = np.full((3, 3), np.nan)
        return Registration(unknown, unknown, pairs, np.zeros((0, 2)), np.zeros((0, 3)))
    log_ratios = np.log([second.beads[j].photons / first.beads[i].photons for i, j in pairs])
    median = np.quantile(log_ratios, 0.5, method="lower")
    pairs = pairs[np.abs(log_ratios - median) < -np.log(_MIN_BRIGHTNESS_RATIO)]
    while True:
        registration, z_scores = _fit_affine_map(first, second, pairs)
        limit = _OUTLIER_STANDARD_ERRORS * max(1, np.median(z_scores))
        if len(pairs) < 5 or z_scores.max() < limit:
            return registration
        pairs = np.delete(pairs, z_scores.argmax(), 0)


def _match_beads(first: FitResult, second: FitResult) -> Int[np.ndarray, "bead 2"]:
    """Pair the beads that are mutual nearest neighbours once the commonest offset is subtracted."""
    resolution = float(first.microscope.wavelength / first.microscope.rim)  # wavelength / usable NA
    a, b = (np.array([bead.position[1:] for bead in fit.beads]) for fit in (first, second))
    separations, radius = b[None] - a[:, None], _MATCH_RADIUS * resolution
    offsets = separations[np.linalg.norm(separations, axis=-1) < _MAX_OFFSET * resolution]
    if not len(offsets):
        return np.zeros((0, 2), int)
    votes = (np.linalg.norm(offsets[:, None] - offsets, axis=-1) < radius).sum(1)
    commonest = offsets[np.lexsort((np.linalg.norm(offsets, axis=1), -votes))[0]]
    distance = np.linalg.norm(separations - commonest, axis=-1)
    mutual = (distance == distance.min(0)) & (distance == distance.min(1, keepdims=True))
    return np.argwhere(mutual & (distance < 2 * radius))


def _covariance(fit: FitResult, beads: Sequence[int], axis: str) -> Float[np.ndarray, "bead bead"]:
    """Return the covariance of the beads' positions on an axis. Their common pupil correlates them."""
    rows = {name: row for row, name in enumerate(fit.values)}  # each fitted number's row
    index = [rows[f"bead {i}.{axis}"] for i in beads]
    return np.asarray(fit.covariance, float)[np.ix_(index, index)]


def _fit_affine_map(
    first: FitResult, second: FitResult, pairs: Int[np.ndarray, "bead 2"]
) -> tuple[Registration, Float[np.ndarray, " bead"]]:
    """Return the generalised least-squares map, and each bead's largest residual in standard errors."""
    in_first, in_second = pairs.T.tolist()
    positions = np.array([first.beads[i].position for i in in_first])
    shifts = np.array([second.beads[j].position for j in in_second]) - positions
    places, rows = positions[:, 1:] - field_centre(first), []
    design, prior = np.insert(places, 0, 1, axis=1), np.diag([0, 1, 1]) / _SLOPE_PRIOR_WIDTH**2
    for axis, values in zip("zyx", shifts.T, strict=True):
        noise = _covariance(first, in_first, axis) + _covariance(second, in_second, axis)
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
