"""The calibration refit, which tests whether the user's inputs, such as the z step or NA, are wrong.

It frees the `scales` and the optical sectioning (a loss of photons away from the focus). The scales are
the true pixel size and z step, in that order, over the stated ones. The nominal fit trusts the inputs
and holds these parameters fixed, but its Fisher information includes them, so one Newton step predicts
whether freeing them matters. Only if it does is the fit redone, on as few beads as suffice.

A `FitState` holds the data (`problem`), the user's settings (`spec`), the parameters (`values`) and
their `prior`. Parameters are `shared` unless they belong to one bead. `converge` optimises a state in
rounds. Between rounds, its `revise` function enlarges or refines the grids on which the PSF is computed
if the parameters have outgrown them, and may re-estimate the cameras' noise. A linearization holds the
Fisher information at one point. With `exact=False`, that information is a cheaper approximation.
A state caches its latest linearization for reuse, and `linearized=None` discards it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._types import Progress
from ...imaging.modalities._inspection import equivalent_microscope
from ...inference._fisher import FisherBlocks
from ...inference._likelihood import Linearization
from ..diagnose import _thresholds as thresholds
from ..diagnose._inputs import (
    LogScales,
    is_sectioned,
    rank_wrong_inputs,
    scale_exponents,
    sectioning_terms_at_edge,
)
from ._model import BeadParameters
from ._revisions import revise_sampling, revise_sampling_and_noise
from ._rounds import Optimum, converge
from ._state import FitState

_MAX_LINEAR_SCALE_CHANGE, _MAX_LINEAR_PHOTON_LOSS = 0.03, 0.15
"""Below these relative changes, one Newton step is close enough to a refit."""
_MAX_ROUNDS, _MIN_BEADS = 5, 4
_MIN_SCALE, _Z_SCALE_PRIOR_WIDTH = 0.1, 0.6  # The width is a standard deviation.
_TARGET_WAVEFRONT_ERROR = 0.25 * thresholds.MAX_WAVEFRONT_ERROR
"""A refit takes enough beads for this standard error of the wavefront, in wavelengths RMS."""
_MAX_EXCESS_CHI2 = 16.0
"""An input gets its own refit if its χ² against the fitted scales is within this of the best one's."""


class CalibrationRefit(NamedTuple):
    state: FitState  # The refit. Unless `is_sectioned`, it may hold only some of the beads.
    psf_change: Float[np.ndarray, " psf_parameter"]  # How the refit changed the optics and blur.
    scales: LogScales  # The logarithms of the two scales, and their covariance.
    is_sectioned: bool
    explains_data: bool  # Unless the model now fits the data, scales and sectioning mean nothing.
    is_clearly_better: bool  # Whether the residual is clearly smaller than in the nominal fit.
    is_decisive: bool  # Whether the refit explains most of the nominal fit's residual.
    suspects: dict[str, float]
    """The factor on each input that alone would explain the data, the likeliest input first."""


def check_calibration(optimum: Optimum, report: Progress) -> CalibrationRefit | None:
    """Return the refit, or None if the nominal inputs fit as well or the data are too poor to tell."""
    state, error = optimum.state, optimum.wavefront_error  # The wavefront's standard error.
    likelihood = state.problem.likelihood  # Calling it gives the losses and their gradient.
    if not state.steps_left or error > thresholds.MAX_ERROR_FOR_CALIBRATION:
        return None
    free, x = _free_calibration(state), state.values.vector
    gradient = likelihood(x)[1] + free.prior.precision * (x - free.prior.mean.vector)
    step = -free.factorize(optimum.information).solve(gradient)
    chi2_gain = -step @ gradient / state.dispersion  # The dispersion is like a reduced χ².
    if optimum.converged and chi2_gain < thresholds.CALIBRATION_GAIN_BY_CHANCE:
        return None
    change = state.values.unflatten(step).shared
    is_linear = np.abs([change.pixel_scale, change.z_scale]).max() < _MAX_LINEAR_SCALE_CHANGE
    # The photon loss is judged at the largest defocus at which the stacks can measure it.
    log_photon_loss = sectioning_terms_at_edge(state.max_defocus) @ change.sectioning
    is_linear &= abs(log_photon_loss) < _MAX_LINEAR_PHOTON_LOSS
    if optimum.converged and is_linear:
        return _assess(free, state.values.unflatten(x + step), optimum.information, state, state)
    report("Testing the inputs", 0.9)
    few = _sufficient_beads(state, error)
    # A refit starts with an empty `history` of losses, so that it has the whole budget of steps.
    if 2 * len(few) <= len(state.photons) and not likelihood.is_large:
        start, revise = state.select_beads(few).replace(history=()), revise_sampling_and_noise
        nominal = converge(start, revise=revise, max_rounds=_MAX_ROUNDS, exact=False).state
        if not (calibration := _refit(nominal, None, report)).is_sectioned:
            return calibration
    # With very many parameters, the Fisher matrix is too slow to compute twice, so it is reused.
    return _refit(state, optimum.linearization if likelihood.is_large else None, report)


def _free_calibration(state: FitState) -> FitState:
    """Free the scales, and the sectioning too unless a scanned focus provides its own sectioning."""
    prior = state.prior.with_free(z_scale=True, pixel_scale=True)
    prior = prior if state.spec.modality.scans else prior.with_free(sectioning=True)
    width = prior.width.replace(z_scale=np.array(_Z_SCALE_PRIOR_WIDTH))
    return state.replace(prior=prior._replace(width=width))


def _sufficient_beads(state: FitState, wavefront_error: float) -> list[int]:
    """Return enough of the brightest beads for the target error, and the brightest of each stack."""
    order, fraction = np.argsort(-state.photons), (wavefront_error / _TARGET_WAVEFRONT_ERROR) ** 2
    count = 1 + np.searchsorted(np.cumsum(state.photons[order]), fraction * state.photons.sum())
    brightest = {state.problem.windows[i].spot.stack: i for i in order[::-1]}  # one window per bead
    return sorted({*order[: max(int(count), _MIN_BEADS)], *brightest.values()})


def _prefixed(report: Progress) -> Progress:
    return lambda description, fraction: report(f"Testing the inputs. {description}", 0.9)


def _refit(nominal: FitState, reused: Linearization | None, report: Progress) -> CalibrationRefit:
    """Refit and find the suspect inputs. `reused` spares computing a new exact Fisher information."""
    start, revise = _free_calibration(nominal).replace(history=()), revise_sampling_and_noise
    progress, exact = _prefixed(report), not reused
    optimum = converge(start, progress, revise, _MAX_ROUNDS, exact=exact, preconditioner=reused)
    free, fisher = optimum.state, (reused or optimum).information
    refit = _assess(free, free.values, fisher, free, nominal)
    if not (refit.explains_data and refit.is_clearly_better):
        return refit
    widefield = equivalent_microscope(nominal.model)  # It has the model's lateral resolution.
    scanned = nominal.spec.modality.scans  # Whether a focus is scanned, as in a confocal.
    log_scales, covariance = refit.scales
    if z_step_is_free := nominal.prior.free.shared.z_scale:
        # The z step is fitted anyway, so only the lateral scale can be at fault.
        covariance = covariance + np.diag([0, 1e3])
    # Each input gets a (log factor, excess χ²). There are none if the scales agree with the inputs.
    guesses = rank_wrong_inputs(LogScales(log_scales, covariance), widefield, scanned)
    if not guesses and reused is not None and not z_step_is_free:
        # A pupil fitted pixel by pixel can mimic a wrong z step by shrinking, which leaves the scales
        # looking right. So also refit with the z step as the only free input.
        alone = _refit_each_input(refit, nominal, guesses, reused, report)
        return alone if rank_wrong_inputs(alone.scales, widefield, scanned) else refit
    # If the scales explain little, a refit of one input alone would stretch it to absorb other faults.
    if not guesses or z_step_is_free or not refit.is_decisive:
        likely = [name for name, (_, chi2) in guesses.items() if chi2 < 4]
        likely = [name for name in likely if not (z_step_is_free and name == "z step")]
        return refit._replace(suspects={name: float(np.exp(guesses[name][0])) for name in likely})
    return _refit_each_input(refit, nominal, guesses, reused, report)


def _assess(
    free: FitState,
    values: BeadParameters,
    fisher: FisherBlocks,
    fitted: FitState,
    nominal: FitState,
) -> CalibrationRefit:
    """Assess the optimum `values` under the prior of `free`. `fitted` has about the same residual."""
    covariance, index = free.covariance(fisher, fitted.dispersion).shared, free.index.shared
    factors = np.maximum(values.shared.scales, _MIN_SCALE)
    block = np.ix_(*[np.append(index.pixel_scale, index.z_scale)] * 2)
    scales = LogScales(np.log(factors), covariance[block] / np.outer(factors, factors))
    # The misfit is the RMS residual beyond the noise, over the signal. Noise alone could give `noise`.
    misfit, noise = fitted.median_quality.misfit, fitted.median_quality.misfit_noise
    explains = misfit < max(thresholds.MAX_MISFIT, noise)
    ratios = thresholds.MAX_REFIT_MISFIT_RATIO, thresholds.MAX_DECISIVE_MISFIT_RATIO
    better, decisive = (misfit < max(r * nominal.median_quality.misfit, noise) for r in ratios)
    block = np.ix_(index.sectioning, index.sectioning)
    sectioning = values.shared.sectioning
    sectioned = explains and is_sectioned(sectioning, covariance[block], free.max_defocus)
    change = (values.vector - nominal.values.vector)[: index.blur_variance[-1] + 1]
    state = free.replace(values=values)
    return CalibrationRefit(state, change, scales, sectioned, explains, better, decisive, {})


def _refit_each_input(
    joint: CalibrationRefit,
    nominal: FitState,
    guesses: dict[str, tuple[float, float]],
    reused: Linearization | None,
    report: Progress,
) -> CalibrationRefit:
    """Refit with each plausible input alone free. `guesses` has each one's log factor and excess χ².

    A wider pupil with a darker rim and a longer z step make much the same image, so the `joint` fit of
    both scales may stop anywhere along that ridge. Where it stops says little about the cause. If
    one input is wrong by a factor f = exp(`input_error`), the two scales are f ** `input_powers`.
    """
    free, powers = joint.state, scale_exponents(equivalent_microscope(nominal.model))
    prior = free.prior.with_free(z_scale=False, pixel_scale=False, input_error=True)
    # Noise alone leaves a loss of 1/2 per voxel. Losses within `margin` count as equal.
    excess = max(free.loss - free.problem.likelihood.data.pixels / 2, 0)
    margin = thresholds.TIED_LOSS_MARGIN * free.dispersion + thresholds.TIED_LOSS_FRACTION * excess
    start = free.values.replace(z_scale=np.ones(()), pixel_scale=np.ones(()))

    def refit(name: str, log_factor: float, values: BeadParameters = start) -> FitState:
        values = values.replace(input_error=np.array(log_factor), input_powers=powers[name])
        state = free.replace(values=values, prior=prior, linearized=None, history=())
        state = state.resampled()  # The new values may need the PSF on larger or finer grids.
        # `reused` was computed with the z step's `input_powers`, so it suits only that input.
        first = reused if name == "z step" else None
        # The cameras' noise is not revised, so that the losses can be compared.
        progress, revise = _prefixed(report), revise_sampling
        optimum = converge(state, progress, revise, _MAX_ROUNDS, exact=False, preconditioner=first)
        return optimum.state

    lateral, axial = joint.scales.values
    fits = {"z step": refit("z step", axial - 2 * lateral)}
    if fits["z step"].loss > free.loss + margin and reused is None:
        # The pupil of the joint fit may have a dark rim, so start from the user's pupil too.
        fresh = start.replace(optics=prior.mean.shared.optics, blur_variance=np.zeros(2))
        second = refit("z step", axial - 2 * lateral, fresh)
        fits["z step"] = min(fits["z step"], second, key=lambda state: state.loss)
    for name, (log_factor, excess_chi2) in guesses.items():
        is_unexplained = len(fits) == 1 and fits["z step"].loss > free.loss + margin
        if name != "z step" and (excess_chi2 < _MAX_EXCESS_CHI2 or is_unexplained):
            fits[name] = refit(name, log_factor)
    least_loss = min(state.loss for state in fits.values())
    names = [name for name in fits if fits[name].loss < least_loss + margin]
    # Of equally good explanations the z step comes first, since it is the input most often wrong.
    names.sort(key=lambda name: (name != "z step", fits[name].loss))
    if (best := fits[names[0]]).loss < free.loss + margin:
        change = (best.values.vector - nominal.values.vector)[: len(joint.psf_change)]
        scales = LogScales(np.log(best.values.shared.scales), joint.scales.covariance)
        joint = joint._replace(state=best, psf_change=change, scales=scales)
    suspects = {name: float(np.exp(fits[name].values.shared.input_error)) for name in names}
    return joint._replace(suspects=suspects)


def refit_with_sectioning(
    optimum: Optimum, calibration: CalibrationRefit | None, report: Progress
) -> Optimum:
    """If the calibration refit found sectioning, fit again with it free, at the nominal scales."""
    state, is_free = optimum.state, optimum.state.prior.free.shared.sectioning.any()
    if calibration is None or not calibration.is_sectioned or is_free:
        return optimum
    start, nominal = calibration.state, state.values.shared
    width = start.prior.width.replace(z_scale=state.prior.width.shared.z_scale)
    prior = start.prior._replace(free=state.prior.free, width=width).with_free(sectioning=True)
    values = start.values.replace(pixel_scale=nominal.pixel_scale, z_scale=nominal.z_scale)
    start = start.replace(values=values.replace(input_error=nominal.input_error), prior=prior)
    return converge(start.replace(linearized=None, history=state.history), report)
