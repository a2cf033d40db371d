"""A bare array, and the attributes with which programs name its axes and give its voxel size."""

import json
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..._types import Foreign
from .._source import Source, from_array
from .._vocabulary import as_string, axis_letter

_AXES_KEYS = ("axes", "_ARRAY_DIMENSIONS", "dimension_names", "axis_names", "dims", "axes_order")


def named_array(array: Foreign, name: str, attributes: Mapping, own: Sequence = ()) -> Source:
    """`own` are the names that the container itself has for the axes."""
    count = len(array.shape)
    offered = [_vigra(attributes), *(_names(attributes.get(key), count) for key in _AXES_KEYS), own]
    spelt = (
        "".join(axis_letter(n or "") for n in names) for names in offered if len(names) == count
    )
    axes = next((axes for axes in spelt if axes.strip("Q")), None)
    source = from_array(array, name, axes and with_plane(axes))

    # Fiji's HDF5 plugin, ilastik and PlantSeg write this, often in single precision.
    sizes = np.ravel(attributes.get("element_size_um", ()))
    if sizes.dtype.kind in "fiu" and sizes.size in (2, 3):
        named = zip("xyz", sizes[::-1], strict=False)
        source.state("element_size_um", **{axis: f"{size:.7g}" for axis, size in named})
    return source


def with_plane(axes: str) -> str:
    """Where no axis is called y or x, the last two that have no known meaning are."""
    free = [i for i, axis in enumerate(axes) if axis in "QO"][-2:]
    if set("YX") & set(axes) or len(free) < 2:
        return axes
    return "".join(dict(zip(free, "YX", strict=True)).get(i, axis) for i, axis in enumerate(axes))


def _names(value: Foreign, count: int) -> list:
    """From a list of names, or a text such as "zyx" or "time, y, x"."""
    if isinstance(value, str | bytes):
        words = re.findall(r"\w+", as_string(value))
        return words if len(words) == count else list("".join(words))
    if not isinstance(value, list | tuple | np.ndarray) or np.shape(value) == ():
        return []
    return [item.get("name") if isinstance(item, dict) else item for item in value]


def _vigra(attributes: Mapping) -> list:
    """ilastik's `axistags`."""
    try:
        return [axis["key"] for axis in json.loads(as_string(attributes["axistags"]))["axes"]]
    except (KeyError, TypeError, ValueError):
        return []
