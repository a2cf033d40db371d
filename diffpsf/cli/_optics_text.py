"""How the text of flags becomes masks, layers, dipoles, spectra and pupil images."""

from collections.abc import Callable, Iterable
from pathlib import Path

import diffpsf as dp

from .._types import Parsed
from ..io._units import parse_angle, parse_length

_MASKS: dict[str, tuple[str, tuple[Callable, ...]]] = {
    "vortex": ("Vortex", (int,)),
    "tophat": ("TopHat", (float, parse_angle)),
    "annulus": ("Annulus", (float,)),
    "gaussian": ("GaussianFill", (float,)),
}


def _values(text: str, parsers: tuple[Callable, ...], least: int, mistake: str) -> list:
    parts = text.split(",") if text else []
    try:
        if least <= len(parts) <= len(parsers):
            return [parse(part) for parse, part in zip(parsers, parts, strict=False)]
    except ValueError:
        pass
    raise ValueError(mistake)


def mask(text: str) -> "dp.masks.Mask":
    name, _, values = text.lower().partition(":")
    mistake = (
        f"The mask {text!r} must be like vortex:1, tophat:0.7,180deg, annulus:0.5 or gaussian:1."
    )
    if name not in _MASKS:
        raise ValueError(mistake)
    kind, parsers = _MASKS[name]
    return getattr(dp.masks, kind)(
        *_values(values, parsers, name in ("annulus", "gaussian"), mistake)
    )


def layer(text: str) -> "dp.Layer":
    mistake = f"--layer {text!r} must be an index and a thickness, like 1.38,20um."
    return dp.Layer(*_values(text, (float, parse_length), 2, mistake))


def dipole(text: str) -> "dp.Dipole":
    mistake = f"--dipole {text!r} must be the polar angle, azimuth and wobble, like 90deg,45deg,0."
    return dp.Dipole(*_values(text, (parse_angle,) * 3, 1, mistake))


def polarization(text: str) -> Parsed:
    """A state's name, or a Jones vector."""
    mistake = f"--polarization {text!r} must be a name, or a Jones vector like 1,1j."
    return _values(text.replace("i", "j"), (complex,) * 2, 2, mistake) if "," in text else text


def terms(entries: Iterable[str] | None, flag: str, example: str) -> list[tuple[str, str]]:
    """The two sides of each A=B, of which an entry may have several between commas."""
    found = []
    for entry in entries or ():
        for term in entry.split(",") if entry.count("=") > 1 else [entry]:
            left, equals, right = term.partition("=")
            if not equals:
                raise ValueError(f"{flag} {term!r} must be {example}.")
            found.append((left.strip(), right))
    return found


def number(text: str, flag: str) -> float:
    return _values(text, (float,), 1, f"{flag} needs a number, not {text!r}.")[0]


def pupil_image(phase: Path | None, amplitude: Path | None) -> Parsed:
    """The complex image, or None if there is neither."""
    import numpy as np

    images = [path and dp.read_stack(path).data for path in (phase, amplitude)]
    shapes = {image.shape for image in images if image is not None}
    if not shapes:
        return None
    if len(shapes) > 1 or shapes.pop()[0] > 1:
        raise ValueError("--phase-image and --amplitude-image must be single planes of one size.")
    turn, size = images
    if turn is not None and turn.dtype.kind != "f":
        turn = turn * (2 * np.pi / 256**turn.itemsize)
    return (np.exp(1j * (0 if turn is None else turn)) * (1 if size is None else size))[0]
