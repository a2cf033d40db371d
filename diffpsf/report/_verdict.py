"""A fit in plain words."""

from typing import NamedTuple

import numpy as np

from ..fitting._result import FitResult
from ..fitting._routine import strehl_errors
from ..imaging.modalities._anatomy import main_beam
from ..metrics._focus import Focus, focus_quality
from ..numerics._zernike import nm_to_noll, noll_to_nm, zernike_name

_OFF_AXIS = "or a bead far from the field's centre."
_CAUSES = {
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
_LIMITED, _STRONGLY_ABERRATED = 0.8, 0.5
_DOUBT = 2.0
"""In standard errors."""
_NOTABLE = 1 / 60
"""In waves RMS. Less costs about 1% of the Strehl ratio."""


class Aberration(NamedTuple):
    """A Zernike mode together with its rotated twin."""

    name: str
    rms: float
    """In µm."""
    error: float
    cause: str


class Verdict(NamedTuple):
    """`grade` is "good", "fair" or "bad" for the optics, or "unreliable" for the fit."""

    grade: str
    headline: str
    focus: Focus
    aberrations: list[Aberration]
    """The leading ones, largest first."""


def verdict(result: FitResult) -> Verdict:
    """Judge the optics by the fitted PSF's Strehl ratio, and name what lowers it."""
    if result.custom_model is not None and main_beam(result.custom_model) is None:
        raise ValueError(
            f"The fitted {type(result.custom_model).__name__} has no microscope, so there are no optics "
            "to judge. Read its fitted numbers from result.values and result.errors."
        )
    focus = focus_quality(result.microscope, result.pupil)
    error, bias = strehl_errors(result, focus.strehl_ratio)
    ratio = f"Strehl ratio {focus.strehl_ratio:.2f}" + (f" ± {error:.2f}" if error >= 0.005 else "")
    # The optics get the benefit of the doubt.
    at_best = focus.strehl_ratio + bias + _DOUBT * error
    if not result.converged:
        grade, headline = "unreliable", f"Do not rely on this result: {result.status}."
    elif focus.strehl_ratio >= _LIMITED:
        grade, headline = "good", f"The optics are diffraction-limited ({ratio}, at least 0.80)."
    elif at_best >= _LIMITED:
        grade = "good"
        headline = (
            f"The optics are at the diffraction limit within the errors ({ratio}, against 0.80)."
        )
    elif at_best >= _STRONGLY_ABERRATED:
        grade, headline = (
            "fair",
            f"The optics fall short of the diffraction limit ({ratio}, below 0.80).",
        )
    else:
        grade, headline = "bad", f"The optics are strongly aberrated ({ratio}, far below 0.80)."
    return Verdict(grade, headline, focus, _leading(result))


def strehl_error(result: FitResult) -> float:
    """The standard error of the verdict's Strehl ratio, from noise and misfit."""
    return strehl_errors(result, focus_quality(result.microscope, result.pupil).strehl_ratio)[0]


def _leading(result: FitResult) -> list[Aberration]:
    values, errors, found = result.zernike, result.zernike_error, []
    for n, m in {(n, abs(m)) for n, m in map(noll_to_nm, values)}:
        pair = {nm_to_noll(n, m), nm_to_noll(n, -m)} & set(values)
        rms, error = np.linalg.norm([values[j] for j in pair]), max(errors[j] for j in pair)
        if rms > max(3 * error, _NOTABLE * float(result.microscope.wavelength)):
            name = zernike_name(nm_to_noll(n, m)).removesuffix(" x").removesuffix(" 0°")
            cause = _CAUSES.get((n, m), _OTHER_CAUSE if m else _SPHERICAL_CAUSE)
            found.append(Aberration(name, float(rms), error, cause))
    return sorted(found, key=lambda aberration: -aberration.rms)[:4]


def beyond_findings(result: FitResult) -> str:
    """The result's message without the findings that it repeats."""
    message = result.message
    for finding in result.findings:
        message = message.replace(finding.message, "")
    return message.strip()


def other_parameters(result: FitResult) -> list[tuple[str, str]]:
    """The fitted physical parameters besides the pupil's modes, as (name, value ± error)."""
    shown = {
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
        (label, f"{scale * result.values[name]:{form}} ± {scale * errors[name]:{form}}{unit}")
        for name, (label, scale, form, unit) in shown.items()
        if name in result.values
    ]


def summary_lines(result: FitResult, judged: Verdict) -> list[str]:
    """The first things to say of a fit."""
    findings = [f"Finding: {finding.message}" for finding in result.findings]
    beads = (
        f"Beads: {len(result.beads)} used, {len(result.rejected)} rejected. "
        f"Misfit beyond the noise: {result.misfit:.1%}."
    )
    return [*filter(None, [judged.headline, *findings, beyond_findings(result)]), beads]
