"""OME-Zarr of version 0.4, which every reader of the format knows."""

import itertools
from pathlib import Path

from ..._types import Foreign
from .._source import need
from ._ome_tiff import Header

_HUES = {0.49: "0000FF", 0.56: "00FF00", 0.64: "FF0000", float("inf"): "FF00FF"}
"""The colour in which viewers show an emission up to each wavelength in µm."""


def create_zarr(folder: Path, shape: tuple[int, ...], chunk: tuple[int, ...]) -> None:
    """A group with the empty float32 array "0". Each chunk is a part of one plane."""
    group = need("zarr", "Zarr", "tiles").open_group(folder, mode="w", zarr_format=2)
    group.create_array(
        "0",
        shape=shape,
        chunks=(1, 1, 1, *chunk),
        dtype="float32",
        compressors={"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1},
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )


def describe_zarr(folder: Path, header: Header, peaks: list[float]) -> None:
    """Make that group an image. `peaks` are the values that viewers show as brightest."""
    space = [
        {"name": name, "type": "space"} | ({"unit": "micrometer"} if step else {})
        for name, step in zip("zyx", header.spacing, strict=True)
    ]
    scale = {"type": "scale", "scale": [1.0, 1.0, *(abs(step or 1.0) for step in header.spacing)]}
    pyramid = {
        "version": "0.4",
        "name": "image",
        "axes": [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}, *space],
        "datasets": [{"path": "0", "coordinateTransformations": [scale]}],
    }
    shown = list(itertools.starmap(_shown, zip(header.channels, peaks, strict=True)))
    # The format has no place for these, and its scales must be positive.
    own = {
        "na": header.na,
        "n_immersion": header.n_immersion,
        "wavelengths": [channel.emission for channel in header.channels],
        "names": [channel.name for channel in header.channels],
        "z_falls": (header.spacing[0] or 0) < 0,
        "labels": dict(header.labels),
    }
    need("zarr", "Zarr", "tiles").open_group(folder, mode="r+").attrs.update(
        {"multiscales": [pyramid], "omero": {"version": "0.4", "channels": shown}, "diffpsf": own}
    )


def _shown(channel: Foreign, peak: float) -> dict:
    hues = (hue for limit, hue in _HUES.items() if channel.emission and channel.emission < limit)
    window = {"min": 0.0, "max": peak or 1.0, "start": 0.0, "end": peak or 1.0}
    return {"label": channel.name, "color": next(hues, "FFFFFF"), "window": window, "active": True}
