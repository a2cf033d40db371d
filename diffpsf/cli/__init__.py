"""The command line: argument parsing and progress only. Commands import JAX when they run."""

import atexit
import gc
import sys
import warnings

import typer
from typer.core import TyperCommand

from .. import __version__
from .._errors import explained
from ._cache import mend_cache
from ._compare import compare
from ._deconvolve import deconvolve
from ._demo import demo
from ._export import export
from ._fit import fit
from ._info import info
from ._simulate import simulate
from ._terminal import printable, set_running_command
from ._train import train
from ._trend import trend


class _Command(TyperCommand):
    def parse_args(self, ctx: typer.Context, args: list[str]) -> list[str]:
        set_running_command((flag for parameter in self.params for flag in parameter.opts), args)
        return super().parse_args(ctx, args)


app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo, simulate, fit, trend, deconvolve, train, export, info, compare):
    app.command(cls=_Command)(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"diffpsf {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Simulate point spread functions, fit them to bead stacks, and deconvolve with them.

    Lengths take a unit, as in 520nm or 0.1um. A bare length is in µm.
    """


def _show_warning(message: object, *_: object, **__: object) -> None:
    if text := mend_cache(str(message)):
        print(f"Warning: {printable(text)}", file=sys.stderr)


def _collect_seldom() -> None:
    """Python searches the libraries' objects for cycles as they load, and again when it exits."""
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends with a short message and status 1."""
    if arguments is None:
        _collect_seldom()
    for stream in (sys.stdout, sys.stderr):
        # Legacy consoles lack µ and χ, and a file's name may be in any encoding.
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="diffpsf")
    except Exception as error:
        if (message := explained(error)) is None:
            raise
        print(f"Error: {printable(message)}", file=sys.stderr)
        sys.exit(1)
