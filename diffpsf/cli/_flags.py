"""Flags that several commands share, and how their text becomes numbers."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from .._types import Parsed
from ..io._units import parse_angle, parse_length
from ._terminal import with_flag_names


def option(
    text: str,
    *names: str,
    panel: str | None = None,
    metavar: str | None = None,
    parse: Callable | None = None,
) -> Parsed:
    """An option whose `parse` may raise `ValueError` with a message for the user."""

    def parser(value: Parsed) -> Parsed:
        try:
            return parse(value) if parse and isinstance(value, str) else value
        except ValueError as error:
            raise typer.BadParameter(with_flag_names(str(error))) from None

    return typer.Option(
        *names, help=text, rich_help_panel=panel, metavar=metavar, parser=parse and parser
    )


def length(text: str, panel: str | None = None) -> Parsed:
    return option(text, panel=panel, metavar="LENGTH", parse=parse_length)


def several(parse: Callable[[str], Parsed], count: int, example: str) -> Callable[[str], tuple]:
    """A parser for `count` values between commas."""

    def parser(text: str) -> tuple:
        parts = text.replace("×", ",").split(",")
        try:
            if len(parts) == count:
                return tuple(map(parse, parts))
        except ValueError:
            pass
        raise ValueError(f"{text!r} must be {count} values between commas, like {example}.")

    return parser


def lengths(text: str) -> tuple[float, ...]:
    return tuple(map(parse_length, text.split(",")))


def numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise ValueError(f"{text!r} must be numbers between commas, like -0.1,0.02.") from None


Overwrite = Annotated[bool, option("Replace outputs that exist.", "--overwrite")]
ImageJ = Annotated[bool, option("Write ImageJ TIFF rather than OME-TIFF.", "--imagej")]
MethodName = Annotated[
    str, option("Polar, SPCZT, SPFFT, FShell, SincR, RichardsWolf or GibsonLanni.")
]
_OPTICS, _VOXELS, _FILE, _MODALITY = "Optics", "Voxels", "What to read", "Modality"
_MORE = "Layers, dipoles and masks"


@dataclasses.dataclass
class OpticsFlags:
    na: Annotated[float | None, option("Numerical aperture.", panel=_OPTICS)] = None
    wavelength: Annotated[float | None, length("Emission wavelength, such as 520nm.", _OPTICS)] = (
        None
    )
    n_immersion: Annotated[
        float | None, option("Air 1.0, water 1.33, oil 1.518.", panel=_OPTICS)
    ] = None
    n_sample: Annotated[
        float | None, option("The sample's index; the immersion's by default.", panel=_OPTICS)
    ] = None
    depth: Annotated[float | None, length("The emitter's depth in the sample.", _OPTICS)] = None
    polarization: Annotated[
        str | None,
        option(
            "unpolarized (default), x, y, circular, radial, azimuthal, scalar, or Jones's 1,1j.",
            panel=_OPTICS,
        ),
    ] = None
    supercritical: Annotated[
        bool | None,
        option(
            "Collect light beyond the critical angle (the default).",
            "--supercritical/--subcritical",
            panel=_OPTICS,
        ),
    ] = None
    coverslip_thickness: Annotated[
        float | None, length("170um if another coverslip flag is given.", _OPTICS)
    ] = None
    design_thickness: Annotated[
        float | None,
        length(
            "What the objective or collar is set for; the actual thickness by default.", _OPTICS
        ),
    ] = None
    coverslip_n: Annotated[
        float | None, option("The glass's index; 1.523 by default.", panel=_OPTICS)
    ] = None
    tilt: Annotated[
        Parsed,
        option(
            "Of the coverslip, such as 0.5deg,0.",
            panel=_OPTICS,
            metavar="X,Y",
            parse=several(parse_angle, 2, "0.5deg,0"),
        ),
    ] = None
    zernike: Annotated[
        list[str] | None,
        option(
            "A Noll mode and its RMS, such as 6=50nm. Repeat it for more.",
            panel=_OPTICS,
            metavar="MODE=LENGTH",
        ),
    ] = None
    pupil: Annotated[
        Path | None, option("A Zernike table (CSV), such as a fit's zernike.csv.", panel=_OPTICS)
    ] = None
    design_coverslip_n: Annotated[
        float | None, option("The glass's index that the objective is made for.", panel=_MORE)
    ] = None
    design_n_immersion: Annotated[
        float | None, option("Likewise the immersion's, with --working-distance.", panel=_MORE)
    ] = None
    working_distance: Annotated[float | None, length("Such as 150um.", _MORE)] = None
    layer: Annotated[
        list[str] | None,
        option("A further layer, such as 1.38,20um. Repeatable.", panel=_MORE, metavar="N,LENGTH"),
    ] = None
    dipole: Annotated[
        str | None,
        option("Polar angle, azimuth, wobble: 90deg,45deg,0.", panel=_MORE, metavar="ANGLES"),
    ] = None
    pupil_mask: Annotated[
        list[str] | None,
        option(
            "vortex[:CHARGE], tophat[:RADIUS,PHASE], annulus:RADIUS or gaussian:WAIST, with radii "
            "as shares of the pupil's. Repeatable.",
            panel=_MORE,
            metavar="MASK",
        ),
    ] = None
    amplitude: Annotated[
        list[str] | None,
        option("A Noll mode of the amplitude, such as 4=-0.1.", panel=_MORE, metavar="MODE=NUMBER"),
    ] = None
    transmission_s: Annotated[
        Parsed,
        option("Factors of ρ², ρ⁴, ... on t_s.", panel=_MORE, metavar="NUMBERS", parse=numbers),
    ] = None
    transmission_p: Annotated[
        Parsed, option("Likewise on t_p.", panel=_MORE, metavar="NUMBERS", parse=numbers)
    ] = None
    phase_image: Annotated[
        Path | None,
        option(
            "Over the pupil: floats in radians, or integers whose range is a wave.", panel=_MORE
        ),
    ] = None
    amplitude_image: Annotated[Path | None, option("Likewise of the amplitude.", panel=_MORE)] = (
        None
    )


@dataclasses.dataclass
class ModalityFlags:
    name: Annotated[
        str | None,
        option(
            "widefield (by default), confocal or two-photon; not for fit, also ism, 4pi, sted or "
            "light-sheet.",
            "--modality",
            panel=_MODALITY,
        ),
    ] = None
    excitation: Annotated[
        float | None,
        length("The laser, such as 488nm. For two-photon, give it as --wavelength.", _MODALITY),
    ] = None
    pinhole: Annotated[float | None, option("In Airy units; 1 by default.", panel=_MODALITY)] = None
    depletion: Annotated[float | None, length("The STED laser.", _MODALITY)] = None
    sted_power: Annotated[
        float | None,
        option("Its peak without the vortex, over the saturation intensity.", panel=_MODALITY),
    ] = None
    sheet_waist: Annotated[
        float | None, length("The light sheet's 1/e² half-thickness.", _MODALITY)
    ] = None


@dataclasses.dataclass
class VoxelFlags:
    pixel: Annotated[float | None, length("Pixel size in the sample, such as 65nm.", _VOXELS)] = (
        None
    )
    z_step: Annotated[
        float | None, length("Negative if the focus moves towards the objective.", _VOXELS)
    ] = None


@dataclasses.dataclass
class FileFlags:
    channel: Annotated[int | None, option("Counted from 0, if there are several.", panel=_FILE)] = (
        None
    )
    time: Annotated[int | None, option("The time point.", panel=_FILE)] = None
    scene: Annotated[int | None, option("The series, position, tile or dataset.", panel=_FILE)] = (
        None
    )
    axes: Annotated[
        str | None, option("The file's axes, such as CZYX, if it has them wrong.", panel=_FILE)
    ] = None


Shape = Annotated[
    Parsed,
    option(
        "Planes, rows and columns; 65,127,127 by default.",
        panel=_VOXELS,
        metavar="Z,Y,X",
        parse=several(int, 3, "65,127,127"),
    ),
]


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass argument of `command` as that class's fields."""
    groups, flat = {}, []
    for name, parameter in inspect.signature(command).parameters.items():
        parts = [parameter]
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parts = list(inspect.signature(groups[name]).parameters.values())
        flat += [part.replace(kind=inspect.Parameter.KEYWORD_ONLY) for part in parts]

    @functools.wraps(command)
    def flattened(**values: Parsed) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    flattened.__dict__["__signature__"] = inspect.Signature(flat)
    flattened.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return flattened
