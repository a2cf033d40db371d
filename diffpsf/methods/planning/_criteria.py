"""The few quantities that decide how finely a pupil must be sampled.

Each function is cheap, and runs on NumPy arrays and under `jit` alike, with `xp` as NumPy or
`jax.numpy`. The pupil coordinate is s = n sin θ. The pupil ends at s = `scope.rim`, and has a critical
angle at each of `scope.indices`, the refractive indices of the layers and the sample. A mask, such as an
annulus, jumps at the radii `steps`, which are fractions of the NA.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...numerics._arrays import abs2, array_namespace
from ...numerics._zernike import noll_to_nm
from ...optics._masks import Mask
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ...optics._stratified import layer_path, trace_rays

MAX_ROUNDING_ASYMMETRY = 0.005
"""A symmetric mask may show this `mask_asymmetry`, as rounding moves rotated points over a jump."""
_ZONE_COUNT = 6
_MASK_POINT_COUNT = 377
_DIFFERENCE_STEP = 1e-3


def indices_above_na(scope: Microscope) -> list[Array]:
    """Return the indices that the NA must stay below: the immersion's, and any design values."""
    # The objective's design indices are None if the model leaves out that medium's mismatch.
    designed = [scope.design_n_immersion, scope.coverslip and scope.coverslip.design_n]
    return [scope.n_immersion, *(n for n in designed if n is not None)]


def marginal_sines(scope: Microscope) -> list[Array]:
    """Return sin θ of the marginal ray in each medium. The field has a branch point where that is 1."""
    in_layers = [array_namespace(scope.na).minimum(scope.rim / n, 1) for n in scope.indices]
    return [scope.na / n for n in indices_above_na(scope)] + in_layers


def panel_widths(scope: Microscope, pupil: Pupil) -> Float[Array | np.ndarray, " panels"]:
    """Return the gaps in θ between the centre, the critical angles, the masks' steps and the rim."""
    xp = array_namespace(scope.na, *pupil.steps)
    radii = [0 * scope.na, *scope.indices, *(step * scope.na for step in pupil.steps), scope.rim]
    return xp.diff(xp.arcsin(xp.sort(xp.minimum(xp.stack(radii), scope.rim)) / scope.n_immersion))


class ZoneFoci(NamedTuple):  # where each annular zone of the pupil focuses, in µm
    axial: Float[Array | np.ndarray, " zones"]
    decay: Float[Array | np.ndarray, " zones"]  # The axial focus's imaginary (evanescent) part.
    lateral: Float[Array | np.ndarray, "2 zones"]


def zone_foci(scope: Microscope, pupil: Pupil, rim: float) -> ZoneFoci:
    """Return the foci that the layers and the emitter's position give to the zones within s = `rim`."""
    emitter = np.zeros(3) if pupil._shift is None else pupil._shift  # Its (z, y, x) position in µm.
    xp, n = array_namespace(scope.na, emitter), scope.n_immersion
    s = rim * np.sqrt(np.arange(_ZONE_COUNT + 1) / _ZONE_COUNT)
    sx, sy = (xp.asarray(np.outer(direction, s)) for direction in ([0, 0, 1, -1], [1, -1, 0, 0]))
    _piston, path = layer_path(scope, trace_rays(scope, sx, sy))  # The layers' optical path in µm.
    sag = s * s / (n + xp.sqrt(n * n - s * s))  # This is n (1 − cos θ), the path per µm of defocus.
    axial = -xp.diff(path.mean(axis=0)) / xp.diff(sag)
    lateral = xp.diff(path[1::2].real - path[::2].real) / (2 * np.diff(s))
    return ZoneFoci(axial.real + emitter[0], axial.imag, lateral + emitter[1:, None])


def steepest_modes(modes: tuple[int, ...]) -> tuple[list[int], Float[np.ndarray, " modes"]]:
    """Return the indices in `modes` of the steepest in radius and azimuth, and all relative slopes."""
    n, m = np.abs([noll_to_nm(j) for j in modes]).T
    radial, azimuthal = int(np.lexsort((-m, n))[-1]), int(np.lexsort((n, m))[-1])
    along_rim = m * np.sqrt(n + 1)
    weights = np.maximum(n / max(n[radial], 1), along_rim / max(along_rim[azimuthal], 1))
    return sorted({radial, azimuthal}), np.minimum(weights, 1)


def wavefront_excess(pupil: Pupil, low: tuple[float, ...], high: tuple[float, ...]) -> Array:
    """Return how far the Zernike coefficients exceed their bounds, as µm RMS of the steepest mode."""
    xp, values = array_namespace(pupil.zernike), pupil.zernike
    outside = values - xp.clip(values, np.array(low), np.array(high))
    return xp.sqrt(xp.sum((outside * steepest_modes(pupil.modes)[1]) ** 2))


def amplitude_terms(pupil: Pupil) -> list[Array]:
    """Return |coefficients| of the polynomials that multiply the field and Fresnel's t_s and t_p."""
    return [abs(terms) for terms in (pupil.amplitude, pupil.transmission_s, pupil.transmission_p)]


def pixelwise_roughness(pupil: Pupil) -> Float[Array | np.ndarray, "2"]:
    """Return the RMS first and fourth differences of a pixelwise pupil, divided by its RMS value."""
    image = pupil.pixelwise  # a complex image over the pupil, as its real and imaginary parts
    assert image is not None
    xp = array_namespace(image)
    squares = [
        sum(xp.mean(xp.diff(image, min(n, image.shape[axis] - 1), axis) ** 2) for axis in (1, 2))
        for n in (1, 4)
    ]
    return xp.sqrt(xp.stack(squares) / xp.mean(image**2))


def _spiral_points() -> np.ndarray:
    """Return points x + iy that cover the unit disc evenly, and share no radius or azimuth."""
    index = np.arange(_MASK_POINT_COUNT) + 0.5
    return np.sqrt(index / _MASK_POINT_COUNT) * 0.998 * np.exp(1j * np.pi * (3 - 5**0.5) * index)


def _mask_values(mask: Mask, points: np.ndarray, xp: ModuleType) -> Array:
    return mask(xp.asarray(np.real(points)), xp.asarray(np.imag(points))) + xp.zeros(points.shape)


def mask_gradient(mask: Mask, xp: ModuleType = np) -> Array:
    """Return a mask's steepest gradient between its jumps, divided by its RMS value."""
    offsets = _DIFFERENCE_STEP * np.array([0, 1, 1j, -1, -1j])
    values = _mask_values(mask, _spiral_points() + offsets[:, None], xp)
    changes = abs2(values[1:] - values[0])
    # A jump of the mask lies on only one side of a point, so the smaller one-sided difference misses it.
    squares = xp.minimum(changes[:2], changes[2:]).sum(axis=0)
    return xp.sqrt(squares.max() / xp.maximum(abs2(values[0]).mean(), 1e-30)) / _DIFFERENCE_STEP


def mask_asymmetry(mask: Mask, xp: ModuleType = np) -> Array:
    """Return the fraction of points at which a mask changes when it is rotated about the axis."""
    values = _mask_values(mask, _spiral_points() * np.exp([[0], [1j]]), xp)
    return xp.mean(abs2(values[1] - values[0]) > 1e-7 * abs2(values).max())
