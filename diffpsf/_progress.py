"""Progress reports for long computations, in a terminal, a notebook or a log file."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator

from ._types import Progress  # a callback that takes a description and the fraction that is done

_SECONDS_BEFORE_FIRST_LINE = 2.0
_SECONDS_BETWEEN_REDRAWS = 0.2
_SECONDS_BETWEEN_LOG_LINES = 30.0
_logger = logging.getLogger("diffpsf")


def no_progress(description: str, fraction: float) -> None:
    """Show nothing. This is the callback for `progress=False`."""


@contextlib.contextmanager
def show_progress(progress: Progress | bool | None) -> Iterator[Progress]:
    """Yield the user's callback, a silent callback if `progress` is False, or else the default.

    In a terminal or a notebook, the default redraws one line on stderr. If stderr goes to a file, the
    default appends a line every half minute. The logger "diffpsf" gets those lines too, at level INFO.
    """
    if callable(progress) or progress is False:
        yield progress or no_progress
        return
    stream = sys.stderr
    interactive = stream is not None and (stream.isatty() or "ipykernel" in type(stream).__module__)
    start = last_logged = time.monotonic()
    next_redraw, width = start + _SECONDS_BEFORE_FIRST_LINE, 0

    def report(description: str, fraction: float) -> None:
        nonlocal last_logged, next_redraw, width
        now = time.monotonic()
        line = f"diffpsf: {description} ({now - start:.0f} s)"
        if interactive and now >= next_redraw:
            next_redraw, width = now + _SECONDS_BETWEEN_REDRAWS, max(width, len(line))
            print(f"\r{line:{width}}", end="", file=stream, flush=True)
        if now - last_logged >= _SECONDS_BETWEEN_LOG_LINES:
            last_logged = now
            _logger.info(line)
            if stream is not None and not interactive:
                print(line, file=stream, flush=True)

    try:
        yield report
    finally:
        if width:
            print(f"\r{'':{width}}\r", end="", file=stream, flush=True)
