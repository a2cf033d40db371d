"""Checking, before any long work, that an image can be written and would replace none of its inputs."""

import math
import shutil
from collections.abc import Iterable
from pathlib import Path

from .._atomic import check_writable
from .._errors import ExistingFileError, FileError
from ..io._volumes import VolumeSeries
from ._workspace import workspace_folder

_MAX_COMPRESSION = 2  # A Zarr is assumed to shrink by this factor at best.


def check_disk_space(volumes: VolumeSeries, output: Path) -> None:
    size, disk = 4 * math.prod(volumes.full_shape), shutil.disk_usage(output.absolute().parent)
    # A Zarr is compressed, and may be partly written already, so only a hopeless size is refused.
    if size > (_MAX_COMPRESSION * disk.total if output.suffix.lower() == ".zarr" else disk.free):
        raise FileError(
            f"{output} would take {size / 1e9:,.1f} GB, and its disk has {disk.free / 1e9:,.1f} GB "
            "free. Choose another place, or pick a part with `time=` and `channel=`."
        )


def check_output(output: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    if output.suffix.lower() not in (".tif", ".tiff", ".zarr"):
        raise ValueError(f"{output} must end in .ome.tif or .ome.zarr.")
    for source in inputs if output.exists() else ():
        # `samefile` sees through links, and through names that differ only in case.
        is_inside = source.is_dir() and source.resolve() in output.resolve().parents
        places = (source.resolve(), *source.resolve().parents)
        if is_inside or any(place.exists() and output.samefile(place) for place in places):
            problem = f"{output} would replace the image itself or another input ({source})."
            raise ValueError(f"{problem} Choose another name.")
    if output.suffix.lower() != ".zarr":
        check_writable([output], overwrite)
        return
    check_writable([workspace_folder(output) / "job.json"], overwrite=True)
    is_zarr = any((output / marker).exists() for marker in (".zgroup", "zarr.json"))
    if output.exists() and not (overwrite and is_zarr):
        remedy = ", or replace it with `overwrite=True`" if is_zarr else ""
        raise ExistingFileError(f"{output} exists already. Choose another place{remedy}.")
