"""`read_stack`: one (z, y, x) volume from a microscope's file."""

import dataclasses
import math
import os
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._errors import FileError, FileWarning
from ._open import blaming, open_images
from ._scenes import Scene, named, pick, pick_scene
from ._source import Spacing

MAX_STACK_VOXELS = 2**31


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
    """A volume, and what its file says about it. Whatever the file does not say is None.

    Attributes:
        data: (z, y, x), with the file's own values and type.
        spacing: (z, y, x) in µm. z is negative for a scan that ran backwards.
        na: The objective's numerical aperture.
        wavelength: The channel's emission, in µm.
        n_immersion: The immersion's refractive index.
        origin: The file, and the channel, time and scene that were read.
        excitation: The channel's exciting wavelength, in µm.
        modality: "widefield", "confocal", "spinning-disk", "two-photon", "light-sheet", "sted" or
            "brightfield".
        pinhole: In Airy units.
        labels: Any of "channel", "acquired" (ISO 8601), "microscope", "objective" and "processing".
        headers: Where in the file "z", "y", "x", "na" and "n_immersion" were found.
    """

    data: np.ndarray = dataclasses.field(repr=False)
    spacing: Spacing = (None, None, None)
    na: float | None = None
    wavelength: float | None = None
    n_immersion: float | None = None
    origin: dict = dataclasses.field(default_factory=dict)
    excitation: float | None = None
    modality: str | None = None
    pinhole: float | None = None
    labels: dict[str, str] = dataclasses.field(default_factory=dict)
    headers: dict[str, str] = dataclasses.field(default_factory=dict)


def read_stack(
    path: str | os.PathLike,
    channel: int | None = None,
    time: int | None = None,
    scene: int | None = None,
    *,
    axes: str | None = None,
) -> Stack:
    """Read one volume, and only its planes, from any of the formats in docs/files.md.

    Args:
        path: A file, a folder of TIFF planes, or an OME-Zarr folder.
        channel: Counted from 0. It is needed only if the file has several, as are the next two.
        time: The time point.
        scene: The series, stage position, tile or dataset.
        axes: The meaning of the file's axes, such as "CZYX", where it is missing or wrong.

    Raises:
        FileError: The file cannot be read, or one of the arguments above is needed.

    Warns:
        FileWarning: The file is ambiguous, or contradicts itself.
    """
    stack, doubts = read_region(Path(path), channel, time, scene, axes, None)
    warn_of(path, doubts)
    return stack


def warn_of(path: str | os.PathLike, doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(f"{path} {doubt}.", FileWarning, stacklevel=3)


def read_region(
    path: Path,
    channel: int | None,
    time: int | None,
    scene: int | None,
    axes: str | None,
    region: tuple[slice, ...] | None,
) -> tuple[Stack, list[str]]:
    """The stack in the (z, y, x) slices of `region`, or all if that is None, and any doubts."""
    with open_images(path) as sources:
        scene, one = pick_scene(sources, path, channel, time, scene, axes)
        channel = pick("channel", channel, one.size("C"), one.describe_channel, named(path, [one]))
        time = pick("time", time, one.size("T"), lambda _: "", named(path, [one]))
        data = read_voxels(path, one, channel, time, region)
        with blaming(path):
            stated, doubts = one.settle(channel, time)

    value, colour = {what: found.value for what, found in stated.items()}.get, one.channel(channel)
    stack = Stack(
        data,
        (value("z"), value("y"), value("x")),
        value("na"),
        colour.emission,
        value("n_immersion"),
        {"file": str(path), "channel": channel, "time": time, "scene": scene},
        colour.excitation,
        colour.modality,
        colour.pinhole,
        one.source.labels | ({"channel": colour.name} if colour.name else {}),
        {what: found.where for what, found in stated.items()},
    )
    return stack, doubts


def read_voxels(
    path: Path, one: Scene, channel: int, time: int, region: tuple[slice, ...] | None
) -> np.ndarray:
    spans = dict(zip("ZYX", region or (slice(None),) * 3, strict=True))
    shape = tuple(len(range(one.size(axis))[span]) for axis, span in spans.items())
    if math.prod(shape) > MAX_STACK_VOXELS:
        raise FileError(
            f"{path} holds a stack of {shape}, which is too large: the limit is "
            f"{MAX_STACK_VOXELS:,} voxels. Crop it to the beads first."
        )
    with blaming(path):
        data = np.array(
            one.source.read(one.locate(channel, time, {**spans})), copy=None, subok=False
        )
        kept = [axis for axis in one.axes if axis in "ZYX"]
        data = data.transpose([kept.index(axis) for axis in "ZYX" if axis in kept]).reshape(shape)
    return np.require(data, data.dtype.newbyteorder("="), ["C", "O", "W"])
