"""The `diffpsf` command line. Each command imports JAX only when it runs, so that help is quick."""

import atexit
import gc
import io
import sys
import warnings
from typing import Annotated

import typer
from typer.main import get_group

from .. import __version__
from .._errors import user_message
from ._align import align
from ._cache import handle_cache_warning
from ._deconvolve import deconvolve
from ._demo import demo
from ._export import export
from ._fit import fit, trend
from ._info import info
from ._simulate import compare, simulate
from ._terminal import printable, set_running_command
from ._train import train

app = typer.Typer(no_args_is_help=True, add_completion=False)
for command in (demo, simulate, fit, trend, align, deconvolve, train, export, info, compare):
    app.command()(command)


def _print_version(requested: bool) -> None:
    if requested:
        print(f"diffpsf {__version__}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", callback=_print_version, is_eager=True, help="Show the version."
)


@app.callback()
def _top_level(version: Annotated[bool, _VERSION] = False) -> None:
    """Simulate point spread functions, fit them to bead stacks, and deconvolve with them.

    Lengths take a unit, as in 520nm or 0.1um. A length without a unit is in µm.
    """


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if text := handle_cache_warning(str(message)):  # This rewords or drops JAX's cache warnings.
        print(f"Warning: {printable(text)}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, by default that in `sys.argv`. Bad input ends with a message and status 1."""
    if arguments is None:
        # Otherwise the garbage collector scans the libraries' objects as they load, and again at exit.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Legacy consoles lack µ and χ, and a file's name may be in any encoding.
            stream.reconfigure(errors="replace")
    group, words = get_group(app), sys.argv[1:] if arguments is None else arguments
    if words and (running := group.commands.get(words[0])):
        # Given the command's flags, `printable` rewrites a message's `channel=` as `--channel`.
        set_running_command((flag for option in running.params for flag in option.opts), words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            group(arguments, prog_name="diffpsf")
    except Exception as error:
        if (message := user_message(error)) is None:  # The error is a bug, not bad input.
            raise
        print(f"Error: {printable(message)}", file=sys.stderr)
        sys.exit(1)
