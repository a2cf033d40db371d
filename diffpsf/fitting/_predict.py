"""Rendering a fit back into its stack."""

import jax.numpy as jnp
import numpy as np

from .._types import Foreign
from ..methods._catalogue import METHODS
from ..methods.polar._polar import Polar
from ..numerics._arrays import centred, on_host
from ..parameters._selection import PLAUSIBLE, Selection
from .beads._windows import overlap
from .solve._likelihood import Forward, Planes, bead_light, spectrum
from .solve._sampling import Builder, Optics
from .solve._unknowns import Lens, packed


def predict_stack(result: Foreign, index: int, box: tuple[slice, ...] | None = None) -> np.ndarray:
    """A `FitResult`'s stack, or a box in it. All beads' light adds up, on the nearest's background."""
    stack, imager = result.stacks[index], result.imager
    builder = Builder(METHODS.get(result.method, Polar), result.modality)
    optics = on_host(Optics(result.microscope, result.pupil))
    assert optics is not None
    # The fit's own forward model, so that its compiled program serves again.
    free = result.provenance["free"]
    names = tuple(name for name in PLAUSIBLE if name in free)
    forward = Forward(builder.build(optics, imager.canvas), imager, names, "blur" in free)
    selection, blur = Selection.of(optics, names), result.blur_variance[: 2 * forward.blurs]
    box = box or tuple(slice(0, size) for size in stack.shape)
    first, shape = [part.start for part in box], tuple(part.stop - part.start for part in box)
    light = np.zeros(shape, np.float32)
    background, nearest = np.full_like(light, np.nan), np.full_like(light, np.inf)
    distance = np.hypot(centred(imager.window[0])[:, None], centred(imager.window[1]))

    waves = None
    for bead in (bead for bead in result.beads if bead.stack == index):
        count = len(bead.planes)
        inside, part = overlap(
            tuple(np.subtract(bead.corner, first)), (count, *imager.window), shape
        )
        if any(span.stop <= span.start for span in inside):
            continue
        if waves is None or result.field_order:
            middle = (np.array(bead.corner[1:]) + np.array(imager.window) // 2) * stack.pixel
            lens = Lens(selection.values(optics._replace(pupil=result.pupil_at(middle))), blur)
            waves, _ = spectrum(forward, packed(lens).astype(jnp.result_type(float)))
        slope_y, slope_x = (np.full(count, slope) for slope in bead.background_slope)
        planes = Planes.of(bead.planes)._replace(slope_y=slope_y, slope_x=slope_x)
        light[inside] += bead_light(imager, waves, planes)[part]
        closer = distance[part[1:]] < nearest[inside]
        level = planes.backdrop(imager.window)[part]
        background[inside] = np.where(closer, level, background[inside])
        nearest[inside] = np.minimum(nearest[inside], distance[part[1:]])
    gain, offset = (
        np.broadcast_to(values, stack.shape[1:])[box[1:]]
        for values in (stack.camera.photons_per_count, stack.camera.offset)
    )
    return ((light + background) / gain + offset).astype(np.float32)
