"""The HTML page and the spreadsheet that follow a microscope's fitted PSF over time.

A check is one fit of one channel on some date. A series holds the checks of one microscope, objective
and colour. A check's `values` maps names to (value, standard error). The names include "fwhm_x",
"strehl", "z5" (Noll 5) and "offset_x_from_520" (the chromatic offset from the 520 nm channel).
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure

from ..jobs._history import NOLL_INDICES_BY_ABERRATION, BeadCheck, MicroscopeSeries
from ..numerics._zernike import zernike_name
from ._figure import RED, new_figure
from ._html_elements import Hyperlink, document, format_number, picture, section, table, verdict_box

Trend = Mapping[MicroscopeSeries, Sequence[tuple[BeadCheck, list[str]]]]
"""The checks of each series, each with descriptions of the changes that it shows."""
_PANEL_TITLES = {
    "fwhm": "FWHM (nm)",
    "strehl": "Strehl ratio",
    "z": "Modes (nm RMS)",
    "offset": "Offset (nm)",
}
# A check's date is that of the acquisition if the file records it. Otherwise it is parsed from the name
# of the file or its folder, or else is the day of the fit. `check.dated_by` says which applies.
_DATE_REMARKS = {"name": "dated by its name", "fit": "dated by its fit, since its file has no date"}


def _title(series: MicroscopeSeries) -> str:
    return "; ".join(filter(None, series))


def summarize_trend(trend: Trend) -> list[str]:
    return [
        f"{check.date:%Y-%m-%d}, {_title(series)}: {'; '.join(changes)}."
        for series, checks in trend.items()
        for check, changes in checks
        if changes
    ]


def trend_rows(trend: Trend, root: Path) -> list[dict[str, object]]:
    rows = []
    for series, checks in trend.items():
        for check, changes in checks:
            row = series._asdict() | {"date": check.date.isoformat(), "dated_by": check.dated_by}
            row |= {"result": check.folder.relative_to(root).as_posix(), "status": check.status}
            row |= {"flagged": bool(changes), "change": "; ".join(changes)}
            for name, (value, error) in check.values.items():
                unit = "" if name == "strehl" else "_nm"
                row |= {f"{name}{unit}": value, f"{name}_error{unit}": error}
            rows.append(row)
    return rows


def _plot_series(checks: Sequence[tuple[BeadCheck, list[str]]]) -> Figure:
    all_names = dict.fromkeys(name for check, _ in checks for name in check.values)
    panels = {
        title: names
        for prefix, title in _PANEL_TITLES.items()
        if (names := [name for name in all_names if name.startswith(prefix)])
    }
    figure, axes = new_figure(10, 0.4 + 1.7 * len(panels), len(panels), sharex=True)
    for (ax,), (title, names) in zip(axes, panels.items(), strict=True):
        for name in names:
            present = [check for check, _ in checks if name in check.values]
            values, errors = np.array([check.values[name] for check in present]).T
            dates = np.array([check.date for check in present])
            label = zernike_name(int(name[1:])) if name[0] == "z" else " ".join(name.split("_")[1:])
            ax.errorbar(dates, values, errors, fmt="o-", ms=3, lw=1, label=label)
        for date in np.array([check.date for check, changes in checks if changes]):
            ax.axvline(date, color=RED, lw=6, alpha=0.2)
        ax.set_ylabel(title)
        if len(names) > 1:
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
        locator = ax.xaxis.get_major_locator()
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    return figure


def _table_row(
    check: BeadCheck, changes: list[str], folder_url: str
) -> tuple[str | Hyperlink, ...]:
    def norm(*names: str) -> float:
        return float(np.linalg.norm([check.values.get(name, (np.nan,))[0] for name in names]))

    aberrations = ([f"z{j}" for j in modes] for modes in NOLL_INDICES_BY_ABERRATION.values())
    # Only an unreliable fit lacks a Strehl ratio, and its status then says why.
    status = "" if "strehl" in check.values else check.status
    return (
        Hyperlink(f"{check.date:%Y-%m-%d}", f"{folder_url}/report.html"),
        *(format_number(norm(f"fwhm_{axis}")) for axis in "xyz"),
        format_number(norm("strehl"), ".2f"),
        *(format_number(norm(*names)) for names in aberrations),
        "; ".join(filter(None, [*changes, _DATE_REMARKS.get(check.dated_by), status])),
    )


def trend_page(trend: Trend, urls: Mapping[Path, str]) -> str:
    """Return the page. `urls` holds the relative path from the page to each check's folder."""
    headline = "Nothing has changed beyond the usual scatter."
    if lines := summarize_trend(trend):
        headline = f"{len(lines)} check{'s show' if len(lines) > 1 else ' shows'} a change."
    parts = [verdict_box("fail" if lines else "pass", headline, lines)]
    aberrations = (name.split()[0].capitalize() for name in NOLL_INDICES_BY_ABERRATION)
    header = "Date", "FWHM x", "y", "z", "Strehl", *aberrations, ""
    note = "Lengths are in nm, and aberrations in nm RMS. Red marks a change."
    for series, checks in trend.items():
        rows = [_table_row(check, changes, urls[check.folder]) for check, changes in checks]
        has_plot = len(checks) > 1 and any(check.values for check, _ in checks)
        plots = [picture(_plot_series(checks), "The values by date")] if has_plot else []
        parts.append(section(_title(series), note, *plots, table(header, rows)))
    return document("PSF trend", parts)
