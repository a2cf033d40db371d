"""The self-contained HTML report of a bead fit, which opens with the verdict on the optics."""

from collections.abc import Mapping
from html import escape

import numpy as np

from ..fitting._result import Bead, FitResult, Rejected
from ..fitting._routine_check import acquisition_labels
from ._fit_plots import BeadStacks, plot_beads, plot_convergence, plot_fit, plot_pupil, plot_zernike
from ._html_elements import document, picture, section, table
from ._quality_control import quality_control_sections
from ._verdict import Verdict, message_without_findings, other_parameters, verdict

_MAX_BEAD_MAPS = 6


def report_html(
    result: FitResult, data: BeadStacks, truth: Mapping[int, float] | None = None
) -> str:
    """Return one page with the verdict and every plot. It needs no other file and runs no script.

    `data` is the array, stack or list that was given to `fit`. `truth` holds the true Zernike
    coefficients of a simulated bead, to show beside the fitted ones.
    """
    return fit_page(result, verdict(result), detail_sections(result, data, truth))


def fit_page(result: FitResult, verdict: Verdict, details: list[str]) -> str:
    title = "PSF report" + (f": {', '.join(result.files)}" if result.files else "")
    overview = _verdict_summary(result, verdict), *quality_control_sections(result, verdict)
    return document(title, [*overview, *details])


def detail_sections(
    result: FitResult, data: BeadStacks, truth: Mapping[int, float] | None
) -> list[str]:
    """Return the sections that do not depend on the verdict."""
    note = (
        "The top two rows should look alike, and the bottom row like noise. Brightness is on a "
        "square-root scale, set per column."
    )
    plot = picture(plot_fit(result, data), "Sections of the data, the model and the residual")
    sections = [section("Data and model", note, plot)]
    note = "A perfect objective has no wavefront error and an amplitude of 1."
    plot = picture(plot_pupil(result), "Wavefront and amplitude over the pupil")
    sections.append(section("Pupil", note, plot))
    if result.zernike:  # It maps each Noll index to a coefficient, and is empty without modes.
        note = (
            f"The modes are in Noll's order, and add up to {_nm(np.linalg.norm(result.pupil.zernike))} "
            "RMS. The bars show two standard errors, which allow for both noise and misfit."
        )
        bars = picture(plot_zernike(result, truth), "Zernike bars")
        sections.append(section("Zernike coefficients", note, bars))
    note = f"The status after {len(result.history)} steps is: {result.status}."
    convergence = section("Convergence", note, picture(plot_convergence(result), "Loss by step"))
    return [*sections, _beads_section(result, data), convergence, _inputs_section(result)]


def _nm(micrometres: float | np.floating) -> str:
    return f"{1e3 * float(micrometres):.0f} nm" if np.isfinite(micrometres) else "not measurable"


def _verdict_summary(result: FitResult, verdict: Verdict) -> str:
    """Show the optics' grade, any problems found in the fit's input, and the PSF's widths."""
    parts = [f"<h2>{escape(verdict.headline)}</h2>"]
    parts += [f"<p><strong>Finding:</strong> {escape(f.message)}</p>" for f in result.findings]
    if message := message_without_findings(result):
        parts.append(f"<p>{escape(message)}</p>")
    for warning in result.provenance.get("warnings", ()):  # those given during the fit
        parts.append(f"<p><strong>Warning:</strong> {escape(warning)}</p>")
    if result.modality.name != "widefield":
        parts.append(
            f"<p>This is a {escape(result.modality.name)} stack. The Strehl ratio and the widths are "
            "those of one pass through the objective, and the exported PSF is the whole system's.</p>"
        )
    if result.converged:
        ideal_fwhm = verdict.focus.ideal_fwhm
        widths = zip("zyx", verdict.focus.fwhm, ideal_fwhm, strict=True)
        rows = [(axis, _nm(w), _nm(ideal), f"{w / ideal - 1:+.0%}") for axis, w, ideal in widths]
        header = "Width (FWHM)", "This PSF", "Diffraction limit", "Difference"
        parts.append(table(header, rows[::-1]))
        axial, lateral = 2.355 * np.sqrt(np.maximum(result.blur_variance, 0))  # FWHM = 2.355 σ
        if lateral > 0.3 * ideal_fwhm[2] or axial > 0.3 * ideal_fwhm[0]:
            parts.append(
                f"<p>The beads look wider than this PSF, by a blur of {_nm(lateral)} laterally and "
                f"{_nm(axial)} axially (FWHM). Their own size, vibration or the camera can cause "
                "that.</p>"
            )
        leading = [(a, f"{1e3 * a.rms:.1f} ± {1e3 * a.error:.1f} nm") for a in verdict.aberrations]
        rows = [(a.name.capitalize(), rms, a.cause) for a, rms in leading]
        if rows:
            parts.append(table(("Leading aberration", "RMS", "Likely cause"), rows))
        elif result.zernike:
            parts.append("<p>No single aberration is large enough to matter.</p>")
        if others := other_parameters(result):
            parts.append(table(("Also fitted", "Value"), others))
    return f'<div class="verdict {verdict.grade}">{"".join(parts)}</div>'


def _beads_section(result: FitResult, data: BeadStacks) -> str:
    def location(spot: Bead | Rejected) -> str:
        stack = f"stack {spot.stack}: " if len(result.stacks) > 1 else ""
        return stack + ", ".join(f"{value:.2f}" for value in spot.position)

    stacks = range(min(len(result.stacks), _MAX_BEAD_MAPS))
    parts = [picture(plot_beads(result, data, i), "Map of the beads") for i in stacks]
    used = (
        (str(i), location(bead), f"{bead.photons:,.0f}", f"{bead.chi2:.2f}", f"{bead.misfit:.1%}")
        for i, bead in enumerate(result.beads)
    )
    parts += [table(("Bead", "z, y, x (µm)", "Photons per plane", "χ² per voxel", "Misfit"), used)]
    if rejected := [(location(spot), spot.reason) for spot in result.rejected]:
        parts.append(table(("Rejected at z, y, x (µm)", "Reason"), rejected))
    hot = sum(stack.hot_pixels for stack in result.stacks)
    note = (
        f"{len(result.beads)} used, {len(rejected)} rejected, {hot} hot pixels masked. χ² is 1 if only "
        "noise is left. The misfit is the residual beyond the noise, as a percentage of the signal."
    )
    return section("Beads", note, *parts)


def _inputs_section(result: FitResult) -> str:
    scope, stack, provenance = result.microscope, result.stacks[0], result.provenance
    camera, sources = stack.camera, provenance.get("sources", {})  # where each input came from
    assert camera.offset is not None and camera.photons_per_count is not None
    inputs = {
        "na": ("NA", f"{float(scope.na):.4g}"),
        "wavelength": ("Wavelength", _nm(float(scope.wavelength))),
        "n_immersion": ("Immersion index", f"{float(scope.n_immersion):.4g}"),
        "pixel": ("Pixel", f"{1e3 * stack.pixel[1]:.4g} nm"),
        "z_step": ("z step", _nm(np.mean(np.diff(stack.z)))),
        "bead_diameter": ("Bead diameter", _nm(result.imager.diameter)),  # in the bead renderer
        "offset": ("Camera offset", f"{np.mean(camera.offset):.4g} counts"),
        "photons_per_count": ("Photons per count", f"{np.mean(camera.photons_per_count):.3g}"),
    }
    rows = [(label, value, sources.get(key, "")) for key, (label, value) in inputs.items()]
    about = [("File", entry["file"]) for entry in provenance["inputs"] if "file" in entry]
    about += [(name.capitalize(), text) for name, text in acquisition_labels(result).items()]
    if result.custom_model is not None:  # The user fitted a PSF model of their own making.
        about.append(("Model", type(result.custom_model).__name__))
    program = f"diffpsf {provenance['versions']['diffpsf']} with {result.method}"  # a PSF algorithm
    about.append(("Fitted", ", ".join(provenance["free"])))
    about.append(("Made", f"{provenance['created']} by {program}"))
    tables = table(("Input", "Value", "From" if sources else ""), rows), table((), about)
    return section("Inputs", "If one of these is wrong, so is the result.", *tables)
