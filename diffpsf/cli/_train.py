"""`diffpsf train`, which trains a deconvolution network for one microscope and voxel size."""

import dataclasses
import functools
from pathlib import Path
from typing import Annotated

import typer

import diffpsf as dp

from .._atomic import check_writable, lock_output
from . import _flags as flags
from . import _setup as setup
from ._cache import enable_compilation_cache
from ._flags import option, output_option
from ._terminal import print_lines, print_table, progress_bar


@flags.with_flag_groups  # Each field of the first four arguments becomes a flag.
def train(
    reading: flags.FileFlags,  # which channel, time point and scene of `image` to read
    optics: flags.OpticsFlags,
    voxels: flags.VoxelFlags,
    modality_flags: flags.ModalityFlags,
    image: Annotated[
        Path | None, typer.Argument(help="An image whose voxel size and optics the network is for.")
    ] = None,
    psf: Annotated[
        Path | None, option("A fit's folder or result.json, in place of optics.")
    ] = None,
    minutes: Annotated[float, option("How long to train.")] = 18.0,
    steps: Annotated[int | None, option("Train for this many steps instead.")] = None,
    seed: Annotated[int, option("The random seed of the simulated samples.")] = 0,
    output: Annotated[Path, output_option("The file to write.")] = Path("network.npz"),
    overwrite: flags.Overwrite = False,
) -> None:
    """Train a network for `deconvolve --network`, on samples simulated for your optics.

    If the training is interrupted, repeat the command to resume.
    """
    from ..io._volumes import VolumeSeries
    from ..jobs._channels import PsfSource

    check_writable([output], overwrite)
    enable_compilation_cache()
    volumes = None if image is None else VolumeSeries.from_file(image, **vars(reading))
    if volumes is not None and len(volumes.channels) > 1:
        raise ValueError(
            f"{image} has several channels, and a network is for one. Pick it with --channel."
        )
    # The NA, wavelength, immersion index and voxel size each come from a flag, or else from the image.
    required = setup.RequiredValues(optics, voxels, volumes)
    # This is None without modality flags. `optics` serves to check that two-photon has a --wavelength.
    modality = setup.optional_modality(modality_flags, None if psf else optics)
    if psf is None:  # The PSF's `source` is a microscope built from the flags, or else a saved fit.
        (source, pupil), spacing = setup.build_optics(optics, required), required.spacing
    else:
        setup.reject_optics_flags(optics, "--psf")
        source, pupil = setup.load_single_fit(psf), None
        # `spacing_or(fallback)` gives (dz, dy, dx), and with no fallback an unknown step is None.
        # Without an image, the steps that no flag gives are those of the fit's exported PSF.
        spacing = required.spacing_or() if volumes else setup.fit_spacing(source, voxels)
    if volumes is not None:
        # Use the same optics as deconvolving this image would, with its wavelength and modality.
        volumes = dataclasses.replace(volumes, spacing=spacing)
        psf_source = PsfSource(source, pupil, modality, coverslip_plane=None)  # same at all depths
        source, pupil, modality, *_ = psf_source.optics_of_file_channel(volumes, index=0)

    checkpoint = output.with_name(output.name + ".partial")
    train_network = functools.partial(
        dp.train_network, pupil=pupil, modality=modality, minutes=minutes, steps=steps, seed=seed
    )
    with lock_output(output), progress_bar() as report:
        try:
            network = train_network(source, spacing, checkpoint=checkpoint, progress=report)
        except FileExistsError:  # The checkpoint is from a run with other settings.
            if not overwrite:
                raise
            checkpoint.unlink()
            network = train_network(source, spacing, checkpoint=checkpoint, progress=report)
        dp.save_network(output, network, overwrite=overwrite)
        checkpoint.unlink(missing_ok=True)
    na, wavelength = float(network.microscope.na), float(network.microscope.wavelength)
    rows = [
        ("optics", f"{network.modality.name}, NA {na:.3g}, {1e3 * wavelength:.0f} nm"),
        ("voxel", " × ".join(f"{1e3 * step:.4g}" for step in network.spacing) + " nm"),
        ("steps", str(network.steps)),
        ("error", f"{network.error:.0%} of the error without a network, on the training samples"),
    ]
    print_table(rows, align="<<")
    print_lines(f"Wrote {output}. Use it with `diffpsf deconvolve IMAGE --network {output}`.")
