"""MATLAB's files. Arrays are given in MATLAB's own order, whichever version saved them."""

import contextlib
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..._types import Foreign
from .._source import Source, by_frames, flat_index, from_array, is_image, stacks_first, truncated
from .hdf5._datasets import datasets, opened, readable

_MATRIX, _COMPRESSED = 14, 15
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_COMPLEX_OR_LOGICAL = 0xA00
_PIECE = 2**16
"""Bytes that are read or unpacked at a time, and more than any name or list of sizes has."""


@contextlib.contextmanager
def open_matlab(path: Path) -> Iterator[list[Source]]:
    from scipy.io import matlab

    with path.open("rb") as file, contextlib.ExitStack() as stack:
        version = matlab.matfile_version(file)[0]
        if version == 2:
            stored = [
                from_array(readable(path, dataset), dataset.name)
                for dataset in datasets(stack.enter_context(opened(path)))
                if dataset.attrs.get("MATLAB_class") not in (b"char", b"logical")
            ]
        elif version == 1:
            stored = list(_variables(path, file))
        else:
            stored = _matrices(path, file)
        yield stacks_first([_turned(s) for s in stored if is_image(s.shape, s.dtype)])


def _matrices(path: Path, file: BinaryIO) -> list[Source]:
    """Version 4 has matrices only. SciPy allocates what they claim, so that is checked first."""
    from scipy.io import loadmat

    at, end = 0, path.stat().st_size
    while at < end:
        file.seek(at)
        head = file.read(20)
        order = "<" if struct.unpack("<I", head[:4])[0] < 1000 else ">"
        kind, rows, columns, imaginary, name = struct.unpack(order + "5I", head)
        at += 20 + name + rows * columns * (8, 4, 4, 2, 2, 1)[kind // 10 % 10] * (1 + imaginary)
    if at > end:
        raise truncated(path, "a variable breaks off")
    return [from_array(a.T, name) for name, a in loadmat(file).items() if isinstance(a, np.ndarray)]


def _turned(stored: Source) -> Source:
    """MATLAB stacks are (row, column, plane), unless only the last two axes make a square."""
    shape = stored.shape[::-1]
    z_first = len(shape) == 3 and shape[0] != shape[1] == shape[2]
    axes = "QYX" if z_first else "YX" + "Q" * (len(shape) - 2)
    return Source(axes, shape, stored.dtype, lambda at: stored.read(at[::-1]).T, stored.name)


class _Element:
    """A variable's bytes. SciPy loads one whole, so this unpacks it as far as it is needed."""

    def __init__(self, path: Path, file: BinaryIO, span: range, compressed: bool) -> None:
        self.path, self.file, self.span, self.compressed = path, file, span, compressed
        self._rewind()

    def _rewind(self) -> None:
        self.unpacker, self.taken, self.given = zlib.decompressobj(), self.span.start, 0

    def _unpack(self, most: int) -> bytes:
        while not self.unpacker.eof:
            if not (packed := self.unpacker.unconsumed_tail):
                self.file.seek(self.taken)
                packed = self.file.read(min(_PIECE, self.span.stop - self.taken))
                self.taken += len(packed)
            if piece := self.unpacker.decompress(packed, min(most, _PIECE)):
                self.given += len(piece)
                return piece
            if not packed:
                break
        return b""

    def read(self, start: int, size: int) -> bytes:
        if self.compressed:
            if start < self.given:
                self._rewind()
            while self.given < start and self._unpack(start - self.given):
                pass
            data = b"".join(iter(lambda: self._more(start + size), b""))
        else:
            self.file.seek(self.span.start + start)
            data = self.file.read(max(min(size, len(self.span) - start), 0))
        if len(data) < size:
            raise truncated(self.path, "a variable breaks off")
        return data

    def _more(self, end: int) -> bytes:
        return self._unpack(end - self.given) if self.given < end else b""

    def finish(self) -> None:
        """Go on to the end, where zlib has its checksum."""
        while self.compressed and self._unpack(_PIECE):
            pass


def _variables(path: Path, file: BinaryIO) -> Iterator[Source]:
    """The numeric variables of versions 5 to 7, with their axes reversed as they are stored."""
    file.seek(126)
    order, at, end = "<" if file.read(2) == b"IM" else ">", 128, path.stat().st_size
    while at < end:
        file.seek(at)
        kind, size = struct.unpack(order + "2I", file.read(8))
        if at + 8 + size > end:
            raise truncated(path, "a variable breaks off")
        if size and kind in (_MATRIX, _COMPRESSED):
            span = range(at + 8 * (kind == _COMPRESSED), at + 8 + size)
            if source := _variable(_Element(path, file, span, kind == _COMPRESSED), order):
                yield source
        at += 8 + size


def _field(element: _Element, at: int, order: str) -> tuple[int, int, int, int]:
    """The type of the field at `at`, the start and size of its data, and where the next field is."""
    kind, size = struct.unpack(order + "2I", element.read(at, 8))
    if kind >> 16:
        return kind & 0xFFFF, at + 4, kind >> 16, at + 8
    return kind, at + 8, size, at + 8 + -(-size // 8) * 8


def _variable(element: _Element, order: str) -> Source | None:
    (flags,) = struct.unpack(order + "I", element.read(16, 4))
    if flags & _COMPLEX_OR_LOGICAL or flags & 0xFF not in _CLASSES:
        return None
    fields, at = [], 24
    for _ in ("sizes", "name"):
        _, start, size, at = _field(element, at, order)
        fields.append(element.read(start, min(size, _PIECE)))
    shape = tuple(np.frombuffer(fields[0], order + "i4").tolist()[::-1])
    kind, start, size, _ = _field(element, at, order)
    # Whole numbers are stored in the smallest type that holds them.
    stored, dtype = np.dtype(order + _STORED[kind]), np.dtype(_CLASSES[flags & 0xFF])
    if size != math.prod(shape) * stored.itemsize:
        raise truncated(element.path, f"a variable of {shape[::-1]} has {size} bytes")
    step = math.prod(shape[-2:]) * stored.itemsize

    def frame(index: tuple[int, ...]) -> Foreign:
        offset = flat_index(index, shape) * step
        data = element.read(start + offset, step)
        if offset + step == size:
            element.finish()
        return np.frombuffer(data, stored).astype(dtype)

    read = by_frames(shape, len(shape) - 2, frame)
    return Source("Q" * len(shape), shape, dtype, read, fields[1].decode("utf-8", "replace"))
