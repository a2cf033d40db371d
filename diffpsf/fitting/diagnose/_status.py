"""The status of a finished bead fit, and its findings: the problems noticed in its input."""

import dataclasses
from typing import NamedTuple

from . import _thresholds as thresholds


@dataclasses.dataclass(frozen=True)
class Finding:
    """A problem with the stack or the stated optics that a user should know about.

    Attributes:
        kind: "z_step", "scale" (a wrong pixel size, NA or wavelength), "sectioning" (light is lost away
            from the focus), "row_offset" (alternate rows are shifted), "processed" (the stack is not
            raw), "too_dim", "too_little_range" (along z), "too_small" (the image is too narrow) or,
            from `measure_widths`, "flawed" (the only bead is saturated or at an edge).
        message: The evidence and the remedy.
        value: The estimate that goes with the kind, if any: the z step, the pixel size, the optical
            section's FWHM or the scan range needed, in µm; the row offset in pixels; or the factor by
            which the photons or the image's width must grow.
        undermines: Whether the problem makes the aberrations unreliable, so the optics are not graded.
    """

    kind: str
    message: str
    value: float | None = None
    undermines: bool = True


_CHECK_INPUTS = "Check the NA, wavelength, immersion index, pixel size and z step"


class FitEvidence(NamedTuple):
    converged: bool  # whether the optimiser reached the optimum
    findings: tuple[Finding, ...]
    misfit: float  # the RMS residual beyond the noise, as a fraction of the beads' RMS signal
    misfit_noise: float  # how large noise alone could make the misfit
    blur_variance: float  # of the fitted lateral blur, in µm²
    resolution: float  # wavelength / NA, in µm
    amplitude: float  # the RMS of the Zernike modes that were fitted to the pupil's amplitude
    degenerate: list[tuple[str, str]]  # pairs of parameter groups that the data cannot separate
    ambiguous_sign: str | None  # the modes, "even" or "odd", that fit as well with the other sign
    flaws: list[str]  # faults such as saturation, if no bead without one was found


def status_of(evidence: FitEvidence) -> tuple[str, str]:
    """Return the status and its message. The most fundamental problem decides."""
    poor_fit = _poor_fit_message(evidence)
    serious = [finding for finding in evidence.findings if finding.undermines]
    findings = " ".join(finding.message for finding in serious)
    if any(not finding.kind.startswith("too_") for finding in serious):
        return "doubtful input", findings
    if not evidence.converged:
        remedy = "Use the default optimiser, raise `max_steps=`, or free fewer parameters."
        advice = findings or poor_fit or remedy
        return "not converged", f"The optimiser stopped short of the optimum. {advice}"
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
    if modes := evidence.ambiguous_sign:
        return "degenerate", (
            f"The stack leaves a sign undetermined: turning the {modes} modes into their negatives fits "
            "equally well. Record planes on both sides of the focus, and farther from it."
        )
    flaw = f" The only usable bead is flawed ({evidence.flaws[0]})." if evidence.flaws else ""
    blur = _blur_message(evidence, thresholds.LARGE_BLUR)
    return "converged", f"The model explains the beads.{flaw}{blur}"


def _blur_message(evidence: FitEvidence, limit: float) -> str:  # The limit is a σ in λ / NA.
    if evidence.blur_variance < (limit * evidence.resolution) ** 2:
        return ""
    return (
        f" The spots are much wider than the image of a point, by a blur of σ = "
        f"{1e3 * evidence.blur_variance**0.5:.0f} nm. If the beads are large, give their size with "
        f"`bead_diameter=`. {_CHECK_INPUTS}."
    )


def _poor_fit_message(evidence: FitEvidence) -> str | None:
    if blur := _blur_message(evidence, thresholds.MAX_BLUR):
        return "The stack does not seem to show small beads." + blur
    if evidence.misfit > max(thresholds.MAX_MISFIT, evidence.misfit_noise):
        return (
            f"The model misses {evidence.misfit:.0%} of the beads' signal, beyond the noise. "
            f"{_CHECK_INPUTS}, and that these are single beads. For a phase mask, add 'pixelwise' to "
            "`free=`."
        )
    if evidence.amplitude > thresholds.MAX_AMPLITUDE_RMS:
        return f"Only a very uneven pupil amplitude explains the beads. {_CHECK_INPUTS}."
    return None


_TARGET_UNCERTAINTY = 0.5 * thresholds.MAX_WAVEFRONT_ERROR  # Advice on exposure aims for this.


class DataSufficiency(NamedTuple):
    wavefront_error: float  # the standard error due to noise in Noll modes 5 to 22, in waves RMS
    photons: float  # per plane, of all beads together
    scan_range: tuple[float, float]  # how far the scan goes before and past the focus, in µm
    depth_of_focus: float  # in µm
    width: float  # of the image around the beads, in µm
    resolution: float  # wavelength / NA, in µm


def insufficiency_finding(data: DataSufficiency, wavelength: float) -> Finding | None:
    """Say what the stack lacks, or return None if the wavefront is known precisely enough."""
    if data.wavefront_error < thresholds.MAX_WAVEFRONT_ERROR:
        return None
    factor = (data.wavefront_error / _TARGET_UNCERTAINTY) ** 2  # by which the photons must grow
    bright = data.photons > thresholds.ENOUGH_PHOTONS
    error_nm = 1e3 * data.wavefront_error * wavelength
    effect = f"the wavefront is known only to ± {error_nm:.0f} nm RMS"
    more_light = f"at least {factor:.0f} times the light"
    if bright and min(data.scan_range) < thresholds.MIN_SCAN_RANGE * data.depth_of_focus:
        before, past = (max(side, 0) for side in data.scan_range)
        needed = thresholds.GOOD_SCAN_RANGE * data.depth_of_focus
        text = (
            f"The scan extends {before:.2g} µm to one side of the focus and {past:.2g} µm to the other, "
            f"so {effect}. Record ± {needed:.2g} µm around the focus."
        )
        return Finding("too_little_range", text, needed)
    if bright and data.width < thresholds.MIN_IMAGE_WIDTH * data.resolution:
        needed = thresholds.GOOD_IMAGE_WIDTH * data.resolution
        text = (
            f"The image is only {data.width:.2g} µm wide around the bead, so {effect}. Use an image "
            f"{needed:.2g} µm wide, or collect {more_light}."
        )
        return Finding("too_small", text, needed / data.width)
    text = (
        f"With about {data.photons:,.0f} photons per plane on this background, {effect}. Collect "
        f"{more_light}, with a longer exposure, brighter beads or more beads."
    )
    return Finding("too_dim", text, factor)
