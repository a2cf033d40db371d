"""The total wavefront aberration of a microscope and its pupil, as an image."""

import numpy as np

from ..methods.planning._guess import guessed
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..optics._stratified import layer_path, trace_rays

_MAX_PIXELS = 4096
_ROWS_PER_BLOCK = 64


def wavefront(microscope: Microscope, pupil: Pupil | None = None, pixels: int = 256) -> np.ndarray:
    """Return the optical path over the pupil in µm, as a (y, x) image that is NaN outside the NA.

    The path is the sum of the Zernike modes, the phase of any masks, and the layers' path without its
    piston and defocus. The pupil's edge touches the image's edges, and x increases with the column.
    """
    if not (isinstance(pixels, int | np.integer) and 2 < pixels <= _MAX_PIXELS):
        raise ValueError(f"pixels={pixels!r} must be the pupil's diameter, 3 to {_MAX_PIXELS}.")
    scope, pupil, _ = guessed(microscope, (pupil or Pupil()).replace(amplitude=()), None)
    y, x = (2 * np.indices((pixels, pixels)) + 1) / pixels - 1
    inside = np.hypot(y, x) <= 1
    y, x = y[inside], x[inside]
    rays = trace_rays(scope, scope.na * x, scope.na * y)
    layers, propagates = np.real(layer_path(scope, rays)[1]), rays.s2 < scope.effective_na**2
    piston_and_defocus = np.stack([np.ones_like(x), rays.z], axis=1)
    weights = np.linalg.lstsq(piston_and_defocus[propagates], layers[propagates], rcond=None)[0]
    blocks = np.array_split(np.stack([x, y]), -(-pixels // _ROWS_PER_BLOCK), axis=1)
    pupil_path = [
        pupil.wavefront(*at) + np.angle(pupil.apodization(*at)) / scope.wavenumber for at in blocks
    ]
    image = np.full((pixels, pixels), np.nan)
    image[inside] = layers - piston_and_defocus @ weights + np.concatenate(pupil_path)
    return image
