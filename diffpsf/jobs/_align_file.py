"""`align_file`: correcting the chromatic offsets in a microscope's file, without deconvolving it."""

import dataclasses
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._atomic import atomic_write, lock_output, move_into_place
from .._types import PartialSpacing, Progress
from ..deconvolution._volume import whole_region
from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult
from ..fitting._widths import BeadWidths
from ..io._open import open_images
from ..io._scenes import SceneList
from ..io._source import import_optional
from ..io._volumes import VolumeSeries, write_ome_tiff
from ..io.writers._ome_zarr import create_zarr, write_zarr_metadata
from ..numerics._remap import VoxelMap, remap
from ._alignment import ChannelMove, plan_move, warn_if_aligned
from ._channel_description import ChannelDescription
from ._output_checks import check_disk_space, check_output

_MAX_ZARR_CHUNK = 2048  # pixels along y and x
_MIN_COVERAGE = 1e-6  # A voxel that the source covers less than this was not measured.


class Alignment(NamedTuple):
    """What `align_file` did to one scene. Each list has one entry per channel.

    Attributes:
        output: The file that was written.
        notes: How the channel was moved, in words.
        light_lost: The fraction of the channel's counts, background included, that left the frame.
    """

    output: Path
    notes: list[str]
    light_lost: list[float]


def align_file(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    beads: ChannelFit[FitResult | BeadWidths],
    *,
    spacing: PartialSpacing | None = None,
    channel: int | None = None,
    time: int | None = None,
    scene: int | None = None,
    axes: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[Alignment]:
    """Move every channel of a file onto the beads' first colour, and return a summary of each scene.

    Light is conserved unless it leaves the frame. Voxels for which nothing was recorded are 0.

    Args:
        source: Any file that `read_stack` reads. `axes` is passed on to that function.
        output: An OME-TIFF, or an OME-Zarr if the name ends in .zarr, of float32 in the input's units.
            Several scenes, such as stage positions, get a file each, as in "out-scene-0.ome.tif".
        beads: The result of `fit_channels` or `measure_channels`. Each channel of the image is moved
            as the beads of the nearest wavelength, taking the image's centre for that of their field.
        spacing: (dz, dy, dx) in µm, with None for each step that the file has right.
        channel: The only channel to write; all by default. `time` and `scene` select likewise.
        overwrite: Whether to replace the output.
        progress: A callback that receives a description and the fraction that is done.
    """
    if not isinstance(beads, ChannelFit) or len(beads.channels) < 2:
        remedy = "Fit a stack of beads with two or more channels, and give the whole result."
        raise ValueError(f"Aligning needs beads in several colours. {remedy}")
    for status in sorted({colour.status for colour in beads.channels if not colour.converged}):
        warnings.warn(
            f"The beads' fit is unreliable ({status}), and so are its offsets.", stacklevel=2
        )
    source, output, report = Path(source), Path(output), progress or (lambda *_: None)
    with open_images(source) as images:
        scenes = range(SceneList(images, axes).count) if scene is None else [scene]
    jobs = []
    for number in scenes:  # All are checked first, so that a mistake in the last shows at once.
        volumes = VolumeSeries.from_file(source, channel, time, number, axes)
        steps = zip(spacing or volumes.spacing, volumes.spacing, strict=True)
        volumes = dataclasses.replace(volumes, spacing=tuple(new or old for new, old in steps))
        stem = output.stem.removesuffix(".ome")
        suffix = f"-scene-{number}" * (len(scenes) > 1) + output.name.removeprefix(stem)
        check_output(path := output.with_name(stem + suffix), [source, *volumes.files], overwrite)
        warn_if_aligned(volumes)
        jobs.append((volumes, [_plan(beads, c) for c in ChannelDescription.all_in(volumes)], path))
    results = []
    for i, (volumes, moves, path) in enumerate(jobs):

        def report_scene(text: str, fraction: float, i: int = i) -> None:
            report(f"Scene {i}. " * (len(jobs) > 1) + text, (i + fraction) / len(jobs))

        results.append(_align_scene(volumes, moves, path, overwrite, report_scene))
    return results


def _plan(beads: ChannelFit[FitResult | BeadWidths], channel: ChannelDescription) -> ChannelMove:
    if channel.metadata.modality == "brightfield":
        return ChannelMove(np.zeros((3, 3)), "copied unchanged, since it is not fluorescence")
    if not channel.metadata.emission and channel.number in beads.skipped:
        reason = f"the beads' channel {channel.number} was skipped"
        warnings.warn(f"{channel.title} is not moved, since {reason}.", stacklevel=2)
        return ChannelMove(np.zeros((3, 3)), f"copied unchanged, since {reason}")
    return plan_move(beads, channel)


def _align_scene(
    volumes: VolumeSeries,
    moves: list[ChannelMove],
    output: Path,
    overwrite: bool,
    progress: Progress,
) -> Alignment:
    (recorded, kept, peaks), notes = np.zeros((3, len(moves))), [move.note for move in moves]

    def planes() -> Iterator[np.ndarray]:
        indices = list(np.ndindex(volumes.full_shape[:2]))
        for i, (t, c) in enumerate(indices):
            progress(f"Volume {i + 1} of {len(indices)}", i / len(indices))
            volume = volumes.read(t, c).astype(np.float32)
            moved, before, after = _move_volume(volume, moves[c].shift)
            recorded[c], kept[c] = recorded[c] + before, kept[c] + after
            peaks[c] = np.max(moved, initial=peaks.item(c), where=np.isfinite(moved))
            yield from moved

    label = "".join(f" Channel {c}: {note}." for c, note in enumerate(notes))
    label = f"{volumes.labels.get('processing', '')} Aligned by diffpsf.{label}".strip()
    labelled = dataclasses.replace(volumes, labels=volumes.labels | {"processing": label})
    with lock_output(output):
        check_disk_space(volumes, output)
        if output.suffix.lower() != ".zarr":
            with atomic_write([output], overwrite) as (draft,):
                write_ome_tiff(draft, planes(), labelled)
        else:
            with tempfile.TemporaryDirectory(".part", ".diffpsf-", output.parent) as folder:
                draft, shape = Path(folder) / "image", volumes.full_shape
                create_zarr(draft, shape, tuple(min(n, _MAX_ZARR_CHUNK) for n in shape[3:]))
                array = import_optional("zarr", "Zarr", "tiles").open_array(draft / "0", mode="r+")
                for index, plane in zip(np.ndindex(shape[:3]), planes(), strict=True):
                    array[index] = plane
                write_zarr_metadata(draft, labelled.header, peaks.tolist())
                move_into_place([draft], [output], overwrite)
    lost = np.divide(recorded - kept, recorded, out=np.zeros(len(moves)), where=recorded > 0)
    return Alignment(output, notes, np.clip(lost, 0, 1).tolist())


def _move_volume(
    volume: Float[np.ndarray, "z y x"], shift: VoxelMap
) -> tuple[Float[np.ndarray, "z y x"], float, float]:
    """Return the moved volume, the sum of the source, and the part of that which stayed in the frame."""
    unmeasured, whole = ~np.isfinite(volume), whole_region(volume.shape)
    if not shift.any():
        return volume, 0.0, 0.0
    volume[unmeasured] = 0
    moved = remap(volume, shift, whole, whole)
    before, after = float(volume.sum(dtype=float)), float(moved.sum(dtype=float))
    # A voxel at the border may be only partly covered by the source. The rest of it gets the level of
    # the source's border, or else a camera's offset would come out as a dark rim or a dark first plane.
    faces = [volume.take([0, -1], axis).ravel() for axis, n in enumerate(volume.shape) if n > 1]
    if level := float(np.median(np.concatenate(faces or [volume.ravel()]))):
        planes, (y, x) = len(volume), np.indices(volume.shape[1:])
        one_plane, lateral_shift = (slice(0, 1), *whole[1:]), shift * [[0], [1], [1]]
        lateral = remap(np.ones((1, *y.shape)), lateral_shift, one_plane, one_plane)[0]
        full, dz = (
            abs(np.linalg.det(np.eye(2) + shift[1:, 1:])),
            np.tensordot(shift[0], [y**0, y, x], 1),
        )
        for z, plane in enumerate(moved):
            covered = lateral * np.clip(np.minimum(z + dz + 1, planes - z - dz), 0, 1)
            is_partial = (covered > _MIN_COVERAGE) & (covered < full * (1 - 100 * _MIN_COVERAGE))
            plane[is_partial] += level * (full - covered[is_partial])
    if unmeasured.any():
        moved[remap(unmeasured.astype(np.float32), shift, whole, whole) > _MIN_COVERAGE] = np.nan
    return moved, before, after
