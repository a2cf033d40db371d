"""Rendering a fit back into its stack."""

import jax.numpy as jnp
import numpy as np

from ..._types import Foreign
from ...imaging._bead_model import BeadModel, Planes, render_planes
from ...inference import _kernels as kernels
from ...inference._observations import padded_frames
from ...numerics._arrays import centred, on_host
from ...parameters._selection import PLAUSIBLE, Selection
from ..detect._windows import overlap
from ._model import BeadStages
from ._sampling import sampled_on


def predict_stack(result: Foreign, index: int, box: tuple[slice, ...] | None = None) -> np.ndarray:
    """A result's stack, or a box in it. All beads' light adds up, on the nearest bead's background."""
    stack = result.stacks[index]
    imager = result.imager
    model = result._unsampled_model
    model = on_host(model) or model
    # With the fit's own free values, its compiled program serves again.
    names = [name for name in PLAUSIBLE if name in result.provenance["free"]]
    names += [result._zernike_name] * (result.field_order > 0 and "zernike" not in names)
    selection = Selection.of(model, names)
    beads = BeadModel(sampled_on(model, imager.canvas), imager.diameter, imager=imager)
    stages = BeadStages(beads, selection, None)
    box = box or tuple(slice(0, size) for size in stack.shape)
    first, shape = [part.start for part in box], tuple(part.stop - part.start for part in box)
    light = np.zeros(shape, np.float32)
    background, nearest = np.full_like(light, np.nan), np.full_like(light, np.inf)
    distance = np.hypot(centred(imager.window[0])[:, None], centred(imager.window[1]))

    spectrum, dtype = None, jnp.result_type(float)
    for bead in (bead for bead in result.beads if bead.stack == index):
        count = len(bead.planes)
        inside, part = overlap(
            tuple(np.subtract(bead.corner, first)), (count, *imager.window), shape
        )
        if any(span.stop <= span.start for span in inside):
            continue
        if spectrum is None or result.field_order:
            middle = (np.array(bead.corner[1:]) + np.array(imager.window) // 2) * stack.pixel
            values = *selection.values(result._at(model, middle)), result.blur_variance
            spectrum = kernels.setup(stages, np.concatenate([*map(np.ravel, values)], dtype=dtype))[
                0
            ]
        rows = np.pad(bead.planes, ((0, padded_frames(count) - count), (0, 0)), "edge")
        planes = Planes(*rows.T, *np.outer([*bead.background_slope, 1], np.ones(len(rows))))
        dark = np.array(planes._replace(**dict.fromkeys(Planes._fields[4:7], 0 * planes.z)), dtype)
        light[inside] += np.asarray(render_planes(imager, spectrum, Planes(*dark)))[part]
        closer = distance[part[1:]] < nearest[inside]
        background[inside] = np.where(
            closer, planes.background_image(imager.window)[part], background[inside]
        )
        nearest[inside] = np.minimum(nearest[inside], distance[part[1:]])
    gain, offset = (
        np.broadcast_to(values, stack.shape[1:])[box[1:]]
        for values in (stack.camera.photons_per_count, stack.camera.offset)
    )
    return ((light + background) / gain + offset).astype(np.float32)
