"""`diffpsf trend`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from ._cache import speed_up_compiling
from ._flags import option
from ._terminal import progress_bar, say


def trend(
    folder: Annotated[
        Path, typer.Argument(help="A folder with results of `diffpsf fit`, at any depth.")
    ],
    output: Annotated[
        Path | None, option("The folder to write; the same by default.", "--output", "-o")
    ] = None,
) -> None:
    """Follow widths, Strehl ratio, modes and offsets by date, and flag what has changed.

    It writes trend.html and trend.csv, in place of any earlier ones.
    """
    from .._atomic import write_all
    from ..io._spreadsheet import csv_text
    from ..jobs._changes import changes
    from ..jobs._history import history
    from ..report._trend import flagged, trend_page, trend_rows

    speed_up_compiling()
    output = output or folder
    with progress_bar() as report:
        report("Reading the results", 0)
        found = {
            series: list(zip(checks, changes(checks), strict=True))
            for series, checks in history(folder).items()
        }
        folders = [check.folder for checks in found.values() for check, _ in checks]
        links = {path: Path(os.path.relpath(path, output)).as_posix() for path in folders}
        texts = trend_page(found, links), csv_text(trend_rows(found, folder))
    paths = output / "trend.html", output / "trend.csv"
    write_all(dict(zip(paths, texts, strict=True)), overwrite=True)
    say(f"{len(folders)} checks in {len(found)} series.")
    say(*([f"Changed: {line}" for line in flagged(found)] or ["Nothing has changed."]))
    say(f"Wrote trend.html and trend.csv to {output}.")
