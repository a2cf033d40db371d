"""Lengths, angles and sizes as files and people spell them."""

import codecs
import math
import re

from .._types import Foreign

_MICRONS = {
    **dict.fromkeys(("µm", "μm", "um", "micron", "micrometer", "micrometre", "âµm", "µ", "μ"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("å", "angstrom", "ångström"), 1e-4),
    **dict.fromkeys(("pm", "picometer", "picometre"), 1e-6),
    **dict.fromkeys(("in", "inch", "inche"), 25400.0),
}
_RADIANS = {"": 1.0, "rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "°": math.pi / 180}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(\D*?)\s*")


def microns_per(unit: Foreign) -> float | None:
    """The size of a unit in µm, or None if it is no length, as "pixel" is not."""
    text = unit.decode("utf-8", "replace") if isinstance(unit, bytes) else str(unit)
    # ImageJ writes the micro sign as an escape.
    text = re.sub(r"\\u[0-9a-fA-F]{4}", lambda m: codecs.decode(m[0], "unicode_escape"), text)
    text = text.strip().lower()
    return _MICRONS.get(text) or (_MICRONS.get(text.removesuffix("s")) if len(text) > 3 else None)


def in_microns(value: Foreign, unit: Foreign) -> float | None:
    """A length from a file's header, or None if it is absent, zero or in no known unit."""
    try:
        length = float(value) * (microns_per(unit) or 0)
    except (TypeError, ValueError, OverflowError):
        return None
    return float(f"{length:.9g}") if math.isfinite(length) and length else None


def finite(value: Foreign) -> float | None:
    """A header's number, or None if it is none."""
    try:
        return float(value) if math.isfinite(float(value)) else None
    except (TypeError, ValueError, OverflowError):
        return None


def positive(value: Foreign) -> float | None:
    """A header's number, or None for the blanks and zeros that stand for "unknown"."""
    number = finite(value)
    return number if number and number > 0 else None


def _split(text: str) -> tuple[float, str] | None:
    match = _QUANTITY.fullmatch(text.replace("−", "-"))
    if match is None or not math.isfinite(number := float(match[1].replace(",", "."))):
        return None
    return number, match[2]


def parse_length(text: str) -> float:
    """Such as "520nm", in µm. A bare number is in µm already."""
    number, unit = _split(text) or (0, "?")
    if (scale := microns_per(unit or "um")) is None:
        raise ValueError(f"{text!r} is no length. Write it like 520nm or 0.52um; bare means µm.")
    return float(f"{number * scale:.12g}")


def parse_angle(text: str) -> float:
    """Such as "0.5deg", in radians. A bare number is in radians already."""
    number, unit = _split(text) or (0, "?")
    if unit.lower() not in _RADIANS:
        raise ValueError(
            f"{text!r} is no angle. Write it like 0.5deg or 9mrad; bare means radians."
        )
    return number * _RADIANS[unit.lower()]


def parse_bytes(text: str) -> float:
    """Such as "4GB" or "512 MiB"."""
    number, unit = _split(text) or (0, "?")
    match = re.fullmatch(r"([kmgt])(i?)b?", unit.lower())
    if match is None or number <= 0:
        raise ValueError(f"{text!r} is no amount of memory. Write it like 4GB or 500MB.")
    return number * (1024 if match[2] else 1000) ** ("kmgt".index(match[1]) + 1)
