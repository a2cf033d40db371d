"""The folder that `diffpsf fit` writes."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from .._atomic import staged
from .._types import Stacks
from ..fitting._document import dumps
from ..fitting._result import FitResult
from ..io._zernike_table import zernike_table
from ..io.writers._write_stack import write_tiff
from ..metrics._focus import nyquist
from ..numerics._arrays import on_host
from ..optics._grid import Grid
from ..optics._stratified import mean_focus
from ._html import detail_sections, page
from ._verdict import Verdict, verdict


def output_paths(folder: Path, imagej: bool) -> list[Path]:
    psf = "psf.tif" if imagej else "psf.ome.tif"
    return [folder / name for name in (psf, "zernike.csv", "report.html", "result.json")]


def export_grid(result: FitResult) -> Grid:
    """The stack's voxels, in a window like the beads', with odd sides and the focus in the middle."""
    stack, scope = result.stacks[0], result.microscope
    step = float(f"{np.mean(np.diff(stack.z)):.9g}") or nyquist(scope)[0]
    planes = len(result.beads[0].planes) | 1
    shape = [
        min(side, size) | 1
        for side, size in zip(result.imager.window, stack.shape[1:], strict=True)
    ]
    focus = round(mean_focus(on_host(scope) or scope) / step)
    return Grid(shape, (step, *stack.pixel), z=(np.arange(planes) - planes // 2 + focus) * step)


def write_outputs(
    folder: Path,
    result: FitResult,
    data: Stacks,
    *,
    imagej: bool,
    overwrite: bool,
    truth: Mapping[int, float] | None = None,
    extras: Mapping[str, bytes] | None = None,
) -> tuple[list[Path], Verdict]:
    """Write every file or none. Returns their paths, and the verdict in the report."""
    grid, extras = export_grid(result), extras or {}
    # Drawing keeps one core busy, and the other compiles meanwhile.
    with ThreadPoolExecutor(1) as pool:
        computing = pool.submit(lambda: (verdict(result), result.psf(grid)))
        details = detail_sections(result, data, truth)
        judged, psf = computing.result()
    texts = zernike_table(result), page(result, judged, details), dumps(result)
    contents = [*(text.encode("utf-8", "replace") for text in texts), *extras.values()]
    paths = output_paths(folder, imagej) + [folder / name for name in extras]
    with staged(paths, overwrite) as (image, *others):
        write_tiff(image, psf, grid.spacing, imagej)
        for draft, content in zip(others, contents, strict=True):
            draft.write_bytes(content)
    return paths, judged
