"""Parsing numbers, lengths (to µm), angles (to radians) and memory sizes in headers and arguments."""

import codecs
import math
import re
from typing import SupportsFloat

# "âµm" is "µm" decoded wrongly, and "inche" is "inches" without its plural s.
_MICRONS_PER_UNIT = {
    **dict.fromkeys(("µm", "μm", "um", "micron", "micrometer", "micrometre", "âµm", "µ", "μ"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("å", "angstrom", "ångström"), 1e-4),
    **dict.fromkeys(("pm", "picometer", "picometre"), 1e-6),
    **dict.fromkeys(("in", "inch", "inche"), 25400.0),
}
_RADIANS_PER_UNIT = {"": 1.0, "rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "°": math.pi / 180}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(\D*?)\s*")


def microns_per(unit: object) -> float | None:
    """Return the size of a unit in µm, or None if it is not a unit of length, such as "pixel"."""
    text = unit.decode("utf-8", "replace") if isinstance(unit, bytes) else str(unit)
    # ImageJ writes the micro sign as an escape sequence.
    text = re.sub(r"\\u[0-9a-fA-F]{4}", lambda m: codecs.decode(m[0], "unicode_escape"), text)
    text = text.strip().lower()
    singular = text.removesuffix("s") if len(text) > 3 else text
    return _MICRONS_PER_UNIT.get(text) or _MICRONS_PER_UNIT.get(singular)


def in_microns(value: object, unit: object) -> float | None:
    """Convert a header's length to µm. Return None if it is absent, zero or in an unknown unit."""
    length = (finite_or_none(value) or 0) * (microns_per(unit) or 0)
    return float(f"{length:.9g}") if math.isfinite(length) and length else None


def finite_or_none(value: object) -> float | None:
    try:
        number = float(value) if isinstance(value, str | bytes | SupportsFloat) else math.nan
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def positive_or_none(value: object) -> float | None:
    """Return a header's number, or None for the blanks and zeros that stand for "unknown"."""
    number = finite_or_none(value)
    return number if number and number > 0 else None


def _number_and_unit(text: str) -> tuple[float, str]:
    """Split a quantity such as "520 nm". Malformed text gets the unit "?", which no parser accepts."""
    match = _QUANTITY.fullmatch(text.replace("−", "-"))
    if match is None or not math.isfinite(number := float(match[1].replace(",", "."))):
        return 0, "?"
    return number, match[2]


def parse_length(text: str) -> float:
    number, unit = _number_and_unit(text)
    if (scale := microns_per(unit or "um")) is None:
        raise ValueError(f"{text!r} is not a length. Write it like 520nm, 0.52um or 0.52 (in µm).")
    return float(f"{number * scale:.12g}")


def parse_angle(text: str) -> float:
    number, unit = _number_and_unit(text)
    if unit.lower() not in _RADIANS_PER_UNIT:
        raise ValueError(f"{text!r} is not an angle. Write it like 0.5deg, 9mrad or 0.1 (radians).")
    return number * _RADIANS_PER_UNIT[unit.lower()]


def parse_bytes(text: str) -> float:
    number, unit = _number_and_unit(text)
    match = re.fullmatch(r"([kmgt])(i?)b?", unit.lower())
    if match is None or number <= 0:
        raise ValueError(f"{text!r} is not an amount of memory. Write it like 4GB or 500MB.")
    return number * (1024 if match[2] else 1000) ** ("kmgt".index(match[1]) + 1)
