"""Reading TIFF: plain, ImageJ, OME and Micro-Manager."""

import contextlib
import dataclasses
import logging
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from ..._types import Foreign
from .._source import IMMERSIONS, Source, Spacing, by_frames, by_mapping, need, positive, truncated
from .._units import in_microns

_AXES = {"R": "M", "P": "M", "M": "M", **{axis: axis for axis in "ZYXTCS"}}
_PRINT_RESOLUTION = 20.0
"""Pixels above this many µm are a default such as 72 dpi, not a calibration."""


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[list[Source]]:
    with _logged_errors() as errors, tifffile.TiffFile(path) as tiff:
        series = tiff.series
        _check_whole(path, tiff, errors)
        yield [_describe(tiff, one, i) for i, one in enumerate(series)]


@contextlib.contextmanager
def _logged_errors() -> Iterator[list[str]]:
    """tifffile logs damage and carries on with what is left, so listen for that."""
    errors: list[str] = []

    def listen(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.levelno >= logging.ERROR or "missing" in message or "failed to read" in message:
            errors.append(message.rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        yield errors
    finally:
        logger.removeFilter(listen)


def _check_whole(path: Path, tiff: Foreign, errors: list[str]) -> None:
    if not tiff.series:
        raise truncated(path, "it holds no image")
    handle = tiff.filehandle
    handle.seek(tiff.pages.next_page_offset)
    link = handle.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0]:
        raise truncated(path, f"its list of planes breaks off after {len(tiff.pages)}")
    if _end_of_tags(tiff) > handle.size:
        raise truncated(path, "its metadata breaks off")
    for series in tiff.series:
        if series.dataoffset is not None:
            whole = series.dataoffset + series.nbytes <= handle.size
        else:
            whole = all(
                page is not None and _end(page) <= page.parent.filehandle.size for page in series
            )
        if not whole:
            raise truncated(path, "some of its planes are missing")
    promised = (tiff.imagej_metadata or {}).get("images", 0)
    found = sum(series.size for series in tiff.series) // math.prod(tiff.pages.first.shape)
    if found < promised and not tiff.is_micromanager:
        raise truncated(path, f"it should have {promised} planes, but has {found}")
    if errors:
        raise truncated(path, errors[0])


def _end_of_tags(tiff: Foreign) -> int:
    """Where the first page's values end. tifffile drops a tag that is cut, in some versions silently."""
    form, handle, end = tiff.tiff, tiff.filehandle, 0
    handle.seek(tiff.pages.first.offset)
    for _ in range(struct.unpack(form.tagnoformat, handle.read(form.tagnosize))[0]):
        entry = handle.read(form.tagsize)
        kind, (count, value) = (
            struct.unpack(form.tagformat1, entry[:4])[1],
            struct.unpack(form.tagformat2, entry[4:]),
        )
        size = count * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, "0B"))
        if size > form.tagoffsetthreshold:
            end = max(end, struct.unpack(form.offsetformat, value)[0] + size)
    return end


def _end(page: Foreign) -> int:
    return max(
        start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=True)
    )


def _describe(tiff: Foreign, series: Foreign, number: int) -> Source:
    shape, page = tuple(series.shape), series.keyframe
    if series.dataoffset is not None and series.parent is tiff:
        dtype = series.dtype.newbyteorder(tiff.byteorder)

        place = tiff.filehandle.path, dtype, "r", series.dataoffset, shape
        read = by_mapping(shape, lambda: np.memmap(*place))
    else:
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            need("imagecodecs", "compressed TIFF")
        leading = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= page.size)

        def frame(at: tuple[int, ...]) -> np.ndarray:
            key = int(np.ravel_multi_index(at, shape[:leading])) if at else 0
            return tiff.asarray(key=key, series=series)

        read = by_frames(shape, leading, frame)

    axes = "".join(_AXES.get(axis, "Q") for axis in series.axes)
    source = Source(axes, shape, series.dtype, read, series.name or "")
    if tiff.is_ome and tiff.ome_metadata:
        source = _with_ome(source, ElementTree.fromstring(tiff.ome_metadata), number)
    # The first header that states a size wins.
    headers = _micromanager(tiff), _imagej(tiff, page), _bounding_box(page, shape), _tags(page)
    stated = zip(source.spacing, *headers, strict=True)
    z, y, x = (next((size for size in sizes if size), None) for sizes in stated)
    return dataclasses.replace(source, spacing=(z, y, x))


def _per_pixel(page: Foreign, tag: str, unit: Foreign) -> float | None:
    pixels, units = page.tags.valueof(tag, (0, 1))
    # Writers put 1 where they have no calibration.
    return in_microns(units / pixels, unit) if pixels and pixels != units else None


def _imagej(tiff: Foreign, page: Foreign) -> Spacing:
    meta = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    unit = meta.get("unit")
    return (
        in_microns(meta.get("spacing"), meta.get("zunit", unit)),
        _per_pixel(page, "YResolution", meta.get("yunit", unit)),
        _per_pixel(page, "XResolution", unit),
    )


def _tags(page: Foreign) -> Spacing:
    unit = {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.tags.valueof("ResolutionUnit"))
    y, x = (_per_pixel(page, tag, unit) for tag in ("YResolution", "XResolution"))
    return (None, y, x) if y and x and max(y, x) < _PRINT_RESOLUTION else (None, None, None)


def _bounding_box(page: Foreign, shape: tuple[int, ...]) -> Spacing:
    """Amira's "BoundingBox x0 x1 y0 y1 z0 z1", between the outer voxels' centres, in µm."""
    box = re.match(r"BoundingBox((?: +-?\d+(?:\.\d*)?){6})", page.description)
    if box is None or len(shape) != 3:
        return None, None, None
    extents = np.diff(np.array(box[1].split(), float).reshape(3, 2))[::-1, 0]
    z, y, x = (in_microns(size, "um") for size in extents / np.maximum(np.array(shape) - 1, 1))
    return z, y, x


def _micromanager(tiff: Foreign) -> Spacing:
    summary = (tiff.micromanager_metadata or {}).get("Summary", {}) if tiff.is_micromanager else {}
    pixel = in_microns(summary.get("PixelSize_um"), "um")
    return in_microns(summary.get("z-step_um"), "um"), pixel, pixel


def _with_ome(source: Source, root: ElementTree.Element, number: int) -> Source:
    images = root.findall("{*}Image")
    pixels = images[min(number, len(images) - 1)].find("{*}Pixels") if images else None
    if pixels is None:
        return source
    z, y, x = (
        in_microns(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "ZYX"
    )
    # OME's sizes are positive, so a scan's direction shows only in its planes' positions.
    planes = {p.get("TheZ"): p.get("PositionZ") for p in reversed(pixels.findall("{*}Plane"))}
    if z and (first := planes.get("0")) and (second := planes.get("1")):
        z = -abs(z) if float(second) < float(first) else z

    settings = images[min(number, len(images) - 1)].find("{*}ObjectiveSettings")
    settings = {} if settings is None else settings.attrib
    lenses = [
        o.attrib
        for o in root.iterfind(".//{*}Objective")
        if settings.get("ID") in (None, o.get("ID"))
    ]
    lens = lenses[0] if len(lenses) == 1 else {}
    channels = pixels.findall("{*}Channel")
    return dataclasses.replace(
        source,
        spacing=(z, y, x),
        na=positive(lens.get("LensNA")),
        n_immersion=positive(settings.get("RefractiveIndex"))
        or IMMERSIONS.get(lens.get("Immersion", "")),
        wavelengths=[
            in_microns(c.get("EmissionWavelength"), c.get("EmissionWavelengthUnit", "nm"))
            for c in channels
        ],
        channel_names=[channel.get("Name", "") for channel in channels],
    )
