"""The errors of a finished fit, as three variances that add up: photon noise, misfit and scatter."""

from typing import NamedTuple

import numpy as np

from ...imaging.modalities._anatomy import main_optics
from ...numerics._zernike import noll_to_nm
from ..diagnose import _thresholds as thresholds
from ._calibration import Calibration
from ._rounds import Optimum

_MIN_SHARE_OF_UNSHRUNK = 0.6
"""Shrinking a group to zero is a guess, so no error falls below this share of its value without it."""
_UNSEEN_MISFIT = 2.0
"""The factor on an excess of variance, since what moves all parts of the data alike does not show."""
_MIN_FOR_MEDIAN, _MIN_VARIANCE_GAIN = 10, 0.05
"""The median over fewer parameters is mostly chance. A part that raises a variance by less than this
share says nothing about that parameter."""
_LEAK_FROM_HIGHER_MODES = 0.2
"""How far the modes beyond the fitted ones move each of those, over their own size. Their images are
nearly orthogonal; this is what is left of that in a window, over simulated microscopes."""
_SHARE_OF_CALIBRATION = 0.5
"""The share of the calibration refit's change that counts as one standard error."""


class ErrorBudget(NamedTuple):
    """The covariance, and the three parts of its diagonal."""

    covariance: np.ndarray
    photon_noise: np.ndarray
    misfit: np.ndarray
    scatter: np.ndarray


def error_budget(optimum: Optimum, calibration: Calibration | None) -> ErrorBudget:
    state, information = optimum.state, optimum.information
    plain = state.covariance(information)
    dispersed = state.covariance(information, state.dispersion)
    unshrunk = optimum.unshrunk.covariance(information).variances
    is_shrunk = state.prior.width.vector < optimum.unshrunk.prior.width.vector
    noise = np.maximum(
        plain.variances, unshrunk * np.where(is_shrunk, 1, _MIN_SHARE_OF_UNSHRUNK**2)
    )

    # The residual's own size sets a floor under what the parts of the data show.
    inflation = dispersed.variances / np.maximum(plain.variances, 1e-300)
    psf = slice(state.index.shared.blur_variance[-1] + 1)
    inflation[psf] = np.maximum(inflation[psf], _inflation_by_parts(optimum, psf))
    misfit = noise * np.maximum(inflation - 1, 0)
    scatter = np.maximum(_variance_between_beads(optimum, dispersed.variances) - noise - misfit, 0)

    # A shrunk parameter's own variance is independent of the rest, which were fitted without it.
    total = noise + misfit + scatter
    widening = np.sqrt(np.where(is_shrunk, 1, total / np.maximum(dispersed.variances, 1e-300)))
    covariance = dispersed.dense() * np.outer(widening, widening)
    higher, shift = np.zeros((2, len(total)))
    higher[state.zernike_index] = _variance_from_higher_modes(optimum, total)
    np.fill_diagonal(covariance, total + higher)
    if calibration is not None:
        # Inputs that are a little off give no finding, but move the modes all the same.
        shift[psf] = _SHARE_OF_CALIBRATION * calibration.psf_change
    for way in filter(np.any, (shift, optimum.alternative)):
        covariance += np.outer(way, way)
    return ErrorBudget(
        covariance, noise + optimum.alternative**2, misfit + higher + shift**2, scatter
    )


def _inflation_by_parts(optimum: Optimum, psf: slice) -> np.ndarray | float:
    """The factor on the variance of each of the PSF's parameters. It is 1 if only noise is left.

    A model that misses something leaves a residual that is correlated over many voxels, and it moves
    some modes far more than others. Noise alone makes the fit to a part of the data differ from the fit
    to the whole by a known variance, so the ratio of what is found to that is each mode's own factor.
    """
    state, linearization, fits = optimum.state, optimum.linearization, []
    free = state.prior.free.vector[psf]
    if not (linearization.subsets and free.any()):
        return 1.0
    pull = state.prior.precision * (linearization.x - state.prior.mean.vector)
    for information, gradient in linearization.subsets:
        factor = state.factorize(information)
        fits.append(
            (factor.solve(gradient + pull)[psf], factor.covariance().variances[psf] + ~free)
        )
    (step, variance), *parts = fits
    ratios = [
        (other - step) ** 2 / np.maximum(wider - variance, _MIN_VARIANCE_GAIN * variance)
        for other, wider in parts
    ]
    factors = np.mean(ratios, axis=0)
    # So few parts may agree on a mode by chance, so each gets at least the typical factor.
    typical = float(np.median(factors[free])) if free.sum() >= _MIN_FOR_MEDIAN else 0.0
    if typical < thresholds.TYPICAL_INFLATION_BY_CHANCE:
        factors = np.where(factors > thresholds.SINGLE_INFLATION_BY_CHANCE, factors, 1.0)
        typical = 1.0
    return 1 + _UNSEEN_MISFIT * (np.maximum(factors, typical) - 1)


def _variance_from_higher_modes(optimum: Optimum, variances: np.ndarray) -> float:
    """What unfitted modes add to each fitted one. They are taken to equal the highest fitted ones."""
    state, index = optimum.state, optimum.state.zernike_index
    # The symmetric ones come from the objective's design, and say nothing of the rest.
    highest = [j for j in state.spec.optional_modes if noll_to_nm(j)[1]]
    index = index[np.isin(main_optics(state.model)[1].modes[: len(index)], highest)]
    excess = (state.values.vector - state.prior.mean.vector)[index] ** 2 - variances[index]
    return _LEAK_FROM_HIGHER_MODES**2 * max(float(excess.sum()), 0) / max(len(index), 1)


def _variance_between_beads(optimum: Optimum, expected: np.ndarray) -> np.ndarray:
    """The sandwich estimate for the optics: the spread of the shifts that single beads would cause.

    It is zero unless that spread clearly exceeds the `expected` variances.
    """
    state, scores, variances = optimum.state, optimum.linearization.item_gradients, 0 * expected
    optics = np.flatnonzero(expected[: state.index.shared.z_scale] > 0)
    if scores is None or len(scores) < thresholds.MIN_BEADS_FOR_SCATTER or not len(optics):
        return variances
    (shared_root, local_root, _), beads = state.covariance(optimum.information), len(scores)
    count = len(shared_root)
    whitened = scores[:, :count] @ shared_root + np.einsum(
        "il,ilk->ik", scores[:, count:], local_root
    )
    shifts = (whitened - whitened.mean(axis=0)) @ shared_root[optics].T
    variances[optics] = np.sum(shifts**2, axis=0) * (beads / (beads - 1)) ** 2
    return variances * (
        np.mean(variances[optics] / expected[optics]) > thresholds.SCATTER_BY_CHANCE
    )
