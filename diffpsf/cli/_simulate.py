"""The commands that compute PSFs from optics: `diffpsf simulate` and `diffpsf compare`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import diffpsf as dp

from .._atomic import atomic_write, check_writable
from .._types import PartialSpacing
from ..io._units import parse_angle, parse_length
from . import _flags as flags
from . import _setup as setup
from ._cache import enable_compilation_cache
from ._flags import length_option, lengths_option, option, output_option, tuple_option
from ._parsers import parse_mask, parse_number, split_assignments
from ._terminal import print_lines, print_table, progress_bar

_POSITION_HELP = "The emitter's position. Its z shifts the focus, unless you give --true-depth."


@dataclasses.dataclass
class EmitterFlags:
    HEADING = "Emitter"  # The title of this group of flags in --help.
    position: Annotated[
        Sequence[float] | None, tuple_option(_POSITION_HELP, "Z,Y,X", parse_length, "300nm,0,50nm")
    ] = None
    true_depth: Annotated[
        bool,
        option("Take the z of --position as depth in the sample, from --depth.", "--true-depth"),
    ] = False
    spectrum: Annotated[
        list[str] | None,
        option("The emission spectrum, such as 510nm=1,540nm=0.4.", metavar="LENGTH=WEIGHT"),
    ] = None


@dataclasses.dataclass
class ModalityDetailFlags:  # ISM is image scanning microscopy; STED, stimulated emission depletion.
    HEADING = "Details of a modality"
    pinhole_shape: Annotated[str | None, option("The pinhole's shape: round or square.")] = None
    pinhole_offset: Annotated[
        Sequence[float] | None,
        tuple_option("The pinhole's offset in Airy units.", "Y,X", float, "0.2,0"),
    ] = None
    detector_side: Annotated[
        int | None, option("The ISM detector's width in elements; 5 by default.")
    ] = None
    detector_pitch: Annotated[
        float | None, option("The ISM detector's pitch in Airy units; 0.25 by default.")
    ] = None
    reassignment: Annotated[float | None, option("ISM reassignment factor; 0.5 by default.")] = None
    arm_phase: Annotated[
        float | None, option("The phase between the 4Pi arms.", metavar="ANGLE", parse=parse_angle)
    ] = None
    depletion_masks: Annotated[
        list[str] | None,
        option("The STED beam's mask; vortex by default.", "--depletion-mask", metavar="MASK"),
    ] = None
    sheet_offset: Annotated[
        float | None, length_option("How much deeper than the focus the light sheet lies.")
    ] = None
    sheet_distance: Annotated[
        float | None, length_option("The distance from the light sheet's waist to the emitter.")
    ] = None


@flags.with_flag_groups
def simulate(
    optics: flags.OpticsFlags,
    voxels: flags.VoxelFlags,
    modality_flags: flags.ModalityFlags,
    emitter: EmitterFlags,
    detail_flags: ModalityDetailFlags,
    output: Annotated[Path, output_option("The TIFF to write.")] = Path("psf.ome.tif"),
    shape: flags.GridShape = None,
    z_positions: Annotated[
        Sequence[float] | None,
        lengths_option("The planes' positions, if uneven.", heading="Voxels"),
    ] = None,
    fit: Annotated[Path | None, option("Render a saved fit: its folder or result.json.")] = None,
    method: flags.MethodName = "Polar",  # the algorithm that computes the PSF
    oversample: Annotated[float, option("Multiply the method's sampling density by this.")] = 1.0,
    integrate_pixels: Annotated[
        bool, option("Integrate over each pixel, as a camera does.", "--integrate-pixels")
    ] = False,
    recentre: Annotated[
        bool, option("Put the brightest plane in the middle, rather than z = 0.")
    ] = True,
    imagej: flags.ImageJ = False,  # whether to write ImageJ TIFF rather than OME-TIFF
    overwrite: flags.Overwrite = False,
) -> None:
    """Compute a PSF from optics or from a saved fit, and write it as a TIFF."""
    from ..io.writers._tiff import check_tiff_name

    check_tiff_name(output)
    check_writable([output], overwrite)
    enable_compilation_cache()
    spectrum = _parse_spectrum(emitter.spectrum)
    if spectrum and fit is None and optics.wavelength is None:
        optics.wavelength = sum(a * b for a, b in zip(*spectrum, strict=True)) / sum(spectrum[1])
    # The optics' flags serve only to check that two-photon has a wavelength, which a saved fit supplies.
    modality = setup.build_modality(modality_flags, None if fit else optics)
    if z_positions and voxels.z_step is not None:
        raise ValueError("Give --z-positions or --z-step, and not both.")
    if fit is None:
        # Listed planes need no z step, so a placeholder stands in for it.
        voxels = flags.VoxelFlags(voxels.pixel, z_step=1.0) if z_positions else voxels
        required = setup.RequiredValues(optics, voxels)  # NA, wavelength, immersion index and voxel
        (microscope, pupil), spacing = setup.build_optics(optics, required), required.spacing
    else:
        setup.reject_optics_flags(optics, "--fit")
        result = setup.load_single_fit(fit)
        # A user may have fitted a model of their own, of which only the microscope and pupil are used.
        result._warn_if_custom(purpose="this simulation")
        microscope, pupil = result.microscope, result.pupil
        spacing = setup.fit_spacing(result, voxels)  # The flags override the fit's own voxel size.
        modality = result.modality if modality.name == "widefield" else modality

    grid, focus = _centred_grid(microscope, pupil, shape, spacing, recentre, z_positions)
    details = setup.without_none(vars(detail_flags))
    if detail_flags.depletion_masks:
        details["depletion_masks"] = [*map(parse_mask, detail_flags.depletion_masks)]
    options = {"oversample": oversample, "integrate_pixels": integrate_pixels}
    psf_class = setup.find_method(method)
    model = modality.build(psf_class, microscope, grid, pupil, focus, details, spectrum, **options)
    with progress_bar() as report:
        report("Computing", 0)
        psf = model(emitter.position, true_depth=emitter.true_depth).block_until_ready()
    dp.write_stack(output, psf, grid.spacing, imagej=imagej, overwrite=overwrite)
    print_lines(f"Wrote {output}: {setup.describe_grid(grid)}.")


@flags.with_flag_groups
def compare(
    optics: flags.OpticsFlags,
    voxels: flags.VoxelFlags,
    output: Annotated[Path, output_option("The PNG, PDF or SVG to write.")] = Path("compare.png"),
    shape: flags.GridShape = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Compare the PSF methods on your optics: error, power in the missing cone, and time."""
    output = output if output.suffix and not output.is_dir() else output / "compare.png"
    if (file_format := output.suffix.lower()[1:]) not in ("png", "pdf", "svg"):
        raise ValueError(f"{output} would be a figure, so end its name in .png, .pdf or .svg.")
    check_writable([output], overwrite)
    required = setup.RequiredValues(optics, voxels)
    microscope, pupil = setup.build_optics(optics, required)
    grid, _ = _centred_grid(microscope, pupil, shape, required.spacing)
    with progress_bar() as report:
        scores = dp.metrics.compare(microscope, grid, pupil, report)

    header = "method", "relative square error", "missing cone", "time", "first call"
    rows: list[Sequence[str]] = [header]
    for score in scores:
        errors = f"{score.error:.1e}", f"{score.missing_cone:.1e}"
        times = f"{1e3 * score.seconds:.1f} ms", f"{score.first_seconds:.1f} s"
        refused = score.plane_errors is None  # A method that rejects these inputs is not scored.
        rows.append((score.method, *(("refused", "", "", "") if refused else (*errors, *times))))
    print_table(rows, "<>>>>")  # The first column is aligned left, and the others right.
    for note in filter(None, (score.note for score in scores)):
        print_lines("", note)
    with atomic_write([output], overwrite) as (draft,):
        dp.report.plot_comparison(scores, grid).savefig(draft, format=file_format, dpi=110)
    print_lines("", f"Wrote {output}.")


def _parse_spectrum(entries: list[str] | None) -> tuple[list[float], list[float]] | None:
    """Return the wavelengths in µm and their weights, or None without --spectrum."""
    terms = split_assignments(entries, "--spectrum", "LENGTH=WEIGHT, like 510nm=1,540nm=0.4")
    wavelengths = [parse_length(wavelength) for wavelength, _ in terms]
    weights = [parse_number(weight, "--spectrum") for _, weight in terms]
    if terms and sum(weights) <= 0:
        raise ValueError("--spectrum needs a positive weight.")
    return (wavelengths, weights) if terms else None


def _centred_grid(
    microscope: "dp.Microscope",
    pupil: "dp.Pupil",
    shape: Sequence[int] | None,
    spacing: PartialSpacing,  # (dz, dy, dx) in µm, where dz may be None if `z` lists the planes
    recentre: bool = True,
    z: Sequence[float] | None = None,
) -> tuple["dp.Grid", float]:
    """Return a grid around the focus, and the focal shift by index mismatch and aberrations, in µm."""
    from ..metrics._focus import psf_centre

    if z is None:
        grid = dp.Grid(shape or setup.DEFAULT_SHAPE, spacing)
    else:
        grid, spacing = dp.Grid(shape or setup.DEFAULT_SHAPE[1:], spacing[1:], z=z), spacing[1:]
    if not (shift := psf_centre(microscope, pupil) if recentre else 0.0):
        return grid, 0.0
    print(f"Focal shift: the brightest plane is at z = {shift:+.3f} µm, and is the middle plane.")
    return dp.Grid(grid.shape, spacing, z=grid.z + shift), shift
