"""`diffpsf fit`."""

from pathlib import Path
from typing import Annotated

import typer

from .._types import Parsed
from ._batch import fit_each
from ._fit_flags import CameraFlags, LabelFlags, ModelFlags, ToleranceFlags
from ._fit_job import FitJob
from ._flags import (
    FileFlags,
    ImageJ,
    MethodName,
    ModalityFlags,
    OpticsFlags,
    Overwrite,
    VoxelFlags,
    lengths,
    option,
    with_flag_groups,
)

UNRELIABLE = 3
"""The exit status of a fit that cannot be relied on. Its files are written all the same."""


@with_flag_groups
def fit(
    files: Annotated[list[Path], typer.Argument(help="One or more bead stacks.", metavar="STACK")],
    reading: FileFlags,
    optics: OpticsFlags,
    voxels: VoxelFlags,
    modality: ModalityFlags,
    model: ModelFlags,
    camera: CameraFlags,
    labels: LabelFlags,
    tolerances: ToleranceFlags,
    wavelengths: Annotated[
        Parsed,
        option(
            "Each channel's emission, such as 450nm,520nm.",
            panel="Optics",
            metavar="LENGTHS",
            parse=lengths,
        ),
    ] = None,
    each: Annotated[
        bool, option("Fit each file by itself, and write a summary.", "--each")
    ] = False,
    output: Annotated[Path, option("The folder to write.", "--output", "-o")] = Path("diffpsf-fit"),
    method: MethodName = "Polar",
    imagej: ImageJ = False,
    overwrite: Overwrite = False,
    all_devices: Annotated[
        bool, option("Share the beads among all of JAX's devices, such as GPUs.", "--all-devices")
    ] = False,
) -> None:
    """Fit the aberrations behind a raw stack of beads, and write a report and the PSF.

    Optics and voxel size come from the file where it has them; flags override it. Each channel gets
    its own fit. Several files share one pupil, unless you give --each.
    """
    groups = reading, optics, voxels, modality, model, camera, labels, tolerances
    job = FitJob(*groups, wavelengths, method, imagej, all_devices)
    results = (
        fit_each(files, output, job, overwrite) if each else [job.run(files, output, overwrite)]
    )
    if any(isinstance(result, str) for result in results):
        raise typer.Exit(1)
    if not all(result.converged for result in results):
        raise typer.Exit(UNRELIABLE)
