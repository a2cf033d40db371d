"""Gathering the evidence on a finished fit, for its findings and its status."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ...imaging.modalities._anatomy import main_optics
from ...numerics._zernike import noll_to_nm
from ..diagnose import _processing as processing
from ..diagnose import _thresholds as thresholds
from ..diagnose._finding import Finding
from ..diagnose._inputs import aperture_finding, is_sectioned, scale_finding, sectioning_finding
from ..diagnose._status import Evidence
from ..diagnose._sufficiency import DataSufficiency, insufficiency_finding
from ._calibration import Calibration
from ._rounds import Optimum
from ._state import State

_WINDOWS = 5
"""So many of the brightest beads are searched for signs of processing."""


def findings_of(
    optimum: Optimum, calibration: Calibration | None, noise: np.ndarray
) -> tuple[Finding, ...]:
    """The most fundamental first. `noise` is each parameter's variance from photon noise alone."""
    state = optimum.state
    padding = [processing.padded(one.scan.counts, one.padding) for one in state.problem.surveys]
    notes = [finding for finding in padding if finding][:1]
    # Processing imitates other inputs' faults, and any of those makes the errors meaningless.
    found = _processing(state, calibration) or _inputs(optimum, calibration)
    if not any(finding.undermines for finding in found):
        found += filter(None, [_insufficiency(state, noise)])
    return tuple(sorted(found + notes, key=lambda finding: not finding.undermines))


def _processing(state: State, calibration: Calibration | None) -> list[Finding]:
    # What a wrong input leaves in the residual is smooth too, so the better fit is the one to ask.
    best = (
        calibration.state
        if calibration and calibration.explains and calibration.clearly_better
        else state
    )
    problem, residuals, windows = best.problem, [], best.problem.windows[:_WINDOWS]
    for i, (window, planes, expected) in enumerate(
        zip(windows, best.planes, best.expected, strict=False)
    ):
        data, light = problem.measurement(i), expected - planes.background_image(expected.shape[1:])
        variance = np.maximum(expected + data.read_variance, 0.1)
        residuals.append(
            processing.Residual(
                window.counts, light, data.photons - expected, variance, window.usable
            )
        )
    # A scanner's detector gives many zeros of its own.
    tests: list[Callable] = [] if state.spec.modality.scans else [processing.clipped]
    if max(quality.misfit for quality in state.qualities[:_WINDOWS]) > thresholds.EXPLAINED_MISFIT:
        fits = state.typical("misfit") < max(thresholds.POOR_MISFIT, state.typical("misfit_noise"))
        sharpened = functools.partial(
            processing.sharpened,
            resolution=state.resolution / problem.surveys[0].scan.pixel[1],
            axial_blur=float(state.values.shared.blur_variance[0]) / state.spec.depth_of_focus**2,
            explained=calibration.explains if calibration else fits,
        )
        tests += [processing.smoothed, sharpened]
    for test in tests:
        found = [finding for one in residuals if (finding := test(one))]
        if len(found) > len(residuals) / 2:
            return found[:1]
    return list(filter(None, [processing.row_offset(residuals, [w.corner[1] for w in windows])]))


def _inputs(optimum: Optimum, calibration: Calibration | None) -> list[Finding]:
    state, found = optimum.state, []
    spec, sectioning = state.spec, state.values.shared.sectioning
    scope, pupil = main_optics(spec.model)
    if state.prior.free.shared.sectioning.any():
        expected = "sectioning" in spec.acquisition
        block = np.ix_(*[state.index.shared.sectioning] * 2)
        covariance = state.covariance(optimum.information, state.dispersion).shared[block]
        if not expected or is_sectioned(sectioning, covariance, state.scan_reach):
            found.append(
                sectioning_finding(sectioning, state.scan_reach, spec.depth_of_focus, expected)
            )
    if calibration is not None and calibration.suspects:
        scan = state.problem.surveys[0].scan
        step = float(np.median(np.diff(np.unique(scan.z))))
        found.append(
            scale_finding(calibration.suspects, calibration.scales, scope, scan.pixel[1], step)
        )
    if not any(finding.undermines for finding in found) and not spec.modality.scans:
        # A laser may underfill the pupil, so this says nothing of a scanned bead.
        found += filter(None, [aperture_finding(pupil, *main_optics(state.model))])
    return found


def _insufficiency(state: State, noise: np.ndarray) -> Finding | None:
    problem = state.problem
    sides = [(-window.scan.z.min(), window.scan.z.max()) for window in problem.constants]
    data = DataSufficiency(
        error=state.wavefront_error(noise),
        photons=float(sum(np.exp(planes.log_photons).max() for planes in state.planes)),
        reach=tuple(np.max(sides, axis=0)),
        depth=state.spec.depth_of_focus,
        width=float(np.min(problem.windows[0].used_size * problem.surveys[0].scan.pixel)),
        resolution=state.resolution,
    )
    return insufficiency_finding(data, float(main_optics(state.model)[0].wavelength))


def evidence_of(optimum: Optimum, findings: tuple[Finding, ...]) -> Evidence:
    state, (scope, pupil) = optimum.state, main_optics(optimum.state.model)
    fits_amplitude = state.spec.group("pupil.amplitude") is not None
    return Evidence(
        converged=optimum.converged,
        findings=findings,
        misfit=state.typical("misfit"),
        misfit_noise=state.typical("misfit_noise"),
        blur_variance=float(state.values.shared.blur_variance[1]),
        resolution=float(scope.wavelength / scope.rim),
        amplitude=float(np.linalg.norm(pupil.amplitude)) * fits_amplitude,
        degenerate=_degenerate_groups(optimum),
        unsigned=_undetermined_sign(optimum, pupil.modes),
        flaws=[flaw for window in state.problem.windows if (flaw := window.spot.flaw)],
    )


def _degenerate_groups(optimum: Optimum) -> list[tuple[str, str]]:
    """Pairs of free groups where one can nearly undo a parameter of the other."""
    state, index = optimum.state, optimum.state.index.shared
    groups = dict(zip(state.spec.selection.names, index.optics, strict=True))
    groups |= {"z_step": index.z_scale} if state.prior.free.shared.z_scale else {}
    if len(groups := {name: np.ravel(group) for name, group in groups.items() if group.size}) < 2:
        return []
    # The information on those groups, with the parameters of beads and stacks left free.
    covariance = state.covariance(optimum.information).shared[
        : index.z_scale + 1, : index.z_scale + 1
    ]
    errors = np.sqrt(np.diag(covariance)) + (np.diag(covariance) == 0)
    reduced = np.linalg.inv(
        covariance / np.outer(errors, errors) + np.diag(np.diag(covariance) == 0)
    )

    def variances(*names: str) -> np.ndarray:
        chosen = np.concatenate([groups[name] for name in names])
        return np.diag(np.linalg.inv(reduced[np.ix_(chosen, chosen)]))[: len(groups[names[0]])]

    def inflation(first: str, second: str) -> float:
        return float(np.max(variances(first, second) / variances(first)))

    pairs = itertools.combinations(groups, 2)
    return [
        (a, b)
        for a, b in pairs
        if max(inflation(a, b), inflation(b, a)) > thresholds.DEGENERATE_INFLATION
    ]


def _undetermined_sign(optimum: Optimum, modes: tuple[int, ...]) -> str | None:
    """Which modes, "even" or "odd", are clearly present and yet fit as well with the other sign."""
    state, index = optimum.state, optimum.state.zernike_index
    odd = np.array([noll_to_nm(j)[0] % 2 == 1 for j in modes[: len(index)]], bool)
    for name, flipped in (("even", index[~odd]), ("odd", index[odd])):
        x = state.values.vector
        # What the other sign would cost if the image were linear in these modes.
        expected = (
            2 * x[flipped] @ optimum.information.shared[np.ix_(flipped, flipped)] @ x[flipped]
        )
        x[flipped] *= -1
        if expected > 20 * len(flipped):
            cost = state.changed(values=state.values.like(x)).loss - state.loss
            if cost < min(0.1 * expected, 10 * len(flipped)):
                return name
    return None
