"""The results in a folder, as series in time for each microscope, objective and colour."""

import datetime
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import FileError
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..fitting._routine import labels_of, strehl_errors, widths_of
from ..io._channels_file import NAME, folder_of
from ..io._result_file import load
from ..io._source import existing
from ..metrics._focus import strehl_ratio

MODES = {"astigmatism": (5, 6), "coma": (7, 8), "trefoil": (9, 10), "spherical aberration": (11,)}


class Series(NamedTuple):
    microscope: str
    objective: str
    colour: str


class Check(NamedTuple):
    """One channel of one result. `values` has a value and an error by name, with lengths in nm."""

    date: datetime.datetime
    dated_by: str
    folder: Path
    status: str
    values: dict[str, tuple[float, float]]


def history(folder: Path) -> dict[Series, list[Check]]:
    """A result that cannot be read is left out, with a warning."""
    sets, found = sorted(existing(folder).rglob(NAME)), {}
    singles = [
        path
        for path in sorted(folder.rglob("result.json"))
        if path.parent.parent / NAME not in sets
    ]
    for path in sets + singles:
        try:
            result = load(path)
        except FileError as error:
            warnings.warn(f"{error} It is left out.", stacklevel=2)
            continue
        colours = result if isinstance(result, ChannelFit) else ChannelFit((result,), (0,), {})
        for place, fit in enumerate(colours.channels):
            values = _values(fit) | (_offsets(colours, place) if place else {})
            inside = (
                path.parent / folder_of(colours.numbers[place])
                if result is colours
                else path.parent
            )
            found.setdefault(_series(fit), []).append(
                Check(*date_of(fit, path), inside, fit.status, values)
            )
    if not found:
        raise FileError(
            f"{folder} holds no results. Give the folder that `diffpsf fit` wrote into."
        )
    return {series: sorted(found[series], key=lambda check: check.date) for series in sorted(found)}


def _series(fit: FitResult) -> Series:
    """An objective without a name is known by its aperture, its immersion and its pixel."""
    labels, scope = labels_of(fit), fit.microscope
    lens = f"NA {float(scope.na):.2f}, index {float(scope.n_immersion):.2f}"
    lens += f", {1e3 * fit.stacks[0].pixel[1]:.0f} nm pixels"
    colour = f"{fit.modality.name} at {1e3 * float(scope.wavelength):.0f} nm"
    return Series(labels.get("microscope", ""), labels.get("objective", lens), colour)


def date_of(fit: FitResult, path: Path) -> tuple[datetime.datetime, str]:
    """When the beads were recorded, as far as anything tells, and what told it."""
    if acquired := labels_of(fit).get("acquired"):
        return datetime.datetime.fromisoformat(acquired).replace(tzinfo=None), "acquisition"
    for name in (*fit.files, *path.parent.parts[:-3:-1]):
        if day := re.search(
            r"(?<!\d)(20\d\d)(?:[-_.](\d\d)(?:[-_.](\d\d))?|(\d\d)(\d\d))(?!\d)", name
        ):
            year, month, number = [*map(int, filter(None, day.groups())), 1][:3]
            if 1 <= month <= 12 and 1 <= number <= 31:
                return datetime.datetime(year, month, 1) + datetime.timedelta(number - 1), "name"
    return datetime.datetime.fromisoformat(fit.provenance["created"]).replace(tzinfo=None), "fit"


def _values(fit: FitResult) -> dict[str, tuple[float, float]]:
    """The widths are from the raw data, so they hold where the pupil does not."""
    widths = widths_of(fit)
    errors = np.nan_to_num(widths.deviation / np.sqrt(np.maximum(widths.beads, 1)))
    rows = zip("zyx", 1e3 * widths.mean, 1e3 * errors, strict=True)
    values = {
        f"fwhm_{axis}": (float(mean), float(error))
        for axis, mean, error in rows
        if np.isfinite(mean)
    }
    if fit.converged:
        zernike, error = fit.zernike, fit.zernike_error
        strehl = strehl_ratio(fit.microscope, fit.pupil)
        values["strehl"] = strehl, strehl_errors(fit, strehl)[0]
        listed = (j for modes in MODES.values() for j in modes if j in zernike)
        values |= {f"z{j}": (1e3 * zernike[j], 1e3 * error[j]) for j in listed}
    return values


def _offsets(colours: ChannelFit, place: int) -> dict[str, tuple[float, float]]:
    """They depend on which channel is the first, so its wavelength is in their names."""
    against = f"{1e3 * float(colours.channels[0].microscope.wavelength):.0f}"
    rows = zip("zyx", 1e3 * colours.offsets[place], 1e3 * colours.offset_errors[place], strict=True)
    reliable = colours.channels[0].converged and colours.channels[place].converged
    return {
        f"offset_{axis}_from_{against}": (float(v), float(e))
        for axis, v, e in rows
        if reliable and np.isfinite(v)
    }
