"""Reading a folder of saved bead fits, as a time series for each microscope, objective and colour."""

import datetime
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import FileError
from ..fitting._aperture import illuminated_zernike
from ..fitting._channel_fit import ChannelFit
from ..fitting._reported_widths import reported_widths
from ..fitting._result import FitResult
from ..fitting._routine_check import acquisition_labels, theoretical_fwhm
from ..fitting._widths import BeadWidths
from ..io._result_file import CHANNELS_FILE, channel_folder, load
from ..io._source import existing_path
from ._dates import date_in_paths

NOLL_INDICES_BY_ABERRATION = {
    "astigmatism": (5, 6),
    "coma": (7, 8),
    "trefoil": (9, 10),
    "spherical aberration": (11,),
}
_APPROXIMATE_WIDTH_ERROR = 0.1
"""As a fraction of the theoretical width. It keeps a dim bead's noise from counting as a change."""

Measurements = dict[str, tuple[float, float]]
"""Each quantity's name maps to its value and standard error. Lengths are in nm. "z5" is Noll mode 5."""
Judge = Callable[
    [FitResult | BeadWidths | ChannelFit[FitResult | BeadWidths]],
    Sequence[tuple[str, str, Measurements]],
]
"""Returns each channel's outcome, the reason for it, and the quantities on which it rests."""


class MicroscopeSeries(NamedTuple):
    microscope: str
    objective: str
    colour: str


class BeadCheck(NamedTuple):  # one channel of one bead fit, which is one point of a time series
    date: datetime.datetime
    # Where the date is from: "acquisition" (metadata), "name" (of a file or folder) or "fit" (its run).
    dated_by: str
    folder: Path
    status: str  # The fit's outcome, such as "converged" or "poor fit".
    values: Measurements
    outcome: str = "undecided"  # The verdict: "pass", "fail" or "undecided".
    reason: str = ""
    approximate_widths: str = ""  # the axes, such as "z", along which no Gaussian fits well
    dated_name: str = ""  # the name of the file or folder that gave the date
    reduced_aperture: bool = False  # If so, the modes span only the aperture that passes light.


def read_history(folder: Path, judge: Judge) -> dict[MicroscopeSeries, list[BeadCheck]]:
    """Return the checks of each series by date. An unreadable result is left out, with a warning."""
    # A fit of several colours has a `CHANNELS_FILE`, beside a folder with a result for each colour.
    multicolour, checks = sorted(existing_path(folder).rglob(CHANNELS_FILE)), {}
    results = sorted(folder.rglob("result.json"))
    single_colour = [p for p in results if p.parent.parent / CHANNELS_FILE not in multicolour]
    for path in multicolour + single_colour:
        try:
            result = load(path)
        except FileError as error:
            warnings.warn(f"{error} It is left out.", stacklevel=2)
            continue
        # A single fit is treated as channel number 0 of a multicolour fit that skipped no channel.
        fits = result if isinstance(result, ChannelFit) else ChannelFit((result,), (0,), skipped={})
        for index, (fit, verdict) in enumerate(zip(fits.channels, judge(result), strict=True)):
            outcome, reason, numbers = verdict
            offsets = _chromatic_offsets(fits, index) if index else {}
            subfolder = channel_folder(fits.numbers[index]) if result is fits else ""
            date, dated_by, dated_name = _date_of(fit, path.parent)
            check = BeadCheck(
                date,
                dated_by,
                path.parent / subfolder,
                fit.status,
                _widths(fit) | numbers | _aberrations(fit) | offsets,
                outcome,
                reason,
                reported_widths(fit).approximate_axes,
                dated_name,
                isinstance(fit, FitResult) and fit.converged and fit._aperture.is_reduced,
            )
            # Of several checks with one date, the one that was fitted last counts as the latest.
            order = date, fit.provenance["created"]
            checks.setdefault(_series_of(fit), []).append((order, check))
    if not checks:
        remedy = "Give the folder that `diffpsf fit` wrote into."
        raise FileError(f"{folder} holds no results. {remedy}")
    return {
        series: [check for _, check in sorted(checks[series], key=lambda entry: entry[0])]
        for series in sorted(checks)
    }


def _series_of(fit: FitResult | BeadWidths) -> MicroscopeSeries:
    labels, microscope = acquisition_labels(fit), fit.microscope  # Labels name the equipment.
    description = f"NA {float(microscope.na):.2f}, index {float(microscope.n_immersion):.2f}"
    description += f", {1e3 * fit.stacks[0].pixel[1]:.0f} nm pixels"
    colour = f"{fit.modality.name} at {1e3 * float(microscope.wavelength):.0f} nm"
    objective = labels.get("objective", description)
    return MicroscopeSeries(labels.get("microscope", ""), objective, colour)


def _date_of(fit: FitResult | BeadWidths, folder: Path) -> tuple[datetime.datetime, str, str]:
    """Return the best guess at when the beads were recorded, its source, and any name that gave it."""
    if acquired := acquisition_labels(fit).get("acquired"):
        return datetime.datetime.fromisoformat(acquired).replace(tzinfo=None), "acquisition", ""
    inputs = [entry["file"] for entry in fit.provenance["inputs"] if "file" in entry]
    if found := date_in_paths([*inputs, os.path.abspath(folder)]):
        return found[0], "name", found[1]
    created = datetime.datetime.fromisoformat(fit.provenance["created"])
    return created.replace(tzinfo=None), "fit", ""


def _per_axis(name: str, values_um: np.ndarray, errors_um: np.ndarray) -> Measurements:
    """Return the finite (z, y, x) values in nm, with the axis in place of the braces in `name`."""
    rows = zip("zyx", 1e3 * values_um, 1e3 * errors_um, strict=True)
    return {name.format(axis): (float(v), float(e)) for axis, v, e in rows if np.isfinite(v)}


def _widths(fit: FitResult | BeadWidths) -> Measurements:
    # The widths come from the raw data, so they are valid even if the fit did not converge.
    widths = reported_widths(fit)
    errors = np.nan_to_num(widths.standard_deviation / np.sqrt(np.maximum(widths.bead_counts, 1)))
    least_errors = _APPROXIMATE_WIDTH_ERROR * theoretical_fwhm(fit) * widths.is_approximate
    return _per_axis("fwhm_{}", widths.fwhm, np.maximum(errors, least_errors))


def _aberrations(fit: FitResult | BeadWidths) -> Measurements:
    if isinstance(fit, BeadWidths) or not fit.converged:
        return {}
    values, errors = illuminated_zernike(fit)
    fitted = (j for modes in NOLL_INDICES_BY_ABERRATION.values() for j in modes if j in values)
    return {f"z{j}": (1e3 * values[j], 1e3 * errors[j]) for j in fitted}


def _chromatic_offsets(fits: ChannelFit[FitResult | BeadWidths], index: int) -> Measurements:
    # The offsets are relative to the first channel, so their names include its wavelength.
    name = f"offset_{{}}_from_{1e3 * float(fits.channels[0].microscope.wavelength):.0f}"
    offsets = _per_axis(name, fits.offsets[index], fits.offset_errors[index])
    return offsets if fits.channels[0].converged and fits.channels[index].converged else {}
