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
from ._registration import BeadPositions, Registration, register
from ._result import FitResult
from ._routine_check import Tolerances, field_centre, theoretical_fwhm

# A plain `ChannelFit` holds pupil fits. One that was measured without a pupil names its channels' type.
Channel = TypeVar("Channel", bound=FitResult, default=FitResult, covariant=True)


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
class ChannelFit(Generic[Channel]):
    """A fit for each colour channel, and the chromatic offsets between the channels.

    Attributes:
        channels: The result for each channel that was fitted.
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
        beads = [bead_positions(channel) for channel in self.channels]
        identity, *others = (register(beads[0], other) for other in beads)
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
            affine = register(bead_positions(first), bead_positions(second))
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
    def _from_document(cls, document: JsonObject, load_channel: Callable[[int], Channel]) -> Self:
        if not (numbers := tuple(document["channels"])):
            raise ValueError("no channels")
        skipped = {int(number): str(reason) for number, reason in document["skipped"].items()}
        return cls(tuple(map(load_channel, numbers)), numbers, skipped)


def bead_positions(channel: FitResult) -> BeadPositions:
    """Return what registration needs of a channel. A result without a pupil offers that itself."""
    if not isinstance(channel, FitResult):
        return channel.bead_positions
    rows = {name: row for row, name in enumerate(channel.values)}  # each fitted number's row
    indices = [[rows[f"bead {i}.{axis}"] for i in range(len(channel.beads))] for axis in "zyx"]
    return BeadPositions(
        np.array([bead.position for bead in channel.beads], float),
        np.array([channel.covariance[np.ix_(index, index)] for index in indices], float),
        np.array([bead.photons for bead in channel.beads]),
        field_centre(channel),
        float(channel.microscope.wavelength / channel.microscope.rim),  # `rim` is the usable NA.
        np.array([spot.position for spot in channel.rejected], float).reshape(-1, 3),
    )
