"""Telling the beads among the spots from clumps, specks and dirt."""

from collections.abc import Sequence

import numpy as np

from ._detect import Spot

_FAINTEST = 0.02
"""Beside a sound bead, anything this much fainter is dirt."""
_ABOVE_UNEVENNESS = 5.0
# Sharpness is relative to that of the sharpest spots that can be beads.
_SAME_KIND, _CLUMP, _DIFFUSE = 0.85, 0.78, 0.55
_CLUMP_LIGHT = 1.5
_TOO_SHARP = 1.35
"""Relative to a point under perfect optics."""
_USUAL_SHARPNESS = 0.9
_LEAST_LENGTH = 1.0
"""In depths of focus. What is shorter has not come through a widefield objective as a point does."""
_CLEAR = 50.0
"""The summed significance at which sharp spots outvote a wide one however bright it is."""
_LONE_WITNESS = 0.1
"""Sharp spots outvote a wide one if their number times their summed height is this share of its own."""


def reasons_to_drop(
    spots: Sequence[Spot], unevenness: Sequence[float], large: bool
) -> dict[int, str]:
    """By the spots' places in the list. Some spot always remains.

    `unevenness` is that of each stack's background, in counts. `large` beads are wide by themselves.
    """

    def at_least(spot: Spot) -> float:
        return spot.sharpness * (1 - 2 / spot.significance)

    def at_most(spot: Spot) -> float:
        return spot.sharpness * (1 + 2 / spot.significance)

    reasons = {
        i: "speck: it is sharper than these optics can make anything"
        for i, spot in enumerate(spots)
        if at_least(spot) > _TOO_SHARP
    }
    reasons |= {
        i: "faint: it hardly stands out from the uneven background"
        for i, spot in enumerate(spots)
        if spot.height < _ABOVE_UNEVENNESS * unevenness[spot.stack]
    }
    sound = [spot for i, spot in enumerate(spots) if i not in reasons and spot.flaw is None]
    if not sound:
        return reasons if len(reasons) < len(spots) else {}
    # The sharpest population that is more than a lone bit of dirt.
    top = max(spot.height for spot in sound)
    kinds = (
        [spot for spot in sound if at_most(spot) >= _SAME_KIND * best]
        for best in sorted(map(at_least, sound), reverse=True)
    )

    def convincing(kind: list[Spot]) -> bool:
        points = [spot for spot in kind if spot.length > _LEAST_LENGTH]
        by_light = sum(spot.height for spot in kind) * len(points) >= _LONE_WITNESS * top
        return by_light or sum(spot.significance for spot in points) > _CLEAR

    kind = sound if large else next(filter(convincing, kinds), sound)
    brightest = max(spot.height for spot in kind)
    usual = float(np.median([spot.height for spot in kind]))
    sharpness = min(float(np.median([spot.sharpness for spot in kind])), _USUAL_SHARPNESS)
    for i, spot in enumerate(spots):
        if i in reasons:
            continue
        if spot.height < _FAINTEST * brightest:
            reasons[i] = f"faint: it has under {_FAINTEST:.0%} of the brightest bead's light"
        elif spot.flaw or any(spot is one for one in kind):
            continue
        elif at_most(spot) < _CLUMP * sharpness and spot.height > _CLUMP_LIGHT * usual:
            reasons[i] = (
                f"clump: it is wider than the beads, and {spot.height / usual:.0f} times as bright"
            )
        elif at_most(spot) < _DIFFUSE * sharpness:
            reasons[i] = "speck: it is much wider than the beads"
    return reasons
