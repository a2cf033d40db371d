"""The folder of results that `diffpsf fit` writes: the PSF, two spreadsheets, the report and the fit."""

import io
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._atomic import write_all
from ..fitting._channel_fit import ChannelFit
from ..fitting._document import result_to_json
from ..fitting._result import FitResult
from ..fitting._widths import BeadWidths
from ..io._result_file import CHANNELS_FILE, channel_folder, channels_to_json
from ..io._text import csv_text
from ..io._zernike_table import zernike_table
from ..io.writers._tiff import write_tiff
from ..metrics._focus import best_focus, nyquist
from ..numerics._arrays import centred_indices, round_up, to_host
from ..optics._grid import Grid
from ._channels import channels_page
from ._fit_page import detail_sections, fit_page
from ._fit_plots import BeadStacks
from ._quality_control import bead_rows
from ._verdict import Verdict, verdict
from ._widths_verdict import widths_verdict

_MIN_PSF_DEFOCUS = 2.0  # depths of focus on each side
_MIN_PSF_RADIUS = 3.0  # wavelength / NA
_MAX_PSF_PLANES, _PLANE_COUNT_MULTIPLE = 401, 8


def output_paths(folder: Path, imagej: bool) -> list[Path]:
    return pupil_paths(folder, imagej) + widths_paths(folder)


def pupil_paths(folder: Path, imagej: bool) -> list[Path]:
    """Return the files that only the fit of a pupil writes."""
    return [folder / ("psf.tif" if imagej else "psf.ome.tif"), folder / "zernike.csv"]


def widths_paths(folder: Path) -> list[Path]:
    return [folder / name for name in ("beads.csv", "report.html", "result.json")]


def channel_paths(folder: Path) -> list[Path]:
    return [folder / name for name in ("beads.csv", "report.html", CHANNELS_FILE)]


def export_grid(result: FitResult) -> Grid:
    """Return the exported PSF's grid: the stack's voxels in a bead's window, about the best focus.

    The window is the box of voxels that was fitted around the bead, of the (y, x) shape `imager.window`.
    Planes that were uneven, repeated or out of order are replaced by even ones at their usual spacing.
    """
    stack, bead = result.stacks[0], result.beads[0]
    scope = to_host(result.microscope) or result.microscope  # with NumPy leaves, unless traced
    steps = np.diff(stack.z)
    if np.allclose(steps, steps.mean(), rtol=1e-3):
        step = float(steps.mean())
    else:
        step = min(float(np.median(np.diff(np.unique(stack.z.round(6))))), nyquist(scope)[0])
    step = float(f"{step * result.values.get('z_scale', 1.0):.9g}")  # z_scale = true / stated step
    window_z = bead.planes[:, 0]  # the z of each plane of the window, in µm from the bead
    axial_cutoff, pupil_na = scope.cutoff[0], scope.rim  # `rim` is the NA at which the pupil ends.
    defocus = max(np.ptp(window_z) / 2, _MIN_PSF_DEFOCUS / float(axial_cutoff))
    planes = min(2 * round(defocus / abs(step)) + 1, _MAX_PSF_PLANES)
    smallest = 2 * _MIN_PSF_RADIUS * float(scope.wavelength / pupil_na) / np.array(stack.pixel)
    shape = np.maximum(np.minimum(result.imager.window, stack.shape[1:]), smallest).astype(int) | 1
    z = (centred_indices(planes) + round(best_focus(scope, result.pupil) / step)) * step
    return Grid(shape, (step, *stack.pixel), z=z)


def _exported_psf(result: FitResult, grid: Grid) -> Float[np.ndarray, "z y x"]:
    """Crop the PSF from a larger grid, whose compiled program also serves stacks of other sizes."""
    step = grid.spacing[0]
    assert step is not None
    first, last = (round(z / step) for z in grid.z[[0, -1]])
    low, high = -round_up(-first, _PLANE_COUNT_MULTIPLE), round_up(last, _PLANE_COUNT_MULTIPLE)
    shape = np.maximum(grid.shape[1:], result.imager.window) | 1
    larger = Grid(shape, grid.spacing, z=np.arange(low, high + 1) * step)
    (y, x), (ny, nx) = (shape - grid.shape[1:]) // 2, grid.shape[1:]
    return np.asarray(result.psf(larger))[first - low : last - low + 1, y : y + ny, x : x + nx]


def write_outputs(
    folder: Path,
    result: FitResult | BeadWidths,
    data: BeadStacks,
    *,
    imagej: bool,
    overwrite: bool,
    truth: Mapping[int, float] | None = None,  # a simulation's Zernike coefficients, by Noll index
    other_files: Mapping[str, bytes] | None = None,
    on_verdict: Callable[[Verdict], None] | None = None,
) -> tuple[list[Path], Verdict]:
    """Write every file or none, and return their paths and the report's verdict on the optics. `data`
    is what was given to `fit`. `on_verdict` receives the verdict before the plots are drawn."""
    files, fit_verdict = _file_contents(folder, result, data, imagej, truth, on_verdict)
    files |= {folder / name: content for name, content in (other_files or {}).items()}
    write_all(files, overwrite)
    return list(files), fit_verdict


def write_channel_outputs(
    folder: Path,
    colours: ChannelFit[FitResult | BeadWidths],
    stacks: Sequence[BeadStacks],
    *,
    imagej: bool,
    overwrite: bool,
) -> list[Verdict]:
    """Write a folder for each channel, and the files that describe all channels together."""
    files, verdicts, rows = {}, [], []
    channels = zip(colours.numbers, colours.channels, colours.registrations, strict=True)
    for c, result, registration in channels:  # `c` is the channel's index in `stacks`.
        subfolder = folder / channel_folder(c)
        contents, fit_verdict = _file_contents(subfolder, result, stacks[c], imagej)
        beads, shifts = bead_rows(result, fit_verdict), (1e3 * registration.shifts).tolist()
        # A pair is a bead's index in the first channel and this one; `shift` is the offset between them.
        for (first, bead), shift in zip(registration.pairs.tolist(), shifts, strict=True):
            beads[bead] |= {"bead_in_first_channel": first}
            beads[bead] |= {f"offset_{axis}_nm": v for axis, v in zip("zyx", shift, strict=True)}
        files, verdicts, rows = files | contents, [*verdicts, fit_verdict], rows + beads
    texts = csv_text(rows), channels_page(colours, verdicts), channels_to_json(colours)
    write_all(files | dict(zip(channel_paths(folder), texts, strict=True)), overwrite)
    return verdicts


def _file_contents(
    folder: Path,
    result: FitResult | BeadWidths,
    data: BeadStacks,
    imagej: bool,
    truth: Mapping[int, float] | None = None,
    announce: Callable[[Verdict], None] | None = None,
) -> tuple[dict[Path, str | bytes], Verdict]:
    if isinstance(result, BeadWidths):
        judged = widths_verdict(result)
        if announce:
            announce(judged)
        page = fit_page(result, judged, detail_sections(result, data, truth))
        texts = csv_text(bead_rows(result, judged)), page, result._to_json()
        return dict(zip(widths_paths(folder), texts, strict=True)), judged
    grid, tiff = export_grid(result), io.BytesIO()
    # The verdict and the plots keep one core busy, while another compiles and computes the PSF.
    with ThreadPoolExecutor(1) as pool:
        future_psf = pool.submit(_exported_psf, result, grid)
        fit_verdict = verdict(result)
        if announce:
            announce(fit_verdict)
        details = detail_sections(result, data, truth)
        psf = future_psf.result()
    write_tiff(tiff, psf, grid.spacing, imagej)
    tables = zernike_table(result), csv_text(bead_rows(result, fit_verdict))
    page = fit_page(result, fit_verdict, details)
    contents = tiff.getvalue(), *tables, page, result_to_json(result)
    return dict(zip(output_paths(folder, imagej), contents, strict=True)), fit_verdict
