"""Whether the stack holds enough to measure the aberrations, and if not, what it lacks."""

from typing import NamedTuple

from ._finding import Finding

LARGEST_ERROR = 0.04
"""Of the wavefront, in waves RMS. Beyond it the fit has several optima, and its errors do not hold."""
_AIM = 0.5
"""The share of that error to aim for with more light."""
_LEAST_REACH, _GOOD_REACH = 1.0, 2.0
"""In depths of focus, on each side of the focus."""
_LEAST_WIDTH, _GOOD_WIDTH = 3.0, 8.0
"""In wavelength / NA."""
_BRIGHT = 3000
"""Photons a plane that are enough with a good scan and a usual background."""


class Supply(NamedTuple):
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


def shortage(supply: Supply, wavelength: float) -> Finding | None:
    if supply.error < LARGEST_ERROR:
        return None
    factor = (supply.error / (_AIM * LARGEST_ERROR)) ** 2
    known = f"the wavefront is known only to ± {1e3 * supply.error * wavelength:.0f} nm RMS"
    light = f"at least {factor:.0f} times the light"
    if min(supply.reach) < _LEAST_REACH * supply.depth and supply.photons > _BRIGHT / 3:
        before, past = (max(side, 0) for side in supply.reach)
        return Finding(
            "too_little_range",
            f"The scan reaches {before:.2g} µm to one side of the focus and {past:.2g} µm to the other, "
            f"so {known}. Record ± {_GOOD_REACH * supply.depth:.2g} µm around the focus.",
            _GOOD_REACH * supply.depth,
        )
    if supply.width < _LEAST_WIDTH * supply.resolution and supply.photons > _BRIGHT / 3:
        return Finding(
            "too_small",
            f"The image is only {supply.width:.2g} µm wide around the bead, so {known}. Leave "
            f"{_GOOD_WIDTH * supply.resolution:.2g} µm, or collect {light}.",
            _GOOD_WIDTH * supply.resolution / supply.width,
        )
    return Finding(
        "too_dim",
        f"With about {supply.photons:,.0f} photons a plane on this background, {known}. It takes "
        f"{light}: a longer exposure, brighter beads or more of them.",
        factor,
    )
