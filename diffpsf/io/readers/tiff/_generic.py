"""Reading general-purpose TIFFs: ImageJ stacks, tifffile's arrays, and pages with only standard tags.

Each reader returns an `ImageSource`, which describes an image without reading it. Axes are named by
letters, of which Q marks an axis whose meaning the file does not give.
"""

import dataclasses
import json
import math
import re
from collections.abc import Mapping

import numpy as np
from tifffile import TiffFile, TiffPage

from ...._errors import DamagedFileError
from ..._source import ImageSource, Index, damage_error
from ..._units import finite_or_none, in_microns
from ..._vocabulary import iso_time
from ._container import path_of, source_from_pages, source_from_raw_planes, source_from_series

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_MAX_PIXEL_UM = 20.0
"""A pixel of this size or more comes from a default for printing, such as 72 dpi, not a calibration."""
_FINE_PRINTER_DPI = (1440, 2400, 2540, 4800)


def imagej_source(tiff: TiffFile) -> ImageSource:
    header, page, n_pages = tiff.imagej_metadata or {}, tiff.pages.first, len(tiff.pages)
    keys = {"T": "frames", "Z": "slices", "C": "channels"}
    sizes = {axis: header.get(key, 1) for axis, key in keys.items()}
    n_images = int(header.get("images", math.prod(sizes.values())))
    if sizes["C"] == page.samplesperpixel > 1 and n_pages == sizes["T"] * sizes["Z"]:
        sizes["C"], n_images = 1, n_pages
    order = str(header.get("order", "czt")).upper().removeprefix("XY")[2::-1]
    axes = "".join(a for a in (order if sorted(order) == list("CTZ") else "TZC") if sizes[a] > 1)
    shape = tuple(int(sizes[axis]) for axis in axes)

    # Above 4 GB, ImageJ writes a page for the first plane only, and the other planes follow it raw.
    one_page = n_pages == 1 < n_images
    n_planes, ambiguous = n_images if one_page else n_pages, False
    if math.prod(shape) != n_planes:
        # Programs that cut or join stacks copy the header without updating it.
        ambiguous = len(axes) > 1 or (axes == "C" and n_planes > 1)
        axes, shape = axes if len(axes) == 1 and not ambiguous else "Q", (n_planes,)
    if one_page:
        offset = page.dataoffsets[0]  # A "final" page is stored contiguously and needs no decoding.
        if not page.is_final or tiff.filehandle.size - offset < n_images * page.nbytes:
            raise DamagedFileError(
                f"{path_of(tiff)} should have {n_images} planes, and has fewer: it is truncated, or "
                "is one plane split from a stack. Copy it again, or give the folder of planes."
            )
        source = source_from_raw_planes(tiff, axes + page.axes, (*shape, *page.shape), offset, page)
    else:
        source = source_from_pages(tiff, axes, shape)
    if ambiguous:  # An `axes_error` stops the reading until the user names the axes.
        source.axes_error = f"has {n_planes} planes, which do not fit its ImageJ hyperstack header"
    elif 1 < n_pages < n_images:
        source.warnings.append(f"has {n_pages} planes, though its ImageJ header counts {n_images}")
    return source


def with_imagej_calibration(source: ImageSource, tiff: TiffFile) -> ImageSource:
    """Return the image with the voxel size in ImageJ's header, and with signed values restored."""
    header = tiff.imagej_metadata or {}
    _add_imagej_voxel_size(source, tiff.pages.first, header, "the ImageJ header")
    # ImageJ stores int16 as uint16, with the linear (cf = 0) calibration c0 + c1 x = x - 32768.
    calibration = header.get("cf"), *(finite_or_none(header.get(key)) for key in ("c0", "c1"))
    if calibration != (0, -32768, 1) or source.dtype != np.uint16:
        return source

    def read_signed(index: Index) -> np.ndarray:
        return (np.asarray(source.read(index), np.uint16) ^ np.uint16(32768)).view(np.int16)

    return dataclasses.replace(source, dtype=np.dtype(np.int16), read=read_signed)


def plain_sources(tiff: TiffFile) -> list[ImageSource]:
    """Return the images of a TIFF that has no header of a known program, without its thumbnails."""
    # tifffile calls an image a series. Its keyframe is the page that holds the tags for all its pages.
    images = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    all_alike = len({(tuple(series.shape), series.dtype) for series in images}) == 1
    if len(images) > 1 and all_alike and all(s.size == s.keyframe.size for s in images):
        # Pages that were written one by one each claim to be an image, but form a single stack.
        numbers = [series.keyframe.index for series in images]
        return [source_from_pages(tiff, "Q", (len(images),), lambda index: numbers[index[0]])]
    sources = [source_from_series(tiff, series) for series in images]
    for source, series in zip(sources, images, strict=True):
        source.name = series.name or ""
        _add_json_description(source, series.keyframe)
        _add_amira_bounding_box(source, series.keyframe)
        add_standard_tags(source, series.keyframe)
    return sources


def _add_json_description(source: ImageSource, page: TiffPage) -> None:
    """Use the JSON description that tifffile writes, to which users often add ImageJ's keys."""
    if not (text := page.shaped_description or "").startswith("{"):
        return
    description = json.loads(text)
    if description.get("truncated") and math.prod(description["shape"]) > math.prod(source.shape):
        raise damage_error(path_of(page.parent), "some of its planes are missing")
    if "spacing" in description or "unit" in description:
        _add_imagej_voxel_size(source, page, description, "the TIFF's description")


def _add_amira_bounding_box(source: ImageSource, page: TiffPage) -> None:
    """Use Amira's "BoundingBox x0 x1 y0 y1 z0 z1", the centres of the outermost voxels in µm."""
    box = re.match(r"BoundingBox((?: +-?\d+(?:\.\d*)?){6})", page.description)
    if box is not None and len(source.shape) == 3:
        extents = np.diff(np.array(box[1].split(), float).reshape(3, 2))[::-1, 0]
        z, y, x = extents / np.maximum(np.array(source.shape) - 1, 1)
        source.add_numbers("Amira's bounding box", z=z, y=y, x=x)  # The text names their origin.


def _pixel_size(page: TiffPage, axis: str) -> float | None:
    """Return the inverse of a resolution tag, which is a fraction of pixels per unit of length."""
    tag = page.tags.valueof(f"{axis.upper()}Resolution")
    return tag[1] / tag[0] if isinstance(tag, tuple) and len(tag) == 2 and tag[0] else None


def _add_imagej_voxel_size(
    source: ImageSource, page: TiffPage, header: Mapping[str, object], header_name: str
) -> None:
    """Record the z step "spacing" and the resolution tags, in the units that ImageJ's keys give."""
    tag_unit = _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    units = {axis: header.get(f"{axis}unit", header.get("unit")) for axis in "zyx"}
    source.add_numbers(header_name, units["z"], z=header.get("spacing"))
    for axis in "yx":
        size, unit = _pixel_size(page, axis), units[axis]
        # Micro-Manager's resolution is per cm whatever "unit" says, and ImageJ reads it that way.
        if tag_unit == "cm" and in_microns(1, unit) == 1 and size and size < _MAX_PIXEL_UM * 1e-4:
            unit = "cm"
        # A size of 1 is a real calibration in ImageJ, but only the default in tifffile's JSON.
        if size != 1 or page.is_imagej:
            source.add_numbers(header_name, unit, **{axis: size})


def add_standard_tags(source: ImageSource, page: TiffPage) -> None:
    """Record the pixel size and the date that any TIFF may have, but no resolution meant for print."""
    unit = _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    sizes = [_pixel_size(page, axis) for axis in "yx"]
    y, x = (in_microns(size, unit) if size != 1 or unit == "um" else None for size in sizes)
    if y and x and max(y, x) < _MAX_PIXEL_UM:
        for_print = any(math.isclose(25400 / x, dpi, rel_tol=1e-6) for dpi in _FINE_PRINTER_DPI)
        if not (unit == "inch" and for_print):
            source.add_numbers("the TIFF's resolution", y=y, x=x)
    source.add_labels(acquired=iso_time(page.tags.valueof("DateTime")))
