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
from ..metrics._focus import best_focus, nyquist
from ..numerics._arrays import centred
from ..optics._grid import Grid
from ._html import detail_sections, page
from ._verdict import Verdict, verdict


def output_paths(folder: Path, imagej: bool) -> list[Path]:
    psf = "psf.tif" if imagej else "psf.ome.tif"
    return [folder / name for name in (psf, "zernike.csv", "report.html", "result.json")]


_LEAST_REACH = 2.0
"""In depths of focus, on each side."""
_LEAST_RADIUS = 3.0
"""In wavelength / NA."""
_MOST_PLANES = 401


def export_grid(result: FitResult) -> Grid:
    """The stack's voxels, in a window at least like the beads', with the best focus in the middle.

    Planes that were uneven, repeated or out of order give way to even ones at their usual spacing.
    """
    stack, scope, bead = result.stacks[0], result.microscope, result.beads[0]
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
