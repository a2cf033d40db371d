"""The status of a finished bead fit, with a message that gives the cause and the remedy."""

from typing import NamedTuple

from . import _thresholds as thresholds
from ._finding import Finding

_CHECK_INPUTS = "Check the NA, wavelength, immersion index, pixel size and z step"


class Evidence(NamedTuple):
    converged: bool  # whether the optimiser reached the optimum
    findings: tuple[Finding, ...]  # the problems that were noticed in the input
    misfit: float  # the RMS residual beyond the noise, as a fraction of the beads' RMS signal
    misfit_noise: float  # how large noise alone could make the misfit
    blur_variance: float  # of the fitted lateral blur, in µm²
    resolution: float  # wavelength / NA, in µm
    amplitude: float  # the RMS of the modes of the pupil's amplitude
    degenerate: list[tuple[str, str]]  # pairs of parameter groups that the data cannot separate
    unsigned: str | None  # the modes, "even" or "odd", that fit equally well with the other sign
    flaws: list[str]  # what is wrong with the fitted beads, if only flawed ones were found


def status_of(evidence: Evidence) -> tuple[str, str]:
    """Return the status and its message. The most fundamental problem decides."""
    poor_fit = _poor_fit_message(evidence)
    serious = [finding for finding in evidence.findings if finding.undermines]
    findings = " ".join(finding.message for finding in serious)
    if any(not finding.kind.startswith("too_") for finding in serious):
        return "doubtful input", findings
    if not evidence.converged:
        remedy = (
            poor_fit or "Use the default optimiser, raise `max_steps=`, or free fewer parameters."
        )
        return "not converged", f"The optimiser stopped short of the optimum. {findings or remedy}"
    if poor_fit:
        return "poor fit", f"{poor_fit} {findings}".strip()
    if serious:
        return "too little data", findings
    if pairs := "; ".join(f"{a} and {b}" for a, b in evidence.degenerate):
        return "degenerate", (
            f"Some free parameters are degenerate, which means that they change the image in nearly the "
            f"same way: {pairs}. The PSF is reliable, but their separate values are not, as their "
            "standard errors show. Free only one of each pair."
        )
    if modes := evidence.unsigned:
        return "degenerate", (
            f"The stack leaves a sign undetermined: turning the {modes} modes into their negatives fits "
            "equally well. Record planes on both sides of the focus, and farther from it."
        )
    flaw = f" The only usable bead is flawed ({evidence.flaws[0]})." if evidence.flaws else ""
    blur = _blur_message(evidence, thresholds.LARGE_BLUR)
    return "converged", f"The model explains the beads.{flaw}{blur}"


def _blur_message(evidence: Evidence, limit: float) -> str:
    if evidence.blur_variance < (limit * evidence.resolution) ** 2:
        return ""
    return (
        f" The spots are much wider than the image of a point, by a blur of σ = "
        f"{1e3 * evidence.blur_variance**0.5:.0f} nm. If the beads are large, give their size with "
        f"`bead_diameter=`. {_CHECK_INPUTS}."
    )


def _poor_fit_message(evidence: Evidence) -> str | None:
    if blur := _blur_message(evidence, thresholds.MAX_BLUR):
        return "The stack does not seem to show small beads." + blur
    if evidence.misfit > max(thresholds.POOR_MISFIT, evidence.misfit_noise):
        return (
            f"The model misses {evidence.misfit:.0%} of the beads' signal, beyond the noise. "
            f"{_CHECK_INPUTS}, and that these are single beads. For a phase mask, add 'pixelwise' to "
            "`free=`."
        )
    if evidence.amplitude > thresholds.MAX_AMPLITUDE_RMS:
        return f"Only a very uneven pupil amplitude explains the beads. {_CHECK_INPUTS}."
    return None
