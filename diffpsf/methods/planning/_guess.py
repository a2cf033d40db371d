"""Stand-ins for values that are traced when a sampling must be chosen, and the room that they get."""

from collections.abc import Iterable

import numpy as np

from ...numerics._arrays import concrete
from ...numerics._leaves import named_leaves, with_leaves
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ._reach import Reach
from ._room import is_index

_GLASS = 1.523
_TRACED_WAVEFRONT = 0.4
_TRACED_SCOPE = {
    "n_immersion": 0.01,
    "n_sample": 0.03,
    "depth": 2.0,
    "tilt": 0.02,
    "thickness": 5.0,
}


def guessed(
    scope: Microscope, pupil: Pupil, before: Reach | None
) -> tuple[Microscope, Pupil, dict[str, float]]:
    """The optics on the host. A traced value is taken from the plan `before`, or else is typical.

    Also returns the room that typical values of the pupil need.
    """
    room = {}

    def typical_in_scope(name: str) -> float:
        if before is None:
            raise ValueError(
                "The microscope is traced, so its values cannot guide the sampling. Build the model "
                "outside jit or vmap with typical optics, and inside use "
                "model.replace(microscope=...)."
            )
        # A part that the planned microscope did not have starts as one that changes no path.
        return max(_GLASS, float(before.scope.n_immersion)) if is_index(name) else 0.0

    def typical_in_pupil(name: str) -> float:
        group = name.partition(".")[0]
        room[group] = _TRACED_WAVEFRONT if group == "zernike" else 1.0
        return 0.5 if group in ("masks", "pixelwise") else 0.0

    found = []
    for part, planned, typical in (
        (scope, before and before.scope, typical_in_scope),
        (pupil, before and before.pupil, typical_in_pupil),
    ):
        known, values = named_leaves(planned), {}
        for name, leaf in named_leaves(part).items():
            value = concrete(leaf)
            if value is None and name in known and known[name].shape == np.shape(leaf):
                value = known[name]
            values[name] = np.full(np.shape(leaf), typical(name)) if value is None else value
        found.append(with_leaves(part, values))
    return found[0], found[1], room


def room_when_traced(names: Iterable[str], planned: Reach) -> dict[str, float]:
    """The room for those of the microscope's leaves that a user replaces by traced ones."""
    scope = planned.scope
    usual = _TRACED_SCOPE | {"wavelength": float(scope.wavelength) / 3, "na": float(scope.na) / 10}
    short = (name.removeprefix("coverslip.") for name in names)
    given = {name: usual[name] for name in short if name in usual}
    # Room that the user has set is what they want.
    return {
        name: amount for name, amount in given.items() if name not in dict(planned.room.amounts)
    }
