"""`diffpsf deconvolve`."""

import dataclasses
import types
import warnings
from pathlib import Path
from typing import Annotated

import typer

import diffpsf as dp

from .._types import Parsed
from ..io._units import parse_bytes
from . import _setup as setup
from ._cache import speed_up_compiling
from ._flags import (
    FileFlags,
    ModalityFlags,
    OpticsFlags,
    Overwrite,
    VoxelFlags,
    length,
    option,
    several,
    with_flag_groups,
)
from ._terminal import print_table, progress_bar, say

_PSF, _SOLVER = "PSF (or give the optics)", "Solver"


@dataclasses.dataclass
class PsfFlags:
    psf: Annotated[
        Path | None, option("A fit's folder or result.json, or an image of the PSF.", panel=_PSF)
    ] = None
    psf_pixel: Annotated[float | None, length("That image's pixel, if it does not say.", _PSF)] = (
        None
    )
    psf_z_step: Annotated[float | None, length("That image's z step.", _PSF)] = None


@dataclasses.dataclass
class SolverFlags:
    iterations: Annotated[
        int | None, option("Chosen from the noise by default.", panel=_SOLVER)
    ] = None
    background: Annotated[
        float,
        option("The camera's offset plus any glow, in counts. It is taken off.", panel=_SOLVER),
    ] = 0.0
    tv: Annotated[float, option("Total-variation smoothing; 0.002 is typical.", panel=_SOLVER)] = (
        0.0
    )
    refine: Annotated[
        bool,
        option("Fit aberrations to the image first. It must be sparse.", "--refine", panel=_SOLVER),
    ] = False
    psf_shape: Annotated[
        Parsed,
        option(
            "The PSF's size in voxels.",
            panel=_PSF,
            metavar="Z,Y,X",
            parse=several(int, 3, "33,65,65"),
        ),
    ] = None
    memory: Annotated[
        Parsed,
        option(
            "Work in tiles of at most this size.", panel=_SOLVER, metavar="SIZE", parse=parse_bytes
        ),
    ] = "4GB"
    scheduler: Annotated[
        str | None, option("Run the tiles on a Dask cluster.", panel=_SOLVER, metavar="ADDRESS")
    ] = None


@with_flag_groups
def deconvolve(
    image: Annotated[Path, typer.Argument(help="An image, in any format that fit reads.")],
    source: PsfFlags,
    solver: SolverFlags,
    reading: FileFlags,
    optics: OpticsFlags,
    voxels: VoxelFlags,
    modality: ModalityFlags,
    output: Annotated[Path, option("An .ome.tif or .ome.zarr.", "--output", "-o")] = Path(
        "deconvolved.ome.tif"
    ),
    overwrite: Overwrite = False,
) -> None:
    """Restore every channel and time point of an image by Richardson-Lucy deconvolution.

    The PSF is put on the image's own voxels. If a run in tiles is killed, repeat it to resume.
    """
    from ..io._volumes import Volumes

    with warnings.catch_warnings():
        # The job opens the file again, and warns then.
        warnings.simplefilter("ignore", dp.FileWarning)
        volumes = Volumes.of(image, **vars(reading))
    speed_up_compiling()
    stated = types.SimpleNamespace(**vars(volumes), wavelength=volumes.wavelengths[0])
    imaging = setup.modality(modality, None if source.psf else optics)
    inputs = setup.Inputs(optics, voxels, stated)
    if source.psf is None:
        if volumes.shape[0] == 1:
            inputs.values.setdefault("z_step", 1.0)
        inputs.require(f" in {image}")
        if optics.wavelength and len(volumes.channels) > 1 and any(volumes.wavelengths):
            raise ValueError(
                f"{image} states a wavelength for each channel. Leave out --wavelength, or pick "
                "the one that it is for with --channel."
            )
        psf = setup.microscope(optics, inputs)
        pupil = setup.pupil(optics, float(psf.wavelength))
    else:
        setup.refuse_optics(optics, "--psf")
        psf, pupil = _read_psf(source), None
    spacing = inputs.values.get("z_step"), *inputs.values.get("pixel", (None, None))
    if volumes.shape[0] == 1:
        spacing = volumes.spacing[0], *spacing[1:]

    with progress_bar() as report:
        done = dp.deconvolve_file(
            image,
            output,
            psf,
            pupil=pupil,
            modality=imaging,
            spacing=spacing,
            overwrite=overwrite,
            progress=report,
            **vars(reading),
            **vars(solver),
        )
    rows = [("channel", "PSF at", "PSF voxels", "iterations")]
    scope = getattr(psf, "microscope", psf)
    for i, channel in enumerate(volumes.channels):
        own = volumes.wavelengths[i] if len(volumes.channels) > 1 else None
        colour = (
            "its file's"
            if isinstance(psf, dp.Stack)
            else f"{1e3 * (own or float(scope.wavelength)):.0f} nm"
        )
        rows.append(
            (str(channel), colour, "×".join(map(str, done.psf_shapes[i])), str(done.iterations[i]))
        )
    print_table(rows, "><<>")
    for channel, refined in zip(volumes.channels, done.pupils, strict=True):
        if solver.refine and refined is not None:
            modes = zip(refined.modes[:7], refined.zernike.tolist(), strict=False)
            print(
                f"Channel {channel}, refined: "
                + ", ".join(f"Z{j} {1e3 * c:.0f}" for j, c in modes)
                + " nm"
            )
    tiles = f" in {done.tiles} tiles a volume" if done.tiles > 1 else ""
    resumed = f", of which {done.resumed} were done already" if done.resumed else ""
    say(f"Wrote {output}{tiles}{resumed}.")


def _read_psf(flags: PsfFlags) -> Parsed:
    assert flags.psf is not None
    if flags.psf.suffix.lower() == ".json" or (flags.psf / "result.json").exists():
        result = dp.load(flags.psf)
        if not result.converged:
            say(f"Warning: the fit in {flags.psf} is unreliable ({result.status}).")
        return result
    stack = dp.read_stack(flags.psf)
    dz, dy, dx = stack.spacing
    return dataclasses.replace(
        stack, spacing=(flags.psf_z_step or dz, flags.psf_pixel or dy, flags.psf_pixel or dx)
    )
