"""Imaris's IMS: a pyramid with one padded array for each time and channel."""

import re
from pathlib import Path

import numpy as np

from ...._types import Foreign
from ..._source import Channel, Source, by_volumes, never_recorded, truncated
from ..._units import finite
from ..._vocabulary import as_string, deconvolved, light, modality, moment
from ._datasets import bounded, readable

_FINEST = "DataSet/ResolutionLevel 0"


def is_imaris(file: Foreign) -> bool:
    return f"{_FINEST}/TimePoint 0/Channel 0/Data" in file


def _texts(file: Foreign, name: str) -> dict[str, str]:
    """A group's attributes, which Imaris stores as arrays of single characters."""

    def text(value: Foreign) -> str:
        parts = np.ravel(value).tolist()
        raw = all(isinstance(part, bytes) for part in parts)
        return as_string(b"".join(parts)) if raw else "".join(map(str, parts))

    return {key: text(value) for key, value in file[name].attrs.items()} if name in file else {}


def _wavelength(text: str | None) -> float | None:
    """From "520", "520 nm" or the band "500-540"."""
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d*)?", text or "")]
    return light(sum(numbers) / len(numbers)) if len(numbers) in (1, 2) else None


def imaris(path: Path, file: Foreign) -> Source:
    level, image = file[_FINEST], _texts(file, "DataSetInfo/Image")
    first, own = level["TimePoint 0/Channel 0/Data"], _texts(level, "TimePoint 0/Channel 0")
    shape = tuple(
        int(own.get(f"ImageSize{axis}") or image.get(axis) or padded)
        for axis, padded in zip("ZYX", first.shape, strict=True)
    )
    if not all(0 < size <= padded for size, padded in zip(shape, first.shape, strict=True)):
        raise truncated(path, f"its image of {shape} is stored in {first.shape}")
    times = sum(name.startswith("TimePoint ") for name in level)
    channels = sum(name.startswith("Channel ") for name in level["TimePoint 0"])

    def volume(at: tuple[int, ...], index: Foreign) -> np.ndarray:
        if (name := f"TimePoint {at[0]}/Channel {at[1]}/Data") not in level:
            raise never_recorded(path, name.removesuffix("/Data"))
        return readable(path, level[name])[bounded(index, shape)]

    full = (times, channels, *shape)
    source = Source("TCZYX", full, first.dtype, by_volumes(full, 2, volume))
    for number, (axis, size) in enumerate(zip("xyz", shape[::-1], strict=True)):
        low, high = (finite(image.get(f"Ext{end}{number}")) for end in ("Min", "Max"))
        if low is not None and high is not None:
            step = f"{(high - low) / size:.7g}"
            source.state("Imaris's extents", image.get("Unit") or "um", **{axis: step})
    colours = [_texts(file, f"DataSetInfo/Channel {c}") for c in range(channels)]
    medium = colours[0].get("RefractionIndexImmersion")
    source.state("Imaris's attributes", na=image.get("NumericalAperture"), n_immersion=medium)
    source.channels = [
        Channel(
            colour.get("Name", "").replace("(name not specified)", ""),
            _wavelength(colour.get("LSMEmissionWavelength")),
            _wavelength(colour.get("LSMExcitationWavelength")),
            modality(image.get("MicroscopeMode")),
        )
        for colour in colours
    ]
    source.label(
        acquired=moment(image.get("RecordingDate")),
        processing=deconvolved(image.get("Description")),
    )
    return source
