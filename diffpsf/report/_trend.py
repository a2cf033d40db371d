"""The HTML page and the spreadsheet that follow a microscope's fitted PSF over time.

A check is one fit of one channel on some date. A series holds the checks of one microscope, objective
and colour. A check's `values` maps names to (value, standard error). The names include "fwhm_x",
"effective_na", "z5" (Noll 5) and "offset_x_from_520" (the chromatic offset from the 520 nm channel).
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure

from ..jobs._changes import describe_changes
from ..jobs._history import NOLL_INDICES_BY_ABERRATION, BeadCheck, MicroscopeSeries, read_history
from ..numerics._zernike import zernike_name
from ._assessment import assess, tally_headline
from ._figure import GREY, new_figure
from ._html_elements import (
    OUTCOME_SIGNS,
    Badge,
    Cell,
    Hyperlink,
    document,
    format_number,
    paragraphs,
    picture,
    section,
    table,
    verdict_box,
)
from ._quality_control import APPROXIMATE_NOTE, format_width
from ._verdict import OUTCOME_COLOURS

Trend = Mapping[MicroscopeSeries, Sequence[tuple[BeadCheck, list[str]]]]
"""The checks of each series, each with descriptions of the changes that it shows."""
_PANEL_TITLES = {
    "fwhm": "FWHM (nm)",
    "strehl": "Strehl ratio",
    "effective_na": "Effective NA",
    "z": "Modes (nm RMS)",
    "offset": "Offset (nm)",
}
_UNITLESS = ("strehl", "effective_na")
_MIN_UNITLESS_SPAN = 0.1  # A narrower axis would make noise look like a change.


def read_trend(folder: Path) -> Trend:
    """Read and judge every result below `folder`, and find the checks at which something changed."""
    return {
        series: list(zip(checks, describe_changes(checks), strict=True))
        for series, checks in read_history(folder, assess).items()
    }


def _title(series: MicroscopeSeries) -> str:
    return "; ".join(filter(None, series))


def trend_verdict(trend: Trend) -> tuple[str, list[str]]:
    """Return the worst outcome of the series' latest checks, and the lines that open the page and the
    terminal's text, of which the first is the headline."""
    latest = {series: checks[-1][0] for series, checks in trend.items()}
    outcomes = (check.outcome for check in latest.values())
    outcome, headline = tally_headline(outcomes, "latest check", "series' latest checks")
    lines = [
        f"{check.outcome.capitalize()}: {_title(series)}, on {check.date:%Y-%m-%d}. {check.reason}"
        for series, check in latest.items()
    ]
    if undated := sum(check.dated_by == "fit" for checks in trend.values() for check, _ in checks):
        lines.append(
            f"{undated} check{'s are' if undated > 1 else ' is'} dated by the day of the fit, and may "
            "be out of order, because neither the file nor its path holds a date. Put one such as "
            "2026-03-31 into the name of the result's folder."
        )
    return outcome, [headline, *lines]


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
            row = {"verdict": check.outcome} | series._asdict()
            row |= {"date": check.date.isoformat(), "dated_by": check.dated_by}
            row |= {"result": check.folder.relative_to(root).as_posix(), "status": check.status}
            row |= {"flagged": bool(changes), "change": "; ".join(changes)}
            for name, (value, error) in check.values.items():
                unit = "" if name in _UNITLESS else "_nm"
                row |= {f"{name}{unit}": value, f"{name}_error{unit}": error}
            rows.append(
                row | {"approximate_widths": check.approximate_widths, "reason": check.reason}
            )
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
            line = ax.errorbar(dates, values, errors, fmt="o-", ms=3, lw=1, label=label).lines[0]
            hollow = [name in (f"fwhm_{a}" for a in c.approximate_widths) for c in present]
            ax.plot(
                dates[hollow], values[hollow], "o", color=line.get_color(), mfc="white", zorder=3
            )
        if names[0] in _UNITLESS:
            low, high = ax.get_ylim()
            margin = max(_MIN_UNITLESS_SPAN - (high - low), 0) / 2
            ax.set_ylim(low - margin, high + margin)
        for date in np.array([check.date for check, changes in checks if changes]):
            ax.axvline(date, color=GREY, lw=6, alpha=0.25)
        ax.set_ylabel(title)
        if len(names) > 1:
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
        locator = ax.xaxis.get_major_locator()
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    top = axes[0][0]
    for date, (check, _) in zip(
        matplotlib.dates.date2num([c.date for c, _ in checks]), checks, strict=True
    ):
        sign, colour = OUTCOME_SIGNS[check.outcome], OUTCOME_COLOURS[check.outcome]
        above = top.get_xaxis_transform()
        top.text(date, 1.05, sign, color=colour, ha="center", weight="bold", transform=above)
    return figure


def _table_row(check: BeadCheck, changes: list[str], folder_url: str) -> tuple[Cell, ...]:
    def norm(*names: str) -> float:
        return float(np.linalg.norm([check.values.get(name, (np.nan,))[0] for name in names]))

    aberrations = ([f"z{j}" for j in modes] for modes in NOLL_INDICES_BY_ABERRATION.values())
    remarks = [check.reason] * (check.outcome != "pass")
    remarks += [f"Changed: {'; '.join(changes)}."] * bool(changes)
    if check.reduced_aperture:
        remarks.append("The aberrations span only the effective NA, which is smaller than stated.")
    if check.dated_by != "acquisition":
        source = f"the name {check.dated_name}" if check.dated_name else "the day of the fit"
        remarks.append(f"Dated by {source}.")
    return (
        Badge(check.outcome),
        Hyperlink(f"{check.date:%Y-%m-%d}", f"{folder_url}/report.html"),
        *(format_number(norm(name), ".2f") for name in _UNITLESS),
        *(format_width(norm(f"fwhm_{axis}"), axis in check.approximate_widths) for axis in "xyz"),
        *(format_number(norm(*names)) for names in aberrations),
        " ".join(remarks),
    )


def trend_page(trend: Trend, urls: Mapping[Path, str]) -> str:
    """Return the page. `urls` holds the relative path from the page to each check's folder."""
    outcome, (headline, *lines) = trend_verdict(trend)
    note = "Nothing has changed beyond the usual scatter."
    if changes := summarize_trend(trend):
        note = f"{len(changes)} check{'s show' if len(changes) > 1 else ' shows'} a change."
    parts = [verdict_box(outcome, headline, lines), section("Changes", note, paragraphs(changes))]
    aberrations = (name.split()[0].capitalize() for name in NOLL_INDICES_BY_ABERRATION)
    header = "Verdict", "Date", "Strehl", "Effective NA", "FWHM x", "y", "z", *aberrations, ""
    for series, checks in trend.items():
        note = "Lengths are in nm, and aberrations in nm RMS. A grey band marks a change."
        if any(check.approximate_widths for check, _ in checks):
            note += f" {APPROXIMATE_NOTE} Its point is hollow."
        rows = [_table_row(check, changes, urls[check.folder]) for check, changes in checks]
        has_plot = len(checks) > 1 and any(check.values for check, _ in checks)
        plots = [picture(_plot_series(checks), "The values by date")] if has_plot else []
        parts.append(section(_title(series), note, *plots, table(header, rows, last_below=True)))
    return document("PSF trend", parts)
