"""Rendering a fitted model back into camera counts, in the windows (boxes) around its beads."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...imaging._bead_model import BeadModel, PlaneParameters, render_planes
from ...inference import _kernels as kernels
from ...inference._observations import padded_frame_count
from ...numerics._arrays import centred_indices, to_host
from ...parameters._selection import PLAUSIBLE_CHANGE, Selection
from ..detect._windows import overlap_slices
from ._model import BeadStages
from ._sampling import sample_with_margin

if TYPE_CHECKING:
    from .. import FitResult


def predict_stack(
    result: "FitResult", index: int, box: tuple[slice, ...] | None = None
) -> Float[np.ndarray, "z y x"]:
    """Return a stack, or a `box` of it, as the sum of all beads on the nearest bead's background."""
    # The PSF is computed on the grid `imager.canvas`, and gives the Fourier `spectrum` of a bead's
    # image. The fit's `imager` interpolates that spectrum to each plane of a window.
    stack, imager, model = result.stacks[index], result.imager, result._model_on_any_grid
    model = to_host(model) or model  # The leaves become NumPy arrays, unless they are traced.
    # The provenance names the parameters that the fit varied. Selecting them in the fit's order, which
    # is that of the keys of `PLAUSIBLE_CHANGE`, reuses the fit's compiled program.
    freeable_names, pupil_varies_over_field = PLAUSIBLE_CHANGE.keys(), result.field_order > 0
    names = [name for name in freeable_names if name in result.provenance["free"]]
    names += [result._zernike_name] * (pupil_varies_over_field and "zernike" not in names)
    selection = Selection.of(model, names)
    # A bead's pupil may be more aberrated than the model's, so the PSF's integrals get extra samples.
    model_on_canvas = sample_with_margin(model, imager.canvas)
    beads = BeadModel(model_on_canvas, imager.diameter, imager=imager)
    spectrum_model = BeadStages(beads, selection, field_dependent=None)  # one pupil at a time
    box = box or tuple(slice(0, size) for size in stack.shape)
    origin, shape = [part.start for part in box], tuple(part.stop - part.start for part in box)
    signal = np.zeros(shape, np.float32)
    background, nearest = np.full_like(signal, np.nan), np.full_like(signal, np.inf)
    y, x = map(centred_indices, imager.window)  # `imager.window` is (rows, columns).
    distance = np.hypot(y[:, None], x)

    spectrum, dtype = None, jnp.result_type(float)
    for bead in (bead for bead in result.beads if bead.stack == index):
        count, corner = len(bead.planes), tuple(np.subtract(bead.corner, origin))
        in_box, in_window = overlap_slices(corner, (count, *imager.window), shape)
        if any(span.stop <= span.start for span in in_box):
            continue
        if spectrum is None or pupil_varies_over_field:
            middle = (np.array(bead.corner[1:]) + np.array(imager.window) // 2) * stack.pixel
            values = *selection.values(result._at_field_point(model, middle)), result.blur_variance
            inputs = np.concatenate([*map(np.ravel, values)], dtype=dtype)
            spectrum, *_for_derivatives = kernels.setup(spectrum_model, inputs)
        # Each plane has a row (z, y, x, log photons, background), with the offset from the bead in µm.
        # Padding the rows lets windows of similar depth share a compiled program.
        rows = np.pad(bead.planes, ((0, padded_frame_count(count) - count), (0, 0)), "edge")
        slopes_and_pixel_scale = np.outer([*bead.background_slope, 1], np.ones(len(rows)))
        planes = PlaneParameters(*rows.T, *slopes_and_pixel_scale)
        bead_only = np.array(planes, dtype)
        bead_only[4:7] = 0  # These rows are the background and its slopes along y and x.
        photons = render_planes(imager, spectrum, PlaneParameters(*bead_only))
        signal[in_box] += np.asarray(photons)[in_window]
        is_closer = distance[in_window[1:]] < nearest[in_box]
        bead_background = planes.background_image(imager.window)[in_window]
        background[in_box] = np.where(is_closer, bead_background, background[in_box])
        nearest[in_box] = np.minimum(nearest[in_box], distance[in_window[1:]])
    gain, offset = stack.camera.photons_per_count, stack.camera.offset
    assert gain is not None and offset is not None  # The fit estimates any that were not given.
    gain, offset = (np.broadcast_to(values, stack.shape[1:])[box[1:]] for values in (gain, offset))
    return ((signal + background) / gain + offset).astype(np.float32)
