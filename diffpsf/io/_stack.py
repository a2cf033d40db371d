"""`read_stack`: one (z, y, x) volume from a microscope's file."""

import dataclasses
import math
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ._open import blaming, open_images
from ._source import Source, Spacing

MAX_STACK_VOXELS = 2**31


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
    """A volume, and what its file says about it. Whatever the file does not say is None.

    Attributes:
        data: (z, y, x), with the file's own values and type.
        spacing: (z, y, x) in µm. z is negative for a scan that ran backwards.
        na: The objective's numerical aperture.
        wavelength: The channel's emission, in µm.
        n_immersion: The immersion's refractive index.
        origin: The file, and the channel, time and scene that were read.
    """

    data: np.ndarray = dataclasses.field(repr=False)
    spacing: Spacing = (None, None, None)
    na: float | None = None
    wavelength: float | None = None
    n_immersion: float | None = None
    origin: dict = dataclasses.field(default_factory=dict)


class Scene(NamedTuple):
    """An image of a file, at one of its positions if it has several."""

    source: Source
    position: int
    axes: str
    """The source's axes, as they are understood."""
    guess: str
    """What was assumed to get there, if that deserves a warning."""

    def size(self, axis: str) -> int:
        return math.prod(n for a, n in zip(self.axes, self.source.shape, strict=True) if a == axis)

    @property
    def sizes(self) -> str:
        """Such as "T3 Z10 Y31 X38"."""
        pairs = zip(self.axes, self.source.shape, strict=True)
        return " ".join(f"{axis}{size}" for axis, size in pairs if size > 1 and axis != "M")

    def channel(self, index: int) -> tuple[str, float | None]:
        """A channel's name and wavelength."""
        names, wavelengths = self.source.channel_names, self.source.wavelengths
        return (
            names[index] if index < len(names) else "",
            wavelengths[index] if index < len(wavelengths) else None,
        )

    def describe_channel(self, index: int) -> str:
        name, wavelength = self.channel(index)
        return ", ".join(filter(None, [name, f"{1e3 * wavelength:g} nm" if wavelength else ""]))


def scenes(sources: list[Source], axes: str | None, chosen: str = "") -> list[Scene]:
    """Every scene, with its axes settled. `chosen` are the axes that the user picks along."""
    found = []
    for source in sources:
        if axes is not None:
            understood, guess = _relabel(source, axes), ""
        else:
            understood, guess = _understand(source, chosen if len(sources) == 1 else "TC")
        first = Scene(source, 0, understood, guess)
        found += [first._replace(position=i) for i in range(first.size("M"))]
    return found


def _relabel(source: Source, axes: str) -> str:
    long = [size for size in source.shape if size > 1]
    axes = axes.upper()
    if len(set(axes)) != len(axes) or not set("YX") <= set(axes) <= set("MTCZYX"):
        raise ValueError(f"axes={axes!r} must name Y and X, and any of Z, C, T and M, once each.")
    if len(axes) == len(source.shape):
        return axes
    if len(axes) != len(long):
        raise ValueError(
            f"axes={axes!r} needs one letter for each axis of the shape {tuple(long)}."
        )
    letters = iter(axes)
    return "".join(next(letters) if size > 1 else "Q" for size in source.shape)


def _understand(source: Source, chosen: str) -> tuple[str, str]:
    """Find the z axis where the file does not name it."""
    axes = list(source.axes)
    long = [i for i, size in enumerate(source.shape) if size > 1 and axes[i] not in "YX"]
    unknown = [i for i in long if axes[i] == "Q"]
    guess, z = "", None
    if not any(axes[i] == "Z" for i in long):
        if len(unknown) == 1:
            z = unknown[0]
        elif len(long) == 1:
            axis, size = axes[long[0]], source.shape[long[0]]
            # Writers take three or four planes for colours, and ImageJ takes a bare stack for channels.
            if axis == "S" and long[0] < axes.index("Y") and "C" not in chosen:
                z = long[0]
            elif axis not in chosen and (
                axis == "T"
                or (axis == "C" and (size > 6 or source.spacing[0]) and not any(source.wavelengths))
            ):
                z, kind = long[0], {"T": "time points", "C": "channels"}[axis]
                guess = f"has no z axis, so its {size} {kind} are taken for planes"
    if z is not None:
        axes = ["Z" if i == z else "Q" if axis == "Z" else axis for i, axis in enumerate(axes)]
    return "".join(axes).replace("S", "C"), guess


def _pick(name: str, given: int | None, labels: list[str], path: str) -> int:
    count = len(labels)
    if given is None and count == 1:
        return 0
    if isinstance(given, int | np.integer) and 0 <= given < count:
        return int(given)
    listed = [f"{i} ({label})" if label else str(i) for i, label in enumerate(labels[:12])]
    choices = ", ".join(listed) + (f", ... {count - 1}" if count > 12 else "")
    trouble = f"has {count} {name}s" if given is None else f"has no {name} {given!r}"
    raise ValueError(f"{path} {trouble}. Pick one with --{name} ({name}= in Python): {choices}.")


def read_stack(
    path: str | os.PathLike,
    channel: int | None = None,
    time: int | None = None,
    scene: int | None = None,
    *,
    axes: str | None = None,
) -> Stack:
    """Read one volume, and only its planes, from any of the formats in docs/files.md.

    Args:
        path: A file, a folder of TIFF planes, or an OME-Zarr folder.
        channel: Counted from 0. It is needed only if the file has several, as are the next two.
        time: The time point.
        scene: The series, stage position, tile or dataset.
        axes: The meaning of the file's axes, such as "CZYX", where it is missing or wrong.
    """
    stack, one = read_region(Path(path), channel, time, scene, axes, None)
    warn_of_guess(path, one)
    return stack


def warn_of_guess(path: str | os.PathLike, one: Scene) -> None:
    if one.guess:
        warnings.warn(f"{path} {one.guess}. Say otherwise with --axes (axes=).", stacklevel=3)


def pick_scene(
    sources: list[Source],
    path: Path,
    channel: int | None,
    time: int | None,
    scene: int | None,
    axes: str | None,
) -> tuple[int, Scene]:
    # Index 0 is harmless on an axis that a file lacks, so it says nothing about a lone axis.
    options = scenes(sources, axes, "C" * bool(channel) + "T" * bool(time))
    labels = [" ".join(filter(None, [s.source.name, s.sizes])) for s in options]
    number = _pick("scene", scene, labels, _label(path, options))
    one = options[number]
    if one.size("Q") > 1 or one.size("C") not in (1, *one.source.shape):
        raise ValueError(
            f"{path} does not say what its axes {one.sizes} mean. Name them with --axes "
            "(axes= in Python), such as CZYX."
        )
    return number, one


def _label(path: Path, options: list[Scene]) -> str:
    return str(path) + ("" if any(s.size("Z") > 1 for s in options) else " (which has no z axis)")


def read_region(
    path: Path,
    channel: int | None,
    time: int | None,
    scene: int | None,
    axes: str | None,
    region: tuple[slice, ...] | None,
) -> tuple[Stack, Scene]:
    """`read_stack` on the (z, y, x) slices in `region`, or on all if that is None."""
    spans = dict(zip("ZYX", region or (slice(None),) * 3, strict=True))
    with open_images(path) as sources:
        scene, one = pick_scene(sources, path, channel, time, scene, axes)
        label, channels = _label(path, [one]), map(one.describe_channel, range(one.size("C")))
        channel = _pick("channel", channel, list(channels), label)
        time = _pick("time", time, [""] * one.size("T"), label)
        shape = tuple(len(range(one.size(axis))[span]) for axis, span in spans.items())
        if math.prod(shape) > MAX_STACK_VOXELS:
            raise ValueError(
                f"{path} holds a stack of {shape}, which is too large: the limit is "
                f"{MAX_STACK_VOXELS:,} voxels. Crop it to the beads first."
            )
        picked = {"M": one.position, "C": channel, "T": time}
        pairs = zip(one.axes, one.source.shape, strict=True)
        index = tuple(spans.get(axis) or picked.get(axis, 0) % size for axis, size in pairs)
        with blaming(path):
            data = np.array(one.source.read(index), copy=None, subok=False)
        kept = [axis for axis in one.axes if axis in "ZYX"]
        data = data.transpose([kept.index(axis) for axis in "ZYX" if axis in kept]).reshape(shape)
        data = np.require(data, data.dtype.newbyteorder("="), ["C", "O", "W"])

    source, origin = (
        one.source,
        {"file": str(path), "channel": channel, "time": time, "scene": scene},
    )
    wavelength = one.channel(channel)[1]
    return Stack(data, source.spacing, source.na, wavelength, source.n_immersion, origin), one
