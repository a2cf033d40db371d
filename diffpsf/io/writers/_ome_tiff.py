"""Writing TIFFs that open in Fiji with their voxel size. The OME-XML follows the 2016-06 schema."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import tifffile
from numpy.typing import DTypeLike

from ..._types import PartialSpacing
from .._source import Channel
from .._units import positive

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


class Header(NamedTuple):
    """The metadata of an output file. `shape` is (t, c, z, y, x), and lengths are in µm."""

    shape: tuple[int, ...]
    spacing: PartialSpacing
    channels: Sequence[Channel] = (Channel(),)
    na: float | None = None
    n_immersion: float | None = None
    labels: Mapping[str, str] = {}
    """Texts under the keys "acquired" (ISO 8601), "microscope", "objective" and "processing"."""


def write_ome(
    path: Path | BinaryIO, planes: Iterable[np.ndarray], dtype: DTypeLike, header: Header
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
    return positive(round(1e3 * (wavelength or 0), 3))


def _ome_xml(header: Header, dtype: np.dtype) -> str:
    """Return the OME-XML of an image, in ASCII as TIFF requires."""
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
    pixels = _add_child(
        image, "Pixels", ID="Pixels:0", DimensionOrder="XYZCT", Type=pixel_type, **sizes, **steps
    )
    for c, channel in enumerate(header.channels):
        _add_child(
            pixels,
            "Channel",
            ID=f"Channel:0:{c}",
            SamplesPerPixel=1,
            Name=channel.name,
            EmissionWavelength=_to_nm(channel.emission),
            ExcitationWavelength=_to_nm(channel.excitation),
            AcquisitionMode=_ACQUISITION_MODES.get(channel.modality or ""),
        )
    _add_child(pixels, "TiffData", IFD=0, PlaneCount=math.prod(header.shape[:3]))
    # A step has no sign in OME, so the planes' positions give the direction of the scan.
    if dz := header.spacing[0]:
        for t, c, z in np.ndindex(header.shape[:3]):
            focus = round((z - header.shape[2] // 2) * dz, 9)
            _add_child(pixels, "Plane", TheZ=z, TheC=c, TheT=t, PositionZ=focus, PositionZUnit="µm")
    text = ElementTree.tostring(root, "us-ascii").decode()
    return '<?xml version="1.0" encoding="UTF-8"?>' + text
