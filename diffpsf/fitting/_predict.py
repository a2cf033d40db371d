"""Rendering a fit back into its stack."""

import jax.numpy as jnp
import numpy as np

from .._types import Foreign
from ..imaging._bead import BeadImager
from ..methods._catalogue import METHODS
from ..methods.polar._polar import Polar
from ..numerics._arrays import centred, on_host
from ..numerics._programs import Program
from ..parameters._selection import PLAUSIBLE, Selection
from .beads._windows import overlap
from .solve._likelihood import Forward, Planes, spectrum
from .solve._sampling import Builder, Optics
from .solve._unknowns import Lens, packed

_render = Program(BeadImager.render, static=1)


def predict_stack(result: Foreign, index: int) -> np.ndarray:
    """Of a `FitResult`. The light of all beads adds up, over the background of the nearest."""
    stack, imager = result.stacks[index], result.imager
    builder = Builder(METHODS.get(result.method, Polar), result.modality)
    optics = on_host(Optics(result.microscope, result.pupil))
    assert optics is not None
    # The fit's own forward model, so that its compiled program serves again.
    free = result.provenance["free"]
    names = tuple(name for name in PLAUSIBLE if name in free)
    forward = Forward(builder.build(optics, imager.canvas), imager, names, "blur" in free)
    selection, blur = Selection.of(optics, names), result.blur_variance[: 2 * forward.blurs]
    light = np.zeros(stack.shape, np.float32)
    background, nearest = np.full_like(light, np.nan), np.full_like(light, np.inf)
    distance = np.hypot(centred(imager.window[0])[:, None], centred(imager.window[1]))

    waves = None
    for bead in (bead for bead in result.beads if bead.stack == index):
        if waves is None or result.field_order:
            middle = (np.array(bead.corner[1:]) + np.array(imager.window) // 2) * stack.pixel
            lens = Lens(selection.values(optics._replace(pupil=result.pupil_at(middle))), blur)
            waves, _ = spectrum(forward, packed(lens).astype(jnp.result_type(float)))
        slope_y, slope_x = (np.full(len(bead.planes), slope) for slope in bead.background_slope)
        planes = Planes.of(bead.planes)._replace(slope_y=slope_y, slope_x=slope_x)
        image = np.asarray(_render(imager, waves, bead.planes[:, :3]))
        inside, part = overlap(bead.corner, image.shape, stack.shape)
        light[inside] += (np.exp(planes.log_photons[:, None, None]) * image)[part]
        closer = distance[part[1:]] < nearest[inside]
        level = planes.backdrop(imager.window)[part]
        background[inside] = np.where(closer, level, background[inside])
        nearest[inside] = np.minimum(nearest[inside], distance[part[1:]])
    counts = (light + background) / stack.camera.photons_per_count + stack.camera.offset
    return counts.astype(np.float32)
