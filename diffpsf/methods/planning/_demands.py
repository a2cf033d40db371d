"""The few quantities that decide how fine a sampling the optics need.

Each is cheap, and runs on the host and under `jit` alike.
"""

from typing import NamedTuple

import numpy as np

from ...numerics._arrays import AnyArray, abs2, namespace
from ...numerics._zernike import noll_to_nm
from ...optics._masks import Mask
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ...optics._stratified import layer_path, trace_rays

ASYMMETRY_BY_ROUNDING = 0.005
"""A point that lies on a step may fall on its other side when it is turned."""
_ZONES = 6
_MASK_POINTS, _MASK_STEP = 377, 1e-3


def media(scope: Microscope) -> tuple[list[AnyArray], list[AnyArray]]:
    """The indices that the NA must stay below, and those that it may pass."""
    designed = [scope.design_n_immersion, scope.coverslip and scope.coverslip.design_n]
    return [scope.n_immersion, *(n for n in designed if n is not None)], scope.indices


def closeness(scope: Microscope) -> list[AnyArray]:
    """The rim over each index. The field has a square root where that reaches 1."""
    xp, (ceilings, indices) = namespace(scope.na), media(scope)
    return [scope.na / n for n in ceilings] + [xp.minimum(scope.rim / n, 1) for n in indices]


def panel_widths(scope: Microscope, pupil: Pupil) -> AnyArray:
    """The angles between the centre, the critical angles, the masks' steps and the rim."""
    xp = namespace(scope.na, *pupil.steps)
    radii = [0 * scope.na, *scope.indices, *(step * scope.na for step in pupil.steps), scope.rim]
    return xp.diff(xp.arcsin(xp.sort(xp.minimum(xp.stack(radii), scope.rim)) / scope.n_immersion))


class Foci(NamedTuple):
    """For each zone of the pupil, in µm."""

    axial: AnyArray
    decay: AnyArray
    """The like for evanescent light, whose path is imaginary."""
    lateral: AnyArray
    """Along y and x."""


def zone_foci(scope: Microscope, pupil: Pupil, rim: float) -> Foci:
    """Where the layers and the emitter's position put the focus of each zone out to `rim`, in µm."""
    xp, n = namespace(scope.na, pupil._shift), scope.n_immersion
    s = rim * np.sqrt(np.arange(_ZONES + 1) / _ZONES)
    sx, sy = (xp.asarray(np.outer(way, s)) for way in ([0, 0, 1, -1], [1, -1, 0, 0]))
    path = layer_path(scope, trace_rays(scope, sx, sy))[1]
    sag = s * s / (n + xp.sqrt(n * n - s * s))
    axial = -xp.diff(path.mean(axis=0)) / xp.diff(sag)
    lateral = xp.diff(path[1::2].real - path[::2].real) / (2 * np.diff(s))
    shift = np.zeros(3) if pupil._shift is None else pupil._shift
    return Foci(axial.real + shift[0], axial.imag, lateral + shift[1:, None])


def fastest_modes(modes: tuple[int, ...]) -> tuple[list[int], np.ndarray]:
    """Which vary fastest along the radius and around the rim, and each one's slope beside those."""
    n, m = np.abs([noll_to_nm(j) for j in modes]).T
    radial, azimuthal = int(np.lexsort((-m, n))[-1]), int(np.lexsort((n, m))[-1])
    around = m * np.sqrt(n + 1)
    weights = np.maximum(n / max(n[radial], 1), around / max(around[azimuthal], 1))
    return sorted({radial, azimuthal}), np.minimum(weights, 1)


def wavefront_excess(pupil: Pupil, low: tuple[float, ...], high: tuple[float, ...]) -> AnyArray:
    """How far the coefficients lie outside a box, as µm RMS of the fastest mode."""
    xp, values = namespace(pupil.zernike), pupil.zernike
    outside = values - xp.clip(values, np.array(low), np.array(high))
    return xp.sqrt(xp.sum((outside * fastest_modes(pupil.modes)[1]) ** 2))


def factor_terms(pupil: Pupil) -> list[AnyArray]:
    """The sizes of the polynomials that multiply the field."""
    return [abs(terms) for terms in (pupil.amplitude, pupil.transmission_s, pupil.transmission_p)]


def roughness(image: AnyArray) -> AnyArray:
    """The RMS first and fourth differences of a pixelwise pupil, over its RMS value."""
    xp = namespace(image)
    squares = [
        sum(xp.mean(xp.diff(image, min(n, image.shape[axis] - 1), axis) ** 2) for axis in (1, 2))
        for n in (1, 4)
    ]
    return xp.sqrt(xp.stack(squares) / xp.mean(image**2))


def _spiral() -> np.ndarray:
    """Points x + iy that cover the unit disc evenly, and share no radius or azimuth."""
    index = np.arange(_MASK_POINTS) + 0.5
    return np.sqrt(index / _MASK_POINTS) * 0.998 * np.exp(1j * np.pi * (3 - 5**0.5) * index)


def _mask_at(mask: Mask, points: AnyArray, like: AnyArray) -> AnyArray:
    xp = namespace(like)
    return mask(xp.asarray(points.real), xp.asarray(points.imag)) + xp.zeros(points.shape)


def mask_slope(mask: Mask, like: AnyArray) -> AnyArray:
    """The steepest change of a mask between its steps, over its RMS value."""
    xp, ways = namespace(like), _MASK_STEP * np.array([0, 1, 1j, -1, -1j])
    values = _mask_at(mask, _spiral() + ways[:, None], like)
    changes = abs2(values[1:] - values[0])
    # A step lies on one side of a point only.
    squares = xp.minimum(changes[:2], changes[2:]).sum(axis=0)
    return xp.sqrt(squares.max() / xp.maximum(abs2(values[0]).mean(), 1e-30)) / _MASK_STEP


def mask_asymmetry(mask: Mask, like: AnyArray) -> AnyArray:
    """The share of points at which a mask changes when it is turned about the axis."""
    xp = namespace(like)
    values = _mask_at(mask, _spiral() * np.exp([[0], [1j]]), like)
    return xp.mean(abs2(values[1] - values[0]) > 1e-7 * abs2(values).max())
