"""A fitted PSF with the blur and the optical sectioning that its microscope adds."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..methods._model import Model
from ..metrics._focus import best_focus
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._bead import BeadImager
from ._bead_model import BLUR_RADIUS_IN_SIGMAS, sectioning_terms


def measured_psf(
    model: Model,
    scope: Microscope,
    pupil: Pupil,
    blur_variance: np.ndarray,
    sectioning: list[float],
    integrate_pixels: bool,
) -> Float[Array, "z y x"]:
    """Return the image of a point on the model's grid, with blur and sectioning as in `BeadModel`."""
    grid, (axial, lateral) = model.grid, BLUR_RADIUS_IN_SIGMAS * np.sqrt(np.abs(blur_variance))
    z_range = grid.z.min() - axial, grid.z.max() + axial
    imager = BeadImager.plan(model.cutoff, z_range, grid.shape[1:], grid.spacing[1:], 0.0, lateral)
    imager = imager._replace(camera=integrate_pixels)
    spectrum = imager.spectrum(model.on(imager.canvas)(), jnp.asarray(blur_variance, float))
    psf = jnp.maximum(imager.render(spectrum, jnp.asarray(np.outer(grid.z, [1, 0, 0]), float)), 0)
    if not sectioning:
        return psf
    distance = (grid.z - best_focus(scope, pupil)) * float(scope.cutoff[0])
    # Beyond the measured planes the fitted attenuation could fall again, so it is made monotonic.
    outwards = np.linspace(0, np.abs(distance).max(), 256)
    attenuation = np.maximum.accumulate(sectioning_terms(outwards) @ sectioning)
    return psf * np.exp(-np.interp(np.abs(distance), outwards, attenuation))[:, None, None]
