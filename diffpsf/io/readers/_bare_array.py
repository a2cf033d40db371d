"""Reading arrays with little or no metadata: NPY files, and plain arrays in HDF5, Zarr and MATLAB.

An `ImageSource` describes an image that is not yet read. It has a letter for each axis, such as Z, with
Q for an unnamed axis and O for an axis whose name is not understood.
"""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from .._frames import memmap_reader
from .._source import ImageSource, ReadFunction
from .._vocabulary import as_string, axis_letter

_AXES_KEYS = ("axes", "_ARRAY_DIMENSIONS", "dimension_names", "axis_names", "dims", "axes_order")


def is_image(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    return dtype.kind in "fiu" and sum(size > 1 for size in shape) >= 2


def prefer_stacks(sources: list[ImageSource]) -> list[ImageSource]:
    """Drop the 2D thumbnails, tables and projections of a file, unless it has nothing else."""
    return [source for source in sources if len(source.shape) > 2] or sources


def array_source(
    shape: tuple[int, ...], dtype: np.dtype, read: ReadFunction, name: str = "", axes: str = ""
) -> ImageSource:
    """Describe an array as an image. Without `axes`, its last two axes are y and x."""
    source = ImageSource(axes or "Q" * (len(shape) - 2) + "YX", shape, dtype, read, name)
    if not axes and len(shape) == 3 and shape[0] == shape[1] != shape[2]:
        doubt = "which look like YXZ but are taken for ZYX"
        source.axes_warning = f"does not name its axes {shape}, {doubt}"  # follows the file's path
    return source


@contextlib.contextmanager
def open_npy(path: Path) -> Iterator[list[ImageSource]]:
    with path.open("rb") as file:
        is_v1 = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_v1 else npy.read_array_header_2_0)(file)
    if not is_image(shape, dtype):
        yield []
        return
    npy.open_memmap(path, mode="r")  # This fails at once if the file is truncated.
    yield [array_source(shape, dtype, memmap_reader(shape, lambda: npy.open_memmap(path, "r")))]


def axes_from_attributes(
    attributes: Mapping[str, object], ndim: int, fallback_names: Sequence[object]
) -> str:
    """Return the axis letters that an array's attributes or else `fallback_names` give, or ""."""
    listed = (_split_axis_names(attributes.get(key), ndim) for key in _AXES_KEYS)
    for names in (_ilastik_axis_names(attributes), *listed, fallback_names):
        if len(names) == ndim and (axes := "".join(axis_letter(n or "") for n in names)).strip("Q"):
            return with_lateral_axes(axes)
    return ""


def add_element_size(source: ImageSource, attribute: object) -> None:
    """Record the attribute `element_size_um`, which Fiji's HDF5 plugin, ilastik and PlantSeg write."""
    sizes = np.asarray(attribute).ravel()
    if sizes.dtype.kind in "fiu" and sizes.size in (2, 3):
        # The sizes often have single precision, so further digits would be noise.
        steps = {axis: f"{size:.7g}" for axis, size in zip("xyz", sizes[::-1], strict=False)}
        source.add_numbers(header="element_size_um", **steps)  # Messages cite it as the origin.


def with_lateral_axes(axes: str) -> str:
    """If no axis is called Y or X, give those letters to the last two axes of unknown meaning."""
    unknown = [i for i, axis in enumerate(axes) if axis in "QO"][-2:]
    if set("YX") & set(axes) or len(unknown) < 2:
        return axes
    return "".join(dict(zip(unknown, "YX", strict=True)).get(i, a) for i, a in enumerate(axes))


def _split_axis_names(value: object, ndim: int) -> Sequence[object]:
    """Return the names in an attribute that is a list, or a text such as "zyx" or "time, y, x"."""
    if isinstance(value, str | bytes):
        words = re.findall(r"\w+", as_string(value))
        return words if len(words) == ndim else list("".join(words))
    if not isinstance(value, list | tuple | np.ndarray) or np.shape(value) == ():
        return []
    return [item.get("name") if isinstance(item, dict) else item for item in value]


def _ilastik_axis_names(attributes: Mapping[str, object]) -> list[object]:
    try:
        return [axis["key"] for axis in json.loads(as_string(attributes["axistags"]))["axes"]]
    except (KeyError, TypeError, ValueError):
        return []
