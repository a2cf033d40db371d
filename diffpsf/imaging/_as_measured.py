"""A fitted PSF with the blur and the sectioning that its microscope adds."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..methods._model import Model
from ..metrics._focus import best_focus
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._bead import BeadImager
from ._bead_model import sectioning_terms

_BLUR_REACH = 4.0
"""In standard deviations."""


def measured_psf(
    model: Model,
    scope: Microscope,
    pupil: Pupil,
    blur_variance: np.ndarray,
    sectioning: list[float],
    integrate_pixels: bool,
) -> Array:
    """On the model's grid, as the fit renders a bead of no size."""
    grid, (axial, lateral) = model.grid, _BLUR_REACH * np.sqrt(np.abs(blur_variance))
    z_range = grid.z.min() - axial, grid.z.max() + axial
    imager = BeadImager.plan(model.cutoff, z_range, grid.shape[1:], grid.spacing[1:], 0.0, lateral)
    imager = imager._replace(camera=integrate_pixels)
    waves = imager.spectrum(model.on(imager.canvas)(), jnp.asarray(blur_variance, float))
    psf = jnp.maximum(imager.render(waves, jnp.asarray(np.outer(grid.z, [1, 0, 0]), float)), 0)
    if not sectioning:
        return psf
    distance = (grid.z - best_focus(scope, pupil)) * float(scope.cutoff[0])
    # Past the planes that were seen, nothing keeps the fitted curve from rising again.
    outwards = np.linspace(0, np.abs(distance).max(), 256)
    lost = np.maximum.accumulate(sectioning_terms(outwards) @ sectioning)
    return psf * np.exp(-np.interp(np.abs(distance), outwards, lost))[:, None, None]
