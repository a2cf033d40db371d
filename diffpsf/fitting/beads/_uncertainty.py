"""The uncertainty of a finished bead fit, as a sum of three variances.

They come from photon noise, from misfit (what the model cannot explain), and from scatter between beads.
Parameters are ordered as in a `vector`: first those that all beads share, starting with the PSF's, and
then each bead's own ("local") ones. `state.index` gives each one's position in that order. A parameter
is called shrunk if the data showed no sign of it, so that a narrow prior now holds it at zero.
Misfit is measured by comparing fits to subsets of the voxels, such as the planes near the focus.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...imaging.modalities._inspection import main_optics
from ...numerics._zernike import noll_to_nm
from ..diagnose import _thresholds as thresholds
from ._calibration import CalibrationRefit
from ._rounds import Optimum

Variances = Float[np.ndarray, " parameter"]
_MIN_FRACTION_OF_UNSHRUNK_ERROR = 0.6
"""Shrinking is a guess, so it may not lower any standard error by more than this factor."""
_HIDDEN_MISFIT_FACTOR = 2.0
"""The variance from misfit is multiplied by this, as comparing subsets misses a bias that all share."""
_MIN_PARAMETERS_FOR_MEDIAN = 10
_MIN_VARIANCE_INCREASE = 0.05
"""A subset that raises a parameter's variance by less than this fraction says nothing about it."""
_CROSSTALK_FROM_HIGHER_MODES = 0.2
"""The bias of each fitted mode over the size of the unfitted modes, found on simulated microscopes. The
modes' images are nearly orthogonal, but not quite so inside the box that is fitted around a bead."""
_ERROR_PER_CALIBRATION_CHANGE = 0.5
"""If freeing the pixel size and z step moves a parameter, this fraction counts as a standard error."""


class ErrorBudget(NamedTuple):
    covariance: Float[np.ndarray, "parameter parameter"]  # Its diagonal sums the three parts below.
    photon_noise: Variances
    misfit: Variances
    scatter: Variances


def error_budget(optimum: Optimum, calibration: CalibrationRefit | None) -> ErrorBudget:
    """Combine the errors. `calibration` is a second fit that also freed the pixel size and z step."""
    state, information = optimum.state, optimum.information  # The information is the Fisher matrix.
    # A fit to dim beads is repeated from another start, and may end at a second local optimum.
    second = optimum.second_optimum_shift  # The step to that optimum × √(its probability).
    poisson = state.covariance(information).variances
    residual_over_noise_variance = state.dispersion
    overdispersed = state.covariance(information, residual_over_noise_variance)
    unshrunk = optimum.unshrunk.covariance(information).variances  # With the original prior.
    is_shrunk = state.prior.width.vector < optimum.unshrunk.prior.width.vector
    floor = unshrunk * np.where(is_shrunk, 1, _MIN_FRACTION_OF_UNSHRUNK_ERROR**2)
    noise = np.maximum(poisson, floor)

    # Misfit inflates each variance by the larger of two factors: from overdispersion, and from subsets.
    inflation = overdispersed.variances / np.maximum(poisson, 1e-300)
    psf = slice(state.index.shared.blur_variance[-1] + 1)  # The optics and the blur come first.
    inflation[psf] = np.maximum(inflation[psf], _inflation_from_subsets(optimum, psf))
    misfit = noise * np.maximum(inflation - 1, 0)
    scatter = np.maximum(_sandwich_variances(optimum, overdispersed.variances) - noise - misfit, 0)

    # A shrunk parameter's own variance is independent of the rest, which were fitted without it.
    total = noise + misfit + scatter
    widening = np.sqrt(np.where(is_shrunk, 1, total / np.maximum(overdispersed.variances, 1e-300)))
    covariance = overdispersed.dense() * np.outer(widening, widening)
    crosstalk, bias = np.zeros((2, len(total)))
    crosstalk[state.zernike_index] = _variance_from_higher_modes(optimum, total)
    np.fill_diagonal(covariance, total + crosstalk)
    if calibration is not None:
        # A pixel size or z step that is too slightly wrong to be reported still biases the modes.
        bias[psf] = _ERROR_PER_CALIBRATION_CHANGE * calibration.psf_change
    for shift in filter(np.any, (bias, second)):
        covariance += np.outer(shift, shift)
    return ErrorBudget(covariance, noise + second**2, misfit + crosstalk + bias**2, scatter)


def _inflation_from_subsets(optimum: Optimum, psf: slice) -> Float[np.ndarray, " psf"] | float:
    """Return the factor on the variance of each PSF parameter, which is 1 if only noise is left.

    An incomplete model leaves a residual that is correlated over many voxels, and that biases some modes
    far more than others. Under noise alone, a fit to a subset of the voxels differs from the whole fit
    by a known variance. The observed squared difference over that variance is each mode's factor.
    """
    state, linearization, fits = optimum.state, optimum.linearization, []
    free = state.prior.free.vector[psf]
    if not (linearization.subsets and free.any()):
        return 1.0
    prior_gradient = state.prior.precision * (linearization.x - state.prior.mean.vector)
    for information, gradient in linearization.subsets:  # All voxels come first, then each subset.
        cholesky = state.factorize(information)
        newton_step = cholesky.solve(gradient + prior_gradient)[psf]
        fits.append((newton_step, cholesky.covariance().variances[psf] + ~free))
    (step, variance), *subsets = fits
    floor = _MIN_VARIANCE_INCREASE * variance
    by_subset = [(s - step) ** 2 / np.maximum(v - variance, floor) for s, v in subsets]
    factors = np.mean(by_subset, axis=0)
    # A few subsets may agree on a mode by chance, so each mode gets at least the median factor.
    median = float(np.median(factors[free])) if free.sum() >= _MIN_PARAMETERS_FOR_MEDIAN else 0.0
    # If noise alone could explain the median factor, a mode's own factor counts only if it is extreme.
    if median < thresholds.TYPICAL_INFLATION_BY_CHANCE:
        is_significant = factors > thresholds.SINGLE_INFLATION_BY_CHANCE
        factors, median = np.where(is_significant, factors, 1.0), 1.0
    return 1 + _HIDDEN_MISFIT_FACTOR * (np.maximum(factors, median) - 1)


def _variance_from_higher_modes(optimum: Optimum, variances: Variances) -> float:
    """Return what unfitted modes add to each mode's variance, if they match the highest fitted ones."""
    state, index = optimum.state, optimum.state.zernike_index
    # Symmetric modes come from the objective's design, and say nothing about the other modes.
    optional_modes = state.spec.optional_modes  # The high modes that the user did not ask for.
    highest = [j for j in optional_modes if noll_to_nm(j)[1]]
    _, pupil = main_optics(state.model)  # Of several beams, this gives the detection beam's pupil.
    index = index[np.isin(pupil.modes[: len(index)], highest)]
    excess = (state.values.vector - state.prior.mean.vector)[index] ** 2 - variances[index]
    return _CROSSTALK_FROM_HIGHER_MODES**2 * max(float(excess.sum()), 0) / max(len(index), 1)


def _sandwich_variances(optimum: Optimum, expected: Variances) -> Variances:
    """Estimate the optics' variances from each bead's score. Return 0 unless well above `expected`."""
    state, scores, variances = optimum.state, optimum.linearization.item_gradients, 0 * expected
    # Here the optics are all the parameters that precede `z_scale`, the factor on the z step.
    optics = np.flatnonzero(expected[: state.index.shared.z_scale] > 0)
    if scores is None or len(scores) < thresholds.MIN_BEADS_FOR_SCATTER or not len(optics):
        return variances
    # Given R = [shared_root; local_root], R Rᵀ is the covariance that the shared parameters account for.
    (shared_root, local_root, _), beads = state.covariance(optimum.information), len(scores)
    shared_scores, local_scores = np.split(scores, [len(shared_root)], axis=1)
    whitened = shared_scores @ shared_root + np.einsum("il,ilk->ik", local_scores, local_root)
    shifts = (whitened - whitened.mean(axis=0)) @ shared_root[optics].T
    variances[optics] = np.sum(shifts**2, axis=0) * (beads / (beads - 1)) ** 2
    is_significant = np.mean(variances[optics] / expected[optics]) > thresholds.SCATTER_BY_CHANCE
    return variances * is_significant
