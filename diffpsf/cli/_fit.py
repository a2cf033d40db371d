"""`diffpsf fit`, for one fit or a batch, and `diffpsf trend`, which follows its results over time."""

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import diffpsf as dp

from .._atomic import lock_output, write_all
from . import _flags as flags
from ._cache import enable_compilation_cache
from ._fit_flags import CameraFlags, LabelFlags, ModelFlags, ToleranceFlags
from ._fit_job import FitJob, channels_of
from ._flags import lengths_option, option, output_option
from ._terminal import print_lines, print_table, progress_bar, with_flag_names

if TYPE_CHECKING:
    from ._fit_job import Result

_EXIT_UNRELIABLE = 3  # the exit status of an unreliable fit, whose files are written all the same
_WAVELENGTHS_HELP = "Each channel's emission wavelength, such as 450nm,520nm."
_EACH_HELP = "Fit each file separately, and write a summary."
_WIDTHS_ONLY_HELP = "Only measure the widths and chromatic offsets, without fitting a pupil."
_ALL_DEVICES_HELP = "Divide the beads among all of JAX's devices, such as GPUs."
_RESULTS_FOLDER_HELP = "A folder to search for results of `diffpsf fit`."


@flags.with_flag_groups
def fit(
    files: Annotated[list[Path], typer.Argument(help="One or more bead stacks.", metavar="STACK")],
    reading: flags.FileFlags,  # The decorator turns each field of these dataclasses into a flag.
    optics: flags.OpticsFlags,
    voxels: flags.VoxelFlags,
    modality: flags.ModalityFlags,
    model: ModelFlags,
    camera: CameraFlags,
    labels: LabelFlags,  # the names of the microscope and the objective, and the date
    tolerances: ToleranceFlags,  # the quality control's limits, such as the largest FWHM
    wavelengths: Annotated[
        Sequence[float] | None, lengths_option(_WAVELENGTHS_HELP, heading="Optics")
    ] = None,
    each: Annotated[bool, option(_EACH_HELP, "--each")] = False,
    widths_only: Annotated[bool, option(_WIDTHS_ONLY_HELP, "--widths-only")] = False,
    output: Annotated[Path, output_option("The folder to write.")] = Path("diffpsf-fit"),
    method: flags.MethodName = "Polar",
    imagej: flags.ImageJ = False,
    overwrite: flags.Overwrite = False,
    all_devices: Annotated[bool, option(_ALL_DEVICES_HELP, "--all-devices")] = False,
) -> None:
    """Fit the aberrations to a raw stack of beads, and write a report and the PSF.

    The optics and voxel size come from the file if it has them; flags override the file. Each channel
    gets its own fit. Several files share one pupil, unless you give --each, or --wavelengths for a file
    of each colour. Beads of several µm give only the offsets between colours.
    """
    groups = reading, optics, voxels, modality, model, camera, labels, tolerances
    job = FitJob(*groups, wavelengths, method, imagej, all_devices, widths_only)
    if widths_only and (unused := job.pupil_flags()):
        raise ValueError(
            f"--widths-only fits no pupil and writes no PSF, so it has no use for {', '.join(unused)}. "
            "Leave out one or the other."
        )
    outcomes = (
        _fit_each(files, output, job, overwrite) if each else [job.run(files, output, overwrite)]
    )
    results = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    if len(results) < len(outcomes):  # The outcome of a file that failed is an error message.
        raise typer.Exit(1)
    if not all(result.converged for result in results):
        raise typer.Exit(_EXIT_UNRELIABLE)


def _fit_each(
    files: list[Path], output: Path, job: FitJob, overwrite: bool
) -> "list[Result | str]":
    """Fit each file into its own folder, and return its result or the reason why it failed."""
    from ..io._text import csv_text
    from ..report import _batch as batch_report

    files, outcomes = list({file.resolve(): file for file in files}.values()), []
    rows = []  # one for each channel of each file
    page, table = output / "summary.html", output / "summary.csv"
    with lock_output(page):  # This keeps a second run out of the same folder.
        for number, file in enumerate(files, start=1):
            folder = output / _unique_folder_name(file, files)
            try:
                result = None if overwrite else _load_finished_fit(folder, job, file)
                status = "done already" if result else "fitted"
                result = result or job.run([file], folder, overwrite, quiet=True)
            except (ValueError, OSError, MemoryError) as error:
                status = "failed"
                # The library's messages name Python arguments, which are rewritten as flags.
                result = with_flag_names(str(error)) or "It needs more memory than there is."
            outcomes.append(batch_report.FileOutcome(file, folder.name, result))
            rows += (file_rows := batch_report.summary_rows(outcomes[-1:]))
            word = batch_report.summary_headline(file_rows)[0].capitalize()
            print_lines(f"{word}: {file} {status} ({number} of {len(files)})")
        contents = {page: batch_report.summary_page(outcomes, rows), table: csv_text(rows)}
        write_all(contents, overwrite=True)
    print_lines("", batch_report.summary_headline(rows)[1], "")
    cells = [batch_report.SUMMARY_HEADER, *map(batch_report.summary_cells, rows)]
    print_table([row[:-1] for row in cells], align="<<>>>>><")  # The last cell is the long reason.
    reasons = (f"{row['file']}: {row['reason']}" for row in rows if row["verdict"] != "pass")
    print_lines("", *dict.fromkeys(reasons))
    print_lines("", f"Open {page} in a browser.")
    return [outcome.result for outcome in outcomes]


def _unique_folder_name(file: Path, batch: list[Path]) -> str:
    """Return the file's stem, with its parent's name or a digest added if another file shares it."""

    def candidates(path: Path) -> list[str]:
        path = path.resolve()
        stem = re.sub(r"(\.ome)?\.[a-z]\w{1,3}$", "", path.name, flags=re.IGNORECASE)
        digest = hashlib.sha256(os.fsencode(path)).hexdigest()[:8]
        return [stem, f"{path.parent.name}-{stem}", f"{stem}-{digest}"]

    taken = {name.lower() for other in batch if other != file for name in candidates(other)}
    return next(name for name in candidates(file) if name.strip(". ") and name.lower() not in taken)


def _load_finished_fit(folder: Path, job: FitJob, file: Path) -> "Result | None":
    """Return the fit in `folder`, if there is one. Raise if its data or flags were different."""
    if not any((folder / name).exists() for name in ("result.json", "channels.json")):
        return None
    if job.supersedes(result := dp.load(folder), [file]):
        return None
    if channels_of(result)[0].provenance.get("request") != job.request_digest(file):
        raise ValueError(
            f"{folder} holds a fit of other data or with other flags. Replace it with --overwrite, or "
            "give another --output."
        )
    return result


def trend(
    folder: Annotated[Path, typer.Argument(help=_RESULTS_FOLDER_HELP)],
    output: Annotated[Path | None, output_option("The folder to write; FOLDER by default.")] = None,
) -> None:
    """Follow widths, Strehl ratio, aberrations and chromatic offsets by date, and report changes.

    The command writes trend.html and trend.csv, and replaces any earlier ones.
    """
    from ..io._text import csv_text
    from ..report._trend import read_trend, summarize_trend, trend_page, trend_rows, trend_verdict

    enable_compilation_cache()
    output = output or folder
    with progress_bar() as report:
        report("Reading the results", 0)
        # A check is one dated fit, and a series holds the checks of one optical configuration.
        by_series = read_trend(folder)
        folders = [check.folder for checks in by_series.values() for check, _ in checks]
        urls = {path: Path(os.path.relpath(path, output)).as_posix() for path in folders}
        page, table = trend_page(by_series, urls), csv_text(trend_rows(by_series, folder))
    write_all({output / "trend.html": page, output / "trend.csv": table}, overwrite=True)
    print_lines(
        *trend_verdict(by_series)[1], "", f"{len(folders)} checks in {len(by_series)} series."
    )
    changes = [f"Changed: {line}" for line in summarize_trend(by_series)]
    print_lines(*(changes or ["Nothing has changed."]))
    print_lines(f"Wrote trend.html and trend.csv to {output}.")
