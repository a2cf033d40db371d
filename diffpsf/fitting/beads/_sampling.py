"""Choosing the PSF model's sampling (its numerical resolution) for a pupil that is not yet known.

The PSF is computed on a grid called the canvas, and interpolated from there into each bead's window (the
pixels around it) by a `BeadImager`. A margin is the aberration that the sampling has to allow for.
"""

import warnings

import numpy as np

from ...imaging._bead_imager import BeadImager
from ...imaging._bead_model import BeadModel
from ...imaging.modalities._inspection import is_scanned, point_sampled, with_sampling_options
from ...methods._model import Model
from ...methods.planning._criteria import steepest_modes
from ...methods.planning._limits import SamplingWarning
from ...numerics._arrays import to_host
from ...numerics._leaves import named_leaves, named_nodes, replace_leaves
from ...numerics._memoize import memoized
from ...optics._grid import Grid
from ...optics._pupil import Pupil
from ._specification import FitSpecification

_WAVEFRONT_MARGINS = (0.04, 0.08, 0.15, 0.3, 0.6)
"""The aberrations to sample for, in µm RMS. They are few, so that fits share compiled programs."""
_HEADROOM = 1.1
"""The factor by which the aberration or the cut-off frequency may grow before resampling is needed."""
_LEAVES_THAT_MOVE_THE_CUTOFF = {"na", "wavelength", "wavelengths", "saturation", "waist"}
"""The saturation is that of STED's depletion, and the waist is that of a light sheet."""


def plan_bead_model(
    spec: FitSpecification,
    model: Model,
    window: tuple[int, int],
    pixel: tuple[float, float],
    z_range: tuple[float, float],
    max_shift: float,
) -> BeadModel:
    """Return a bead model sampled for this PSF, defocus range and lateral shift, with some margin."""
    free, diameter = spec.selection.free, spec.bead_diameter  # `free` lists the fitted arrays.
    cutoff_may_move = _LEAVES_THAT_MOVE_THE_CUTOFF & {array.leaf_name for array in free}
    headroom = _HEADROOM if cutoff_may_move else 1.0
    imager = BeadImager.plan(model.cutoff, z_range, window, pixel, diameter, max_shift, headroom, 2)
    # A `phase_only` array is added to the starting pixelwise pupil's phase, so that pupil is put back.
    phases = [path for array in free if array.phase_only for path in array.paths]
    start = {path: named_leaves(spec.model)[path] for path in phases}
    sampled = replace_leaves(sample_with_margin(model, imager.canvas), start)
    beads = BeadModel(sampled, diameter, imager=imager._replace(camera=not is_scanned(model)))
    return to_host(beads) or beads  # The leaves become NumPy arrays, unless they are traced.


def sample_with_margin(model: Model, canvas: Grid) -> Model:
    """Move a model with NumPy leaves to `canvas`, sampled finely enough for nearby values too."""
    model, pupils = point_sampled(model), named_nodes(model, Pupil)  # The keys are path prefixes.
    # Each mode is weighted by how steep it is, compared with the pupil's steepest mode.
    weighted = [p.zernike * steepest_modes(p.modes)[1] for p in pupils.values() if p.modes]
    aberration = max(map(np.linalg.norm, weighted), default=0)
    if margin := next((m for m in _WAVEFRONT_MARGINS if m >= _HEADROOM * aberration), None):
        leaves = named_leaves(model)
        modes = {p + kind: leaves[p + kind] for p in pupils for kind in ("zernike", "amplitude")}
        flat = replace_leaves(model, {path: np.zeros_like(value) for path, value in modes.items()})
        sampled = replace_leaves(_without_aliasing(flat, canvas, margin), modes)
        if sampled._sampling_is_valid():
            return sampled
    return _without_aliasing(model, canvas, None)


def _without_aliasing(model: Model, canvas: Grid, margin: float | None) -> Model:
    """Sample the model for `margin` µm RMS of aberration, oversampling it if that is needed."""
    sampled = _least_oversampled(model, canvas, margin)
    return sampled or with_sampling_options(model, margin, oversample=3.0).on(canvas)


@memoized
def _least_oversampled(model: Model, canvas: Grid, margin: float | None) -> Model | None:
    """Return the model at the lowest oversampling that raises no warning, or None if all do."""
    for oversample in (1.0, 1.5, 2.0):
        with warnings.catch_warnings(action="error", category=SamplingWarning):
            try:
                return with_sampling_options(model, margin, oversample).on(canvas)
            except SamplingWarning:
                continue
    return None
