"""Writing OME-Zarr in version 0.4, which every reader of the format understands."""

from pathlib import Path

from .._source import ChannelMetadata, import_optional
from ._tiff import OutputHeader

_DISPLAY_COLOURS = {0.49: "0000FF", 0.56: "00FF00", 0.64: "FF0000", float("inf"): "FF00FF"}
"""The RGB colour in which viewers show a channel, by the upper limit of its emission in µm."""


def create_zarr(folder: Path, shape: tuple[int, ...], chunk: tuple[int, ...]) -> None:
    """Create a group with the empty float32 (t, c, z, y, x) array "0", in (y, x) chunks of `chunk`."""
    zarr = import_optional("zarr", "Zarr", install_group="tiles")
    zarr.open_group(folder, mode="w", zarr_format=2).create_array(
        "0",
        shape=shape,
        chunks=(1, 1, 1, *chunk),
        dtype="float32",
        compressors={"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1},
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )


def write_zarr_metadata(folder: Path, header: OutputHeader, peaks: list[float]) -> None:
    """Turn a group from `create_zarr` into an image. `peaks` has each channel's display maximum."""
    space = [  # A step of `header.spacing` is in µm, or None if it is unknown.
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
    displays = [_display_settings(*pair) for pair in zip(header.channels, peaks, strict=True)]
    omero = {"version": "0.4", "channels": displays}  # the format's name for display settings
    # OME-Zarr has no place for these values, and its scales must be positive.
    custom = {
        "na": header.na,
        "n_immersion": header.n_immersion,
        "wavelengths": [channel.emission for channel in header.channels],
        "names": [channel.name for channel in header.channels],
        "z_falls": (header.spacing[0] or 0) < 0,  # whether z decreases from plane to plane
        "labels": dict(header.labels),  # texts, such as the objective's name and the date
    }
    group = import_optional("zarr", "Zarr", install_group="tiles").open_group(folder, mode="r+")
    group.attrs.update({"multiscales": [pyramid], "omero": omero, "diffpsf": custom})


def _display_settings(channel: ChannelMetadata, peak: float) -> dict[str, object]:
    emission = channel.emission  # the wavelength in µm, or None
    rgb = (colour for limit, colour in _DISPLAY_COLOURS.items() if emission and emission < limit)
    window = {"min": 0.0, "max": peak or 1.0, "start": 0.0, "end": peak or 1.0}
    return {"label": channel.name, "color": next(rgb, "FFFFFF"), "window": window, "active": True}
