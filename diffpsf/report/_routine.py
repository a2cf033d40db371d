"""The facility's numbers: their table, their rows for a spreadsheet, and maps of the field."""

import functools

import numpy as np
from matplotlib.figure import Figure

from .._types import Foreign
from ..fitting._result import FitResult
from ..fitting._routine import (
    Tolerances,
    counted_widths,
    focal_surface,
    labels_of,
    relative_strehl,
    widths_of,
)
from ..imaging.modalities._modality import Modality
from ..methods.polar._polar import Polar
from ..methods.radial._richards_wolf import RichardsWolf
from ..metrics._focus import fwhm, nyquist
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._figure import new_figure
from ._page import number, picture, section, table
from ._verdict import Verdict

_FEWEST_FOR_MAPS = 3
WIDTH_HEADER = (
    "Axis",
    "FWHM (nm)",
    "Beads",
    "MetroloJ_QC's theory",
    "Ratio",
    "Exact theory",
    "Ratio",
    "",
)


def exact_widths(result: FitResult, judged: Verdict) -> np.ndarray:
    """Of a point under a perfect objective, in the fit's modality."""
    if result.modality.name == "widefield":
        return np.array(judged.focus.ideal_fwhm)
    scope = result.microscope
    return _scanned_widths(
        result.modality,
        *map(float, (scope.na, scope.wavelength, scope.n_immersion, scope.n_sample)),
    )


@functools.cache
def _scanned_widths(modality: Modality, *optics: Foreign) -> np.ndarray:
    scope = Microscope(*optics)
    grid = Grid((33, 25, 25), np.array(nyquist(modality.equivalent(scope))) / 2)
    method = Polar if modality.name == "sted" else RichardsWolf
    return np.array(fwhm(modality.build(method, scope, grid, Pupil())(), grid))


def _in_doubt(result: FitResult) -> bool:
    """Whether a wrong voxel size, wrong optics or processing may have made the widths pass or fail."""
    kinds = {finding.kind for finding in result.findings if finding.undermines}
    return bool(kinds & {"scale", "z_step", "processed"})


def width_rows(result: FitResult, judged: Verdict) -> list[tuple[str, ...]]:
    rows = []
    for axis, exact, (mean, deviation, count, theory, limit) in zip(
        "zyx", exact_widths(result, judged), zip(*widths_of(result), strict=True), strict=True
    ):
        word = "passes" if mean <= limit * theory else f"fails {limit:g}"
        word = "no good fit" if not count else "in doubt" if _in_doubt(result) else word
        width = number(1e3 * mean) + (f" ± {1e3 * deviation:.0f}" if count > 1 else "")
        ratios = [
            text for w in (theory, exact) for text in (number(1e3 * w), number(mean / w, ".2f"))
        ]
        rows.append((axis, width, str(count), *ratios, word))
    return rows[::-1]


def bead_rows(result: FitResult, judged: Verdict) -> list[dict[str, object]]:
    """For `beads.csv`."""
    widths, exact, rows = widths_of(result), exact_widths(result, judged), []
    for i, (bead, counted) in enumerate(zip(result.beads, counted_widths(result), strict=True)):
        source, shape = result.provenance["inputs"][bead.stack], bead.profile
        row = {"file": source.get("file"), "channel": source.get("channel", 0)}
        row |= {"channel_name": labels_of(result).get("channel"), "bead": i}
        row |= {"wavelength_nm": 1e3 * float(result.microscope.wavelength), "photons": bead.photons}
        columns = {
            "{}_um": bead.position,
            "fwhm_{}_nm": 1e3 * bead.fwhm,
            "r2_{}": shape.r2 if shape else [None] * 3,
            "over_theory_{}": bead.fwhm / widths.theory,
            "over_exact_{}": bead.fwhm / exact,
        }
        for name, values in columns.items():
            row |= zip(map(name.format, "zyx"), np.array(values, float).tolist(), strict=True)
        fails = bool((counted > widths.limits * widths.theory).any())
        decided = (fails or np.isfinite(counted).all()) and not _in_doubt(result)
        rows.append(
            row
            | {
                "asymmetry": shape and shape.asymmetry,
                "tilt_deg": shape and shape.tilt,
                "signal_to_background": shape and shape.signal_to_background,
                "passes": not fails if decided else None,
            }
        )
    return rows


def plot_field(result: FitResult, strehl: float | None = None) -> Figure:
    """The first stack's widths and focus by bead, and given the fit's own, its Strehl ratios."""
    shown = [i for i, bead in enumerate(result.beads) if bead.stack == 0]
    places, widths = (
        np.array([bead.position for bead in result.beads]),
        1e3 * counted_widths(result),
    )
    maps = {"Lateral FWHM (nm)": widths[:, 1:].mean(1), "Axial FWHM (nm)": widths[:, 0]}
    maps["Focus (µm)"] = places[:, 0] - np.median(places[shown, 0])
    if strehl is not None:
        maps["Strehl ratio"] = strehl * relative_strehl(result)
    height, width = np.multiply(result.stacks[0].shape[1:], result.stacks[0].pixel)
    figure, axes = new_figure(
        10, 0.9 + min(7.4 / len(maps) * height / width, 3.5), 1, len(maps), sharey=True
    )
    for panel, (title, values) in zip(axes, maps.items(), strict=True):
        _, y, x = places[shown].T
        panel.scatter(x, y, s=12, c="0.8")
        if np.isfinite(values[shown]).any():
            figure.colorbar(
                panel.scatter(x, y, s=min(90, 3000 / len(x)), c=values[shown]), shrink=0.8
            )
        panel.set(title=title, xlim=(0, width), ylim=(height, 0), aspect="equal", xlabel="x (µm)")
    axes[0].set_ylabel("y (µm)")
    return figure


def routine_sections(result: FitResult, judged: Verdict) -> list[str]:
    if not (shapes := [bead.profile for bead in result.beads if bead.profile]):
        return []
    limits = Tolerances.of(result)
    note = (
        f"Gaussians through each bead's centre in the raw data, where R² is at least {limits.r2:g}, as "
        f"mean ± SD. They include the bead's size. The first ratio passes up to {limits.lateral:g} "
        f"across and {limits.axial:g} along z."
    )
    forms = {
        "asymmetry": "Lateral asymmetry",
        "tilt": "Axial tilt (°)",
        "signal_to_background": "Signal to background",
    }
    known = {
        title: [v for s in shapes if (v := getattr(s, name)) is not None]
        for name, title in forms.items()
    }
    medians = [number(np.median(values), ".2f") if values else "–" for values in known.values()]
    tables = table(WIDTH_HEADER, width_rows(result, judged)), table(list(known), [medians])
    sections = [section("Measured widths", note, *tables)]
    if sum(bead.stack == 0 for bead in result.beads) >= _FEWEST_FOR_MAPS:
        names = {
            "tilt y": "Slide's tilt along y (mrad)",
            "tilt x": "Along x (mrad)",
            "sag": "Field curvature at the corner (µm)",
        }
        surface = {names[k]: f"{v:.2f} ± {e:.2f}" for k, (v, e) in focal_surface(result).items()}
        source = "its own pupil" if result.field_order else "its peak against the others'"
        note = f"Grey beads have no good Gaussian. A bead's Strehl ratio is from {source}."
        maps = picture(
            plot_field(result, judged.focus.strehl_ratio if result.converged else None),
            "Maps of the field",
        )
        sections.append(
            section("Across the field", note, maps, table(list(surface), [list(surface.values())]))
        )
    return sections
