"""OME-TIFF: following each image's references to its planes, in this file or in others."""

import bisect
import contextlib
import math
from pathlib import Path, PureWindowsPath
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ...._errors import MissingFileError, UnsupportedFileError
from ...._types import Foreign
from ..._source import Positions, Source, by_frames, flat_index, never_recorded, truncated
from ..._units import finite, microns_per
from . import _ome_xml as xml
from ._container import full_page, is_tiff, open_container, plane

_TYPES = {"float": "float32", "double": "float64", "bit": "bool", "double-complex": "complex128"}


class Files(contextlib.ExitStack):
    """The TIFFs of a set. It may have thousands, so only the given one and the latest stay open."""

    def __init__(self, path: Path, tiff: Foreign = None) -> None:
        super().__init__()
        self.path, self.tiff, self.latest = path, tiff, (None, None)

    def __getitem__(self, path: Path) -> Foreign:
        if path == self.path and self.tiff is not None:
            return self.tiff
        if path != self.latest[0]:
            if not path.is_file():
                raise MissingFileError(
                    f"{self.path} has planes in {path.name}, which is missing. Keep the files of "
                    "the set in one folder, under their own names."
                )
            self.close()
            self.latest = None, None
            self.latest = path, self.enter_context(open_container(path))
        return self.latest[1]


class _Run(NamedTuple):
    """Planes that follow each other both in the image and in a file."""

    first: int
    length: float
    file: Path
    page: int


def _beside(path: Path, name: str) -> Path:
    """The file that a reference names. Only its own folder and those below are looked in."""
    parts = PureWindowsPath(name)
    inside = not parts.anchor and ".." not in parts.parts
    below = path.parent.joinpath(*parts.parts) if inside else None
    return below if below and below.is_file() else path.parent / parts.name


def metadata(path: Path, text: str) -> tuple[Element | Path, str | None]:
    """The XML that describes a file, or the path at which it is missing, and the file's UUID."""
    root = xml.parse(path, text)
    if (pointer := root.find("{*}BinaryOnly")) is None:
        return root, root.get("UUID")
    companion = _beside(path, pointer.get("MetadataFile", ""))
    if not companion.is_file():
        return companion, None
    if not is_tiff(companion):
        return xml.parse(companion, companion.read_bytes()), root.get("UUID")
    with open_container(companion) as master:
        return xml.parse(companion, master.pages.first.description), root.get("UUID")


def images(root: Element, files: Files, uuid: str | None) -> list[Source]:
    """The images that have pixels. `uuid` is that of the opened file, which may have been renamed."""
    found = [
        (image, pixels)
        for image in root.iterfind("{*}Image")
        for pixels in image.findall("{*}Pixels")[:1]
        if pixels.find("{*}MetadataOnly") is None
    ]
    links = {(u.get("FileName"), (u.text or "").strip()) for u in root.iterfind(".//{*}UUID")}
    # Where all planes are in one file, the file that has this XML is that one under any name.
    alone = len(links) == 1 and files.tiff is not None and root.get("UUID") == uuid
    names = {name for name, text in links if text == uuid}
    places = {
        (name, text): files.path
        if not name or alone or (text == uuid and len(names) == 1)
        else _beside(files.path, name)
        for name, text in links
    }
    linked = [pair for pair in found if pair[1].find("{*}TiffData") is not None]
    if not linked and any(pixels.findtext("{*}BinData") for _, pixels in found):
        raise UnsupportedFileError(
            f"{files.path} has its pixels inside its XML. Fiji can export it as OME-TIFF."
        )
    sources = [_image(root, *pair, files, places) for pair in linked or found[:1]]
    if len(sources) == 1 and list(sources[0].files) == [files.path]:
        _count_pages(sources[0], files[files.path])
    return sources


def _count_pages(source: Source, tiff: Foreign) -> None:
    described = math.prod(
        n for a, n in zip(source.axes, source.shape, strict=True) if a not in "YXS"
    )
    pages = len(tiff.pages)
    if described < pages and full_page(tiff, pages - 1).shape == tiff.pages.first.shape:
        source.doubts.append(f"has {pages} planes, but its OME-XML describes only {described}")


def _runs(pixels: Element, sizes: dict[str, int], own: Path, places: dict) -> list[_Run]:
    entries = pixels.findall("{*}TiffData")
    firsts = [[int(entry.get(f"First{axis}", 0)) for axis in sizes] for entry in entries]
    # Some writers count from 1.
    columns = zip(zip(*firsts, strict=True), sizes.values(), strict=False)
    base = [int(min(column) == 1 and max(column) == size) for column, size in columns]
    runs = []
    for entry, first in zip(entries, firsts, strict=True):
        link = entry.find("{*}UUID")
        file = own if link is None else places[link.get("FileName"), (link.text or "").strip()]
        count = entry.get("PlaneCount", entry.get("NumPlanes"))
        length = int(count) if count else 1 if "IFD" in entry.attrib else math.inf
        at = flat_index([i - b for i, b in zip(first, base, strict=True)], list(sizes.values()))
        if length:
            runs.append(_Run(at, length, file, int(entry.get("IFD", 0))))
    return sorted(runs) if entries else [_Run(0, math.inf, own, 0)]


def _image(root: Element, image: Element, pixels: Element, files: Files, places: dict) -> Source:
    order = pixels.get("DimensionOrder", "XYZCT").upper()[:1:-1]
    size = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in "ZCTYX"}
    if sorted(order) != list("CTZ") or min(size.values()) < 1:
        raise truncated(files.path, f"its OME-XML has the axes {order} with the sizes {size}")
    channel = pixels.find("{*}Channel")
    samples = max(int(channel.get("SamplesPerPixel", 1)), 1) if channel is not None else 1
    sizes = {a: max(size[a] // samples, 1) if a == "C" else size[a] for a in order}
    runs = _runs(pixels, sizes, files.path, places)
    starts = [run.first for run in runs]

    frame_axes = "YX" if samples == 1 else "YXS" if pixels.get("Interleaved") == "true" else "SYX"
    frame_shape = tuple({**size, "S": samples}[axis] for axis in frame_axes)
    axes, leading, hidden = "", [], xml.sub_axes(root, image)
    for axis, count in sizes.items():
        letter, inner = hidden.get(axis, ("", 1))
        split = inner > 1 and count % inner == 0
        axes += axis + letter * split
        leading += [count // inner, inner] if split else [count]

    def frame(at: tuple[int, ...]) -> np.ndarray:
        number = flat_index(at, leading)
        run = runs[bisect.bisect(starts, number) - 1] if runs else None
        if run is None or not 0 <= number - run.first < run.length:
            raise never_recorded(files.path, f"plane {number + 1}")
        tiff, page = files[run.file], run.page + number - run.first
        values, stored = plane(tiff, page), full_page(tiff, page).axes
        if sorted(stored) == sorted(frame_axes):
            values = values.transpose([stored.index(axis) for axis in frame_axes])
        if values.shape != frame_shape:
            raise truncated(run.file, f"it has a plane of {values.shape}, not of {frame_shape}")
        return values

    shape, kind = (*leading, *frame_shape), pixels.get("Type", pixels.get("PixelType", "")).lower()
    dtype = np.dtype(_TYPES.get(kind, kind or "uint16"))
    source = Source(axes + frame_axes, shape, dtype, by_frames(shape, len(leading), frame))
    source.files = sorted({run.file for run in runs})
    xml.describe(source, root, image, pixels)
    if "C" in hidden and len(source.channels) == sizes["C"]:
        source.channels = source.channels[:: max(hidden["C"][1], 1)]
    source.positions = _positions(pixels, sizes, leading)
    return source


def _positions(pixels: Element, sizes: dict[str, int], leading: list[int]) -> Positions | None:
    planes = [
        p.attrib for p in pixels.iterfind("{*}Plane") if finite(p.get("PositionZ")) is not None
    ]
    if not planes:
        return None
    units = [microns_per(p.get("PositionZUnit")) for p in planes]
    known = all(units)
    z = {
        flat_index([int(p.get(f"The{axis}", 0)) for axis in sizes], list(sizes.values())): (
            float(p["PositionZ"]) * (unit if unit and known else 1)
        )
        for p, unit in zip(planes, units, strict=True)
    }
    return Positions(
        lambda at: z.get(flat_index(at, leading)),
        1.0 if known else None,
        "the planes' positions",
    )
