"""`diffpsf simulate`."""

from pathlib import Path
from typing import Annotated

import diffpsf as dp

from . import _setup as setup
from ._cache import speed_up_compiling
from ._flags import (
    ImageJ,
    MethodName,
    ModalityFlags,
    OpticsFlags,
    Overwrite,
    Shape,
    VoxelFlags,
    option,
    with_flag_groups,
)
from ._terminal import progress_bar, say


@with_flag_groups
def simulate(
    optics: OpticsFlags,
    voxels: VoxelFlags,
    modality: ModalityFlags,
    output: Annotated[Path, option("The TIFF to write.", "--output", "-o")] = Path("psf.ome.tif"),
    shape: Shape = None,
    fit: Annotated[Path | None, option("Render a saved fit: its folder or result.json.")] = None,
    method: MethodName = "Polar",
    oversample: Annotated[float, option("A factor on the method's sampling.")] = 1.0,
    integrate_pixels: Annotated[
        bool, option("Integrate over each pixel, as a camera does.", "--integrate-pixels")
    ] = False,
    recentre: Annotated[
        bool, option("Put the brightest plane in the middle, rather than z = 0.")
    ] = True,
    imagej: ImageJ = False,
    overwrite: Overwrite = False,
) -> None:
    """Compute a PSF from optics or from a saved fit, and write it as a TIFF."""
    from .._atomic import check_writable
    from ..io.writers._write_stack import check_tiff_name

    check_tiff_name(output)
    check_writable([output], overwrite)
    speed_up_compiling()
    imaging = setup.modality(modality, None if fit else optics)
    if fit is None:
        inputs = setup.Inputs(optics, voxels)
        inputs.require()
        scope, spacing = setup.microscope(optics, inputs), inputs.spacing
        pupil = setup.pupil(optics, float(scope.wavelength))
    else:
        result, spacing = _from_fit(fit, optics, voxels)
        scope, pupil = result.microscope, result.pupil
        imaging = result.modality if imaging.name == "widefield" else imaging

    grid, focus = setup.focused_grid(scope, pupil, shape, spacing, recentre)
    model = imaging.build(
        setup.method(method),
        scope,
        grid,
        pupil,
        focus,
        oversample=oversample,
        integrate_pixels=integrate_pixels,
    )
    with progress_bar() as report:
        report("Computing", 0)
        psf = model().block_until_ready()
    dp.write_stack(output, psf, spacing, imagej=imagej, overwrite=overwrite)
    voxel = " × ".join(f"{1e3 * step:.4g}" for step in spacing)
    say(f"Wrote {output}: {' × '.join(map(str, grid.shape))} voxels of {voxel} nm.")


def _from_fit(path: Path, optics: OpticsFlags, voxels: VoxelFlags) -> tuple:
    from ..report._outputs import export_grid

    setup.refuse_optics(optics, "--fit")
    result = setup.single_fit(path)
    dz, dy, dx = export_grid(result).spacing
    pixel = (dy, dx) if voxels.pixel is None else (voxels.pixel, voxels.pixel)
    return result, (dz if voxels.z_step is None else voxels.z_step, *pixel)
