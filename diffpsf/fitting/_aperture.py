"""The part of a fitted pupil that passes light, and the wavefront and Strehl ratio over that part."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from ..numerics._arrays import abs2
from ..numerics._zernike import noll_to_nm, zernike_basis
from ._pupil_draws import RINGS, SPOKES, PupilDraws, draw_pupils
from .beads._specification import LAST_LOW_ORDER_MODE

if TYPE_CHECKING:
    from . import FitResult

_DARK_LEVEL = 0.5
"""A point is dark below this fraction of the typical amplitude. Blurring an edge leaves this level in
place, so a few smooth modes locate a sharp iris, and a gradual fall towards the rim does not count."""
_MIN_IDEAL_AMPLITUDE = 0.3
"""Where even a perfect objective gets less than this fraction of the typical amplitude, as beyond the
critical angle of a bead deep in water, the beads cannot show whether the objective passes light."""
_EDGE_UNCERTAINTY = 0.005  # of the NA; the smooth modes locate a sharp edge no better than this
_REFOCUSING_STEPS = 3


class Aperture(NamedTuple):
    """The illuminated part of the pupil, with the standard errors that the fit's covariance gives."""

    na: float  # the NA of a clear pupil with the illuminated area
    na_error: float
    full_na: float  # the same for a perfect objective with the stated NA, in the same sample
    strehl_deviations: Float[np.ndarray, " draw"]  # each random pupil's Strehl ratio less the fit's

    @property
    def is_reduced(self) -> bool:
        """Whether the aperture is smaller than stated, by more than two standard errors."""
        return self.full_na - self.na > 2 * self.na_error

    @property
    def peak_fraction(self) -> float:
        """The factor on the PSF's peak. The field at the focus is proportional to the pupil's area."""
        return min(self.na / self.full_na, 1.0) ** 4


def _typical(amplitude: Float[np.ndarray, "*draw point"]) -> Float[np.ndarray, "*draw 1"]:
    """Return the mean amplitude weighted by itself, which dark parts therefore do not lower."""
    positive = amplitude.clip(1e-30)
    return np.sum(positive**2, axis=-1, keepdims=True) / np.sum(positive, axis=-1, keepdims=True)


def illuminated_share(draws: PupilDraws) -> Float[np.ndarray, "draw point"]:
    """Return how much of the area around each point passes light, from 0 to 1."""
    factor = draws.transmission  # A real factor may overshoot zero, which is dark too.
    amplitude, is_visible = abs(factor) if np.iscomplexobj(factor) else factor, _is_visible(draws)
    rings = (amplitude - _DARK_LEVEL * _typical(amplitude * is_visible)).reshape(-1, RINGS, SPOKES)
    share = 0.5 + rings / np.maximum(np.abs(np.gradient(rings, axis=1)), 1e-12)
    return share.clip(0, 1).reshape(amplitude.shape) * is_visible


def _is_visible(draws: PupilDraws) -> np.ndarray:
    return draws.ideal_amplitude > _MIN_IDEAL_AMPLITUDE * _typical(draws.ideal_amplitude)


def measure_aperture(result: "FitResult") -> Aperture:
    draws = draw_pupils(result)
    scope, is_visible = draws.microscope, _is_visible(draws)
    outermost_ring = np.flatnonzero(is_visible)[-1] // SPOKES
    visible_radius = float(scope.rim / scope.na) * ((outermost_ring + 1) / RINGS) ** 0.5
    area = illuminated_share(draws).sum(axis=1) / is_visible.sum()
    na = draws.na * visible_radius * np.sqrt(area)
    # In a dim stack, a steep phase at the rim can stand in for an iris. That second optimum keeps the
    # Strehl ratio but not the NA, whose relative error is about that of the wavefront in wavelengths.
    low_order = [error for j, error in result.zernike_error.items() if j <= LAST_LOW_ORDER_MODE]
    floor = max(_EDGE_UNCERTAINTY, float(np.linalg.norm(low_order) / scope.wavelength))
    error = np.hypot(np.sqrt(np.mean((na[1:] - na[0]) ** 2)), floor * na[0])
    if result.refitted_na is not None:  # That fit is separate, so its error is independent.
        value, error = result.refitted_na
        na = value + error * np.append(0, np.resize([1, -1], len(na) - 1))
    # A fit may have freed the NA itself. Older results do not record the NA that was stated.
    full_na = float(result.provenance.get("stated_na", scope.na))
    full_na = full_na if visible_radius > 1 - 1e-6 else min(full_na, visible_radius * draws.na[0])
    strehl = _phase_strehl(draws) * np.minimum(na / full_na, 1) ** 4
    return Aperture(float(na[0]), float(error), float(full_na), strehl[1:] - strehl[0])


def _phase_strehl(draws: PupilDraws) -> Float[np.ndarray, " draw"]:
    """Return each draw's scalar intensity at its focus, over that with no phase error."""
    field, basis = draws.ideal_amplitude * draws.transmission, draws.position_basis
    weighted = basis * abs(field[0])
    to_position = np.linalg.pinv(weighted @ basis.T) @ weighted  # by weighted least squares
    phase = float(draws.microscope.wavenumber) * draws.path
    phase -= phase @ to_position.T @ basis
    rotation = np.exp(1j * np.angle(field))
    for _ in range(
        _REFOCUSING_STEPS
    ):  # Each step raises the intensity, however large the phase is.
        phase -= np.imag(rotation * np.exp(1j * phase)) @ to_position.T @ basis
    return abs2(np.sum(field * np.exp(1j * phase), axis=1)) / np.sum(abs(field), axis=1) ** 2


def illuminated_zernike(result: "FitResult") -> tuple[dict[int, float], dict[int, float]]:
    """Return the Zernike coefficients and their standard errors over a pupil of the effective NA."""
    values, errors = result.zernike, result.zernike_error
    if not values or (radius := result.effective_na / float(result.microscope.na)) > 1 - 1e-6:
        return values, errors
    # On a smaller disc, each mode is a sum of itself and lower ones.
    modes, order = list(values), max(noll_to_nm(j)[0] for j in values)
    angles = np.pi * np.arange(2 * order + 2) / (order + 1)
    radii = np.sin(np.pi / 2 * np.linspace(0, 1, order + 2))
    x, y = np.outer(radii, np.cos(angles)).ravel(), np.outer(radii, np.sin(angles)).ravel()
    complete = zernike_basis(range(1, (order + 1) * (order + 2) // 2 + 1), x, y)
    inner = zernike_basis(modes, radius * x, radius * y)
    matrix = np.linalg.lstsq(complete.T, inner.T, rcond=None)[0][np.subtract(modes, 1)]
    rows = {name: row for row, name in enumerate(result.values)}
    is_fitted = [f"{result._zernike_name}[{j}]" in rows for j in modes]
    index = [rows[f"{result._zernike_name}[{j}]"] for j in np.compress(is_fitted, modes)]
    covariance = np.asarray(result.covariance[np.ix_(index, index)], float)
    variances = np.sum(matrix[:, is_fitted] @ covariance * matrix[:, is_fitted], axis=1)
    values = dict(zip(modes, (matrix @ list(values.values())).tolist(), strict=True))
    return values, dict(zip(modes, np.sqrt(variances.clip(0)).tolist(), strict=True))
