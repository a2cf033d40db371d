"""Reading OME-Zarr 0.1 to 0.5 and plain Zarr arrays, as `ImageSource`s whose pixels load on demand."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import UnsupportedFileError
from .._source import ChannelMetadata, ImageSource, Index, damage_error, import_optional
from .._vocabulary import axis_letter, wavelength_um
from . import _bare_array as bare  # helpers for arrays that have no OME metadata
from .tiff._ome import add_ome_metadata, parse_ome_xml

if TYPE_CHECKING:
    from zarr import Array, Group

_OME_XML = "OME/METADATA.ome.xml"
_MAX_IMAGE_DEPTH = 3  # A multi-well plate has its images three folders below its root.


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup", ".zattrs"))


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[list[ImageSource]]:
    zarr = import_optional("zarr", "Zarr")
    try:
        node, parent = zarr.open(store=path, mode="r"), path.resolve().parent
        if isinstance(node, zarr.Array) and is_zarr(parent):
            # One level of a resolution pyramid is described by the folder above it.
            group = zarr.open(store=parent, mode="r")
            sources = _pyramid_level(parent, group, path.resolve().name) or _find_images(path, node)
        else:
            sources = bare.prefer_stacks(_find_images(path, node))  # 2D arrays only if none is 3D
    except (KeyError, ValueError) as error:
        # The exception for an unknown codec differs between numcodecs and the releases of Zarr, but
        # it always comes from a module called "registry".
        trace = error.__traceback__
        while trace and trace.tb_next:
            trace = trace.tb_next
        if not (trace and trace.tb_frame.f_globals.get("__name__", "").endswith(".registry")):
            raise
        raise UnsupportedFileError(
            f"{path} needs a codec that is not installed ({error}). Install the package that has "
            "it, or save the image with Blosc or Zstandard."
        ) from error
    yield sources


def _find_images(root: Path, node: "Array | Group") -> list[ImageSource]:
    from zarr import Array

    if isinstance(node, Array):
        if not bare.is_image(node.shape, node.dtype):
            return []
        names = getattr(node.metadata, "dimension_names", None) or ()
        axes = bare.axes_from_attributes(node.attrs, node.ndim, names)
        source = _zarr_source(root, node, node.path, axes)
        bare.add_element_size(source, node.attrs.get("element_size_um"))
        return [source]
    if sources := _pyramid_level(root, node):
        return sources
    # Zarr's own listing would warn about every stray file. The folder "labels" holds segmentations.
    names = [entry.name for entry in (root / node.path).iterdir() if is_zarr(entry)]
    names = sorted(set(names) - {"labels"}, key=lambda name: (len(name), name))
    return [source for name in names for source in _find_images(root, node[name])]


def _zarr_source(root: Path, array: "Array", name: str, axes: str) -> ImageSource:
    """Describe an array, and locate its chunks: Zarr silently reads zeros for those it cannot find."""
    folder = root / array.path
    with os.scandir(folder) as entries:  # A chunk's name starts with a digit, or "c" in Zarr 3.
        chunk = next((entry for entry in entries if entry.name[0] in "0123456789c"), None)
    if chunk is not None and array.metadata.zarr_format == 2:
        # Before version 0.3, OME-Zarr did not declare whether chunks are in nested folders.
        zarr, separator = import_optional("zarr", "Zarr"), "/" if chunk.is_dir() else "."
        metadata = dataclasses.replace(array.metadata, dimension_separator=separator)
        array = zarr.Array(zarr.AsyncArray(metadata, array.store_path))

    def read(index: Index) -> np.ndarray:
        if chunk is None:
            raise damage_error(root, f"{folder} has none of the image's chunks")
        return np.asarray(array[index])

    return bare.array_source(tuple(array.shape), array.dtype, read, name, axes)


def _ome_attributes(group: "Group") -> dict[str, Any]:
    """Return the JSON metadata of a group, which version 0.5 nests under the key "ome"."""
    return nested if isinstance(nested := group.attrs.get("ome"), dict) else dict(group.attrs)


def _pyramid_level(root: Path, group: "Group", level: str | None = None) -> list[ImageSource]:
    """Return the named or else the finest level of an OME-Zarr image, or [] for any other group."""
    from zarr import Array

    metadata = _ome_attributes(group)
    pyramid = (metadata.get("multiscales") or [{"datasets": []}])[0]
    if not (levels := [d for d in pyramid["datasets"] if level in (None, d["path"])]):
        return []
    if not isinstance(array := group.get(levels[0]["path"]), Array):
        raise damage_error(root, f"its array {levels[0]['path']!r} is missing")
    axes = pyramid.get("axes") or "tczyx"[-array.ndim :]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    source = _zarr_source(root, array, group.path, _axis_letters(axes))

    # Under the key "diffpsf", our own writer adds the values for which OME-Zarr has no place. Its
    # "z_falls" means a negative z step, and its "labels" are texts such as the objective's name.
    custom = metadata.get("diffpsf", {})
    transforms = [t for d in (levels[0], pyramid) for t in d.get("coordinateTransformations", ())]
    scales = [transform["scale"] for transform in transforms if "scale" in transform]
    for i, (letter, axis) in enumerate(zip(source.axes, axes, strict=True)):
        if scales and letter in "ZYX":
            step = math.prod(scale[i] for scale in scales) * (-1 if custom.get("z_falls") else 1)
            source.add_numbers("the OME-Zarr's scale", axis.get("unit"), **{letter.lower(): step})
    source.channels = [
        ChannelMetadata(str(channel.get("label") or ""), wavelength_um(channel.get("emissionWave")))
        for channel in metadata.get("omero", {}).get("channels", ())
    ]
    if "names" in custom:
        pairs = zip(custom["names"], custom["wavelengths"], strict=True)
        source.channels = [ChannelMetadata(str(name), wavelength_um(w, "um")) for name, w in pairs]
    na, n_immersion = custom.get("na"), custom.get("n_immersion")
    source.add_numbers(header="diffpsf's attributes", na=na, n_immersion=n_immersion)
    source.add_labels(**custom.get("labels", {}))
    if levels[0] is pyramid["datasets"][0]:
        _add_bioformats2raw_metadata(source, (root / group.path).resolve())
    return [source]


def _axis_letters(axes: list[dict[str, str]]) -> str:
    """Return a letter for each axis, such as W (wavelength), M (position) or O (other).

    An axis's type takes precedence over its name. Spatial axes with unusual names end in z, y and x.
    """
    names = [axis_letter(axis.get("name", "")) for axis in axes]
    space = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
    if not all(names[i] in "ZYX" for i in space):
        names = [dict(zip(space[::-1], "XYZ", strict=False)).get(i, n) for i, n in enumerate(names)]

    def letter(by_name: str, axis: dict[str, str]) -> str:
        if (axis_type := axis.get("type")) in (None, "space"):
            return by_name
        if axis_type == "channel":
            return "W" if by_name == "W" else "C"
        return axis_letter(axis_type) if axis_letter(axis_type) in "TWM" else "O"

    return bare.with_lateral_axes("".join(map(letter, names, axes)))


def _add_bioformats2raw_metadata(source: ImageSource, folder: Path) -> None:
    """Add the original file's OME-XML, which the converter bioformats2raw keeps beside the images."""
    tops = (top for top in folder.parents[:_MAX_IMAGE_DEPTH] if (top / _OME_XML).is_file())
    if (top := next(tops, None)) is None:
        return
    zarr, path = import_optional("zarr", "Zarr"), top / _OME_XML
    listing = _ome_attributes(zarr.open(path.parent, mode="r")) if is_zarr(path.parent) else {}
    root = parse_ome_xml(path, path.read_bytes())
    images = root.findall("{*}Image")
    names = listing.get("series") or map(str, range(len(images)))
    image = dict(zip(names, images, strict=False)).get(folder.relative_to(top).as_posix())
    if image is not None and (pixels := image.find("{*}Pixels")) is not None:
        from_zarr = source.channels
        add_ome_metadata(source, root, image, pixels)
        pairs = zip(source.channels, from_zarr, strict=False)
        merged = [channel._replace(name=channel.name or other.name) for channel, other in pairs]
        source.channels = merged or source.channels or from_zarr
