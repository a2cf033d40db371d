"""Rendering a fit back into its stack."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..imaging._bead import BeadImager
from ..methods._catalogue import METHODS
from ..methods._polar import Polar
from ..numerics._arrays import centred
from ._free import OPTICAL, flatten
from ._likelihood import Forward, spectrum
from ._sampling import Builder
from ._windows import overlap

_render = jax.jit(BeadImager.render, static_argnums=0)


def predict_stack(result: Any, index: int) -> np.ndarray:
    """The light of all beads adds up, over the background of the nearest."""
    stack, imager = result.stacks[index], result.imager
    builder = Builder(METHODS.get(result.method, Polar), result.modality)
    model = builder.build((result.microscope, result.pupil), imager.canvas)
    # The fit's own forward model, so that its compiled program serves again.
    groups = tuple(name for name in OPTICAL if name in result.provenance["free"])
    forward = Forward(model, result.modality, imager, groups, "blur" in result.provenance["free"])
    blur = result.blur_variance if forward.blur else []
    light = np.zeros(stack.shape, np.float32)
    background, nearest = np.full_like(light, np.nan), np.full_like(light, np.inf)
    distance = np.hypot(centred(imager.window[0])[:, None], centred(imager.window[1]))

    waves = None
    for bead in (bead for bead in result.beads if bead.stack == index):
        if waves is None or result.field_order:
            middle = (np.array(bead.corner[1:]) + np.array(imager.window) // 2) * stack.pixel
            vector = flatten((result.microscope, result.pupil_at(middle)), groups)
            waves, _ = spectrum(forward, np.append(vector, blur).astype(jnp.result_type(float)))
        image = np.asarray(_render(imager, waves, bead.planes[:, :3]))
        inside, part = overlap(bead.corner, image.shape, stack.shape)
        light[inside] += (np.exp(bead.planes[:, 3, None, None]) * image)[part]
        closer = distance[part[1:]] < nearest[inside]
        level = bead.planes[part[0], 4, None, None]
        background[inside] = np.where(closer, level, background[inside])
        nearest[inside] = np.minimum(nearest[inside], distance[part[1:]])
    counts = (light + background) / stack.camera.photons_per_count + stack.camera.offset
    return counts.astype(np.float32)
