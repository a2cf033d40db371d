"""Reading Zeiss CZI files.

A CZI stores each plane of each tile as a "subblock". The subblocks are read one by one, because that is
the only level at which all releases of the czifile package agree. A scene is one region of the slide.
"""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._errors import UnsupportedFileError
from .._frames import frame_reader, missing_data_error
from .._source import ChannelMetadata, ImageSource, ZPositions, damage_error, import_optional
from .._units import finite_or_none, positive_or_none
from .._vocabulary import channel_modality, iso_time, medium_index, wavelength_um

_COMPRESSIONS = {0: "none", 1: "jpeg", 2: "lzw", 4: "jpeg-xr", 5: "zstd0", 6: "zstd1"}
_IMAGE_XPATH = ".//Information/Image/"


class _Segment(Protocol):
    """The stored bytes of a subblock, as czifile presents them."""

    data_offset: int
    data_size: int
    data: Callable[..., np.ndarray]


class _Subblock(Protocol):
    """An entry in czifile's directory of subblocks. Its last three axes are y, x and colour."""

    axes: str
    start: tuple[int, ...]
    shape: tuple[int, ...]
    stored_shape: tuple[int, ...]  # This is below the nominal `shape` if the pixels are coarser.
    dtype: str
    compression: int
    file_part: int  # This is not 0 if the subblock lies in another file.
    mosaic_index: int | None  # the tile's number
    data_segment: Callable[[], _Segment]


class _ImageKey(NamedTuple):
    """The values that the subblocks of one image have in common. Images are sorted by this key."""

    scene: int
    other_axes: tuple[tuple[str, int], ...]  # nonzero indices on axes such as phase H or view V
    tile: int
    stored_shape: tuple[int, ...]


@contextlib.contextmanager
def open_czi(path: Path) -> Iterator[list[ImageSource]]:
    with import_optional("czifile", "CZI").CziFile(path) as file:
        blocks = list(file.subblock_directory)
        # Subblocks that are stored below their nominal size usually belong to a resolution pyramid.
        # If there are no others, as in Fast Airyscan or PALM files, they are the image itself.
        full_size = [block for block in blocks if tuple(block.shape) == tuple(block.stored_shape)]
        images: dict[_ImageKey, dict[tuple[int, ...], _Subblock]] = {}
        for block in full_size or [block for block in blocks if not block.pyramid_type]:
            key, plane = _image_and_plane(path, block)
            # Tiles that have no number are told apart by their order in the file.
            while (other := images.get(key, {}).get(plane)) and other.start != block.start:
                key = key._replace(tile=key.tile + 1)
            images.setdefault(key, {})[plane] = block
        root = ElementTree.fromstring(file.metadata() or "<none/>")
        sources = {key: _image_source(path, file, images[key], root) for key in sorted(images)}
        _name_images(sources, root)
        yield list(sources.values())


def _image_and_plane(path: Path, block: _Subblock) -> tuple[_ImageKey, tuple[int, ...]]:
    """Return the image to which a subblock belongs, and its (t, c, z) index."""
    axes = tuple(getattr(block, "dims", None) or block.axes)[:-1]
    if axes[-2:] != ("Y", "X") or max(block.shape[:-3], default=1) > 1 or block.file_part:
        raise UnsupportedFileError(
            f"{path} is split over several files, or has blocks that are not planes. Export it "
            "from ZEN as one CZI, or as OME-TIFF."
        )
    start = dict(zip(axes, map(int, block.start), strict=False))
    plane = tuple(start.pop(axis, 0) for axis in "TCZ")
    scene = max(start.pop("S", getattr(block, "scene_index", 0)), 0)
    others = sorted((axis, index) for axis, index in start.items() if index and axis not in "YX")
    tile = max(block.mosaic_index or 0, 0)
    return _ImageKey(scene, tuple(others), tile, tuple(map(int, block.stored_shape[-3:]))), plane


def _name_images(images: dict[_ImageKey, ImageSource], root: Element) -> None:
    scenes = root.iterfind(_IMAGE_XPATH + "Dimensions/S//Scene")
    titles = {scene.get("Index"): scene.get("Name") for scene in scenes}
    has_scenes, has_tiles = len({key.scene for key in images}) > 1, any(key.tile for key in images)
    for key, source in images.items():
        scene = [titles.get(str(key.scene)) or f"scene {key.scene}"] if has_scenes else []
        others = [f"{axis}{index}" for axis, index in key.other_axes]
        source.name = " ".join(scene + others + ([f"tile {key.tile}"] if has_tiles else []))


def _decode_subblock(path: Path, czi_file: object, block: _Subblock) -> np.ndarray:
    if (compression := _COMPRESSIONS.get(int(block.compression))) is None:
        raise UnsupportedFileError(
            f"{path} has the compression {int(block.compression)}, which is specific to a camera "
            "or unknown. Save it from ZEN uncompressed or with zstd."
        )
    # Only recent releases of czifile have this method.
    read_segment = getattr(block, "read_segment_data", None)
    segment = read_segment(czi_file) if read_segment else block.data_segment()
    if not 0 <= segment.data_size <= path.stat().st_size - segment.data_offset:
        raise damage_error(path, "a plane breaks off")
    if read_segment:
        return segment.data()
    # The older czifile, which Python 3.11 gets, has no zstd, and its LZW fails with NumPy 2.
    if compression not in ("lzw", "zstd0", "zstd1"):
        return segment.data(resize=False)
    raw, codecs = bytes(segment.data(raw=True)), import_optional("imagecodecs", "compressed CZI")
    header = raw[: raw[0]] if compression == "zstd1" else b""
    decode = codecs.lzw_decode if compression == "lzw" else codecs.zstd_decode
    values, dtype = np.frombuffer(decode(raw[len(header) :]), np.uint8), np.dtype(block.dtype).base
    if len(header) == 3 and header[2] & 1 and dtype.itemsize == 2:
        # This flag means that all the low bytes come first, and then all the high bytes.
        values = values.reshape(2, -1).T.ravel()
    values = values.view(dtype).reshape(block.stored_shape)
    # Colour pixels are stored as BGR or BGRA.
    return values[..., [2, 1, 0, 3][: values.shape[-1]]] if values.shape[-1] > 2 else values


def _image_source(
    path: Path, czi_file: object, planes: dict[tuple[int, ...], _Subblock], root: Element
) -> ImageSource:
    """Describe the image whose subblocks are `planes`, keyed by their (t, c, z) indices."""
    first, low = next(iter(planes.values())), np.min(list(planes), axis=0)
    shape = (*(np.max(list(planes), axis=0) - low + 1).tolist(), *map(int, first.stored_shape[-3:]))

    def read_frame(index: tuple[int, ...]) -> np.ndarray:
        if (block := planes.get(tuple((low + index).tolist()))) is None:
            raise missing_data_error(path, "plane {2} of channel {1} at time {0}".format(*index))
        return _decode_subblock(path, czi_file, block)

    dtype = np.dtype(first.dtype).base
    read = frame_reader(shape, n_outer=3, read_frame=read_frame)  # (t, c, z) select a frame.
    source = ImageSource("TCZYXS", shape, dtype, read)  # Here S is the colour, and not the scene.
    stretch = [1, *(first.shape[i] / first.stored_shape[i] for i in (-3, -2))]
    for axis, factor in zip("ZYX", stretch, strict=True):
        step = finite_or_none(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value")) or 0
        source.add_numbers("the CZI's scaling", unit="m", **{axis.lower(): step * factor})
    if stretch != [1, 1, 1]:
        source.warnings.append(
            f"stores {shape[3]}×{shape[4]} pixels for an image of {first.shape[-3]}×"
            f"{first.shape[-2]}. They are read as stored, with their size scaled to match"
        )
    z = root.findtext(_IMAGE_XPATH + "Dimensions/Z/Positions/List/Offsets", "").split()
    if len(z) == shape[2]:  # Each plane's focus is looked up by (t, c, z, ...), at 1 µm per unit.
        source.positions = ZPositions(lambda i: finite_or_none(z[i[2]]), 1.0, "the CZI's positions")
    channels = root.findall(_IMAGE_XPATH + "Dimensions/Channels/Channel")
    source.channels = [
        ChannelMetadata(
            name=channel.get("Name", ""),
            emission=wavelength_um(channel.findtext("EmissionWavelength")),
            excitation=wavelength_um(channel.findtext("ExcitationWavelength")),
            modality=channel_modality(channel.findtext),
            pinhole=positive_or_none(channel.findtext("PinholeSizeAiry")),
        )
        for channel in channels[low[1] if len(channels) > shape[1] else 0 :]
    ]
    _add_optics(source, root)
    return source


def _add_optics(source: ImageSource, root: Element) -> None:
    def part_in_use(tag: str) -> Element:
        """Return the part that the image refers to, or the only such part, or an empty element."""
        reference = root.find(f"{_IMAGE_XPATH}/{tag}Ref")
        parts = root.findall(f".//Information/Instrument/{tag}s/{tag}")
        parts = [p for p in parts if reference is None or p.get("Id") == reference.get("Id")]
        return parts[0] if len(parts) == 1 else Element(tag)

    # `add_numbers` keeps the first valid value of each number, with the name of its header.
    objective, header = part_in_use("Objective"), "the CZI's objective"
    source.add_numbers(header, n_immersion=objective.findtext("ImmersionRefractiveIndex"))
    index = root.findtext(_IMAGE_XPATH + "ObjectiveSettings/RefractiveIndex")
    source.add_numbers(header, na=objective.findtext("LensNA"), n_immersion=index)
    medium = root.findtext(_IMAGE_XPATH + "ObjectiveSettings/Medium")
    index = medium_index(medium) or medium_index(objective.findtext("Immersion"))
    source.add_numbers("the immersion's name", n_immersion=index)
    source.add_labels(
        acquired=iso_time(root.findtext(_IMAGE_XPATH + "AcquisitionDateAndTime")),
        microscope=part_in_use("Microscope").get("Name"),
        objective=objective.get("Name") or objective.findtext("Manufacturer/Model"),
    )
