"""A TIFF as a list of pages, checked to be whole."""

import contextlib
import logging
import math
import struct
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import tifffile

from ...._errors import UnsupportedFileError
from ...._types import Foreign
from ..._source import Source, by_frames, by_mapping, flat_index, need, never_recorded, truncated

_LETTERS = {"R": "M", "P": "M", "E": "W", "I": "Q", **{axis: axis for axis in "ZYXTCSMQ"}}
"""From tifffile's letters for axes to ours."""
_PRIVATE = 32768
_USED = {33628, 33629, 33630, 33631, 34412, 50838, 50839, 51123}
"""The private tags of MetaMorph, LSM, ImageJ and Micro-Manager."""


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextlib.contextmanager
def open_container(path: Path) -> Iterator[Foreign]:
    """The `TiffFile`, without the guesses that tifffile would make for OME and ScanImage."""

    # tifffile logs what it skips, harmless or not, and differently in each release.
    def silence(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(silence)
    try:
        with tifffile.TiffFile(path, is_ome=False, is_scanimage=False) as tiff:
            _check_whole(path, tiff)
            yield tiff
    finally:
        logger.removeFilter(silence)


def _check_whole(path: Path, tiff: Foreign) -> None:
    if not len(tiff.pages):
        raise truncated(path, "it holds no image")
    handle, link_at = tiff.filehandle, tiff.pages.next_page_offset
    handle.seek(link_at)
    link = handle.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0]:
        raise truncated(path, f"its list of planes breaks off after {len(tiff.pages)}")
    if _end_of_tags(tiff) > handle.size:
        raise truncated(path, "its metadata breaks off")
    if max(_end(tiff.pages.first), _end(tiff.pages[len(tiff.pages) - 1])) > handle.size:
        raise truncated(path, "its last plane breaks off")


def _end_of_tags(tiff: Foreign) -> int:
    """Where the first page's values end. tifffile drops a tag that is cut."""
    form, handle, end = tiff.tiff, tiff.filehandle, 0
    handle.seek(tiff.pages.first.offset)
    for _ in range(struct.unpack(form.tagnoformat, handle.read(form.tagnosize))[0]):
        entry = handle.read(form.tagsize)
        code, kind = struct.unpack(form.tagformat1, entry[:4])
        count, value = struct.unpack(form.tagformat2, entry[4:])
        size = count * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, "0B"))
        if size > form.tagoffsetthreshold and (code < _PRIVATE or code in _USED):
            end = max(end, struct.unpack(form.offsetformat, value)[0] + size)
    return end


def _end(page: Foreign) -> int:
    return max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)), default=0)


def path_of(tiff: Foreign) -> Path:
    return Path(tiff.filehandle.path)


def full_page(tiff: Foreign, number: int) -> Foreign:
    """A page with all its tags."""
    return tiff.pages.get(number)


def _check_readable(page: Foreign) -> None:
    path, key = path_of(page.parent), page.keyframe
    if not any(page.databytecounts) or _end(page) > page.parent.filehandle.size:
        raise truncated(path, "some of its planes are missing")
    if key.compression not in tifffile.TIFF.DECOMPRESSORS or key.predictor > 2:
        need("imagecodecs", "compressed TIFF")
    if key.compression not in tifffile.TIFF.DECOMPRESSORS or key.dtype is None:
        raise UnsupportedFileError(
            f"{path} has a compression ({int(key.compression)}) or pixel type that tifffile "
            "cannot decode. Save it uncompressed."
        )
    if key.compression == 1 and key.size * key.bitspersample > 8 * page.parent.filehandle.size:
        raise truncated(path, "its planes are larger than the file")


def plane(tiff: Foreign, number: int, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A page's pixels, which must have this shape. If they are raw they are mapped, not read."""
    if not 0 <= number < len(tiff.pages):
        raise never_recorded(path_of(tiff), f"plane {number + 1}")
    page = full_page(tiff, number)
    if shape not in (None, page.shape):
        raise truncated(path_of(tiff), f"a plane of {page.shape} is among those of {shape}")
    _check_readable(page)
    if page.is_final:
        dtype = page.dtype.newbyteorder(tiff.byteorder)
        return np.memmap(path_of(tiff), dtype, "r", page.dataoffsets[0], page.shape)
    return tiff.asarray(key=number)


def _letters(axes: str) -> str:
    return "".join(_LETTERS.get(axis, "O") for axis in axes.upper())


def from_pages(
    tiff: Foreign,
    axes: str,
    sizes: tuple[int, ...],
    number: Callable[[tuple[int, ...]], int] | None = None,
) -> Source:
    """Pages on leading axes of these sizes. By default they follow each other in C order."""
    place = number or (lambda at: flat_index(at, sizes))
    first = full_page(tiff, place((0,) * len(sizes)))
    shape = (*sizes, *first.shape)
    read = by_frames(shape, len(sizes), lambda at: plane(tiff, place(at), first.shape))
    return Source(axes + _letters(first.axes), shape, np.dtype(first.dtype), read)


def from_block(
    tiff: Foreign, axes: str, shape: tuple[int, ...], offset: int, page: Foreign
) -> Source:
    """Raw planes that follow each other in the file, whether or not each has a page."""
    dtype = page.dtype.newbyteorder(tiff.byteorder)
    if offset + math.prod(shape) * dtype.itemsize > tiff.filehandle.size:
        raise truncated(path_of(tiff), "some of its planes are missing")
    read = by_mapping(shape, lambda: np.memmap(path_of(tiff), dtype, "r", offset, shape))
    return Source(_letters(axes), shape, page.dtype, read)


def from_series(tiff: Foreign, series: Foreign) -> Source:
    """An image as tifffile has put it together."""
    shape, key = tuple(map(int, series.shape)), series.keyframe
    if series.dataoffset is not None and key.parent is tiff:
        return from_block(tiff, series.axes, shape, series.dataoffset, key)
    leading = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= key.size)

    def frame(at: tuple[int, ...]) -> np.ndarray:
        number = flat_index(at, shape)
        if number >= len(series) or (page := series[number]) is None:
            raise never_recorded(path_of(tiff), f"plane {number + 1}")
        _check_readable(page)
        with contextlib.ExitStack() as stack:
            if page.parent.filehandle.closed:
                page.parent.filehandle.open()
                stack.callback(page.parent.filehandle.close)
            return page.asarray()

    return Source(_letters(series.axes), shape, series.dtype, by_frames(shape, leading, frame))
