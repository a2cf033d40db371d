"""Reading a folder of saved bead fits, as a time series for each microscope, objective and colour."""

import datetime
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import FileError
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..fitting._routine_check import acquisition_labels, fwhm_statistics, strehl_error_and_bias
from ..io._result_file import CHANNELS_FILE, channel_folder, load
from ..io._source import existing_path
from ..metrics._focus import strehl_ratio

NOLL_INDICES_BY_ABERRATION = {
    "astigmatism": (5, 6),
    "coma": (7, 8),
    "trefoil": (9, 10),
    "spherical aberration": (11,),
}
_DATE = re.compile(r"(?<!\d)(20\d\d)(?:[-_.](\d\d)(?:[-_.](\d\d))?|(\d\d)(\d\d))(?!\d)")

Measurements = dict[str, tuple[float, float]]
"""Each quantity's name maps to its value and standard error. Lengths are in nm. "z5" is Noll mode 5."""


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


def read_history(folder: Path) -> dict[MicroscopeSeries, list[BeadCheck]]:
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
        for index, fit in enumerate(fits.channels):
            values = _measurements(fit) | (_chromatic_offsets(fits, index) if index else {})
            subfolder = channel_folder(fits.numbers[index]) if result is fits else ""
            check = BeadCheck(*_date_of(fit, path), path.parent / subfolder, fit.status, values)
            checks.setdefault(_series_of(fit), []).append(check)
    if not checks:
        remedy = "Give the folder that `diffpsf fit` wrote into."
        raise FileError(f"{folder} holds no results. {remedy}")
    return {series: sorted(checks[series], key=lambda c: c.date) for series in sorted(checks)}


def _series_of(fit: FitResult) -> MicroscopeSeries:
    labels, microscope = acquisition_labels(fit), fit.microscope  # Labels name the equipment.
    description = f"NA {float(microscope.na):.2f}, index {float(microscope.n_immersion):.2f}"
    description += f", {1e3 * fit.stacks[0].pixel[1]:.0f} nm pixels"
    colour = f"{fit.modality.name} at {1e3 * float(microscope.wavelength):.0f} nm"
    objective = labels.get("objective", description)
    return MicroscopeSeries(labels.get("microscope", ""), objective, colour)


def _date_of(fit: FitResult, path: Path) -> tuple[datetime.datetime, str]:
    """Return the best guess at when the beads were recorded, and where that date came from."""
    if acquired := acquisition_labels(fit).get("acquired"):
        return datetime.datetime.fromisoformat(acquired).replace(tzinfo=None), "acquisition"
    for name in (*fit.files, *path.parent.parts[:-3:-1]):
        if match := _DATE.search(name):
            year, month, day = [*map(int, filter(None, match.groups())), 1][:3]
            if 1 <= month <= 12 and 1 <= day <= 31:
                return datetime.datetime(year, month, 1) + datetime.timedelta(day - 1), "name"
    return datetime.datetime.fromisoformat(fit.provenance["created"]).replace(tzinfo=None), "fit"


def _per_axis(name: str, values_um: np.ndarray, errors_um: np.ndarray) -> Measurements:
    """Return the finite (z, y, x) values in nm, with the axis in place of the braces in `name`."""
    rows = zip("zyx", 1e3 * values_um, 1e3 * errors_um, strict=True)
    return {name.format(axis): (float(v), float(e)) for axis, v, e in rows if np.isfinite(v)}


def _measurements(fit: FitResult) -> Measurements:
    # The widths come from the raw data, so they are valid even if the fit did not converge.
    widths = fwhm_statistics(fit)
    errors = np.nan_to_num(widths.standard_deviation / np.sqrt(np.maximum(widths.bead_counts, 1)))
    values = _per_axis("fwhm_{}", widths.mean, errors)
    if fit.converged:
        zernike, zernike_error = fit.zernike, fit.zernike_error
        strehl = strehl_ratio(fit.microscope, fit.pupil)
        values["strehl"] = strehl, strehl_error_and_bias(fit, strehl)[0]
        fitted = (j for modes in NOLL_INDICES_BY_ABERRATION.values() for j in modes if j in zernike)
        values |= {f"z{j}": (1e3 * zernike[j], 1e3 * zernike_error[j]) for j in fitted}
    return values


def _chromatic_offsets(fits: ChannelFit, index: int) -> Measurements:
    # The offsets are relative to the first channel, so their names include its wavelength.
    name = f"offset_{{}}_from_{1e3 * float(fits.channels[0].microscope.wavelength):.0f}"
    offsets = _per_axis(name, fits.offsets[index], fits.offset_errors[index])
    return offsets if fits.channels[0].converged and fits.channels[index].converged else {}
