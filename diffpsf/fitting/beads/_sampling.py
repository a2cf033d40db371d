"""Choosing the PSF model's sampling (its numerical resolution) for a pupil that is not yet known.

A model's sample counts are fixed when `model.on(grid)` builds it, and stay valid while its aberration is
below a chosen margin. They must be chosen anew if the fit exceeds that margin. The PSF is computed on a
grid called the canvas, from which a `BeadImager` interpolates each bead's window (the pixels around it).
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
_HEADROOM = 1.1  # The sampling lets the aberration or the cut-off frequency grow by this factor.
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
    # The canvas's half-depth is rounded up to a multiple of `coarseness` periods of the PSF's highest
    # axial frequency. Similar stacks then get the same canvas, and share compiled programs.
    geometry = z_range, window, pixel, diameter, max_shift
    imager = BeadImager.plan(model.cutoff, *geometry, headroom, coarseness=2)
    # Freeing "pixelwise_phase" adds a phase to `Pupil.pixelwise`, the pupil as a complex array. The
    # array in `model` has that phase already, so the user's is put back to avoid adding it twice.
    phases = [path for array in free if array.phase_only for path in array.paths]
    start = {path: named_leaves(spec.model)[path] for path in phases}
    sampled = replace_leaves(sample_with_margin(model, imager.canvas), start)
    # A camera's pixels integrate over their area, whereas a scanned focus samples points.
    beads = BeadModel(sampled, diameter, imager=imager._replace(camera=not is_scanned(model)))
    return to_host(beads) or beads  # `to_host` gives NumPy leaves, or None if any leaf is traced.


def sample_with_margin(model: Model, canvas: Grid) -> Model:
    """Sample a NumPy-leaved model at the pixel centres of `canvas`, allowing for more aberration."""
    model, pupils = point_sampled(model), named_nodes(model, Pupil)  # by path, such as "pupil."
    # `steepest_modes(...)[1]` is each Zernike mode's gradient, relative to the steepest mode's.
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
