"""Reading OME-TIFF (Open Microscopy Environment): its XML metadata, and the planes that it refers to.

The planes may be spread over a set of files, which the XML identifies by name and UUID. It calls a TIFF
page an "IFD". An `ImageSource` describes one image without reading it, and records each voxel size or
optical value with the name of the header that gave it.
"""

import bisect
import contextlib
import math
import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import TiffFile

from ...._errors import MissingFileError, UnsupportedFileError
from ..._frames import flat_index, frame_reader, missing_data_error
from ..._source import ChannelMetadata, ImageSource, ZPositions, damage_error
from ..._units import finite_or_none, microns_per
from ..._vocabulary import channel_modality, iso_time, medium_index, processing_label, wavelength_um
from ._container import is_tiff, open_checked_tiff, read_page

_DTYPES = {"float": "float32", "double": "float64", "bit": "bool", "double-complex": "complex128"}
_PathByReference = dict[tuple[str | None, str], Path]  # The XML refers to a file by name and UUID.


class TiffSet(contextlib.ExitStack):
    """The TIFFs of a set, by path. There may be thousands, so only `path` and the latest stay open."""

    def __init__(self, path: Path, tiff: TiffFile | None = None) -> None:
        super().__init__()
        self.path, self.tiff = path, tiff
        self._latest: dict[Path, TiffFile] = {}

    def __getitem__(self, path: Path) -> TiffFile:
        if path == self.path and self.tiff is not None:
            return self.tiff
        if path not in self._latest:
            if not path.is_file():
                raise MissingFileError(
                    f"{self.path} has planes in {path.name}, which is missing. Keep the files of "
                    "the set in one folder, under their own names."
                )
            self.close()
            self._latest.clear()
            self._latest[path] = self.enter_context(open_checked_tiff(path))
        return self._latest[path]


class _PlaneRun(NamedTuple):
    """Planes that are consecutive both in the image and in a file. The length may be infinite."""

    first_plane: int
    length: float
    file: Path
    first_page: int


def is_ome_xml(text: str) -> bool:
    return re.search(r"<(\w+:)?OME[\s>]", text[:4096]) is not None


def parse_ome_xml(path: Path, text: str | bytes) -> Element:
    if isinstance(text, str):
        # Some programs leave control characters in names, although XML forbids them.
        text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", text).strip()
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise damage_error(path, f"its OME-XML breaks off or is malformed ({error})") from None


def _resolve_file_name(path: Path, name: str) -> Path:
    """Return the file that the XML in `path` names, looking only in that file's folder and below."""
    relative = PureWindowsPath(name)
    is_inside = not relative.anchor and ".." not in relative.parts
    nested = path.parent.joinpath(*relative.parts) if is_inside else None
    return nested if nested and nested.is_file() else path.parent / relative.name


def find_full_ome_xml(path: Path, description: str) -> tuple[Element | Path, str | None]:
    """Return a TIFF's OME-XML (or the path of the missing file that should hold it) and its UUID."""
    root = parse_ome_xml(path, description)
    if (pointer := root.find("{*}BinaryOnly")) is None:  # It would point to another file's XML.
        return root, root.get("UUID")
    companion = _resolve_file_name(path, pointer.get("MetadataFile", ""))
    if not companion.is_file():
        return companion, None
    if not is_tiff(companion):
        return parse_ome_xml(companion, companion.read_bytes()), root.get("UUID")
    with open_checked_tiff(companion) as tiff:
        return parse_ome_xml(companion, tiff.pages.first.description), root.get("UUID")


def _file_reference(uuid_element: Element) -> tuple[str | None, str]:
    return uuid_element.get("FileName"), (uuid_element.text or "").strip()


def ome_sources(root: Element, files: TiffSet, opened_uuid: str | None) -> list[ImageSource]:
    """Return the images that have pixels. `opened_uuid` identifies the opened file, even if renamed."""
    pairs = [(i, p) for i in root.iterfind("{*}Image") for p in i.findall("{*}Pixels")[:1]]
    images = [(image, pixels) for image, pixels in pairs if pixels.find("{*}MetadataOnly") is None]
    references, opened = set(map(_file_reference, root.iterfind(".//{*}UUID"))), files.path
    # If all planes are in one file, that is the file that holds this XML, whatever its name is now.
    one_file = len(references) == 1 and files.tiff is not None and root.get("UUID") == opened_uuid
    uuid_is_unique = len({name for name, uuid in references if uuid == opened_uuid}) == 1
    paths: _PathByReference = {}
    for name, uuid in references:
        is_opened = one_file or (uuid == opened_uuid and uuid_is_unique)
        paths[name, uuid] = opened if not name or is_opened else _resolve_file_name(opened, name)
    in_tiffs = [pair for pair in images if pair[1].find("{*}TiffData") is not None]
    if not in_tiffs and any(pixels.findtext("{*}BinData") for _, pixels in images):
        cure = "Fiji can export it as OME-TIFF."
        raise UnsupportedFileError(f"{opened} has its pixels inside its XML. {cure}")
    sources = [_image_source(root, *pair, files, paths) for pair in in_tiffs or images[:1]]
    if len(sources) == 1 and list(sources[0].files) == [files.path]:
        _warn_of_surplus_pages(sources[0], files[files.path])
    return sources


def _warn_of_surplus_pages(source: ImageSource, tiff: TiffFile) -> None:
    sizes = zip(source.axes, source.shape, strict=True)
    n_planes, n_pages = math.prod(n for axis, n in sizes if axis not in "YXS"), len(tiff.pages)
    if n_planes < n_pages and tiff.pages.get(n_pages - 1).shape == tiff.pages.first.shape:
        source.warnings.append(f"has {n_pages} planes, but its OME-XML describes only {n_planes}")


def _plane_runs(
    pixels: Element, sizes: dict[str, int], opened: Path, paths: _PathByReference
) -> list[_PlaneRun]:
    entries = pixels.findall("{*}TiffData")
    starts = [[int(entry.get(f"First{axis}", 0)) for axis in sizes] for entry in entries]
    # Some programs count the planes along an axis from 1, so `bases` holds 0 or 1 for each axis.
    columns = zip(zip(*starts, strict=True), sizes.values(), strict=False)
    bases = [int(min(column) == 1 and max(column) == size) for column, size in columns]
    runs = []
    for entry, start in zip(entries, starts, strict=True):
        uuid = entry.find("{*}UUID")
        file = opened if uuid is None else paths[_file_reference(uuid)]
        count = entry.get("PlaneCount", entry.get("NumPlanes"))
        length = int(count) if count else 1 if "IFD" in entry.attrib else math.inf
        first = flat_index([i - b for i, b in zip(start, bases, strict=True)], list(sizes.values()))
        if length:
            runs.append(_PlaneRun(first, length, file, int(entry.get("IFD", 0))))
    return sorted(runs) if entries else [_PlaneRun(0, math.inf, opened, 0)]


def _modulo_axes(root: Element, image: Element) -> dict[str, tuple[str, int]]:
    """Return the letter and size of each axis that OME's "modulo" annotation folds into Z, C or T."""
    # Such an axis varies fastest within its host. Its letter is W (wavelength), M (tile) or O (other).
    ids, axes = {ref.get("ID") for ref in image.iterfind(".//{*}AnnotationRef")}, {}
    for annotation in root.iterfind("{*}StructuredAnnotations/{*}XMLAnnotation") if ids else ():
        for host in "ZCT" if annotation.get("ID") in ids else "":
            if (modulo := annotation.find(f".//{{*}}ModuloAlong{host}")) is not None:
                start, end, step = (finite_or_none(modulo.get(k)) for k in ("Start", "End", "Step"))
                n_values = math.floor(((end or 0) - (start or 0)) / (step or 1) + 1e-6) + 1
                size = len(modulo.findall("{*}Label")) or n_values
                axes[host] = {"lambda": "W", "tile": "M"}.get(modulo.get("Type", ""), "O"), size
    return axes


def _image_source(
    root: Element, image: Element, pixels: Element, files: TiffSet, paths: _PathByReference
) -> ImageSource:
    order = pixels.get("DimensionOrder", "XYZCT").upper()[:1:-1]  # Slowest first, without X and Y.
    declared = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in "ZCTYX"}
    if sorted(order) != list("CTZ") or min(declared.values()) < 1:
        raise damage_error(files.path, f"its OME-XML has the axes {order} of the sizes {declared}")
    # SizeC includes the colour samples of a pixel, which are stored within a page as the axis S.
    channel = pixels.find("{*}Channel")
    samples = max(int(channel.get("SamplesPerPixel", 1)), 1) if channel is not None else 1
    sizes = {a: max(declared[a] // samples, 1) if a == "C" else declared[a] for a in order}
    runs = _plane_runs(pixels, sizes, files.path, paths)
    run_starts = [run.first_plane for run in runs]

    frame_axes = "YX" if samples == 1 else "YXS" if pixels.get("Interleaved") == "true" else "SYX"
    frame_shape = tuple({**declared, "S": samples}[axis] for axis in frame_axes)
    axes, outer_shape, modulo = "", [], _modulo_axes(root, image)
    for axis, count in sizes.items():
        letter, inner = modulo.get(axis, ("", 1))
        split = inner > 1 and count % inner == 0
        axes += axis + letter * split
        outer_shape += [count // inner, inner] if split else [count]

    def read_frame(index: tuple[int, ...]) -> np.ndarray:
        plane = flat_index(index, outer_shape)
        run = runs[bisect.bisect(run_starts, plane) - 1] if runs else None
        if run is None or not 0 <= plane - run.first_plane < run.length:
            raise missing_data_error(files.path, f"plane {plane + 1}")
        tiff, page = files[run.file], run.first_page + plane - run.first_plane
        values, page_axes = read_page(tiff, page), tiff.pages.get(page).axes
        if sorted(page_axes) == sorted(frame_axes):
            values = values.transpose([page_axes.index(axis) for axis in frame_axes])
        if values.shape != frame_shape:
            raise damage_error(run.file, f"it has a plane of {values.shape}, not of {frame_shape}")
        return values

    pixel_type = pixels.get("Type", pixels.get("PixelType", "")).lower() or "uint16"
    shape, dtype = (*outer_shape, *frame_shape), np.dtype(_DTYPES.get(pixel_type, pixel_type))
    read, paths_used = frame_reader(shape, len(axes), read_frame), {run.file for run in runs}
    source = ImageSource(axes + frame_axes, shape, dtype, read, files=sorted(paths_used))
    add_ome_metadata(source, root, image, pixels)
    if "C" in modulo and len(source.channels) == sizes["C"]:
        source.channels = source.channels[:: max(modulo["C"][1], 1)]
    source.positions = _z_positions(pixels, sizes, outer_shape)
    return source


def _z_positions(pixels: Element, sizes: dict[str, int], shape: list[int]) -> ZPositions | None:
    planes = pixels.findall("{*}Plane")
    planes = [plane for plane in planes if finite_or_none(plane.get("PositionZ")) is not None]
    if not planes:
        return None
    units = [microns_per(plane.get("PositionZUnit")) for plane in planes]
    z, in_um = {}, all(units)
    for plane, unit in zip(planes, units, strict=True):
        number = flat_index([int(plane.get(f"The{a}", 0)) for a in sizes], list(sizes.values()))
        z[number] = float(plane.attrib["PositionZ"]) * (unit if unit and in_um else 1)
    scale = 1.0 if in_um else None  # The µm per unit of `z`, if that is known.
    return ZPositions(lambda index: z.get(flat_index(index, shape)), scale, "the planes' positions")


def add_ome_metadata(source: ImageSource, root: Element, image: Element, pixels: Element) -> None:
    """Record the voxel size, optics, name and channels that OME-XML gives for one of its images."""
    for axis in "ZYX":
        size, unit = pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit")
        source.add_numbers("the OME-XML", unit or "um", **{axis.lower(): size})

    elements = image.findall("{*}ObjectiveSettings") or image.findall("{*}ObjectiveRef")
    settings = elements[0].attrib if elements else {}
    instruments = root.findall("{*}Instrument")
    if (reference := image.find("{*}InstrumentRef")) is not None:
        instruments = [i for i in instruments if i.get("ID") == reference.get("ID")] or instruments
    objectives = [o.attrib for i in instruments for o in i.iterfind("{*}Objective")]
    objectives = [o for o in objectives if settings.get("ID") in (None, o.get("ID"))]
    objective = objectives[0] if len(objectives) == 1 else {}
    index = settings.get("RefractiveIndex")
    source.add_numbers("the OME-XML", na=objective.get("LensNA"), n_immersion=index)
    index = medium_index(settings.get("Medium")) or medium_index(objective.get("Immersion"))
    source.add_numbers("the immersion's name", n_immersion=index)

    microscope = instruments[0].find("{*}Microscope") if len(instruments) == 1 else None
    source.add_labels(
        acquired=iso_time(image.findtext("{*}AcquisitionDate")),
        microscope=None if microscope is None else microscope.get("Model"),
        objective=objective.get("Model"),
        processing=processing_label(image.findtext("{*}Description")),  # "deconvolved" or None
    )
    source.name = image.get("Name", "")
    source.channels = [
        ChannelMetadata(
            c.get("Name", ""),
            wavelength_um(c.get("EmissionWavelength"), c.get("EmissionWavelengthUnit", "nm")),
            wavelength_um(c.get("ExcitationWavelength"), c.get("ExcitationWavelengthUnit", "nm")),
            channel_modality(c.get),  # such as "confocal", from the channel's attributes
        )
        for c in pixels.iterfind("{*}Channel")
    ]
