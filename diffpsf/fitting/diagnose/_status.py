"""The status of a finished fit, with a message that says what went wrong."""

from typing import NamedTuple

from . import _thresholds as thresholds
from ._finding import Finding

_CHECK = "Check the NA, wavelength, immersion index, pixel size and z step"


class Evidence(NamedTuple):
    converged: bool
    findings: tuple[Finding, ...]
    misfit: float
    misfit_noise: float
    blur_variance: float
    """Lateral, in µm²."""
    resolution: float
    """Wavelength / NA."""
    amplitude: float
    """The RMS of the amplitude's modes."""
    degenerate: list[tuple[str, str]]
    unsigned: str | None
    """The modes, "even" or "odd", that fit as well with the other sign."""
    flaws: list[str]


def status_of(evidence: Evidence) -> tuple[str, str]:
    poor = _why_poor(evidence)
    doubts = [finding for finding in evidence.findings if finding.undermines]
    said = " ".join(finding.message for finding in doubts)
    lacking = all(finding.kind.startswith("too_") for finding in doubts)
    if doubts and not (lacking and (poor or not evidence.converged)):
        return "too little data" if lacking else "doubtful input", said
    if not evidence.converged:
        cure = poor or "Use the default optimizer, raise max_steps, or free fewer parameters."
        return "not converged", f"The optimiser stopped short of the optimum. {said or cure}"
    if poor:
        return "poor fit", f"{poor} {said}".strip()
    if pairs := evidence.degenerate:
        listed = "; ".join(f"{a} and {b}" for a, b in pairs)
        return "degenerate", (
            f"The free parameters are degenerate: these change the image in nearly the same way: "
            f"{listed}. The PSF is sound, but its split between them is not, as their errors show. "
            "Free only one of each pair."
        )
    if modes := evidence.unsigned:
        return "degenerate", (
            f"The stack leaves a sign undetermined: turning the {modes} modes around explains it as "
            "well. Record planes on both sides of the focus, farther from it."
        )
    flaws = evidence.flaws
    caveat = f" The only usable bead is flawed ({flaws[0]})." if flaws else ""
    return "converged", "The model explains the beads." + caveat + _why_wide(
        evidence, thresholds.LARGE_BLUR
    )


def _why_wide(evidence: Evidence, limit: float) -> str:
    variance = evidence.blur_variance
    if variance < (limit * evidence.resolution) ** 2:
        return ""
    return (
        f" They are much wider than these optics make a point, by a blur of σ = "
        f"{1e3 * variance**0.5:.0f} nm. If they are large, give their diameter. {_CHECK}."
    )


def _why_poor(evidence: Evidence) -> str | None:
    misfit, noise = evidence.misfit, evidence.misfit_noise
    if wide := _why_wide(evidence, thresholds.POOR_BLUR):
        return "The spots hardly look like beads." + wide
    if misfit > max(thresholds.POOR_MISFIT, noise):
        return (
            f"The model misses {misfit:.0%} of the beads' signal, beyond the noise. {_CHECK}, and "
            "that these are single beads. For a phase mask, free 'pixelwise'."
        )
    if evidence.amplitude > thresholds.POOR_AMPLITUDE:
        return f"Only a very uneven pupil amplitude explains the beads. {_CHECK}."
    return None
