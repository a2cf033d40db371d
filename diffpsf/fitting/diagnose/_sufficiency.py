"""Whether the stack holds enough to measure the aberrations, and if not, what it lacks."""

from typing import NamedTuple

from . import _thresholds as thresholds
from ._finding import Finding

_TARGET_SHARE = 0.5
"""The share of the largest allowed error to aim for with more light."""


class DataSufficiency(NamedTuple):
    """What the stack gave the fit."""

    error: float
    """From noise, over Noll 5 to 22, in waves RMS."""
    photons: float
    """Per plane, of all beads together."""
    reach: tuple[float, float]
    """Of the scan before and past the focus, in µm."""
    depth: float
    """Of the focus, in µm."""
    width: float
    """Of the image around the beads, in µm."""
    resolution: float
    """Wavelength / NA."""


def insufficiency_finding(data: DataSufficiency, wavelength: float) -> Finding | None:
    if data.error < thresholds.MAX_WAVEFRONT_ERROR:
        return None
    factor = (data.error / (_TARGET_SHARE * thresholds.MAX_WAVEFRONT_ERROR)) ** 2
    known = f"the wavefront is known only to ± {1e3 * data.error * wavelength:.0f} nm RMS"
    light = f"at least {factor:.0f} times the light"
    if (
        min(data.reach) < thresholds.MIN_SCAN_REACH * data.depth
        and data.photons > thresholds.ENOUGH_PHOTONS
    ):
        before, past = (max(side, 0) for side in data.reach)
        return Finding(
            "too_little_range",
            f"The scan reaches {before:.2g} µm to one side of the focus and {past:.2g} µm to the other, "
            f"so {known}. Record ± {thresholds.GOOD_SCAN_REACH * data.depth:.2g} µm around the focus.",
            thresholds.GOOD_SCAN_REACH * data.depth,
        )
    if (
        data.width < thresholds.MIN_IMAGE_WIDTH * data.resolution
        and data.photons > thresholds.ENOUGH_PHOTONS
    ):
        return Finding(
            "too_small",
            f"The image is only {data.width:.2g} µm wide around the bead, so {known}. Leave "
            f"{thresholds.GOOD_IMAGE_WIDTH * data.resolution:.2g} µm, or collect {light}.",
            thresholds.GOOD_IMAGE_WIDTH * data.resolution / data.width,
        )
    return Finding(
        "too_dim",
        f"With about {data.photons:,.0f} photons a plane on this background, {known}. It takes "
        f"{light}: a longer exposure, brighter beads or more of them.",
        factor,
    )
