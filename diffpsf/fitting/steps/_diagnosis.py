"""Gathering the evidence on a finished fit, for its findings and its status."""

import functools
from collections.abc import Callable

import numpy as np

from ..diagnose import _processing as processing
from ..diagnose._finding import Finding
from ..diagnose._inputs import aperture_finding, is_sectioned, scale_finding, sectioning_finding
from ..diagnose._status import POOR_MISFIT, Evidence
from ..diagnose._sufficiency import Supply, shortage
from ..solve._uncertainty import degeneracies, inverse, undetermined_signs
from ._rounds import Solution
from ._state import State
from ._trial import Trial

_WINDOWS = 5
"""So many of the brightest beads are searched for signs of processing."""
_EXPLAINED = 0.01
"""Below this misfit the model is right, whatever the residual looks like."""


def findings_of(
    solution: Solution, trial: Trial | None, noise: np.ndarray, expected_sectioning: bool
) -> tuple[Finding, ...]:
    """The most fundamental first. `noise` is each unknown's standard error from noise alone."""
    state = solution.state
    padding = [processing.padded(one.scan.counts, one.padding) for one in state.problem.surveys]
    notes = [finding for finding in padding if finding][:1]
    # Processing imitates other inputs' faults, and any of those makes the errors meaningless.
    found = _processing(state, trial) or _inputs(solution, trial, expected_sectioning)
    if not any(finding.undermines for finding in found):
        found += filter(None, [_shortage(state, noise)])
    return tuple(sorted(found + notes, key=lambda finding: not finding.undermines))


def _processing(state: State, trial: Trial | None) -> list[Finding]:
    # What a wrong input leaves in the residual is smooth too, so the better fit is the one to ask.
    best = trial.state if trial and trial.explains and trial.clearly_better else state
    problem, residuals = best.problem, []
    planes = problem.objective.planes(best.x)
    parts = zip(problem.windows[:_WINDOWS], problem.exposures, planes, best.expected, strict=False)
    for window, exposure, at, expected in parts:
        seen, light = exposure.seen, expected - at.backdrop(expected.shape[1:])
        variance = np.maximum(expected + seen.extra, 0.1)
        residuals.append(
            processing.Residual(
                window.counts, light, seen.photons - expected, variance, window.usable
            )
        )
    question, blur = problem.question, state.values.lens.blur
    # A scanner's detector gives many zeros of its own.
    tests: list[Callable] = [] if question.modality.scans else [processing.clipped]
    if max(quality.misfit for quality in state.qualities[:_WINDOWS]) > _EXPLAINED:
        scope, misfit = state.equivalent, state.typical("misfit")
        sharpened = functools.partial(
            processing.sharpened,
            resolution=float(scope.wavelength / scope.rim) / problem.surveys[0].scan.pixel[1],
            axial_blur=float(blur[0]) / question.depth_of_focus**2 if blur.size else 0.0,
            explained=trial.explains
            if trial
            else misfit < max(POOR_MISFIT, state.typical("misfit_noise")),
        )
        tests += [processing.smoothed, sharpened]
    for test in tests:
        found = [finding for one in residuals if (finding := test(one))]
        if len(found) > len(residuals) / 2:
            return found[:1]
    rows = [window.corner[1] for window in problem.windows[:_WINDOWS]]
    return list(filter(None, [processing.row_offset(residuals, rows)]))


def _inputs(solution: Solution, trial: Trial | None, expected_sectioning: bool) -> list[Finding]:
    state, found = solution.state, []
    problem, sectioning = state.problem, state.values.sectioning
    if "sectioning" in problem.question.extras:
        at = problem.objective.at.sectioning
        full = inverse(solution.information / state.dispersion, problem.objective.width)
        if not expected_sectioning or is_sectioned(sectioning, full[np.ix_(at, at)], state.reach):
            depth = problem.question.depth_of_focus
            found.append(sectioning_finding(sectioning, state.reach, depth, expected_sectioning))
    if trial is not None and trial.explains and trial.clearly_better:
        scan, scales = problem.surveys[0].scan, trial.scales
        if "z_step" in problem.question.extras:
            # The z step is fitted, so only the scale across can be at fault.
            scales = scales._replace(covariance=scales.covariance + np.diag([0, 1e3]))
        step = float(np.median(np.diff(np.unique(scan.z))))
        scope = problem.question.optics.microscope
        found += filter(
            None,
            [scale_finding(scales, scope, scan.pixel[1], step, problem.question.modality.scans)],
        )
    if not any(finding.undermines for finding in found) and not problem.question.modality.scans:
        # A laser may underfill the pupil, so this says nothing of a scanned bead.
        found += filter(None, [aperture_finding(problem.question.optics.pupil, *state.optics)])
    return found


def _shortage(state: State, noise: np.ndarray) -> Finding | None:
    problem, scope = state.problem, state.optics.microscope
    sides = [(one.focus - one.z.min(), one.z.max() - one.focus) for one in problem.exposures]
    used = np.asarray(problem.windows[0].inside.any(axis=0))
    pixels = np.array([used.any(axis=1).sum(), used.any(axis=0).sum()])
    planes = problem.objective.planes(state.x)
    supply = Supply(
        error=state.wavefront_error(noise),
        photons=float(sum(np.exp(one.log_photons).max() for one in planes)),
        reach=tuple(np.max(sides, axis=0)),
        depth=problem.question.depth_of_focus,
        width=float(np.min(pixels * problem.surveys[0].scan.pixel)),
        resolution=float(scope.wavelength / scope.rim),
    )
    return shortage(supply, float(scope.wavelength))


def evidence_of(solution: Solution, findings: tuple[Finding, ...]) -> Evidence:
    state, information = solution.state, solution.information
    question, objective, lens = state.problem.question, state.problem.objective, state.values.lens
    free, scope = (
        dict(zip(question.selection.names, lens.free, strict=True)),
        question.optics.microscope,
    )
    return Evidence(
        settled=solution.settled,
        findings=findings,
        misfit=state.typical("misfit"),
        misfit_noise=state.typical("misfit_noise"),
        blur_variance=float(lens.blur[1]) if lens.blur.size else 0.0,
        resolution=float(scope.wavelength / scope.rim),
        amplitude=float(np.linalg.norm(free.get("amplitude", 0.0))),
        degenerate=degeneracies(information, objective, "z_step" in question.extras),
        unsigned=undetermined_signs(objective, state.x, state.optics.pupil.modes, information),
        flaws=[flaw for window in state.problem.windows if (flaw := window.spot.flaw)],
    )
