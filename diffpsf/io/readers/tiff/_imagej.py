"""ImageJ's TIFF: stacks and hyperstacks."""

import dataclasses
import math

import numpy as np

from ...._errors import DamagedFileError
from ...._types import Foreign
from ..._source import Source
from ..._units import finite
from ._container import from_block, from_pages, path_of
from ._plain import calibrate

_SIGNED = -32768
"""The `c0` of the linear calibration with which ImageJ stores signed 16-bit values."""


def imagej(tiff: Foreign) -> list[Source]:
    meta, page, pages = tiff.imagej_metadata, tiff.pages.first, len(tiff.pages)
    sizes = {"T": meta.get("frames", 1), "Z": meta.get("slices", 1), "C": meta.get("channels", 1)}
    images = int(meta.get("images", math.prod(sizes.values())))
    if sizes["C"] == page.samplesperpixel > 1 and pages == sizes["T"] * sizes["Z"]:
        sizes["C"], images = 1, pages
    order = str(meta.get("order", "czt")).upper().removeprefix("XY")[2::-1]
    axes = "".join(a for a in (order if sorted(order) == list("CTZ") else "TZC") if sizes[a] > 1)
    shape = tuple(int(sizes[axis]) for axis in axes)

    # Above 4 GB, ImageJ describes the first plane only.
    one_page = pages == 1 < images
    count = images if one_page else pages
    stale = math.prod(shape) != count
    if stale:
        # Programs that cut or join stacks copy the header as it was.
        unclear = len(axes) > 1 or (axes == "C" and count > 1)
        axes, shape = axes if len(axes) == 1 and not unclear else "Q", (count,)
    else:
        unclear = False
    if one_page:
        room = tiff.filehandle.size - page.dataoffsets[0]
        if not page.is_final or room < images * page.nbytes:
            raise DamagedFileError(
                f"{path_of(tiff)} should have {images} planes, and has fewer: it is truncated, or "
                "is one plane split from a stack. Copy it again, or give the folder of planes."
            )
        source = from_block(
            tiff, axes + page.axes, (*shape, *page.shape), page.dataoffsets[0], page
        )
    else:
        source = from_pages(tiff, axes, shape)
    if unclear:
        source.unclear = f"has {count} planes, which do not fit the hyperstack in its ImageJ header"
    elif pages > 1 and images > pages:
        source.doubts.append(f"has {pages} planes, though its ImageJ header counts {images}")
    return [source]


def with_imagej(source: Source, tiff: Foreign) -> Source:
    """Add the header's calibration of sizes and of values."""
    meta = tiff.imagej_metadata or {}
    calibrate(source, tiff.pages.first, meta, "the ImageJ header")
    linear = meta.get("cf") == 0 and finite(meta.get("c1")) == 1
    if not (linear and finite(meta.get("c0")) == _SIGNED and source.dtype == np.uint16):
        return source

    def read(index: Foreign) -> np.ndarray:
        return (np.asarray(source.read(index), np.uint16) ^ np.uint16(-_SIGNED)).view(np.int16)

    return dataclasses.replace(source, dtype=np.dtype(np.int16), read=read)
