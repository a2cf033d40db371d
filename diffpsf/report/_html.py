"""The self-contained HTML report of a fit."""

from collections.abc import Mapping
from html import escape

import numpy as np

from .._types import Stacks
from ..fitting._result import Bead, FitResult, Rejected
from ..fitting._routine import labels_of
from ._fit_plots import plot_beads, plot_convergence, plot_fit, plot_pupil, plot_zernike
from ._page import document, picture, section, table
from ._routine import routine_sections
from ._verdict import Verdict, beyond_findings, other_parameters, verdict

_MAX_MAPS = 6


def _nm(length: float) -> str:
    return f"{1e3 * length:.0f} nm" if np.isfinite(length) else "not measurable"


def _verdict_box(result: FitResult, judged: Verdict) -> str:
    parts = [
        f"<h2>{escape(judged.headline)}</h2>",
    ]
    parts += [f"<p><strong>Finding:</strong> {escape(f.message)}</p>" for f in result.findings]
    if rest := beyond_findings(result):
        parts.append(f"<p>{escape(rest)}</p>")
    parts += [
        f"<p><strong>Warning:</strong> {escape(w)}</p>"
        for w in result.provenance.get("warnings", ())
    ]
    if result.modality.name != "widefield":
        parts.append(
            f"<p>This is a {escape(result.modality.name)} stack. The Strehl ratio and the widths are "
            "those of one pass through the objective, and the exported PSF is the whole system's.</p>"
        )
    if result.converged:
        widths = zip("zyx", judged.focus.fwhm, judged.focus.ideal_fwhm, strict=True)
        rows = [(axis, _nm(w), _nm(ideal), f"{w / ideal - 1:+.0%}") for axis, w, ideal in widths]
        parts.append(
            table(("Width (FWHM)", "This PSF", "Diffraction limit", "Difference"), rows[::-1])
        )
        axial, lateral = 2.355 * np.sqrt(np.maximum(result.blur_variance, 0))
        if lateral > 0.3 * judged.focus.ideal_fwhm[2] or axial > 0.3 * judged.focus.ideal_fwhm[0]:
            parts.append(
                f"<p>The beads look wider than this PSF, by a blur of {_nm(lateral)} across and "
                f"{_nm(axial)} along z (FWHM). Their own size, vibration or the camera "
                "can cause that.</p>"
            )
        rows = [
            (a.name.capitalize(), f"{1e3 * a.rms:.1f} ± {1e3 * a.error:.1f} nm", a.cause)
            for a in judged.aberrations
        ]
        if rows:
            parts.append(table(("Leading aberration", "RMS", "Likely cause"), rows))
        elif result.zernike:
            parts.append("<p>No single aberration is large enough to matter.</p>")
        if others := other_parameters(result):
            parts.append(table(("Also fitted", "Value"), others))
    return f'<div class="verdict {judged.grade}">{"".join(parts)}</div>'


def _beads(result: FitResult, data: Stacks) -> str:
    def place(spot: Bead | Rejected) -> str:
        stack = f"stack {spot.stack}: " if len(result.stacks) > 1 else ""
        return stack + ", ".join(f"{value:.2f}" for value in spot.position)

    maps = [
        picture(plot_beads(result, data, i), "Map of the beads")
        for i in range(min(len(result.stacks), _MAX_MAPS))
    ]
    used = (
        (str(i), place(b), f"{b.photons:,.0f}", f"{b.chi2:.2f}", f"{b.misfit:.1%}")
        for i, b in enumerate(result.beads)
    )
    tables = [table(("Bead", "z, y, x (µm)", "Photons per plane", "χ² per voxel", "Misfit"), used)]
    if result.rejected:
        tables.append(
            table(
                ("Rejected at z, y, x (µm)", "Reason"),
                ((place(s), s.reason) for s in result.rejected),
            )
        )
    hot = sum(stack.hot_pixels for stack in result.stacks)
    note = (
        f"{len(result.beads)} used, {len(result.rejected)} rejected, {hot} hot pixels masked. "
        "χ² is 1 if only noise is left. Misfit is the residual beyond the noise, over the signal."
    )
    return section("Beads", note, *maps, *tables)


def _inputs(result: FitResult) -> str:
    scope, stack, record = result.microscope, result.stacks[0], result.provenance
    sources = record.get("sources", {})
    facts = {
        "na": ("NA", f"{float(scope.na):.4g}"),
        "wavelength": ("Wavelength", _nm(float(scope.wavelength))),
        "n_immersion": ("Immersion index", f"{float(scope.n_immersion):.4g}"),
        "pixel": ("Pixel", f"{1e3 * stack.pixel[1]:.4g} nm"),
        "z_step": ("z step", _nm(float(np.mean(np.diff(stack.z))))),
        "bead_diameter": ("Bead diameter", _nm(result.imager.diameter)),
        "offset": ("Camera offset", f"{np.mean(stack.camera.offset):.4g} counts"),
        "photons_per_count": (
            "Photons per count",
            f"{np.mean(stack.camera.photons_per_count):.3g}",
        ),
    }
    rows = [(label, value, sources.get(key, "")) for key, (label, value) in facts.items()]
    about = [("File", entry["file"]) for entry in record["inputs"] if "file" in entry]
    about += [(name.capitalize(), text) for name, text in labels_of(result).items()]
    about += [
        *[("Model", type(result.custom_model).__name__)] * (result.custom_model is not None),
        ("Fitted", ", ".join(record["free"])),
        (
            "Made",
            f"{record['created']} by diffpsf {record['versions']['diffpsf']} with {result.method}",
        ),
    ]
    tables = table(("Input", "Value", "From" if sources else ""), rows), table((), about)
    return section("Inputs", "If one of these is wrong, so is the result.", *tables)


def report_html(result: FitResult, data: Stacks, truth: Mapping[int, float] | None = None) -> str:
    """One page with the verdict and every plot. It needs no other file and runs no script.

    Args:
        result: The fit.
        data: What was given to `fit`.
        truth: The true Zernike coefficients of a simulated bead, to show beside the fitted ones.
    """
    return page(result, verdict(result), detail_sections(result, data, truth))


def detail_sections(
    result: FitResult, data: Stacks, truth: Mapping[int, float] | None
) -> list[str]:
    """All that comes after the verdict."""
    sections = [
        section(
            "Data and model",
            "The top two rows should look alike, and the bottom row like noise. Brightness is on a "
            "square-root scale, set per column.",
            picture(plot_fit(result, data), "Sections of the data, the model and the residual"),
        ),
        section(
            "Pupil",
            "A perfect objective has no wavefront error and an amplitude of 1.",
            picture(plot_pupil(result), "Wavefront and amplitude across the pupil"),
        ),
    ]
    if result.zernike:
        note = (
            f"Noll modes, {_nm(float(np.linalg.norm(result.pupil.zernike)))} RMS in all, "
            "with two standard errors, which cover the noise and what the misfit implies."
        )
        sections.append(
            section(
                "Zernike coefficients", note, picture(plot_zernike(result, truth), "Zernike bars")
            )
        )
    convergence = picture(plot_convergence(result), "Loss against step")
    note = f"{result.status.capitalize()} after {len(result.history)} steps."
    return [
        *sections,
        _beads(result, data),
        section("Convergence", note, convergence),
        _inputs(result),
    ]


def page(result: FitResult, judged: Verdict, details: list[str]) -> str:
    title = "PSF report" + (f": {', '.join(result.files)}" if result.files else "")
    return document(
        title, [_verdict_box(result, judged), *routine_sections(result, judged), *details]
    )
