"""`diffpsf train`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

import diffpsf as dp

from . import _setup as setup
from ._cache import speed_up_compiling
from ._flags import (
    FileFlags,
    ModalityFlags,
    OpticsFlags,
    Overwrite,
    VoxelFlags,
    option,
    with_flag_groups,
)
from ._terminal import print_table, progress_bar, say


@with_flag_groups
def train(
    reading: FileFlags,
    optics: OpticsFlags,
    voxels: VoxelFlags,
    modality: ModalityFlags,
    image: Annotated[
        Path | None, typer.Argument(help="An image whose voxel size and optics the network is for.")
    ] = None,
    psf: Annotated[
        Path | None, option("A fit's folder or result.json, in place of the optics.")
    ] = None,
    minutes: Annotated[float, option("How long to train.")] = 18.0,
    steps: Annotated[int | None, option("Train for so many steps instead.")] = None,
    seed: Annotated[int, option("Of the simulated samples.")] = 0,
    output: Annotated[Path, option("The file to write.", "--output", "-o")] = Path("network.npz"),
    overwrite: Overwrite = False,
) -> None:
    """Train a network for `deconvolve --network`, on samples simulated for your optics.

    If it is stopped, repeat the command to resume.
    """
    from .._atomic import check_writable, owning
    from ..io._volumes import Volumes
    from ..jobs._channel_psf import PsfSource
    from ..report._outputs import export_grid

    check_writable([output], overwrite)
    speed_up_compiling()
    volumes = None if image is None else Volumes.of(image, **vars(reading))
    if volumes is not None and len(volumes.channels) > 1:
        raise ValueError(
            f"{image} has several channels, and a network is for one. Pick it with --channel."
        )
    inputs = setup.Inputs(optics, voxels, volumes and setup.stated_by(volumes))
    imaging = setup.given_modality(modality, None if psf else optics)
    if psf is None:
        inputs.require()
        source = setup.microscope(optics, inputs)
        pupil, spacing = setup.pupil(optics, float(source.wavelength)), inputs.spacing
    else:
        setup.refuse_optics(optics, "--psf")
        source, pupil = setup.single_fit(psf), None
        dz, *pixel = export_grid(source).spacing if volumes is None else (None,) * 3
        spacing = inputs.values.get("z_step", dz), *inputs.values.get("pixel", pixel)
    if volumes is not None:
        sized = dataclasses.replace(volumes, spacing=spacing)
        source, pupil, imaging, *_ = PsfSource(source, pupil, imaging, None).optics(sized, 0)

    checkpoint = output.with_name(output.name + ".partial")
    with owning(output), progress_bar() as report:
        options = {
            "pupil": pupil,
            "modality": imaging,
            "minutes": minutes,
            "steps": steps,
            "seed": seed,
        }
        try:
            network = dp.train_network(
                source, spacing, checkpoint=checkpoint, progress=report, **options
            )
        except FileExistsError:
            if not overwrite:
                raise
            checkpoint.unlink()
            network = dp.train_network(
                source, spacing, checkpoint=checkpoint, progress=report, **options
            )
        dp.save_network(output, network, overwrite=overwrite)
        checkpoint.unlink(missing_ok=True)
    na, wavelength = float(network.microscope.na), float(network.microscope.wavelength)
    print_table(
        [
            ("optics", f"{network.modality.name}, NA {na:.3g}, {1e3 * wavelength:.0f} nm"),
            ("voxel", " × ".join(f"{1e3 * step:.4g}" for step in network.spacing) + " nm"),
            ("steps", str(network.steps)),
            ("error", f"{network.error:.0%} of the solver's own, on its training samples"),
        ],
        "<<",
    )
    say(f"Wrote {output}. Use it with `diffpsf deconvolve IMAGE --network {output}`.")
