"""BigDataViewer's HDF5: a pyramid for each time and "setup", which an XML file describes."""

import re
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...._errors import UnsupportedFileError
from ...._types import Foreign
from ..._source import Channel, Source, by_volumes, existing, never_recorded, truncated
from ._datasets import readable


def voxels_of(description: Path) -> Path:
    """The HDF5 file that an XML file describes."""
    name = ElementTree.parse(description).findtext("SequenceDescription/ImageLoader/hdf5")
    if not name:
        raise UnsupportedFileError(
            f"{description} describes no BigDataViewer HDF5 file. Give the image's own file."
        )
    return existing(description.with_name(PureWindowsPath(name.strip()).name))


def _numbered(file: Foreign, letter: str) -> list[str]:
    return sorted((n for n in file if re.fullmatch(letter + r"\d\d+", n)), key=lambda n: int(n[1:]))


def is_bigdataviewer(file: Foreign) -> bool:
    setups = _numbered(file, "s")
    return bool(setups and _numbered(file, "t")) and f"{setups[0]}/resolutions" in file


def bigdataviewer(path: Path, file: Foreign, description: Path) -> list[Source]:
    """Setups that differ only in their channel make one image. Without the XML, each is its own."""
    root = ElementTree.parse(description).getroot() if description.is_file() else Element("none")
    described = {int(s.findtext("id", "-1")): s for s in root.iterfind(".//ViewSetups/ViewSetup")}
    names = {c.findtext("id"): c.findtext("name") for c in root.iterfind(".//Attributes/Channel")}
    views: dict[Foreign, dict[str, Element]] = {}
    for name in _numbered(file, "s"):
        setup = described.get(int(name[1:]), Element("none"))
        rest = [(a.tag, a.text) for a in setup.iterfind("attributes/*") if a.tag != "channel"]
        key = (*rest, setup.findtext("size"), setup.findtext("voxelSize/size"))
        coloured = setup.find("attributes/channel") is not None
        views.setdefault(key if coloured else name, {})[name] = setup
    return [_view(path, file, setups, names) for setups in views.values()]


def _view(path: Path, file: Foreign, setups: dict[str, Element], channel_names: dict) -> Source:
    times, names = _numbered(file, "t"), list(setups)
    stored = (file.get(f"{time}/{name}/0/cells") for time in times for name in names)
    if (first := next((cells for cells in stored if cells is not None), None)) is None:
        raise never_recorded(path, f"setup {names[0]}")
    # Java has no unsigned types, so the file calls its 16 bits signed unless it says that they are.
    signed = file[names[0]].attrs.get("dataType") in ("int16", b"int16")
    dtype = np.dtype("u2") if first.dtype.str[1:] == "i2" and not signed else first.dtype

    def volume(at: tuple[int, ...], index: Foreign) -> np.ndarray:
        if (cells := file.get(f"{times[at[0]]}/{names[at[1]]}/0/cells")) is None:
            raise never_recorded(path, f"{times[at[0]]}/{names[at[1]]}")
        if cells.shape != first.shape:
            raise truncated(path, f"a volume of {cells.shape} is among those of {first.shape}")
        return readable(path, cells)[index].astype(dtype, copy=False)

    shape, setup = (len(times), len(names), *first.shape), setups[names[0]]
    name = setup.findtext("name") or names[0]
    source = Source("TCZYX", shape, dtype, by_volumes(shape, 2, volume), name, files=[path])
    sizes = dict(zip("xyz", setup.findtext("voxelSize/size", "").split(), strict=False))
    source.state("BigDataViewer's XML", setup.findtext("voxelSize/unit"), **sizes)
    source.channels = [
        Channel(channel_names.get(s.findtext("attributes/channel")) or "") for s in setups.values()
    ]
    return source
