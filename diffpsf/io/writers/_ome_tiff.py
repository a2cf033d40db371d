"""OME-TIFF that validates against the schema of 2016-06, whatever its channels are called."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import tifffile

from ..._types import Foreign, Steps
from .._source import Channel
from .._units import positive

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_FORBIDDEN = re.compile("[^\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
"""What XML cannot hold, and the line breaks that it would not keep in an attribute."""
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "sted": "STED",
    "brightfield": "BrightField",
}
_SMALL_TIFF = 2**31
"""Bytes of pixels that leave room for all else in a TIFF that is not BigTIFF."""


class Header(NamedTuple):
    """What an output says of itself. `shape` is (t, c, z, y, x), and lengths are in µm."""

    shape: tuple[int, ...]
    spacing: Steps
    channels: Sequence[Channel] = (Channel(),)
    na: float | None = None
    n_immersion: float | None = None
    labels: Mapping[str, str] = {}
    """As in `Stack.labels`."""


def write_ome(
    path: Path | BinaryIO, planes: Iterable[np.ndarray], dtype: Foreign, header: Header
) -> None:
    """Stream the (y, x) planes, in TCZ order, into a file."""
    dtype, (_, dy, dx) = np.dtype(dtype), header.spacing
    tifffile.imwrite(
        path,
        iter(planes),
        shape=header.shape,
        dtype=dtype,
        bigtiff=math.prod(header.shape) * dtype.itemsize > _SMALL_TIFF,
        photometric="minisblack",
        resolution=(1e4 / abs(dx), 1e4 / abs(dy)) if dx and dy else None,
        resolutionunit="CENTIMETER" if dx and dy else None,
        description=ome_xml(header, dtype),
        metadata=None,
    )


def _add(parent: Element, tag: str, **attributes: Foreign) -> Element:
    given = {key: str(value) for key, value in attributes.items() if value not in (None, "")}
    return SubElement(parent, tag, {key: _FORBIDDEN.sub(" ", text) for key, text in given.items()})


def _nm(wavelength: float | None) -> float | None:
    return positive(round(1e3 * (wavelength or 0), 3))


def ome_xml(header: Header, dtype: np.dtype) -> str:
    """The XML, in ASCII as TIFF wants it."""
    root, label = Element("OME", xmlns=_SCHEMA, Creator="diffpsf"), header.labels.get
    lens = bool(header.na or header.n_immersion or label("objective") or label("microscope"))
    if lens:
        instrument = _add(root, "Instrument", ID="Instrument:0")
        if label("microscope"):
            _add(instrument, "Microscope", Model=label("microscope"))
        _add(instrument, "Objective", ID="Objective:0", LensNA=header.na, Model=label("objective"))
    image = _add(root, "Image", ID="Image:0", Name="Image0")
    for tag, text in (("AcquisitionDate", label("acquired")), ("Description", label("processing"))):
        if text:
            _add(image, tag).text = _FORBIDDEN.sub(" ", text)
    if lens:
        _add(image, "InstrumentRef", ID="Instrument:0")
        _add(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=header.n_immersion)

    sizes = {f"Size{axis}": size for axis, size in zip("TCZYX", header.shape, strict=True)}
    steps = {f"PhysicalSize{a}": s and abs(s) for a, s in zip("ZYX", header.spacing, strict=True)}
    kind = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name)
    pixels = _add(
        image, "Pixels", ID="Pixels:0", DimensionOrder="XYZCT", Type=kind, **sizes, **steps
    )
    for c, channel in enumerate(header.channels):
        _add(
            pixels,
            "Channel",
            ID=f"Channel:0:{c}",
            SamplesPerPixel=1,
            Name=channel.name,
            EmissionWavelength=_nm(channel.emission),
            ExcitationWavelength=_nm(channel.excitation),
            AcquisitionMode=_MODES.get(channel.modality or ""),
        )
    _add(pixels, "TiffData", IFD=0, PlaneCount=math.prod(header.shape[:3]))
    # A step has no sign in OME, so the planes' positions give the direction.
    dz, middle = header.spacing[0], header.shape[2] // 2
    for t, c, z in np.ndindex(header.shape[:3]) if dz else ():
        at = round((z - middle) * (dz or 0), 9)
        _add(pixels, "Plane", TheZ=z, TheC=c, TheT=t, PositionZ=at, PositionZUnit="µm")
    text = ElementTree.tostring(root, "us-ascii").decode()
    return '<?xml version="1.0" encoding="UTF-8"?>' + text
