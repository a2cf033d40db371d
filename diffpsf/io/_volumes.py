"""A series of volumes in a file, one for each time point and channel, that is read piece by piece."""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from .._errors import FileError
from .._types import PartialSpacing
from ._open import as_file_errors, open_images
from ._scenes import pick_index, pick_scene
from ._source import ChannelMetadata
from ._stack import read_voxels, warn_about_file
from .writers._tiff import OutputHeader, write_ome

_MAX_CHANNELS = 4096


@dataclasses.dataclass(frozen=True)
class VolumeSeries:
    """The selected time points and channels of one scene (one image or stage position of a file).

    No file is held open, so the object can be sent to worker processes. Lengths are in µm.
    """

    path: Path
    scene: int
    axes: str | None  # The user's letters for the file's axes, such as "CZYX", if any were given.
    times: Sequence[int]
    channels: Sequence[int]
    shape: tuple[int, int, int]
    spacing: PartialSpacing  # (dz, dy, dx), with None for a step that the file does not give.
    na: float | None
    n_immersion: float | None
    wavelengths: tuple[float | None, ...]  # Each selected channel's emission wavelength.
    names: tuple[str, ...]  # Each selected channel's name.
    channel_metadata: tuple[ChannelMetadata, ...] = ()
    """The metadata of the selected channels. `wavelengths` and `names` take precedence over it."""
    labels: dict[str, str] = dataclasses.field(default_factory=dict)  # Date, objective and so on.
    files: tuple[Path, ...] = ()  # The files or folders that hold the voxels.

    @classmethod
    def from_file(
        cls, path: Path, channel: int | None, time: int | None, scene: int | None, axes: str | None
    ) -> "VolumeSeries":
        """Read the metadata of a file. A `channel` or `time` of None selects all of them."""
        with open_images(path) as sources:
            scene, image = pick_scene(sources, path, channel, time, scene, axes)  # index and image

            def select(name: str, index: int | None, count: int) -> Sequence[int]:
                if index is None:
                    return range(count)
                return (pick_index(name, index, count, path, [image]),)  # This checks the range.

            times = select("time", time, image.size("T"))
            channels = select("channel", channel, image.size("C"))
            if len(channels) > _MAX_CHANNELS:
                remedy = "Pick one with `channel=`, or name its axes with `axes=`."
                raise FileError(f"{path} has {len(channels):,} channels. {remedy}")
            # Reading one voxel reveals an undecodable file before any long work starts.
            read_voxels(path, image, channels[0], times[0], (slice(1),) * 3)
            with as_file_errors(path):
                numbers, messages = image.numbers_and_warnings(channels[0], times[0])
        warn_about_file(path, messages)
        values = {key: number.value for key, number in numbers.items()}  # Voxel steps and optics.
        metadata = tuple(map(image.channel, channels))
        selection = path.absolute(), scene, axes, times, channels
        shape = image.size("Z"), image.size("Y"), image.size("X")
        spacing = values.get("z"), values.get("y"), values.get("x")
        optics = values.get("na"), values.get("n_immersion")
        per_channel = tuple(m.emission for m in metadata), tuple(m.name for m in metadata), metadata
        files = tuple(file.absolute() for file in image.source.files or [path])
        return cls(*selection, shape, spacing, *optics, *per_channel, image.source.labels, files)

    @property
    def full_shape(self) -> tuple[int, ...]:
        return len(self.times), len(self.channels), *self.shape

    @property
    def header(self) -> OutputHeader:
        infos = self.channel_metadata or [ChannelMetadata()] * len(self.names)
        channels = [
            info._replace(name=name, emission=wavelength)
            for info, name, wavelength in zip(infos, self.names, self.wavelengths, strict=True)
        ]
        optics = self.na, self.n_immersion
        return OutputHeader(self.full_shape, self.spacing, channels, *optics, self.labels)

    def read(self, time: int, channel: int, region: tuple[slice, ...] | None = None) -> np.ndarray:
        """Read the (z, y, x) slices `region`. `time` and `channel` index into `times` and `channels`."""
        # In a file without a z axis, the channel or time axis may be taken for z, unless the user picked
        # an index along it. The file must therefore be reopened with the same picks.
        picks = [each[0] if len(each) == 1 else None for each in (self.channels, self.times)]
        with open_images(self.path) as sources:
            _, image = pick_scene(sources, self.path, picks[0], picks[1], self.scene, self.axes)
            return read_voxels(self.path, image, self.channels[channel], self.times[time], region)


def write_ome_tiff(path: Path, planes: Iterable[np.ndarray], volumes: VolumeSeries) -> None:
    """Stream float32 (y, x) planes, in TCZ order, into a TIFF with the metadata of `volumes`."""
    write_ome(path, planes, np.float32, volumes.header)
