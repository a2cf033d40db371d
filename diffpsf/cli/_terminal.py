"""Printing to the terminal: messages, tables and progress bars.

The library's messages name Python arguments in backticks, as in `overwrite=True`. Everything printed
through this module names the running command's flag instead, as in --overwrite.
"""

import contextlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence

from .._progress import show_progress
from .._types import Progress

_CONTROL_CHARACTER = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
"""Matches characters that move the cursor, start a line or reverse the direction of writing."""

_ANSI_COLOURS = {"Pass": 32, "Fail": 31, "Undecided": 33}  # green, red and yellow
_VERDICT_WORD = re.compile(rf" *(?P<word>{'|'.join(_ANSI_COLOURS)})(:| *$)")

PYTHON_ARGUMENT = re.compile(r"`(?P<name>[a-z_][a-z_0-9]*)=(?P<value>[^`]*)`")
_DIFFERENT_FLAGS = {
    "spacing": ("--pixel", "--z-step"),
    "z": ("--z-positions",),
    "depletion_masks": ("--depletion-mask",),
}
"""The flags of each Python argument whose flag has another name. These apply in every command, since a
warning from `diffpsf info` may give advice for `diffpsf fit`."""

_command_flags: set[str] = set()
_file_names: set[str] = set()  # The parts of the typed paths that contain a backtick.


def set_running_command(flags: Iterable[str], words: Iterable[str]) -> None:
    """Tell `with_flag_names` which flags the command has, and which words the user typed."""
    _command_flags.clear()
    _command_flags.update(flags)
    _file_names.clear()
    _file_names.update(part for word in words for part in word.split(os.sep) if "`" in part)


def with_flag_names(text: str) -> str:
    """Replace each backticked Python argument in `text` with its flag, if there is one."""

    def replace(match: re.Match[str]) -> str:
        if not (name := match["name"]):
            return match[0]
        flags = _DIFFERENT_FLAGS.get(name, ("--" + name.replace("_", "-"),))
        if name not in _DIFFERENT_FLAGS and flags[0] not in _command_flags:
            return match[0]
        # A value loses its quotes and brackets, so that (3, 5, 5) becomes 3,5,5.
        value = re.sub(r"""["'()\[\] ]""", "", match["value"]).rstrip(",")
        if value in ("", "True") or len(flags) > 1:
            return " and ".join(flags)
        return f"{flags[0]} {value}"

    # A file name that looks like an argument matches first, and so stays as it is.
    return re.sub("|".join([*map(re.escape, _file_names), PYTHON_ARGUMENT.pattern]), replace, text)


def printable(text: object) -> str:
    """Put in flag names, and escape control characters so that no file name can pose as our output."""
    return _CONTROL_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], with_flag_names(str(text)))


def print_lines(*lines: object) -> None:
    print(*(_coloured(printable(line)) for line in lines), sep="\n")


def _coloured(text: str) -> str:
    """Colour the verdict's word at the start of a line or a cell, if the terminal shows colours."""
    if not (match := _VERDICT_WORD.match(text)):
        return text
    from rich.console import Console

    # While a progress bar is shown, a proxy stands in for the standard output.
    console = Console(file=getattr(sys.stdout, "rich_proxied_file", sys.stdout))
    if console.no_color or console.legacy_windows or not console.color_system:
        return text
    start, end = match.span("word")
    return f"{text[:start]}\x1b[1;{_ANSI_COLOURS[match['word']]}m{match['word']}\x1b[0m{text[end:]}"


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a callback that shows a description and the fraction done, as a bar or as log lines."""
    from rich import progress
    from rich.console import Console

    if not sys.stderr.isatty():
        with show_progress(None) as report:  # Given no callback, it logs a line every half minute.
            yield lambda description, fraction: report(printable(description), fraction)
        return
    with progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        # Standard output scrolls above the bar only if it goes to a terminal too, and not to a file.
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task("Starting", total=1)
        yield lambda text, done: bar.update(task, description=printable(text), completed=done)


def print_table(rows: Sequence[Sequence[str]], align: str) -> None:
    """Print aligned columns; `align` has a "<" (left) or ">" (right) for each column."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = map(_coloured, map("{:{}{}}".format, row, align, widths))
        print(("  " + "  ".join(cells)).rstrip())
