"""Signs that a stack is not what a camera recorded."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...numerics._arrays import AnyArray
from . import _thresholds as thresholds
from ._finding import Finding

_LEAST_VOXELS = 200
_RAW = "Fit the raw camera counts."


class Residual(NamedTuple):
    """A bead's window."""

    counts: np.ndarray
    light: np.ndarray
    """The bead's own, as the model has it, in photons."""
    excess: np.ndarray
    """The data less the model, in photons."""
    variance: np.ndarray
    usable: np.ndarray


def clipped(one: Residual) -> Finding | None:
    """Noise has a log-concave distribution. Clipping piles its lower tail up on one value."""
    lowest = one.counts[one.usable].min()
    share = np.mean(one.counts[one.usable] == lowest)
    if share < 0.1:
        return None
    # Voxels of like light, since a mix of levels is not log-concave.
    order = np.argsort(one.light[one.usable])
    for group in np.array_split(one.counts[one.usable][order] - lowest, _groups(len(order))):
        above = group[group > 0]
        if len(above) < _LEAST_VOXELS / 4:
            continue
        step = max(above.min(), np.median(above) / 4) * (1 + 1e-6)
        first, second = (
            np.count_nonzero((above > k * step) & (above <= (k + 1) * step)) for k in (0, 1)
        )
        pile = len(group) - len(above)
        if (
            pile * (second - 2 * second**0.5)
            > thresholds.CLIPPING_EXCESS * (first + 2 * first**0.5) ** 2
        ):
            return Finding(
                "processed",
                f"{share:.0%} of the voxels around a bead are exactly {lowest:g}, far more than noise "
                "leaves there. The background seems subtracted and clipped, which cuts off the faint "
                f"light that tells the aberrations. {_RAW}",
            )
    return None


def _groups(count: int) -> list[int]:
    """The darkest half, the next quarter and so on, and then the rest."""
    return [int(count * (1 - 0.5**k)) for k in range(1, 7)]


def smoothed(one: Residual) -> Finding | None:
    """A camera's noise is white. Filters, interpolation and deconvolution all correlate it."""
    dark = one.usable & (one.light <= np.quantile(one.light[one.usable], 0.7))
    noise, found = one.excess / np.sqrt(one.variance), []
    for axis in (1, 2):
        values, valid = np.moveaxis(noise, axis, 0), np.moveaxis(dark, axis, 0)
        # Differences remove whatever smooth light the model misses. For white noise those over one
        # pixel and over two are equally large.
        valid = valid[2:] & valid[1:-1] & valid[:-2]
        if valid.sum() < _LEAST_VOXELS:
            return None
        near, far = (
            np.abs(values[2:] - other)[valid].mean() for other in (values[1:-1], values[:-2])
        )
        found.append(1 - (near / far) ** 2 if far else 0.0)
    if min(found) < thresholds.SMOOTHED_CORRELATION:
        return None
    return Finding(
        "processed",
        "The noise is smooth from pixel to pixel, and a camera's is not. The stack seems deconvolved, "
        f"filtered or resampled already. {_RAW}",
    )


def sharpened(
    one: Residual, resolution: float, axial_blur: float, explained: bool
) -> Finding | None:
    """Deconvolution that leaves the noise white still shortens a bead, and digs a moat around it.

    A wrong z step shortens it too, but the bead is then `explained` once the inputs are free.
    `resolution` is wavelength / NA in pixels, and `axial_blur` a variance in depths of focus squared.
    """
    moat = _moat(one, resolution) > thresholds.DARK_RING_DEPTH
    if not (axial_blur < thresholds.SHARPENED_VARIANCE and (moat or not explained)) and not (
        moat and not explained
    ):
        return None
    signs = ["is shorter along z than these optics can make it"] * (
        axial_blur < thresholds.SHARPENED_VARIANCE
    )
    signs += ["has a ring around it that is darker than the background"] * moat
    return Finding(
        "processed", f"The bead {' and '.join(signs)}. The stack seems deconvolved already. {_RAW}"
    )


def _moat(one: Residual, resolution: float) -> float:
    """How far the darkest places near the bead lie below the background, over its scatter."""
    box: AnyArray = (1, *[max(int(0.6 * resolution), 2)] * 2)
    smooth = np.asarray(ndimage.uniform_filter(one.counts, box))
    usable = np.asarray(ndimage.minimum_filter(one.usable, box))
    _, y, x = np.unravel_index(one.light.argmax(), one.light.shape)
    rows, columns = np.indices(one.light.shape[1:])
    radius = np.hypot(rows - y, columns - x) / resolution
    far = usable & (radius > np.quantile(radius[one.usable.any(axis=0)], 0.6))
    planes = [plane[outside] for plane, outside in zip(smooth, far, strict=True) if outside.any()]
    if not planes or not (near := usable & (radius < 2)).any():
        return 0.0
    level = min(np.median(plane) for plane in planes)
    scatter = 1.48 * np.median([np.median(np.abs(plane - np.median(plane))) for plane in planes])
    depth = level - np.quantile(smooth[near], 0.02)
    return float(depth / max(scatter, 1e-3 * (smooth.max() - level)))


def padded(counts: np.ndarray, padding: np.ndarray) -> Finding | None:
    """`padding` marks the voxels that were left out as never measured."""
    if padding.mean() < thresholds.PADDED_SHARE:
        return None
    return Finding(
        "processed",
        f"{padding.mean():.0%} of the voxels are exactly {counts[padding][0]:g} in whole rows, columns "
        "or planes, as padding leaves them. They are left out. If the stack was also shifted or "
        "deskewed, fit the raw one.",
        undermines=False,
    )


def row_offset(windows: list[Residual], first_rows: list[int]) -> Finding | None:
    """A scanner that writes in both directions may shift every other row along x."""
    pull = information = scatter = 0.0
    for one, first in zip(windows, first_rows, strict=True):
        sides = np.where((first + np.arange(one.light.shape[1])) % 2, -0.5, 0.5)[:, None]
        slope = np.gradient(one.light, axis=2) * sides * one.usable
        pulls = slope * one.excess / one.variance
        pull, scatter = pull + pulls.sum(), scatter + np.sum(pulls**2)
        information += np.sum(slope**2 / one.variance)
    offset = float(pull / information)
    if abs(offset) < thresholds.MIN_ROW_OFFSET or abs(
        pull
    ) < thresholds.SIGNIFICANT_ROW_OFFSET * np.sqrt(max(information, scatter)):
        return None
    return Finding(
        "row_offset",
        f"Every other row is shifted by about {abs(offset):.2g} pixels along x, as by a bidirectional "
        "scan whose phase is off. Adjust that phase, or scan in one direction.",
        abs(offset),
    )
