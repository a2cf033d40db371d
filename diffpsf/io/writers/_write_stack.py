"""Writing volumes that open in Fiji with their voxel size."""

import os
from pathlib import Path
from typing import BinaryIO

import numpy as np
import tifffile

from ..._atomic import staged
from ..._types import Image, PartialSpacing
from ._ome_tiff import Header, write_ome


def check_tiff_name(path: Path) -> None:
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise ValueError(f"{path} would be a TIFF, so end its name in .ome.tif or .tif.")


def write_stack(
    path: str | os.PathLike[str],
    data: Image,
    spacing: PartialSpacing,
    *,
    imagej: bool = False,
    overwrite: bool = False,
) -> None:
    """Write a (z, y, x) volume as OME-TIFF, or as ImageJ TIFF. `spacing` is (dz, dy, dx) in µm."""
    check_tiff_name(Path(path))
    with staged([Path(path)], overwrite) as (draft,):
        write_tiff(draft, data, spacing, imagej)


def write_tiff(path: Path | BinaryIO, data: Image, spacing: PartialSpacing, imagej: bool) -> None:
    """Write a volume like `write_stack`, but directly, without checking the name or for an old file."""
    data = np.asarray(data)
    if data.ndim != 3 or data.dtype.kind not in "fiu" or len(spacing) != 3 or None in spacing[1:]:
        raise ValueError(
            f"Give a real (z, y, x) array and its spacing (dz, dy, dx), not {data.dtype} "
            f"{data.shape} and {spacing}."
        )
    dz, dy, dx = (None if step is None else float(step) for step in spacing)
    if not (dy and dx and min(dy, dx) > 0 and np.isfinite([dz or 0, dy, dx]).all()):
        raise ValueError(f"The spacing {spacing} must be finite, and positive in y and x.")
    if data.dtype.name not in ("uint8", "uint16", "int16", "float32"):
        data = data.astype(np.float32)
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    if imagej:
        meta = {"axes": "ZYX", "unit": "um"} | ({"spacing": dz} if dz else {})
        tifffile.imwrite(path, data, imagej=True, resolution=(1 / dx, 1 / dy), metadata=meta)
        return
    write_ome(path, data, data.dtype, Header((1, 1, *data.shape), (dz, dy, dx)))
