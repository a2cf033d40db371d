"""A scene's volumes, one per time and channel: reading parts of them, and writing them all."""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from .._errors import FileError
from .._types import Steps
from ._open import blaming, open_images
from ._scenes import named, pick, pick_scene
from ._source import Channel
from ._stack import read_voxels, warn_of
from .writers._ome_tiff import Header, write_ome

_MOST_CHANNELS = 4096


@dataclasses.dataclass(frozen=True)
class Volumes:
    """The chosen times and channels of one scene. It holds no open file, so workers can take it."""

    path: Path
    scene: int
    axes: str | None
    times: Sequence[int]
    channels: Sequence[int]
    shape: tuple[int, int, int]
    spacing: Steps
    na: float | None
    n_immersion: float | None
    wavelengths: tuple[float | None, ...]
    names: tuple[str, ...]
    stated: tuple[Channel, ...] = ()
    """All else that the file says of those channels."""
    labels: dict[str, str] = dataclasses.field(default_factory=dict)
    files: tuple[Path, ...] = ()
    """The files or folders that hold the voxels."""

    @classmethod
    def of(
        cls, path: Path, channel: int | None, time: int | None, scene: int | None, axes: str | None
    ) -> "Volumes":
        with open_images(path) as sources:
            scene, one = pick_scene(sources, path, channel, time, scene, axes)

            def chosen(name: str, given: int | None) -> Sequence[int]:
                count = one.size(name[0].upper())
                if given is None:
                    return range(count)
                return (pick(name, given, count, lambda _: "", named(path, [one])),)

            times, channels = chosen("time", time), chosen("channel", channel)
            if len(channels) > _MOST_CHANNELS:
                raise FileError(
                    f"{path} has {len(channels):,} channels. Pick one with --channel, or name its "
                    "axes with --axes."
                )
            read_voxels(path, one, channels[0], times[0], (slice(1),) * 3)
            with blaming(path):
                stated, doubts = one.settle(channels[0], times[0])
        warn_of(path, doubts)
        value, colours = (
            {k: v.value for k, v in stated.items()}.get,
            tuple(map(one.channel, channels)),
        )
        return cls(
            path.absolute(),
            scene,
            axes,
            times,
            channels,
            (one.size("Z"), one.size("Y"), one.size("X")),
            (value("z"), value("y"), value("x")),
            value("na"),
            value("n_immersion"),
            tuple(colour.emission for colour in colours),
            tuple(colour.name for colour in colours),
            colours,
            one.source.labels,
            tuple(file.absolute() for file in one.source.files or [path]),
        )

    @property
    def full_shape(self) -> tuple[int, ...]:
        return len(self.times), len(self.channels), *self.shape

    @property
    def header(self) -> Header:
        """What an output with these volumes says of itself."""
        stated = self.stated or [Channel()] * len(self.names)
        channels = [
            channel._replace(name=name, emission=wavelength)
            for channel, name, wavelength in zip(stated, self.names, self.wavelengths, strict=True)
        ]
        return Header(
            self.full_shape, self.spacing, channels, self.na, self.n_immersion, self.labels
        )

    def read(self, time: int, channel: int, region: tuple[slice, ...] | None = None) -> np.ndarray:
        """A region of a volume. `time` and `channel` count among the chosen ones."""
        # What a lone axis is taken for depends on whether the user picked along it.
        picks = [among[0] if len(among) == 1 else None for among in (self.channels, self.times)]
        with open_images(self.path) as sources:
            _, one = pick_scene(sources, self.path, picks[0], picks[1], self.scene, self.axes)
            return read_voxels(self.path, one, self.channels[channel], self.times[time], region)


def write_ome_tiff(path: Path, planes: Iterable[np.ndarray], volumes: Volumes) -> None:
    """Stream float32 (y, x) planes, in TCZ order, into a TIFF that keeps the volumes' metadata."""
    write_ome(path, planes, np.float32, volumes.header)
