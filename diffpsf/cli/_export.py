"""`diffpsf export`, which writes a spline, a PSF image or a pupil phase for another program.

A spline is the PSF model of a localisation program, and an SLM is a spatial light modulator. The
required values are the NA, wavelength, immersion index and voxel size, from flags or else from an image.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import typer

import diffpsf as dp

from .._atomic import check_writable
from ..io._units import parse_length
from . import _flags as flags
from . import _setup as setup
from ._cache import enable_compilation_cache
from ._flags import OpticsFlags, VoxelFlags, length_option, option, output_option, tuple_option
from ._terminal import print_lines


class _ExportFormat(NamedTuple):
    kind: Literal["spline", "psf", "phase"]
    default_name: str
    suffixes: tuple[str, ...]


_TIFF = ".tif", ".tiff"
_FORMATS = {
    "smap": _ExportFormat("spline", "psf_3dcal.mat", (".mat",)),
    "decode": _ExportFormat("spline", "psf_3dcal.mat", (".mat",)),
    "picasso": _ExportFormat("spline", "psf_spline.hdf5", (".hdf5", ".h5")),
    "deconwolf": _ExportFormat("psf", "PSF.tif", _TIFF),
    "deconvolutionlab2": _ExportFormat("psf", "PSF.tif", _TIFF),
    "huygens": _ExportFormat("psf", "psf.ome.tif", _TIFF),
    "mirror": _ExportFormat("phase", "wavefront.tif", _TIFF),
    "slm": _ExportFormat("phase", "phase.png", (".png", ".bmp", *_TIFF)),
}
_PROGRAM_BY_SUFFIX = {".mat": "smap", ".hdf5": "picasso", ".h5": "picasso"}
_MAX_PSF_WIDTH_PIXELS = 255
_FIT_HELP = "A fit's folder or result.json. Or give the optics."
_Z_RANGE_HELP = "The molecules' range of true depth around --depth; -600nm,600nm by default."
_FOCUS_HELP = "Stage position from the paraxial focus at --depth; the best focus by default."
_NEGATE_HELP = "Write the correction to the wavefront."
_LIKE_HELP = "Match the voxels and size of this image to deconvolve."


@dataclasses.dataclass
class SplineFlags:
    HEADING = "Spline (smap, decode, picasso)"  # The title of this group of flags in --help.
    z_range: Annotated[
        Sequence[float] | None,
        tuple_option(_Z_RANGE_HELP, "LOW,HIGH", parse_length, "-600nm,600nm"),
    ] = None
    size: Annotated[int | None, option("The width in pixels; must exceed the fitter's box.")] = None
    focus: Annotated[float | None, length_option(_FOCUS_HELP)] = None


@dataclasses.dataclass
class PhaseFlags:
    HEADING = "Phase (mirror, slm)"
    diameter: Annotated[int | None, option("Pupil diameter in pixels; 256 by default.")] = None
    negate: Annotated[bool | None, option(_NEGATE_HELP, "--negate")] = None


@flags.with_flag_groups
def export(
    fit: Annotated[Path | None, typer.Argument(help=_FIT_HELP)] = None,
    *,
    optics: OpticsFlags,
    voxels: VoxelFlags,
    modality: flags.ModalityFlags,
    spline: SplineFlags,
    phase: PhaseFlags,
    program: Annotated[str | None, option(f"The program: {', '.join(_FORMATS)}.", "--for")] = None,
    output: Annotated[Path | None, output_option("The file to write.")] = None,
    like: Annotated[Path | None, option(_LIKE_HELP, heading="Voxels")] = None,
    shape: flags.GridShape = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write a fitted or simulated PSF for another program, or its phase for a mirror or an SLM.

    With a fit, --depth and --n-sample give the PSF that the fitted pupil has inside your sample.
    """
    suffix = output.suffix.lower() if output else ""
    program = (program or _PROGRAM_BY_SUFFIX.get(suffix, "")).lower()
    if program not in _FORMATS:
        raise ValueError(f"Say which program the file is for, with --for: {', '.join(_FORMATS)}.")
    kind, default_name, suffixes = _FORMATS[program]
    output = output or Path(default_name)
    psf_flags = {"like": like, "shape": shape} | vars(modality)
    flags_by_kind = {"spline": vars(spline), "phase": vars(phase), "psf": psf_flags}
    for other_kind, values in flags_by_kind.items():
        if other_kind != kind and (unused := [*map(setup.flag_for, setup.without_none(values))]):
            raise ValueError(f"--for {program} has no use for {unused[0]}. Leave it out.")
    if output.suffix.lower() not in suffixes:
        raise ValueError(f"For {program}, end {output} in {' or '.join(suffixes)}.")
    check_writable([output], overwrite)
    enable_compilation_cache()
    if fit is not None:
        setup.reject_optics_flags(dataclasses.replace(optics, depth=None, n_sample=None), str(fit))
    exporter = _Exporter(output, fit and setup.load_single_fit(fit), optics, voxels, overwrite)
    if kind == "spline":
        description = exporter.write_spline(spline)
    elif kind == "phase":
        description = exporter.write_phase(phase, wrap=program == "slm")
    else:
        description = exporter.write_psf(modality, like, shape, ome=program == "huygens")
    print_lines(f"Wrote {output}: {description}.")


@dataclasses.dataclass
class _Exporter:
    """Writes a fit, or else the optics in the flags. Each `write_` method returns a description."""

    output: Path
    fit: "dp.FitResult | None"
    optics: OpticsFlags
    voxels: VoxelFlags
    overwrite: bool

    def _build_optics(self, required: setup.RequiredValues) -> "tuple[dp.Microscope, dp.Pupil]":
        from ..jobs._write_spline import microscope_in_sample

        if self.fit is None:
            return setup.build_optics(self.optics, required)
        microscope = microscope_in_sample(self.fit, self.optics.depth, self.optics.n_sample)
        return microscope, self.fit.pupil

    def write_spline(self, spline: SplineFlags) -> str:
        from ..jobs._write_spline import single_plane_model

        optics, pixel = self.optics, self.voxels.pixel
        options = setup.without_none(dict(vars(spline), z_step=self.voxels.z_step))
        if self.fit is None:
            # The PSF model has one plane, at `focus` or the best focus, so the z step is a placeholder.
            required = setup.RequiredValues(optics, VoxelFlags(pixel, z_step=1.0))
            microscope, pupil = self._build_optics(required)
            focus = options.pop("focus", None)
            source = single_plane_model(microscope, pupil, required.spacing[1:], focus)
        else:
            microscope, source = self.fit.microscope, self.fit
            options.update(depth=optics.depth, n_sample=optics.n_sample, pixel=pixel)
        dp.write_spline(self.output, source, **options, overwrite=self.overwrite)
        depth = float(microscope.depth) if optics.depth is None else optics.depth
        advice = "set the program's factor for the index mismatch to 1"
        return f"z is the true depth about {depth:g} µm from the coverslip, so {advice}"

    def write_phase(self, phase: PhaseFlags, wrap: bool) -> str:
        from ..jobs._export import export_phase

        # The phase does not depend on the voxel size, so that is only a placeholder.
        required = setup.RequiredValues(self.optics, VoxelFlags(pixel=1.0, z_step=1.0))
        microscope, pupil = self._build_optics(required)
        pixels, sign = 256 if phase.diameter is None else phase.diameter, -1 if phase.negate else 1
        export_phase(self.output, microscope, pupil, pixels, sign, wrap, self.overwrite)
        unit = f"256 grey levels to {1e3 * float(microscope.wavelength):.0f} nm" if wrap else "µm"
        return f"the optical path in {unit}, over a pupil {pixels} pixels wide"

    def write_psf(
        self,
        settings: flags.ModalityFlags,
        like: Path | None,
        shape: Sequence[int] | None,
        ome: bool,
    ) -> str:
        """Write a PSF image that suits the image at `like`, as OME-TIFF if `ome` is true."""
        from ..io._volumes import VolumeSeries
        from ..jobs._export import export_psf

        # This reads the image's metadata, without picking a channel, time point, scene or axes.
        fit, image = self.fit, like and VolumeSeries.from_file(like, None, None, None, None)
        if image and not (fit or self.optics.wavelength) and len(set(image.wavelengths)) > 1:
            raise ValueError(f"{like} has several colours. Say which one with --wavelength.")
        required = setup.RequiredValues(self.optics, self.voxels, image)
        microscope, pupil = self._build_optics(required)
        if fit and image and (missing := required.missing & {"pixel", "z_step"}):
            flag = setup.flag_for(min(missing))
            raise ValueError(f"{like} does not state its voxels. Give {flag}.")
        # Without an image to match, a fit gives the voxel size, unless flags override it.
        spacing = setup.fit_spacing(fit, self.voxels) if fit and not image else required.spacing
        if image and not shape:
            # Each plane of the image gets light from every other, so the PSF is twice as deep.
            planes, *sides = image.shape
            shape = 2 * planes - 1, *(min(2 * side - 1, _MAX_PSF_WIDTH_PIXELS) for side in sides)
        modality = setup.optional_modality(settings, None if fit else self.optics)
        # `modality` is None if no flag describes one. Then the fit's applies, or else widefield.
        modality = modality or (fit.modality if fit else dp.Modality())
        grid = dp.Grid(shape or setup.DEFAULT_SHAPE, spacing)
        grid = export_psf(self.output, microscope, pupil, modality, grid, ome, self.overwrite)
        return setup.describe_grid(grid)
