"""Gathering the evidence from which a finished bead fit gets its findings and its status.

A finding is a problem with the data or with an input (a stated value, such as the NA). It undermines the
fit if it makes the aberrations unreliable. The calibration refit is a second fit that frees the pixel
size, z step and optical sectioning (a loss of photons away from the focus). A window is a bead's box of
voxels. `shared` parameters are common to all beads. `state.index` locates each in the parameter vector.
"""

import functools
import itertools

import numpy as np
from jaxtyping import Float

from ...imaging.modalities._inspection import main_optics
from ...numerics._zernike import noll_to_nm
from ..diagnose import _processing as processing
from ..diagnose import _thresholds as thresholds
from ..diagnose._inputs import aperture_finding, is_sectioned, scale_finding, sectioning_finding
from ..diagnose._status import DataSufficiency, Finding, FitEvidence, insufficiency_finding
from ._calibration import CalibrationRefit
from ._rounds import Optimum
from ._state import FitState

_MAX_BEADS_TESTED_FOR_PROCESSING = 5


def collect_findings(
    optimum: Optimum,
    refit: CalibrationRefit | None,
    noise_variances: Float[np.ndarray, " parameter"],
) -> tuple[Finding, ...]:
    """Return the findings, the most fundamental first. The variances are from photon noise alone."""
    state, stacks = optimum.state, optimum.state.problem.detections
    # A stack's `scan` is its raw data, and its `padding` marks rows and columns that were not measured.
    padding = [processing.padding_finding(stack.scan.counts, stack.padding) for stack in stacks]
    # Image processing can look like a wrong input, so inputs are tested only if no processing is found.
    # Data sufficiency is judged by standard errors, which an undermining finding makes meaningless.
    findings = _processing_findings(state, refit) or _input_findings(optimum, refit)
    if not any(finding.undermines for finding in findings):
        findings += filter(None, [_data_sufficiency_finding(state, noise_variances)])
    findings += [finding for finding in padding if finding][:1]
    return tuple(sorted(findings, key=lambda finding: not finding.undermines))


def _processing_findings(state: FitState, refit: CalibrationRefit | None) -> list[Finding]:
    """Search the brightest beads' residuals for clipping, smoothing, sharpening and shifted rows."""
    # Like smoothing, a wrong input leaves a smooth residual. So the refit is examined if it fits better.
    best = refit.state if refit and refit.explains_data and refit.is_clearly_better else state
    problem, residuals, count = best.problem, [], _MAX_BEADS_TESTED_FOR_PROCESSING
    windows = problem.windows[:count]
    for i, (window, expected) in enumerate(zip(windows, best.expected, strict=False)):
        data, per_plane_parameters = problem.measurement(i), best.planes[i]
        background = per_plane_parameters.background_image(expected.shape[1:])
        signal, error = expected - background, data.photons - expected
        variance = np.maximum(expected + data.read_variance, 0.1)
        residual = processing.BeadResidual(window.counts, signal, error, variance, window.usable)
        residuals.append(residual)
    # The misfit is the RMS residual beyond the noise, over the RMS signal. Noise alone could make it as
    # large as `misfit_noise`.
    misfit, noise = state.median_quality.misfit, state.median_quality.misfit_noise
    axial_blur_variance, _ = state.values.shared.blur_variance
    sharpened = functools.partial(
        processing.sharpening_finding,
        resolution=state.resolution / problem.detections[0].scan.pixel[1],  # λ / NA in pixels
        axial_blur=float(axial_blur_variance) / state.spec.depth_of_focus**2,
        explained=refit.explains_data if refit else misfit < max(thresholds.MAX_MISFIT, noise),
    )
    has_misfit = max(bead.misfit for bead in state.qualities[:count]) > thresholds.NEGLIGIBLE_MISFIT
    # A scanning microscope's detector gives many zeros, which would look like clipping.
    clipping_tests = [] if state.spec.modality.scans else [processing.clipping_finding]
    filter_tests = [processing.smoothing_finding, sharpened] if has_misfit else []
    for test in (*clipping_tests, *filter_tests):
        findings = [finding for residual in residuals if (finding := test(residual))]
        if len(findings) > len(residuals) / 2:
            return findings[:1]
    first_rows = [window.corner[1] for window in windows]
    return list(filter(None, [processing.row_offset_finding(residuals, first_rows)]))


def _input_findings(optimum: Optimum, refit: CalibrationRefit | None) -> list[Finding]:
    """Report optical sectioning, and a wrong pixel size, z step, wavelength or NA."""
    state, spec, findings = optimum.state, optimum.state.spec, []
    # These are the detection beam's optics as the user gave them. `state.model` has the fitted ones.
    (scope, pupil), sectioning = main_optics(spec.model), state.values.shared.sectioning
    if state.prior.free.shared.sectioning.any():  # The sectioning was fitted.
        requested, defocus = "sectioning" in spec.acquisition_effects, state.max_defocus
        block = np.ix_(*[state.index.shared.sectioning] * 2)
        # The dispersion is the residual's variance over the noise variance.
        covariance = state.covariance(optimum.information, state.dispersion).shared[block]
        if not requested or is_sectioned(sectioning, covariance, defocus):
            findings.append(sectioning_finding(sectioning, defocus, spec.depth_of_focus, requested))
    # `suspects` are the inputs that may be wrong. `scales` has the log factors on pixel size and z step.
    if refit is not None and refit.suspects:
        scan = state.problem.detections[0].scan
        z_step = float(np.median(np.diff(np.unique(scan.z))))
        stated = scope, scan.pixel[1], z_step
        findings.append(scale_finding(refit.suspects, refit.scales, *stated, refit.is_decisive))
    # A laser may underfill the pupil, so a dark rim says nothing about a scanning microscope's NA.
    if not any(finding.undermines for finding in findings) and not spec.modality.scans:
        findings += filter(None, [aperture_finding(pupil, *main_optics(state.model))])
    return findings


def _data_sufficiency_finding(state: FitState, noise_variances: np.ndarray) -> Finding | None:
    # `constants` holds each window's fixed properties. Unlike a stack's `scan`, a window's `scan` only
    # locates its planes, and its `z` is in µm from the bead's focus.
    problem, z_from_focus = state.problem, [window.scan.z for window in state.problem.constants]
    defocus_ranges = [(-z.min(), z.max()) for z in z_from_focus]
    data = DataSufficiency(
        wavefront_error=state.wavefront_error(noise_variances),
        # A bead's fitted brightness varies from plane to plane, so its highest value is used.
        photons=float(sum(np.exp(bead.log_photons).max() for bead in state.planes)),
        scan_range=tuple(np.max(defocus_ranges, axis=0)),
        depth_of_focus=state.spec.depth_of_focus,
        width=float(np.min(problem.windows[0].size_in_image * problem.detections[0].scan.pixel)),
        resolution=state.resolution,
    )
    return insufficiency_finding(data, float(main_optics(state.model)[0].wavelength))


def collect_evidence(optimum: Optimum, findings: tuple[Finding, ...]) -> FitEvidence:
    state, (scope, pupil) = optimum.state, main_optics(optimum.state.model)
    amplitude_is_free = state.spec.free_index("pupil.amplitude") is not None
    return FitEvidence(
        converged=optimum.converged,
        findings=findings,
        misfit=state.median_quality.misfit,
        misfit_noise=state.median_quality.misfit_noise,
        blur_variance=float(state.values.shared.blur_variance[1]),  # the lateral one
        resolution=float(scope.wavelength / scope.rim),  # `rim` is the NA at the pupil's edge.
        amplitude=float(np.linalg.norm(pupil.amplitude)) * amplitude_is_free,
        degenerate=_degenerate_groups(optimum),
        ambiguous_sign=_modes_of_undetermined_sign(optimum, pupil.modes),
        # A spot with a flaw is fitted only if there are no better ones.
        flaws=[flaw for window in state.problem.windows if (flaw := window.spot.flaw)],
    )


def _degenerate_groups(optimum: Optimum) -> list[tuple[str, str]]:
    """Return the pairs of free parameter groups in which one can nearly undo a member of the other."""
    state, index = optimum.state, optimum.state.index.shared
    # Each group is one free array of the PSF model. `selection.names` has their names, such as "tilt".
    groups = dict(zip(state.spec.selection.names, index.optics, strict=True))
    groups |= {"z_step": index.z_scale} if state.prior.free.shared.z_scale else {}
    if len(groups := {name: np.ravel(group) for name, group in groups.items() if group.size}) < 2:
        return []
    # Inverting this block of the covariance marginalises over the parameters of beads and stacks.
    count = index.z_scale + 1  # The factor on the z step comes after all the optics.
    covariance = state.covariance(optimum.information).shared[:count, :count]
    is_frozen = np.diag(covariance) == 0
    sigma = np.sqrt(np.diag(covariance)) + is_frozen
    precision = np.linalg.inv(covariance / np.outer(sigma, sigma) + np.diag(is_frozen))

    def variances(name: str, *also_free: str) -> np.ndarray:
        free = np.concatenate([groups[key] for key in (name, *also_free)])
        return np.diag(np.linalg.inv(precision[np.ix_(free, free)]))[: len(groups[name])]

    def inflates(name: str, other: str) -> bool:
        inflation = float(np.max(variances(name, other) / variances(name)))
        return inflation > thresholds.MAX_VARIANCE_INFLATION

    pairs = itertools.combinations(groups, 2)
    return [(a, b) for a, b in pairs if inflates(a, b) or inflates(b, a)]


def _modes_of_undetermined_sign(optimum: Optimum, modes: tuple[int, ...]) -> str | None:
    """Return "even" or "odd" if those modes are clearly present, but fit as well when negated."""
    state, index = optimum.state, optimum.state.zernike_index
    is_odd = np.array([noll_to_nm(j)[0] % 2 == 1 for j in modes[: len(index)]], bool)
    for name, flipped in (("even", index[~is_odd]), ("odd", index[is_odd])):
        x, information = state.values.vector, optimum.information.shared[np.ix_(flipped, flipped)]
        # The other sign would raise the loss by this much if the image were linear in these modes.
        linear_cost = 2 * x[flipped] @ information @ x[flipped]
        x[flipped] *= -1
        if linear_cost > 20 * len(flipped):
            cost = state.replace(values=state.values.unflatten(x)).loss - state.loss
            if cost < min(0.1 * linear_cost, 10 * len(flipped)):
                return name
    return None
