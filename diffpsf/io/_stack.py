"""Reading one (z, y, x) volume, with its metadata, from a microscope's file."""

import dataclasses
import math
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import FileError, FileWarning
from .._types import PartialSpacing
from ._open import as_file_errors, open_images
from ._scenes import Scene, pick_index, pick_scene

MAX_STACK_VOXELS = 2**31


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
    """A volume with the metadata of its file. A value that the file does not give is None.

    Attributes:
        data: The voxels, indexed (z, y, x), with the file's own values and dtype.
        spacing: The voxel size (dz, dy, dx) in µm. dz is negative for a scan that ran backwards.
        na: The numerical aperture of the objective.
        wavelength: The emission wavelength of the channel, in µm.
        n_immersion: The refractive index of the immersion medium.
        origin: The "file" that was read, and the indices of its "channel", "time" and "scene".
        excitation: The excitation wavelength of the channel, in µm.
        modality: "widefield", "confocal", "spinning-disk", "two-photon", "light-sheet", "sted" or
            "brightfield".
        pinhole: The size of the confocal pinhole, in Airy units.
        labels: Texts under "channel", "acquired" (ISO 8601), "microscope", "objective" or "processing".
        headers: The part of the file that gave "na", "n_immersion" and each of the steps "z", "y", "x".
    """

    data: np.ndarray = dataclasses.field(repr=False)
    spacing: PartialSpacing = (None, None, None)  # Any of the three steps may be unknown.
    na: float | None = None
    wavelength: float | None = None
    n_immersion: float | None = None
    origin: dict[str, Any] = dataclasses.field(default_factory=dict)
    excitation: float | None = None
    modality: str | None = None
    pinhole: float | None = None
    labels: dict[str, str] = dataclasses.field(default_factory=dict)
    headers: dict[str, str] = dataclasses.field(default_factory=dict)


def read_stack(
    path: str | os.PathLike[str],
    channel: int | None = None,
    time: int | None = None,
    scene: int | None = None,
    *,
    axes: str | None = None,
) -> Stack:
    """Read one volume, and only its planes, from any of the formats in docs/files.md.

    Args:
        path: A file, a folder of TIFF planes, or an OME-Zarr folder.
        channel: The channel, counted from 0. It is needed only if the file has several.
        time: The time point, likewise.
        scene: The series, stage position, tile or dataset, likewise.
        axes: The meaning of the file's axes, such as "CZYX", if the file omits or mislabels them.

    Raises:
        FileError: The file cannot be read, or one of the arguments above is needed.

    Warns:
        FileWarning: The file is ambiguous, or contradicts itself.
    """
    stack, messages = read_region(Path(path), channel, time, scene, axes, None)
    warn_about_file(path, messages)
    return stack


def warn_about_file(path: str | os.PathLike[str], messages: Iterable[str]) -> None:
    """Issue a warning for each message, which continues a sentence that starts with the path."""
    for message in messages:
        warnings.warn(f"{path} {message}.", FileWarning, stacklevel=3)


def read_region(
    path: Path,
    channel: int | None,
    time: int | None,
    scene: int | None,
    axes: str | None,
    region: tuple[slice, ...] | None,
) -> tuple[Stack, list[str]]:
    """Return the (z, y, x) slices `region` of a stack (all if None), and warnings about the file."""
    with open_images(path) as sources:
        # `scene` numbers one of the file's images, whose `source` holds metadata and reads voxels.
        scene, image = pick_scene(sources, path, channel, time, scene, axes)
        n_channels, n_times = image.size("C"), image.size("T")
        channel = pick_index("channel", channel, n_channels, path, [image], image.describe_channel)
        time = pick_index("time", time, n_times, path, [image])
        data = read_voxels(path, image, channel, time, region)
        with as_file_errors(path):  # Each voxel step or optical value comes with its header's name.
            numbers, messages = image.numbers_and_warnings(channel, time)

    values, info = {key: number.value for key, number in numbers.items()}, image.channel(channel)
    stack = Stack(
        data,
        spacing=(values.get("z"), values.get("y"), values.get("x")),
        na=values.get("na"),
        wavelength=info.emission,
        n_immersion=values.get("n_immersion"),
        origin={"file": str(path), "channel": channel, "time": time, "scene": scene},
        excitation=info.excitation,
        modality=info.modality,
        pinhole=info.pinhole,
        labels=image.source.labels | ({"channel": info.name} if info.name else {}),
        headers={key: number.header for key, number in numbers.items()},
    )
    return stack, messages


def read_voxels(
    path: Path, scene: Scene, channel: int, time: int, region: tuple[slice, ...] | None
) -> np.ndarray:
    """Return a region of one volume as a new, writable (z, y, x) array in native byte order."""
    slices = dict(zip("ZYX", region or (slice(None),) * 3, strict=True))
    shape = tuple(len(range(scene.size(axis))[part]) for axis, part in slices.items())
    if math.prod(shape) > MAX_STACK_VOXELS:
        raise FileError(
            f"{path} holds a stack of {shape}, which is too large: the limit is "
            f"{MAX_STACK_VOXELS:,} voxels. Crop it to the beads first."
        )
    with as_file_errors(path):  # `source_index` gives an index in the order of the file's own axes.
        data = np.asarray(scene.source.read(scene.source_index(channel, time, slices)))
        order = [axis for axis in scene.axes if axis in "ZYX"]
        data = data.transpose([order.index(axis) for axis in "ZYX" if axis in order]).reshape(shape)
    return np.require(data, data.dtype.newbyteorder("="), ["C_CONTIGUOUS", "OWNDATA", "WRITEABLE"])
