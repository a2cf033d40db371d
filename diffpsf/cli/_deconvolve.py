"""`diffpsf deconvolve`."""

import dataclasses
import operator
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
    network: Annotated[
        Path | None, option("A file from `diffpsf train`. It brings its own optics.", panel=_PSF)
    ] = None


@dataclasses.dataclass
class SolverFlags:
    iterations: Annotated[
        int | None, option("Chosen from the noise by default.", panel=_SOLVER)
    ] = None
    background: Annotated[
        float | None,
        option(
            "The camera's offset plus any glow, in counts; estimated by default.", panel=_SOLVER
        ),
    ] = None
    smoothing: Annotated[
        float | None,
        option("Against noise, such as 0.003; chosen from it by default.", panel=_SOLVER),
    ] = None
    tv: Annotated[float, option("Total-variation smoothing; 0.002 is typical.", panel=_SOLVER)] = (
        0.0
    )
    refine: Annotated[
        bool,
        option("Correct the optics from the image first.", "--refine", panel=_SOLVER),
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
    coverslip_plane: Annotated[
        float | None,
        option(
            "With --n-sample: the plane that shows the coverslip; the shallowest by default.",
            panel=_PSF,
        ),
    ] = None
    align: Annotated[
        bool, option("With a fit of several colours, correct their offsets.", "--align", panel=_PSF)
    ] = False
    mask: Annotated[
        Path | None, option("An image that is 0 where nothing was measured.", panel=_SOLVER)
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
    preview: Annotated[
        bool, option("Also write a picture, before and after.", "--preview")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Restore every channel and time point of an image by Richardson-Lucy deconvolution.

    The PSF is put on the image's own voxels. If a run in tiles is killed, repeat it to resume.
    """
    from .._atomic import check_writable, staged
    from ..io._volumes import Volumes

    picture = output.with_name(output.stem.removesuffix(".ome") + ".png")
    check_writable([picture] * preview, overwrite)
    with warnings.catch_warnings():
        # The job opens the file again, and warns then.
        warnings.simplefilter("ignore", dp.FileWarning)
        volumes = Volumes.of(image, **vars(reading))
    speed_up_compiling()
    network = source.network and dp.load_network(source.network)
    inputs = setup.Inputs(optics, voxels, setup.stated_by(volumes))
    imaging = setup.given_modality(modality, None if source.psf or network else optics)
    if source.psf is not None:
        setup.refuse_optics(optics, "--psf")
        psf, pupil = _read_psf(source), None
    elif network:
        psf, pupil = _network_optics(network, optics, inputs)
    else:
        if volumes.shape[0] == 1:
            inputs.values.setdefault("z_step", 1.0)
        inputs.require(f" in {image}")
        _check_wavelengths(image, volumes, optics, imaging)
        psf = setup.microscope(optics, inputs)
        pupil = setup.pupil(optics, float(psf.wavelength))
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
            network=network or None,
            overwrite=overwrite,
            progress=report,
            **vars(reading),
            **vars(solver),
        )
    for channel, name, notes in zip(volumes.channels, volumes.names, done.choices, strict=True):
        say(f"Channel {channel}" + f", {name}" * bool(name))
        print_table(list(notes.items()), "<<")
    tiles = f" in {done.tiles} tiles a volume" if done.tiles > 1 else ""
    resumed = f", of which {done.resumed} were done already" if done.resumed else ""
    say(f"Wrote {output}{tiles}{resumed}.")
    if preview:
        from ..report._figure import png
        from ..report._preview import plot_preview

        figure = plot_preview(volumes, Volumes.of(output, None, None, None, "TCZYX"), spacing)
        with staged([picture], overwrite) as (draft,):
            draft.write_bytes(png(figure))
        say(f"Wrote {picture}.")


def _check_wavelengths(image: Path, volumes: Parsed, optics: OpticsFlags, imaging: Parsed) -> None:
    """--wavelength is for the channels that state none, or for the laser of a two-photon image."""
    if len(volumes.channels) == 1 or (imaging and imaging.name == "two-photon"):
        return
    if optics.wavelength and all(volumes.wavelengths):
        raise ValueError(
            f"{image} states a wavelength for each channel. Leave out --wavelength, or pick "
            "the one that it is for with --channel."
        )
    pairs = zip(volumes.channels, volumes.stated, strict=True)
    unknown = [
        c
        for c, one in pairs
        if not one.emission and one.modality not in ("brightfield", "two-photon")
    ]
    if unknown and not optics.wavelength:
        raise ValueError(
            f"Channel {unknown[0]} of {image} states no wavelength. Give it with --wavelength, or "
            "pick another with --channel."
        )


def _network_optics(network: Parsed, optics: OpticsFlags, inputs: setup.Inputs) -> tuple:
    """The network's own, but for what the file or the flags state. It refuses them if they differ."""
    import equinox as eqx

    scope = network.microscope
    stated = {name: inputs.values.get(name) for name in ("na", "wavelength", "n_immersion")}
    for name, value in (stated | {"n_sample": optics.n_sample, "depth": optics.depth}).items():
        if value is not None and (
            name == "depth" or abs(value / float(getattr(scope, name)) - 1) > 0.01
        ):
            scope = eqx.tree_at(operator.attrgetter(name), scope, 0 * scope.na + value)
    others = dataclasses.replace(optics, **dict.fromkeys([*stated, "n_sample", "depth"]))
    setup.refuse_optics(others, "--network")
    return scope, network.pupil


def _read_psf(flags: PsfFlags) -> Parsed:
    assert flags.psf is not None
    if flags.psf.suffix.lower() == ".json" or any(
        (flags.psf / f"{name}.json").exists() for name in ("result", "channels")
    ):
        result = dp.load(flags.psf)
        for status in {
            fit.status for fit in getattr(result, "channels", [result]) if not fit.converged
        }:
            say(f"Warning: the fit in {flags.psf} is unreliable ({status}).")
        return result
    stack = dp.read_stack(flags.psf)
    dz, dy, dx = stack.spacing
    return dataclasses.replace(
        stack, spacing=(flags.psf_z_step or dz, flags.psf_pixel or dy, flags.psf_pixel or dx)
    )
