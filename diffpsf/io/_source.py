"""`ImageSource`, the description of an image that every reader returns, and helpers for readers.

A reader only reports what its format records. Ambiguous axes and z steps are resolved afterwards.
"""

import dataclasses
import importlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DamagedFileError, MissingFileError, MissingReaderError
from ._units import in_microns, positive_or_none

Index = tuple[int | slice, ...]
ReadFunction = Callable[[Index], ArrayLike]
"""A function that reads only the part of an image that an index, with one entry per axis, selects."""

_PLAUSIBLE_RANGES = {"na": (0.01, 2.0), "n_immersion": (0.99, 2.5)}
"""Values outside these ranges are ignored, because headers use 0, -1 or 100 for "unknown"."""


class HeaderNumber(NamedTuple):
    """A number from a file, in µm if it is a length, and the name of the header that gave it."""

    value: float
    header: str


class ChannelMetadata(NamedTuple):
    """The metadata of a channel. Wavelengths are in µm, and the pinhole is in Airy units."""

    name: str = ""
    emission: float | None = None
    excitation: float | None = None
    modality: str | None = None
    pinhole: float | None = None


class ZPositions(NamedTuple):
    """The focus positions that a header records for the planes of an image."""

    lookup: Callable[[tuple[int, ...]], float | None]
    """A function from an index on every axis to the position of that plane, if it was recorded."""
    microns_per_unit: float | None
    header: str  # the header's name, for messages


@dataclasses.dataclass
class ImageSource:
    """One image of a file, described but not yet read.

    Each warning or error text continues a sentence that starts with the file's path: "has no z axis".

    Attributes:
        axes: A letter per axis: Z, Y, X, T (time), C (channel), W (wavelength), S (the samples of a
            colour pixel), M (position or tile), O (named as anything else) or Q (not named).
        numbers: The voxel size (keys "z", "y", "x") and the optics ("na", "n_immersion"), if recorded.
        channels: The metadata for each index on the axis C.
        labels: Texts under the keys "acquired" (ISO 8601), "microscope", "objective" and "processing".
        axes_warning: An assumption about the axes, which is reported unless the user names them.
        axes_error: The reason, if any, why the image cannot be read until the user names the axes.
        files: The files that hold the voxels. It may be empty if the opened path holds them all.
    """

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: ReadFunction
    name: str = ""  # This tells the images of one file apart.
    numbers: dict[str, HeaderNumber] = dataclasses.field(default_factory=dict)
    positions: ZPositions | None = None
    channels: Sequence[ChannelMetadata] = ()
    labels: dict[str, str] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    axes_warning: str = ""
    axes_error: str = ""
    files: Sequence[Path] = ()

    def add_numbers(self, header: str, unit: object = "um", **values: object) -> None:
        """Record a header's values in `numbers`, except those that are blank or already known."""
        for key, raw in values.items():
            if key in _PLAUSIBLE_RANGES:
                (low, high), value = _PLAUSIBLE_RANGES[key], positive_or_none(raw)
                value = value if value and low <= value <= high else None
            else:
                value = in_microns(raw, unit)
                value = value and (value if key == "z" else abs(value))  # z may run backwards.
            if value:
                self.numbers.setdefault(key, HeaderNumber(value, header))

    def add_labels(self, **texts: object) -> None:
        """Record a header's texts in `labels`, except those that are blank or already known."""
        for key, text in texts.items():
            if text and str(text).strip():
                self.labels.setdefault(key, str(text).strip())


def import_optional(module: str, format_name: str, install_group: str = "formats") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingReaderError(
            f"The {package} package is needed for {format_name} data. Install it with `pip install "
            f'{package}`, or with `pip install ".[{install_group}]"` in the diffpsf folder.'
        ) from None


def existing_path(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    if not path.exists():
        raise MissingFileError(f"{path} does not exist. Check the name and the folder.")
    if path.is_file() and not path.stat().st_size:
        raise DamagedFileError(f"{path} is empty (0 bytes). Copy or save it again.")
    return path


def damage_error(path: Path, detail: str) -> DamagedFileError:
    return DamagedFileError(f"{path} is truncated or damaged: {detail}. Copy or export it again.")
