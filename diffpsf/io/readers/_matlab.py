"""Reading MATLAB files. Arrays get MATLAB's own order of axes, whichever version saved them.

All versions store arrays in column-major order, so each is first described with its axes reversed.
"""

import contextlib
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._frames import flat_index, frame_reader
from .._source import ImageSource, damage_error  # A source is an image that is not yet read.
from ._bare_array import array_source, is_image, prefer_stacks
from ._hdf5 import image_datasets, open_h5py_file, read_dataset

# These are codes from the specification of MAT-files, version 5. An array's "class" is its data type.
_MATRIX, _COMPRESSED = 14, 15
_STORAGE_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4"), start=1))
_STORAGE_TYPES |= {9: "f8", 12: "i8", 13: "u8"}
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_COMPLEX_OR_LOGICAL_FLAGS = 0xA00
_CHUNK_BYTES = 2**16  # The size of each read. It exceeds any variable's name or list of sizes.


@contextlib.contextmanager
def open_matlab(path: Path) -> Iterator[list[ImageSource]]:
    from scipy.io import matlab

    with path.open("rb") as file, contextlib.ExitStack() as stack:
        # SciPy reports 0 for version 4, 1 for versions 5 to 7, and 2 for version 7.3, which is HDF5.
        generation = matlab.matfile_version(file)[0]
        if generation == 2:
            arrays = [
                array_source(d.shape, d.dtype, partial(read_dataset, path, d), str(d.name))
                for d in image_datasets(stack.enter_context(open_h5py_file(path)))
                if d.attrs.get("MATLAB_class") not in (b"char", b"logical")
            ]
        else:
            arrays = _version_5_arrays(path, file) if generation else _version_4_arrays(path, file)
        # Arrays with two axes are dropped, unless the file has nothing else.
        yield prefer_stacks([_in_matlab_order(a) for a in arrays if is_image(a.shape, a.dtype)])


def _in_matlab_order(stored: ImageSource) -> ImageSource:
    """Reverse the axes. A stack is (row, column, plane), unless only its last two axes are equal."""
    shape, read, name = stored.shape[::-1], stored.read, stored.name
    z_first = len(shape) == 3 and shape[0] != shape[1] == shape[2]
    axes = "QYX" if z_first else "YX" + "Q" * (len(shape) - 2)  # Q marks an unnamed axis.
    return ImageSource(axes, shape, stored.dtype, lambda i: np.transpose(read(i[::-1])), name)


def _version_4_arrays(path: Path, file: BinaryIO) -> list[ImageSource]:
    from scipy.io import loadmat

    # SciPy allocates whatever size a matrix claims, so the sizes are first checked against the file.
    offset, end = 0, path.stat().st_size
    while offset < end:
        file.seek(offset)
        header = file.read(20)
        byte_order = "<" if struct.unpack("<I", header[:4])[0] < 1000 else ">"
        type_code, rows, columns, is_complex, name_bytes = struct.unpack(byte_order + "5I", header)
        item_bytes = (8, 4, 4, 2, 2, 1)[type_code // 10 % 10] * (1 + is_complex)
        offset += 20 + name_bytes + rows * columns * item_bytes
    if offset > end:
        raise damage_error(path, "a variable breaks off")
    arrays = {name: a.T for name, a in loadmat(file).items() if isinstance(a, np.ndarray)}
    return [array_source(a.shape, a.dtype, a.__getitem__, name) for name, a in arrays.items()]


class _VariableStream:
    """The bytes of one variable, decompressed only as far as needed. SciPy would load them all."""

    def __init__(self, path: Path, file: BinaryIO, span: range, compressed: bool) -> None:
        self.path, self.file, self.span, self.compressed = path, file, span, compressed
        self._rewind()

    def _rewind(self) -> None:
        self.decompressor = zlib.decompressobj()
        self.file_offset, self.bytes_decompressed = self.span.start, 0

    def _decompress_next(self, max_bytes: int) -> bytes:
        while max_bytes > 0 and not self.decompressor.eof:
            if not (compressed := self.decompressor.unconsumed_tail):
                self.file.seek(self.file_offset)
                compressed = self.file.read(min(_CHUNK_BYTES, self.span.stop - self.file_offset))
                self.file_offset += len(compressed)
            if chunk := self.decompressor.decompress(compressed, min(max_bytes, _CHUNK_BYTES)):
                self.bytes_decompressed += len(chunk)
                return chunk
            if not compressed:
                break
        return b""

    def read(self, start: int, size: int) -> bytes:
        if self.compressed:
            if start < self.bytes_decompressed:
                self._rewind()
            while self._decompress_next(start - self.bytes_decompressed):
                pass
            end = start + size
            data = b"".join(iter(lambda: self._decompress_next(end - self.bytes_decompressed), b""))
        else:
            self.file.seek(self.span.start + start)
            data = self.file.read(max(min(size, len(self.span) - start), 0))
        if len(data) < size:
            raise damage_error(self.path, "a variable breaks off")
        return data

    def verify_checksum(self) -> None:
        """Decompress to the end of the stream, where zlib checks its checksum."""
        while self.compressed and self._decompress_next(_CHUNK_BYTES):
            pass


def _version_5_arrays(path: Path, file: BinaryIO) -> Iterator[ImageSource]:
    file.seek(126)
    byte_order, offset, end = "<" if file.read(2) == b"IM" else ">", 128, path.stat().st_size
    while offset < end:
        file.seek(offset)
        type_code, size = struct.unpack(byte_order + "2I", file.read(8))
        if offset + 8 + size > end:
            raise damage_error(path, "a variable breaks off")
        if size and type_code in (_MATRIX, _COMPRESSED):
            compressed = type_code == _COMPRESSED
            span = range(offset + 8 * compressed, offset + 8 + size)
            if source := _numeric_array(_VariableStream(path, file, span, compressed), byte_order):
                yield source
        offset += 8 + size


def _read_tag(stream: _VariableStream, offset: int, byte_order: str) -> tuple[int, int, int, int]:
    """Return a field's type code, the offset and size of its data, and the offset of the next field."""
    type_code, size = struct.unpack(byte_order + "2I", stream.read(offset, 8))
    if type_code >> 16:  # A field of up to 4 bytes packs its size and type into one word.
        return type_code & 0xFFFF, offset + 4, type_code >> 16, offset + 8
    return type_code, offset + 8, size, offset + 8 + -(-size // 8) * 8


def _numeric_array(stream: _VariableStream, byte_order: str) -> ImageSource | None:
    """Describe a variable, or return None if it is not an array of real numbers."""
    (flags,) = struct.unpack(byte_order + "I", stream.read(16, 4))
    if flags & _COMPLEX_OR_LOGICAL_FLAGS or flags & 0xFF not in _CLASSES:
        return None
    fields, offset = {}, 24
    for field in ("sizes", "name"):
        _, start, size, offset = _read_tag(stream, offset, byte_order)
        fields[field] = stream.read(start, min(size, _CHUNK_BYTES))
    shape = tuple(np.frombuffer(fields["sizes"], byte_order + "i4").tolist()[::-1])
    type_code, start, size, _ = _read_tag(stream, offset, byte_order)
    # Whole numbers are stored in the smallest type that holds them, whatever the array's class.
    stored = np.dtype(byte_order + _STORAGE_TYPES[type_code])
    if size != math.prod(shape) * stored.itemsize:
        raise damage_error(stream.path, f"a variable of {shape[::-1]} has {size} bytes")
    dtype, frame_bytes = np.dtype(_CLASSES[flags & 0xFF]), math.prod(shape[-2:]) * stored.itemsize

    def read_frame(index: tuple[int, ...]) -> np.ndarray:  # A frame spans the last two axes.
        frame_offset = flat_index(index, shape) * frame_bytes
        data = stream.read(start + frame_offset, frame_bytes)
        if frame_offset + frame_bytes == size:
            stream.verify_checksum()
        return np.frombuffer(data, stored).astype(dtype)

    read, name = frame_reader(shape, len(shape) - 2, read_frame), fields["name"]
    return ImageSource("Q" * len(shape), shape, dtype, read, name.decode("utf-8", "replace"))
