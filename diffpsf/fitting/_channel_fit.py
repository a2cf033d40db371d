"""The result of fitting several colour channels of the same beads, with their chromatic offsets."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from typing_extensions import TypeVar

from ._document import JsonObject, json_text
from ._registration import BeadPositions, Registration, identity, register
from ._result import FitResult
from ._routine_check import Tolerances, field_centre, theoretical_fwhm
from ._widths import BeadWidths

_STANDARD_ERRORS_TO_DECIDE = 2.0
_NOT_BEADS = (
    "halo",
    "speck",
)  # Spots that were rejected for these reasons do not help to pair beads.
# A plain `ChannelFit` holds pupil fits. One that was measured without a pupil names its channels' type.
Channel = TypeVar("Channel", bound=FitResult | BeadWidths, default=FitResult, covariant=True)


class ChannelPair(NamedTuple):
    """The chromatic offset between two channels, which are given by their indices in `channels`.

    Attributes:
        offset: The second channel's offset from the first at the field's centre, (z, y, x) in µm.
        error: The standard errors of `offset`.
        distance: The length of `offset` in units of the theoretical FWHM at the longer wavelength.
        worst: The largest such distance that the affine map gives at the centre or at any bead.
        in_register: Whether `worst` is within the tolerance by two standard errors. It is None if the
            errors allow both answers, or if the beads could not be paired.
    """

    first: int
    second: int
    offset: Float[np.ndarray, "3"]
    error: Float[np.ndarray, "3"]
    distance: float
    worst: float
    in_register: bool | None


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelFit(Generic[Channel]):
    """A fit for each colour channel, and the chromatic offsets between the channels.

    Attributes:
        channels: The result for each channel: a `FitResult`, or `BeadWidths` if no pupil was fitted.
        numbers: The indices of those channels among the stacks that were given.
        skipped: The reason for which each other channel was skipped, by its index.
    """

    channels: tuple[Channel, ...]
    numbers: tuple[int, ...]
    skipped: dict[int, str]
    _FILE_KIND: ClassVar[str] = "diffpsf channels"
    _FILE_FORMAT: ClassVar[int] = 1

    @functools.cached_property
    def registrations(self) -> tuple[Registration, ...]:
        """The affine map of each channel's offset from the first channel."""
        first, *others = map(bead_positions, self.channels)
        return identity(first), *(register(first, other) for other in others)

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
        return np.array([registration.magnification for registration in self.registrations])

    @functools.cached_property
    def pairs(self) -> tuple[ChannelPair, ...]:
        pairs = []
        for (i, first), (j, second) in itertools.combinations(enumerate(self.channels), 2):
            affine = register(*map(bead_positions, (first, second))) if i else self.registrations[j]
            fwhm = np.maximum(theoretical_fwhm(first), theoretical_fwhm(second))
            centre_and_beads = np.insert(affine.places, 0, 0, axis=0)
            offsets = np.abs(affine.at(centre_and_beads))
            margins = _STANDARD_ERRORS_TO_DECIDE * affine.errors_at(centre_and_beads)
            bounds = np.maximum(offsets - margins, 0), offsets, offsets + margins
            least, distances, most = np.linalg.norm(bounds / fwhm, axis=-1)
            limit = Tolerances.of(first).colours  # the largest offset that passes, in FWHMs
            passes = True if most.max() <= limit else False if least.max() > limit else None
            offset, error, worst = affine.matrix[:, 0], affine.errors[:, 0], float(distances.max())
            pairs.append(ChannelPair(i, j, offset, error, float(distances[0]), worst, passes))
        return tuple(pairs)

    @property
    def _pairing_warnings(self) -> list[str]:
        """A warning for each channel whose offset is unknown, or rests on one doubtful pair of spots."""
        return [
            f"The offset of channel {number} from channel {self.numbers[0]} is "
            f"{'in doubt' if len(found.pairs) else 'unknown'}. {found.note}"
            for number, found in zip(self.numbers, self.registrations, strict=True)
            if found.note and len(found.pairs) <= 1
        ]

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
    def _from_document(cls, document: JsonObject, load_channel: Callable[[int], Channel]) -> Self:
        if not (numbers := tuple(document["channels"])):
            raise ValueError("no channels")
        skipped = {int(number): str(reason) for number, reason in document["skipped"].items()}
        return cls(tuple(map(load_channel, numbers)), numbers, skipped)


def bead_positions(channel: FitResult | BeadWidths) -> BeadPositions:
    """Return what registration needs to know of a channel."""
    spots = [spot.position for spot in channel.rejected if not spot.reason.startswith(_NOT_BEADS)]
    other_spots = np.array(spots, float).reshape(-1, 3)
    if isinstance(channel, BeadWidths):
        return channel._bead_positions._replace(other_spots=other_spots)
    rows = {name: row for row, name in enumerate(channel.values)}  # each fitted number's row
    indices = [[rows[f"bead {i}.{axis}"] for i in range(len(channel.beads))] for axis in "zyx"]
    return BeadPositions(
        np.array([bead.position for bead in channel.beads], float),
        np.array([channel.covariance[np.ix_(index, index)] for index in indices], float),
        np.array([bead.photons for bead in channel.beads]),
        field_centre(channel),
        float(channel.microscope.wavelength / channel.microscope.rim),  # `rim` is the usable NA.
        other_spots,
    )
