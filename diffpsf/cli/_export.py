"""`diffpsf export`."""

import dataclasses
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

import diffpsf as dp

from .._types import Parsed
from ..io._units import parse_length
from . import _setup as setup
from ._cache import speed_up_compiling
from ._flags import (
    ModalityFlags,
    OpticsFlags,
    Overwrite,
    Shape,
    VoxelFlags,
    length,
    option,
    several,
    with_flag_groups,
)
from ._terminal import say


class _Target(NamedTuple):
    kind: str
    name: str
    """Of the output, by default."""
    endings: tuple[str, ...]


_TIFF = ".tif", ".tiff"
_TARGETS = {
    "smap": _Target("spline", "psf_3dcal.mat", (".mat",)),
    "decode": _Target("spline", "psf_3dcal.mat", (".mat",)),
    "picasso": _Target("spline", "psf_spline.hdf5", (".hdf5", ".h5")),
    "deconwolf": _Target("psf", "PSF.tif", _TIFF),
    "deconvolutionlab2": _Target("psf", "PSF.tif", _TIFF),
    "huygens": _Target("psf", "psf.ome.tif", _TIFF),
    "mirror": _Target("phase", "wavefront.tif", _TIFF),
    "slm": _Target("phase", "phase.png", (".png", ".bmp", *_TIFF)),
}
_SPLINE, _PHASE = "Spline (smap, decode, picasso)", "Phase (mirror, slm)"
_WIDEST_CONE = 255


@dataclasses.dataclass
class SplineFlags:
    z_range: Annotated[
        Parsed,
        option(
            "The molecules' true z about --depth; -600nm,600nm by default.",
            panel=_SPLINE,
            metavar="LOW,HIGH",
            parse=several(parse_length, 2, "-600nm,600nm"),
        ),
    ] = None
    size: Annotated[int | None, option("In pixels; wider than the fit's box.", panel=_SPLINE)] = (
        None
    )
    focus: Annotated[
        float | None,
        length(
            "The stage, from the paraxial focus at --depth; the best focus by default.", _SPLINE
        ),
    ] = None


@dataclasses.dataclass
class PhaseFlags:
    diameter: Annotated[int | None, option("Of the pupil, in pixels; 256.", panel=_PHASE)] = None
    negate: Annotated[
        bool | None, option("Write what undoes the wavefront.", "--negate", panel=_PHASE)
    ] = None


@with_flag_groups
def export(
    fit: Annotated[
        Path | None, typer.Argument(help="A fit's folder or result.json. Or give the optics.")
    ] = None,
    *,
    optics: OpticsFlags,
    voxels: VoxelFlags,
    modality: ModalityFlags,
    spline: SplineFlags,
    phase: PhaseFlags,
    program: Annotated[str | None, option(f"One of {', '.join(_TARGETS)}.", "--for")] = None,
    output: Annotated[Path | None, option("The file to write.", "--output", "-o")] = None,
    like: Annotated[
        Path | None, option("The image to deconvolve, for its voxels and size.", panel="Voxels")
    ] = None,
    shape: Shape = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a fitted or simulated PSF for another program, or its phase for a mirror or an SLM.

    With a fit, --depth and --n-sample put its pupil into your sample.
    """
    from .._atomic import check_writable

    program, target = _target(program, output)
    output = output or Path(target.name)
    for_psf = {"like": like, "shape": shape} | vars(modality)
    given = {"spline": vars(spline), "phase": vars(phase), "psf": for_psf}
    for name in (n for kind in given if kind != target.kind for n in setup.given(given[kind])):
        raise ValueError(f"--for {program} has no use for {setup.flag(name)}. Leave it out.")
    if output.suffix.lower() not in target.endings:
        raise ValueError(f"For {program}, end {output} in {' or '.join(target.endings)}.")
    check_writable([output], overwrite)
    speed_up_compiling()
    result = None
    if fit is not None:
        setup.refuse_optics(dataclasses.replace(optics, depth=None, n_sample=None), str(fit))
        result = setup.single_fit(fit)
    if target.kind == "spline":
        said = _spline(output, result, optics, voxels, spline, overwrite)
    elif target.kind == "phase":
        said = _phase(output, result, optics, phase, program == "slm", overwrite)
    else:
        flags = optics, voxels, modality
        said = _psf(output, result, *flags, like, shape, program == "huygens", overwrite)
    say(f"Wrote {output}: {said}.")


def _target(program: str | None, output: Path | None) -> tuple[str, _Target]:
    by_ending = {".mat": "smap", ".hdf5": "picasso", ".h5": "picasso"}
    name = (program or by_ending.get(output.suffix.lower() if output else "", "")).lower()
    if name not in _TARGETS:
        raise ValueError(f"Say which program the file is for, with --for: {', '.join(_TARGETS)}.")
    return name, _TARGETS[name]


def _optics(result: Parsed, optics: OpticsFlags, inputs: setup.Inputs) -> tuple:
    """The microscope and the pupil."""
    from ..jobs._write_spline import in_sample

    if result is not None:
        return in_sample(result, optics.depth, optics.n_sample), result.pupil
    inputs.require()
    scope = setup.microscope(optics, inputs)
    return scope, setup.pupil(optics, float(scope.wavelength))


def _spline(
    output: Path,
    result: Parsed,
    optics: OpticsFlags,
    voxels: VoxelFlags,
    flags: SplineFlags,
    overwrite: bool,
) -> str:
    from ..jobs._write_spline import focused_model

    options = setup.given(vars(flags) | {"z_step": voxels.z_step})
    if result is None:
        inputs = setup.Inputs(optics, VoxelFlags(voxels.pixel, 1.0))
        scope, pupil = _optics(None, optics, inputs)
        source = focused_model(scope, pupil, inputs.spacing[1:], options.pop("focus", None))
    else:
        scope, source = result.microscope, result
        options |= {"depth": optics.depth, "n_sample": optics.n_sample, "pixel": voxels.pixel}
    dp.write_spline(output, source, **options, overwrite=overwrite)
    depth = float(scope.depth) if optics.depth is None else optics.depth
    return (
        f"z is the true depth about {depth:g} µm from the coverslip, so set the program's factor "
        "for the index mismatch to 1"
    )


def _phase(
    output: Path,
    result: Parsed,
    optics: OpticsFlags,
    flags: PhaseFlags,
    wrap: bool,
    overwrite: bool,
) -> str:
    from ..jobs._export import export_phase

    scope, pupil = _optics(result, optics, setup.Inputs(optics, VoxelFlags(1.0, 1.0)))
    pixels = 256 if flags.diameter is None else flags.diameter
    export_phase(output, scope, pupil, pixels, -1 if flags.negate else 1, wrap, overwrite)
    unit = f"256 grey levels to {1e3 * float(scope.wavelength):.0f} nm" if wrap else "µm"
    return f"the optical path in {unit}, over a pupil {pixels} pixels wide"


def _psf(
    output: Path,
    result: Parsed,
    optics: OpticsFlags,
    voxels: VoxelFlags,
    modality: ModalityFlags,
    like: Path | None,
    shape: Parsed,
    ome: bool,
    overwrite: bool,
) -> str:
    from ..io._volumes import Volumes
    from ..jobs._export import export_psf

    volumes = like and Volumes.of(like, None, None, None, None)
    if volumes and not (result or optics.wavelength) and len(set(volumes.wavelengths)) > 1:
        raise ValueError(f"{like} has several colours. Say which one with --wavelength.")
    inputs = setup.Inputs(optics, voxels, volumes and setup.stated_by(volumes))
    scope, pupil = _optics(result, optics, inputs)
    if result and volumes and (missing := inputs.missing & {"pixel", "z_step"}):
        raise ValueError(f"{like} does not state its voxels. Give {setup.flag(min(missing))}.")
    spacing = setup.fit_spacing(result, voxels) if result and not volumes else inputs.spacing
    if volumes and not shape:
        # Each plane of the image gets light from every other.
        planes, *sides = volumes.shape
        shape = 2 * planes - 1, *(min(2 * side - 1, _WIDEST_CONE) for side in sides)
    imaging = setup.given_modality(modality, None if result else optics)
    imaging = imaging or (result.modality if result else dp.Modality())
    grid = dp.Grid(shape or setup.DEFAULT_SHAPE, spacing)
    return setup.describe(export_psf(output, scope, pupil, imaging, grid, ome, overwrite))
