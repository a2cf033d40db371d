"""An HDF5 file's arrays, read so that what is absent or cannot be decoded is said."""

import contextlib
import dataclasses
import importlib
from pathlib import Path

from ...._errors import MissingFileError, UnsupportedFileError
from ...._types import Foreign
from ..._source import Index, is_image, need

_FIRST_PLUGIN = 256
"""Filters with lower numbers are HDF5's own."""
_SETTINGS = {32001: 4, 32008: 3, 32026: 4}
"""Blosc, Bitshuffle and Blosc2 crash the process on a dataset that has fewer settings than this."""


def opened(path: Path) -> Foreign:
    # Importing it registers Blosc, LZ4, Zstandard and other filters.
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")
    return need("h5py", "HDF5").File(path, "r")


def datasets(file: Foreign) -> list[Foreign]:
    """Those that could be images."""
    found = []
    file.visititems(lambda _, item: found.append(item) if getattr(item, "shape", None) else None)
    return [item for item in found if is_image(item.shape, item.dtype)]


@dataclasses.dataclass
class _Readable:
    path: Path
    dataset: Foreign
    shape: tuple[int, ...]
    dtype: Foreign

    def __getitem__(self, index: Index) -> Foreign:
        for part in self.dataset.virtual_sources() if self.dataset.is_virtual else ():
            if part.file_name != "." and not (self.path.parent / part.file_name).is_file():
                raise MissingFileError(
                    f"{self.path} has its voxels in {part.file_name}, which is missing. Keep the "
                    "files of the set together."
                )
        plan = self.dataset.id.get_create_plist()
        filters = [plan.get_filter(i) for i in range(plan.get_nfilters())]
        for number, _, settings, _ in filters:
            if len(settings) < _SETTINGS.get(number, 0):
                raise self._undecodable(number)
        try:
            return self.dataset[index]
        except OSError as error:
            if plugins := [number for number, *_ in filters if number >= _FIRST_PLUGIN]:
                raise self._undecodable(plugins[0]) from error
            raise

    def _undecodable(self, number: int) -> UnsupportedFileError:
        cause = (
            "fails on it. Copy it again, or save it with gzip"
            if need("h5py", "HDF5").h5z.filter_avail(number)
            else "is not installed. `pip install hdf5plugin` adds the usual ones"
        )
        return UnsupportedFileError(
            f"{self.path} is compressed by the HDF5 filter {number}, which {cause}."
        )


def readable(path: Path, dataset: Foreign) -> Foreign:
    """The dataset as an array."""
    return _Readable(path, dataset, dataset.shape, dataset.dtype)


def bounded(index: Index, shape: tuple[int, ...]) -> Index:
    """An index that stays within `shape`, for a dataset that is padded beyond it."""
    pairs = zip(index, shape, strict=True)
    return tuple(slice(*i.indices(size)) if isinstance(i, slice) else i for i, size in pairs)
