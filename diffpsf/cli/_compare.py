"""`diffpsf compare`."""

from pathlib import Path
from typing import Annotated

import diffpsf as dp

from . import _setup as setup
from ._flags import OpticsFlags, Overwrite, Shape, VoxelFlags, option, with_flag_groups
from ._terminal import print_table, progress_bar, say


@with_flag_groups
def compare(
    optics: OpticsFlags,
    voxels: VoxelFlags,
    output: Annotated[
        Path, option("The figure to write: PNG, PDF or SVG.", "--output", "-o")
    ] = Path("compare.png"),
    shape: Shape = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure every method's error, missing cone and time on your optics."""
    from .._atomic import check_writable, staged

    output = output if output.suffix and not output.is_dir() else output / "compare.png"
    if (kind := output.suffix.lower()[1:]) not in ("png", "pdf", "svg"):
        raise ValueError(f"{output} would be a figure, so end its name in .png, .pdf or .svg.")
    check_writable([output], overwrite)
    inputs = setup.Inputs(optics, voxels)
    inputs.require()
    scope = setup.microscope(optics, inputs)
    pupil = setup.pupil(optics, float(scope.wavelength))
    grid, _ = setup.focused_grid(scope, pupil, shape, inputs.spacing)
    with progress_bar() as report:
        scores = dp.metrics.compare(scope, grid, pupil, report)

    rows = [("method", "relative square error", "missing cone", "time", "first call")]
    for s in scores:
        cells = (
            f"{s.error:.1e}",
            f"{s.missing_cone:.1e}",
            f"{1e3 * s.seconds:.1f} ms",
            f"{s.first_seconds:.1f} s",
        )
        rows.append(
            (s.method, "refused", "", "", "") if s.plane_errors is None else (s.method, *cells)
        )
    print_table(rows, "<>>>>")
    for score in scores:
        if score.note:
            say("", score.note)
    with staged([output], overwrite) as (draft,):
        dp.report.plot_comparison(scores, grid).savefig(draft, format=kind, dpi=110)
    say("", f"Wrote {output}.")
