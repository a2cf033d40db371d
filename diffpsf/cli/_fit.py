"""`diffpsf fit`."""

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated

import typer

import diffpsf as dp

from .._types import Parsed
from ..io._units import parse_length
from . import _setup as setup
from ._cache import mend_cache, speed_up_compiling
from ._flags import (
    FileFlags,
    ImageJ,
    MethodName,
    ModalityFlags,
    OpticsFlags,
    Overwrite,
    VoxelFlags,
    length,
    option,
    several,
    with_flag_groups,
)
from ._summary import print_fit
from ._terminal import print_table, progress_bar

_MODEL, _CAMERA = "What to fit", "Camera (estimated if not given)"
UNRELIABLE = 3
"""The exit status of a fit that cannot be relied on. Its files are written all the same."""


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


def _lengths(text: str) -> tuple[float, ...]:
    return tuple(map(parse_length, text.split(",")))


@dataclasses.dataclass
class ModelFlags:
    bead_diameter: Annotated[float | None, length("Such as 100nm.", _MODEL)] = None
    free: Annotated[
        Parsed,
        option(
            "Any of zernike, amplitude (the default two), transmission_s, transmission_p, "
            "pixelwise, tilt, thickness, depth, n_sample, na, z_step.",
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
            parse=_lengths,
        ),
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


@with_flag_groups
def fit(
    files: Annotated[list[Path], typer.Argument(help="One or more bead stacks.", metavar="STACK")],
    reading: FileFlags,
    optics: OpticsFlags,
    voxels: VoxelFlags,
    modality: ModalityFlags,
    model: ModelFlags,
    camera: CameraFlags,
    output: Annotated[Path, option("The folder to write.", "--output", "-o")] = Path("diffpsf-fit"),
    method: MethodName = "Polar",
    imagej: ImageJ = False,
    overwrite: Overwrite = False,
    all_devices: Annotated[
        bool, option("Share the beads among all of JAX's devices, such as GPUs.", "--all-devices")
    ] = False,
) -> None:
    """Fit the aberrations behind a raw stack of beads, and write a report and the PSF.

    Optics and voxel size come from the file where it has them; flags override it.
    """
    with warnings.catch_warnings(record=True) as about_files:
        warnings.simplefilter("always", dp.FileWarning)
        stacks = [dp.read_stack(file, **vars(reading)) for file in files]
    unclear = [str(warning.message) for warning in about_files]
    for doubt in unclear:
        warnings.warn(doubt, stacklevel=1)
    imaging = setup.modality(modality, optics)
    inputs = _inputs(stacks, optics, voxels, model.z)

    import jax

    from .._atomic import check_writable, owning
    from ..report._outputs import output_paths, write_outputs

    check_writable(output_paths(output, imagej), overwrite)
    speed_up_compiling()
    settings = {name: value for name, value in vars(model).items() if value is not None}
    scope = setup.microscope(optics, inputs, bool({"tilt", "thickness"} & set(model.free or ())))
    print_table(inputs.rows(), "<<<")
    with owning(output / "result.json"), progress_bar() as report:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", dp.FitWarning)
            result = dp.fit(
                # The stacks agree once the flags have overridden what their files say.
                [dataclasses.replace(stack, na=None, wavelength=None) for stack in stacks],
                scope,
                inputs.spacing,
                pupil=setup.pupil(optics, float(scope.wavelength)),
                camera=dp.Camera(**vars(camera)),
                modality=imaging,
                method=setup.method(method),
                progress=lambda description, share: report(description, 0.8 * share),
                devices=jax.devices() if all_devices else None,
                **settings,
            )
        said = (mend_cache(str(warning.message)) for warning in caught or ())
        doubts = [text for text in said if text and text != result.message]
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=1)
        sources = {
            name: "estimated" if getattr(camera, name) is None else setup.flag(name)
            for name in ("offset", "photons_per_count")
        }
        sources["bead_diameter"] = "--bead-diameter" if model.bead_diameter else "not given"
        result.provenance.update(sources=inputs.sources | sources, warnings=unclear + doubts)
        report("Writing the report", 0.8)
        paths, judged = write_outputs(output, result, stacks, imagej=imagej, overwrite=overwrite)
    print_fit(result, judged, paths)
    if not result.converged:
        raise typer.Exit(UNRELIABLE)


def _inputs(stacks: list, optics: OpticsFlags, voxels: VoxelFlags, z: Parsed) -> setup.Inputs:
    first, *others = (setup.Inputs(optics, voxels, stack) for stack in stacks)
    for stack, inputs in zip(stacks, (first, *others), strict=True):
        name = stack.origin["file"]
        if len(stack.data) == 1:
            raise ValueError(
                f"{name} has no z axis, and a single plane leaves a sign ambiguity in the "
                "aberrations. Record a z stack; if z is stored as time, name the axes with --axes."
            )
        if z is not None and len(z) > 1:
            inputs.values["z_step"] = (z[-1] - z[0]) / (len(z) - 1)
            inputs.sources["z_step"] = "--z-positions, on average"
        inputs.require(f" in {name}")
        for (key, value, _), (_, other, _) in zip(inputs.rows(), first.rows(), strict=True):
            if value != other:
                raise ValueError(
                    f"{name} has {key} {value}, but the first stack has {other}. Fit them one at a "
                    f"time, or set {setup.flag(key)} for all."
                )
    return first
