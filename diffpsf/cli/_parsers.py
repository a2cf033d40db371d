"""Parsers for the text of flags. Each raises a `ValueError` whose message shows a valid example."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar

import diffpsf as dp

from ..io._units import parse_angle, parse_length
from ..io._vocabulary import iso_time

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    NumberOrImage = float | NDArray[np.number]
else:
    NumberOrImage = object  # Typer rejects unions, and the help must not import NumPy.

T = TypeVar("T")


def split_values(
    text: str, parsers: Sequence[Callable[[str], T]], min_count: int, error: str
) -> tuple[T, ...]:
    """Parse comma-separated values, each with its own parser. Those after `min_count` are optional."""
    parts = text.split(",") if text else []
    try:
        if min_count <= len(parts) <= len(parsers):
            return tuple(parse(part) for parse, part in zip(parsers, parts, strict=False))
    except ValueError:
        pass
    raise ValueError(error)


def split_assignments(entries: Iterable[str] | None, flag: str, form: str) -> list[tuple[str, str]]:
    """Return both sides of each A=B of a repeatable flag. An entry may hold several, as in A=B,C=D."""
    pairs = []
    for entry in entries or ():
        for term in entry.split(",") if entry.count("=") > 1 else [entry]:
            left, equals, right = term.partition("=")
            if not equals:
                raise ValueError(f"{flag} {term!r} must be {form}.")
            pairs.append((left.strip(), right))
    return pairs


def parse_number(text: str, flag: str) -> float:
    return split_values(text, [float], 1, f"{flag} needs a number, not {text!r}.")[0]


def parse_numbers(text: str) -> tuple[float, ...]:
    error = f"{text!r} must be numbers between commas, like -0.1,0.02."
    return split_values(text, [float] * (text.count(",") + 1), 1, error)


def parse_lengths(text: str) -> tuple[float, ...]:
    return tuple(map(parse_length, text.split(",")))


def parse_ratio(text: str) -> float:
    if not 0 <= (value := float(text)) < 1e3:
        raise ValueError(f"{text!r} must be a ratio, such as 1.5.")
    return value


def parse_names(text: str) -> tuple[str, ...]:
    names = (name.strip().replace("-", "_") for name in text.split(","))
    return tuple(name for name in names if name not in ("", "none"))


def parse_noll_indices(text: str) -> tuple[int, ...]:
    try:
        spans = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    except ValueError:
        spans = []
    if not spans or any(not 0 < span[0] <= span[-1] <= 10_000 for span in spans):
        raise ValueError(f"{text!r} must list Noll indices and rising ranges, like 5-22,37.")
    return tuple(j for span in spans for j in range(span[0], span[-1] + 1))


def parse_date(text: str) -> str:
    if (iso_date := iso_time(text)) is None:
        raise ValueError(f"{text!r} is no date. Write it like 2026-03-31.")
    return iso_date


def parse_number_or_image(text: str) -> NumberOrImage:
    """Return a number, or else the camera's per-pixel map from the file of that name."""
    try:
        return float(text)
    except ValueError:
        image = dp.read_stack(text).data
    if len(image) > 1:
        raise ValueError(f"{text} has {len(image)} planes, but a camera's map is one image.")
    return image[0]


def parse_mask(text: str) -> "dp.masks.Mask":
    name, _, values = text.lower().partition(":")
    examples = "vortex:1, tophat:0.7,180deg, annulus:0.5 or gaussian:1"
    error = f"The mask {text!r} must be like {examples}."
    if name == "vortex":
        return dp.masks.Vortex(*split_values(values, [int], 0, error))
    if name == "tophat":
        return dp.masks.TopHat(*split_values(values, [float, parse_angle], 0, error))
    if name not in ("annulus", "gaussian"):
        raise ValueError(error)
    (radius,) = split_values(values, [float], 1, error)
    return dp.masks.Annulus(radius) if name == "annulus" else dp.masks.GaussianFill(radius)


def parse_layer(text: str) -> "dp.Layer":
    error = f"--layer {text!r} must be an index and a thickness, like 1.38,20um."
    return dp.Layer(*split_values(text, [float, parse_length], 2, error))


def parse_dipole(text: str) -> "dp.Dipole":
    error = f"--dipole {text!r} must be the polar angle, azimuth and wobble, like 90deg,45deg,0."
    return dp.Dipole(*split_values(text, [parse_angle] * 3, 1, error))


def parse_polarization(text: str) -> str | tuple[complex, ...]:
    error = f"--polarization {text!r} must be a name, or a Jones vector like 1,1j."
    return split_values(text.replace("i", "j"), [complex] * 2, 2, error) if "," in text else text
