"""Each spot's integrated light, and its shape from its second moments under a Gaussian weight.

All spots of a stack get the same weight, so equal beads give equal widths whatever the PSF looks like.
The widths are those of the Gaussian spot with the same moments. Only ratios within a stack have meaning.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from ._scans import Scan, SubtractedStack
from ._spots import Spot, lateral_sigma

_WEIGHT_WIDTH = 1.0  # in standard deviations of a typical spot; a wider weight sees mostly rings
_MIN_WEIGHT_PIXELS = 1.2  # Under a narrower weight, the moments depend on where the pixels fall.
# These are in standard deviations of the weight. The background is measured in a ring.
_APERTURE_RADIUS, _APERTURE_HALF_LENGTH, _RING_START, _RING_END = 3.5, 3.0, 5.0, 6.5
_RING_SECTORS = 8
_RING_NOISE_FACTOR = 1.2  # Subtracting the ring's level raises the standard errors about this much.
_MOMENT_RANGE = 0.02, 0.85  # relative to the weight's own moment, which a flat image would give
_UNKNOWN = 10.0  # the standard error of a value that could not be measured


class Photometry(NamedTuple):
    """Five values for each spot, with their standard errors.

    The first three are the logarithms of its light, lateral width and axial width. The last two are the
    components of its ellipticity: the fraction by which it is stretched along y, and along a diagonal.
    """

    values: Float[np.ndarray, "spot 5"]
    errors: Float[np.ndarray, "spot 5"]


def measure_spots(
    spots: Sequence[Spot],
    scan: Scan,
    signal: SubtractedStack,
    resolution: float,
    depth_of_focus: float,
) -> Photometry:
    """Measure the spots of one stack. `resolution` is wavelength / NA, and all lengths are in µm."""
    sizes = [(s.length * depth_of_focus / 2.355, lateral_sigma(s) * resolution) for s in spots]
    # Noise peaks get little say in the typical size, and a very bright clump no more than a bead.
    votes = np.minimum([spot.significance for spot in spots], 50) ** 2
    typical = np.quantile(sizes, 0.5, axis=0, weights=votes, method="inverted_cdf")
    step = np.ptp(scan.z) / (len(scan.z) - 1)
    axial, lateral = np.maximum(
        _WEIGHT_WIDTH * typical, (step, _MIN_WEIGHT_PIXELS * max(scan.pixel))
    )
    values, errors = np.stack([_measure(spot, scan, signal, axial, lateral) for spot in spots], 1)
    # A spot that the end of the stack cuts off more than the others looks dimmer and shorter.
    z = (scan.z - np.array([spot.position[:1] for spot in spots])) / axial
    for column, weight in ((0, _soft_edge(z / _APERTURE_HALF_LENGTH)), (2, np.exp(-(z**2) / 2))):
        coverage = weight.sum(axis=1) + 1e-9
        errors[:, column] = np.hypot(errors[:, column], np.log(coverage / np.median(coverage)))
    return Photometry(values, errors)


def _soft_edge(x: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return np.exp(-(x**4))


def _measure(
    spot: Spot, scan: Scan, signal: SubtractedStack, axial: float, lateral: float
) -> Float[np.ndarray, "2 5"]:
    """Return the values and their errors. `axial` and `lateral` are the weight's standard deviations."""
    axes = zip(signal.level.shape, scan.pixel, spot.position[1:], strict=True)
    y, x = ((np.arange(size) * pixel - centre) / lateral for size, pixel, centre in axes)
    rows, columns = (slice(*np.searchsorted(at, (-_RING_END, _RING_END))) for at in (y, x))
    y, x, z = y[rows, None], x[columns], (scan.z - spot.position[0]) / axial
    planes = (np.abs(z) < _RING_START) & signal.usable[:, rows, columns].any(axis=(1, 2))
    box = signal.within(slice(None), rows, columns)[planes].astype(float)
    radius, z = np.hypot(y, x), z[planes, None, None]

    # The background is the median of the means of a ring's sectors, so a neighbour does not raise it.
    sector = np.floor(np.arctan2(y, x) / (2 * np.pi) * _RING_SECTORS) % _RING_SECTORS
    ring = radius >= min(_RING_START, 0.8 * radius.max())
    means = [box[:, ring & (sector == i)].mean(axis=1) for i in np.unique(sector[ring])]
    box -= np.median(means, axis=0)[:, None, None]

    aperture = _soft_edge(radius / _APERTURE_RADIUS) * _soft_edge(z / _APERTURE_HALF_LENGTH)
    weight = np.exp(-(radius**2 + z**2) / 2)
    light, flux = np.sum(aperture * box), np.sum(weight * box)
    if len(box) < 2 or min(light, flux) <= 0:
        return np.array([np.zeros(5), np.full(5, _UNKNOWN)])
    # The camera's gain is unknown, so each voxel's noise is taken from its second differences.
    noise = _RING_NOISE_FACTOR * box
    for axis in range(3):
        noise = ndimage.correlate1d(noise, np.array([1, -2, 1]) / 6**0.5, axis)

    z2 = z**2 / np.average(z**2, weights=np.exp(-(z**2) / 2))
    terms = np.stack(np.broadcast_arrays(radius**2 / 2, z2, (y**2 - x**2) / 2, y * x), axis=-1)
    moments = np.tensordot(weight * box, terms, 3) / flux
    moment_errors = np.sqrt(np.tensordot((weight * noise) ** 2, (terms - moments) ** 2, 3)) / flux
    # A Gaussian spot whose variance is v times the weight's has the moment m = v / (1 + v).
    m = np.clip(moments[[0, 1, 0, 0]], *_MOMENT_RANGE)
    slopes = 1 / (2 * m * (1 - m))  # of the logarithm of the width with respect to m
    values = np.log(light), *np.log(m / (1 - m))[:2] / 2, *np.tanh(moments * slopes)[2:]
    return np.array([values, (np.linalg.norm(aperture * noise) / light, *moment_errors * slopes)])
