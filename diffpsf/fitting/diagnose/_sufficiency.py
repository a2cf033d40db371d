"""The finding, or message to the user, for a stack with too little data to measure aberrations."""

from typing import NamedTuple

from . import _thresholds as thresholds
from ._finding import Finding

_TARGET_UNCERTAINTY = 0.5 * thresholds.MAX_WAVEFRONT_ERROR  # what the advice on exposure aims for


class DataSufficiency(NamedTuple):
    error: float  # the wavefront's standard error from noise, over Noll 5 to 22, in wavelengths RMS
    photons: float  # per plane, of all beads together
    reach: tuple[float, float]  # how far the scan goes before and past the focus, in µm
    depth: float  # the depth of focus, in µm
    width: float  # of the image around the beads, in µm
    resolution: float  # wavelength / NA, in µm


def insufficiency_finding(data: DataSufficiency, wavelength: float) -> Finding | None:
    """Say what the stack lacks, or return None if the wavefront is known precisely enough."""
    if data.error < thresholds.MAX_WAVEFRONT_ERROR:
        return None
    factor, bright = (
        (data.error / _TARGET_UNCERTAINTY) ** 2,
        data.photons > thresholds.ENOUGH_PHOTONS,
    )
    effect = f"the wavefront is known only to ± {1e3 * data.error * wavelength:.0f} nm RMS"
    more_light = f"at least {factor:.0f} times the light"
    if bright and min(data.reach) < thresholds.MIN_SCAN_RANGE * data.depth:
        before, past = (max(side, 0) for side in data.reach)
        needed = thresholds.GOOD_SCAN_RANGE * data.depth
        text = (
            f"The scan extends {before:.2g} µm to one side of the focus and {past:.2g} µm to the other, "
            f"so {effect}. Record ± {needed:.2g} µm around the focus."
        )
        return Finding("too_little_range", text, needed)
    if bright and data.width < thresholds.MIN_IMAGE_WIDTH * data.resolution:
        needed = thresholds.GOOD_IMAGE_WIDTH * data.resolution
        text = (
            f"The image is only {data.width:.2g} µm wide around the bead, so {effect}. Use an image "
            f"{needed:.2g} µm wide, or collect {more_light}."
        )
        return Finding("too_small", text, needed / data.width)
    text = (
        f"With about {data.photons:,.0f} photons per plane on this background, {effect}. Collect "
        f"{more_light}, with a longer exposure, brighter beads or more beads."
    )
    return Finding("too_dim", text, factor)
