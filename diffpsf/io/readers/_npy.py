"""NumPy's NPY."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from .._source import Source, by_mapping, from_array, is_image


@contextlib.contextmanager
def open_npy(path: Path) -> Iterator[list[Source]]:
    with path.open("rb") as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if not is_image(shape, dtype):
        yield []
        return

    def mapping() -> np.ndarray:
        return npy.open_memmap(path, mode="r")

    source = from_array(mapping())
    source.read = by_mapping(shape, mapping)
    yield [source]
