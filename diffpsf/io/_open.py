"""Picking the reader for a path, and turning its failures into plain errors."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from .._errors import DamagedFileError, MissingFileError, MissingReaderError
from ._source import Source, existing, truncated
from .readers._containers import open_hdf5, open_matlab, open_npy, open_zarr
from .readers._folder import open_folder
from .readers._tiff import open_tiff
from .readers._vendors import open_czi, open_dv, open_lif, open_nd2

_READERS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".tf2", ".stk"), open_tiff),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), open_hdf5),
    **dict.fromkeys((".dv", ".r3d"), open_dv),
    ".nd2": open_nd2,
    ".czi": open_czi,
    ".lif": open_lif,
    ".npy": open_npy,
    ".mat": open_matlab,
}


def _reader(path: Path) -> Callable:
    if path.is_dir():
        zarr = any((path / marker).exists() for marker in ("zarr.json", ".zgroup", ".zarray"))
        return open_zarr if zarr else open_folder
    if path.suffix.lower() in _READERS:
        return _READERS[path.suffix.lower()]
    with path.open("rb") as file:
        if file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            return open_tiff
    raise ValueError(
        f"{path} is in no format that diffpsf reads. It takes TIFF, a folder of TIFF planes, ND2, "
        "CZI, LIF, DV, OME-Zarr, NPY, HDF5 and MATLAB files; Fiji can export the rest as OME-TIFF."
    )


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Readers fail on damage in every conceivable way, and all of them mean the same to a user."""
    try:
        yield
    except (DamagedFileError, MissingFileError, MissingReaderError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raised = error.__traceback__
        while raised and raised.tb_next:
            raised = raised.tb_next
        ours = raised and raised.tb_frame.f_globals.get("__package__") == __package__
        if type(error) is ValueError and ours and str(error).endswith("."):
            raise
        if "imagecodecs" in str(error):
            raise MissingReaderError(
                f"{path} is compressed in a way that needs `pip install imagecodecs`."
            ) from error
        detail = " ".join(str(error).split())[:150].rstrip(".") or type(error).__name__
        raise truncated(path, f"its reader says: {detail}") from error


@contextlib.contextmanager
def open_images(path: str | os.PathLike) -> Iterator[list[Source]]:
    """The images in a file or folder, readable until the context ends."""
    path = existing(path)
    reader = _reader(path)
    with contextlib.ExitStack() as stack:
        with blaming(path):
            sources = stack.enter_context(reader(path))
        if not sources:
            raise ValueError(f"{path} holds no image: it has no numeric array with 2 or more axes.")
        yield sources
