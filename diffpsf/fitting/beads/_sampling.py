"""Choosing the model's sampling for a fit, whose pupil is not known beforehand."""

import warnings

import numpy as np

from ...imaging.modalities._anatomy import point_sampled, with_sampling_options
from ...methods._model import Model
from ...methods.planning._demands import fastest_modes
from ...methods.planning._limits import SamplingWarning
from ...numerics._leaves import named_leaves, named_parts, with_leaves
from ...numerics._remembered import remembered
from ...optics._grid import Grid
from ...optics._pupil import Pupil

_WAVEFRONT_MARGINS = (0.04, 0.08, 0.15, 0.3, 0.6)
"""The aberration to plan for, in µm RMS. It takes few values, so that fits share compiled programs."""
_HEADROOM = 1.1


def sampled_on(model: Model, canvas: Grid) -> Model:
    """A model from the host on `canvas`, whose sampling holds for its values and others near them."""
    model, pupils = point_sampled(model), named_parts(model, Pupil)
    sizes = [
        np.linalg.norm(p.zernike * fastest_modes(p.modes)[1]) for p in pupils.values() if p.modes
    ]
    margin = next((m for m in _WAVEFRONT_MARGINS if m >= _HEADROOM * max(sizes, default=0)), None)
    if margin is not None:
        leaves = named_leaves(model)
        modes = {p + kind: leaves[p + kind] for p in pupils for kind in ("zernike", "amplitude")}
        blank = with_leaves(model, {path: np.zeros_like(value) for path, value in modes.items()})
        if (planned := with_leaves(_unaliased(blank, canvas, margin), modes))._holds():
            return planned
    return _unaliased(model, canvas, None)


def _unaliased(model: Model, canvas: Grid, margin: float | None) -> Model:
    """At the method's own sampling or, if that draws a warning, at the first that does not."""
    planned = _without_warning(model, canvas, margin)
    return planned or with_sampling_options(model, margin, 3.0).on(canvas)


@remembered
def _without_warning(model: Model, canvas: Grid, margin: float | None) -> Model | None:
    for oversample in (1.0, 1.5, 2.0):
        with warnings.catch_warnings(action="error", category=SamplingWarning):
            try:
                return with_sampling_options(model, margin, oversample).on(canvas)
            except SamplingWarning:
                continue
    return None
