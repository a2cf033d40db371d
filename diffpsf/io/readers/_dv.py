"""DeltaVision's DV. The mrc package knows neither panels nor most orders, so the header is read here."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._errors import UnsupportedFileError
from ..._types import Foreign
from .._source import Channel, Positions, Source, by_mapping, flat_index, need, truncated
from .._units import finite
from .._vocabulary import deconvolved, immersion, light

_HEADER, _MARK = 1024, -16224
_FIELDS = {
    "sizes": ("3i4", 0),
    "pixel_type": ("i4", 12),
    "steps": ("3f4", 40),
    "extension": ("i4", 92),
    "mark": ("i2", 96),
    "integers": ("u2", 128),
    "floats": ("u2", 130),
    "kind": ("i2", 160),
    "lens": ("u2", 162),
    "times": ("u2", 180),
    "sequence": ("i2", 182),
    "channels": ("i2", 196),
    "waves": ("5i2", 198),
    "titles": ("S800", 224),
    # Only files of the newer kind have these, in place of the later titles.
    "more_waves": ("7i2", 676),
    "many_times": ("i4", 852),
    "panels": ("i4", 880),
}
_NEWER = 100
_PIXELS = {0: "u1", 1: "i2", 2: "f4", 4: "c8", 5: "i2", 6: "u2", 7: "i4", 8: "f8"}
_SEQUENCES = "ZTCM CZTM ZCTM ZMCT ZCMT CZMT CMTZ MCTZ MTCZ MZCT MCZT CMZT CTMZ TCMZ TMCZ"
"""The order of the planes, fastest axis first, by the header's number. M is the panel."""
_STAGE_Z, _EXCITATION = 4, 10
"""Places among each plane's floats in the extended header."""


@contextlib.contextmanager
def open_dv(path: Path) -> Iterator[list[Source]]:
    header, order = _header(path)
    axes, shape = _axes(path, header)
    if int(header["pixel_type"]) not in _PIXELS:
        raise UnsupportedFileError(
            f"{path} has the pixel type {header['pixel_type']}. Export it as OME-TIFF."
        )
    dtype = np.dtype(order + _PIXELS[int(header["pixel_type"])])
    start = _HEADER + int(header["extension"])
    if start < _HEADER or start + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise truncated(path, "some of its planes are missing")

    # The rows are stored bottom first.
    read = by_mapping(shape, lambda: np.memmap(path, dtype, "r", start, shape)[..., ::-1, :])
    source = Source(axes, shape, dtype, read)
    x, y, z = (f"{step:.6g}" for step in header["steps"])
    source.state("the DV header", z=z, y=y, x=x)
    lens = need("mrc.lenses", "DV").D.get(int(header["lens"]), {})
    medium = immersion(lens.get("immersion"))
    source.state("the lens's number", na=lens.get("lensNA"), n_immersion=medium)
    titles = header["titles"].decode("latin-1").replace("\0", " ")
    source.label(objective=lens.get("model"), processing=deconvolved(titles))

    floats = _per_plane(path, header, order)

    def value(at: Foreign, place: int) -> float | None:
        return finite(floats[flat_index(at, shape[:4]), place]) if place < floats.shape[1] else None

    source.positions = Positions(lambda at: value(at, _STAGE_Z), 1.0, "the stage's positions")
    waves = [*header["waves"], *(header["more_waves"] if header["kind"] == _NEWER else ())]
    source.channels = [
        Channel("", light(wave), light(value([c * (a == "C") for a in axes], _EXCITATION)))
        for c, wave in enumerate(waves[: shape[axes.index("C")]])
    ]
    yield [source]


def _header(path: Path) -> tuple[Foreign, str]:
    """The fields, and the byte order."""
    with path.open("rb") as file:
        raw = file.read(_HEADER)
    formats, offsets = zip(*_FIELDS.values(), strict=True)
    layout = np.dtype({"names": list(_FIELDS), "formats": formats, "offsets": offsets})
    for order in ("<", ">") if len(raw) == _HEADER else ():
        if (header := np.frombuffer(raw, layout.newbyteorder(order))[0])["mark"] == _MARK:
            return header, order
    raise truncated(path, "it has no DeltaVision header")


def _axes(path: Path, header: Foreign) -> tuple[str, tuple[int, ...]]:
    width, height, planes = header["sizes"].tolist()
    newer, times = header["kind"] == _NEWER, int(header["times"])
    if newer and times in (0, 0xFFFF) and header["many_times"] > 0:
        times = int(header["many_times"])
    counts = {"T": times, "C": int(header["channels"]), "M": int(header["panels"]) if newer else 1}
    # Writers leave a count of one at zero.
    sizes = {axis: max(count, 1) for axis, count in counts.items()}
    sizes["Z"], left = divmod(planes, math.prod(sizes.values()))
    if left or min(width, height, planes) < 1:
        raise truncated(path, f"its {planes} planes of {width}×{height} do not fit its {counts}")
    sequences = dict(enumerate(_SEQUENCES.split()))
    if (sequence := sequences.get(int(header["sequence"]))) is None:
        raise UnsupportedFileError(
            f"{path} has its planes in the unknown order {header['sequence']}. Export it as OME-TIFF."
        )
    return sequence[::-1] + "YX", (*(sizes[axis] for axis in sequence[::-1]), height, width)


def _per_plane(path: Path, header: Foreign, order: str) -> np.ndarray:
    """The extended header's floats, with a row for each plane, or with no column if it has none."""
    planes, integers = int(header["sizes"][2]), int(header["integers"])
    width = integers + int(header["floats"])
    if not 0 < 4 * planes * width <= int(header["extension"]):
        return np.empty((planes, 0))
    return np.memmap(path, order + "f4", "r", _HEADER, (planes, width))[:, integers:]
