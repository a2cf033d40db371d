"""Telling which program wrote an HDF5 file. Without one, each array is an image."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

from ...._types import Foreign
from ..._source import Source, stacks_first
from .._named_array import named_array
from ._bigdataviewer import bigdataviewer, is_bigdataviewer, voxels_of
from ._datasets import datasets, opened, readable
from ._imaris import imaris, is_imaris


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[list[Source]]:
    description = path if path.suffix.lower() == ".xml" else path.with_suffix(".xml")
    path = voxels_of(path) if path == description else path
    with opened(path) as file:
        if is_imaris(file):
            yield [imaris(path, file)]
        elif is_bigdataviewer(file):
            yield bigdataviewer(path, file, description)
        else:
            yield stacks_first([_array(path, dataset) for dataset in datasets(file)])


def _array(path: Path, dataset: Foreign) -> Source:
    # NetCDF, as xarray writes it, names an axis by the scale that is attached to it.
    names = [
        dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else "") for dim in dataset.dims
    ]
    source = named_array(readable(path, dataset), dataset.name, dataset.attrs, names)
    if dataset.chunks:
        wanted = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks() / wanted
    else:
        written = bool(dataset.is_virtual or dataset.external or dataset.id.get_storage_size())
    if written < 1:
        source.doubts.append(
            f"has only {math.floor(100 * written)}% of {dataset.name} written, and the rest reads "
            f"as {dataset.fillvalue}. Its acquisition may have stopped early"
        )
    return source
