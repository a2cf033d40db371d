"""A check of a grid's voxels against the optics."""

from ._grid import Grid
from ._microscope import Microscope


def check_scale(scope: Microscope, grid: Grid) -> None:
    """Raise if the voxel size is absurd for these optics, which suggests a wrong unit."""
    axial, lateral = scope.cutoff
    step, pixel = abs(grid.spacing[0] or 0), max(grid.spacing[1:])
    if grid.shape[0] > 1 and step >= 20 and step * axial > 10:
        raise ValueError(
            f"z step={step:g} is in µm, and {step * axial:.0f} times the depth of focus; "
            f"did you mean {step / 1000:g}?"
        )
    if pixel >= 2 and pixel * lateral > 15:
        raise ValueError(
            f"pixel={pixel:g} µm is {pixel * lateral:.0f} times the resolution. If it is the "
            f"camera's own pixel, divide it by the magnification: {pixel / 60:.3g} at 60×."
        )
