"""The verdict on a bead fit in plain words: how good the optics are, and what limits them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..fitting._aperture import illuminated_zernike
from ..fitting._result import FitResult
from ..fitting.diagnose._thresholds import GOOD_IMAGE_WIDTH, GOOD_SCAN_RANGE, LARGE_BLUR
from ..imaging.modalities._inspection import main_beam_path
from ..metrics._focus import Focus, focus_quality
from ..numerics._zernike import nm_to_noll, noll_to_nm, zernike_name
from ._advice import MIN_NOTABLE_RMS, advice

OUTCOME_COLOURS = {"fail": "#b3261e", "undecided": "#a86400", "pass": "#1b7a3d"}  # the worst first
_OFF_AXIS = "or a bead far from the field's centre."
_CAUSES = {  # by the Zernike mode's radial and azimuthal order
    (2, 2): f"A stressed or bent mirror, dichroic or coverslip, {_OFF_AXIS}",
    (3, 1): f"A tilted coverslip or stage insert, a decentred lens, {_OFF_AXIS}",
    (3, 3): "Mechanical stress, as from a mirror or lens clamped at three points.",
    (4, 0): "The correction collar's setting, the coverslip's thickness, or the immersion's index "
    "(check its type and temperature).",
    (5, 1): "A tilted coverslip, if ordinary coma comes with it; otherwise a decentred lens.",
}
_SPHERICAL_CAUSE = (
    "An index mismatch, if ordinary spherical aberration comes with it; otherwise the objective's "
    "own design, which no adjustment removes."
)
_OTHER_CAUSE = "Dirt or a bubble in the immersion, or an imperfect surface in the light path."
_MIN_GOOD_STREHL, _MIN_FAIR_STREHL = 0.8, 0.5
_STANDARD_ERRORS_TO_DECIDE = 2.0  # the Strehl ratio's least distance from the limit, on either side
_MAX_LIGHT_FACTOR = 100  # A verdict that needs more light than this is too close to call.


class Aberration(NamedTuple):
    """A Zernike mode together with its rotated twin, such as coma along both x and y.

    Attributes:
        name: The aberration's usual name.
        rms: The RMS wavefront error of both modes together, in µm.
        error: The standard error of `rms`.
        cause: What in a microscope is likely to produce this aberration.
    """

    name: str
    rms: float
    error: float
    cause: str


class Verdict(NamedTuple):
    """The judgement of the optics, or of the fit if that cannot be trusted.

    Attributes:
        grade: "good" for a pass, and "fair" or, below a Strehl ratio of 0.5, "bad" for a fail. It is
            "undecided" if the evidence allows both, and "unreliable" if the fit cannot be trusted.
        headline: The `outcome` and its reason. If undecided, it says what to record in order to decide.
        focus: The fitted PSF's widths, and its Strehl ratio, which includes any lost aperture.
        aberrations: Up to four significant aberrations where the pupil passes light, the largest first.
    """

    grade: str
    headline: str
    focus: Focus
    aberrations: list[Aberration]

    @property
    def outcome(self) -> str:
        """The word that leads every page: "pass", "fail" or "undecided"."""
        return {"good": "pass", "fair": "fail", "bad": "fail"}.get(self.grade, "undecided")


def worst_outcome(outcomes: Iterable[str]) -> str:
    """Return "fail" if any check fails, "pass" if there are checks and all pass, or else "undecided"."""
    return min(outcomes, key=list(OUTCOME_COLOURS).index, default="undecided")


def verdict(result: FitResult) -> Verdict:
    """Judge the optics by their Strehl ratio, and name what lowers it.

    The optics pass if the ratio is at least 0.80 after subtracting two standard errors, and fail if it
    is below 0.80 after adding them. The ratio compares the PSF's peak with that of a perfect objective
    of the stated NA, so a lost aperture lowers it too.
    """
    # If the user gave `fit` a PSF model of their own class, it may have no microscope in it to judge.
    if result.custom_model is not None and main_beam_path(result.custom_model) is None:
        raise ValueError(
            f"The fitted {type(result.custom_model).__name__} has no microscope, so there are no optics "
            "to judge. Read its fitted numbers from result.values and result.errors."
        )
    focus = focus_quality(result.microscope, result.pupil)
    focus = focus._replace(strehl_ratio=focus.strehl_ratio * result._aperture.peak_fraction)
    return Verdict(*_judge(result, focus.strehl_ratio), focus, _leading_aberrations(result))


def strehl_error(result: FitResult) -> float:
    """Return the standard error of the verdict's Strehl ratio, from noise and misfit."""
    return float(np.std(result._aperture.strehl_deviations))


def grade_optics(strehl: float, error: float, bias: float) -> str:
    """Return the grade of a Strehl ratio with this standard error.

    Noise in the fitted modes lowers the ratio by about `bias`. That may prevent a fail, but it is no
    evidence for a pass.
    """
    margin = _STANDARD_ERRORS_TO_DECIDE * error
    if strehl - margin >= _MIN_GOOD_STREHL:
        return "good"
    if (upper_bound := strehl + bias + margin) >= _MIN_GOOD_STREHL:
        return "undecided"
    return "fair" if upper_bound >= _MIN_FAIR_STREHL else "bad"


def _judge(result: FitResult, strehl: float) -> tuple[str, str]:
    """Return the grade and the headline."""
    if (
        not result.converged
    ):  # The findings and the message, which follow the headline, give the cure.
        headline = f"Undecided: do not rely on this result ({result.status})."
        if result.refitted_na is not None and result._aperture.is_reduced:
            headline += (
                f" Light seems to pass only up to an NA of {result.effective_na:.2f}, so open"
            )
            headline += " the objective's iris or correct the stated NA."
        return "unreliable", headline
    aperture, error = result._aperture, strehl_error(result)
    bias = max(-float(np.mean(aperture.strehl_deviations)), 0.0)
    grade = grade_optics(strehl, error, bias)
    evidence = f"Strehl ratio {strehl:.2f}" + (f" ± {error:.2f}" if error >= 0.005 else "")
    if aperture.is_reduced:
        evidence += (
            f", with an effective NA of {aperture.na:.2f} in place of {aperture.full_na:.2f}"
        )
    if doubt := _reason_for_doubt(result, grade, strehl / aperture.peak_fraction, error, bias):
        return "undecided", f"Undecided: {evidence}. {doubt}"
    if grade == "undecided":
        cause = f"the optics may or may not be diffraction-limited ({evidence}; a pass needs 0.80)"
        return grade, f"Undecided: {cause}. {_what_to_record(result, strehl, error)}"
    if grade == "good":
        return grade, f"Pass: the optics are diffraction-limited ({evidence}; a pass needs 0.80)."
    state = "not diffraction-limited" if grade == "fair" else "far from diffraction-limited"
    return grade, f"Fail: the optics are {state} ({evidence}; a pass needs 0.80)."


def _reason_for_doubt(
    result: FitResult, grade: str, strehl_of_phase: float, error: float, bias: float
) -> str | None:
    """Say what to record if the grade could be wrong for a reason that its standard error leaves out."""
    if grade != "good":
        only_aperture_fails = grade_optics(strehl_of_phase, error, bias) in ("good", "undecided")
        if result.modality.scans and result._aperture.is_reduced and only_aperture_fails:
            return (
                "A laser beam that underfills the objective looks the same as a lost aperture. Record "
                "the beads again with a wider beam, or with a camera."
            )
        return None
    if not any(
        name.startswith((f"{result._zernike_name}[", "pixelwise")) for name in result.values
    ):
        return "The wavefront was not fitted. Fit again with 'zernike' in `free=`."
    resolution = float(result.microscope.wavelength / result.microscope.rim)
    if (blur := max(result.blur_variance[1], 0) ** 0.5) > LARGE_BLUR * resolution:
        return (
            f"The spots are also blurred by σ = {1e3 * blur:.0f} nm, which could hide aberrations. "
            "State the beads' diameter, or record smaller beads on a stage that does not vibrate."
        )
    return None


def _what_to_record(result: FitResult, strehl: float, error: float) -> str:
    """Say which data would shrink the Strehl ratio's standard error enough for a decision."""
    # The aim is a third of the distance to the limit, since the next estimate will differ from this one.
    factor = np.ceil((3 * error / max(abs(strehl - _MIN_GOOD_STREHL), 1e-6)) ** 2)
    if factor > _MAX_LIGHT_FACTOR and error < 0.02:
        return "The ratio is too near the limit to decide. Improve the optics, and record again."
    scope, terms = (
        result.microscope,
        result.error_terms,
    )  # The errors by cause, if the file has them.
    modes = [name for name in result.values if name.startswith(f"{result._zernike_name}[")]
    variances = {cause: sum(terms[cause][name] ** 2 for name in modes) for cause in terms}
    scan, width = GOOD_SCAN_RANGE / scope.cutoff[0], GOOD_IMAGE_WIDTH * scope.wavelength / scope.rim
    extent = f"at least ± {scan:.1f} µm around the focus and {width:.1f} µm around each bead"
    if max(variances, key=variances.__getitem__, default="photon noise") != "photon noise":
        if any(finding.kind in ("z_step", "scale") for finding in result.findings):
            return "To decide, check the input that the finding names, and fit again."
        beads = "the beads again" if len(result.beads) >= 5 else "five or more single beads"
        return f"More light will not help. To decide, record {beads} without vibration, {extent}."
    light = f"{np.clip(factor, 2, _MAX_LIGHT_FACTOR):.0f} times the light"
    return f"To decide, collect {light} (a longer exposure or more beads), and record {extent}."


def _leading_aberrations(result: FitResult) -> list[Aberration]:
    (values, errors), aberrations = illuminated_zernike(result), []
    for n, m in {(n, abs(m)) for n, m in map(noll_to_nm, values)}:
        pair = {nm_to_noll(n, m), nm_to_noll(n, -m)} & set(values)
        rms, error = np.linalg.norm([values[j] for j in pair]), max(errors[j] for j in pair)
        if rms > max(3 * error, MIN_NOTABLE_RMS * float(result.microscope.wavelength)):
            name = zernike_name(nm_to_noll(n, m)).removesuffix(" x").removesuffix(" 0°")
            if name.startswith("order"):  # The highest modes have no usual name.
                name = f"high-order {'ripple' if m else 'spherical'} (n = {n}, m = {m})"
            cause = _CAUSES.get((n, m), _OTHER_CAUSE if m else _SPHERICAL_CAUSE)
            aberrations.append(Aberration(name, float(rms), error, cause))
    return sorted(aberrations, key=lambda aberration: -aberration.rms)[:4]


def message_without_findings(result: FitResult) -> str:
    message = result.message  # This explains the fit's status, and may repeat some findings.
    for finding in result.findings:  # the problems found in the input, such as a wrong z step
        message = message.replace(finding.message, "")
    return message.strip()


def other_parameters(result: FitResult) -> list[tuple[str, str]]:
    """Return the fitted physical parameters besides the pupil's modes, as (name, value ± error)."""
    formats = {
        "tilt[x]": ("Coverslip tilt x", 180 / np.pi, ".3f", "°"),
        "tilt[y]": ("Coverslip tilt y", 180 / np.pi, ".3f", "°"),
        "thickness": ("Coverslip thickness", 1, ".2f", " µm"),
        "depth": ("Depth", 1, ".2f", " µm"),
        "n_sample": ("Sample index", 1, ".4f", ""),
        "na": ("NA", 1, ".4f", ""),
        "z_scale": ("True z step over the stated one", 1, ".4f", ""),
    }
    errors = result.errors
    return [
        (label, f"{scale * result.values[name]:{spec}} ± {scale * errors[name]:{spec}}{unit}")
        for name, (label, scale, spec, unit) in formats.items()
        if name in result.values
    ]


def summary_lines(result: FitResult, verdict: Verdict) -> list[str]:
    """Return the lines that open a fit's summary on the terminal and in napari."""
    findings = [f"Finding: {finding.message}" for finding in result.findings]
    counts = f"{len(result.beads)} used, {len(result.rejected)} rejected"
    # The misfit is the RMS residual beyond the noise, as a fraction of a bead's RMS signal.
    beads = f"Beads: {counts}. Misfit beyond the noise: {result.misfit:.1%}."
    lines = [verdict.headline, *findings, message_without_findings(result), beads]
    if result.converged:
        aperture = f"{result.effective_na:.2f} ± {max(result.effective_na_error, 0.01):.2f}"
        lines.append(f"Effective NA: {aperture}.")
        lines += [f"Advice: {item.message} {item.assumption}" for item in advice(result)]
    return list(filter(None, lines))
