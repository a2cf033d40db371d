"""Deciding what an image's axes are, and picking a scene, a channel and a time point."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import FileError
from ._source import Channel, Index, Source, Stated
from ._z_step import ZStep, z_step

_UNDERSTOOD = str.maketrans("SWO", "CCM")
_MOST_CHANNELS = 6
"""ImageJ calls the planes of a bare stack channels. More than this many are unlikely to be."""
_MOST_POSITIONS = 2048
"""Of a longer scan's positions, this many are looked at."""
_LISTED = 12


class Scene(NamedTuple):
    """An image of a file, at one of its positions if it has several."""

    source: Source
    position: int
    axes: str
    """The source's axes as they are understood: M, T, C, Z, Y, X and Q. The first three may repeat."""
    guess: str
    """What was assumed to get there, if that deserves a warning."""

    def size(self, axis: str) -> int:
        return math.prod(n for a, n in zip(self.axes, self.source.shape, strict=True) if a == axis)

    @property
    def sizes(self) -> str:
        """Such as "T3 Z10 Y31 X38"."""
        pairs = zip(self.axes, self.source.shape, strict=True)
        return " ".join(f"{axis}{size}" for axis, size in pairs if size > 1 and axis != "M")

    def locate(self, channel: int, time: int, spans: dict[str, int | slice]) -> Index:
        """The source's index for these picks, and these parts of Z, Y and X."""
        left, index = {"M": self.position, "C": channel, "T": time, "Q": 0}, []
        for axis, size in zip(self.axes[::-1], self.source.shape[::-1], strict=True):
            if axis in spans:
                index.append(spans[axis])
            else:
                left[axis], at = divmod(left[axis], size)
                index.append(at)
        return tuple(index[::-1])

    def channel(self, number: int) -> Channel:
        index, source = self.locate(number, 0, dict.fromkeys("ZYX", 0)), self.source
        named = [i for i, axis in enumerate(source.axes) if axis == "C" and source.shape[i] > 1]
        if any(self.axes[i] != "C" for i in named):
            # What the file calls channels is not, so only what they have in common holds.
            common = {channel._replace(name="") for channel in source.channels}
            return common.pop() if len(common) == 1 else Channel()
        at = 0
        for i in named:
            at = at * source.shape[i] + int(index[i])  # pyright: ignore[reportArgumentType]
        found = source.channels[at] if at < len(source.channels) else Channel()
        spectral = any(a == "W" and n > 1 for a, n in zip(source.axes, source.shape, strict=True))
        return found._replace(emission=None) if spectral else found

    def describe_channel(self, number: int) -> str:
        name, wavelength, *_ = self.channel(number)
        return ", ".join(filter(None, [name, f"{1e3 * wavelength:g} nm" if wavelength else ""]))

    def settle(self, channel: int, time: int) -> tuple[dict[str, Stated], list[str]]:
        """What holds for one volume, and what its user is to be warned of."""
        stated, (z, doubt) = dict(self.source.stated), self._z_step(channel, time)
        stated.pop("z", None)
        guess = self.guess and f"{self.guess}. Say otherwise with --axes (axes=)"
        doubts = [guess, *self.source.doubts, doubt]
        return stated | ({"z": z} if z else {}), [doubt for doubt in doubts if doubt]

    def _z_step(self, channel: int, time: int) -> ZStep:
        stated, positions, count = (
            self.source.stated.get("z"),
            self.source.positions,
            self.size("Z"),
        )
        if positions is None or count < 2:
            return ZStep(stated)
        found = {}
        for k in range(0, count, -(-count // _MOST_POSITIONS)):
            at = self.locate(channel, time, {"Z": k, "Y": 0, "X": 0})
            if (z := positions.at(at)) is not None:  # pyright: ignore[reportArgumentType]
                found[k] = z
        if len(found) < 2:
            return ZStep(stated)
        with np.errstate(all="ignore"):
            planes, z = (np.array(list(part), float) for part in (found, found.values()))
            return z_step(stated, positions, planes, z)


class Scenes:
    """A file's scenes. A header may promise any number, so they are made only when asked for."""

    def __init__(self, sources: list[Source], axes: str | None, chosen: str = "") -> None:
        """`chosen` are the axes that the user picks along."""
        self.firsts, refusals = [], []
        for source in sources:
            understood = _understand(source, chosen if len(sources) == 1 else "TC")
            if axes is not None:
                try:
                    understood = _relabel(source, axes), ""
                except FileError as error:
                    # The names may be meant for another image of the file.
                    refusals.append(error)
                    understood = "Q" * len(source.shape), str(error)
            self.firsts.append(Scene(source, 0, *understood))
        if len(refusals) == len(sources):
            raise refusals[0]
        self.count = sum(first.size("M") for first in self.firsts)

    def __getitem__(self, number: int) -> Scene:
        for first in self.firsts:
            if number < first.size("M"):
                return first._replace(position=number)
            number -= first.size("M")
        raise IndexError(number)

    def describe(self, number: int) -> str:
        return " ".join(filter(None, [self[number].source.name, self[number].sizes]))


def _relabel(source: Source, axes: str) -> str:
    long = [size for size in source.shape if size > 1]
    axes = axes.upper()
    if len(set(axes)) != len(axes) or not set("YX") <= set(axes) <= set("MTCZYX"):
        raise FileError(f"axes={axes!r} must name Y and X, and any of Z, C, T and M, once each.")
    if len(axes) == len(source.shape):
        return axes
    if len(axes) != len(long):
        raise FileError(f"axes={axes!r} needs one letter for each axis of the shape {tuple(long)}.")
    letters = iter(axes)
    return "".join(next(letters) if size > 1 else "Q" for size in source.shape)


def _understand(source: Source, chosen: str) -> tuple[str, str]:
    """Find the z axis where the file does not name it. One that it names otherwise needs a warning."""
    # A name that is given twice, as a damaged header may, holds for the last.
    axes = [
        "Q" if a in "ZYX" and a in source.axes[i + 1 :] else a for i, a in enumerate(source.axes)
    ]
    long = [i for i, size in enumerate(source.shape) if size > 1 and axes[i] not in "YX"]
    unknown = [i for i in long if axes[i] == "Q"]
    guess, z = source.guess, None
    if not any(axes[i] == "Z" for i in long):
        if len(unknown) == 1:
            z = unknown[0]
        elif len(long) == 1:
            axis, size = axes[long[0]], source.shape[long[0]]
            coloured = any(channel.emission for channel in source.channels)
            mistaken = {
                "T": "T" not in chosen,
                "C": "C" not in chosen
                and not coloured
                and (size > _MOST_CHANNELS or "z" in source.stated),
                # Writers take three or four planes for a picture's colours.
                "S": "C" not in chosen and long[0] < source.axes.find("Y"),
            }
            if mistaken.get(axis):
                z, kind = long[0], {"T": "time points", "C": "channels", "S": "colours"}[axis]
                guess = f"has no z axis, so its {size} {kind} are taken for planes"
    if z is not None:
        axes = ["Z" if i == z else "Q" if axis == "Z" else axis for i, axis in enumerate(axes)]
    return "".join(axes).translate(_UNDERSTOOD), guess


def pick(name: str, given: int | None, count: int, label: Callable[[int], str], path: str) -> int:
    """The user's choice among `count` channels, times or scenes."""
    if given is None and count == 1:
        return 0
    if isinstance(given, int | np.integer) and 0 <= given < count:
        return int(given)
    listed = [f"{i} ({label(i)})" if label(i) else str(i) for i in range(min(count, _LISTED))]
    choices = ", ".join(listed) + (f", ... {count - 1}" if count > _LISTED else "")
    trouble = f"has {count} {name}s" if given is None else f"has no {name} {given!r}"
    raise FileError(f"{path} {trouble}. Pick one with --{name} ({name}= in Python): {choices}.")


def named(path: Path, options: list[Scene]) -> str:
    return str(path) + ("" if any(s.size("Z") > 1 for s in options) else " (which has no z axis)")


def pick_scene(
    sources: list[Source],
    path: Path,
    channel: int | None,
    time: int | None,
    scene: int | None,
    axes: str | None,
) -> tuple[int, Scene]:
    """The scene's number and the scene, once all its axes are known."""
    # Index 0 is harmless on an axis that a file lacks, so it says nothing about a lone axis.
    options = Scenes(sources, axes, "C" * bool(channel) + "T" * bool(time))
    number = pick("scene", scene, options.count, options.describe, named(path, options.firsts))
    one = options[number]
    if axes is not None and one.guess:
        raise FileError(one.guess)
    if axes is None and one.source.unclear:
        raise FileError(
            f"{path} {one.source.unclear}. If you know what its axes {one.sizes} mean, name them "
            "with --axes (axes= in Python)."
        )
    if one.size("Q") > 1:
        raise FileError(
            f"{path} does not say what its axes {one.sizes} mean. Name them with --axes "
            "(axes= in Python), such as CZYX."
        )
    return number, one
