"""ScanImage's TIFF, from version 3 on. Pages run through channels, frames, slices and volumes."""

import re

from ...._types import Foreign
from ..._source import Channel, Positions, Source, flat_index
from ..._units import finite
from ._container import from_pages

_SETTING = re.compile(r"^\s*(?:state|SI|scanimage)\.([\w.]+)\s*=(.*)$", re.MULTILINE)
_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?|true|false|Inf")


def settings(page: Foreign) -> dict[str, list[float]]:
    """The numbers in each of the header's MATLAB assignments, by the last two parts of its name."""
    found = {}
    for name, text in _SETTING.findall(f"{page.description}\n{page.software}".replace("\r", "\n")):
        words = (w.replace("true", "1").replace("false", "0") for w in _NUMBER.findall(text))
        numbers = [float(word) for word in words]
        found[".".join(name.split(".")[-2:])] = numbers
        found.setdefault(name.split(".")[-1], numbers)
    return found


def scanimage(tiff: Foreign, header: dict[str, list[float]]) -> list[Source]:
    def first(*names: str, default: float = 0) -> float:
        values = (finite(header[name][0]) for name in names if header.get(name))
        return next((value for value in values if value is not None), default)

    saved = header.get("channelSave") or header.get("channelsSave")
    saved = saved or [c for c in range(1, 5) if first(f"savingChannel{c}")]
    channels = max(len(saved) or int(first("numberOfChannelsSave")), 1)
    fast = first("hFastZ.enable", "fastZEnable")
    slices = int(first("actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices"))
    slices = max(slices, 1) if first("hStackManager.enable", default=1) or fast else 1
    frames = first("framesPerSlice", "acqNumFrames", "numberOfFrames", default=1)
    averaged = first("logAverageFactor", "acqNumAveragedFrames", "numAvgFramesSave", default=1)
    averaged = frames if first("acq.averaging") and "numAvgFramesSave" not in header else averaged
    frames = 1 if fast or slices == 1 else max(int(frames // max(averaged, 1)), 1)
    # A fast scan records frames while it flies back, and they are of no plane.
    period = slices * frames
    if fast and slices > 1:
        flyback = int(first("numDiscardFlybackFrames", "fastZNumDiscardFrames"))
        whole = int(first("numFramesPerVolumeWithFlyback", default=slices + flyback))
        period = max(whole, slices)

    count, left = divmod(len(tiff.pages), channels)
    volumes = (count + period - slices * frames) // period
    if left or not volumes:
        source = from_pages(tiff, "Q", (len(tiff.pages),))
        source.unclear = (
            f"has {len(tiff.pages)} pages, too few for the {slices} slices of {frames} frames in "
            f"{channels} channels that ScanImage planned: the scan stopped early"
        )
        return [source]

    def page(at: tuple[int, ...]) -> int:
        return (at[0] * period + flat_index(at[1:3], (slices, frames))) * channels + at[3]

    source = from_pages(tiff, "TZTC", (volumes, slices, frames, channels), page)
    source.channels = [Channel(f"Channel {c:g}") for c in saved]
    if slices > 1:
        step = first("actualStackZStepSize", "stackZStepSize", "zStepSize")
        source.state("ScanImage's header", z=step)
    if len(z := header.get("zs", ())) == slices:
        source.positions = Positions(lambda at: finite(z[at[1]]), 1.0, "ScanImage's positions")
    return [source]
