"""What the background does across the image in all planes alike, as under dust."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...numerics._arrays import AnyArray
from ._detect import Spot

_FAR = 13
"""From a bead, in wavelength / NA, where its own halo is as good as flat."""
_BRIGHT_SPOT, _LEAST_FAR_SHARE = 0.15, 0.2
_NOTICEABLE = 0.01
"""The unevenness, over a typical bead's height, from which on shadows are looked for."""
_WIDEST_SHADOW = 5
"""In wavelength / NA."""
_DEEP = 1.5
"""In units of the unevenness."""


class Background(NamedTuple):
    unevenness: float
    """Its RMS beyond the noise, far from the beads, in counts. It is 0 if no place is that far."""
    shadows: np.ndarray
    """The (y, x) pixels that are darker than any smooth background explains."""


def examine_background(
    image: np.ndarray,
    sigma: float,
    spots: list[Spot],
    resolution: float,
    pixel: tuple[float, float],
) -> Background:
    """`image` is the mean over z, with noise `sigma`, and `resolution` is wavelength / NA."""
    near = np.zeros(image.shape, bool)
    even = Background(0.0, near.copy())
    bright = [spot for spot in spots if spot.height > _BRIGHT_SPOT * spots[0].height]
    for spot in bright:
        near[tuple(np.round(spot.position[1:] / pixel).astype(int))] = True
    far = np.asarray(ndimage.distance_transform_edt(~near, pixel)) > _FAR * resolution
    if not bright or far.mean() < _LEAST_FAR_SHARE:
        return even
    box: AnyArray = np.round(resolution / np.array(pixel)).astype(int) | 1
    still = ndimage.uniform_filter(image, box)
    # Only dips count, and twice, since a bright spot may be a bead.
    dips = np.minimum(still - ndimage.uniform_filter(still, _FAR * box), 0)
    unevenness = float(max(2 * np.mean(dips[far] ** 2) - sigma**2 / box.prod(), 0) ** 0.5)
    if unevenness < _NOTICEABLE * np.median([spot.height for spot in bright]):
        return even._replace(unevenness=unevenness)
    depth = ndimage.grey_closing(still, size=tuple(_WIDEST_SHADOW * box)) - still
    noise = sigma / np.sqrt(box.prod())
    deep = depth > max(_DEEP * unevenness, 6 * noise)
    return Background(unevenness, ndimage.maximum_filter(deep, tuple(box)))
