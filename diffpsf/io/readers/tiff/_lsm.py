"""Zeiss's LSM."""

from ...._types import Foreign
from ..._source import Channel, Source
from ..._vocabulary import aperture, immersion
from ._container import from_series


def lsm(tiff: Foreign) -> list[Source]:
    # Every second page is a thumbnail, and those are tifffile's second series.
    source, info = from_series(tiff, tiff.series[0]), tiff.lsm_metadata
    if info.get("SpectralScan"):
        source.axes = source.axes.replace("C", "W")
    sizes = {axis: info.get(f"VoxelSize{axis.upper()}") for axis in "zyx"}
    source.state("the LSM header", "m", **sizes | ({} if info["DimensionZ"] > 1 else {"z": None}))
    # These are offsets, unless the file has the tables that they point to.
    colours, scan = (
        table if isinstance(table := info.get(key), dict) else {}
        for key in ("ChannelColors", "ScanInformation")
    )
    names = colours.get("ColorNames") or [""] * min(int(info["DimensionChannels"]), 1024)
    source.channels = [Channel(str(name)) for name in names]
    objective = scan.get("Objective", "")
    source.state("the objective's name", na=aperture(objective), n_immersion=immersion(objective))
    source.label(objective=objective)
    return [source]
