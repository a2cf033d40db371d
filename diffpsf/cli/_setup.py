"""From flags and a file's metadata to the library's objects."""

import types
from collections.abc import Mapping

import diffpsf as dp

from .._types import Parsed
from ..io._units import parse_length
from . import _optics_text as text
from ._flags import ModalityFlags, OpticsFlags, VoxelFlags

_EXAMPLES = {
    "na": "1.4",
    "wavelength": "520nm",
    "n_immersion": "1.518",
    "pixel": "65nm",
    "z_step": "100nm",
}
DEFAULT_SHAPE = (65, 127, 127)


def flag(name: str) -> str:
    return "--modality" if name == "name" else "--" + name.replace("_", "-")


class Inputs:
    """The five values that nothing may assume, each from its flag or else from the file."""

    def __init__(self, optics: OpticsFlags, voxels: VoxelFlags, file: Parsed = None) -> None:
        spacing = getattr(file, "spacing", (None, None, None))
        stated = {name: getattr(file, name, None) for name in ("na", "wavelength", "n_immersion")}
        stated |= {"pixel": spacing[1:] if all(spacing[1:]) else None, "z_step": spacing[0]}
        flags = vars(optics) | vars(voxels)
        flags["pixel"] = None if voxels.pixel is None else (voxels.pixel, voxels.pixel)
        self.values: dict[str, Parsed] = {}
        self.sources: dict[str, str] = {}
        for name, in_file in stated.items():
            if flags[name] is not None:
                differs = in_file is not None and _show(name, in_file) != _show(name, flags[name])
                source = flag(name) + (
                    f" (the file says {_show(name, in_file)})" if differs else ""
                )
                self.values[name], self.sources[name] = flags[name], source
            elif in_file is not None:
                self.values[name], self.sources[name] = in_file, "the file"

    @property
    def missing(self) -> set[str]:
        return set(_EXAMPLES) - set(self.values)

    def require(self, context: str = "") -> None:
        if self.missing:
            voxel = {"pixel", "z_step"}
            kinds = ["optics"] * bool(self.missing - voxel) + ["voxel size"] * bool(
                self.missing & voxel
            )
            flags = " ".join(
                f"{flag(n)} {value}" for n, value in _EXAMPLES.items() if n in self.missing
            )
            raise ValueError(
                f"Missing {' and '.join(kinds)}{context}. Give your own values for: {flags}"
            )

    @property
    def spacing(self) -> tuple[float, float, float]:
        return self.values["z_step"], *self.values["pixel"]

    def rows(self) -> list[tuple[str, str, str]]:
        """Name, value and source of each."""
        return [
            (name, _show(name, self.values[name]), f"from {self.sources[name]}")
            if name in self.values
            else (name, "unknown", f"give {flag(name)}")
            for name in _EXAMPLES
        ]


def _show(name: str, value: Parsed) -> str:
    if name == "pixel":
        return " × ".join(dict.fromkeys(f"{1e3 * size:.6g}" for size in value)) + " nm"
    return f"{1e3 * value:.6g} nm" if name in ("wavelength", "z_step") else f"{value:g}"


def given(values: Mapping[str, Parsed]) -> dict[str, Parsed]:
    return {name: value for name, value in values.items() if value is not None}


def microscope(flags: OpticsFlags, inputs: Inputs, with_coverslip: bool = False) -> "dp.Microscope":
    glass = {
        "n": flags.coverslip_n,
        "thickness": flags.coverslip_thickness,
        "design_thickness": flags.design_thickness,
        "tilt": flags.tilt,
        "design_n": flags.design_coverslip_n,
    }
    plain = "n_sample", "depth", "supercritical", "design_n_immersion", "working_distance"
    return dp.Microscope(
        *(inputs.values[name] for name in ("na", "wavelength", "n_immersion")),
        polarization=text.polarization(flags.polarization or "unpolarized"),
        coverslip=dp.Coverslip(**given(glass)) if given(glass) or with_coverslip else None,
        layers=[*map(text.layer, flags.layer or ())],
        dipole=None if flags.dipole is None else text.dipole(flags.dipole),
        **given({name: getattr(flags, name) for name in plain}),
    )


def pupil(flags: OpticsFlags, wavelength: float) -> "dp.Pupil":
    """The table's modes are overridden by those given one by one."""
    modes: dict[Parsed, float] = {}
    if flags.pupil is not None:
        table = dp.read_pupil(flags.pupil, wavelength)
        modes = dict(zip(map(str, table.modes), table.zernike.tolist(), strict=True))
    for mode, value in text.terms(flags.zernike, "--zernike", "MODE=LENGTH, like 6=50nm"):
        modes[mode.lstrip("Zz")] = parse_length(value)
    amplitude = text.terms(flags.amplitude, "--amplitude", "MODE=NUMBER, like 4=-0.1")
    return dp.Pupil(
        modes,
        {mode.lstrip("Zz"): text.number(value, "--amplitude") for mode, value in amplitude},
        flags.transmission_s or (),
        flags.transmission_p or (),
        text.pupil_image(flags.phase_image, flags.amplitude_image),
        [*map(text.mask, flags.pupil_mask or ())],
    )


def refuse_optics(flags: OpticsFlags, instead: str) -> None:
    """Optics given beside a saved fit or PSF would be ignored."""
    if names := list(given(vars(flags))):
        raise ValueError(
            f"{instead} brings its own optics, so leave out {flag(names[0])}. To put a fit's "
            "wavefront into other optics, use --pupil with its zernike.csv."
        )


def modality(flags: ModalityFlags, optics: OpticsFlags | None) -> "dp.Modality":
    if flags.name == "two-photon" and optics is not None and optics.wavelength is None:
        raise ValueError(
            "For two-photon, give the laser's wavelength as --wavelength, such as 920nm."
        )
    return dp.Modality(flags.name or "widefield", *list(vars(flags).values())[1:])


def given_modality(flags: ModalityFlags, optics: OpticsFlags | None) -> "dp.Modality | None":
    """None if no flag speaks of it."""
    return modality(flags, optics) if any(vars(flags).values()) else None


def stated_by(volumes: Parsed) -> Parsed:
    """What `Inputs` needs of an image's volumes. Its wavelength is the first that any channel states."""
    lasers = (c.excitation for c in volumes.stated if c.modality == "two-photon")
    wavelength = next(filter(None, [*lasers, *volumes.wavelengths]), None)
    return types.SimpleNamespace(**vars(volumes), wavelength=wavelength)


def single_fit(path: Parsed) -> "dp.FitResult":
    if isinstance(result := dp.load(path), dp.ChannelFit):
        raise ValueError(
            f"{path} holds several channels' fits. Give one, such as channel-{result.numbers[0]} in it."
        )
    return result


def fit_spacing(result: "dp.FitResult", voxels: VoxelFlags) -> tuple:
    """The voxels of a fit's own PSF, but for those that the flags give."""
    from ..report._outputs import export_grid

    dz, dy, dx = export_grid(result).spacing
    pixel = (dy, dx) if voxels.pixel is None else (voxels.pixel, voxels.pixel)
    return dz if voxels.z_step is None else voxels.z_step, *pixel


def describe(grid: "dp.Grid") -> str:
    voxel = " × ".join(f"{1e3 * step:.4g}" if step else "uneven" for step in grid.spacing)
    return f"{' × '.join(map(str, grid.shape))} voxels of {voxel} nm"


def method(name: str) -> Parsed:
    from ..methods._catalogue import METHODS

    by_spelling = {key.lower(): value for key, value in METHODS.items()}
    if (found := by_spelling.get(name.lower().replace("-", "").replace("_", ""))) is None:
        raise ValueError(f"--method {name!r} is unknown. Choose from {', '.join(METHODS)}.")
    return found


def focused_grid(
    scope: "dp.Microscope",
    pupil: "dp.Pupil",
    shape: Parsed,
    spacing: tuple,
    recentre: bool = True,
    z: Parsed = None,
) -> tuple["dp.Grid", float]:
    """The grid about the focus, which layers and pupil move away from z = 0, and that shift."""
    from ..metrics._focus import psf_centre

    if z is None:
        grid = dp.Grid(shape or DEFAULT_SHAPE, spacing)
    else:
        grid, spacing = dp.Grid(shape or DEFAULT_SHAPE[1:], spacing[1:], z=z), spacing[1:]
    if not (shift := psf_centre(scope, pupil) if recentre else 0.0):
        return grid, 0.0
    print(f"Focal shift: the brightest plane is at z = {shift:+.3f} µm, and is the middle plane.")
    return dp.Grid(grid.shape, spacing, z=grid.z + shift), shift
