"""The calibration refit: what the fit would be if the pixel, the z step and the sectioning were free.

Those three are frozen parameters of every fit, so its Fisher information covers them. One Newton step
says whether freeing them matters. Only then is the fit redone, on as few beads as can tell.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Progress
from ...imaging.modalities._anatomy import equivalent_microscope
from ...inference._fisher import Information
from ...inference._likelihood import Linearization
from ..diagnose import _thresholds as thresholds
from ..diagnose._inputs import Scales, input_powers, is_sectioned, light_lost, project_scales
from ._model import BeadParameters
from ._rounds import Optimum, converge, revise_model, revise_sampling
from ._state import State

_LINEAR_RANGE, _LIGHT_PER_SCALE = 0.03, 5
"""Up to this change of scale, or so many times this loss of light, one Newton step is close enough."""
_MAX_ROUNDS, _MIN_FACTOR, _WIDE_Z_SCALE = 5, 0.1, 0.6
_MIN_BEADS, _AMPLE_ERROR = 4, 0.25 * thresholds.MAX_WAVEFRONT_ERROR
"""A refit takes so many beads, and enough light for this error of the wavefront."""
_PLAUSIBLE_MISS = 16.0
"""An input is refitted alone unless it misses the two free scales by this much more χ² than the best."""


class Calibration(NamedTuple):
    """The fit with the scales and the sectioning free."""

    state: State
    """It may hold only some of the beads, unless it is `sectioned`."""
    psf_change: np.ndarray
    """How far freeing them moves the parameters that shape the PSF."""
    scales: Scales
    sectioned: bool
    explains: bool
    """Whether the model then fits, so that the scales and the sectioning mean something."""
    clearly_better: bool
    suspects: dict[str, float]
    """The single inputs that explain the stack, the likeliest first, with the factor on each."""


def check_calibration(optimum: Optimum, report: Progress) -> Calibration | None:
    """None if the stated inputs explain the stack as well, or if the stack cannot tell."""
    state, error = optimum.state, optimum.wavefront_error
    if not state.steps_left or error > thresholds.HOPELESS_ERROR:
        return None
    free, x = _released(state), state.values.vector
    gradient = state.problem.likelihood(x)[1] + free.prior.precision * (x - free.prior.mean.vector)
    step = -free.factorize(optimum.information).solve(gradient)
    gain = -step @ gradient / state.dispersion
    if optimum.converged and gain < thresholds.CALIBRATION_GAIN_BY_CHANCE:
        return None
    change = state.values.like(step).shared
    lost = light_lost(state.scan_reach) @ change.sectioning / _LIGHT_PER_SCALE
    largest = np.abs([change.pixel_scale, change.z_scale, lost]).max()
    if optimum.converged and largest < _LINEAR_RANGE:
        return _judge(free, state.values.like(x + step), optimum.information, state, state)
    report("Testing the inputs", 0.9)
    few = _enough_beads(state, error)
    if 2 * len(few) <= len(state.photons) and not state.problem.likelihood.is_large:
        start = state.with_beads(few).changed(history=())
        stated = converge(start, revise=revise_model, max_rounds=_MAX_ROUNDS, exact=False).state
        if not (calibration := _refit(stated, None, report)).sectioned:
            return calibration
    # A large Fisher matrix takes too long to compute twice, so that of the stated inputs serves.
    is_large = state.problem.likelihood.is_large
    return _refit(state, optimum.linearization if is_large else None, report)


def _released(state: State) -> State:
    """With the scales free and, unless a pinhole sections already, the sectioning."""
    prior = state.prior.freeing(z_scale=True, pixel_scale=True)
    prior = prior if state.spec.modality.scans else prior.freeing(sectioning=True)
    return state.changed(
        prior=prior._replace(width=prior.width.changed(z_scale=np.array(_WIDE_Z_SCALE)))
    )


def _enough_beads(state: State, error: float) -> list[int]:
    """The brightest ones, and each stack's brightest. `error` is the wavefront's from all."""
    order, share = np.argsort(-state.photons), (error / _AMPLE_ERROR) ** 2
    count = 1 + np.searchsorted(np.cumsum(state.photons[order]), share * state.photons.sum())
    brightest = {state.problem.windows[i].spot.stack: i for i in order[::-1]}
    return sorted({*order[: max(int(count), _MIN_BEADS)], *brightest.values()})


def _as_test(report: Progress) -> Progress:
    return lambda description, share: report(f"Testing the inputs. {description}", 0.9)


def _refit(stated: State, known: Linearization | None, report: Progress) -> Calibration:
    both = converge(
        _released(stated).changed(history=()),
        _as_test(report),
        revise_model,
        _MAX_ROUNDS,
        not known,
        known,
    )
    found = _judge(both.state, both.state.values, (known or both).information, both.state, stated)
    if not (found.explains and found.clearly_better):
        return found
    scope, scanned = equivalent_microscope(stated.model), stated.spec.modality.scans
    scales = found.scales
    if stated.prior.free.shared.z_scale:
        # The z step is fitted anyway, so only the lateral scale can be at fault.
        scales = scales._replace(covariance=scales.covariance + np.diag([0, 1e3]))
    guesses = project_scales(scales, scope, scanned)
    if not guesses and known is not None and not stated.prior.free.shared.z_scale:
        # A pixelwise pupil can shrink to hide part of a wrong z step, so try that step alone too.
        alone = _blame_one_input(found, stated, guesses, known, report)
        return alone if project_scales(alone.scales, scope, scanned) else found
    if not guesses or stated.prior.free.shared.z_scale:
        likely = [name for name, (_, miss) in guesses.items() if miss < 4 and name != "z step"]
        return found._replace(suspects={name: float(np.exp(guesses[name][0])) for name in likely})
    return _blame_one_input(found, stated, guesses, known, report)


def _judge(
    free: State, values: BeadParameters, information: Information, fitted: State, stated: State
) -> Calibration:
    """`free` has the prior, `values` the optimum under it, and `fitted` about its residual."""
    covariance, index = free.covariance(information, fitted.dispersion).shared, free.index.shared
    factors = np.maximum(values.shared.scales, _MIN_FACTOR)
    block = np.ix_(*[np.append(index.pixel_scale, index.z_scale)] * 2)
    scales = Scales(np.log(factors), covariance[block] / np.outer(factors, factors))
    left, noise = fitted.typical("misfit"), fitted.typical("misfit_noise")
    explains = left < max(thresholds.POOR_MISFIT, noise)
    better = left < max(thresholds.CLEARLY_LESS_MISFIT * stated.typical("misfit"), noise)
    spread = covariance[np.ix_(index.sectioning, index.sectioning)]
    sectioned = explains and is_sectioned(values.shared.sectioning, spread, free.scan_reach)
    change = (values.vector - stated.values.vector)[: index.blur_variance[-1] + 1]
    return Calibration(free.changed(values=values), change, scales, sectioned, explains, better, {})


def _blame_one_input(
    both: Calibration,
    stated: State,
    guesses: dict[str, tuple[float, float]],
    known: Linearization | None,
    report: Progress,
) -> Calibration:
    """Refit with each plausible input alone free, and name those that explain the stack best.

    A wider pupil with a darker rim and a longer z step make much the same image, so with both scales
    free the fit may stop anywhere along that ridge. Where it stops says little about the cause.
    """
    free, powers = both.state, input_powers(equivalent_microscope(stated.model))
    prior = free.prior.freeing(z_scale=False, pixel_scale=False, input_error=True)
    excess = max(free.loss - free.problem.likelihood.data.pixels / 2, 0)
    margin = thresholds.EQUAL_LOSS * free.dispersion + thresholds.EQUAL_MISFIT_SHARE * excess

    def refit(name: str, amount: float, **start: object) -> State:
        one = {"input_error": np.array(amount), "input_powers": powers[name]}
        values = free.values.changed(z_scale=np.ones(()), pixel_scale=np.ones(()), **one, **start)
        state = free.changed(values=values, prior=prior, linearized=None, history=()).resampled()
        # Until it is changed, `input_error` acts on the z step, so only that has a known information.
        guide = known if name == "z step" else None
        # The cameras stay as they are, so that the losses can be compared.
        return converge(state, _as_test(report), revise_sampling, _MAX_ROUNDS, False, guide).state

    lateral, axial = both.scales.values
    fits = {"z step": refit("z step", axial - 2 * lateral)}
    if fits["z step"].loss > free.loss + margin and known is None:
        # The pupil that went with both scales may have a dark rim, so try the given one too.
        given = {"optics": prior.mean.shared.optics, "blur_variance": np.zeros(2)}
        fits["z step"] = min(
            fits["z step"], refit("z step", axial - 2 * lateral, **given), key=lambda s: s.loss
        )
    for name, (amount, miss) in guesses.items():
        is_unexplained = len(fits) == 1 and fits["z step"].loss > free.loss + margin
        if name != "z step" and (miss < _PLAUSIBLE_MISS or is_unexplained):
            fits[name] = refit(name, amount)
    # Of equally good explanations the z step comes first, since it is the input most often wrong.
    best = min(state.loss for state in fits.values())
    names = sorted(
        (n for n in fits if fits[n].loss < best + margin),
        key=lambda n: (n != "z step", fits[n].loss),
    )
    state = fits[names[0]]
    if state.loss < free.loss + margin:
        change = (state.values.vector - stated.values.vector)[: len(both.psf_change)]
        scales = both.scales._replace(values=np.log(state.values.shared.scales))
        both = both._replace(state=state, psf_change=change, scales=scales)
    suspects = {name: float(np.exp(fits[name].values.shared.input_error)) for name in names}
    return both._replace(suspects=suspects)


def with_sectioning(optimum: Optimum, calibration: Calibration | None, report: Progress) -> Optimum:
    """The fit again with its sectioning free, if the calibration found any, at the stated scales."""
    state = optimum.state
    if calibration is None or not calibration.sectioned or state.prior.free.shared.sectioning.any():
        return optimum
    start, stated = calibration.state, state.values.shared
    prior = start.prior._replace(
        free=state.prior.free,
        width=start.prior.width.changed(z_scale=state.prior.width.shared.z_scale),
    )
    values = start.values.changed(
        pixel_scale=stated.pixel_scale, z_scale=stated.z_scale, input_error=stated.input_error
    )
    start = start.changed(values=values, prior=prior.freeing(sectioning=True), linearized=None)
    return converge(start.changed(history=state.history), report)
