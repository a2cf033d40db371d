"""Classification of the detected spots into beads, clumps of beads, and specks of dirt.

A spot's sharpness is about 1 for a point under perfect optics, and less for anything wider. Its
significance is its peak's height over the noise. A population is all spots above some sharpness, and the
beads are the sharpest population that is too bright or too significant to be stray dirt. A spot with a
flaw, such as saturation, is fitted only if there is no better one.
"""

from collections.abc import Sequence

import numpy as np

from ._spots import Spot

_MIN_HEIGHT = 0.02  # as a fraction of the brightest bead's; anything fainter is dirt
_MIN_SIGNIFICANCE_IN_DIM_STACK = 20.0  # A clearer spot is compared only with its own stack's beads.
_MIN_HEIGHT_OVER_UNEVENNESS = 5.0
_MIN_CLUMP_HEIGHT = 1.5  # relative to the median bead
_MAX_SHARPNESS = 1.35
_TYPICAL_BEAD_SHARPNESS = 0.9
# These three are fractions of the beads' sharpness.
_MIN_POPULATION_SHARPNESS, _MAX_CLUMP_SHARPNESS, _MAX_SPECK_SHARPNESS = 0.85, 0.78, 0.55
_MIN_POINT_LENGTH = 1.0  # axial FWHM in depths of focus; no widefield image of a point is shorter
# A population counts as the beads if its spots above that length have a summed significance over the
# first number, or if their count × the population's summed height / the top height reaches the second.
_MIN_VOTE_SIGNIFICANCE, _MIN_VOTE_HEIGHT = 50.0, 0.1


def reasons_to_drop(
    spots: Sequence[Spot], unevenness: Sequence[float], large_beads: bool
) -> dict[int, str]:
    """Return the reason against each spot that is no bead, by index. At least one spot always remains.

    `unevenness` is the RMS variation of each stack's background, in counts. With `large_beads`, which
    may be wider than dirt, sharp spots are not preferred.
    """

    # The sharpness has a relative error of about 1 / significance. These bounds allow twice that.
    def min_sharpness(spot: Spot) -> float:
        return spot.sharpness * (1 - 2 / spot.significance)

    def max_sharpness(spot: Spot) -> float:
        return spot.sharpness * (1 + 2 / spot.significance)

    too_sharp = "speck: it is sharper than any image that these optics can form"
    reasons = {i: too_sharp for i, spot in enumerate(spots) if min_sharpness(spot) > _MAX_SHARPNESS}
    for i, spot in enumerate(spots):
        if spot.height < _MIN_HEIGHT_OVER_UNEVENNESS * unevenness[spot.stack]:
            reasons[i] = "faint: it hardly stands out from the uneven background"
    candidates = [spot for i, spot in enumerate(spots) if i not in reasons and spot.flaw is None]
    if not candidates:
        return reasons if len(reasons) < len(spots) else {}
    highest = max(spot.height for spot in candidates)
    populations = (
        [spot for spot in candidates if max_sharpness(spot) >= _MIN_POPULATION_SHARPNESS * sharpest]
        for sharpest in sorted(map(min_sharpness, candidates), reverse=True)
    )

    def wins_vote(population: list[Spot]) -> bool:
        points = [spot for spot in population if spot.length > _MIN_POINT_LENGTH]
        bright = sum(spot.height for spot in population) * len(points) >= _MIN_VOTE_HEIGHT * highest
        return bright or sum(spot.significance for spot in points) > _MIN_VOTE_SIGNIFICANCE

    beads = candidates if large_beads else next(filter(wins_vote, populations), candidates)
    brightest = max(bead.height for bead in beads)
    brightest_in_stack = {b.stack: b.height for b in sorted(beads, key=lambda bead: bead.height)}
    median_height = float(np.median([bead.height for bead in beads]))
    sharpness = min(float(np.median([bead.sharpness for bead in beads])), _TYPICAL_BEAD_SHARPNESS)
    for i, spot in enumerate(spots):
        if i in reasons:
            continue
        ratio = spot.height / median_height
        is_clear = spot.significance > _MIN_SIGNIFICANCE_IN_DIM_STACK  # Exposures may differ.
        standard = brightest_in_stack.get(spot.stack, brightest) if is_clear else brightest
        if spot.height < _MIN_HEIGHT * standard:
            reasons[i] = f"faint: it is less than {_MIN_HEIGHT:.0%} as bright as the brightest bead"
        elif spot.flaw or any(spot is bead for bead in beads):
            continue
        elif max_sharpness(spot) < _MAX_CLUMP_SHARPNESS * sharpness and ratio > _MIN_CLUMP_HEIGHT:
            reasons[i] = f"clump: it is wider than the beads, and {ratio:.0f} times as bright"
        elif max_sharpness(spot) < _MAX_SPECK_SHARPNESS * sharpness:
            reasons[i] = "speck: it is much wider than the beads"
    return reasons
