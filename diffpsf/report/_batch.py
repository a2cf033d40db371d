"""The summary of many files' fits."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..fitting._routine import labels_of, widths_of
from ..metrics._focus import strehl_ratio
from ._channels import PASSED, registered
from ._page import Link, box, document, number, table

HEADER = ("File", "nm", "Beads", "FWHM x (nm)", "y", "z", "Widths", "Strehl", "Register", "Status")


class Outcome(NamedTuple):
    """`result` is the cause if the file failed, and `folder` is the name of its results' own."""

    file: Path
    folder: str
    result: FitResult | ChannelFit | str


def summary_rows(outcomes: Sequence[Outcome]) -> list[dict]:
    """A row for each channel that was fitted, and for each file that failed."""
    rows = []
    for file, folder, result in outcomes:
        if isinstance(result, str):
            rows.append({"file": str(file), "status": "failed", "message": result})
            continue
        for fit in result.channels if isinstance(result, ChannelFit) else [result]:
            widths, labels = widths_of(fit), labels_of(fit)
            row = {
                "file": str(file),
                "status": fit.status,
                "message": fit.message,
                "report": f"{folder}/report.html",
            }
            row |= {
                name: labels.get(name)
                for name in ("acquired", "microscope", "objective", "channel")
            }
            row |= {
                "wavelength_nm": 1e3 * float(fit.microscope.wavelength),
                "beads": len(fit.beads),
            }
            row |= {
                f"fwhm_{axis}_nm": 1e3 * float(w)
                for axis, w in zip("zyx", widths.mean, strict=True)
            }
            strehl = strehl_ratio(fit.microscope, fit.pupil) if fit.converged else None
            row |= {"widths_pass": widths.passed, "strehl": strehl}
            rows.append(
                row
                | {"in_register": registered(result) if isinstance(result, ChannelFit) else None}
            )
    return rows


def cells(row: dict) -> tuple[str, ...]:
    """Under `HEADER`."""
    lengths = (number(row.get(f"fwhm_{axis}_nm")) for axis in "xyz")
    marks = [
        "–" if row.get(name) is None else PASSED[row[name]]
        for name in ("widths_pass", "in_register")
    ]
    status = row["status"] if "report" in row else f"failed: {row['message']}"
    counts = number(row.get("wavelength_nm")), number(row.get("beads"))
    return (
        row["file"],
        *counts,
        *lengths,
        marks[0],
        number(row.get("strehl"), ".2f"),
        marks[1],
        status,
    )


def summary_page(outcomes: Sequence[Outcome], rows: Sequence[dict]) -> str:
    failed = [f"{one.file}: {one.result}" for one in outcomes if isinstance(one.result, str)]
    fitted = [row for row in rows if "report" in row]
    poor = any(
        row["strehl"] is None or False in (row["widths_pass"], row["in_register"]) for row in fitted
    )
    headline = f"{len(outcomes) - len(failed)} of {len(outcomes)} files were fitted."
    listed = ((Link(row["file"], row["report"]), *cells(row)[1:]) for row in fitted)
    return document(
        "PSF summary",
        [box("fair" if failed or poor else "good", headline, failed), table(HEADER, listed)],
    )
