"""The wavefront as an image."""

import numpy as np

from ..methods.planning._guess import guessed
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..optics._stratified import layer_path, trace_rays

_MOST_PIXELS = 4096
_ROWS_AT_ONCE = 64


def wavefront(microscope: Microscope, pupil: Pupil | None = None, pixels: int = 256) -> np.ndarray:
    """The optical path over the pupil in µm, as a (y, x) image that is NaN outside the NA.

    It is the sum of the Zernike modes, the phase of any masks, and the layers' path without its
    piston and defocus. The NA touches the image's edges, and columns rise with s_x.
    """
    if not (isinstance(pixels, int | np.integer) and 2 < pixels <= _MOST_PIXELS):
        raise ValueError(f"pixels={pixels!r} must be the pupil's diameter, 3 to {_MOST_PIXELS}.")
    scope, pupil, _ = guessed(microscope, (pupil or Pupil()).replace(amplitude=()), None)
    y, x = (2 * np.indices((pixels, pixels)) + 1) / pixels - 1
    inside = np.hypot(y, x) <= 1
    y, x = y[inside], x[inside]
    rays = trace_rays(scope, scope.na * x, scope.na * y)
    layers, plain = layer_path(scope, rays)[1].real, np.stack([np.ones_like(x), rays.z], axis=1)
    travels = rays.s2 < scope.effective_na**2
    layers = layers - plain @ np.linalg.lstsq(plain[travels], layers[travels], rcond=None)[0]
    blocks = np.array_split(np.stack([x, y]), -(-pixels // _ROWS_AT_ONCE), axis=1)
    own = [
        pupil.wavefront(*at) + np.angle(pupil.apodization(*at)) / scope.wavenumber for at in blocks
    ]
    image = np.full((pixels, pixels), np.nan)
    image[inside] = layers + np.concatenate(own)
    return image
