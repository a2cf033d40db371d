"""Leica's LIF."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._types import Foreign
from .._source import Channel, Source, by_frames, need, truncated
from .._units import finite, positive
from .._vocabulary import deconvolved, immersion, modality, moment

_LETTERS = {"λ": "W", "Λ": "W", **{axis: axis for axis in "ZYXTCSM"}}
"""The rest are rotations, loops and slices of time."""
_DIMENSIONS = {"1": "x", "2": "y", "3": "z"}


@contextlib.contextmanager
def open_lif(path: Path) -> Iterator[list[Source]]:
    with need("liffile", "LIF").LifFile(path) as file:
        yield [_image(path, image) for image in file.images if not image.is_flim]


def _image(path: Path, image: Foreign) -> Source:
    try:
        dims, shape, dtype = list(image.dims), tuple(image.shape), image.dtype
    except (ValueError, AssertionError, NotImplementedError):
        # One odd image must not cost the project, or shift the numbers of the others.
        def refuse(_: Foreign) -> np.ndarray:
            raise NotImplementedError(f"the layout of {image.name}")

        return Source("YX", (1, 1), np.dtype("u1"), refuse, image.name)
    block = image.memory_block
    if block.offset + block.size > path.stat().st_size:
        raise truncated(path, f"{image.name} breaks off")

    def frame(at: tuple[int, ...]) -> np.ndarray:
        return image.frame(**dict(zip(dims, at, strict=False)))

    read = by_frames(shape, max(len(dims) - 2 - ("S" in dims), 0), frame)
    source = Source(
        "".join(_LETTERS.get(dim[0], "O") for dim in dims), shape, dtype, read, image.name
    )
    for dim in image.xml_element.iterfind("./Data/Image/ImageDescription/Dimensions/*"):
        count, length = int(dim.get("NumberOfElements")), finite(dim.get("Length"))
        if dim.get("DimID") in _DIMENSIONS and count > 1 and length:
            step = {_DIMENSIONS[dim.get("DimID")]: length / (count - 1)}
            source.state("the LIF's dimensions", dim.get("Unit"), **step)
    _with_settings(source, image)
    return source


def _with_settings(source: Source, image: Foreign) -> None:
    """Only the image's own settings count. The elements below it are other images."""
    settings: dict[str, str] = {}
    for element in image.xml_element.iterfind("./Data/Image/Attachment"):
        for part in element.iter():
            # Before LAS X, each setting was a record with a name and a value.
            name = part.get("Attribute") or part.get("Identifier")
            given = {name: part.get("Variant")} if name and part.get("Variant") else part.attrib
            settings = {
                key: text for key, text in given.items() if text not in ("", "0")
            } | settings
    get = settings.get
    source.state(
        "the LIF's settings", na=get("NumericalAperture"), n_immersion=get("RefractionIndex")
    )
    source.state("the immersion's name", n_immersion=immersion(get("Immersion")))
    stamps = image.timestamps
    source.label(
        acquired=moment(f"{stamps[0]}Z") if stamps is not None and len(stamps) else None,
        microscope=get("SystemTypeName"),
        objective=get("ObjectiveName") or get("Objective"),
        processing=deconvolved(image.name),
    )
    kind = "sted" if get("IsSTEDActive") else modality(get("DataSourceTypeName"))
    count = int(np.prod([n for a, n in zip(source.axes, source.shape, strict=True) if a == "C"]))
    count = min(count, len(image.xml_element.findall("./Data/Image/ImageDescription/Channels/*")))
    source.channels = [Channel(modality=kind, pinhole=positive(get("PinholeAiry")))] * count
