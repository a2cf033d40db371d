"""Telling single beads from unresolved clusters, by the light and the widths of one stack's spots.

The spots are modelled as a mixture of four classes:

- Single beads have one width and one brightness, apart from scatter and a smooth trend over the field.
- A cluster of k beads has k times that light. It is usually wider, and the more surely the larger k is.
- A larger bead is far brighter and wider, but not stretched. Beside it, the "single beads" are specks.
- Anything else, such as dirt, has any light and any width.

Each spot is tried as the typical single bead, with every scatter and every share of the classes on a
grid, and a spot's class is averaged over these hypotheses by their posterior probability. So clusters
may be the majority, and extra light alone condemns a spot only if the single beads are clearly alike.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from ._photometry import Photometry

# The hypotheses. A scatter is the standard deviation of a logarithm among single beads.
_LIGHT_SCATTERS = np.array([0.1, 0.14, 0.19, 0.25, 0.33, 0.55, 1.1])
_WIDTH_SCATTERS = np.array([0.012, 0.03, 0.07])
_SHARES = np.array(  # of single beads, clusters, larger beads and other spots
    [
        ((1 - clusters) * (1 - larger - other), clusters * (1 - larger - other), larger, other)
        for clusters in (0.02, 0.15, 0.4, 0.7)
        for larger, other in ((0, 0.02), (0, 0.3), (0.3, 0.02))
    ]
)
_TRIED_SPOTS, _MAX_PAIRS = (12, 40), 20_000  # Of very many spots, fewer are tried, to save memory.

_CLUSTER_SIZES = np.arange(2, 13)
_SIZE_PRIOR = _CLUSTER_SIZES**-2.0 / np.sum(_CLUSTER_SIZES**-2.0)
_NO_WIDER = 0.3 ** (_CLUSTER_SIZES - 1)  # the probability that a cluster is as narrow as one bead
# These are differences or standard deviations of logarithms.
_TYPICAL_WIDENING = 0.1
_MIN_LARGER_BEAD_LIGHT = np.log(5)
_CLUSTER_LIGHT_ERROR = 0.1  # The aperture measures a cluster's light only this well.
_OTHER_LIGHT_RANGE, _OTHER_WIDTH_SCATTER = 5.0, 0.15
_TYPICAL_TRENDS = 0.3, *4 * [0.03]  # of each measured value, from the field's centre to its edge

_MIN_BEADS_FOR_TREND, _TREND_ROUNDS = 3.5, 8


class Comparison(NamedTuple):
    """How each spot compares with a typical single bead at its place in the field."""

    cluster_probability: Float[np.ndarray, " spot"]
    excess: Float[np.ndarray, "spot 5"]  # its values in the `Photometry` minus that bead's


class _Mixture(NamedTuple):
    log_evidence: float
    single: Float[np.ndarray, " spot"]  # the probability of being a single bead
    cluster: Float[np.ndarray, " spot"]
    residuals: Float[np.ndarray, "spot 5"]  # the values that were classified, without their trend


def compare_with_single_beads(
    photometry: Photometry, places: Float[np.ndarray, "spot 2"], trusted: Bool[np.ndarray, " spot"]
) -> Comparison:
    """Compare all spots with the single beads among the `trusted` ones. `places` run from -1 to 1."""
    values, errors = photometry
    if not trusted.any():
        return Comparison(np.zeros(len(values)), np.zeros_like(values))
    mixtures = [_classify(values, errors, trusted)]
    # Bright spots in one part of the field are clusters, or the illumination is uneven. Try both.
    for weights in (trusted * mixtures[0].single, trusted * 1.0):
        if weights.sum() > _MIN_BEADS_FOR_TREND:
            mixtures.append(_classify(_without_trend(photometry, places, weights), errors, trusted))
    _, single, cluster, residuals = max(mixtures, key=lambda mixture: mixture.log_evidence)
    precision = (trusted * single)[:, None] / (errors**2 + _WIDTH_SCATTERS[1] ** 2)
    return Comparison(cluster, residuals - np.average(residuals, axis=0, weights=precision))


def _without_trend(
    photometry: Photometry, places: Float[np.ndarray, "spot 2"], weights: Float[np.ndarray, " spot"]
) -> Float[np.ndarray, "spot 5"]:
    """Subtract a quadratic over the field, such as that of uneven illumination, from each value.

    This is a ridge regression, reweighted against outliers. No spot takes part in its own prediction.
    """
    y, x = places.T
    design = np.stack([np.ones_like(y), y, x, y * y, x * x, y * x], axis=1)
    columns = []
    for values, errors, trend in zip(*(a.T for a in photometry), _TYPICAL_TRENDS, strict=True):
        ridge, leverage = np.diag([1e-6] + 5 * [trend**-2]), 0.0
        residuals = values - np.average(values, weights=weights)
        for _ in range(_TREND_ROUNDS):
            deviation = np.quantile(np.abs(residuals), 0.5, weights=weights, method="inverted_cdf")
            variance = (1.5 * deviation) ** 2 + (0.2 * trend) ** 2 + errors**2
            weighted = design.T * weights / (variance + residuals**2 / 3)
            solver = np.linalg.solve(weighted @ design + ridge, weighted)
            residuals, leverage = (
                values - design @ (solver @ values),
                np.sum(design * solver.T, axis=1),
            )
        columns.append(residuals / np.maximum(1 - leverage, 0.1))
    return np.stack(columns, axis=1)


def _classify(
    values: Float[np.ndarray, "spot 5"],
    errors: Float[np.ndarray, "spot 5"],
    trusted: Bool[np.ndarray, " spot"],
) -> _Mixture:
    by_light = np.flatnonzero(trusted)[np.argsort(values[trusted, 0])]
    count = np.clip(_MAX_PAIRS // len(values), *_TRIED_SPOTS)
    tried = by_light[np.unique(np.linspace(0, len(by_light) - 1, count).astype(int))]
    # The axes are t, the tried spot; l and w, the scatters of light and width; and s, the spot.
    light, *shape = (values - values[tried, None]).transpose(2, 0, 1)[:, :, None]
    light_noise, *shape_noise = (errors**2 + errors[tried, None] ** 2).transpose(2, 0, 1)[
        :, :, None
    ]

    variance = _LIGHT_SCATTERS[:, None] ** 2
    one_bead = _normal(light, variance + light_noise)
    whole_light = light + np.clip(shape[0], 0, 0.5)  # A wider spot spills out of the aperture.
    k_beads = _SIZE_PRIOR * _normal(
        whole_light[..., None] - np.log(_CLUSTER_SIZES),
        (variance / 2 + light_noise + _CLUSTER_LIGHT_ERROR**2)[..., None],
    )
    alike, widened, enlarged, unrelated = _shape_densities(np.array(shape), np.array(shape_noise))

    def joint(
        of_light: Float[np.ndarray, "t l s"], of_widths: Float[np.ndarray, "t w s"]
    ) -> Float[np.ndarray, "t l w s"]:
        return of_light[:, :, None] * of_widths[:, None]

    single = joint(one_bead, alike)
    cluster = joint(k_beads @ _NO_WIDER, alike) + joint(k_beads @ (1 - _NO_WIDER), widened)
    any_light = np.full_like(one_bead, 1 / _OTHER_LIGHT_RANGE)
    larger = joint(any_light * (light > _MIN_LARGER_BEAD_LIGHT), enlarged)
    other = joint(any_light, (alike + unrelated) / 2)
    densities = np.stack([single, cluster, larger, other], axis=-2)
    # The tried spot is a single bead by hypothesis, and its match with itself is no evidence.
    densities[np.arange(len(tried)), ..., tried] = 1, 0, 0, 0
    mixtures = _SHARES @ densities
    log_likelihoods = np.log(mixtures[..., trusted]).sum(axis=-1)
    posterior = np.exp(
        log_likelihoods - (log_evidence := np.logaddexp.reduce(log_likelihoods, None))
    )
    responsibility = _SHARES.T @ (posterior[..., None] / mixtures) * densities
    single, cluster, *_ = responsibility.sum(axis=(0, 1, 2))
    return _Mixture(float(log_evidence), single, cluster, values)


def _shape_densities(
    excess: Float[np.ndarray, "4 t 1 s"], noise: Float[np.ndarray, "4 t 1 s"]
) -> Float[np.ndarray, "4 t w s"]:
    """Return a shape's density for a single bead, a wider cluster, a larger bead and anything else."""
    scale = np.sqrt(_WIDTH_SCATTERS[:, None] ** 2 + noise)
    same_width, same_length, *same_ellipticity = _student(excess, scale)
    same_section = same_width * np.prod(same_ellipticity, axis=0)
    growth, tail = np.maximum(excess[:2], 0), _TYPICAL_WIDENING + scale[:2]
    wider, longer = special.expit(2 * excess[:2] / scale[:2]) * tail / (tail + growth) ** 2
    enlarged = wider * np.prod(same_ellipticity, axis=0) * (same_length + longer) / 2
    # Beads side by side stretch a spot in some direction, by about as much as they widen it.
    wider = wider * _student(excess[2:], np.hypot(scale[2:], 0.6 * growth[0])).prod(axis=0)
    widened = 0.5 * wider * same_length + 0.3 * wider * longer + 0.2 * same_section * longer
    unrelated = _student(excess, np.hypot(scale, _OTHER_WIDTH_SCATTER)).prod(axis=0)
    return np.array([same_section * same_length, widened, enlarged, unrelated])


def _normal(
    x: Float[np.ndarray, "..."], variance: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    return np.exp(-(x**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def _student(
    x: Float[np.ndarray, "..."], scale: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """Return the density of Student's t with four degrees of freedom, which tolerates outliers."""
    return 0.375 / scale * (1 + (x / scale) ** 2 / 4) ** -2.5
