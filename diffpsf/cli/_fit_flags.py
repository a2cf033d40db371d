"""The flags that only `diffpsf fit` has."""

import dataclasses
from pathlib import Path
from typing import Annotated

import diffpsf as dp

from .._types import Parsed
from ..io._vocabulary import moment
from ._flags import length, lengths, option, several

_CHECK = "The routine check"
_MODEL, _CAMERA = "What to fit", "Camera (estimated if not given)"


def _names(text: str) -> tuple[str, ...]:
    names = (name.strip().replace("-", "_") for name in text.split(","))
    return tuple(name for name in names if name not in ("", "none"))


def _modes(text: str) -> tuple[int, ...]:
    try:
        spans = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    except ValueError:
        spans = []
    if not spans or any(not 0 < span[0] <= span[-1] <= 10_000 for span in spans):
        raise ValueError(f"{text!r} must list Noll indices and rising ranges, like 5-22,37.")
    return tuple(j for span in spans for j in range(span[0], span[-1] + 1))


@dataclasses.dataclass
class ModelFlags:
    bead_diameter: Annotated[float | None, length("Such as 100nm.", _MODEL)] = None
    free: Annotated[
        Parsed,
        option(
            "Any of zernike, amplitude (the default two), transmission_s, transmission_p, "
            "pixelwise, tilt, thickness, depth, n_sample, na, z_step, pinhole, or any other value of "
            "the model.",
            panel=_MODEL,
            metavar="NAMES",
            parse=_names,
        ),
    ] = None
    nuisance: Annotated[
        Parsed,
        option(
            "Any of blur, flicker, drift, background (these by default) and sectioning, or none.",
            panel=_MODEL,
            metavar="NAMES",
            parse=_names,
        ),
    ] = None
    modes: Annotated[
        Parsed,
        option(
            "Noll indices of the phase, such as 5-22,37.",
            panel=_MODEL,
            metavar="LIST",
            parse=_modes,
        ),
    ] = None
    amplitude_modes: Annotated[
        Parsed, option("Those of the amplitude.", panel=_MODEL, metavar="LIST", parse=_modes)
    ] = None
    field_order: Annotated[
        int | None,
        option("Let the phase vary across the field, by polynomials of this degree.", panel=_MODEL),
    ] = None
    z: Annotated[
        Parsed,
        option(
            "The planes' positions, if they are uneven.",
            "--z-positions",
            panel="Voxels",
            metavar="LENGTHS",
            parse=lengths,
        ),
    ] = None
    mask: Annotated[
        Path | None, option("An image or a stack that is 0 at voxels to leave out.", panel=_MODEL)
    ] = None
    window: Annotated[
        int | None, option("The width around each bead, in pixels.", panel=_MODEL)
    ] = None
    max_beads: Annotated[int | None, option("Use only the brightest so many.", panel=_MODEL)] = None
    max_steps: Annotated[
        int | None, option("Stop the optimiser after about so many steps.", panel=_MODEL)
    ] = None


def _number_or_map(text: str) -> Parsed:
    try:
        return float(text)
    except ValueError:
        image = dp.read_stack(text).data
    if len(image) > 1:
        raise ValueError(f"{text} has {len(image)} planes, but a camera's map is one image.")
    return image[0]


def _camera_option(text: str) -> Parsed:
    return option(text, panel=_CAMERA, metavar="NUMBER|FILE", parse=_number_or_map)


@dataclasses.dataclass
class CameraFlags:
    offset: Annotated[Parsed, _camera_option("Counts in the dark.")] = None
    photons_per_count: Annotated[Parsed, _camera_option("The data sheet's e⁻/ADU.")] = None
    read_noise: Annotated[Parsed, _camera_option("Standard deviation in electrons.")] = None
    saturation: Annotated[
        float | None, option("The count at which pixels clip.", panel=_CAMERA)
    ] = None
    origin: Annotated[
        Parsed,
        option(
            "The maps' pixel at which the stack starts.",
            "--map-origin",
            panel=_CAMERA,
            metavar="Y,X",
            parse=several(int, 2, "512,640"),
        ),
    ] = None


def _date(text: str) -> str:
    if (when := moment(text)) is None:
        raise ValueError(f"{text!r} is no date. Write it like 2026-03-31.")
    return when


def _limit(text: str) -> float:
    if not 0 <= (value := float(text)) < 1e3:
        raise ValueError(f"{text!r} must be a ratio, such as 1.5.")
    return value


@dataclasses.dataclass
class LabelFlags:
    microscope: Annotated[str | None, option("Its name, for `trend`.", panel=_CHECK)] = None
    objective: Annotated[str | None, option("Likewise.", panel=_CHECK)] = None
    acquired: Annotated[
        Parsed,
        option(
            "Of the acquisition, if the file lacks it.",
            "--date",
            panel=_CHECK,
            metavar="DATE",
            parse=_date,
        ),
    ] = None


def _tolerance(text: str, name: str) -> Parsed:
    return option(text, name, panel=_CHECK, metavar="NUMBER", parse=_limit)


@dataclasses.dataclass
class ToleranceFlags:
    lateral: Annotated[Parsed, _tolerance("Measured width over theory; 1.5.", "--max-lateral")] = (
        None
    )
    axial: Annotated[Parsed, _tolerance("Likewise along z; 2.", "--max-axial")] = None
    r2: Annotated[Parsed, _tolerance("Of a Gaussian that counts; 0.95.", "--min-r2")] = None
    colours: Annotated[Parsed, _tolerance("Between colours, in widths; 1.", "--max-offset")] = None
