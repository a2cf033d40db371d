"""The folder that `diffpsf fit` writes."""

import io
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from .._atomic import write_all
from .._types import Stacks
from ..fitting._channel_fit import ChannelFit
from ..fitting._document import dumps
from ..fitting._result import FitResult
from ..io._channels_file import NAME, channels_text, folder_of
from ..io._spreadsheet import csv_text
from ..io._zernike_table import zernike_table
from ..io.writers._write_stack import write_tiff
from ..metrics._focus import best_focus, nyquist
from ..numerics._arrays import centred, on_host, round_up
from ..optics._grid import Grid
from ._channels import channels_page
from ._html import detail_sections, page
from ._routine import bead_rows
from ._verdict import Verdict, verdict


def output_paths(folder: Path, imagej: bool) -> list[Path]:
    psf = "psf.tif" if imagej else "psf.ome.tif"
    return [
        folder / name for name in (psf, "zernike.csv", "beads.csv", "report.html", "result.json")
    ]


_LEAST_REACH = 2.0
"""In depths of focus, on each side."""
_LEAST_RADIUS = 3.0
"""In wavelength / NA."""
_MOST_PLANES, _PLANES_MULTIPLE = 401, 8


def export_grid(result: FitResult) -> Grid:
    """The stack's voxels, in a window at least like the beads', with the best focus in the middle.

    Planes that were uneven, repeated or out of order give way to even ones at their usual spacing.
    """
    stack, bead = result.stacks[0], result.beads[0]
    scope = on_host(result.microscope) or result.microscope
    steps = np.diff(stack.z)
    step = float(np.median(np.diff(np.unique(stack.z.round(6)))))
    if np.allclose(steps, steps.mean(), rtol=1e-3):
        step = float(steps.mean())
    else:
        step = min(step, nyquist(scope)[0])
    step = float(f"{step * result.values.get('z_scale', 1.0):.9g}")
    reach = max(np.ptp(bead.planes[:, 0]) / 2, _LEAST_REACH / float(scope.cutoff[0]))
    planes = min(2 * round(reach / abs(step)) + 1, _MOST_PLANES)
    least = 2 * _LEAST_RADIUS * float(scope.wavelength / scope.rim) / np.array(stack.pixel)
    shape = np.maximum(np.minimum(result.imager.window, stack.shape[1:]), least).astype(int) | 1
    z = (centred(planes) + round(best_focus(scope, result.pupil) / step)) * step
    return Grid(shape, (step, *stack.pixel), z=z)


def _exported_psf(result: FitResult, grid: Grid) -> np.ndarray:
    """Cut from a larger grid, whose compiled program serves for stacks of other sizes too."""
    step = grid.spacing[0]
    assert step is not None
    first, last = (round(z / step) for z in grid.z[[0, -1]])
    low, high = -round_up(-first, _PLANES_MULTIPLE), round_up(last, _PLANES_MULTIPLE)
    shape = np.maximum(grid.shape[1:], result.imager.window) | 1
    whole = Grid(shape, grid.spacing, z=np.arange(low, high + 1) * step)
    (y, x), (ny, nx) = (shape - grid.shape[1:]) // 2, grid.shape[1:]
    return np.asarray(result.psf(whole))[first - low : last - low + 1, y : y + ny, x : x + nx]


def write_outputs(
    folder: Path,
    result: FitResult,
    data: Stacks,
    *,
    imagej: bool,
    overwrite: bool,
    truth: Mapping[int, float] | None = None,
    extras: Mapping[str, bytes] | None = None,
    announce: Callable[[Verdict], None] | None = None,
) -> tuple[list[Path], Verdict]:
    """Write every file or none. Returns their paths, and the verdict in the report.

    `announce` gets the verdict before the pictures are drawn.
    """
    files, judged = _contents(folder, result, data, imagej, truth, announce)
    files |= {folder / name: content for name, content in (extras or {}).items()}
    write_all(files, overwrite)
    return list(files), judged


def channel_paths(folder: Path) -> list[Path]:
    return [folder / name for name in ("beads.csv", "report.html", NAME)]


def write_channel_outputs(
    folder: Path, colours: ChannelFit, stacks: Sequence[Stacks], *, imagej: bool, overwrite: bool
) -> list[Verdict]:
    """A folder for each channel, and the files that are about them all."""
    files, verdicts, rows = {}, [], []
    for place, (c, result) in enumerate(zip(colours.numbers, colours.channels, strict=True)):
        own, judged = _contents(folder / folder_of(c), result, stacks[c], imagej)
        one, beads = colours.registrations[place], bead_rows(result, judged)
        for (first, bead), shift in zip(
            one.pairs.tolist(), (1e3 * one.shifts).tolist(), strict=True
        ):
            beads[bead] |= {"bead_in_first_channel": first}
            beads[bead] |= {f"offset_{axis}_nm": v for axis, v in zip("zyx", shift, strict=True)}
        files, verdicts, rows = files | own, [*verdicts, judged], rows + beads
    texts = csv_text(rows), channels_page(colours, verdicts), channels_text(colours)
    write_all(files | dict(zip(channel_paths(folder), texts, strict=True)), overwrite)
    return verdicts


def _contents(
    folder: Path,
    result: FitResult,
    data: Stacks,
    imagej: bool,
    truth: Mapping[int, float] | None = None,
    announce: Callable[[Verdict], None] | None = None,
) -> tuple[dict[Path, str | bytes], Verdict]:
    grid, image = export_grid(result), io.BytesIO()
    # The verdict and the drawing keep one core busy, and the other compiles meanwhile.
    with ThreadPoolExecutor(1) as pool:
        computing = pool.submit(_exported_psf, result, grid)
        judged = verdict(result)
        if announce:
            announce(judged)
        details = detail_sections(result, data, truth)
        psf = computing.result()
    write_tiff(image, psf, grid.spacing, imagej)
    tables = zernike_table(result), csv_text(bead_rows(result, judged))
    contents = image.getvalue(), *tables, page(result, judged, details), dumps(result)
    return dict(zip(output_paths(folder, imagej), contents, strict=True)), judged
