"""Opening a TIFF as a list of pages, checking that it is complete, and assembling pages into images."""

import contextlib
import logging
import math
import struct
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from tifffile import TIFF, TiffFile, TiffFrame, TiffPage, TiffPageSeries

from ...._errors import UnsupportedFileError
from ..._frames import flat_index, frame_reader, memmap_reader, missing_data_error
from ..._source import ImageSource, damage_error, import_optional

_AXIS_LETTERS = {"R": "M", "P": "M", "E": "W", "I": "Q", **{axis: axis for axis in "ZYXTCSMQ"}}
"""A map from tifffile's axis letters to ours. T is time, C a channel, S a colour pixel's samples,
M a position or tile, W a wavelength, Q an unnamed axis, and O any other."""
_FIRST_PRIVATE_TAG = 32768
_PRIVATE_TAGS_READ = {33628, 33629, 33630, 33631, 34412, 50838, 50839, 51123}
"""The tags in which MetaMorph, Zeiss LSM, ImageJ and Micro-Manager keep their metadata."""


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextlib.contextmanager
def open_checked_tiff(path: Path) -> Iterator[TiffFile]:
    """Open a TIFF unless it is truncated, without tifffile's guesses for OME and ScanImage."""

    # tifffile logs what it skips, harmless or not, and differently in each release.
    def silence(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(silence)
    try:
        with TiffFile(path, is_ome=False, is_scanimage=False) as tiff:
            _check_not_truncated(path, tiff)
            yield tiff
    finally:
        logger.removeFilter(silence)


def _check_not_truncated(path: Path, tiff: TiffFile) -> None:
    pages, handle, layout = tiff.pages, tiff.filehandle, tiff.tiff  # field sizes and formats
    if not len(pages) or (pointer_offset := pages.next_page_offset) is None:
        raise damage_error(path, "it holds no image")
    # In a complete file, the last page's pointer to the next page is zero.
    handle.seek(pointer_offset)
    pointer = handle.read(layout.offsetsize)
    if len(pointer) < layout.offsetsize or struct.unpack(layout.offsetformat, pointer)[0]:
        raise damage_error(path, f"its list of planes breaks off after {len(pages)}")
    if _end_of_tag_values(tiff) > handle.size:
        raise damage_error(path, "its metadata breaks off")
    if max(_end_of_pixels(pages.first), _end_of_pixels(pages[len(pages) - 1])) > handle.size:
        raise damage_error(path, "its last plane breaks off")


def _end_of_tag_values(tiff: TiffFile) -> int:
    """Return the offset at which the first page's tag values end. tifffile hides truncated tags."""
    layout, handle, end = tiff.tiff, tiff.filehandle, 0
    handle.seek(tiff.pages.first.offset)
    for _ in range(struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))[0]):
        entry = handle.read(layout.tagsize)
        tag, data_type = struct.unpack(layout.tagformat1, entry[:4])
        count, value = struct.unpack(layout.tagformat2, entry[4:])
        size = count * struct.calcsize(TIFF.DATA_FORMATS.get(data_type, "0B"))
        is_needed = tag < _FIRST_PRIVATE_TAG or tag in _PRIVATE_TAGS_READ
        if is_needed and size > layout.tagoffsetthreshold:
            end = max(end, struct.unpack(layout.offsetformat, value)[0] + size)
    return end


def _end_of_pixels(page: TiffPage | TiffFrame) -> int:
    return max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)), default=0)


def path_of(tiff: TiffFile) -> Path:
    return Path(tiff.filehandle.path)


def _check_decodable(page: TiffPage | TiffFrame) -> None:
    # In tifffile, the keyframe is the page that holds the tags for a run of similar pages.
    path, file_size, tags = path_of(page.parent), page.parent.filehandle.size, page.keyframe
    if tags is None or not any(page.databytecounts) or _end_of_pixels(page) > file_size:
        raise damage_error(path, "some of its planes are missing")
    if tags.compression not in TIFF.DECOMPRESSORS or tags.predictor > 2:  # 3 predicts floats.
        import_optional("imagecodecs", "compressed TIFF")
    if tags.compression not in TIFF.DECOMPRESSORS or tags.dtype is None:
        raise UnsupportedFileError(
            f"{path} has a compression ({int(tags.compression)}) or pixel type that tifffile "
            "cannot decode. Save it uncompressed."
        )
    uncompressed = tags.compression == 1
    if uncompressed and tags.size * tags.bitspersample > 8 * file_size:
        raise damage_error(path, "its planes are larger than the file")


def read_page(tiff: TiffFile, number: int, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Return a page's pixels, memory-mapped if they are raw. A given `shape` must match the page."""
    if not 0 <= number < len(tiff.pages):
        raise missing_data_error(path_of(tiff), f"plane {number + 1}")
    page = tiff.pages.get(number)
    if shape not in (None, page.shape):
        raise damage_error(path_of(tiff), f"a plane of {page.shape} is among those of {shape}")
    _check_decodable(page)
    if page.is_final and page.dtype is not None:  # "Final" pixels need no decoding.
        dtype = page.dtype.newbyteorder(tiff.byteorder)
        return np.memmap(path_of(tiff), dtype, "r", page.dataoffsets[0], page.shape)
    return tiff.asarray(key=number)


def _translate_axes(axes: str) -> str:
    return "".join(_AXIS_LETTERS.get(axis, "O") for axis in axes.upper())


def source_from_pages(
    tiff: TiffFile,
    axes: str,
    sizes: tuple[int, ...],
    page_number: Callable[[tuple[int, ...]], int] | None = None,
) -> ImageSource:
    """Describe an image whose pages run along leading `axes` of these `sizes`, by default in C order."""
    number = page_number or (lambda index: flat_index(index, sizes))
    first = tiff.pages.get(number((0,) * len(sizes)))
    shape = (*sizes, *first.shape)
    read = frame_reader(shape, len(sizes), lambda i: read_page(tiff, number(i), first.shape))
    return ImageSource(axes + _translate_axes(first.axes), shape, np.dtype(first.dtype), read)


def source_from_raw_planes(
    tiff: TiffFile, axes: str, shape: tuple[int, ...], offset: int, page: TiffPage
) -> ImageSource:
    """Describe contiguous raw planes like `page` from `offset` on, whether or not each has a page."""
    if page.dtype is None:
        raise damage_error(path_of(tiff), "its pixel type is unknown")
    dtype = page.dtype.newbyteorder(tiff.byteorder)
    if offset + math.prod(shape) * dtype.itemsize > tiff.filehandle.size:
        raise damage_error(path_of(tiff), "some of its planes are missing")
    read = memmap_reader(shape, lambda: np.memmap(path_of(tiff), dtype, "r", offset, shape))
    return ImageSource(_translate_axes(axes), shape, page.dtype, read)


def source_from_series(tiff: TiffFile, series: TiffPageSeries) -> ImageSource:
    """Describe an image that tifffile has assembled, possibly from the pages of several files."""
    shape, first = tuple(map(int, series.shape)), series.keyframe
    if series.dataoffset is not None and first.parent is tiff:
        return source_from_raw_planes(tiff, series.axes, shape, series.dataoffset, first)
    # The first `n_outer` axes number the pages, and the remaining axes lie within one page (a frame).
    n_outer = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= first.size)

    def read_frame(index: tuple[int, ...]) -> np.ndarray:
        number = flat_index(index, shape)
        if number >= len(series) or (page := series[number]) is None:
            raise missing_data_error(path_of(tiff), f"plane {number + 1}")
        _check_decodable(page)
        with contextlib.ExitStack() as stack:
            if page.parent.filehandle.closed:
                page.parent.filehandle.open()
                stack.callback(page.parent.filehandle.close)
            return page.asarray()

    read = frame_reader(shape, n_outer, read_frame)
    return ImageSource(_translate_axes(series.axes), shape, series.dtype, read)
