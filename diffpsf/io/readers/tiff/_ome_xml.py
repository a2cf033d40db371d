"""What OME-XML says about one of its images, apart from where the planes are."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..._source import Channel, Source, truncated
from ..._units import finite
from ..._vocabulary import deconvolved, immersion, light, modality, moment

_SUB_AXES = {"lambda": "W", "tile": "M"}


def is_ome(text: str) -> bool:
    return re.search(r"<(\w+:)?OME[\s>]", text[:4096]) is not None


def parse(path: Path, text: str | bytes) -> Element:
    if isinstance(text, str):
        # Some writers let a name's control characters through, which XML forbids.
        text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", text).strip()
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise truncated(path, f"its OME-XML breaks off or is malformed ({error})") from None


def sub_axes(root: Element, image: Element) -> dict[str, tuple[str, int]]:
    """The "modulo" axes that hide in Z, C or T, where they run fastest: their letter and size."""
    mine = {reference.get("ID") for reference in image.iterfind(".//{*}AnnotationRef")}
    found = {}
    for note in root.iterfind("{*}StructuredAnnotations/{*}XMLAnnotation") if mine else ():
        for axis in "ZCT" if note.get("ID") in mine else "":
            if (along := note.find(f".//{{*}}ModuloAlong{axis}")) is not None:
                start, end, step = (finite(along.get(key)) for key in ("Start", "End", "Step"))
                count = len(along.findall("{*}Label")) or (
                    math.floor(((end or 0) - (start or 0)) / (step or 1) + 1e-6) + 1
                )
                found[axis] = _SUB_AXES.get(along.get("Type", ""), "O"), count
    return found


def describe(source: Source, root: Element, image: Element, pixels: Element) -> None:
    for axis in "ZYX":
        size, unit = (pixels.get(f"PhysicalSize{axis}{part}") for part in ("", "Unit"))
        source.state("the OME-XML", unit or "um", **{axis.lower(): size})

    settings = image.find("{*}ObjectiveSettings")
    settings = image.find("{*}ObjectiveRef") if settings is None else settings
    settings = {} if settings is None else settings.attrib
    used = image.find("{*}InstrumentRef")
    instruments = root.findall("{*}Instrument")
    if used is not None:
        instruments = [i for i in instruments if i.get("ID") == used.get("ID")] or instruments
    lenses = [
        lens.attrib
        for instrument in instruments
        for lens in instrument.iterfind("{*}Objective")
        if settings.get("ID") in (None, lens.get("ID"))
    ]
    lens = lenses[0] if len(lenses) == 1 else {}
    source.state("the OME-XML", na=lens.get("LensNA"), n_immersion=settings.get("RefractiveIndex"))
    medium = immersion(settings.get("Medium")) or immersion(lens.get("Immersion"))
    source.state("the immersion's name", n_immersion=medium)

    stand = instruments[0].find("{*}Microscope") if len(instruments) == 1 else None
    source.label(
        acquired=moment(image.findtext("{*}AcquisitionDate")),
        microscope=None if stand is None else stand.get("Model"),
        objective=lens.get("Model"),
        processing=deconvolved(image.findtext("{*}Description")),
    )
    source.name = image.get("Name", "")
    source.channels = [_channel(channel.attrib) for channel in pixels.iterfind("{*}Channel")]


def _channel(given: dict[str, str]) -> Channel:
    emission, excitation = (
        light(given.get(f"{kind}Wavelength"), given.get(f"{kind}WavelengthUnit", "nm"))
        for kind in ("Emission", "Excitation")
    )
    kind = modality(*map(given.get, ("AcquisitionMode", "IlluminationType", "ContrastMethod")))
    return Channel(given.get("Name", ""), emission, excitation, kind)
