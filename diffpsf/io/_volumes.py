"""A scene's volumes, one per time and channel: reading parts of them, and writing them all."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import tifffile

from .._types import Foreign, Steps
from ._open import open_images
from ._stack import pick_scene, read_region, warn_of_guess


@dataclasses.dataclass(frozen=True)
class Volumes:
    """The chosen times and channels of one scene. It holds no open file, so workers can take it."""

    path: Path
    scene: int
    axes: str | None
    times: tuple[int, ...]
    channels: tuple[int, ...]
    shape: tuple[int, int, int]
    spacing: Steps
    na: float | None
    n_immersion: float | None
    wavelengths: tuple[float | None, ...]
    names: tuple[str, ...]

    @classmethod
    def of(
        cls, path: Path, channel: int | None, time: int | None, scene: int | None, axes: str | None
    ) -> "Volumes":
        with open_images(path) as sources:
            scene, one = pick_scene(sources, path, channel, time, scene, axes)
        warn_of_guess(path, one)
        channels = tuple(range(one.size("C"))) if channel is None else (channel,)
        names, wavelengths = zip(*map(one.channel, channels), strict=True)
        volumes = cls(
            path.absolute(),
            scene,
            axes,
            tuple(range(one.size("T"))) if time is None else (time,),
            channels,
            (one.size("Z"), one.size("Y"), one.size("X")),
            one.source.spacing,
            one.source.na,
            one.source.n_immersion,
            wavelengths,
            names,
        )
        volumes.read(0, 0, (slice(1),) * 3)
        return volumes

    @property
    def full_shape(self) -> tuple[int, ...]:
        return len(self.times), len(self.channels), *self.shape

    def read(self, time: int, channel: int, region: tuple[slice, ...] | None = None) -> np.ndarray:
        """A region of a volume. `time` and `channel` count among the chosen ones."""
        picks = self.channels[channel], self.times[time], self.scene
        return read_region(self.path, *picks, self.axes, region)[0].data


def write_ome_tiff(path: Path, planes: Iterator[np.ndarray], volumes: Volumes) -> None:
    """Stream the (y, x) planes, in TCZ order, into a TIFF that keeps the volumes' metadata."""
    dz, dy, dx = volumes.spacing
    channel: dict[str, Sequence[Foreign]] = {}
    if all(volumes.names):
        channel["Name"] = volumes.names
    if all(volumes.wavelengths):
        channel["EmissionWavelength"] = [round(1e3 * w, 3) for w in volumes.wavelengths if w]
    meta = {"axes": "TCZYX", "PhysicalSizeY": dy, "PhysicalSizeX": dx, "Channel": channel}
    if dz:
        positions = np.tile(
            np.arange(volumes.shape[0]) * dz, len(volumes.times) * len(volumes.channels)
        )
        meta |= {"PhysicalSizeZ": abs(dz), "Plane": {"PositionZ": positions.round(9).tolist()}}
    tifffile.imwrite(
        path,
        planes,
        shape=volumes.full_shape,
        dtype=np.float32,
        ome=True,
        bigtiff=bool(np.prod(volumes.full_shape) > 2**29),
        photometric="minisblack",
        metadata=meta,
    )
    if volumes.na:
        # tifffile has no keys for the objective, so add it to the XML.
        index = f' RefractiveIndex="{volumes.n_immersion}"' if volumes.n_immersion else ""
        objective = f'<Objective ID="Objective:0" LensNA="{volumes.na}"/>'
        lens = f'<Instrument ID="Instrument:0">{objective}</Instrument>'
        used = f'<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0"{index}/>'
        xml = str(tifffile.tiffcomment(path)).replace("<Image ", lens + "<Image ", 1)
        tifffile.tiffcomment(path, xml.replace("<Pixels ", used + "<Pixels ", 1).encode())


def ome_zarr_attributes(volumes: Volumes) -> dict[str, Foreign]:
    """The attributes that make a group with the array "0" an OME-Zarr image, version 0.4."""
    space = [
        {"name": name, "type": "space"} | ({"unit": "micrometer"} if step else {})
        for name, step in zip("zyx", volumes.spacing, strict=True)
    ]
    scale = {"type": "scale", "scale": [1.0, 1.0, *(step or 1.0 for step in volumes.spacing)]}
    pyramid = {
        "version": "0.4",
        "axes": [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}, *space],
        "datasets": [{"path": "0", "coordinateTransformations": [scale]}],
    }
    optics = {
        name: getattr(volumes, name) for name in ("na", "n_immersion", "wavelengths", "names")
    }
    return {"multiscales": [pyramid], "diffpsf": optics}
