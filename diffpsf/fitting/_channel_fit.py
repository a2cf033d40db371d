"""What a fit of several colours returns."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from ._registration import Registration, register
from ._result import FitResult
from ._routine import Tolerances, theory_of


class ChannelPair(NamedTuple):
    """Two colours, by their places in `channels`.

    Attributes:
        offset: Where the second shows a bead against the first, (z, y, x) in µm, at the field's centre.
        distance: That in units of the theoretical widths at the longer wavelength.
        worst: The largest such distance at any of the beads, by the affine map.
        in_register: Whether both are within the tolerance; None if they have no bead in common.
    """

    first: int
    second: int
    offset: np.ndarray
    error: np.ndarray
    distance: float
    worst: float
    in_register: bool | None


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelFit:
    """A fit for each colour, and the chromatic offsets between them.

    Attributes:
        channels: Those that were fitted.
        numbers: Their places among the stacks that were given.
        skipped: The others, with the reason for each.
    """

    channels: tuple[FitResult, ...]
    numbers: tuple[int, ...]
    skipped: dict[int, str]

    @functools.cached_property
    def registrations(self) -> tuple[Registration, ...]:
        """Of each channel against the first, with the affine map over the field."""
        own = register(self.channels[0], self.channels[0])
        others = (register(self.channels[0], fit) for fit in self.channels[1:])
        return own._replace(errors=0 * own.errors), *others

    @property
    def offsets(self) -> np.ndarray:
        """Where each shows a bead against the first, (z, y, x) in µm, at the field's centre."""
        return np.array([one.matrix[:, 0] for one in self.registrations])

    @property
    def offset_errors(self) -> np.ndarray:
        return np.array([one.errors[:, 0] for one in self.registrations])

    @property
    def magnifications(self) -> np.ndarray:
        """Of each channel, over that of the first."""
        return np.array(
            [1 + (one.matrix[1, 1] + one.matrix[2, 2]) / 2 for one in self.registrations]
        )

    @functools.cached_property
    def pairs(self) -> tuple[ChannelPair, ...]:
        found = []
        for (i, first), (j, second) in itertools.combinations(enumerate(self.channels), 2):
            one, widths = register(first, second), np.maximum(theory_of(first), theory_of(second))
            distances = np.linalg.norm(one.at(np.insert(one.places, 0, 0, axis=0)) / widths, axis=1)
            fine = bool(distances.max() <= Tolerances.of(first).colours) if len(one.pairs) else None
            offset = one.matrix[:, 0], one.errors[:, 0]
            found.append(
                ChannelPair(i, j, *offset, float(distances[0]), float(distances.max()), fine)
            )
        return tuple(found)

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.channels)

    def nearest(self, wavelength: float) -> int:
        """The place in `channels` of the one that is closest to this emission, in µm."""
        return int(
            np.argmin([abs(float(fit.microscope.wavelength) - wavelength) for fit in self.channels])
        )
