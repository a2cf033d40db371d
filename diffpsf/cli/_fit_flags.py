"""The flags that only `diffpsf fit` has, as dataclasses that `--help` lists under their `HEADING`.

Keep the names of the classes and fields: they enter saved results, and the digest by which
`fit --each`, which fits a batch of files, recognises a finished fit when it resumes. The `option`
functions take a flag's help text, and the flag's name if that differs from the field's.
"""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from . import _parsers as parsers
from ._flags import length_option, lengths_option, option, tuple_option
from ._parsers import NumberOrImage, parse_number_or_image

_names = functools.partial(option, metavar="NAMES", parse=parsers.parse_names)
_modes = functools.partial(option, metavar="LIST", parse=parsers.parse_noll_indices)
_number_or_map = functools.partial(option, metavar="NUMBER|FILE", parse=parse_number_or_image)
_ratio = functools.partial(option, metavar="NUMBER", parse=parsers.parse_ratio)
_date = functools.partial(option, metavar="DATE", parse=parsers.parse_date)
_MAX_STEPS_HELP = "Stop the optimiser after about this many steps."
_READ_NOISE_HELP = "Read noise in electrons RMS."
_DATE_HELP = "Acquisition date, if the file has none."


@dataclasses.dataclass
class ModelFlags:
    HEADING = "What to fit"
    bead_diameter: Annotated[float | None, length_option("Bead diameter, such as 100nm.")] = None
    free: Annotated[
        Sequence[str] | None,
        _names(
            "The parameters to fit: any of zernike, amplitude (these two by default), transmission_s, "
            "transmission_p, pixelwise, tilt, thickness, depth, n_sample, na, z_step, pinhole, or any "
            "other parameter of the model."
        ),
    ] = None
    nuisance: Annotated[  # Optical sectioning is a loss of light off focus, as under a light sheet.
        Sequence[str] | None,
        _names(
            "The imperfections of the recording to fit: any of blur, flicker, drift, background (these "
            "four by default) and sectioning, or none."
        ),
    ] = None
    modes: Annotated[
        Sequence[int] | None, _modes("Noll indices of the phase modes to fit, such as 5-22,37.")
    ] = None
    amplitude_modes: Annotated[
        Sequence[int] | None, _modes("Noll indices of the amplitude modes to fit.")
    ] = None
    field_order: Annotated[
        int | None, option("Let the phase vary over the field, as polynomials of this degree.")
    ] = None
    z: Annotated[
        Sequence[float] | None,
        lengths_option("The planes' positions, if uneven.", "--z-positions", heading="Voxels"),
    ] = None
    mask: Annotated[Path | None, option("An image or stack that is 0 at voxels to ignore.")] = None
    window: Annotated[int | None, option("The width fitted around each bead, in pixels.")] = None
    max_beads: Annotated[int | None, option("Use at most this many typical beads.")] = None
    max_steps: Annotated[int | None, option(_MAX_STEPS_HELP)] = None


@dataclasses.dataclass
class CameraFlags:  # A camera map is an image that gives each sensor pixel its own value.
    HEADING = "Camera (estimated if not given)"
    offset: Annotated[NumberOrImage | None, _number_or_map("The count in the dark.")] = None
    photons_per_count: Annotated[NumberOrImage | None, _number_or_map("Gain in e⁻/ADU.")] = None
    read_noise: Annotated[NumberOrImage | None, _number_or_map(_READ_NOISE_HELP)] = None
    saturation: Annotated[float | None, option("The count at which pixels clip.")] = None
    origin: Annotated[
        Sequence[int] | None,
        tuple_option(  # The help, the placeholder, each value's type, an example and the flag's name.
            "The stack's corner in the camera maps.", "Y,X", int, "512,640", "--map-origin"
        ),
    ] = None


@dataclasses.dataclass
class LabelFlags:  # The labels identify a measurement in the history of a microscope.
    HEADING = "The routine check (quality control)"
    microscope: Annotated[str | None, option("The microscope's name, for `diffpsf trend`.")] = None
    objective: Annotated[str | None, option("The objective's name, for `diffpsf trend`.")] = None
    acquired: Annotated[str | None, _date(_DATE_HELP, "--date")] = None


@dataclasses.dataclass
class ToleranceFlags:  # These are the limits within which a microscope passes.
    HEADING = LabelFlags.HEADING
    lateral: Annotated[
        float | None, _ratio("Largest lateral FWHM over theory; 1.5 by default.", "--max-lateral")
    ] = None
    axial: Annotated[
        float | None, _ratio("Largest axial FWHM over theory; 2 by default.", "--max-axial")
    ] = None
    r2: Annotated[
        float | None,
        _ratio("Least R² of a Gaussian whose FWHM counts; 0.95 by default.", "--min-r2"),
    ] = None
    colours: Annotated[
        float | None, _ratio("Largest chromatic offset, in FWHMs; 1 by default.", "--max-offset")
    ] = None
