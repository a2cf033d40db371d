"""Micro-Manager's additions: its stacks and NDTiff sets, and the JSON on every plane."""

import tifffile

from ...._types import Foreign
from ..._source import Channel, Positions, Source
from ..._units import finite
from ..._vocabulary import moment
from ._container import from_series, path_of

_PER_PLANE = 51123


def is_indexed(tiff: Foreign) -> bool:
    return bool(tiff.is_mmstack or tiff.is_ndtiff)


def indexed(tiff: Foreign) -> list[Source]:
    """A set of files by its own index, for when there is no OME-XML."""
    series, folder = tiff.series[0], path_of(tiff).parent
    source = from_series(tiff, series)
    if series.kind not in ("mmstack", "ndtiff"):
        source.unclear = "is from Micro-Manager, but its index (such as NDTiff.index) is missing"
    elif series.kind == "ndtiff":
        # Scripts name their own axes, and tifffile has no letter for those.
        source.axes = source.axes.replace("Q", "O")
        entries = list(tifffile.read_ndtiff_index(folder / "NDTiff.index"))
        source.files = sorted({folder / entry[1] for entry in entries})
        names = dict.fromkeys(entry[0].get("channel") for entry in entries)
        source.channels = [Channel(name) for name in names if isinstance(name, str)]
    else:
        source.channels = [Channel(str(name)) for name in _summary(tiff).get("ChNames", ())]
        source.files = sorted({path_of(page.parent) for page in series if page is not None})
    return [source]


def _summary(tiff: Foreign) -> dict:
    found = (tiff.micromanager_metadata or {}).get("Summary") if is_indexed(tiff) else None
    return found if isinstance(found, dict) else {}


def with_micromanager(source: Source, tiff: Foreign) -> None:
    summary, own = _summary(tiff), tiff.pages.first.tags.valueof(_PER_PLANE)
    own = own if isinstance(own, dict) else {}
    pixel = summary.get("PixelSize_um") or own.get("PixelSizeUm") or own.get("PixelSize_um")
    source.state("Micro-Manager's metadata", z=summary.get("z-step_um"), y=pixel, x=pixel)
    source.label(acquired=moment(summary.get("StartTime") or own.get("ReceivedTime")))
    z = finite(own.get("ZPositionUm", own.get("ZPosition_um_Intended")))
    if z is not None and source.positions is None and len(source.shape) == 2:
        source.positions = Positions(lambda _: z, 1.0, "Micro-Manager's positions")
