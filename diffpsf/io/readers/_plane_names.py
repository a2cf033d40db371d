"""What the names of a folder's files say about the planes in them."""

import itertools
import math
import re
from typing import NamedTuple

from ..._errors import FileError
from .._units import microns_per
from .._vocabulary import axis_letter

_DECIMAL, _WHOLE = re.compile(r"([-+]?[0-9]+(?:\.[0-9]+)?)"), re.compile(r"([-+]?[0-9]+)")
_LETTERS = {"O": "Q", "X": "M", "Y": "M"}
"""An unknown word is just the image's name, and x and y number tiles."""
_VISIBLE = range(350, 900)
"""Numbers in nm that all lie here are wavelengths, unless they are called z."""
_WIDEST = 1.5
"""A step this many times the smallest is a gap."""
_CURE = "Put the planes of one stack, in one channel, into a folder of their own."


class Layout(NamedTuple):
    """`names` are in C order on `axes`. `z` has a position in µm for each, if they give one."""

    names: list[str]
    axes: str
    shape: tuple[int, ...]
    z: list[float] | None
    guess: str
    doubts: list[str]


class _Counter(NamedTuple):
    """A number that differs between the names."""

    values: dict[str, float]
    axis: str
    word: str
    unit: float | None
    doubt: str

    @property
    def levels(self) -> list[float]:
        return sorted(set(self.values.values()))


def arrange(names: list[str]) -> Layout:
    """Order the files by the numbers in their names, so that plane 2 comes before plane 10."""
    names = sorted(names)
    try:
        return _arrange(names, _counters(names, _DECIMAL))
    except FileError as refusal:
        # A dot may also part two numbers, as in "stack1.9" and "stack1.10".
        try:
            return _arrange(names, _counters(names, _WHOLE))
        except FileError:
            raise refusal from None


def _counters(names: list[str], number: re.Pattern) -> list[_Counter]:
    split = {
        name: number.split(name.lower().replace("−", "-").rpartition(".")[0]) for name in names
    }
    first = split[names[0]]
    for name, parts in split.items():
        if parts[::2] != first[::2]:
            raise FileError(
                f"The folder mixes files of several kinds, such as {names[0]} and {name}. {_CURE}"
            )
    found = [
        _counter({name: parts[i] for name, parts in split.items()}, first[i - 1], first[i + 1])
        for i in range(1, len(first), 2)
    ]
    return [counter for counter in found if len(counter.levels) > 1]


def _counter(texts: dict[str, str], before: str, after: str) -> _Counter:
    word = re.search(r"[^\W\d_]*(?=[\s_=.]*$)", before)
    word = word[0] if word else ""
    axis = "M" if word == "s" else _LETTERS.get(axis_letter(word), axis_letter(word))
    suffix = re.match(r"[ _]?(nm|[uµμ]m|mm|microns?)(?![a-z])", after)
    unit = suffix and microns_per(suffix[1])
    values, doubt = {name: float(text) for name, text in texts.items()}, ""
    if all(text.startswith("-") for text in texts.values()):
        # A hyphen on every number is a minus only if it has no words to part, or is before a length.
        length = axis == "Z" and (unit or any("." in text for text in texts.values()))
        parted = not before or not before[-1].isalnum()
        if 0 in values.values() or not (length or (parted and before)):
            values = {name: abs(value) for name, value in values.items()}
        elif not parted:
            doubt = f"has names such as {min(texts)}, in which the hyphen is taken for a minus sign"
    if axis != "Z" and unit == 1e-3 and all(value // 1 in _VISIBLE for value in values.values()):
        axis = "W"
    return _Counter(values, axis, word, unit if axis in "ZQ" else None, doubt)


def _arrange(names: list[str], counters: list[_Counter]) -> Layout:
    def tells_apart(some: list[_Counter]) -> bool:
        return len({tuple(c.values[name] for c in some) for name in names}) == len(names)

    depth, named = ([c for c in counters if c.axis in axes] for axes in ("Z", "ZTCWM"))
    checked = True
    # A time stamp or a running number may rise along with the planes.
    if depth and tells_apart(depth[-1:]) and all(c.axis in "ZTQM" for c in counters):
        counters = [next((c for c in depth if c.unit and tells_apart([c])), depth[-1])]
    elif len(counters) > 1 and all(tells_apart([c]) and c.axis in "TQ" for c in counters):
        counters, checked = [counters[0]._replace(axis="Q")], False
    elif depth and tells_apart(named):
        counters = named
    axes = "".join(c.axis for c in counters)
    if not tells_apart(counters) or axes.count("Z") + axes.count("Q") > 1:
        raise FileError(
            f"The files are numbered along more than one axis ({names[0]} to {names[-1]}). {_CURE}"
        )
    ordered = sorted(names, key=lambda name: [c.values[name] for c in counters])
    shape = tuple(len(c.levels) for c in counters)
    if math.prod(shape) != len(names):
        raise FileError(
            f"The files are numbered along more than one axis, {axes} of {shape}, but there are "
            f"only {len(names)}. Copy the folder again. Or: {_CURE}"
        )

    guess = ""
    if axes == "M" and counters[0].word in ("s", "p"):
        axes, guess = "Z", f"numbers its files by {counters[0].word!r}, which is taken for z"
    z = next((c for c in counters if c.unit), None)
    for counter, axis in zip(counters, axes, strict=True):
        if checked and counter is not z and (axis in "ZQ" or axes == "T"):
            _check_even(counter, ordered)
    positions = z and [z.values[name] * (z.unit or 0) for name in ordered]
    return Layout(ordered, axes, shape, positions, guess, [c.doubt for c in counters if c.doubt])


def _check_even(counter: _Counter, names: list[str]) -> None:
    pairs = list(itertools.pairwise(counter.levels))
    steps = [high - low for low, high in pairs]
    if max(steps) > _WIDEST * min(steps):
        named = {counter.values[name]: name for name in reversed(names)}
        low, high = pairs[steps.index(max(steps))]
        raise FileError(
            f"Planes are missing between {named[low]} and {named[high]}. Copy the folder again, "
            "or renumber the files if the gap means nothing."
        )
