"""Progress bars, tables and the compilation cache."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

from .._types import Progress


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """A callback that takes a description and the share done. It is silent outside a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    quiet = not sys.stderr.isatty()
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=quiet) as bar:
        task = bar.add_task("Starting", total=1)
        yield lambda description, share: bar.update(task, description=description, completed=share)


def print_table(rows: Sequence[Sequence[str]], align: str) -> None:
    """Print aligned columns; `align` has a < or > for each."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        )
        print(("  " + "  ".join(cells)).rstrip())


def speed_up_compiling() -> None:
    """Keep compiled programs between runs, in DIFFPSF_CACHE; an empty value turns that off."""
    import jax

    if version("jaxlib").startswith("0.10."):
        # Its older code generator compiles twice as fast, and runs as fast. Later releases lack it.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("DIFFPSF_CACHE", str(Path(home) / "diffpsf"))
    if not folder or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    with contextlib.suppress(OSError):
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
