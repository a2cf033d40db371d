"""Reading DeltaVision (DV) files.

The header is parsed here, because the mrc package supports neither panels (stage positions, which
become the axis M) nor most orders of planes. The axis T is time, and C is the channel.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..._errors import UnsupportedFileError
from .._frames import flat_index, memmap_reader
from .._source import ChannelMetadata, ImageSource, ZPositions, damage_error, import_optional
from .._units import finite_or_none
from .._vocabulary import medium_index, processing_label, wavelength_um

_HEADER_BYTES = 1024
_MAGIC_NUMBER = -16224
_HEADER_FIELDS = {  # the type and the byte offset of each field
    "sizes": ("3i4", 0),
    "pixel_type": ("i4", 12),
    "steps": ("3f4", 40),
    "extended_header_bytes": ("i4", 92),
    "magic_number": ("i2", 96),
    "integers_per_plane": ("u2", 128),
    "floats_per_plane": ("u2", 130),
    "image_type": ("i2", 160),
    "objective_id": ("u2", 162),
    "times": ("u2", 180),
    "plane_order": ("i2", 182),
    "channels": ("i2", 196),
    "wavelengths": ("5i2", 198),
    "titles": ("S800", 224),
    # Only files of `_NEW_IMAGE_TYPE` have the following fields, in place of the later titles.
    "more_wavelengths": ("7i2", 676),
    "times_32_bit": ("i4", 852),
    "panels": ("i4", 880),
}
_NEW_IMAGE_TYPE = 100
_PIXEL_TYPES = {0: "u1", 1: "i2", 2: "f4", 4: "c8", 5: "i2", 6: "u2", 7: "i4", 8: "f8"}
_PLANE_ORDERS = "ZTCM CZTM ZCTM ZMCT ZCMT CZMT CMTZ MCTZ MTCZ MZCT MCZT CMZT CTMZ TCMZ TMCZ"
"""The axes, fastest first, for each value of the field "plane_order"."""
_STAGE_Z_COLUMN, _EXCITATION_COLUMN = 4, 10
"""The indices of these values among the floats that the extended header has for each plane."""


@contextlib.contextmanager
def open_dv(path: Path) -> Iterator[list[ImageSource]]:
    header, byte_order = _read_header(path)
    axes, shape = _axes_and_shape(path, header)
    if (code := int(header["pixel_type"])) not in _PIXEL_TYPES:
        raise UnsupportedFileError(f"{path} has unknown pixel type {code}. Export it as OME-TIFF.")
    dtype = np.dtype(byte_order + _PIXEL_TYPES[code])
    start = _HEADER_BYTES + int(header["extended_header_bytes"])
    if start < _HEADER_BYTES or start + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise damage_error(path, "some of its planes are missing")

    # The rows are stored bottom first.
    read = memmap_reader(shape, lambda: np.memmap(path, dtype, "r", start, shape)[..., ::-1, :])
    source = ImageSource(axes, shape, dtype, read)
    x, y, z = (f"{step:.6g}" for step in header["steps"])
    source.add_numbers("the DV header", z=z, y=y, x=x)  # The voxel size, and where it was found.
    catalogue = import_optional("mrc.lenses", "DV").D  # The mrc package's objectives, by ID.
    objective = catalogue.get(int(header["objective_id"]), {})
    n_immersion = medium_index(objective.get("immersion"))  # from a name such as "oil"
    source.add_numbers("the lens's number", na=objective.get("lensNA"), n_immersion=n_immersion)
    titles = header["titles"].decode("latin-1").replace("\0", " ")  # Notes, such as "deconvolved".
    source.add_labels(objective=objective.get("model"), processing=processing_label(titles))

    floats = _floats_per_plane(path, header, byte_order)

    def plane_value(index: Sequence[int], column: int) -> float | None:
        row = flat_index(index, shape[:4])  # All axes but Y and X number the planes.
        return finite_or_none(floats[row, column]) if column < floats.shape[1] else None

    stage_z = functools.partial(plane_value, column=_STAGE_Z_COLUMN)
    name_in_messages = "the stage's positions"
    source.positions = ZPositions(stage_z, microns_per_unit=1.0, header=name_in_messages)
    more = header["more_wavelengths"] if header["image_type"] == _NEW_IMAGE_TYPE else ()
    source.channels = channels = []
    for c, emission in enumerate([*header["wavelengths"], *more][: shape[axes.index("C")]]):
        excitation = plane_value([c if axis == "C" else 0 for axis in axes], _EXCITATION_COLUMN)
        channels.append(ChannelMetadata("", wavelength_um(emission), wavelength_um(excitation)))
    yield [source]


def _read_header(path: Path) -> tuple[np.void, str]:
    """Return the header as a NumPy record, and the byte order of the file."""
    with path.open("rb") as file:
        raw = file.read(_HEADER_BYTES)
    names, (types, offsets) = list(_HEADER_FIELDS), zip(*_HEADER_FIELDS.values(), strict=True)
    layout = np.dtype({"names": names, "formats": types, "offsets": offsets})
    for byte_order in ("<", ">") if len(raw) == _HEADER_BYTES else ():
        header = np.frombuffer(raw, layout.newbyteorder(byte_order))[0]
        if header["magic_number"] == _MAGIC_NUMBER:
            return header, byte_order
    raise damage_error(path, "it has no DeltaVision header")


def _axes_and_shape(path: Path, header: np.void) -> tuple[str, tuple[int, ...]]:
    width, height, planes = header["sizes"].tolist()
    is_new, times = header["image_type"] == _NEW_IMAGE_TYPE, int(header["times"])
    if is_new and times in (0, 0xFFFF) and header["times_32_bit"] > 0:
        times = int(header["times_32_bit"])
    counts = {"T": times, "C": int(header["channels"]), "M": int(header["panels"]) if is_new else 1}
    # Some programs write 0 for a count of 1.
    sizes = {axis: max(count, 1) for axis, count in counts.items()}
    sizes["Z"], remainder = divmod(planes, math.prod(sizes.values()))
    if remainder or min(width, height, planes) < 1:
        raise damage_error(path, f"its {planes} planes of {width}×{height} do not fit its {counts}")
    code = int(header["plane_order"])
    if (order := dict(enumerate(_PLANE_ORDERS.split())).get(code)) is None:
        raise UnsupportedFileError(f"{path} has unknown plane order {code}. Export it as OME-TIFF.")
    return order[::-1] + "YX", (*(sizes[axis] for axis in order[::-1]), height, width)


def _floats_per_plane(path: Path, header: np.void, byte_order: str) -> np.ndarray:
    """Return the extended header's floats with a row per plane, or no columns if it is absent."""
    planes, n_integers = int(header["sizes"][2]), int(header["integers_per_plane"])
    width = n_integers + int(header["floats_per_plane"])
    if not 0 < 4 * planes * width <= int(header["extended_header_bytes"]):
        return np.empty((planes, 0))
    return np.memmap(path, byte_order + "f4", "r", _HEADER_BYTES, (planes, width))[:, n_integers:]
