"""`deconvolve_file`: from a microscope's file to a restored one."""

import dataclasses
import math
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._atomic import check_writable, owning, staged
from .._errors import ExistingFileError, FileError, FileWarning
from .._types import Image, Progress, Steps
from ..deconvolution._choices import Choice, Settings, choose, unchanged
from ..deconvolution._richardson_lucy import check_settings
from ..deconvolution._tiles import Tiling
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..imaging._convolve import Shape
from ..imaging.modalities._modality import Modality
from ..io._stack import Stack
from ..io._volumes import Volumes, write_ome_tiff
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._channel_psf import PsfSource
from ._image import MaskedImage
from ._tiled_job import TiledJob
from ._workspace import Workspace, clear, fingerprint, partial_folder

_MOST_TILES = 10**6
_BEST_COMPRESSION = 2


class _Summary(NamedTuple):
    iterations: list[int]
    psf_shapes: list[tuple[int, ...]]
    pupils: list[Pupil | None]
    tiles: int
    resumed: int


class Restoration(_Summary):
    """What was done. Each list has an entry per channel.

    Attributes:
        tiles: Per volume.
        resumed: The tiles that an earlier run had finished.
        choices: Each decision in words, by its subject.
    """

    choices: list[dict[str, str]]


def deconvolve_file(
    source: str | os.PathLike,
    output: str | os.PathLike,
    psf: FitResult | ChannelFit | Microscope | Stack | DeconvolutionNetwork,
    *,
    pupil: Pupil | None = None,
    modality: Modality | str | None = None,
    coverslip_plane: float | None = None,
    spacing: Steps = None,
    channel: int | None = None,
    time: int | None = None,
    scene: int | None = None,
    axes: str | None = None,
    mask: str | os.PathLike | Image | None = None,
    iterations: int | None = None,
    background: float | None = None,
    smoothing: float | None = None,
    tv: float = 0.0,
    psf_shape: Shape | None = None,
    refine: bool = False,
    align: bool = False,
    network: DeconvolutionNetwork | None = None,
    memory: float = 4e9,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Restoration:
    """Restore every channel and time point of a file by `richardson_lucy`, in tiles if need be.

    What is None is chosen from each channel's first time point. A call that gives both the
    iterations and the PSF's size, or a sampled PSF, has no background or smoothing unless it says so.

    Args:
        source: Anything that `read_stack` reads.
        output: An OME-TIFF, or an OME-Zarr if it ends in .zarr. It is float32, in the input's units.
        psf: A fit, optics, or a sampled PSF. It is put on the image's voxels. A fit takes each
            channel's wavelength where the file states it, and so do optics for several channels.
        pupil: The aberrations that go with plain optics.
        modality: How the image was recorded. By default it is as a fit to scanned beads says, or else
            as the file says, or else widefield.
        coverslip_plane: The plane in which the coverslip is in focus, which may lie outside the stack.
            It matters if the sample's index is not the immersion's. By default the microscope's depth
            is that of the middle plane, and with no depth the stack starts at the coverslip.
        spacing: (dz, dy, dx) in µm, for a file that lacks it or has it wrong.
        channel: Only this one; all by default. `time` likewise.
        scene: As for `read_stack`, as is `axes`.
        mask: A file or an array, of a volume or a plane, with 0 where nothing was measured. NaN and
            patches of zeros in a noisy image are left out anyway.
        iterations: Enough for the smoothing to settle, or without any, `best_iterations`.
        background: As for `richardson_lucy`, as are `smoothing` and `tv`.
        psf_shape: The PSF's (z, y, x) size in voxels. A widefield one covers the defocus cone.
        refine: Correct the optics from the image itself, where it gives clear evidence.
        align: With a `ChannelFit`, whose colours each channel picks from, move all onto its first.
        network: One that `train_network` has made for these optics and voxels. It may also be given
            as `psf`, and then brings its own optics.
        memory: The bytes that one tile may take, on top of Python and JAX themselves.
        scheduler: The address of a `dask.distributed` cluster that shares this file system.
        overwrite: Replace the output, and discard an unfinished run of another job.
        progress: Called with a description and the share that is done.
    """
    output, report = Path(output), progress or (lambda description, share: None)
    _check_output(Path(source), output, overwrite)
    check_settings(iterations, background or 0, tv, smoothing or 0)
    background = None if background is None else float(background)
    settings = Settings(
        iterations, background, float(tv), smoothing, psf_shape, refine, float(memory), network
    )
    optics, settings = PsfSource.of(psf, pupil, modality, coverslip_plane, settings, align)
    with owning(output):
        # It may have been finished while this run was starting.
        _check_output(Path(source), output, overwrite)
        volumes = Volumes.of(Path(source), channel, time, scene, axes)
        if spacing is not None:
            volumes = dataclasses.replace(volumes, spacing=tuple(spacing))
        if "deconvolved" in volumes.labels.get("processing", "").lower():
            warnings.warn(
                f"{source} says that it is deconvolved already. A second pass makes artefacts, so "
                "give the raw image.",
                FileWarning,
                stacklevel=2,
            )
        image = MaskedImage.of(volumes, mask)
        _check_room(volumes, output)
        request = fingerprint(image, [optics.identity(), settings])
        work = Workspace.resume(output, request, overwrite)
        choices = _prepare(image, optics, settings, report)
        choices = work.as_begun(choices) if work else choices
        tiling = work.tiling if work else _plan(volumes, choices, settings.memory)
        image, resumed = dataclasses.replace(image, volumes=_labelled(volumes, choices)), 0
        if work or tiling.total > 1 or scheduler or output.suffix.lower() == ".zarr":
            work = work or Workspace.start(output, request, volumes.full_shape, choices, tiling)
            resumed = TiledJob(work, image).run(output, scheduler, overwrite, report)
        else:
            with staged([output], overwrite) as (draft,):
                write_ome_tiff(draft, _planes(image, choices, report), image.volumes)
            clear(partial_folder(output))
    counts, shapes = [c.recipe.iterations for c in choices], [c.psf_shape for c in choices]
    done = Restoration(counts, shapes, [c.pupil for c in choices], tiling.total, resumed)
    done.choices = [choice.notes for choice in choices]
    return done


def _prepare(
    image: MaskedImage, optics: PsfSource, settings: Settings, report: Progress
) -> list[Choice]:
    volumes, several = image.volumes, len(image.volumes.channels) > 1
    # All PSFs come first, so that a mistake in the last channel shows at once.
    psfs = [
        None
        if several and channel.modality == "brightfield"
        else optics.for_channel(volumes, c, settings)
        for c, channel in enumerate(volumes.header.channels)
    ]
    spacing = (volumes.spacing[0] or 1.0, *volumes.spacing[1:])
    choices = [
        unchanged("it is not fluorescence")
        if psf is None
        else choose(image.volume(0, c), psf, spacing, settings, report)
        for c, psf in enumerate(psfs)
    ]
    return [
        one if psfs[c] is None else optics.aligned(one, volumes, c) for c, one in enumerate(choices)
    ]


def _plan(volumes: Volumes, choices: list[Choice], memory: float) -> Tiling:
    largest = tuple(np.max([choice.recipe.reach for choice in choices], axis=0).tolist())
    tiling = Tiling.plan(
        volumes.shape, largest, int(memory), max(c.recipe.extra_bytes for c in choices)
    )
    if tiling.total * math.prod(volumes.full_shape[:2]) > _MOST_TILES:
        raise ValueError(
            f"{volumes.path} would take over {_MOST_TILES:,} tiles. Raise --memory, or pick a part "
            "with --time and --channel."
        )
    return tiling


def _labelled(volumes: Volumes, choices: list[Choice]) -> Volumes:
    """With all that was chosen, for the output's metadata."""
    lines = (
        f" Channel {number}. "
        + ". ".join(f"{subject}: {text}" for subject, text in choice.notes.items())
        + "."
        for number, choice in enumerate(choices)
    )
    labels = volumes.labels | {"processing": "Deconvolved by diffpsf." + "".join(lines)}
    return dataclasses.replace(volumes, labels=labels)


def _planes(image: MaskedImage, choices: list[Choice], report: Progress) -> Iterator[np.ndarray]:
    """Of the whole output, if each volume fits into memory."""
    shape, region = image.volumes.full_shape[:2], tuple(slice(0, n) for n in image.volumes.shape)
    for i, (t, c) in enumerate(np.ndindex(shape)):

        def tick(text: str, share: float, i: int = i) -> None:
            report(f"Volume {i + 1} of {math.prod(shape)}. {text}", (i + share) / math.prod(shape))

        recipe, volume, haze = choices[c].recipe, image.volume(t, c), choices[c].haze
        yield from recipe(volume, region, recipe.haze(volume) if t or haze is None else haze, tick)


def _check_room(volumes: Volumes, output: Path) -> None:
    """A Zarr is compressed, and may be partly written, so only the hopeless is refused."""
    size, disk = 4 * math.prod(volumes.full_shape), shutil.disk_usage(output.absolute().parent)
    if size > (_BEST_COMPRESSION * disk.total if output.suffix.lower() == ".zarr" else disk.free):
        raise FileError(
            f"{output} would take {size / 1e9:,.1f} GB, and its disk has {disk.free / 1e9:,.1f} GB "
            "free. Choose another place, or pick a part with --time and --channel."
        )


def _check_output(source: Path, output: Path, overwrite: bool) -> None:
    if output.suffix.lower() not in (".tif", ".tiff", ".zarr"):
        raise ValueError(f"{output} must end in .ome.tif or .ome.zarr.")
    if output.resolve() == source.resolve() or output.resolve() in source.resolve().parents:
        raise ValueError(f"{output} would replace the image itself. Choose another name.")
    if output.suffix.lower() != ".zarr":
        check_writable([output], overwrite)
        return
    check_writable([partial_folder(output) / "job.json"], True)
    zarr = any((output / marker).exists() for marker in (".zgroup", "zarr.json"))
    if output.exists() and not (overwrite and zarr):
        cure = ", or replace it with --overwrite" if zarr else ""
        raise ExistingFileError(f"{output} exists already. Choose another place{cure}.")
