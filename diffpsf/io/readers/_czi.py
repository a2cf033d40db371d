"""Zeiss's CZI. It is read by subblocks, the one level at which all releases of czifile agree."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._errors import UnsupportedFileError
from ..._types import Foreign
from .._source import Channel, Positions, Source, by_frames, need, never_recorded, truncated
from .._units import finite, positive
from .._vocabulary import immersion, light, modality, moment

_LZW, _ZSTD0, _ZSTD1 = 2, 5, 6
_KNOWN = (0, 1, _LZW, 4, _ZSTD0, _ZSTD1)
_IMAGE, _INSTRUMENT = ".//Information/Image/", ".//Information/Instrument/"


class _View(NamedTuple):
    """What tells one scene of ours from another, in their order."""

    scene: int
    others: tuple[tuple[str, int], ...]
    """Such as the phase H, the illumination I and the view V."""
    tile: int
    stored: tuple[int, ...]


@contextlib.contextmanager
def open_czi(path: Path) -> Iterator[list[Source]]:
    with need("czifile", "CZI").CziFile(path) as file:
        entries = list(file.subblock_directory)
        # Smaller copies make a pyramid. Where there is nothing else, as from Fast Airyscan or PALM,
        # they are the image.
        full = [entry for entry in entries if tuple(entry.shape) == tuple(entry.stored_shape)]
        views: dict[_View, dict[tuple, Foreign]] = {}
        for entry in full or [entry for entry in entries if not entry.pyramid_type]:
            view, plane = _place(path, entry)
            # Tiles that have no number are told apart by the order in which they come.
            while (other := views.get(view, {}).get(plane)) and other.start != entry.start:
                view = view._replace(tile=view.tile + 1)
            views.setdefault(view, {})[plane] = entry
        root = ElementTree.fromstring(file.metadata() or "<none/>")
        sources = [_source(path, file, views[view], root) for view in sorted(views)]
        for source, name in zip(sources, _names(sorted(views), root), strict=True):
            source.name = name
        yield sources


def _place(path: Path, entry: Foreign) -> tuple[_View, tuple[int, ...]]:
    names = tuple(getattr(entry, "dims", None) or entry.axes)[:-1]
    if names[-2:] != ("Y", "X") or max(entry.shape[:-3], default=1) > 1 or entry.file_part:
        raise UnsupportedFileError(
            f"{path} is split over several files, or has blocks that are no planes. Export it "
            "from ZEN as one CZI, or as OME-TIFF."
        )
    start = dict(zip(names, map(int, entry.start), strict=False))
    plane = tuple(start.pop(axis, 0) for axis in "TCZ")
    scene = max(start.pop("S", getattr(entry, "scene_index", 0)), 0)
    others = sorted((axis, at) for axis, at in start.items() if at and axis not in "YX")
    tile = max(entry.mosaic_index or 0, 0)
    return _View(scene, tuple(others), tile, tuple(map(int, entry.stored_shape[-3:]))), plane


def _names(views: list[_View], root: Element) -> list[str]:
    titles = {s.get("Index"): s.get("Name") for s in root.iterfind(_IMAGE + "Dimensions/S//Scene")}
    scenes, tiled = len({view.scene for view in views}) > 1, any(view.tile for view in views)
    return [
        " ".join(
            [titles.get(str(view.scene)) or f"scene {view.scene}"] * scenes
            + [f"{axis}{at}" for axis, at in view.others]
            + [f"tile {view.tile}"] * tiled
        )
        for view in views
    ]


def _pixels(path: Path, file: Foreign, entry: Foreign) -> np.ndarray:
    compression = int(entry.compression)
    if compression not in _KNOWN:
        raise UnsupportedFileError(
            f"{path} has the compression {compression}, which is a camera's own or unknown. Save "
            "it from ZEN uncompressed or with zstd."
        )
    newer = hasattr(entry, "read_segment_data")
    segment = entry.read_segment_data(file) if newer else entry.data_segment()
    if not 0 <= segment.data_size <= path.stat().st_size - segment.data_offset:
        raise truncated(path, "a plane breaks off")
    if newer:
        return segment.data()
    # The czifile that Python 3.11 gets has no zstd, and its LZW fails with NumPy 2.
    if compression not in (_LZW, _ZSTD0, _ZSTD1):
        return segment.data(resize=False)
    raw, codecs = segment.data(raw=True), need("imagecodecs", "compressed CZI")
    header = raw[: raw[0]] if compression == _ZSTD1 else b""
    decode = codecs.lzw_decode if compression == _LZW else codecs.zstd_decode
    values, dtype = np.frombuffer(decode(raw[len(header) :]), np.uint8), np.dtype(entry.dtype).base
    if len(header) == 3 and header[2] & 1 and dtype.itemsize == 2:
        # All the low bytes come first, and then all the high ones.
        values = values.reshape(2, -1).T.ravel()
    values = values.view(dtype).reshape(entry.stored_shape)
    return values[..., [2, 1, 0, 3][: values.shape[-1]]] if values.shape[-1] > 2 else values


def _source(path: Path, file: Foreign, planes: dict[tuple, Foreign], root: Element) -> Source:
    first, low = next(iter(planes.values())), np.min(list(planes), axis=0)
    shape = (*(np.max(list(planes), axis=0) - low + 1).tolist(), *map(int, first.stored_shape[-3:]))

    def frame(at: tuple[int, ...]) -> np.ndarray:
        if (entry := planes.get(tuple((low + at).tolist()))) is None:
            raise never_recorded(path, "plane {2} of channel {1} at time {0}".format(*at))
        return _pixels(path, file, entry)

    source = Source("TCZYXS", shape, np.dtype(first.dtype).base, by_frames(shape, 3, frame))
    stretch = [1, *(first.shape[i] / first.stored_shape[i] for i in (-3, -2))]
    for axis, factor in zip("ZYX", stretch, strict=True):
        size = finite(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value")) or 0
        source.state("the CZI's scaling", "m", **{axis.lower(): size * factor})
    if stretch != [1, 1, 1]:
        source.doubts.append(
            f"stores {shape[3]}×{shape[4]} pixels for an image of {first.shape[-3]}×"
            f"{first.shape[-2]}. They are read as stored, with their size scaled to match"
        )
    offsets = root.findtext(_IMAGE + "Dimensions/Z/Positions/List/Offsets", "").split()
    if len(offsets) == shape[2]:
        source.positions = Positions(lambda at: finite(offsets[at[2]]), 1.0, "the CZI's positions")
    channels = root.findall(_IMAGE + "Dimensions/Channels/Channel")
    source.channels = [_channel(c) for c in channels[low[1] if len(channels) > shape[1] else 0 :]]
    _with_optics(source, root)
    return source


def _channel(element: Element) -> Channel:
    text = element.findtext
    return Channel(
        element.get("Name", ""),
        light(text("EmissionWavelength")),
        light(text("ExcitationWavelength")),
        modality(text("AcquisitionMode"), text("IlluminationType"), text("ContrastMethod")),
        positive(text("PinholeSizeAiry")),
    )


def _with_optics(source: Source, root: Element) -> None:
    def used(kind: str) -> Element:
        """The part that the image refers to, or the only one."""
        reference = root.find(f"{_IMAGE}/{kind}Ref")
        parts = root.findall(f"{_INSTRUMENT}{kind}s/{kind}")
        parts = [p for p in parts if reference is None or p.get("Id") == reference.get("Id")]
        return parts[0] if len(parts) == 1 else Element(kind)

    lens, settings = used("Objective"), _IMAGE + "ObjectiveSettings/"
    source.state("the CZI's objective", n_immersion=lens.findtext("ImmersionRefractiveIndex"))
    index = root.findtext(settings + "RefractiveIndex")
    source.state("the CZI's objective", na=lens.findtext("LensNA"), n_immersion=index)
    medium = immersion(root.findtext(settings + "Medium")) or immersion(lens.findtext("Immersion"))
    source.state("the immersion's name", n_immersion=medium)
    source.label(
        acquired=moment(root.findtext(_IMAGE + "AcquisitionDateAndTime")),
        microscope=used("Microscope").get("Name"),
        objective=lens.get("Name") or lens.findtext("Manufacturer/Model"),
    )
