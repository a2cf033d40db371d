"""The self-contained HTML report of a fit."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from .._types import Stacks
from ..fitting._result import Bead, FitResult, Rejected
from ._figure import png
from ._fit_plots import plot_beads, plot_convergence, plot_fit, plot_pupil, plot_zernike
from ._verdict import Verdict, beyond_findings, other_parameters, verdict

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.4rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .3rem; }
img { max-width: 100%; }
table { border-collapse: collapse; margin: .6rem 0; }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0;
         border-bottom: 1px solid #ddd; }
td:not(:last-child) { white-space: nowrap; }
td:last-child { overflow-wrap: anywhere; }
p.note { color: #555; margin-top: 0; }
.verdict { border-left: .5rem solid; padding: .4rem 1.2rem .8rem; border-radius: .3rem; }
.verdict h2 { margin-top: .8rem; font-size: 1.3rem; }
.good { border-color: #1b9e77; background: #effaf5; }
.fair { border-color: #e08214; background: #fff7ea; }
.bad, .unreliable { border-color: #c0392b; background: #fdf0ee; }
"""
_MAX_MAPS = 6


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = row(header, "th") if header else ""
    return f"<table>{head}{''.join(row(cells, 'td') for cells in rows)}</table>"


def _picture(figure: Figure, description: str) -> str:
    encoded = base64.b64encode(png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def _section(title: str, note: str, *parts: str) -> str:
    return f'<h2>{escape(title)}</h2><p class="note">{escape(note)}</p>' + "\n".join(parts)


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
            _table(("Width (FWHM)", "This PSF", "Diffraction limit", "Difference"), rows[::-1])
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
            parts.append(_table(("Leading aberration", "RMS", "Likely cause"), rows))
        elif result.zernike:
            parts.append("<p>No single aberration is large enough to matter.</p>")
        if others := other_parameters(result):
            parts.append(_table(("Also fitted", "Value"), others))
    return f'<div class="verdict {judged.grade}">{"".join(parts)}</div>'


def _beads(result: FitResult, data: Stacks) -> str:
    def place(spot: Bead | Rejected) -> str:
        stack = f"stack {spot.stack}: " if len(result.stacks) > 1 else ""
        return stack + ", ".join(f"{value:.2f}" for value in spot.position)

    maps = [
        _picture(plot_beads(result, data, i), "Map of the beads")
        for i in range(min(len(result.stacks), _MAX_MAPS))
    ]
    used = (
        (str(i), place(b), f"{b.photons:,.0f}", f"{b.chi2:.2f}", f"{b.misfit:.1%}")
        for i, b in enumerate(result.beads)
    )
    tables = [_table(("Bead", "z, y, x (µm)", "Photons per plane", "χ² per voxel", "Misfit"), used)]
    if result.rejected:
        tables.append(
            _table(
                ("Rejected at z, y, x (µm)", "Reason"),
                ((place(s), s.reason) for s in result.rejected),
            )
        )
    hot = sum(stack.hot_pixels for stack in result.stacks)
    note = (
        f"{len(result.beads)} used, {len(result.rejected)} rejected, {hot} hot pixels masked. "
        "χ² is 1 if only noise is left. Misfit is the residual beyond the noise, over the signal."
    )
    return _section("Beads", note, *maps, *tables)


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
    about += [
        ("Fitted", ", ".join(record["free"])),
        (
            "Made",
            f"{record['created']} by diffpsf {record['versions']['diffpsf']} with {result.method}",
        ),
    ]
    tables = _table(("Input", "Value", "From" if sources else ""), rows), _table((), about)
    return _section("Inputs", "If one of these is wrong, so is the result.", *tables)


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
        _section(
            "Data and model",
            "The top two rows should look alike, and the bottom row like noise. Brightness is on a "
            "square-root scale, set per column.",
            _picture(plot_fit(result, data), "Sections of the data, the model and the residual"),
        ),
        _section(
            "Pupil",
            "A perfect objective has no wavefront error and an amplitude of 1.",
            _picture(plot_pupil(result), "Wavefront and amplitude across the pupil"),
        ),
    ]
    if result.zernike:
        note = (
            f"Noll modes, {_nm(float(np.linalg.norm(result.pupil.zernike)))} RMS in all, "
            "with two standard errors, which cover the noise and what the misfit implies."
        )
        sections.append(
            _section(
                "Zernike coefficients", note, _picture(plot_zernike(result, truth), "Zernike bars")
            )
        )
    convergence = _picture(plot_convergence(result), "Loss against step")
    note = f"{result.status.capitalize()} after {len(result.history)} steps."
    return [
        *sections,
        _beads(result, data),
        _section("Convergence", note, convergence),
        _inputs(result),
    ]


def page(result: FitResult, judged: Verdict, details: list[str]) -> str:
    title = escape("PSF report" + (f": {', '.join(result.files)}" if result.files else ""))
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head>\n<body><h1>{title}</h1>\n"
        + "\n".join([_verdict_box(result, judged), *details])
        + "\n</body></html>\n"
    )
