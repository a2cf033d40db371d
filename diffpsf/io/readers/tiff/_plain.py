"""TIFF with no program's own header: pages, tifffile's shapes, and the baseline tags."""

import json
import math
import re

import numpy as np

from ...._types import Foreign
from ..._source import Source, truncated
from ..._units import in_microns
from ..._vocabulary import moment
from ._container import from_pages, from_series, path_of

_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_PRINT_PIXEL = 20.0
"""Pixels of this many µm or more are a printer's default such as 72 dpi, not a calibration."""
_PRINT_DPI = (1440, 2400, 2540, 4800)


def plain(tiff: Foreign) -> list[Source]:
    every = tiff.series
    full = [series for series in every if not series.keyframe.is_reduced] or every
    forms = {(tuple(s.shape), s.dtype) for s in full}
    if len(full) > 1 and len(forms) == 1 and all(s.size == s.keyframe.size for s in full):
        # Pages that were written one by one each claim to be an image.
        numbers = [series.keyframe.index for series in full]
        return [from_pages(tiff, "Q", (len(full),), lambda at: numbers[at[0]])]
    sources = [from_series(tiff, series) for series in full]
    for source, series in zip(sources, full, strict=True):
        source.name = series.name or ""
        _shaped(source, series.keyframe)
        _amira(source, series.keyframe)
        baseline(source, series.keyframe)
    return sources


def _shaped(source: Source, page: Foreign) -> None:
    """tifffile's JSON, in which people put ImageJ's keys."""
    if not (page.shaped_description or "").startswith("{"):
        return
    meta = json.loads(page.shaped_description)
    if meta.get("truncated") and math.prod(meta["shape"]) > math.prod(source.shape):
        raise truncated(path_of(page.parent), "some of its planes are missing")
    if "spacing" in meta or "unit" in meta:
        calibrate(source, page, meta, "the TIFF's description")


def _amira(source: Source, page: Foreign) -> None:
    """ "BoundingBox x0 x1 y0 y1 z0 z1", between the outer voxels' centres, in µm."""
    box = re.match(r"BoundingBox((?: +-?\d+(?:\.\d*)?){6})", page.description)
    if box is not None and len(source.shape) == 3:
        extents = np.diff(np.array(box[1].split(), float).reshape(3, 2))[::-1, 0]
        z, y, x = extents / np.maximum(np.array(source.shape) - 1, 1)
        source.state("Amira's bounding box", z=z, y=y, x=x)


def _per_pixel(page: Foreign, axis: str) -> float | None:
    value = page.tags.valueof(f"{axis.upper()}Resolution")
    return (
        value[1] / value[0] if isinstance(value, tuple) and len(value) == 2 and value[0] else None
    )


def calibrate(source: Source, page: Foreign, meta: dict, where: str) -> None:
    """The resolution tags and `spacing`, in the units that ImageJ's keys give."""
    unit, tagged = meta.get("unit"), _UNITS.get(page.tags.valueof("ResolutionUnit"))
    source.state(where, meta.get("zunit", unit), z=meta.get("spacing"))
    for axis in "yx":
        size, own = _per_pixel(page, axis), meta.get(f"{axis}unit", unit)
        # Micro-Manager's resolution is per cm whatever `unit` says, and ImageJ reads it so.
        if tagged == "cm" and in_microns(1, own) == 1 and size and size < _PRINT_PIXEL * 1e-4:
            own = "cm"
        # ImageJ calibrates in 1 µm pixels too, but in tifffile's JSON a 1 is the default.
        if size != 1 or page.is_imagej:
            source.state(where, own, **{axis: size})


def baseline(source: Source, page: Foreign) -> None:
    """What any TIFF may state."""
    unit = _UNITS.get(page.tags.valueof("ResolutionUnit"))
    sizes = [_per_pixel(page, axis) for axis in "yx"]
    y, x = (in_microns(size, unit) if size != 1 or unit == "um" else None for size in sizes)
    if y and x and max(y, x) < _PRINT_PIXEL and not (unit == "inch" and _for_print(x)):
        source.state("the TIFF's resolution", y=y, x=x)
    source.label(acquired=moment(page.tags.valueof("DateTime")))


def _for_print(pixel: float) -> bool:
    return any(math.isclose(25400 / pixel, dpi, rel_tol=1e-6) for dpi in _PRINT_DPI)
