"""The numbers of an imaging facility's quality control, as tables, spreadsheet rows and field maps.

A bead's widths are the FWHMs of Gaussians through its centre in the raw data. They are compared with
the formulas of the MetroloJ_QC plugin ("theory"), and with a computed ideal PSF ("exact"). A width
passes if its ratio to the theory is within a limit. Throughout, "field" means the field of view.
"""

import functools

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from ..fitting._reported_widths import reported_widths
from ..fitting._result import FitResult
from ..fitting._routine_check import (
    Tolerances,
    acquisition_labels,
    focal_surface,
    fwhm_statistics,
    relative_strehl,
    reliable_bead_fwhms,
)
from ..fitting._widths import BeadWidths
from ..imaging.modalities._modality import Modality
from ..methods.polar._polar import Polar
from ..methods.radial._richards_wolf import RichardsWolf
from ..metrics._focus import fwhm, nyquist
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._figure import new_figure
from ._html_elements import fold, format_number, paragraphs, picture, section, table
from ._verdict import Verdict

_MIN_BEADS_FOR_MAPS = 3
WIDTH_HEADER = ("Axis", "Measured FWHM (nm)", "Beads", "Theory (nm)", "Ratio", "Limit", "")
APPROXIMATE_NOTE = (
    "A width marked ≈ is approximate and is not judged, because no Gaussian fits the beads well along "
    "that axis. Aberrations or dim beads cause that."
)


def _exact_widths(result: FitResult | BeadWidths, verdict: Verdict) -> Float[np.ndarray, "3"]:
    """Return the FWHM of a point under a perfect objective in the fit's modality, (z, y, x) in µm."""
    if isinstance(result, BeadWidths):
        return np.full(3, np.nan)  # Computing a PSF would take longer than the whole measurement.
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


def widths_in_doubt(result: FitResult | BeadWidths) -> bool:
    """Return whether the fit found a seriously wrong pixel size, z step or optics, or processed data."""
    # A finding is a diagnosed problem. It `undermines` the fit if it makes the aberrations unreliable.
    serious_input_problems = {finding.kind for finding in result.findings if finding.undermines}
    return bool(serious_input_problems & {"scale", "z_step", "processed"})


def format_width(nanometres: float | None, is_approximate: bool) -> str:
    return "≈" * is_approximate + format_number(nanometres)


def width_rows(result: FitResult | BeadWidths, verdict: Verdict) -> list[tuple[str, ...]]:
    """Return the rows for x, y and z of the table of mean widths."""
    statistics, rows = fwhm_statistics(result), []
    axes = zip("zyx", *reported_widths(result), statistics.theory, statistics.limits, strict=True)
    # Without a pupil, a width beyond its limit is a fail unless the verdict blames the beads' size.
    is_excused = isinstance(result, BeadWidths) and verdict.outcome != "fail"
    for axis, width, deviation, count, is_approximate, theory, limit in axes:
        word = "passes" if width <= limit * theory else "in doubt" if is_excused else "fails"
        word = "in doubt" if widths_in_doubt(result) else word
        word = "no good fit" if is_approximate or not count else word
        measured = format_width(1e3 * width, bool(is_approximate))
        measured += f" ± {1e3 * deviation:.0f}" if count > 1 else ""
        comparison = format_number(1e3 * theory), format_number(width / theory, ".2f"), f"{limit:g}"
        rows.append((axis, measured, str(count), *comparison, word))
    return rows[::-1]


def bead_rows(result: FitResult | BeadWidths, verdict: Verdict) -> list[dict[str, object]]:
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
        decided = (fails or np.isfinite(reliable).all()) and not widths_in_doubt(result)
        rows.append(row | {"passes": not fails if decided else None})
    return rows


def plot_field(result: FitResult | BeadWidths, strehl: float | None = None) -> Figure:
    """Map the first stack's beads by width, by focus and, given the fit's `strehl`, by Strehl ratio."""
    shown = [i for i, bead in enumerate(result.beads) if bead.stack == 0]
    z, y, x = np.array([bead.position for bead in result.beads]).T
    # Where no bead has a reliable width, the approximate ones are better than an empty map.
    is_approximate = reported_widths(result).is_approximate
    every_width = np.array([bead.fwhm for bead in result.beads])
    widths = 1e3 * np.where(is_approximate, every_width, reliable_bead_fwhms(result))
    maps = {
        "≈ " * bool(is_approximate[1:].any()) + "Lateral FWHM (nm)": widths[:, 1:].mean(1),
        "≈ " * bool(is_approximate[0]) + "Axial FWHM (nm)": widths[:, 0],
    }
    maps["Focus (µm)"] = z - np.median(z[shown])
    if strehl is not None and isinstance(result, FitResult):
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


def quality_control_sections(result: FitResult | BeadWidths, verdict: Verdict) -> list[str]:
    """Return the report's sections on the measured widths and, with enough beads, on the field."""
    if not any(bead.profile for bead in result.beads):
        return []
    note = (
        "These are the mean ± SD of Gaussian fits through each bead's centre in the raw data, where R² "
        f"is at least {Tolerances.of(result).r2:g}. They include the bead's size. The theory is that "
        "of MetroloJ_QC, and a width passes if its ratio to the theory is within the limit."
    )
    note += f" {APPROXIMATE_NOTE}" * bool(reported_widths(result).is_approximate.any())
    parts = [table(WIDTH_HEADER, width_rows(result, verdict))]
    if isinstance(result, FitResult):
        if verdict.outcome != "pass" and fwhm_statistics(result).passed:
            caveat = "These limits are loose, so widths within them do not make the objective pass."
            parts.append(paragraphs([caveat]))
        parts.append(fold("Other ways to state the widths", *_other_widths(result, verdict)))
    parts.append(fold("The beads' shape and contrast", _shape_table(result)))
    sections = [section("Measured widths", note, *parts)]
    if sum(bead.stack == 0 for bead in result.beads) >= _MIN_BEADS_FOR_MAPS:
        sections.append(_field_maps(result, verdict))
    return sections


def _other_widths(result: FitResult, verdict: Verdict) -> list[str]:
    """Compare the measured widths, and those of the fitted PSF, with a computed perfect PSF."""

    def comparison(
        title: str, widths: Float[np.ndarray, "3"], ideal: Float[np.ndarray, "3"]
    ) -> str:
        rows = [
            (axis, format_number(1e3 * w), format_number(1e3 * i), format_number(w / i, ".2f"))
            for axis, w, i in zip("zyx", widths, ideal, strict=True)
        ]
        return table(("Axis", title, "Perfect objective (nm)", "Ratio"), rows[::-1])

    note = (
        "MetroloJ_QC's formulas are rules of thumb. Here the reference is the computed PSF of a perfect "
        "objective, to which no limit applies."
    )
    measured, exact = reported_widths(result).fwhm, _exact_widths(result, verdict)
    parts = [paragraphs([note]), comparison("Measured FWHM (nm)", measured, exact)]
    if not result.converged:
        return parts
    fitted, ideal = np.array(verdict.focus.fwhm), np.array(verdict.focus.ideal_fwhm)
    notes = ["The fitted PSF is the image of a point, so its widths leave out the bead's size."]
    if result.modality.name != "widefield":
        notes.append("These widths are those of one pass through the objective.")
    axial, lateral = 2.355 * np.sqrt(np.maximum(result.blur_variance, 0))  # FWHM = 2.355 σ
    if lateral > 0.3 * ideal[2] or axial > 0.3 * ideal[0]:
        notes.append(
            f"The beads look wider than this PSF, by a blur of {1e3 * lateral:.0f} nm laterally and "
            f"{1e3 * axial:.0f} nm axially (FWHM). Their own size, vibration or the camera can cause "
            "that."
        )
    return [*parts, paragraphs([" ".join(notes)]), comparison("Fitted PSF (nm)", fitted, ideal)]


def _shape_table(result: FitResult | BeadWidths) -> str:
    profiles = [bead.profile for bead in result.beads if bead.profile]
    columns = {
        "Lateral asymmetry": [p.asymmetry for p in profiles],
        "Axial tilt (°)": [p.tilt for p in profiles],  # the angle of the bead's long axis to z
        "Signal to background": [p.signal_to_background for p in profiles],
    }
    known = ([value for value in column if value is not None] for column in columns.values())
    medians = [format_number(float(np.median(v)), ".2f") if v else "–" for v in known]
    return table(list(columns), [medians])


def _field_maps(result: FitResult | BeadWidths, verdict: Verdict) -> str:
    titles = {"tilt y": "Slide's tilt along y (mrad)", "tilt x": "Along x (mrad)"}
    titles["sag"] = "Field curvature at the corner (µm)"
    surface = {titles[k]: f"{v:.2f} ± {e:.2f}" for k, (v, e) in focal_surface(result).items()}
    note, strehl = "No Gaussian fits the grey beads well.", None
    if isinstance(result, FitResult) and result.converged:
        pupil_varies = result.field_order  # the aberrations' polynomial degree in field position
        source = "its own pupil" if pupil_varies else "its peak, relative to the other beads'"
        note += f" A bead's Strehl ratio comes from {source}."
        strehl = verdict.focus.strehl_ratio
    maps = picture(plot_field(result, strehl), "Maps of the field")
    return section("Across the field", note, maps, table(list(surface), [list(surface.values())]))
