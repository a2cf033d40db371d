"""The numbers of an imaging facility's quality control, as tables, spreadsheet rows and field maps.

A bead's widths are the FWHMs of Gaussians through its centre in the raw data. They are compared with
the formulas of the MetroloJ_QC plugin ("theory"), and with a computed ideal PSF ("exact"). A width
passes if its ratio to the theory is within a limit. Throughout, "field" means the field of view.
"""

import functools

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from ..fitting._result import FitResult
from ..fitting._routine_check import (
    Tolerances,
    acquisition_labels,
    focal_surface,
    fwhm_statistics,
    relative_strehl,
    reliable_bead_fwhms,
)
from ..imaging.modalities._modality import Modality
from ..methods.polar._polar import Polar
from ..methods.radial._richards_wolf import RichardsWolf
from ..metrics._focus import fwhm, nyquist
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._figure import new_figure
from ._html_elements import format_number, picture, section, table
from ._verdict import Verdict

_MIN_BEADS_FOR_MAPS = 3
_COMPARISONS = ("MetroloJ_QC's theory", "Ratio", "Exact theory", "Ratio")
WIDTH_HEADER = ("Axis", "FWHM (nm)", "Beads", *_COMPARISONS, "")


def _exact_widths(result: FitResult, verdict: Verdict) -> Float[np.ndarray, "3"]:
    """Return the FWHM of a point under a perfect objective in the fit's modality, (z, y, x) in µm."""
    if result.modality.name == "widefield":
        return np.array(verdict.focus.ideal_fwhm)  # The verdict holds the widefield widths.
    scope = result.microscope
    na, wavelength = float(scope.na), float(scope.wavelength)
    optics = na, wavelength, float(scope.n_immersion), float(scope.n_sample)
    return _ideal_widths(result.modality, optics)


@functools.cache
def _ideal_widths(
    modality: Modality, optics: tuple[float, float, float, float]
) -> Float[np.ndarray, "3"]:
    scope = Microscope(*optics)
    widefield_of_same_cutoff = modality.equivalent(scope)
    grid = Grid((33, 25, 25), [step / 2 for step in nyquist(widefield_of_same_cutoff)])
    method = Polar if modality.name == "sted" else RichardsWolf  # STED's vortex is asymmetric.
    return np.array(fwhm(modality.build(method, scope, grid, Pupil())(), grid))


def _widths_in_doubt(result: FitResult) -> bool:
    """Return whether the fit found a seriously wrong pixel size, z step or optics, or processed data."""
    # A finding is a diagnosed problem. It `undermines` the fit if it makes the aberrations unreliable.
    serious_input_problems = {finding.kind for finding in result.findings if finding.undermines}
    return bool(serious_input_problems & {"scale", "z_step", "processed"})


def width_rows(result: FitResult, verdict: Verdict) -> list[tuple[str, ...]]:
    """Return the rows for x, y and z of the table of mean widths."""
    axes = zip("zyx", _exact_widths(result, verdict), *fwhm_statistics(result), strict=True)
    rows = []
    for axis, exact, mean, deviation, count, theory, limit in axes:
        word = "passes" if mean <= limit * theory else f"fails {limit:g}"
        word = "no good fit" if not count else "in doubt" if _widths_in_doubt(result) else word
        spread = f" ± {1e3 * deviation:.0f}" if count > 1 else ""
        cells = [format_number(1e3 * mean) + spread, str(count)]
        for reference in (theory, exact):
            cells += [format_number(1e3 * reference), format_number(mean / reference, ".2f")]
        rows.append((axis, *cells, word))
    return rows[::-1]


def bead_rows(result: FitResult, verdict: Verdict) -> list[dict[str, object]]:
    """Return the rows of `beads.csv`. A bead's `profile` holds its Gaussian fits, and may be None."""
    widths, exact, rows = fwhm_statistics(result), _exact_widths(result, verdict), []
    reliable_widths = reliable_bead_fwhms(result)  # A width is NaN if its Gaussian fits poorly.
    for i, (bead, reliable) in enumerate(zip(result.beads, reliable_widths, strict=True)):
        source, profile = result.provenance["inputs"][bead.stack], bead.profile
        row = {"file": source.get("file"), "channel": source.get("channel", 0)}
        row |= {"channel_name": acquisition_labels(result).get("channel"), "bead": i}
        row |= {"wavelength_nm": 1e3 * float(result.microscope.wavelength), "photons": bead.photons}
        per_axis = {
            "{}_um": bead.position,
            "fwhm_{}_nm": 1e3 * bead.fwhm,
            "r2_{}": profile.r2 if profile else [None] * 3,
            "over_theory_{}": bead.fwhm / widths.theory,
            "over_exact_{}": bead.fwhm / exact,
        }
        for name, values in per_axis.items():
            row |= zip(map(name.format, "zyx"), np.array(values, float).tolist(), strict=True)
        row |= {"asymmetry": profile and profile.asymmetry, "tilt_deg": profile and profile.tilt}
        row |= {"signal_to_background": profile and profile.signal_to_background}
        fails = bool((reliable > widths.limits * widths.theory).any())
        decided = (fails or np.isfinite(reliable).all()) and not _widths_in_doubt(result)
        rows.append(row | {"passes": not fails if decided else None})
    return rows


def plot_field(result: FitResult, strehl: float | None = None) -> Figure:
    """Map the first stack's beads by width, by focus and, given the fit's `strehl`, by Strehl ratio."""
    shown = [i for i, bead in enumerate(result.beads) if bead.stack == 0]
    z, y, x = np.array([bead.position for bead in result.beads]).T
    widths = 1e3 * reliable_bead_fwhms(result)
    maps = {"Lateral FWHM (nm)": widths[:, 1:].mean(1), "Axial FWHM (nm)": widths[:, 0]}
    maps["Focus (µm)"] = z - np.median(z[shown])
    if strehl is not None:
        maps["Strehl ratio"] = strehl * relative_strehl(result)
    height, width = np.multiply(result.stacks[0].shape[1:], result.stacks[0].pixel)
    inches = 0.9 + min(7.4 / len(maps) * height / width, 3.5)
    figure, (axes,) = new_figure(10, inches, 1, len(maps), sharey=True)
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        ax.scatter(x[shown], y[shown], s=12, c="0.8")
        if np.isfinite(values[shown]).any():
            dots = ax.scatter(x[shown], y[shown], s=min(90, 3000 / len(shown)), c=values[shown])
            figure.colorbar(dots, shrink=0.8)
        ax.set(title=title, xlim=(0, width), ylim=(height, 0), aspect="equal", xlabel="x (µm)")
    axes[0].set_ylabel("y (µm)")
    return figure


def quality_control_sections(result: FitResult, verdict: Verdict) -> list[str]:
    """Return the report's sections on the measured widths and, with enough beads, on the field."""
    if not (profiles := [bead.profile for bead in result.beads if bead.profile]):
        return []
    limits = Tolerances.of(result)
    note = (
        "These are the mean ± SD of Gaussian fits through each bead's centre in the raw data, where R² "
        f"is at least {limits.r2:g}. They include the bead's size. The ratio to MetroloJ_QC's theory "
        f"passes up to {limits.lateral:g} laterally and {limits.axial:g} axially."
    )
    columns = {
        "Lateral asymmetry": [p.asymmetry for p in profiles],
        "Axial tilt (°)": [p.tilt for p in profiles],  # the angle of the bead's long axis to z
        "Signal to background": [p.signal_to_background for p in profiles],
    }
    known = ([value for value in column if value is not None] for column in columns.values())
    medians = [format_number(float(np.median(v)), ".2f") if v else "–" for v in known]
    tables = table(WIDTH_HEADER, width_rows(result, verdict)), table(list(columns), [medians])
    sections = [section("Measured widths", note, *tables)]
    if sum(bead.stack == 0 for bead in result.beads) >= _MIN_BEADS_FOR_MAPS:
        titles = {"tilt y": "Slide's tilt along y (mrad)", "tilt x": "Along x (mrad)"}
        titles["sag"] = "Field curvature at the corner (µm)"
        surface = {titles[k]: f"{v:.2f} ± {e:.2f}" for k, (v, e) in focal_surface(result).items()}
        pupil_varies = result.field_order  # the aberrations' polynomial degree in field position
        source = "its own pupil" if pupil_varies else "its peak, relative to the other beads'"
        note = f"No Gaussian fits the grey beads well. A bead's Strehl ratio comes from {source}."
        figure = plot_field(result, verdict.focus.strehl_ratio if result.converged else None)
        parts = picture(figure, "Maps of the field"), table(list(surface), [list(surface.values())])
        sections.append(section("Across the field", note, *parts))
    return sections
