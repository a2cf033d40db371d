"""The flags that several commands share, and the helpers that declare flags for Typer.

A flag group is a dataclass with a field for each flag. `--help` lists the group under its `HEADING`.
`fit --each` fits a batch of files, and recognises the finished fits by a hash that includes the names of
the groups and their fields. After a rename, it therefore refuses to resume an older batch.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, get_args

import typer
from typer.models import OptionInfo

from ..io._units import parse_angle, parse_length
from ._parsers import parse_lengths, parse_numbers, split_values
from ._terminal import with_flag_names

Parser = Callable[[str], object]


def option(
    text: str,
    *names: str,
    heading: str | None = None,
    metavar: str | None = None,
    parse: Parser | None = None,
) -> OptionInfo:
    """Declare a flag with the help `text`. A `ValueError` from `parse` becomes a usage error."""

    def parser(value: object) -> object:
        try:
            return parse(value) if parse and isinstance(value, str) else value
        except ValueError as error:  # The message's Python argument names are turned into flags.
            raise typer.BadParameter(with_flag_names(str(error))) from None

    return typer.Option(
        *names, help=text, rich_help_panel=heading, metavar=metavar, parser=parse and parser
    )


length_option = functools.partial(option, metavar="LENGTH", parse=parse_length)
lengths_option = functools.partial(option, metavar="LENGTHS", parse=parse_lengths)


def tuple_option(
    text: str, metavar: str, parse: Parser, example: str, *names: str, heading: str | None = None
) -> OptionInfo:
    """Declare a flag that takes as many comma-separated values as `metavar` names, as in "Z,Y,X"."""
    count = len(metavar.split(","))

    def parse_tuple(value: str) -> tuple[object, ...]:
        error = f"{value!r} must be {count} values between commas, like {example}."
        return split_values(value.replace("×", ","), [parse] * count, count, error)

    return option(text, *names, heading=heading, metavar=metavar, parse=parse_tuple)


def output_option(text: str) -> OptionInfo:
    return option(text, "--output", "-o")


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap `command` so that Typer sees the fields of each flag group as separate arguments."""
    groups, flags = {}, []
    for name, parameter in inspect.signature(command).parameters.items():
        fields = [parameter]
        if heading := getattr(parameter.annotation, "HEADING", None):
            groups[name] = parameter.annotation
            fields = list(inspect.signature(groups[name]).parameters.values())
            for _, declaration in (get_args(field.annotation) for field in fields):
                declaration.rich_help_panel = declaration.rich_help_panel or heading
        flags += [field.replace(kind=inspect.Parameter.KEYWORD_ONLY) for field in fields]

    @functools.wraps(command)
    def flattened(**values: object) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    flattened.__dict__["__signature__"] = inspect.Signature(flags)
    flattened.__annotations__ = {parameter.name: parameter.annotation for parameter in flags}
    return flattened


Overwrite = Annotated[bool, option("Replace outputs that exist.", "--overwrite")]
ImageJ = Annotated[bool, option("Write ImageJ TIFF rather than OME-TIFF.", "--imagej")]
# SP is slice propagation, by chirp-z transform (CZT) or FFT. FShell is Fourier-shell interpolation, and
# SincR builds that shell as the 3D transform of sinc(k r).
MethodName = Annotated[
    str,
    option("The PSF algorithm: Polar, SPCZT, SPFFT, FShell, SincR, RichardsWolf or GibsonLanni."),
]
_Z_STEP_HELP = "Distance between planes; negative if the focus moves towards the objective."
_SHAPE_HELP = "The number of planes, rows and columns; 65,127,127 by default."
GridShape = Annotated[
    Sequence[int] | None, tuple_option(_SHAPE_HELP, "Z,Y,X", int, "65,127,127", heading="Voxels")
]
_SUPERCRITICAL_HELP = "Collect light beyond the critical angle (default)."
_DESIGN_N_HELP = "The immersion index that the objective is designed for; needs --working-distance."
_DIPOLE_HELP = "A dipole's polar angle, azimuth and wobble, such as 90deg,45deg,0."
_expert = functools.partial(option, heading="Layers, dipoles and masks")
_coefficients = functools.partial(_expert, metavar="NUMBERS", parse=parse_numbers)
_expert_length = functools.partial(_expert, metavar="LENGTH", parse=parse_length)


@dataclasses.dataclass
class OpticsFlags:
    HEADING = "Optics"
    na: Annotated[float | None, option("Numerical aperture.")] = None
    wavelength: Annotated[float | None, length_option("Emission wavelength, such as 520nm.")] = None
    n_immersion: Annotated[
        float | None, option("Refractive index of the immersion: air 1.0, water 1.33, oil 1.518.")
    ] = None
    n_sample: Annotated[
        float | None, option("Refractive index of the sample; that of the immersion by default.")
    ] = None
    depth: Annotated[float | None, length_option("The emitter's depth in the sample.")] = None
    polarization: Annotated[
        str | None,
        option(
            "unpolarized (the default), x, y, circular, radial, azimuthal, scalar, or a Jones vector "
            "such as 1,1j."
        ),
    ] = None
    supercritical: Annotated[
        bool | None, option(_SUPERCRITICAL_HELP, "--supercritical/--subcritical")
    ] = None
    coverslip_thickness: Annotated[
        float | None,
        length_option("The coverslip's thickness; 170um if another coverslip flag is given."),
    ] = None
    design_thickness: Annotated[
        float | None,
        length_option(
            "The coverslip thickness that the objective or its collar is set for; the actual "
            "thickness by default."
        ),
    ] = None
    coverslip_n: Annotated[float | None, option("The coverslip's index; 1.523 by default.")] = None
    tilt: Annotated[
        Sequence[float] | None,
        tuple_option("The coverslip's tilt, such as 0.5deg,0.", "X,Y", parse_angle, "0.5deg,0"),
    ] = None
    zernike: Annotated[
        list[str] | None,
        option("A Noll index and its RMS, such as 6=50nm. Repeatable.", metavar="MODE=LENGTH"),
    ] = None
    pupil: Annotated[Path | None, option("A Zernike table, such as a fit's zernike.csv.")] = None
    design_coverslip_n: Annotated[
        float | None, _expert("The coverslip index that the objective is designed for.")
    ] = None
    design_n_immersion: Annotated[float | None, _expert(_DESIGN_N_HELP)] = None
    working_distance: Annotated[
        float | None, _expert_length("The objective's working distance, such as 150um.")
    ] = None
    layer: Annotated[
        list[str] | None,
        _expert("Add a layer's index and thickness, as 1.38,20um. Repeatable.", metavar="N,LENGTH"),
    ] = None
    dipole: Annotated[str | None, _expert(_DIPOLE_HELP, metavar="ANGLES")] = None
    pupil_mask: Annotated[
        list[str] | None,
        _expert(
            "vortex[:CHARGE], tophat[:RADIUS,PHASE], annulus:RADIUS or gaussian:WAIST, with radii "
            "as fractions of the pupil's radius. Repeatable.",
            metavar="MASK",
        ),
    ] = None
    amplitude: Annotated[
        list[str] | None,
        _expert("A Noll mode of the pupil's amplitude, such as 4=-0.1.", metavar="MODE=NUMBER"),
    ] = None
    transmission_s: Annotated[
        Sequence[float] | None, _coefficients("Coefficients of ρ², ρ⁴, ... in the s transmission.")
    ] = None
    transmission_p: Annotated[
        Sequence[float] | None, _coefficients("Coefficients of ρ², ρ⁴, ... in the p transmission.")
    ] = None
    phase_image: Annotated[
        Path | None,
        _expert("An image of the pupil's phase: floats in radians, or integers whose range is 2π."),
    ] = None
    amplitude_image: Annotated[Path | None, _expert("An image of the pupil's amplitude.")] = None


@dataclasses.dataclass
class ModalityFlags:
    HEADING = "Modality"
    name: Annotated[
        str | None,
        option(
            "widefield (the default), confocal or two-photon. Commands other than fit also take ism, "
            "4pi, sted and light-sheet.",
            "--modality",
        ),
    ] = None
    excitation: Annotated[
        float | None,
        length_option("Laser wavelength, such as 488nm. For two-photon, give it as --wavelength."),
    ] = None
    pinhole: Annotated[float | None, option("Pinhole diameter in Airy units; 1 by default.")] = None
    depletion: Annotated[float | None, length_option("The STED laser's wavelength.")] = None
    sted_power: Annotated[
        float | None,
        option("The STED laser's peak intensity without its mask, over the saturation intensity."),
    ] = None
    sheet_waist: Annotated[
        float | None, length_option("The light sheet's 1/e² half-thickness.")
    ] = None


@dataclasses.dataclass
class VoxelFlags:
    HEADING = "Voxels"
    pixel: Annotated[float | None, length_option("Pixel size in the sample, such as 65nm.")] = None
    z_step: Annotated[float | None, length_option(_Z_STEP_HELP)] = None


@dataclasses.dataclass
class FileFlags:
    HEADING = "What to read"
    channel: Annotated[int | None, option("The channel, counted from 0.")] = None
    time: Annotated[int | None, option("The time point.")] = None
    scene: Annotated[int | None, option("The series, position, tile or dataset.")] = None
    axes: Annotated[str | None, option("Override the file's axis order, such as CZYX.")] = None
