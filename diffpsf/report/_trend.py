"""The page and the spreadsheet of a folder's results in time."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure

from ..jobs._history import MODES, Check, Series
from ..numerics._zernike import zernike_name
from ._figure import RED, new_figure
from ._page import Link, box, document, number, picture, section, table

Trend = Mapping[Series, Sequence[tuple[Check, list[str]]]]
"""Each series' checks, with what has changed at each."""
_PANELS = {
    "fwhm": "FWHM (nm)",
    "strehl": "Strehl ratio",
    "z": "Modes (nm RMS)",
    "offset": "Offset (nm)",
}
_DATED = {"name": "dated by its name", "fit": "dated by its fit, since its file has no date"}


def title_of(series: Series) -> str:
    return "; ".join(filter(None, series))


def flagged(trend: Trend) -> list[str]:
    return [
        f"{check.date:%Y-%m-%d}, {title_of(series)}: {'; '.join(found)}."
        for series, checks in trend.items()
        for check, found in checks
        if found
    ]


def trend_rows(trend: Trend, root: Path) -> list[dict[str, object]]:
    rows = []
    for series, checks in trend.items():
        for check, found in checks:
            row: dict = series._asdict() | {
                "date": check.date.isoformat(),
                "dated_by": check.dated_by,
            }
            row |= {"result": check.folder.relative_to(root).as_posix(), "status": check.status}
            row |= {"flagged": bool(found), "change": "; ".join(found)}
            for name, (value, error) in check.values.items():
                unit = "" if name == "strehl" else "_nm"
                row |= {f"{name}{unit}": value, f"{name}_error{unit}": error}
            rows.append(row)
    return rows


def _plot(checks: Sequence[tuple[Check, list[str]]]) -> Figure:
    names = list({name: 0 for check, _ in checks for name in check.values})
    panels = {
        title: some
        for kind, title in _PANELS.items()
        if (some := [n for n in names if n.startswith(kind)])
    }
    figure, axes = new_figure(10, 0.4 + 1.7 * len(panels), len(panels), sharex=True, squeeze=False)
    for panel, (title, some) in zip(axes[:, 0], panels.items(), strict=True):
        for name in some:
            dates, points = zip(
                *((c.date, c.values[name]) for c, _ in checks if name in c.values), strict=True
            )
            label = zernike_name(int(name[1:])) if name[0] == "z" else " ".join(name.split("_")[1:])
            panel.errorbar(dates, *np.array(points).T, fmt="o-", ms=3, lw=1, label=label)
        for check in (check for check, found in checks if found):
            panel.axvline(check.date, color=RED, lw=6, alpha=0.2)
        panel.set_ylabel(title)
        if len(some) > 1:
            panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
        locator = panel.xaxis.get_major_locator()
        panel.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    return figure


def _row(check: Check, found: list[str], page: str) -> tuple[str | Link, ...]:
    def value(*names: str) -> float:
        return float(np.linalg.norm([check.values.get(name, (np.nan,))[0] for name in names]))

    remarks = [*found, _DATED.get(check.dated_by), check.status * ("strehl" not in check.values)]
    return (
        Link(f"{check.date:%Y-%m-%d}", page),
        *(number(value(f"fwhm_{axis}")) for axis in "xyz"),
        number(value("strehl"), ".2f"),
        *(number(value(*(f"z{j}" for j in modes))) for modes in MODES.values()),
        "; ".join(filter(None, remarks)),
    )


def trend_page(trend: Trend, links: Mapping[Path, str]) -> str:
    """`links` lead from the page to each result's folder."""
    lines = flagged(trend)
    headline = (
        f"{len(lines)} check{'s show' if len(lines) > 1 else ' shows'} a change."
        if lines
        else "Nothing has changed beyond the usual scatter."
    )
    parts = [box("bad" if lines else "good", headline, lines)]
    header = (
        "Date",
        "FWHM x",
        "y",
        "z",
        "Strehl",
        *(name.split()[0].capitalize() for name in MODES),
        "",
    )
    for series, checks in trend.items():
        rows = [_row(check, found, f"{links[check.folder]}/report.html") for check, found in checks]
        plot = (
            [picture(_plot(checks), "The values by date")]
            if len(checks) > 1 and any(c.values for c, _ in checks)
            else []
        )
        parts.append(
            section(
                title_of(series),
                "Lengths are in nm, and modes are RMS. Red marks a change.",
                *plot,
                table(header, rows),
            )
        )
    return document("PSF trend", parts)
