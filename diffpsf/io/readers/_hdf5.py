"""Reading HDF5 files: the layouts of Imaris and BigDataViewer, or else every array as an image.

Both programs store a resolution pyramid for each time point and channel. Only its finest level is read.
BigDataViewer calls each combination of channel, tile and viewing angle a "setup". An `ImageSource`
describes an image without reading it, and records each number with the name of the header that gave it.
"""

import contextlib
import functools
import importlib
import math
import re
from collections.abc import Hashable, Iterator
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._errors import MissingFileError, UnsupportedFileError
from .._frames import block_reader, missing_data_error
from .._source import (
    ChannelMetadata,
    ImageSource,
    Index,
    damage_error,
    existing_path,
    import_optional,
)
from .._units import finite_or_none
from .._vocabulary import as_string, find_modality, iso_time, processing_label, wavelength_um
from . import _bare_array as bare  # for arrays of no known layout

if TYPE_CHECKING:
    from h5py import Dataset, File

_FIRST_PLUGIN_FILTER = 256  # Compression filters with lower numbers are built into HDF5.
_MIN_FILTER_SETTINGS = {32001: 4, 32008: 3, 32026: 4}
"""Blosc, Bitshuffle and Blosc2 crash the process on a dataset that has fewer settings than this."""
_IMARIS_FINEST = "DataSet/ResolutionLevel 0"


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[list[ImageSource]]:
    """Yield the images of an HDF5 file, or of the file that a BigDataViewer XML file points to."""
    xml_path = path if path.suffix.lower() == ".xml" else path.with_suffix(".xml")
    path = _bigdataviewer_data_path(path) if path == xml_path else path
    with open_h5py_file(path) as file:
        first = _find_dataset(file, f"{_IMARIS_FINEST}/TimePoint 0/Channel 0/Data")
        setups = _numbered_groups(file, "s")
        if first is not None:
            yield [_imaris_source(path, file, first)]
        elif setups and _numbered_groups(file, "t") and f"{setups[0]}/resolutions" in file:
            yield _bigdataviewer_sources(path, file, xml_path)
        else:
            yield bare.prefer_stacks([_plain_source(path, array) for array in image_datasets(file)])


def open_h5py_file(path: Path) -> "File":
    # Importing hdf5plugin registers Blosc, LZ4, Zstandard and other filters.
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")
    return import_optional("h5py", "HDF5").File(path, "r")


def image_datasets(file: "File") -> "list[Dataset]":
    arrays = []
    file.visititems(lambda _, item: arrays.append(item) if getattr(item, "shape", None) else None)
    return [array for array in arrays if bare.is_image(array.shape, array.dtype)]


def _find_dataset(file: "File", name: str) -> "Dataset | None":
    from h5py import Dataset

    return item if isinstance(item := file.get(name), Dataset) else None


def _children(file: "File", group: str, pattern: str) -> list[str]:
    return [name for name in map(str, file.require_group(group)) if re.fullmatch(pattern, name)]


def read_dataset(path: Path, dataset: "Dataset", index: Index) -> np.ndarray:
    """Return `dataset[index]`, or raise an error that names a missing file or a failing filter."""
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        if part.file_name != "." and not (path.parent / part.file_name).is_file():
            raise MissingFileError(
                f"{path} has its voxels in {part.file_name}, which is missing. Keep the files of "
                "the set together."
            )
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(i) for i in range(properties.get_nfilters())]
    for number, _, settings, _ in filters:
        if len(settings) < _MIN_FILTER_SETTINGS.get(number, 0):
            raise _filter_error(path, number)
    try:
        return dataset[index]
    except OSError as error:
        if plugins := [number for number, *_ in filters if number >= _FIRST_PLUGIN_FILTER]:
            raise _filter_error(path, plugins[0]) from error
        raise


def _filter_error(path: Path, number: int) -> UnsupportedFileError:
    cause = "is not installed. `pip install hdf5plugin` adds the usual ones"
    if import_optional("h5py", "HDF5").h5z.filter_avail(number):
        cause = "fails on it. Copy it again, or save it with gzip"
    return UnsupportedFileError(f"{path} is compressed by the HDF5 filter {number}, which {cause}.")


def _plain_source(path: Path, dataset: "Dataset") -> ImageSource:
    # NetCDF, as xarray writes it, names an axis by the dimension scale that is attached to it.
    names = [d.label or (str(d[0].name).rpartition("/")[2] if len(d) else "") for d in dataset.dims]
    axes = bare.axes_from_attributes(dataset.attrs, dataset.ndim, names)
    read = functools.partial(read_dataset, path, dataset)
    source = bare.array_source(dataset.shape, dataset.dtype, read, dataset.name or "", axes)
    bare.add_element_size(source, dataset.attrs.get("element_size_um"))
    if dataset.chunks:
        n_chunks = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks() / n_chunks
    else:
        written = bool(dataset.is_virtual or dataset.external or dataset.id.get_storage_size())
    if written < 1:
        source.warnings.append(
            f"has only {math.floor(100 * written)}% of {dataset.name} written, and the rest reads "
            f"as {dataset.fillvalue}. Its acquisition may have stopped early"
        )
    return source


def _imaris_attributes(file: "File", group: str) -> dict[str, str]:
    """Return the attributes of a group, which Imaris stores as arrays of single characters."""

    def join(value: object) -> str:
        parts = np.asarray(value).ravel().tolist()
        all_bytes = all(isinstance(part, bytes) for part in parts)
        return as_string(b"".join(parts)) if all_bytes else "".join(map(str, parts))

    return {key: join(value) for key, value in file[group].attrs.items()} if group in file else {}


def _imaris_wavelength(text: str | None) -> float | None:
    """Return the wavelength in µm for "520", "520 nm" or the middle of the band "500-540"."""
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d*)?", text or "")]
    return wavelength_um(sum(numbers) / len(numbers)) if len(numbers) in (1, 2) else None


def _imaris_source(path: Path, file: "File", first: "Dataset") -> ImageSource:
    """Describe an Imaris file. `first` is its first volume, which like all others is padded."""
    image = _imaris_attributes(file, "DataSetInfo/Image")
    sizes = _imaris_attributes(file, f"{_IMARIS_FINEST}/TimePoint 0/Channel 0")
    declared = [sizes.get(f"ImageSize{axis}") or image.get(axis) for axis in "ZYX"]
    shape = tuple(int(size or padded) for size, padded in zip(declared, first.shape, strict=True))
    if not all(0 < size <= padded for size, padded in zip(shape, first.shape, strict=True)):
        raise damage_error(path, f"its image of {shape} is stored in {first.shape}")
    n_times = len(_children(file, _IMARIS_FINEST, "TimePoint .*"))
    n_channels = len(_children(file, f"{_IMARIS_FINEST}/TimePoint 0", "Channel .*"))

    def read_volume(time_and_channel: tuple[int, ...], index: Index) -> np.ndarray:
        name = "TimePoint {}/Channel {}".format(*time_and_channel)
        if (volume := _find_dataset(file, f"{_IMARIS_FINEST}/{name}/Data")) is None:
            raise missing_data_error(path, name)
        pairs = zip(index, shape, strict=True)
        unpadded = tuple(slice(*i.indices(n)) if isinstance(i, slice) else i for i, n in pairs)
        return read_dataset(path, volume, unpadded)

    full_shape = (n_times, n_channels, *shape)
    read = block_reader(full_shape, n_outer=2, read_block=read_volume)  # T and C select a volume.
    source = ImageSource("TCZYX", full_shape, first.dtype, read)  # Time, channel, z, y and x.
    for number, (axis, size) in enumerate(zip("xyz", shape[::-1], strict=True)):
        low, high = (finite_or_none(image.get(f"Ext{end}{number}")) for end in ("Min", "Max"))
        if low is not None and high is not None:
            step = f"{(high - low) / size:.7g}"
            source.add_numbers("Imaris's extents", image.get("Unit") or "um", **{axis: step})
    channels = [_imaris_attributes(file, f"DataSetInfo/Channel {c}") for c in range(n_channels)]
    na, n_immersion = image.get("NumericalAperture"), channels[0].get("RefractionIndexImmersion")
    source.add_numbers("Imaris's attributes", na=na, n_immersion=n_immersion)
    names = [channel.get("Name", "").replace("(name not specified)", "") for channel in channels]
    emission = [_imaris_wavelength(channel.get("LSMEmissionWavelength")) for channel in channels]
    laser = [_imaris_wavelength(channel.get("LSMExcitationWavelength")) for channel in channels]
    modality = find_modality(image.get("MicroscopeMode"))
    rows = zip(names, emission, laser, strict=True)
    source.channels = [ChannelMetadata(*row, modality) for row in rows]
    source.add_labels(acquired=iso_time(image.get("RecordingDate")))
    source.add_labels(processing=processing_label(image.get("Description")))  # e.g. "deconvolved"
    return source


def _bigdataviewer_data_path(xml_path: Path) -> Path:
    name = ElementTree.parse(xml_path).findtext("SequenceDescription/ImageLoader/hdf5")
    if not name:
        cure = "Give the image's own file."
        raise UnsupportedFileError(f"{xml_path} describes no BigDataViewer HDF5 file. {cure}")
    return existing_path(xml_path.with_name(PureWindowsPath(name.strip()).name))


def _numbered_groups(file: "File", prefix: str) -> list[str]:
    """Return BigDataViewer's time points ("t00000", ...) or setups ("s00", ...), in order."""
    return sorted(_children(file, "/", prefix + r"\d\d+"), key=lambda name: int(name[1:]))


def _bigdataviewer_sources(path: Path, file: "File", xml_path: Path) -> list[ImageSource]:
    """Combine setups that differ only in their channel. Without the XML, each setup is an image."""
    root = ElementTree.parse(xml_path).getroot() if xml_path.is_file() else Element("none")
    setup_by_id = {int(s.findtext("id", "-1")): s for s in root.iterfind(".//ViewSetups/ViewSetup")}
    images: dict[Hashable, dict[str, Element]] = {}
    for name in _numbered_groups(file, "s"):
        setup = setup_by_id.get(int(name[1:]), Element("none"))
        others = [(a.tag, a.text) for a in setup.iterfind("attributes/*") if a.tag != "channel"]
        key = (*others, setup.findtext("size"), setup.findtext("voxelSize/size"))
        has_channel = setup.find("attributes/channel") is not None
        images.setdefault(key if has_channel else name, {})[name] = setup
    return [_source_of_setups(path, file, setups, root) for setups in images.values()]


def _source_of_setups(
    path: Path, file: "File", setups: dict[str, Element], root: Element
) -> ImageSource:
    times, names = _numbered_groups(file, "t"), list(setups)
    volumes = (_find_dataset(file, f"{time}/{name}/0/cells") for time in times for name in names)
    if (first := next((volume for volume in volumes if volume is not None), None)) is None:
        raise missing_data_error(path, f"setup {names[0]}")
    # Java has no unsigned types, so 16-bit data is stored as signed. Only `dataType` says if it is.
    signed = file[names[0]].attrs.get("dataType") in ("int16", b"int16")
    dtype = np.dtype("u2") if first.dtype.str[1:] == "i2" and not signed else first.dtype

    def read_volume(time_and_channel: tuple[int, ...], index: Index) -> np.ndarray:
        name = f"{times[time_and_channel[0]]}/{names[time_and_channel[1]]}"
        if (volume := _find_dataset(file, f"{name}/0/cells")) is None:
            raise missing_data_error(path, name)
        if volume.shape != first.shape:
            raise damage_error(path, f"a volume of {volume.shape} is among those of {first.shape}")
        return read_dataset(path, volume, index).astype(dtype, copy=False)

    shape, setup = (len(times), len(names), *first.shape), setups[names[0]]
    read = block_reader(shape, n_outer=2, read_block=read_volume)
    source = ImageSource("TCZYX", shape, dtype, read, files=[path])
    source.name = setup.findtext("name") or names[0]
    steps = dict(zip("xyz", setup.findtext("voxelSize/size", "").split(), strict=False))
    source.add_numbers("BigDataViewer's XML", setup.findtext("voxelSize/unit"), **steps)
    titles = {c.findtext("id"): c.findtext("name") for c in root.iterfind(".//Attributes/Channel")}
    channel_ids = [element.findtext("attributes/channel") for element in setups.values()]
    source.channels = [ChannelMetadata(name=titles.get(key) or "") for key in channel_ids]
    return source
