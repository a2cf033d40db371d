"""Judging how good an example of a single bead each spot is, and picking a sample of the best."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import spatial

from ._clusters import compare_with_single_beads
from ._photometry import Photometry
from ._spots import Spot

_MIN_CLUSTER_PROBABILITY = 0.7  # for rejecting a spot
_MIN_TRUSTED_SIGNIFICANCE = 15.0  # A weaker spot may be noise or dirt, so it sets no standard.
_MAX_LOBE_DISTANCE = 6.0  # in wavelength / NA; a dimmer spot this near may be part of the same PSF
_NEIGHBOURS = 12  # Only so many of a spot's nearest neighbours are examined.
_ISOLATION_DISTANCE = 10.0  # in wavelength / NA; an equal neighbour this far away does no harm
_HARMLESS_WIDTH_DIFFERENCE, _MIN_NOTABLE_LIGHT = 0.04, 1.4  # relative to a typical single bead
_TARGETS_PER_SIDE = 33  # This gives a target at the centre, and enough for 1000 beads.
_TARGET_EXTENT = 0.7  # as a fraction of the field


def judge_spots(
    spots: Sequence[Spot],
    photometry: Photometry,
    places: Float[np.ndarray, "spot 2"],
    all_spots: Sequence[Spot],
    resolution: float,
) -> tuple[list[str | None], Float[np.ndarray, " spot"]]:
    """Return the reason against each of one stack's `spots` that is a cluster, and each spot's penalty.

    The penalty is 0 for every typical, isolated bead with good signal, and 1 for a clearly worse choice.
    `places` run from -1 to 1 over the field, and `all_spots` includes the stack's rejected spots.
    """
    positions, others = ([spot.position[1:] for spot in group] for group in (spots, all_spots))
    # The nearest spot is the spot itself. A missing neighbour has the last index, and lies at infinity.
    found = spatial.KDTree(others).query(positions, _NEIGHBOURS + 1)
    distances, nearest = (np.asarray(array)[:, 1:] for array in found)
    distances, heights = distances / resolution, np.array([spot.height for spot in spots])
    relative_heights = np.append([spot.height for spot in all_spots], 0)[nearest] / heights[:, None]
    may_be_lobe = np.any((relative_heights > 1) & (distances < _MAX_LOBE_DISTANCE), axis=1)
    significance = np.array([spot.significance for spot in spots])
    trusted = ~may_be_lobe & (significance > _MIN_TRUSTED_SIGNIFICANCE)
    probability, excess = compare_with_single_beads(photometry, places, trusted)
    is_cluster = probability > _MIN_CLUSTER_PROBABILITY
    reasons = [
        _cluster_reason(row) if bad else None for row, bad in zip(excess, is_cluster, strict=True)
    ]

    # Weighting by the height keeps many dim specks from lowering the standard of a good signal.
    votes = heights * np.where(is_cluster, 1e-9, 1 - probability)
    good_height = 0.5 * np.quantile(heights, 0.5, weights=votes, method="inverted_cdf")
    # A neighbour's halo falls with the square of the distance. A neighbour within a factor of two in
    # brightness counts as equal, so that the penalty is the same in every colour.
    strengths = relative_heights / np.clip(relative_heights, 0.5, 2)
    crowding = np.max(strengths * (_ISOLATION_DISTANCE / distances) ** 2, axis=1)
    odd_width = (np.abs(excess) - 2 * photometry.errors)[:, 1:].max(axis=1)
    penalties = [
        5 * (probability - 0.1),
        10 * (odd_width - _HARMLESS_WIDTH_DIFFERENCE),
        2 * np.log(good_height / heights),
        np.log(np.maximum(crowding, 1)),
        may_be_lobe,
    ]
    return reasons, np.maximum(penalties, 0).sum(axis=0)


def _cluster_reason(excess: Float[np.ndarray, "5"]) -> str:
    # A spot's widest direction exceeds its mean width by its ellipticity.
    light, width, length = np.exp(excess[0]), excess[1] + np.hypot(*excess[3:]), excess[2]
    shape = "wider" if width > length else "longer along z"
    if light < _MIN_NOTABLE_LIGHT:
        return f"doublet: it is {shape} than a typical single bead"
    kind = "doublet" if light < 2.5 else "clump"
    reason = f"{kind}: it has {light:.1f} times the light of a typical single bead"
    return (
        f"{reason}, and is {shape}" if max(width, length) > _HARMLESS_WIDTH_DIFFERENCE else reason
    )


def spread_sample(
    stacks: Sequence[int],
    places: Float[np.ndarray, "spot 2"],
    penalties: Float[np.ndarray, " spot"],
    count: int,
) -> list[int]:
    """Return the sorted indices of `count` spots with low penalties, from all over the field and stacks.

    Fixed targets cover the field from its centre on, and each takes the nearest good spot. Among good
    spots only the position decides, so every colour of the same beads tends to give the same choice.
    """
    if len(places) <= count:
        return list(range(len(places)))
    side = np.linspace(-_TARGET_EXTENT, _TARGET_EXTENT, _TARGETS_PER_SIDE)
    lattice = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    target, gaps = np.zeros(2), np.full(len(lattice), np.inf)
    chosen, costs, taken_from_stack = [], penalties.copy(), np.zeros(len(places))
    for _ in range(count):
        distances = np.linalg.norm(places - target, axis=1) / 2
        chosen.append(best := int(np.argmin(costs + distances + 2 * np.log1p(taken_from_stack))))
        costs[best] = np.inf
        taken_from_stack += np.equal(stacks, stacks[best])
        gaps = np.minimum(gaps, np.linalg.norm(lattice - target, axis=1))
        target = lattice[gaps.argmax()]  # the point that is farthest from all earlier targets
    return sorted(chosen)
