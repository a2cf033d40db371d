"""`diffpsf fit --each`: many files in one process."""

import hashlib
import os
import re
from pathlib import Path

import diffpsf as dp

from .._types import Parsed
from ._fit_job import FitJob
from ._terminal import print_table, say, with_flag_names


def folder_name(file: Path, others: list[Path]) -> str:
    """The file's name. Its folder's is added if another file has that name, and a digest if need be."""

    def names(path: Path) -> list[str]:
        path = path.resolve()
        stem = re.sub(r"(\.ome)?\.[a-z]\w{1,3}$", "", path.name, flags=re.IGNORECASE)
        digest = hashlib.sha256(os.fsencode(path)).hexdigest()[:8]
        return [stem, f"{path.parent.name}-{stem}", f"{stem}-{digest}"]

    taken = {name.lower() for other in others if other != file for name in names(other)}
    return next(name for name in names(file) if name.strip(". ") and name.lower() not in taken)


def fit_each(files: list[Path], output: Path, job: FitJob, overwrite: bool) -> list:
    """Each file's result, or the cause of its failure."""
    from .._atomic import owning, write_all
    from ..io._spreadsheet import csv_text
    from ..report._batch import HEADER, Outcome, cells, summary_page, summary_rows

    files, outcomes = list({file.resolve(): file for file in files}.values()), []
    with owning(output / "summary.html"):
        for i, file in enumerate(files, start=1):
            folder = output / folder_name(file, files)
            try:
                result = None if overwrite else _finished(folder, job.request(file))
                word, result = (
                    ("done already", result)
                    if result
                    else ("fitted", job.run([file], folder, overwrite, quiet=True))
                )
            except (ValueError, OSError, MemoryError) as error:
                word, result = (
                    "failed",
                    with_flag_names(str(error)) or "It needs more memory than there is.",
                )
            say(f"{i} of {len(files)}: {file} {word}")
            outcomes.append(Outcome(file, folder.name, result))
        rows = summary_rows(outcomes)
        texts = summary_page(outcomes, rows), csv_text(rows)
        paths = output / "summary.html", output / "summary.csv"
        write_all(dict(zip(paths, texts, strict=True)), overwrite=True)
    say("")
    print_table([HEADER, *map(cells, rows)], "<>>>>><><<")
    say("", f"Open {output / 'summary.html'} in a browser.")
    return [outcome.result for outcome in outcomes]


def _finished(folder: Path, request: str) -> Parsed:
    if not any((folder / name).exists() for name in ("result.json", "channels.json")):
        return None
    result = dp.load(folder)
    if getattr(result, "channels", [result])[0].provenance.get("request") != request:
        raise ValueError(
            f"{folder} holds a fit of other data or with other flags. Replace it with --overwrite, or "
            "give another --output."
        )
    return result
