"""Finding which spots of two colour channels are the same beads, however the cameras are mounted.

A spot is the complex number x + iy from the field's centre, in units of wavelength / NA. A spot z of the
first channel, or its conjugate if a camera is mirrored, appears in the second at b + a z + c z̄. So b is
the shift, a is the rotation and magnification, and c is a slight shear.

Guesses at the map are grown into matches by iterated closest points. Each match is judged by its Bayes
factor against unrelated spots, which accounts for their density and for all maps that could be tried:
unrelated spots, scattered at random, reach a factor of F at most once in F times.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int
from scipy.spatial import KDTree
from scipy.special import gammaln

Spots = Complex[np.ndarray, " _"]
Pairs = Int[np.ndarray, "_ 2"]  # Each row holds a spot's index in the first and the second channel.

USUAL_SLOPE = 0.003  # the σ of the magnification and rotation between colours on one camera
MAX_LONE_SHIFT = 12.0  # If each channel shows only one spot, they are paired up to this distance.
_MAX_USUAL_SHIFT = 2.0  # Colours on one camera lie closer together than this.
_MAX_MAGNIFICATION = 1.5  # of either channel over the other
_LOOSE_SLOPE = 0.03  # the σ of the magnification and rotation of a camera that was aligned by hand
_SCATTERS = (0.04, 0.13, 0.4)  # the σ of the spots about the map; each is tried
_GATE = 3.5  # how far a spot may lie from its predicted place, in standard deviations
_MIN_BAYES_FACTOR, _MIN_ODDS_OVER_RIVAL = 1000.0, 100.0
_MAX_SPOTS = 600
_MAX_GUESSES, _MIN_BASES, _NEIGHBOURS_CHECKED, _GUESSES_GROWN = 30_000, 24, 6, 8
_QUARTER_TURNS = (1, 1j, -1, -1j)


class Match(NamedTuple):
    """A set of paired spots, and the map that they give."""

    pairs: Pairs
    mirrored: bool
    slope: complex  # a, the rotation and magnification
    slope_error: float
    log_bayes_factor: float
    is_upright: bool  # whether the map needs no more rotation or magnification than one camera has
    shift: float  # the median distance between the paired spots

    @property
    def is_usual(self) -> bool:
        """Whether the spots lie nearly on top of each other, as colours on one camera do."""
        return not self.mirrored and abs(self.slope - 1) < 0.1 and self.shift < _MAX_USUAL_SHIFT


def pair_spots(first: Spots, second: Spots, half_field: complex) -> tuple[Match | None, bool]:
    """Return the match if there is a convincing one, and whether the spots also match in another way.

    `half_field` is the field's corner. The spots that were measured best should come first.
    """
    search = _Search(first[:_MAX_SPOTS], second[:_MAX_SPOTS], half_field)
    matches = sorted(search.matches(), key=lambda match: -match.log_bayes_factor)
    if not matches:
        return None, False
    fewest, most = sorted((len(first), len(second)))
    if most == 1:
        return (matches[0] if matches[0].shift < MAX_LONE_SHIFT else None), False

    def is_convincing(match: Match) -> bool:
        # One or two beads prove little. But a usual offset needs no more than to beat chance.
        is_expected = match.is_usual and 2 * len(match.pairs) > fewest
        is_expected |= (
            match.is_upright and len(match.pairs) == most and match.shift < MAX_LONE_SHIFT
        )
        return match.log_bayes_factor > (0 if is_expected else np.log(_MIN_BAYES_FACTOR))

    convincing = [search.completed(match) for match in matches if is_convincing(match)]
    if not convincing:
        return None, False

    def stands_out(match: Match) -> bool:
        """A regular pattern matches in many ways. A usual offset wins unless another shift pairs more
        spots. Missing spots may favour a symmetry of the pattern by chance, so that needs many more."""
        return match.is_usual and all(
            len(match.pairs) >= len(other.pairs) * (1 if _lie_alike(match, other) else 0.75)
            for other in convincing
        )

    usual = next(filter(stands_out, convincing), None)
    best = usual or convincing[0]

    def is_rival(match: Match) -> bool:
        if _lie_alike(match, best) and _as_set(match.pairs) & _as_set(best.pairs):
            return False
        if match.log_bayes_factor > best.log_bayes_factor - np.log(_MIN_ODDS_OVER_RIVAL):
            return True
        return len(match.pairs) > max(2, len(best.pairs) / 2) and is_convincing(match)

    has_rival = any(map(is_rival, matches))
    if has_rival and not usual:
        return None, True
    return best, has_rival and len(best.pairs) > 2


def _lie_alike(one: Match, other: Match) -> bool:
    return one.mirrored == other.mirrored and abs(one.slope - other.slope) < 0.2


def _as_set(pairs: Pairs) -> set[tuple[int, ...]]:
    return set(map(tuple, pairs.tolist()))


def _as_points(spots: np.ndarray) -> np.ndarray:
    return np.stack([np.real(spots), np.imag(spots)], -1)


class _Search:
    """The spots of two channels, with the steps of the search for matches between them."""

    def __init__(self, first: Spots, second: Spots, half_field: complex) -> None:
        self.first, self.second, self.tree = first, second, KDTree(_as_points(second))
        self.diagonal = 2 * abs(half_field)
        # Spots that crowd together coincide more easily, so each has its own area to be found in.
        self.areas = np.full(len(second), max(4 * half_field.real * half_field.imag, 1.0))
        if len(second) > 4:
            fourth_neighbour = np.sort(abs(second[:, None] - second), 1)[:, 4]
            self.areas = np.clip(len(second) * np.pi * fourth_neighbour**2 / 4, 1, self.areas)
        self.spacing = float(np.sqrt(np.median(self.areas) / len(second)))

    def matches(self) -> Iterator[Match]:
        for mirrored in (False, True):
            first, found = self.first.conj() if mirrored else self.first, []
            guesses = _guess_shifts(first, self.second), _guess_rotations(first, self.second)
            for seed, slope in itertools.chain(*guesses):
                if any(_as_set(seed) <= pairs and abs(slope - a) < 0.1 for pairs, a in found):
                    continue
                # On one camera even distant spots can be predicted, which helps if few have partners.
                widths = [_LOOSE_SLOPE] + [USUAL_SLOPE] * (slope == 1 and not mirrored)
                settings = itertools.product(widths, _SCATTERS)
                grown = ((self._grow(seed, mirrored, slope, w, s), s) for w, s in settings)
                judged = (self._judge(pairs, mirrored, slope, s) for pairs, s in grown)
                match = max(judged, key=lambda match: match.log_bayes_factor)
                found.append((_as_set(match.pairs), match.slope))
                yield match

    def completed(self, match: Match) -> Match:
        """Add the pairs that lie too far from the map to count as evidence, as under distortion."""
        pairs = self._grow(match.pairs, match.mirrored, match.slope, _LOOSE_SLOPE, _SCATTERS[-1])
        return match._replace(pairs=pairs)

    def _design(self, mirrored: bool) -> Complex[np.ndarray, "spot 3"]:
        z = self.first.conj() if mirrored else self.first
        return np.stack([np.ones_like(z), z, z.conj()], 1)

    def _fit(
        self, design: np.ndarray, pairs: Pairs, slope: complex, width: float, scatter: float
    ) -> tuple[Complex[np.ndarray, "3"], Complex[np.ndarray, "3 3"], float]:
        """Return (b, a, c) under a Gaussian prior of this `width` about a = `slope`, their covariance,
        and the logarithm of the pairs' marginal likelihood if the prior density of b were 1."""
        rows, prior = design[pairs[:, 0]], np.array([0, width**-2, USUAL_SLOPE**-2])
        excess = self.second[pairs[:, 1]] - slope * rows[:, 1]
        covariance = np.linalg.inv(rows.conj().T @ rows / scatter**2 + np.diag(prior))
        change = covariance @ (rows.conj().T @ excess) / scatter**2
        chi2 = np.sum(abs(excess - rows @ change) ** 2) / scatter**2 + prior @ abs(change) ** 2
        occam_factor = 2 * np.pi * abs(np.linalg.det(covariance)) * prior[1] * prior[2]
        log_likelihood = (
            np.log(occam_factor) - chi2 / 2 - len(pairs) * np.log(2 * np.pi * scatter**2)
        )
        return change + np.array([0, slope, 0]), covariance, float(log_likelihood)

    def _grow(
        self, pairs: Pairs, mirrored: bool, slope: complex, width: float, scatter: float
    ) -> Pairs:
        """Alternately fit the map, and pair the spots whose places it predicts well enough."""
        design = self._design(mirrored)
        for _ in range(12):
            coefficients, covariance, _ = self._fit(design, pairs, slope, width, scatter)
            variances = np.sum(design @ covariance * design.conj(), 1).real + scatter**2
            gates = _GATE * np.sqrt(variances)
            distances, nearest = map(np.asarray, self.tree.query(_as_points(design @ coefficients)))
            is_predicted = gates < max(0.3 * self.spacing, 2 * _GATE * scatter)
            close = np.flatnonzero((distances < gates) & is_predicted)
            close = close[np.argsort(distances[close])]  # Of two claims on a spot, the closer wins.
            close = np.sort(close[np.unique(nearest[close], return_index=True)[1]])
            if not len(close) or np.array_equal(new := np.stack([close, nearest[close]], 1), pairs):
                break
            pairs = new
        return pairs

    def _judge(self, pairs: Pairs, mirrored: bool, slope: complex, scatter: float) -> Match:
        """Return the match with its Bayes factor, under the kind of mounting that suits it best."""
        design, k, n, m = self._design(mirrored), len(pairs), len(self.first), len(self.second)
        (_, slope, _), covariance, _ = self._fit(design, pairs, slope, _LOOSE_SLOPE, scatter)
        square = min(_QUARTER_TURNS, key=lambda turn: abs(turn - slope))
        upright = square == 1 and not mirrored
        # At any angle, the prior is uniform in log a. This is its mass within a loose slope of the fit.
        any_angle = _LOOSE_SLOPE**2 / (2 * np.log(_MAX_MAGNIFICATION) * abs(slope) ** 2)
        mountings = [  # the prior's probability, its mean and width for a, and a typical shift
            (0.6 if upright else 0.01, square, USUAL_SLOPE, 0.5 if upright else self.diagonal / 10),
            (0.1 if upright else 0.01, square, _LOOSE_SLOPE, self.diagonal / 10),
            (0.08 * any_angle, slope, _LOOSE_SLOPE, self.diagonal / 10),
        ]
        scores = []
        for probability, mean, width, typical in mountings:
            (shift, _, _), _, log_likelihood = self._fit(design, pairs, mean, width, scatter)
            # Beyond the typical shift, each doubling is as likely as the last, up to the field's size.
            area = np.pi * np.log1p((self.diagonal / typical) ** 2) * (abs(shift) ** 2 + typical**2)
            scores.append(np.log(probability / area) + log_likelihood)
        # Any number of pairs is as likely as any other, and so is any choice of that many spots.
        choices = gammaln([n + 1, m + 1]).sum() - gammaln([k + 1, n - k + 1, m - k + 1]).sum()
        choices += gammaln(k + 1) + np.log(min(n, m) * len(_SCATTERS))
        log_factor = max(scores) + np.log(self.areas[pairs[:, 1]]).sum() - choices
        distance = np.median(abs(self.second[pairs[:, 1]] - self.first[pairs[:, 0]]))
        is_upright, error = upright and max(scores) == scores[0], abs(covariance[1, 1]) ** 0.5
        return Match(pairs, mirrored, slope, error, log_factor, bool(is_upright), float(distance))


def _guess_shifts(first: Spots, second: Spots) -> Iterator[tuple[Pairs, complex]]:
    """Yield a pair of spots for each of the commonest shifts, with the camera turned by right angles."""
    for turn in _QUARTER_TURNS:
        shifts = (second - turn * first[:, None]).ravel()
        y, x = (
            np.round(part / _MAX_USUAL_SHIFT).astype(int)
            for part in (np.imag(shifts), np.real(shifts))
        )
        _, examples, votes = np.unique(y * 2**32 + x, return_index=True, return_counts=True)
        # Among equally common shifts, the smallest come first.
        commonest = examples[np.lexsort((abs(shifts[examples]), -votes))[:3]]
        for index in [abs(shifts).argmin(), *commonest] if turn == 1 else commonest[:2]:
            yield np.array([divmod(index, len(second))]), turn


def _guess_rotations(first: Spots, second: Spots) -> Iterator[tuple[Pairs, complex]]:
    """Yield two pairs of spots for each of the most promising maps at any angle and magnification.

    A base is a spot and a near neighbour. Laying a base onto two spots of the other channel gives a map,
    which is scored by how close it brings the base's other neighbours to spots.
    """
    if len(first) > len(second):  # A spot of the sparser channel is the likelier to have a partner.
        yield from ((pairs[:, ::-1], 1 / slope) for pairs, slope in _guess_rotations(second, first))
        return
    if len(first) < 2:
        return
    neighbours = np.argsort(abs(first[:, None] - first), 1)[:, 1 : _NEIGHBOURS_CHECKED + 2]
    steps, tree = (second - second[:, None]).ravel(), KDTree(_as_points(second))
    lengths, guesses, count = abs(steps), [], 0
    bases = itertools.product(range(min(3, len(first) - 1)), range(len(first)))
    for number, (rank, i) in enumerate(bases):
        if count > _MAX_GUESSES and number >= _MIN_BASES:
            break
        if not (length := abs(base := first[neighbours[i, rank]] - first[i])):
            continue
        fits = (lengths > length / _MAX_MAGNIFICATION) & (lengths < length * _MAX_MAGNIFICATION)
        starts, ends = np.divmod(np.flatnonzero(fits), len(second))
        slopes, arms = steps[fits] / base, first[np.delete(neighbours[i], rank)] - first[i]
        predicted = _as_points(second[starts, None] + slopes[:, None] * arms)
        tolerances = _SCATTERS[-1] * np.hypot(1, abs(arms) / length)
        misses = tree.query(predicted, distance_upper_bound=2 * tolerances.max(initial=1))[0]
        scores = -np.log(np.clip(misses / (2 * tolerances), 0.05, 1)).sum(1)
        for j in np.argsort(-scores)[:2]:
            pairs = np.array([[i, starts[j]], [neighbours[i, rank], ends[j]]])
            guesses.append((scores[j], pairs, complex(slopes[j])))
        count += len(slopes)
    yield from (guess[1:] for guess in sorted(guesses, key=lambda g: -g[0])[:_GUESSES_GROWN])
