"""What every reader gives: the images in a file, described but not yet read.

A reader reports what its format states, and decides nothing. `_scenes` and `_z_step` do that.
"""

import dataclasses
import importlib
import itertools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import DamagedFileError, MissingFileError, MissingReaderError
from .._types import Foreign
from ._units import in_microns, positive

Index = tuple[int | slice, ...]
Spacing = tuple[float | None, float | None, float | None]

_PLAUSIBLE = {"na": (0.01, 2.0), "n_immersion": (0.99, 2.5)}
"""Headers have 0, -1 or 100 where they do not know."""


class Stated(NamedTuple):
    """A number from a header, in µm if it is a length, and the header's name."""

    value: float
    where: str


class Channel(NamedTuple):
    """Wavelengths are in µm, and the pinhole is in Airy units."""

    name: str = ""
    emission: float | None = None
    excitation: float | None = None
    modality: str | None = None
    pinhole: float | None = None


class Positions(NamedTuple):
    """Where the focus was. `at` takes an index on every axis, and `unit` is in µm, if known."""

    at: Callable[[tuple[int, ...]], float | None]
    unit: float | None
    where: str


@dataclasses.dataclass
class Source:
    """One image of a file.

    Attributes:
        axes: A letter per axis: Z, Y, X, T (time), C (channel), W (wavelength), S (the samples of a
            colour pixel), M (position or tile), O (named as anything else) or Q (not named).
        read: Reads just the part that an index, with one entry per axis, selects.
        stated: The steps "z", "y" and "x", "na" and "n_immersion", as far as they are known.
        channels: Along the axis C.
        labels: Any of "acquired" (ISO 8601), "microscope", "objective" and "processing".
        doubts: What the user is to be warned of. Each is a sentence about the file, without its name.
        guess: What was assumed about the axes, likewise. It is dropped if the user names them.
        unclear: Why the image cannot be read until the user names the axes, likewise.
        files: Those that hold its voxels, if that is not the opened path alone.
    """

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], Foreign]
    name: str = ""
    stated: dict[str, Stated] = dataclasses.field(default_factory=dict)
    positions: Positions | None = None
    channels: Sequence[Channel] = ()
    labels: dict[str, str] = dataclasses.field(default_factory=dict)
    doubts: list[str] = dataclasses.field(default_factory=list)
    guess: str = ""
    unclear: str = ""
    files: Sequence[Path] = ()

    def state(self, where: str, unit: Foreign = "um", **values: Foreign) -> None:
        """Note a header's values, unless they are blank or an earlier header gave them."""
        for what, given in values.items():
            if what in _PLAUSIBLE:
                (low, high), value = _PLAUSIBLE[what], positive(given)
                value = value if value and low <= value <= high else None
            else:
                value = in_microns(given, unit)
                value = value and (value if what == "z" else abs(value))
            if value:
                self.stated.setdefault(what, Stated(value, where))

    def label(self, **texts: Foreign) -> None:
        """Like `state`, for `labels`."""
        for what, text in texts.items():
            if text and str(text).strip():
                self.labels.setdefault(what, str(text).strip())

    def value(self, what: str) -> float | None:
        return self.stated[what].value if what in self.stated else None


def is_image(shape: tuple[int, ...], dtype: Foreign) -> bool:
    return np.dtype(dtype).kind in "fiu" and sum(size > 1 for size in shape) >= 2


def from_array(array: Foreign, name: str = "", axes: str | None = None) -> Source:
    """For anything that is indexed like an array, and reads only what it is asked for."""
    shape = tuple(array.shape)
    source = Source(
        axes or "Q" * (len(shape) - 2) + "YX", shape, array.dtype, array.__getitem__, name
    )
    if not axes and len(shape) == 3 and shape[0] == shape[1] != shape[2]:
        source.guess = f"does not name its axes {shape}, which look like YXZ but are taken for ZYX"
    return source


def stacks_first(sources: list[Source]) -> list[Source]:
    """Without the thumbnails, tables and projections that files keep beside their stacks."""
    return [source for source in sources if len(source.shape) > 2] or sources


def by_volumes(
    shape: tuple[int, ...], leading: int, part: Callable[[tuple[int, ...], Index], Foreign]
) -> Callable[[Index], np.ndarray]:
    """A `read` for files of many arrays. `part` takes an index on the `leading` axes and the rest."""

    def read(index: Index) -> np.ndarray:
        outer, inner = index[:leading], index[leading:]
        ranges = [
            range(i, i + 1) if isinstance(i, int) else range(n)[i]
            for i, n in zip(outer, shape, strict=False)
        ]
        kept = [len(r) for r, i in zip(ranges, outer, strict=True) if isinstance(i, slice)]
        # If a header promises more than there is, the last part shows it before any allocation.
        last = np.asarray(part(tuple(r[-1] for r in ranges), inner))
        if math.prod(kept) == 1:
            return last.reshape((*kept, *last.shape))
        parts = np.empty((math.prod(kept), *last.shape), last.dtype)
        parts[-1] = last
        for i, at in zip(range(len(parts) - 1), itertools.product(*ranges), strict=False):
            parts[i] = part(at, inner)
        return parts.reshape(*kept, *last.shape)

    return read


def by_frames(
    shape: tuple[int, ...], leading: int, frame: Callable[[tuple[int, ...]], Foreign]
) -> Callable[[Index], np.ndarray]:
    """A `read` for files that give one frame at a time, by its index on the `leading` axes."""
    return by_volumes(shape, leading, lambda at, rest: np.reshape(frame(at), shape[leading:])[rest])


def by_mapping(
    shape: tuple[int, ...], mapping: Callable[[], np.ndarray]
) -> Callable[[Index], np.ndarray]:
    """A `read` for raw arrays. Each plane gets a fresh memory map, so that few pages stay resident."""
    return by_frames(shape, max(len(shape) - 2, 0), lambda at: mapping()[at])


def flat_index(at: Sequence[int], shape: Sequence[int]) -> int:
    """The place of `at` in C order, on as many leading axes as it has."""
    index = 0
    for i, size in zip(at, shape, strict=False):
        index = index * size + i
    return index


def need(module: str, kind: str, extra: str = "formats") -> Foreign:
    """Import an optional package."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingReaderError(
            f"The {package} package is needed for {kind} data. Install it with `pip install "
            f'{package}`, or with `pip install ".[{extra}]"` in the diffpsf folder.'
        ) from None


def existing(path: str | os.PathLike) -> Path:
    """The path of something that is there to read."""
    path = Path(path)
    if not path.exists():
        raise MissingFileError(f"{path} does not exist. Check the name and the folder.")
    if path.is_file() and not path.stat().st_size:
        raise DamagedFileError(f"{path} is empty (0 bytes). Copy or save it again.")
    return path


def truncated(path: Path, detail: str) -> DamagedFileError:
    return DamagedFileError(f"{path} is truncated or damaged: {detail}. Copy or export it again.")


def never_recorded(path: Path, what: str) -> DamagedFileError:
    return DamagedFileError(
        f"{path} lacks {what}: it is truncated, or the acquisition stopped early. Pick a time "
        "point or scene that is complete, or copy it again."
    )
