"""`diffpsf simulate`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import diffpsf as dp

from .._types import Parsed
from ..io._units import parse_angle, parse_length
from . import _optics_text as text
from . import _setup as setup
from ._cache import speed_up_compiling
from ._flags import (
    ImageJ,
    MethodName,
    ModalityFlags,
    OpticsFlags,
    Overwrite,
    Shape,
    VoxelFlags,
    length,
    lengths,
    option,
    several,
    with_flag_groups,
)
from ._terminal import progress_bar, say

_EMITTER, _DETAILS = "Emitter", "Details of a modality"


@dataclasses.dataclass
class EmitterFlags:
    position: Annotated[
        Parsed,
        option(
            "Move it from the origin. z shifts the focus, unless you give --true-depth.",
            panel=_EMITTER,
            metavar="Z,Y,X",
            parse=several(parse_length, 3, "300nm,0,50nm"),
        ),
    ] = None
    true_depth: Annotated[
        bool,
        option("Its z is the depth in the sample, from --depth.", "--true-depth", panel=_EMITTER),
    ] = False
    spectrum: Annotated[
        list[str] | None,
        option(
            "Its photons at each wavelength, such as 510nm=1,540nm=0.4.",
            panel=_EMITTER,
            metavar="LENGTH=WEIGHT",
        ),
    ] = None


@dataclasses.dataclass
class DetailFlags:
    pinhole_shape: Annotated[str | None, option("round or square.", panel=_DETAILS)] = None
    pinhole_offset: Annotated[
        Parsed,
        option("In Airy units.", panel=_DETAILS, metavar="Y,X", parse=several(float, 2, "0.2,0")),
    ] = None
    detector_side: Annotated[int | None, option("ISM's elements; 5.", panel=_DETAILS)] = None
    detector_pitch: Annotated[float | None, option("In Airy units; 0.25.", panel=_DETAILS)] = None
    reassignment: Annotated[float | None, option("ISM's factor; 0.5.", panel=_DETAILS)] = None
    arm_phase: Annotated[
        Parsed, option("Between 4Pi's arms.", panel=_DETAILS, metavar="ANGLE", parse=parse_angle)
    ] = None
    depletion_masks: Annotated[
        list[str] | None,
        option("STED's own; vortex.", "--depletion-mask", panel=_DETAILS, metavar="MASK"),
    ] = None
    sheet_offset: Annotated[float | None, length("Deeper than the focus.", _DETAILS)] = None
    sheet_distance: Annotated[float | None, length("From its waist.", _DETAILS)] = None


@with_flag_groups
def simulate(
    optics: OpticsFlags,
    voxels: VoxelFlags,
    modality: ModalityFlags,
    emitter: EmitterFlags,
    details: DetailFlags,
    output: Annotated[Path, option("The TIFF to write.", "--output", "-o")] = Path("psf.ome.tif"),
    shape: Shape = None,
    z_positions: Annotated[
        Parsed,
        option("The planes, if they are uneven.", panel="Voxels", metavar="LENGTHS", parse=lengths),
    ] = None,
    fit: Annotated[Path | None, option("Render a saved fit: its folder or result.json.")] = None,
    method: MethodName = "Polar",
    oversample: Annotated[float, option("A factor on the method's sampling.")] = 1.0,
    integrate_pixels: Annotated[
        bool, option("Integrate over each pixel, as a camera does.", "--integrate-pixels")
    ] = False,
    recentre: Annotated[
        bool, option("Put the brightest plane in the middle, rather than z = 0.")
    ] = True,
    imagej: ImageJ = False,
    overwrite: Overwrite = False,
) -> None:
    """Compute a PSF from optics or from a saved fit, and write it as a TIFF."""
    from .._atomic import check_writable
    from ..io.writers._write_stack import check_tiff_name

    check_tiff_name(output)
    check_writable([output], overwrite)
    speed_up_compiling()
    spectrum = _spectrum(emitter.spectrum)
    if spectrum and fit is None and optics.wavelength is None:
        optics.wavelength = sum(a * b for a, b in zip(*spectrum, strict=True)) / sum(spectrum[1])
    imaging = setup.modality(modality, None if fit else optics)
    if z_positions and voxels.z_step is not None:
        raise ValueError("Give --z-positions or --z-step, and not both.")
    if fit is None:
        inputs = setup.Inputs(optics, VoxelFlags(voxels.pixel, 1.0) if z_positions else voxels)
        inputs.require()
        scope, spacing = setup.microscope(optics, inputs), inputs.spacing
        pupil = setup.pupil(optics, float(scope.wavelength))
    else:
        setup.refuse_optics(optics, "--fit")
        result = setup.single_fit(fit)
        result._warn_if_custom("this simulation")
        scope, pupil, spacing = result.microscope, result.pupil, setup.fit_spacing(result, voxels)
        imaging = result.modality if imaging.name == "widefield" else imaging

    grid, focus = setup.focused_grid(scope, pupil, shape, spacing, recentre, z_positions)
    chosen = setup.given(vars(details))
    if details.depletion_masks:
        chosen["depletion_masks"] = [*map(text.mask, details.depletion_masks)]
    model = imaging.build(
        setup.method(method),
        scope,
        grid,
        pupil,
        focus,
        chosen,
        spectrum,
        oversample=oversample,
        integrate_pixels=integrate_pixels,
    )
    with progress_bar() as report:
        report("Computing", 0)
        psf = model(emitter.position, true_depth=emitter.true_depth).block_until_ready()
    dp.write_stack(output, psf, grid.spacing, imagej=imagej, overwrite=overwrite)
    say(f"Wrote {output}: {setup.describe(grid)}.")


def _spectrum(entries: list[str] | None) -> Parsed:
    """The wavelengths and their weights, or None."""
    terms = text.terms(entries, "--spectrum", "LENGTH=WEIGHT, like 510nm=1,540nm=0.4")
    pairs = [(parse_length(at), text.number(weight, "--spectrum")) for at, weight in terms]
    if pairs and sum(weight for _, weight in pairs) <= 0:
        raise ValueError("--spectrum needs a positive weight.")
    return tuple(zip(*pairs, strict=True)) or None
