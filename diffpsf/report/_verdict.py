"""The verdict on a bead fit in plain words: how good the optics are, and what limits them."""

from typing import NamedTuple

import numpy as np

from ..fitting._result import FitResult
from ..fitting._routine_check import strehl_error_and_bias
from ..imaging.modalities._inspection import main_beam_path
from ..metrics._focus import Focus, focus_quality
from ..numerics._zernike import nm_to_noll, noll_to_nm, zernike_name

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
_STREHL_ALLOWANCE = 2.0  # standard errors, which count in the optics' favour
_MIN_NOTABLE_RMS = 1 / 60  # wavelengths; a smaller aberration costs about 1% of the Strehl ratio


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
        grade: "good", "fair" or "bad" for the optics, or "unreliable" for the fit.
        headline: The judgement in one sentence.
        focus: The fitted PSF's Strehl ratio and widths.
        aberrations: Up to four significant aberrations, the largest first.
    """

    grade: str
    headline: str
    focus: Focus
    aberrations: list[Aberration]


def verdict(result: FitResult) -> Verdict:
    """Judge the optics by the fitted PSF's Strehl ratio, and name what lowers it."""
    # If the user gave `fit` a PSF model of their own class, it may have no microscope in it to judge.
    if result.custom_model is not None and main_beam_path(result.custom_model) is None:
        raise ValueError(
            f"The fitted {type(result.custom_model).__name__} has no microscope, so there are no optics "
            "to judge. Read its fitted numbers from result.values and result.errors."
        )
    focus = focus_quality(result.microscope, result.pupil)
    if result.converged:
        error, bias = strehl_error_and_bias(result, focus.strehl_ratio)
        grade, headline = grade_optics(focus.strehl_ratio, error, bias)
    else:
        grade, headline = "unreliable", f"Do not rely on this result: {result.status}."
    return Verdict(grade, headline, focus, _leading_aberrations(result))


def grade_optics(strehl: float, error: float, bias: float) -> tuple[str, str]:
    """Return the grade and the headline for a Strehl ratio with this standard error.

    Noise in the fitted modes lowers the Strehl ratio by `bias` on average, which is added back.
    """
    ratio = f"Strehl ratio {strehl:.2f}" + (f" ± {error:.2f}" if error >= 0.005 else "")
    upper_bound = strehl + bias + _STREHL_ALLOWANCE * error
    if strehl >= _MIN_GOOD_STREHL:
        return "good", f"The optics are diffraction-limited ({ratio}, at least 0.80)."
    if upper_bound >= _MIN_GOOD_STREHL:
        return "good", f"The optics may be diffraction-limited ({ratio}, consistent with 0.80)."
    if upper_bound >= _MIN_FAIR_STREHL:
        return "fair", f"The optics are not diffraction-limited ({ratio}, below 0.80)."
    return "bad", f"The optics are strongly aberrated ({ratio}, far below 0.80)."


def strehl_error(result: FitResult) -> float:
    """Return the standard error of the verdict's Strehl ratio, from noise and misfit."""
    strehl = focus_quality(result.microscope, result.pupil).strehl_ratio
    return strehl_error_and_bias(result, strehl)[0]


def _leading_aberrations(result: FitResult) -> list[Aberration]:
    values, errors, aberrations = result.zernike, result.zernike_error, []
    for n, m in {(n, abs(m)) for n, m in map(noll_to_nm, values)}:
        pair = {nm_to_noll(n, m), nm_to_noll(n, -m)} & set(values)
        rms, error = np.linalg.norm([values[j] for j in pair]), max(errors[j] for j in pair)
        if rms > max(3 * error, _MIN_NOTABLE_RMS * float(result.microscope.wavelength)):
            name = zernike_name(nm_to_noll(n, m)).removesuffix(" x").removesuffix(" 0°")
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
    return [*filter(None, [verdict.headline, *findings, message_without_findings(result)]), beads]
