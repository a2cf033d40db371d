"""Writing TIFFs that open in Fiji with their voxel size. The OME-XML follows the 2016-06 schema."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import tifffile
from numpy.typing import DTypeLike

from ..._atomic import atomic_write
from ..._types import Image, PartialSpacing
from .._source import ChannelMetadata
from .._units import positive_or_none

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_FORBIDDEN = re.compile("[^\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
"""The characters that XML cannot hold, and the line breaks that it would not keep in an attribute."""
_ACQUISITION_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "sted": "STED",
    "brightfield": "BrightField",
}
_MAX_CLASSIC_TIFF_BYTES = 2**31
"""More pixel data than this is written as BigTIFF. The rest of the 4 GB limit is left for metadata."""


class OutputHeader(NamedTuple):
    """The metadata of an output file. `shape` is (t, c, z, y, x), and lengths are in µm."""

    shape: tuple[int, ...]
    spacing: PartialSpacing  # (dz, dy, dx), with None for an unknown step
    channels: Sequence[ChannelMetadata] = (ChannelMetadata(),)
    na: float | None = None
    n_immersion: float | None = None
    labels: Mapping[str, str] = {}
    """Texts under the keys "acquired" (ISO 8601), "microscope", "objective" and "processing"."""


def write_ome(
    path: Path | BinaryIO, planes: Iterable[np.ndarray], dtype: DTypeLike, header: OutputHeader
) -> None:
    """Stream the (y, x) planes, ordered by time, then channel, then z, into an OME-TIFF."""
    dtype, (_, dy, dx) = np.dtype(dtype), header.spacing
    tifffile.imwrite(
        path,
        iter(planes),
        shape=header.shape,
        dtype=dtype,
        bigtiff=math.prod(header.shape) * dtype.itemsize > _MAX_CLASSIC_TIFF_BYTES,
        photometric="minisblack",
        resolution=(1e4 / abs(dx), 1e4 / abs(dy)) if dx and dy else None,
        resolutionunit="CENTIMETER" if dx and dy else None,
        description=_ome_xml(header, dtype),
        metadata=None,
    )


def _add_child(parent: Element, tag: str, **attributes: str | float | None) -> Element:
    texts = {key: str(value) for key, value in attributes.items() if value not in (None, "")}
    return SubElement(parent, tag, {key: _FORBIDDEN.sub(" ", text) for key, text in texts.items()})


def _to_nm(wavelength: float | None) -> float | None:
    return positive_or_none(round(1e3 * (wavelength or 0), 3))


def _ome_xml(header: OutputHeader, dtype: np.dtype) -> str:
    root, labels = Element("OME", xmlns=_SCHEMA, Creator="diffpsf"), header.labels
    objective, microscope = labels.get("objective"), labels.get("microscope")
    has_instrument = bool(header.na or header.n_immersion or objective or microscope)
    if has_instrument:
        instrument = _add_child(root, "Instrument", ID="Instrument:0")
        if microscope:
            _add_child(instrument, "Microscope", Model=microscope)
        _add_child(instrument, "Objective", ID="Objective:0", LensNA=header.na, Model=objective)
    image = _add_child(root, "Image", ID="Image:0", Name="Image0")
    for tag, key in (("AcquisitionDate", "acquired"), ("Description", "processing")):
        if text := labels.get(key):
            _add_child(image, tag).text = _FORBIDDEN.sub(" ", text)
    if has_instrument:
        _add_child(image, "InstrumentRef", ID="Instrument:0")
        _add_child(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=header.n_immersion)

    sizes = {f"Size{axis}": size for axis, size in zip("TCZYX", header.shape, strict=True)}
    steps = {f"PhysicalSize{a}": s and abs(s) for a, s in zip("ZYX", header.spacing, strict=True)}
    pixel_type = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name)
    layout = {"DimensionOrder": "XYZCT", "Type": pixel_type}
    pixels = _add_child(image, "Pixels", ID="Pixels:0", **layout, **sizes, **steps)
    for c, channel in enumerate(header.channels):
        identity = {"ID": f"Channel:0:{c}", "SamplesPerPixel": 1, "Name": channel.name}
        emission, excitation = _to_nm(channel.emission), _to_nm(channel.excitation)
        wavelengths = {"EmissionWavelength": emission, "ExcitationWavelength": excitation}
        mode = _ACQUISITION_MODES.get(channel.modality or "")
        _add_child(pixels, "Channel", **identity, **wavelengths, AcquisitionMode=mode)
    _add_child(pixels, "TiffData", IFD=0, PlaneCount=math.prod(header.shape[:3]))  # IFD: first page
    # A step has no sign in OME, so the planes' positions give the direction of the scan.
    if dz := header.spacing[0]:
        for t, c, z in np.ndindex(header.shape[:3]):
            focus = round((z - header.shape[2] // 2) * dz, 9)
            _add_child(pixels, "Plane", TheZ=z, TheC=c, TheT=t, PositionZ=focus, PositionZUnit="µm")
    text = ElementTree.tostring(root, "us-ascii").decode()  # TIFF requires ASCII.
    return '<?xml version="1.0" encoding="UTF-8"?>' + text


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
    with atomic_write([Path(path)], overwrite) as (draft,):  # On success, it becomes `path`.
        write_tiff(draft, data, spacing, imagej)


def write_tiff(path: Path | BinaryIO, data: Image, spacing: PartialSpacing, imagej: bool) -> None:
    """Write like `write_stack`, but in place, and with no check of the name or for an existing file."""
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
    write_ome(path, data, data.dtype, OutputHeader((1, 1, *data.shape), (dz, dy, dx)))
