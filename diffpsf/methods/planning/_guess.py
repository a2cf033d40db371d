"""Concrete stand-ins for parameters that are traced at the time when sample counts must be chosen."""

import numpy as np

from ...numerics._arrays import concrete
from ...numerics._leaves import named_leaves, with_leaves
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ._bounds import ParameterBounds
from ._room import is_index

_GLASS_INDEX = 1.523
_TRACED_WAVEFRONT_RMS = 0.4


def guessed(
    scope: Microscope, pupil: Pupil, previous: ParameterBounds | None
) -> tuple[Microscope, Pupil, dict[str, float]]:
    """Return the optics with NumPy leaves, and wide margins for the pupil's leaves that are guesses.

    A traced leaf takes its value from the `previous` optics or, failing that, a typical value.
    """
    margins = {}

    def typical_in_scope(name: str) -> float:
        if previous is None:
            raise ValueError(
                "The microscope is traced, so its values cannot guide the sampling. Build the model "
                "outside jit or vmap with typical optics, and inside use model.replace(microscope=...)."
            )
        # A layer that the previous microscope lacked starts with values that change no optical path.
        return max(_GLASS_INDEX, float(previous.scope.n_immersion)) if is_index(name) else 0.0

    def typical_in_pupil(name: str) -> float:
        group = name.partition(".")[0]
        margins[group] = _TRACED_WAVEFRONT_RMS if group == "zernike" else 1.0
        return 0.5 if group in ("masks", "pixelwise") else 0.0

    optics = []
    for part, previous_part, typical in (
        (scope, previous and previous.scope, typical_in_scope),
        (pupil, previous and previous.pupil, typical_in_pupil),
    ):
        known, values = named_leaves(previous_part), {}
        for name, leaf in named_leaves(part).items():
            value = concrete(leaf)
            if value is None and name in known and known[name].shape == np.shape(leaf):
                value = known[name]
            values[name] = np.full(np.shape(leaf), typical(name)) if value is None else value
        optics.append(with_leaves(part, values))
    return optics[0], optics[1], margins
