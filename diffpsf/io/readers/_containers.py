"""Reading general array files: NPY, HDF5, MATLAB and OME-Zarr."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._types import Foreign
from .._source import Source, by_mapping, need, positive, truncated
from .._units import in_microns


def _is_image(shape: tuple[int, ...], dtype: Foreign) -> bool:
    return np.dtype(dtype).kind in "fiu" and sum(size > 1 for size in shape) >= 2


def _plain(array: Foreign, name: str = "", axes: str | None = None) -> Source:
    axes = axes or "Q" * (len(array.shape) - 2) + "YX"
    return Source(axes, tuple(array.shape), array.dtype, array.__getitem__, name)


@contextlib.contextmanager
def open_npy(path: Path) -> Iterator[list[Source]]:
    array = np.lib.format.open_memmap(path, mode="r")
    source = _plain(array)
    source.read = by_mapping(array.shape, lambda: np.lib.format.open_memmap(path, mode="r"))
    yield [source] if _is_image(array.shape, array.dtype) else []


def _datasets(file: Foreign) -> list[Foreign]:
    found = []
    file.visititems(lambda _, item: found.append(item) if getattr(item, "shape", None) else None)
    images = [item for item in found if _is_image(item.shape, item.dtype)]
    return [item for item in images if item.ndim > 2] or images


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[list[Source]]:
    with need("h5py", "HDF5").File(path, "r") as file:
        sources = []
        for dataset in _datasets(file):
            labels = dataset.attrs.get("axes", "".join(dim.label for dim in dataset.dims))
            labels = (labels.decode() if isinstance(labels, bytes) else str(labels)).upper()
            labelled = len(labels) == dataset.ndim and set("YX") <= set(labels) <= set("TCZYX")
            sources.append(_plain(dataset, dataset.name, labels if labelled else None))
            # The attribute that Fiji's HDF5 plugin and ilastik write.
            if np.size(sizes := dataset.attrs.get("element_size_um", ())) == 3:
                z, y, x = (in_microns(f"{size:.7g}", "um") for size in np.ravel(sizes))
                sources[-1].spacing = (z, y, x)
        yield sources


def _matlab_axes(shape: tuple[int, ...]) -> str:
    """MATLAB stacks are (row, column, plane), unless only the last two axes make a square."""
    if len(shape) == 3 and shape[0] != shape[1] == shape[2]:
        return "QYX"
    return "YX" + "Q" * (len(shape) - 2)


@contextlib.contextmanager
def open_matlab(path: Path) -> Iterator[list[Source]]:
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(str(path))[0] == 2:
        # Version 7.3 is HDF5, with the axes reversed.
        with need("h5py", "MATLAB 7.3").File(path, "r") as file:
            yield [_plain(d, d.name, _matlab_axes(d.shape[::-1])[::-1]) for d in _datasets(file)]
        return

    def variable(name: str, shape: tuple[int, ...], kind: str) -> Source:
        def read(index: Foreign) -> np.ndarray:
            return loadmat(str(path), variable_names=[name], mat_dtype=True)[name][index]

        return Source(_matlab_axes(shape), shape, np.dtype(kind), read, name)

    numeric = [v for v in whosmat(str(path)) if v[2] in ("double", "single") or "int" in v[2]]
    images = [variable(*v) for v in numeric if _is_image(v[1], v[2])]
    yield [image for image in images if len(image.shape) > 2] or images


@contextlib.contextmanager
def open_zarr(path: Path) -> Iterator[list[Source]]:
    zarr = need("zarr", "Zarr")

    def images(node: Foreign) -> list[Source]:
        if isinstance(node, zarr.Array):
            return [_plain(node, node.path)] if _is_image(node.shape, node.dtype) else []
        meta = node.attrs.get("ome", node.attrs)
        if meta.get("multiscales"):
            return [_multiscale(path, node, meta)]
        members = sorted(node.members(), key=lambda member: (len(member[0]), member[0]))
        return [source for name, child in members if name != "labels" for source in images(child)]

    yield images(zarr.open(str(path), mode="r"))


def _multiscale(path: Path, group: Foreign, meta: Foreign) -> Source:
    """The finest level of an OME-Zarr image."""
    pyramid = meta["multiscales"][0]
    level = pyramid["datasets"][0]
    if level["path"] not in group:
        raise truncated(path, f"its array {level['path']!r} is missing")
    array = group[level["path"]]
    axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    names = [axis["name"].upper() for axis in axes]
    scale = np.ones(len(axes))
    steps = level.get("coordinateTransformations", []) + pyramid.get(
        "coordinateTransformations", []
    )
    for step in steps:
        scale = scale * step.get("scale", 1)
    sizes = {n: in_microns(s, a.get("unit")) for n, s, a in zip(names, scale, axes, strict=True)}
    source = _plain(array, group.path, "".join(n if n in tuple("TCZYX") else "Q" for n in names))
    source.spacing = (sizes.get("Z"), sizes.get("Y"), sizes.get("X"))
    channels = meta.get("omero", {}).get("channels", [])
    source.channel_names = [channel.get("label", "") for channel in channels]
    source.wavelengths = [in_microns(positive(c.get("emissionWave")), "nm") for c in channels]
    if optics := meta.get("diffpsf"):
        source.na, source.n_immersion = optics["na"], optics["n_immersion"]
        source.wavelengths, source.channel_names = optics["wavelengths"], optics["names"]
    return source
