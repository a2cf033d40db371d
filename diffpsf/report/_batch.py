"""The summary of a batch of fitted files, as a table, a spreadsheet and an HTML page."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..fitting._channel_fit import ChannelFit
from ..fitting._reported_widths import reported_widths
from ..fitting._result import FitResult
from ..fitting._routine_check import acquisition_labels, fwhm_statistics
from ..fitting._widths import BeadWidths
from ._assessment import assess, tally_headline
from ._channels import PASS_LABELS, all_in_register
from ._html_elements import (
    Badge,
    Hyperlink,
    document,
    format_estimate,
    format_number,
    section,
    table,
    verdict_box,
)
from ._quality_control import APPROXIMATE_NOTE, format_width, widths_in_doubt
from ._verdict import worst_outcome

_WIDTH_COLUMNS = ("FWHM x, y, z (nm)", "Widths")  # The second is a check against theory.
_OPTICS_COLUMNS = ("Strehl ratio", "Effective NA")
# The column "nm" is the wavelength.
SUMMARY_HEADER = ("Verdict", "File", "nm", "Beads", *_OPTICS_COLUMNS, *_WIDTH_COLUMNS, "Reason")


class FileOutcome(NamedTuple):
    file: Path
    folder: str  # the name of the folder that holds this file's results
    # The result for one channel or several, or an error message.
    result: FitResult | BeadWidths | ChannelFit[FitResult | BeadWidths] | str


def summary_rows(outcomes: Sequence[FileOutcome]) -> list[dict[str, Any]]:
    """Return a spreadsheet row for each channel that was fitted, and for each file that was not."""
    rows = []
    for file, folder, result in outcomes:
        if isinstance(result, str):
            row = {"verdict": "undecided", "file": str(file), "status": "failed", "message": result}
            rows.append(row | {"reason": f"The file could not be fitted. {result}"})
            continue
        in_register = all_in_register(result) if isinstance(result, ChannelFit) else None
        fits = result.channels if isinstance(result, ChannelFit) else [result]
        for fit, (outcome, reason, numbers) in zip(fits, assess(result), strict=True):
            widths, labels = reported_widths(fit), acquisition_labels(fit)  # The FWHMs are in µm.
            strehl, strehl_error = numbers.get("strehl", (None, None))
            na, na_error = numbers.get("effective_na", (None, None))
            row = {
                "verdict": outcome,
                "file": str(file),
                "status": fit.status,
                "message": fit.message,
                "report": f"{folder}/report.html",
                **{k: labels.get(k) for k in ("acquired", "microscope", "objective", "channel")},
                "wavelength_nm": 1e3 * float(fit.microscope.wavelength),
                "beads": len(fit.beads),
                **{f"fwhm_{a}_nm": 1e3 * float(w) for a, w in zip("zyx", widths.fwhm, strict=True)},
                "widths_pass": None if widths_in_doubt(fit) else fwhm_statistics(fit).passed,
                "strehl": strehl,
                "in_register": in_register,
                "strehl_error": strehl_error,
                "effective_na": na,
                "effective_na_error": na_error,
                "approximate_widths": widths.approximate_axes,
                "reason": reason,
            }
            rows.append(row)
    return rows


def summary_cells(row: dict[str, Any]) -> tuple[str, ...]:
    counts = (format_number(row.get(key)) for key in ("wavelength_nm", "beads"))
    optics = (
        format_estimate(row.get(k), row.get(f"{k}_error")) for k in ("strehl", "effective_na")
    )
    approximate = row.get("approximate_widths", "")
    widths = ", ".join(format_width(row.get(f"fwhm_{a}_nm"), a in approximate) for a in "xyz")
    widths = "–" if widths == "–, –, –" else widths
    passed = "–" if row.get("widths_pass") is None else PASS_LABELS[row["widths_pass"]]
    return row["verdict"].capitalize(), row["file"], *counts, *optics, widths, passed, row["reason"]


def summary_headline(rows: Sequence[dict[str, Any]]) -> tuple[str, str]:
    """Return the batch's outcome and its headline. A file counts with the worst of its channels."""
    files = dict.fromkeys(row["file"] for row in rows)
    outcomes = (worst_outcome(r["verdict"] for r in rows if r["file"] == file) for file in files)
    return tally_headline(outcomes, "file", "files")


def summary_page(outcomes: Sequence[FileOutcome], rows: Sequence[dict[str, Any]]) -> str:
    failed = [str(file) for file, _, result in outcomes if isinstance(result, str)]
    lines = [f"These could not be fitted: {', '.join(failed)}."] if failed else []
    cells = []
    for row in rows:  # A file that could not be fitted has no report.
        file = Hyperlink(row["file"], row["report"]) if "report" in row else row["file"]
        cells.append((Badge(row["verdict"]), file, *summary_cells(row)[2:]))
    note = "Each colour has a row. Follow a file's link to its report, which says what to adjust."
    note += f" {APPROXIMATE_NOTE}" * any(row.get("approximate_widths") for row in rows)
    files = section("Files", note, table(SUMMARY_HEADER, cells, last_below=True))
    return document("PSF summary", [verdict_box(*summary_headline(rows), lines), files])
