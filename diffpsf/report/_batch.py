"""The summary of a batch of fitted files, as a table, a spreadsheet and an HTML page."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..fitting._routine_check import acquisition_labels, fwhm_statistics
from ..metrics._focus import strehl_ratio
from ._channels import PASS_LABELS, all_in_register
from ._html_elements import Hyperlink, document, format_number, table, verdict_box

_WIDTH_COLUMNS = ("FWHM x (nm)", "y", "z", "Widths")  # The last is a check against theory.
# The column "nm" is the wavelength, and "Register" says whether the colours coincide within tolerance.
SUMMARY_HEADER = ("File", "nm", "Beads", *_WIDTH_COLUMNS, "Strehl", "Register", "Status")


class FileOutcome(NamedTuple):
    file: Path
    folder: str  # the name of the folder that holds this file's results
    result: FitResult | ChannelFit | str  # the fit of one channel or several, or an error message


def summary_rows(outcomes: Sequence[FileOutcome]) -> list[dict[str, Any]]:
    """Return a spreadsheet row for each channel that was fitted, and for each file that failed."""
    rows = []
    for file, folder, result in outcomes:
        if isinstance(result, str):
            rows.append({"file": str(file), "status": "failed", "message": result})
            continue
        in_register = all_in_register(result) if isinstance(result, ChannelFit) else None
        for fit in result.channels if isinstance(result, ChannelFit) else [result]:
            widths, labels = fwhm_statistics(fit), acquisition_labels(fit)  # The FWHMs are in µm.
            row = {
                "file": str(file),
                "status": fit.status,
                "message": fit.message,
                "report": f"{folder}/report.html",
                **{k: labels.get(k) for k in ("acquired", "microscope", "objective", "channel")},
                "wavelength_nm": 1e3 * float(fit.microscope.wavelength),
                "beads": len(fit.beads),
                **{f"fwhm_{a}_nm": 1e3 * float(w) for a, w in zip("zyx", widths.mean, strict=True)},
                "widths_pass": widths.passed,
                "strehl": strehl_ratio(fit.microscope, fit.pupil) if fit.converged else None,
                "in_register": in_register,
            }
            rows.append(row)
    return rows


def summary_cells(row: dict[str, Any]) -> tuple[str, ...]:
    keys = "wavelength_nm", "beads", "fwhm_x_nm", "fwhm_y_nm", "fwhm_z_nm"
    numbers = (format_number(row.get(key)) for key in keys)
    passes = row.get("widths_pass"), row.get("in_register")
    widths, register = ("–" if passed is None else PASS_LABELS[passed] for passed in passes)
    status = row["status"] if "report" in row else f"failed: {row['message']}"
    return row["file"], *numbers, widths, format_number(row.get("strehl"), ".2f"), register, status


def summary_page(outcomes: Sequence[FileOutcome], rows: Sequence[dict[str, Any]]) -> str:
    failed = [f"{file}: {result}" for file, _, result in outcomes if isinstance(result, str)]
    fitted = [row for row in rows if "report" in row]  # A file that failed has no report.
    poor = any(r["strehl"] is None or False in (r["widths_pass"], r["in_register"]) for r in fitted)
    headline = f"{len(outcomes) - len(failed)} of {len(outcomes)} files were fitted."
    box = verdict_box("undecided" if failed or poor else "pass", headline, failed)
    linked = ((Hyperlink(row["file"], row["report"]), *summary_cells(row)[1:]) for row in fitted)
    return document("PSF summary", [box, table(SUMMARY_HEADER, linked)])
