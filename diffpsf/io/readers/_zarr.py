"""Zarr: OME-Zarr of versions 0.1 to 0.5, and bare arrays."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path

from ..._errors import UnsupportedFileError
from ..._types import Foreign
from .._source import Channel, Index, Source, from_array, is_image, need, stacks_first, truncated
from .._vocabulary import axis_letter, light
from ._named_array import named_array, with_plane
from .tiff import _ome_xml as xml

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs")
_DEEPEST = 3
"""A plate has its images three folders down."""


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in _METADATA)


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[list[Source]]:
    zarr = need("zarr", "Zarr")
    with _naming_codecs(path):
        node = zarr.open(store=path, mode="r")
        above = path.resolve().parent
        if isinstance(node, zarr.Array) and is_zarr(above):
            # One level of a pyramid is described by the folder above it.
            group = zarr.open(store=above, mode="r")
            sources = _pyramid(above, group, path.resolve().name) or _images(path, node)
        else:
            sources = stacks_first(_images(path, node))
    yield sources


@contextlib.contextmanager
def _naming_codecs(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError) as error:
        # Zarr and numcodecs each have this class. Earlier Zarrs fail in their registry.
        trace = error.__traceback__
        while trace and trace.tb_next:
            trace = trace.tb_next
        if not (trace and trace.tb_frame.f_globals.get("__name__", "").endswith(".registry")):
            raise
        raise UnsupportedFileError(
            f"{path} needs a codec that is not installed ({error}). Install the package that has "
            "it, or save the image with Blosc or Zstandard."
        ) from error


def _images(root: Path, node: Foreign) -> list[Source]:
    if hasattr(node, "shape"):
        if not is_image(node.shape, node.dtype):
            return []
        names = getattr(node.metadata, "dimension_names", None) or ()
        return [_stored(root, node, named_array(node, node.path, node.attrs, names))]
    if found := _pyramid(root, node):
        return found
    # Folders are listed here since Zarr warns of every stray file.
    names = [entry.name for entry in (root / node.path).iterdir() if is_zarr(entry)]
    names = sorted(set(names) - {"labels"}, key=lambda name: (len(name), name))
    return [source for name in names for source in _images(root, node[name])]


def _stored(root: Path, array: Foreign, source: Source) -> Source:
    """Read the chunks where they are. Zarr gives zeros for those that it does not find."""
    folder = root / array.path
    with os.scandir(folder) as entries:
        chunk = next((e for e in entries if e.name[0] in "0123456789c"), None)
    if chunk is not None and array.metadata.zarr_format == 2:
        # Before version 0.3, nested chunks were not declared.
        found = "/" if chunk.is_dir() else "."
        metadata = dataclasses.replace(array.metadata, dimension_separator=found)
        array = need("zarr", "Zarr").Array(
            need("zarr", "Zarr").AsyncArray(metadata, array.store_path)
        )

    def read(index: Index) -> Foreign:
        if chunk is None:
            raise truncated(root, f"{folder} has none of the image's chunks")
        return array[index]

    source.read = read
    return source


def _pyramid(root: Path, group: Foreign, level: str | None = None) -> list[Source]:
    """The level of that name, or else the finest, if the group is an OME-Zarr image."""
    meta = group.attrs.get("ome", group.attrs)
    pyramid = (meta.get("multiscales") or [{"datasets": []}])[0]
    if not (levels := [d for d in pyramid["datasets"] if level in (None, d["path"])]):
        return []
    if levels[0]["path"] not in group:
        raise truncated(root, f"its array {levels[0]['path']!r} is missing")
    array = group[levels[0]["path"]]
    axes = pyramid.get("axes") or "tczyx"[-array.ndim :]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    source = _stored(root, array, from_array(array, group.path, _letters(axes)))

    steps = [s for part in (levels[0], pyramid) for s in part.get("coordinateTransformations", ())]
    scales = [step["scale"] for step in steps if "scale" in step]
    own = meta.get("diffpsf", {})
    for i, (letter, axis) in enumerate(zip(source.axes, axes, strict=True)):
        if scales and letter in "ZYX":
            size = math.prod(scale[i] for scale in scales) * (-1 if own.get("z_falls") else 1)
            source.state("the OME-Zarr's scale", axis.get("unit"), **{letter.lower(): size})
    _with_channels(source, meta, own)
    if levels[0] is pyramid["datasets"][0]:
        _with_ome_xml(source, root / group.path)
    return [source]


def _letters(axes: list[dict]) -> str:
    """An axis's type counts before its name. Axes in space that are not z, y and x go by order."""
    named = [axis_letter(axis.get("name", "")) for axis in axes]
    space = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
    if not all(named[i] in "ZYX" for i in space):
        named = [dict(zip(space[::-1], "XYZ", strict=False)).get(i, n) for i, n in enumerate(named)]

    def letter(name: str, kind: Foreign) -> str:
        if kind in (None, "space"):
            return name
        if kind == "channel":
            return "W" if name == "W" else "C"
        return axis_letter(kind) if axis_letter(kind) in "TWM" else "O"

    return with_plane("".join(letter(n, a.get("type")) for n, a in zip(named, axes, strict=True)))


def _with_channels(source: Source, meta: Foreign, own: dict) -> None:
    """`own` is what diffpsf adds, for which OME-Zarr has no place."""
    source.channels = [
        Channel(str(c.get("label") or ""), light(c.get("emissionWave")))
        for c in meta.get("omero", {}).get("channels", ())
    ]
    if "names" in own:
        pairs = zip(own["names"], own["wavelengths"], strict=True)
        source.channels = [Channel(str(name), light(value, "um")) for name, value in pairs]
    source.state("diffpsf's attributes", na=own.get("na"), n_immersion=own.get("n_immersion"))
    source.label(**own.get("labels", {}))


def _with_ome_xml(source: Source, folder: Path) -> None:
    """bioformats2raw keeps the original's metadata in a folder beside the images."""
    folder = folder.resolve()
    for top in folder.parents[:_DEEPEST]:
        if (path := top / "OME" / "METADATA.ome.xml").is_file():
            listing = (
                need("zarr", "Zarr").open(path.parent, mode="r").attrs
                if is_zarr(path.parent)
                else {}
            )
            root = xml.parse(path, path.read_bytes())
            images = root.findall("{*}Image")
            names = listing.get("ome", listing).get("series") or map(str, range(len(images)))
            image = dict(zip(names, images, strict=False)).get(folder.relative_to(top).as_posix())
            if image is not None and (pixels := image.find("{*}Pixels")) is not None:
                labelled = source.channels
                xml.describe(source, root, image, pixels)
                source.channels = (
                    [
                        channel._replace(name=channel.name or label.name)
                        for channel, label in zip(source.channels, labelled, strict=False)
                    ]
                    or source.channels
                    or labelled
                )
            return
