"""Arranging a folder of single planes into a stack, by the numbers in the files' names.

Besides Z, T and C, an axis may be W (wavelength), M (stage position or tile) or Q (unnamed).
"""

import itertools
import math
import re
from typing import NamedTuple

from ..._errors import FileError
from .._units import microns_per
from .._vocabulary import axis_letter

_DECIMAL, _INTEGER = re.compile(r"([-+]?[0-9]+(?:\.[0-9]+)?)"), re.compile(r"([-+]?[0-9]+)")
_AXIS_IN_FILE_NAME = {"O": "Q", "X": "M", "Y": "M"}
"""An unrecognised word (O) before a number is just the image's name, and x and y number tiles."""
_VISIBLE_NM = range(350, 900)  # Such numbers of nm are wavelengths, unless they follow "z".
_MAX_STEP_RATIO = 1.5
"""A step between numbers that exceeds the smallest step by this factor means that planes are missing."""
_REMEDY = "Put the planes of one stack, in one channel, into a folder of their own."


class FolderLayout(NamedTuple):
    """The files' `names` in C order on `axes`, with their `z` positions in µm if the names give any."""

    names: list[str]
    axes: str
    shape: tuple[int, ...]
    z: list[float] | None
    axes_warning: str  # An assumption behind `axes`, which is shown unless the user names the axes.
    warnings: list[str]  # Each continues a sentence that starts with the folder's path.


class _Counter(NamedTuple):
    """One of the numbers in the file names, such as that after the `prefix` "z" in "a_z12_c1.tif"."""

    by_name: dict[str, float]  # The number's value in each file name.
    axis: str
    prefix: str
    microns_per_unit: float | None  # This is set if a unit of length follows, as in "z600nm".
    warning: str  # An assumption made in reading the number, or "" if there was none.

    @property
    def distinct_values(self) -> list[float]:
        return sorted(set(self.by_name.values()))


def layout_from_names(names: list[str]) -> FolderLayout:
    """Order the files by the numbers in their names, so that plane 2 comes before plane 10."""
    names = sorted(names)
    try:
        return _layout_from_counters(names, _varying_counters(names, _DECIMAL))
    except FileError as error:
        # A dot may also separate two numbers, as in "stack1.9" and "stack1.10".
        try:
            return _layout_from_counters(names, _varying_counters(names, _INTEGER))
        except FileError:
            raise error from None


def _varying_counters(names: list[str], number: re.Pattern[str]) -> list[_Counter]:
    # Each name splits into text, number, text and so on.
    parts = {n: number.split(n.lower().replace("−", "-").rpartition(".")[0]) for n in names}
    first = parts[names[0]]
    for name in names:
        if parts[name][::2] != first[::2]:
            kinds = f"several kinds, such as {names[0]} and {name}"
            raise FileError(f"The folder mixes files of {kinds}. {_REMEDY}")
    counters = [
        _parse_counter({name: parts[name][i] for name in names}, first[i - 1], first[i + 1])
        for i in range(1, len(first), 2)
    ]
    return [counter for counter in counters if len(counter.distinct_values) > 1]


def _parse_counter(texts: dict[str, str], before: str, after: str) -> _Counter:
    """Interpret a number, given as a text for each file, from the text before and after it."""
    last_word = re.search(r"[^\W\d_]*(?=[\s_=.]*$)", before)
    prefix = last_word[0] if last_word else ""
    letter = "M" if prefix == "s" else axis_letter(prefix)  # An "s" numbers stage positions.
    axis = _AXIS_IN_FILE_NAME.get(letter, letter)
    suffix = re.match(r"[ _]?(nm|[uµμ]m|mm|microns?)(?![a-z])", after)
    unit = suffix and microns_per(suffix[1])
    values, warning = {name: float(text) for name, text in texts.items()}, ""
    if all(text.startswith("-") for text in texts.values()):
        # A hyphen before every number is a separator ("img-009"), unless it follows another
        # separator ("b_-3") or precedes a length ("z-600nm").
        is_length = axis == "Z" and (unit or any("." in text for text in texts.values()))
        follows_word = before[-1:].isalnum()
        if 0 in values.values() or not (is_length or (before and not follows_word)):
            values = {name: abs(value) for name, value in values.items()}
        elif follows_word:
            warning = f"has names such as {min(texts)}, whose hyphen is taken for a minus sign"
    if axis != "Z" and unit == 1e-3 and all(value // 1 in _VISIBLE_NM for value in values.values()):
        axis = "W"
    return _Counter(values, axis, prefix, unit if axis in "ZQ" else None, warning)


def _layout_from_counters(names: list[str], counters: list[_Counter]) -> FolderLayout:
    def identify_files(subset: list[_Counter]) -> bool:  # Do these counters tell all files apart?
        return len({tuple(c.by_name[name] for c in subset) for name in names}) == len(names)

    along_z, named = ([c for c in counters if c.axis in axes] for axes in ("Z", "ZTCWM"))
    check_gaps = True
    # Redundant counters are dropped: a time stamp or a running number may rise along with the planes.
    if along_z and identify_files(along_z[-1:]) and all(c.axis in "ZTQM" for c in counters):
        lengths = (c for c in along_z if c.microns_per_unit and identify_files([c]))
        counters = [next(lengths, along_z[-1])]
    elif len(counters) > 1 and all(identify_files([c]) and c.axis in "TQ" for c in counters):
        counters, check_gaps = [counters[0]._replace(axis="Q")], False
    elif along_z and identify_files(named):
        counters = named
    axes = "".join(c.axis for c in counters)
    if not identify_files(counters) or axes.count("Z") + axes.count("Q") > 1:
        span = f"{names[0]} to {names[-1]}"
        raise FileError(f"The files are numbered along more than one axis ({span}). {_REMEDY}")
    ordered = sorted(names, key=lambda name: [c.by_name[name] for c in counters])
    shape = tuple(len(c.distinct_values) for c in counters)
    if math.prod(shape) != len(names):
        raise FileError(
            f"The files are numbered along more than one axis, {axes} of {shape}, but there are "
            f"only {len(names)}. Copy the folder again. Or: {_REMEDY}"
        )

    axes_warning = ""
    if axes == "M" and (prefix := counters[0].prefix) in ("s", "p"):
        axes, axes_warning = "Z", f"numbers its files by {prefix!r}, which is taken for z"
    depth = next((c for c in counters if c.microns_per_unit), None)
    for counter, axis in zip(counters, axes, strict=True):
        if check_gaps and counter is not depth and (axis in "ZQ" or axes == "T"):
            _check_no_gap(counter, ordered)
    z = depth and [depth.by_name[name] * (depth.microns_per_unit or 0) for name in ordered]
    warnings = [c.warning for c in counters if c.warning]
    return FolderLayout(ordered, axes, shape, z, axes_warning, warnings)


def _check_no_gap(counter: _Counter, names: list[str]) -> None:
    pairs = list(itertools.pairwise(counter.distinct_values))
    steps = [high - low for low, high in pairs]
    if max(steps) > _MAX_STEP_RATIO * min(steps):
        name_of = {counter.by_name[name]: name for name in reversed(names)}
        low, high = pairs[steps.index(max(steps))]
        remedy = "Copy the folder again, or renumber the files if the gap means nothing."
        raise FileError(f"Planes are missing between {name_of[low]} and {name_of[high]}. {remedy}")
