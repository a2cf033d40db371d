"""The self-contained HTML report of a bead fit, which opens with the verdict on the optics."""

from collections.abc import Mapping

import numpy as np

from ..fitting._records import Bead, MeasuredBead, Rejected
from ..fitting._result import FitResult
from ..fitting._routine_check import acquisition_labels
from ..fitting._widths import BeadWidths
from ._advice import advice
from ._fit_plots import BeadStacks, plot_beads, plot_convergence, plot_fit, plot_pupil, plot_zernike
from ._html_elements import (
    document,
    fold,
    format_estimate,
    paragraphs,
    picture,
    section,
    table,
    verdict_box,
)
from ._quality_control import quality_control_sections
from ._verdict import Verdict, message_without_findings, other_parameters, strehl_error, verdict

_MAX_BEAD_MAPS = 6


def report_html(
    result: FitResult, data: BeadStacks, truth: Mapping[int, float] | None = None
) -> str:
    """Return one page with the verdict and every plot. It needs no other file and runs no script.

    `data` is the array, stack or list that was given to `fit`. `truth` holds the true Zernike
    coefficients of a simulated bead, to show beside the fitted ones.
    """
    return fit_page(result, verdict(result), detail_sections(result, data, truth))


def fit_page(result: FitResult | BeadWidths, verdict: Verdict, details: list[str]) -> str:
    title = "PSF report" + (f": {', '.join(result.files)}" if result.files else "")
    # The findings are the problems in the fit's input, and the warnings were given during the fit.
    lines = [f"Finding: {finding.message}" for finding in result.findings]
    if isinstance(result, FitResult) and result.status != "converged":
        lines.append(message_without_findings(result))
    lines += [f"Warning: {warning}" for warning in result.provenance.get("warnings", ())]
    parts = [verdict_box(verdict.outcome, verdict.headline, filter(None, lines))]
    if isinstance(result, FitResult) and result.converged:
        parts += [_key_numbers(result, verdict), *_remedies(result, verdict)]
    return document(title, [*parts, *quality_control_sections(result, verdict), *details])


def detail_sections(
    result: FitResult | BeadWidths, data: BeadStacks, truth: Mapping[int, float] | None
) -> list[str]:
    """Return the sections that do not depend on the verdict."""
    if isinstance(result, BeadWidths):
        return [_beads_section(result, data), _inputs_section(result)]
    note = (
        "The top two rows should look alike, and the bottom row like noise. Brightness is on a "
        "square-root scale, set per column."
    )
    plot = picture(plot_fit(result, data), "Sections of the data, the model and the residual")
    sections = [section("Data and model", note, plot)]
    note = (
        "A perfect objective has no wavefront error and an amplitude of 1. The wavefront is grey where "
        "too little light passes to measure it."
    )
    plot = picture(plot_pupil(result), "Wavefront and amplitude over the pupil")
    sections.append(section("Pupil", note, plot))
    if result.zernike:  # It maps each Noll index to a coefficient, and is empty without modes.
        note = (
            "The modes are in Noll's order. The bars show two standard errors, which allow for both "
            "noise and misfit."
        )
        if result._aperture.is_reduced:
            note += (
                " The aperture is smaller than stated, so these modes span only the NA of "
                f"{result.effective_na:.2f} that passes light. Those in zernike.csv span the stated NA."
            )
        bars = picture(plot_zernike(result, truth), "Zernike bars")
        sections.append(section("Zernike coefficients", note, bars))
    note = f"The status after {len(result.history)} steps is: {result.status}."
    convergence = section("Convergence", note, picture(plot_convergence(result), "Loss by step"))
    return [*sections, _beads_section(result, data), convergence, _inputs_section(result)]


def _nm(micrometres: float | np.floating) -> str:
    return f"{1e3 * float(micrometres):.0f} nm" if np.isfinite(micrometres) else "not measurable"


def _key_numbers(result: FitResult, verdict: Verdict) -> str:
    strehl = (
        "The brightness of the PSF's peak, where a perfect objective of the stated NA has 1. From 0.80, "
        "optics count as diffraction-limited."
    )
    aperture = (
        "The aperture that really passes light, which limits the resolution. A perfect objective would "
        f"have {result._aperture.full_na:.2f} with this sample."
    )
    rows = [
        ("Strehl ratio", format_estimate(verdict.focus.strehl_ratio, strehl_error(result)), strehl),
        ("Effective NA", format_estimate(result.effective_na, result.effective_na_error), aperture),
    ]
    note = "Each number is given with its standard error."
    if result.modality.name != "widefield":
        note += (
            f" This is a {result.modality.name} stack. The Strehl ratio is that of one pass through the "
            "objective, and the exported PSF is the whole system's."
        )
    return section("The objective", note, table((), rows))


def _remedies(result: FitResult, verdict: Verdict) -> list[str]:
    """Return the sections on what to adjust, and on the aberrations that call for it."""
    sections = []
    if rows := [(item.message, item.assumption) for item in advice(result)]:
        note = "Make one adjustment at a time, and record the beads again."
        sections.append(section("Advice", note, table(("What to do", "What that assumes"), rows)))
    leading = [(a, f"{1e3 * a.rms:.1f} ± {1e3 * a.error:.1f} nm") for a in verdict.aberrations]
    rows = [(a.name.capitalize(), rms, a.cause) for a, rms in leading]
    parts = [table(("Aberration", "RMS", "Likely cause"), rows)] if rows else []
    if others := other_parameters(result):
        parts.append(table(("Also fitted", "Value"), others))
    note = "These are the largest wavefront errors, over the part of the pupil that passes light."
    if not rows:
        note = (
            "No single aberration is both large enough to matter and clear of its standard error."
        )
    if result.zernike or others:
        sections.append(section("Leading aberrations", note, *parts))
    return sections


def _beads_section(result: FitResult | BeadWidths, data: BeadStacks) -> str:
    def location(spot: Bead | MeasuredBead | Rejected) -> str:
        stack = f"stack {spot.stack}: " if len(result.stacks) > 1 else ""
        return stack + ", ".join(f"{value:.2f}" for value in spot.position)

    stacks = range(min(len(result.stacks), _MAX_BEAD_MAPS))
    parts = [picture(plot_beads(result, data, i), "Map of the beads") for i in stacks]
    hot = sum(stack.hot_pixels for stack in result.stacks)
    note = f"{len(result.beads)} used, {len(result.rejected)} rejected, {hot} hot pixels masked."
    if isinstance(result, FitResult):
        columns = "Photons per plane", "χ² per voxel", "Misfit"
        cells = [(f"{b.photons:,.0f}", f"{b.chi2:.2f}", f"{b.misfit:.1%}") for b in result.beads]
        legend = (
            "χ² is 1 if only noise is left. The misfit is the residual beyond the noise, as a "
            "percentage of the signal."
        )
    else:
        columns, cells = ("Brightness",), [(f"{b.brightness:,.0f}",) for b in result.beads]
        legend = "The brightness is the height of the bead's smoothed image, in counts."
    used = [(str(i), location(bead), *cells[i]) for i, bead in enumerate(result.beads)]
    listing = table(("Bead", "z, y, x (µm)", *columns), used)
    parts.append(fold("Each bead that was used", paragraphs([legend]), listing))
    if rejected := [(location(spot), spot.reason) for spot in result.rejected]:
        parts.append(fold("Each rejected spot", table(("z, y, x (µm)", "Reason"), rejected)))
    return section("Beads", note, *parts)


def _inputs_section(result: FitResult | BeadWidths) -> str:
    scope, stack, provenance = result.microscope, result.stacks[0], result.provenance
    camera, sources = stack.camera, provenance.get("sources", {})  # where each input came from
    # A pupil fit keeps the beads' diameter in its `imager`, which renders them.
    diameter = result.imager.diameter if isinstance(result, FitResult) else result.bead_diameter
    inputs = {
        "na": ("NA", f"{float(scope.na):.4g}"),
        "wavelength": ("Wavelength", _nm(float(scope.wavelength))),
        "n_immersion": ("Immersion index", f"{float(scope.n_immersion):.4g}"),
        "pixel": ("Pixel", f"{1e3 * stack.pixel[1]:.4g} nm"),
        "z_step": ("z step", _nm(np.mean(np.diff(stack.z)))),
        "bead_diameter": ("Bead diameter", _nm(diameter)),
    }
    if camera.offset is not None:  # Only a pupil fit estimates what was not given.
        inputs["offset"] = "Camera offset", f"{np.mean(camera.offset):.4g} counts"
    if camera.photons_per_count is not None:
        inputs["photons_per_count"] = (
            "Photons per count",
            f"{np.mean(camera.photons_per_count):.3g}",
        )
    rows = [(label, value, sources.get(key, "")) for key, (label, value) in inputs.items()]
    about = [("File", entry["file"]) for entry in provenance["inputs"] if "file" in entry]
    about += [(name.capitalize(), text) for name, text in acquisition_labels(result).items()]
    program = f"diffpsf {provenance['versions']['diffpsf']}"
    if isinstance(result, FitResult):
        if result.custom_model is not None:  # The user fitted a PSF model of their own making.
            about.append(("Model", type(result.custom_model).__name__))
        program += f" with {result.method}"  # the algorithm that computes the PSF
        about.append(("Fitted", ", ".join(provenance["free"])))
    about.append(("Made", f"{provenance['created']} by {program}"))
    tables = table(("Input", "Value", "From" if sources else ""), rows), table((), about)
    return section("Inputs", "If one of these is wrong, so is the result.", *tables)
