"""Choosing the method's sampling for a fit, whose pupil is not known beforehand."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Foreign
from ...imaging.modalities._modality import Modality
from ...methods._base import Method
from ...methods._model import Model
from ...methods.planning._demands import fastest_modes
from ...methods.planning._limits import SamplingWarning
from ...numerics._leaves import named_leaves, with_leaves
from ...numerics._remembered import remembered
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil

_WAVEFRONTS = (0.04, 0.08, 0.15, 0.3, 0.6)
"""The room for aberration, in µm RMS. It takes few values, so that fits share compiled programs."""
_SPARE = 1.1


class Optics(NamedTuple):
    """On the host. Its leaves have the same names as a method's."""

    microscope: Microscope
    pupil: Pupil


class Builder(NamedTuple):
    """Makes the models of one method and modality."""

    method: Callable[..., Method]
    modality: Modality

    def build(self, optics: Optics, canvas: Grid) -> Model:
        """A model on `canvas` whose sampling holds for these optics and others near them."""
        scope, pupil = optics
        weights = fastest_modes(pupil.modes)[1] if pupil.modes else 0
        needed = _SPARE * np.linalg.norm(pupil.zernike * weights)
        room = next((room for room in _WAVEFRONTS if room >= needed), None)
        if room is not None:
            blank = {key: np.zeros_like(getattr(pupil, key)) for key in ("zernike", "amplitude")}
            model = self._unaliased(Optics(scope, with_leaves(pupil, blank)), canvas, room)
            if (model := with_pupil(model, pupil))._holds():
                return model
        return self._unaliased(optics, canvas, None)

    def _unaliased(self, optics: Optics, canvas: Grid, room: float | None) -> Model:
        """At the method's own sampling or, if that draws a warning, at the first that does not."""
        if (model := _without_warning(self, optics, canvas, room)) is not None:
            return model
        return self._built(optics, canvas, max_aberration=room, oversample=3.0)

    def _built(self, optics: Optics, canvas: Grid, **options: Foreign) -> Model:
        return self.modality.build(self.method, optics.microscope, canvas, optics.pupil, **options)


@remembered
def _without_warning(
    builder: Builder, optics: Optics, canvas: Grid, room: float | None
) -> Model | None:
    for options in ({}, {"oversample": 1.5}, {"oversample": 2.0}):
        with warnings.catch_warnings(action="error", category=SamplingWarning):
            try:
                return builder._built(optics, canvas, max_aberration=room, **options)
            except SamplingWarning:
                continue
    return None


def with_pupil(model: Model, pupil: Pupil) -> Model:
    """The model with these values in each of its beams' pupils."""
    values = named_leaves(pupil)
    own = {path: path.partition("pupil.")[2] for path in named_leaves(model)}
    return with_leaves(model, {path: values[name] for path, name in own.items() if name})
