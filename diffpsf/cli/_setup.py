"""Building the library's objects from flags and from a file's metadata. Lengths are in µm."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import diffpsf as dp

from .._types import PartialSpacing
from ..io._units import parse_length
from . import _parsers as parsers
from ._flags import ModalityFlags, OpticsFlags, VoxelFlags

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from ..io._volumes import VolumeSeries

T = TypeVar("T")

DEFAULT_SHAPE = (65, 127, 127)  # The (z, y, x) voxels of a PSF.
_REQUIRED_EXAMPLES = {  # Each required value, with an example for the error message.
    "na": "1.4",
    "wavelength": "520nm",
    "n_immersion": "1.518",
    "pixel": "65nm",
    "z_step": "100nm",
}


def flag_for(field: str) -> str:
    """Return the flag that sets a field of a dataclass of flags. The field "name" is the modality's."""
    return "--modality" if field == "name" else "--" + field.replace("_", "-")


def without_none(values: Mapping[str, T | None]) -> dict[str, T]:
    return {name: value for name, value in values.items() if value is not None}


class RequiredValues:
    """The five values that have no safe default, each from its flag or else from the file.

    `values` holds those that are known, and `sources` says where each came from. A file's pixels need
    not be square, so `values` has their size along x as "pixel" and along y as "pixel_y".
    """

    def __init__(
        self, optics: OpticsFlags, voxels: VoxelFlags, file: "dp.Stack | VolumeSeries | None" = None
    ) -> None:
        in_file = {} if file is None else _metadata(file)
        flags = vars(optics) | vars(voxels) | {"pixel_y": voxels.pixel}
        in_flags = without_none({name: flags[name] for name in (*_REQUIRED_EXAMPLES, "pixel_y")})
        self.values: dict[str, float] = in_file | in_flags
        self.sources: dict[str, str] = {}
        for name in filter(self.values.__contains__, _REQUIRED_EXAMPLES):
            self.sources[name] = flag_for(name) if name in in_flags else "the file"
            if name in in_file and _with_unit(name, in_file) != _with_unit(name, self.values):
                self.sources[name] += f" (the file says {_with_unit(name, in_file)})"

    @property
    def missing(self) -> set[str]:
        return set(_REQUIRED_EXAMPLES) - set(self.values)

    def require_all(self, where: str = "") -> None:
        """Raise if a value is missing. `where` enters the message, as in " in beads.tif"."""
        if missing := [item for item in _REQUIRED_EXAMPLES.items() if item[0] in self.missing]:
            kinds = {"voxel size" if n in ("pixel", "z_step") else "optics" for n, _ in missing}
            flags = " ".join(f"{flag_for(name)} {example}" for name, example in missing)
            subject = " and ".join(sorted(kinds))
            raise ValueError(f"Missing {subject}{where}. Give your own values for: {flags}")

    @property
    def spacing(self) -> tuple[float, float, float]:
        return self.values["z_step"], self.values["pixel_y"], self.values["pixel"]

    def spacing_or(self, fallback: PartialSpacing = (None, None, None)) -> PartialSpacing:
        """Return (dz, dy, dx), with unknown steps taken from `fallback`, where they may be None too."""
        return tuple(map(self.values.get, ("z_step", "pixel_y", "pixel"), fallback))

    def table_rows(self) -> list[tuple[str, str, str]]:
        """Return each value's name, its size with a unit, and its source."""
        return [
            (name, _with_unit(name, self.values), f"from {self.sources[name]}")
            if name in self.values
            else (name, "unknown", f"give {flag_for(name)}")
            for name in _REQUIRED_EXAMPLES
        ]


def _metadata(file: "dp.Stack | VolumeSeries") -> dict[str, float]:
    """Return the required values that a file states. The wavelength is the first in any channel."""
    if isinstance(file, dp.Stack):
        wavelength = file.wavelength
    else:  # A `VolumeSeries` describes the channels and time points of a file without reading them.
        lasers = [c.excitation for c in file.channel_metadata if c.modality == "two-photon"]
        wavelength = next(filter(None, [*lasers, *file.wavelengths]), None)
    dz, dy, dx = file.spacing
    optics = {"na": file.na, "wavelength": wavelength, "n_immersion": file.n_immersion}
    pixels = {"pixel_y": dy, "pixel": dx} if dy and dx else {}
    return without_none(optics | {"z_step": dz} | pixels)


def _with_unit(name: str, values: Mapping[str, float]) -> str:
    if name in ("na", "n_immersion"):
        return f"{values[name]:g}"
    keys = ("pixel_y", "pixel") if name == "pixel" else (name,)
    return " × ".join(dict.fromkeys(f"{1e3 * values[key]:.6g}" for key in keys)) + " nm"


def build_microscope(
    flags: OpticsFlags, required: RequiredValues, force_coverslip: bool = False
) -> "dp.Microscope":
    """Return the microscope. It has a coverslip if a flag describes one, or with `force_coverslip`."""
    actual = {"n": flags.coverslip_n, "thickness": flags.coverslip_thickness, "tilt": flags.tilt}
    design = {"design_thickness": flags.design_thickness, "design_n": flags.design_coverslip_n}
    coverslip = without_none(actual | design)
    passed_on = "n_sample", "depth", "supercritical", "design_n_immersion", "working_distance"
    return dp.Microscope(
        *(required.values[name] for name in ("na", "wavelength", "n_immersion")),
        polarization=parsers.parse_polarization(flags.polarization or "unpolarized"),
        coverslip=dp.Coverslip(**coverslip) if coverslip or force_coverslip else None,
        layers=[*map(parsers.parse_layer, flags.layer or ())],
        dipole=None if flags.dipole is None else parsers.parse_dipole(flags.dipole),
        **without_none({name: getattr(flags, name) for name in passed_on}),
    )


def build_pupil(flags: OpticsFlags, wavelength: float) -> "dp.Pupil":
    """Return the pupil that the flags describe. --zernike overrides the modes in --pupil's table."""
    phase, amplitude = {}, {}
    if flags.pupil is not None:
        table = dp.read_pupil(flags.pupil, wavelength)
        phase.update(zip(map(str, table.modes), table.zernike.tolist(), strict=True))
    split = parsers.split_assignments  # It takes the entries, and the flag and form for errors.
    for mode, value in split(flags.zernike, "--zernike", "MODE=LENGTH, like 6=50nm"):
        phase[mode.lstrip("Zz")] = parse_length(value)
    for mode, value in split(flags.amplitude, "--amplitude", "MODE=NUMBER, like 4=-0.1"):
        amplitude[mode.lstrip("Zz")] = parsers.parse_number(value, "--amplitude")
    transmissions = flags.transmission_s or (), flags.transmission_p or ()
    image = _read_pupil_image(flags.phase_image, flags.amplitude_image)
    masks = [*map(parsers.parse_mask, flags.pupil_mask or ())]
    return dp.Pupil(phase, amplitude, *transmissions, image, masks)


def _read_pupil_image(*paths: Path | None) -> "NDArray[np.complexfloating] | None":
    """Combine the images of the phase and of the amplitude, or return None if there is neither."""
    import numpy as np

    phase, amplitude = (path and dp.read_stack(path).data for path in paths)
    if not (shapes := {image.shape for image in (phase, amplitude) if image is not None}):
        return None
    if len(shapes) > 1 or shapes.pop()[0] > 1:
        raise ValueError("--phase-image and --amplitude-image must be single planes of one size.")
    if phase is not None and phase.dtype.kind != "f":
        phase = phase * (2 * np.pi / 256**phase.itemsize)  # The integers' range is one turn.
    phasor = np.exp(1j * (0 if phase is None else phase))
    return (phasor * (1 if amplitude is None else amplitude))[0]


def build_optics(flags: OpticsFlags, required: RequiredValues) -> "tuple[dp.Microscope, dp.Pupil]":
    required.require_all()
    microscope = build_microscope(flags, required)
    return microscope, build_pupil(flags, float(microscope.wavelength))


def reject_optics_flags(flags: OpticsFlags, source: str) -> None:
    """Raise if any optics flag is set, since the optics in `source` would silently override it."""
    if names := list(without_none(vars(flags))):
        raise ValueError(
            f"{source} brings its own optics, so leave out {flag_for(names[0])}. To put a fit's "
            "wavefront into other optics, use --pupil with its zernike.csv."
        )


def build_modality(flags: ModalityFlags, optics: OpticsFlags | None) -> "dp.Modality":
    """Return the modality, widefield by default. `optics` is None if a file supplies the optics."""
    if flags.name == "two-photon" and optics is not None and optics.wavelength is None:
        problem = "For two-photon, give the laser's wavelength as --wavelength, such as 920nm."
        raise ValueError(problem)
    return dp.Modality(**dict(vars(flags), name=flags.name or "widefield"))


def optional_modality(flags: ModalityFlags, optics: OpticsFlags | None) -> "dp.Modality | None":
    return build_modality(flags, optics) if any(vars(flags).values()) else None


def load_single_fit(path: Path) -> "dp.FitResult":
    result = dp.load(path)
    first = result.channels[0] if isinstance(result, dp.ChannelFit) else result
    if isinstance(first, dp.BeadWidths):
        raise ValueError(
            f"{path} holds only the beads' widths and positions, and no pupil from which to compute a "
            "PSF. Run `diffpsf fit` on small beads, without --widths-only."
        )
    if isinstance(result, dp.ChannelFit):
        example = f"channel-{result.numbers[0]}"  # `numbers` are those of the fitted channels.
        raise ValueError(f"{path} holds several channels' fits. Give one, such as {example} in it.")
    return first


def fit_spacing(result: "dp.FitResult", voxels: VoxelFlags) -> PartialSpacing:
    """Return the (dz, dy, dx) of the PSF that a fit exports, unless the flags override them."""
    from ..report._outputs import export_grid

    return RequiredValues(OpticsFlags(), voxels).spacing_or(export_grid(result).spacing)


def describe_grid(grid: "dp.Grid") -> str:
    voxel = " × ".join(f"{1e3 * step:.4g}" if step else "uneven" for step in grid.spacing)
    return f"{' × '.join(map(str, grid.shape))} voxels of {voxel} nm"


def find_method(name: str) -> "type[dp.Method]":
    from ..methods._catalogue import METHODS

    by_spelling = {key.lower(): value for key, value in METHODS.items()}
    if (method := by_spelling.get(name.lower().replace("-", "").replace("_", ""))) is None:
        raise ValueError(f"--method {name!r} is unknown. Choose from {', '.join(METHODS)}.")
    return method
