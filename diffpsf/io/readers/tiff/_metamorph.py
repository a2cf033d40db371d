"""MetaMorph's STK, and the MetaSeries TIFF that replaced it."""

import re
from collections.abc import Sequence

import numpy as np

from ...._types import Foreign
from ..._source import Channel, Positions, Source, by_frames
from ..._units import finite
from ..._vocabulary import as_string, moment
from ._container import from_pages, from_series, full_page

_PROPERTY = re.compile(r'<(?:custom-)?prop id="([^"]*)" type="[^"]*" value="([^"]*)"')


def stk(tiff: Foreign) -> list[Source]:
    meta, planes = tiff.stk_metadata, from_series(tiff, tiff.series[0])
    count, source = meta["NumberPlanes"], planes
    if count > 1:
        steps = np.asarray(meta["ZDistance"], float)
        # Its "wavelength" is the illuminator's setting, which tells channels apart and no more.
        colours = [f"{w:g}" for w in np.nan_to_num(meta.get("Wavelengths", np.zeros(count)))]
        source = _by_channel(planes, planes.axes[0], colours, [None] * count)
        if source.axes[1] == "Z" and len(source.channels) <= 1 and np.ptp(steps) == 0:
            source.state("MetaMorph's tags", z=steps[0])
        elif source.axes[1] == "Z" and len(source.channels) <= 1:
            z = np.cumsum(steps).tolist()
            source.positions = Positions(lambda at: finite(z[at[1]]), 1.0, "MetaMorph's tags")
    if meta.get("SpatialCalibration", 1):
        y, x, unit = (meta.get(key) for key in ("YCalibration", "XCalibration", "CalibrationUnits"))
        source.state("MetaMorph's tags", as_string(unit), y=y, x=x)
    return [source]


def metaseries(tiff: Foreign) -> list[Source]:
    pages = [
        dict(_PROPERTY.findall(full_page(tiff, i).description)) for i in range(len(tiff.pages))
    ]
    z = [finite(page.get("z-position", page.get("Z"))) for page in pages]
    colours = [page.get("_IllumSetting_") or page.get("wavelength", "") for page in pages]
    # Where the focus stood still, the planes are a stream in time.
    still = len(set(z)) <= len(set(colours)) and None not in z
    source = _by_channel(from_pages(tiff, "Q", (len(pages),)), "T" if still else "Q", colours, z)
    first, where = pages[0], "MetaMorph's description"
    if first.get("spatial-calibration-state", "on") == "on":
        y, x = (first.get(f"spatial-calibration-{axis}") for axis in "yx")
        source.state(where, first.get("spatial-calibration-units"), y=y, x=x)
    source.state(where, na=first.get("_MagNA_"), n_immersion=first.get("_MagRI_"))
    when = first.get("acquisition-time-local")
    source.label(objective=first.get("_MagSetting_"), acquired=moment(when))
    return [source]


def _by_channel(planes: Source, axis: str, colours: list[str], z: Sequence[float | None]) -> Source:
    """Sort a row of planes by the illumination that each had."""
    groups: dict[str, list[int]] = {}
    for number, colour in enumerate(colours):
        groups.setdefault(colour, []).append(number)
    rows = list(groups.values())
    even = len({len(row) for row in rows}) == 1
    rows = rows if even else [list(range(len(colours)))]
    shape = (len(rows), len(rows[0]), *planes.shape[1:])
    whole = (slice(None),) * (len(shape) - 2)
    read = by_frames(shape, 2, lambda at: planes.read((rows[at[0]][at[1]], *whole)))
    # A spectrum has one plane for each setting.
    source = Source("CW"[shape[1] == 1] + axis + planes.axes[1:], shape, planes.dtype, read)
    source.positions = Positions(lambda at: z[rows[at[0]][at[1]]], 1.0, "MetaMorph's positions")
    if not even:
        source.unclear = "has unequal numbers of planes under several illuminations"
    elif len(rows) > 1:
        source.channels = [Channel(name) for name in groups]
    return source
