"""`diffpsf deconvolve`, which takes its PSF from a fit, an image, a trained network or the optics."""

import dataclasses
import operator
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

import diffpsf as dp

from .._atomic import atomic_write, check_writable
from ..io._units import parse_bytes
from . import _flags as flags
from . import _setup as setup
from ._cache import enable_compilation_cache
from ._flags import OpticsFlags, length_option, option, output_option, tuple_option
from ._terminal import print_lines, print_table, progress_bar

if TYPE_CHECKING:
    from ..io._volumes import VolumeSeries


@dataclasses.dataclass
class PsfFlags:
    HEADING = "PSF (or give the optics)"  # The help lists this group of options under this title.
    psf: Annotated[Path | None, option("A fit's folder or result.json, or a PSF image.")] = None
    psf_pixel: Annotated[
        float | None, length_option("The PSF image's pixel size, if its file has none.")
    ] = None
    psf_z_step: Annotated[float | None, length_option("The PSF image's z step.")] = None
    network: Annotated[Path | None, option("A file from `diffpsf train`, with its optics.")] = None
    psf_shape: Annotated[
        Sequence[int] | None, tuple_option("The PSF's size in voxels.", "Z,Y,X", int, "33,65,65")
    ] = None
    coverslip_plane: Annotated[
        float | None,
        option("With --n-sample: the plane that shows the coverslip; the shallowest by default."),
    ] = None
    align: Annotated[
        bool, option("Correct the chromatic offsets that a multichannel fit found.", "--align")
    ] = False


@dataclasses.dataclass
class SolverFlags:
    HEADING = "Solver"
    iterations: Annotated[
        int | None, option("The number of iterations; chosen from the noise by default.")
    ] = None
    background: Annotated[
        float | None,
        option("Camera offset plus background light, in counts; estimated by default."),
    ] = None
    smoothing: Annotated[
        float | None, option("Smoothing strength, such as 0.003; chosen from the noise by default.")
    ] = None
    tv: Annotated[float, option("Total-variation smoothing; 0.002 is typical.")] = 0.0
    refine: Annotated[bool, option("Correct the optics from the image first.", "--refine")] = False
    mask: Annotated[Path | None, option("An image that is 0 where nothing was measured.")] = None
    memory: Annotated[
        float | None,
        option(
            "Work in tiles that fit this memory; 4GB by default.", metavar="SIZE", parse=parse_bytes
        ),
    ] = None
    scheduler: Annotated[
        str | None, option("Run the tiles on this Dask cluster.", metavar="ADDRESS")
    ] = None


@flags.with_flag_groups
def deconvolve(
    image: Annotated[
        Path, typer.Argument(help="An image, in any format that `diffpsf fit` reads.")
    ],
    source: PsfFlags,
    solver: SolverFlags,
    reading: flags.FileFlags,  # --channel, --time, --scene and --axes
    optics: OpticsFlags,
    voxels: flags.VoxelFlags,
    modality_flags: flags.ModalityFlags,
    output: Annotated[Path, output_option("An .ome.tif or .ome.zarr.")] = Path(
        "deconvolved.ome.tif"
    ),
    preview: Annotated[bool, option("Also write a before-and-after picture.", "--preview")] = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Restore every channel and time point of an image by Richardson-Lucy deconvolution.

    The PSF is resampled to the image's voxels. If a run in tiles is killed, repeat it to resume.
    """
    from ..io._volumes import VolumeSeries

    picture = output.with_name(output.stem.removesuffix(".ome") + ".png")
    check_writable([picture] if preview else [], overwrite)
    with warnings.catch_warnings():
        # `deconvolve_file` opens the file again, and warns then.
        warnings.simplefilter("ignore", dp.FileWarning)
        volumes = VolumeSeries.from_file(image, **vars(reading))
    enable_compilation_cache()
    network = source.network and dp.load_network(source.network)
    # The NA, wavelength, immersion index and voxel size each come from a flag, or else from the file.
    required = setup.RequiredValues(optics, voxels, volumes)
    # `modality` is None if no flag sets it. It is checked against `optics` only if they give the PSF.
    modality = setup.optional_modality(modality_flags, None if source.psf or network else optics)
    if source.psf is not None:
        setup.reject_optics_flags(optics, "--psf")
        psf, pupil = _read_psf(source.psf, source.psf_z_step, source.psf_pixel), None
    elif network:
        psf, pupil = _microscope_for_network(network, optics, required), network.pupil
    else:
        if volumes.shape[0] == 1:  # A single plane needs no z step.
            required.values.setdefault("z_step", 1.0)
        required.require_all(where=f" in {image}")
        if len(volumes.channels) > 1 and not (modality and modality.name == "two-photon"):
            _check_channel_wavelengths(image, volumes, optics.wavelength)
        psf, pupil = setup.build_optics(optics, required)
    spacing = required.spacing_or(fallback=(None, None, None))  # (dz, dy, dx), None where unknown
    if volumes.shape[0] == 1:
        spacing = volumes.spacing[0], *spacing[1:]

    settings = {name: getattr(source, name) for name in ("psf_shape", "coverslip_plane", "align")}
    with progress_bar() as report:
        result = dp.deconvolve_file(
            image,
            output,
            psf,
            pupil=pupil,
            modality=modality,
            spacing=spacing,
            network=network,
            overwrite=overwrite,
            progress=report,
            **setup.without_none(settings | vars(reading) | vars(solver)),
        )
    # For each channel, `choices` maps the name of each setting, such as "PSF", to its description.
    for channel, name, chosen in zip(volumes.channels, volumes.names, result.choices, strict=True):
        print_lines(f"Channel {channel}, {name}" if name else f"Channel {channel}")
        print_table(list(chosen.items()), "<<")  # two left-aligned columns
    tiles = f" in {result.tiles} tiles a volume" if result.tiles > 1 else ""
    resumed = f", of which {result.resumed} were done already" if result.resumed else ""
    print_lines(f"Wrote {output}{tiles}{resumed}.")
    if preview:
        from ..report._figure import png_bytes
        from ..report._psf_plots import plot_preview

        restored = VolumeSeries.from_file(output, channel=None, time=None, scene=None, axes="TCZYX")
        figure = plot_preview(volumes, restored, spacing)
        with atomic_write([picture], overwrite) as (draft,):
            draft.write_bytes(png_bytes(figure))
        print_lines(f"Wrote {picture}.")


def _check_channel_wavelengths(
    image: Path, volumes: "VolumeSeries", wavelength: float | None
) -> None:
    """Raise if --wavelength is needless, or if it is absent and a channel states no wavelength."""
    if wavelength and all(volumes.wavelengths):
        raise ValueError(
            f"{image} states a wavelength for each channel. Leave out --wavelength, or pick "
            "the one that it is for with --channel."
        )
    for number, channel in zip(volumes.channels, volumes.channel_metadata, strict=True):
        needs_emission = channel.modality not in ("brightfield", "two-photon")
        if needs_emission and not (wavelength or channel.emission):
            raise ValueError(
                f"Channel {number} of {image} states no wavelength. Give it with --wavelength, or "
                "pick another with --channel."
            )


def _microscope_for_network(
    network: "dp.DeconvolutionNetwork", optics: OpticsFlags, required: setup.RequiredValues
) -> "dp.Microscope":
    """Return the network's microscope, with the values from the file or the flags where they differ.
    The network can then reject an image whose optics are too far from those that it was trained for."""
    import equinox as eqx

    microscope = network.microscope
    overrides = {name: required.values.get(name) for name in ("na", "wavelength", "n_immersion")}
    overrides |= {"n_sample": optics.n_sample, "depth": optics.depth}
    for name, value in setup.without_none(overrides).items():
        if name == "depth" or abs(value / float(getattr(microscope, name)) - 1) > 0.01:
            as_array = 0 * microscope.na + value
            microscope = eqx.tree_at(operator.attrgetter(name), microscope, as_array)
    setup.reject_optics_flags(dataclasses.replace(optics, **dict.fromkeys(overrides)), "--network")
    return microscope


def _read_psf(
    path: Path, z_step: float | None, pixel: float | None
) -> "dp.FitResult | dp.ChannelFit | dp.Stack":
    holds_fit = any((path / name).exists() for name in ("result.json", "channels.json"))
    if path.suffix.lower() == ".json" or holds_fit:
        result = dp.load(path)
        fits = result.channels if isinstance(result, dp.ChannelFit) else [result]
        for status in {fit.status for fit in fits if not fit.converged}:
            print_lines(f"Warning: the fit in {path} is unreliable ({status}).")
        # `deconvolve_file` refuses a result without a pupil, and says what to give.
        return cast("dp.FitResult | dp.ChannelFit", result)
    stack = dp.read_stack(path)
    dz, dy, dx = stack.spacing
    return dataclasses.replace(stack, spacing=(z_step or dz, pixel or dy, pixel or dx))
