"""`deconvolve_file`: automatic deconvolution from a microscope's file to an OME-TIFF or OME-Zarr.

For each channel, the job decides on the PSF and the solver's settings, and describes those decisions in
notes for the user. Finished tiles go to a workspace, a folder beside the output, so a run can resume.
"""

import dataclasses
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._atomic import atomic_write, lock_output
from .._errors import FileWarning
from .._types import Image, PartialSpacing, Progress
from ..deconvolution._decisions import ChannelDecisions, DeconvolutionOptions
from ..deconvolution._richardson_lucy import check_settings
from ..deconvolution._solver_settings import SolverSettings
from ..deconvolution._tiles import Tiling
from ..deconvolution._wording import describe
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..imaging._convolve import Shape
from ..imaging.modalities._modality import Modality
from ..io._stack import Stack
from ..io._volumes import VolumeSeries, write_ome_tiff
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._alignment import warn_if_aligned
from ._channel_description import ChannelDescription
from ._channels import PsfSource, decide_channels
from ._digest import digest, file_stamps
from ._output_checks import check_disk_space, check_output
from ._tiled_job import MaskedFile, TiledJob
from ._workspace import Workspace, remove_workspace, workspace_folder

_MAX_TILES = 10**6


class _RestorationTuple(NamedTuple):
    iterations: list[int]
    psf_shapes: list[Shape]
    pupils: list[Pupil | None]
    tiles: int
    resumed: int


class Restoration(_RestorationTuple):
    """The summary that `deconvolve_file` returns. Each list has one entry per channel.

    Attributes:
        iterations: The number of Richardson-Lucy iterations.
        psf_shapes: The PSF's (z, y, x) size in voxels.
        pupils: The pupil after any refinement, or None for a sampled PSF or a copied channel.
        tiles: The number of tiles in one volume.
        resumed: The number of tiles, over all volumes, that an earlier run had finished.
        choices: Each setting in words, under a key such as "PSF". This is not part of the tuple.
    """

    choices: list[dict[str, str]]


def deconvolve_file(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    psf: FitResult | ChannelFit | Microscope | Stack | DeconvolutionNetwork,
    *,
    pupil: Pupil | None = None,
    modality: Modality | str | None = None,
    coverslip_plane: float | None = None,
    spacing: PartialSpacing | None = None,  # A step is None if it is unknown.
    channel: int | None = None,
    time: int | None = None,
    scene: int | None = None,
    axes: str | None = None,
    mask: str | os.PathLike[str] | Image | None = None,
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
    """Deconvolve every channel and time point of a file by Richardson-Lucy, in tiles if need be.

    Settings that are None are chosen from each channel's first time point. But if `iterations` is given
    together with either `psf_shape` or a sampled PSF, `background` and `smoothing` default to 0.

    Args:
        source: Any file that `read_stack` reads. `scene` and `axes` are passed on to that function.
        output: An OME-TIFF, or an OME-Zarr if the name ends in .zarr, of float32 in the input's units.
        psf: A fit, a microscope or a sampled PSF, which is put on the image's voxels. A fit takes each
            channel's wavelength from the file, and so does a microscope if there are several channels.
        pupil: The aberrations, if `psf` is a microscope.
        modality: How the image was recorded. The default is the modality of a fit to scanned beads, or
            else the one that the file states, or else widefield.
        coverslip_plane: The plane in which the coverslip is in focus, which may lie outside the stack.
            It matters if the sample's index is not the immersion's. By default the microscope's depth
            is that of the middle plane, and with no depth the stack starts at the coverslip.
        spacing: (dz, dy, dx) in µm, for a file that lacks the voxel size or has it wrong.
        channel: The only channel to deconvolve; all by default. `time` selects a time point likewise.
        mask: A file or an array, of a volume or a plane, with 0 where nothing was measured. NaN and
            patches of zeros in a noisy image are left out anyway.
        iterations: The default is enough to converge or, without smoothing, is found on held-out voxels.
        background: The camera's offset plus any uniform background, in the image's units.
        smoothing: The weight of Good's roughness penalty. `tv` is the weight of total variation.
        psf_shape: The PSF's (z, y, x) size in voxels. The widefield default covers the defocus cone.
        refine: Whether to correct the optics from the image itself, where it gives clear evidence.
        align: Whether to undo the chromatic offsets from the first channel that a `ChannelFit` found.
        network: A network that `train_network` has made for these optics and voxels. A network may
            also be given as `psf`, and then brings its own optics.
        memory: The bytes that one tile may take, on top of Python and JAX themselves.
        scheduler: The address of a `dask.distributed` cluster that shares this file system.
        overwrite: Whether to replace the output, and to discard an unfinished run of another job.
        progress: A callback that receives a description and the fraction that is done.
    """
    output, progress = Path(output), progress or (lambda *_: None)
    check_output(output, [Path(source)], overwrite)
    check_settings(iterations, background or 0, tv, smoothing or 0)
    background = None if background is None else float(background)
    solver_options = iterations, background, float(tv), smoothing
    options = DeconvolutionOptions(*solver_options, psf_shape, refine, float(memory), network)
    psfs, options = PsfSource.from_arguments(psf, pupil, modality, coverslip_plane, options, align)
    with lock_output(output):
        volumes = VolumeSeries.from_file(Path(source), channel, time, scene, axes)
        if spacing is not None:
            volumes = dataclasses.replace(volumes, spacing=tuple(spacing))
        if "deconvolved" in volumes.labels.get("processing", "").lower():  # from the file's header
            advice = "A second pass makes artefacts, so give the raw image."
            message = f"{source} says that it is deconvolved already. {advice}"
            warnings.warn(message, FileWarning, stacklevel=2)
        image = MaskedFile.of(volumes, mask)
        if align:
            warn_if_aligned(volumes)
        # All inputs are known now, and another run may have finished the output in the meantime.
        masks = [image.mask.path, *image.mask.files] if isinstance(image.mask, VolumeSeries) else []
        psf_files = (
            [Path(psf.origin["file"])] if isinstance(psf, Stack) and "file" in psf.origin else []
        )
        check_output(output, [Path(source), *volumes.files, *masks, *psf_files], overwrite)
        check_disk_space(volumes, output)
        request = _request_digest(image, psfs, options)
        workspace = Workspace.resume(output, request, overwrite)
        channels = ChannelDescription.all_in(volumes)
        first_volumes = [image.volume(0, c) for c in range(len(channels))]
        decisions = decide_channels(channels, first_volumes, psfs, options, progress)
        if workspace:
            # A resumed run keeps the saved settings, since another CPU may decide a little differently.
            solvers = [workspace.solver_settings(c) for c in range(len(channels))]
            notes, tiling = workspace.notes, workspace.tiling
        else:
            solvers, notes = [d.solver for d in decisions], [describe(d) for d in decisions]
            tiling = _plan_tiles(volumes, solvers, options.memory)
            if tiling.number_of_tiles > 1 or scheduler or output.suffix.lower() == ".zarr":
                workspace = Workspace.new(output, tiling, notes)
                workspace.create(request, volumes.full_shape, solvers)
        image, resumed = image._replace(volumes=_with_processing_label(volumes, notes)), 0
        if workspace:
            resumed = TiledJob(workspace, image).run(output, scheduler, overwrite, progress)
        else:
            with atomic_write([output], overwrite) as (draft,):
                write_ome_tiff(draft, _untiled_planes(image, decisions, progress), image.volumes)
            remove_workspace(workspace_folder(output))
    shapes = [d.psf_shape for d in decisions]
    pupils = [d.optics and d.optics.pupil for d in decisions]  # A PSF from an image has no optics.
    iteration_counts = [solver.iterations for solver in solvers]
    summary = Restoration(iteration_counts, shapes, pupils, tiling.number_of_tiles, resumed)
    summary.choices = notes
    return summary


def _request_digest(image: MaskedFile, psfs: PsfSource, options: DeconvolutionOptions) -> str:
    """Identify the job, without computed numbers or folder names, so that it can resume anywhere."""
    (volumes, mask), files = image, image.volumes.files
    if isinstance(mask, VolumeSeries):
        files, mask = files + mask.files, None
    part = volumes.scene, volumes.axes, volumes.times[0], volumes.channels[0], volumes.full_shape
    arguments = [psfs.digest_values(), options]
    return digest([file_stamps(files), part, volumes.spacing, mask, arguments])


def _plan_tiles(volumes: VolumeSeries, solvers: list[SolverSettings], memory: float) -> Tiling:
    """Choose tiles that overlap by the `footprint`, the neighbourhood that affects a voxel."""
    footprint = tuple(np.max([solver.footprint for solver in solvers], axis=0).tolist())
    # `added_bytes` is the memory per voxel beyond that of Richardson-Lucy with one PSF.
    added_bytes = max(solver.added_bytes for solver in solvers)
    tiling = Tiling.plan(volumes.shape, footprint, int(memory), added_bytes)
    # The tile of a rotated or magnified channel comes from a larger window, which must fit too.
    growth = max(math.prod(s.window_shape(tiling)) for s in solvers) / math.prod(tiling.window)
    if growth > 1:
        tiling = Tiling.plan(volumes.shape, footprint, int(memory / growth), added_bytes)
    volume_count = math.prod(volumes.full_shape[:2])  # The axes are t, c, z, y, x.
    if tiling.number_of_tiles * volume_count > _MAX_TILES:
        raise ValueError(
            f"{volumes.path} would take over {_MAX_TILES:,} tiles. Raise `memory=`, or pick a part "
            "with `time=` and `channel=`."
        )
    return tiling


def _with_processing_label(volumes: VolumeSeries, notes: list[dict[str, str]]) -> VolumeSeries:
    was_aligned = "aligned" in volumes.labels.get("processing", "").lower()
    label = "Aligned by diffpsf. " * was_aligned + "Deconvolved by diffpsf."
    for channel, phrases in enumerate(notes):
        label += f" Channel {channel}." + "".join(f" {k}: {text}." for k, text in phrases.items())
    return dataclasses.replace(volumes, labels=volumes.labels | {"processing": label})


def _untiled_planes(
    image: MaskedFile, decisions: list[ChannelDecisions], progress: Progress
) -> Iterator[np.ndarray]:
    indices = list(np.ndindex(image.volumes.full_shape[:2]))
    for i, (t, c) in enumerate(indices):

        def report(text: str, fraction: float, i: int = i) -> None:
            progress(f"Volume {i + 1} of {len(indices)}. {text}", (i + fraction) / len(indices))

        solver, volume = decisions[c].solver, image.volume(t, c)
        # Haze is the light from far out of focus. `decisions` already holds that of time point 0.
        haze = solver.haze_and_scale(volume)[0] if t else decisions[c].haze
        yield from solver.restore_whole(volume, haze, report)
