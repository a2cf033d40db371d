"""What every reader gives: the images in a file, described but not yet read."""

import dataclasses
import importlib
import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from .._errors import DamagedFileError, MissingFileError, MissingReaderError
from .._types import Foreign

Index = tuple[int | slice, ...]
Spacing = tuple[float | None, float | None, float | None]

IMMERSIONS = {"Oil": 1.518, "Water": 1.333, "WaterDipping": 1.333, "Air": 1.0, "Glycerol": 1.47}
"""The standard indices, for headers that name the medium only."""


@dataclasses.dataclass
class Source:
    """One image of a file.

    Attributes:
        axes: A letter per axis: Z, Y, X, T (time), C (channel), M (position or tile), S (the samples
            of a colour pixel) or Q (unknown).
        read: Reads just the part that an index, with one entry per axis, selects.
        spacing: (z, y, x) in µm.
        wavelengths: The emission of each channel, in µm.
    """

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], Foreign]
    name: str = ""
    spacing: Spacing = (None, None, None)
    na: float | None = None
    n_immersion: float | None = None
    wavelengths: Sequence[float | None] = ()
    channel_names: Sequence[str] = ()


def by_frames(
    shape: tuple[int, ...], leading: int, frame: Callable[[tuple[int, ...]], Foreign]
) -> Callable[[Index], np.ndarray]:
    """A `read` for files that give one frame at a time, by its index on the `leading` axes."""

    def read(index: Index) -> np.ndarray:
        outer, inner = index[:leading], index[leading:]
        ranges = [
            [i] if isinstance(i, int) else range(n)[i] for i, n in zip(outer, shape, strict=False)
        ]
        parts = [
            np.array(np.reshape(frame(at), shape[leading:])[inner])
            for at in itertools.product(*ranges)
        ]
        kept = [len(r) for r, i in zip(ranges, outer, strict=True) if isinstance(i, slice)]
        return np.stack(parts).reshape(*kept, *parts[0].shape)

    return read


def by_mapping(
    shape: tuple[int, ...], mapping: Callable[[], np.ndarray]
) -> Callable[[Index], np.ndarray]:
    """A `read` for raw arrays. Each plane gets a fresh memory map, so that few pages stay resident."""
    return by_frames(shape, max(len(shape) - 2, 0), lambda at: mapping()[at])


def positive(value: Foreign) -> float | None:
    """A header's number, or None for the blanks and zeros that stand for "unknown"."""
    try:
        return float(value) if 0 < float(value) < np.inf else None
    except (TypeError, ValueError):
        return None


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
