"""Progress bars, tables, and printing text that comes from files."""

import contextlib
import re
import sys
from collections.abc import Iterator, Sequence

from .._progress import show_progress
from .._types import Progress

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
"""What moves a terminal's cursor, starts a line or turns the direction of writing."""


def printable(text: object) -> str:
    """With control characters spelt out, so that a name cannot pose as our own output."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def say(*lines: object) -> None:
    print(*map(printable, lines), sep="\n")


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """A callback that takes a description and the share done. Outside a terminal it logs lines."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (
        SpinnerColumn(),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    if not sys.stderr.isatty():
        with show_progress(None) as report:
            yield lambda description, share: report(printable(description), share)
        return
    # Output passes above the bar only if it is on a terminal too, and not in a file.
    options = {"transient": True, "redirect_stdout": sys.stdout.isatty()}
    with Progress(*columns, console=Console(stderr=True), **options) as bar:
        task = bar.add_task("Starting", total=1)
        yield lambda description, share: bar.update(
            task, description=printable(description), completed=share
        )


def print_table(rows: Sequence[Sequence[str]], align: str) -> None:
    """Print aligned columns; `align` has a < or > for each."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        )
        print(("  " + "  ".join(cells)).rstrip())
