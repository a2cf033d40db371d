"""Opening an image file with the reader for its format, and explaining that reader's failures."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from .._errors import DamagedFileError, FileError, UnsupportedFileError
from ._source import ImageSource, damage_error, existing_path
from .readers._bare_array import open_npy
from .readers._czi import open_czi
from .readers._dv import open_dv
from .readers._folder import open_folder
from .readers._hdf5 import open_hdf5
from .readers._lif import open_lif
from .readers._matlab import open_matlab
from .readers._nd2 import open_nd2
from .readers._zarr import is_zarr, open_zarr
from .readers.tiff._container import is_tiff
from .readers.tiff._open import open_ome_companion, open_tiff

_READERS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".tf2", ".stk", ".lsm"), open_tiff),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".ims", ".xml"), open_hdf5),
    **dict.fromkeys((".dv", ".r3d"), open_dv),
    ".ome": open_ome_companion,
    ".nd2": open_nd2,
    ".czi": open_czi,
    ".lif": open_lif,
    ".npy": open_npy,
    ".mat": open_matlab,
}
_MAX_AXIS_LENGTH = 2**53


def _reader_for(path: Path) -> Callable[[Path], AbstractContextManager[list[ImageSource]]]:
    if path.is_dir():
        return open_zarr if is_zarr(path) else open_folder
    if path.name.lower().endswith(".ome.xml"):
        return open_ome_companion
    if path.suffix.lower() in _READERS:
        return _READERS[path.suffix.lower()]
    if is_tiff(path):
        return open_tiff
    raise UnsupportedFileError(
        f"{path} is in no format that diffpsf reads. It takes TIFF, a folder of TIFF planes, ND2, "
        "CZI, LIF, DV, OME-Zarr, NPY, HDF5 and MATLAB files; Fiji can export the rest as OME-TIFF."
    )


@contextmanager
def as_file_errors(path: Path) -> Iterator[None]:
    """Turn the arbitrary exceptions that libraries raise on a damaged file into a `FileError`."""
    try:
        yield
    except (FileError, MemoryError, Warning):
        raise
    except Exception as error:
        # System errors concern the disk or permissions, except EINVAL from a seek to a corrupt offset.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        detail = " ".join(str(error).split())[:150].rstrip(".") or type(error).__name__
        if isinstance(error, NotImplementedError | ImportError):
            raise UnsupportedFileError(
                f"{path} uses something that its reader lacks ({detail}). Export it as OME-TIFF."
            ) from error
        raise DamagedFileError(
            f"{path} seems truncated or damaged: its reader says: {detail}. Copy it again, or "
            "export it as OME-TIFF if other programs open it."
        ) from error


@contextmanager
def open_images(path: str | os.PathLike[str]) -> Iterator[list[ImageSource]]:
    """Yield a description of each image at `path`. Pixels can be read until the context exits."""
    path = existing_path(path)
    reader = _reader_for(path)
    with ExitStack() as stack:
        with as_file_errors(path):
            try:
                sources = stack.enter_context(reader(path))
            except MemoryError:
                raise damage_error(path, "its header claims more than any memory holds") from None
        for source in sources:  # Its `axes` have a letter for each dimension, as in "TZYX".
            valid = all(isinstance(n, int) and 0 <= n < _MAX_AXIS_LENGTH for n in source.shape)
            if not valid or len(source.axes) != len(source.shape):
                raise damage_error(path, f"its axes {source.axes} have the sizes {source.shape}")
        if not (sources := [s for s in sources if all(s.shape) and s.dtype.kind in "fiub"]):
            raise FileError(f"{path} holds no image: it has no real array with 2 or more axes.")
        yield sources
