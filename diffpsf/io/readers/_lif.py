"""Reading Leica LIF files, each of which is a project of many images."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._frames import frame_reader
from .._source import ChannelMetadata, ImageSource, Index, damage_error, import_optional
from .._units import finite_or_none, positive_or_none
from .._vocabulary import find_modality, iso_time, medium_index, processing_label

if TYPE_CHECKING:
    from liffile import LifImage

_AXIS_LETTERS = {"λ": "W", "Λ": "W", **{axis: axis for axis in "ZYXTCSM"}}
"""Our axis letter for each of the liffile package's. W is a wavelength, M a tile or position, and S the
samples of a colour pixel. Rotations, loops and time slices become O ("other")."""
_AXIS_BY_DIM_ID = {"1": "x", "2": "y", "3": "z"}


@contextlib.contextmanager
def open_lif(path: Path) -> Iterator[list[ImageSource]]:
    with import_optional("liffile", "LIF").LifFile(path) as file:
        yield [_image_source(path, image) for image in file.images if not image.is_flim]


def _image_source(path: Path, image: "LifImage") -> ImageSource:
    """Describe an image's axes, voxel size and optics, without reading its voxels."""
    try:
        dims, shape, dtype = list(image.dims), tuple(image.shape), image.dtype
    except (ValueError, AssertionError, NotImplementedError):
        # A placeholder for an unsupported image leaves the others readable, at the same indices.
        def refuse(_: Index) -> np.ndarray:
            raise NotImplementedError(f"the layout of {image.name}")

        return ImageSource("YX", (1, 1), np.dtype("u1"), refuse, image.name)
    if image.memory_block.offset + image.memory_block.size > path.stat().st_size:
        raise damage_error(path, f"{image.name} breaks off")

    def read_frame(index: tuple[int, ...]) -> np.ndarray:
        return image.frame(out=None, **dict(zip(dims, index, strict=False)))

    # A frame has the axes Y and X, and S if its pixels have colour samples.
    read = frame_reader(shape, max(len(dims) - 2 - ("S" in dims), 0), read_frame)
    axes = "".join(_AXIS_LETTERS.get(dim[0], "O") for dim in dims)
    source = ImageSource(axes, shape, dtype, read, image.name)
    for dim in image.xml_element.iterfind("./Data/Image/ImageDescription/Dimensions/*"):
        count, length = int(dim.attrib["NumberOfElements"]), finite_or_none(dim.get("Length"))
        if (axis := _AXIS_BY_DIM_ID.get(dim.get("DimID", ""))) and count > 1 and length:
            step = length / (count - 1)  # `header` tells messages where the step came from.
            source.add_numbers(header="the LIF's dimensions", unit=dim.get("Unit"), **{axis: step})
    _add_hardware_settings(source, image)
    return source


def _add_hardware_settings(source: ImageSource, image: "LifImage") -> None:
    settings: dict[str, str] = {}
    # The search does not descend further, because the XML of an image contains other images.
    for attachment in image.xml_element.iterfind("./Data/Image/Attachment"):
        for element in attachment.iter():
            # Before Leica's LAS X software, each setting was a record with a name and a value.
            name = element.get("Attribute") or element.get("Identifier")
            values = {name: value} if name and (value := element.get("Variant")) else element.attrib
            settings = {k: text for k, text in values.items() if text not in ("", "0")} | settings
    na, n_immersion = settings.get("NumericalAperture"), settings.get("RefractionIndex")
    source.add_numbers("the LIF's settings", na=na, n_immersion=n_immersion)
    source.add_numbers("the immersion's name", n_immersion=medium_index(settings.get("Immersion")))
    times = image.timestamps
    source.add_labels(
        acquired=iso_time(f"{times[0]}Z") if times is not None and len(times) else None,
        microscope=settings.get("SystemTypeName"),
        objective=settings.get("ObjectiveName") or settings.get("Objective"),
        processing=processing_label(image.name),  # "deconvolved" if the name says so, or None
    )
    scan_type = settings.get("DataSourceTypeName")
    modality = "sted" if "IsSTEDActive" in settings else find_modality(scan_type)
    pinhole = positive_or_none(settings.get("PinholeAiry"))  # in Airy units
    channel = ChannelMetadata(modality=modality, pinhole=pinhole)
    count = math.prod(n for a, n in zip(source.axes, source.shape, strict=True) if a == "C")
    described = image.xml_element.findall("./Data/Image/ImageDescription/Channels/*")
    source.channels = [channel] * min(count, len(described))
