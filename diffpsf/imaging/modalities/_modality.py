"""The usual set-up of each kind of microscope, built from one microscope and one pupil. Each beam's PSF
is computed by a `Method`, and the beams are then combined into one `Model`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from ..._types import Number, Numbers
from ...methods._base import Method
from ...methods._model import Model
from ...numerics._leaves import child_nodes, map_nodes
from ...optics._grid import Grid
from ...optics._masks import Vortex
from ...optics._microscope import Microscope, as_wavelength
from ...optics._pupil import Pupil
from ._confocal import Confocal, ImageScanning
from ._excitation import STED, FourPi, TwoPhoton
from ._light_sheet import GaussianSheet, LightSheet
from ._polychromatic import Polychromatic

_REQUIRED_SETTINGS = {
    "widefield": (),
    "confocal": ("excitation", "pinhole"),
    "two-photon": (),
    "ism": ("excitation",),  # image scanning microscopy
    "4pi": ("excitation", "pinhole"),
    "sted": ("excitation", "pinhole", "depletion", "sted_power"),
    "light-sheet": ("excitation", "sheet_waist"),
}
_PINHOLE_DETAILS = "pinhole_shape", "pinhole_offset"
_ALLOWED_DETAILS = {
    "confocal": _PINHOLE_DETAILS,
    # The square detector array has `detector_side` elements a side, `detector_pitch` Airy units apart.
    # Each element's image is moved back by the fraction `reassignment` of that element's offset.
    "ism": ("detector_side", "detector_pitch", "reassignment"),
    "4pi": (*_PINHOLE_DETAILS, "arm_phase"),  # the phase between the two opposed beams, in radians
    "sted": (*_PINHOLE_DETAILS, "depletion_masks"),
    # The sheet lies `sheet_offset` µm deeper than the focal plane. The emitter is `sheet_distance` µm
    # from the sheet's waist, along the beam.
    "light-sheet": ("sheet_offset", "sheet_distance"),
}
FITTABLE_MODALITIES = ("widefield", "confocal", "two-photon")  # Bead fits support these.


@dataclasses.dataclass(frozen=True)
class Modality:
    """A kind of microscope with its main settings, for `fit`, `deconvolve_file` and the command line.

    All beams share the microscope and the pupil, and lasers are circularly polarized. For any other
    set-up, compose `Confocal` and the rest directly.

    Attributes:
        name: "widefield", "confocal", "two-photon", "ism", "4pi", "sted" or "light-sheet". For
            "two-photon" the microscope's wavelength is the laser's; otherwise it is the emission's.
        excitation: The laser's wavelength in µm.
        pinhole: The pinhole's diameter in Airy units, 1 by default.
        depletion: The STED laser's wavelength in µm.
        sted_power: The STED laser's power in saturation intensities (`STED`'s argument `saturation`).
        sheet_waist: The light sheet's 1/e² half-thickness in µm.
    """

    name: str = "widefield"
    excitation: float | None = None
    pinhole: float | None = None
    depletion: float | None = None
    sted_power: float | None = None
    sheet_waist: float | None = None

    def __post_init__(self) -> None:
        if (required := _REQUIRED_SETTINGS.get(self.name)) is None:
            names = ", ".join(_REQUIRED_SETTINGS)
            raise ValueError(f"The modality {self.name!r} is unknown. Choose from {names}.")
        if self.pinhole is None and "pinhole" in required:
            object.__setattr__(self, "pinhole", 1.0)
        for setting in [field.name for field in dataclasses.fields(self)][1:]:
            value = getattr(self, setting)
            if (value is None) == (setting in required):
                verb = "needs" if value is None else "has no use for"
                raise ValueError(f"The {self.name} modality {verb} `{setting}=`.")
            if value is not None:
                object.__setattr__(self, setting, float(value))
            if value is not None and setting in ("excitation", "depletion"):
                as_wavelength(value)  # This only checks the value.

    @property
    def scans(self) -> bool:
        """Whether a focus is scanned, rather than an image recorded by a camera's pixels."""
        return self.name not in ("widefield", "light-sheet")

    def build(
        self,
        method: Callable[..., Method],
        scope: Microscope,
        grid: Grid,
        pupil: Pupil,
        focus: float = 0.0,
        details: Mapping[str, Any] | None = None,
        spectrum: tuple[Numbers, Numbers] | None = None,
        **options: object,
    ) -> Model:
        """Return the PSF model. `options` go to `method`, but a scan ignores `integrate_pixels`.

        `focus` is the z in µm of any light sheet. `spectrum` holds the emission's wavelengths and their
        weights. `details` go to `Confocal` and the rest, under the keys in `_ALLOWED_DETAILS`.
        """
        details = details or {}
        if unused := sorted(set(details) - set(_ALLOWED_DETAILS.get(self.name, ()))):
            key = unused[0]
            raise ValueError(f"The {self.name} modality has no use for {key}. Leave out `{key}=`.")

        def keywords(**keys: str) -> dict[str, Any]:  # Maps `details` to a constructor's arguments.
            return {argument: details[key] for argument, key in keys.items() if key in details}

        if self.scans:  # A scan samples points, whereas a camera integrates over its pixels.
            options.pop("integrate_pixels", None)

        def laser(wavelength: Number, pupil: Pupil = pupil) -> Method:
            return method(_at_laser_wavelength(scope, wavelength), grid, pupil, **options)

        if self.name == "two-photon":
            if spectrum is not None:
                raise ValueError("A two-photon PSF is the laser's, so leave out the spectrum.")
            return TwoPhoton(laser(scope.wavelength))
        emission = method(scope, grid, pupil, **options)
        if spectrum is not None:
            emission = Polychromatic(emission, *spectrum)
        if self.name == "widefield":
            return emission
        # Each modality has been checked to have its settings, so the zeros are never used.
        colour, pinhole = self.excitation or 0.0, self.pinhole or 0.0
        if self.name == "light-sheet":
            sheet = GaussianSheet(self.sheet_waist or 0.0, colour, scope.n_sample)
            offset = details.get("sheet_offset", 0.0) - focus
            return LightSheet(emission, sheet, offset, **keywords(distance="sheet_distance"))
        excitation = laser(colour)
        if self.name == "ism":
            detector = keywords(side="detector_side", pitch="detector_pitch")
            detector |= keywords(reassignment="reassignment")
            return ImageScanning(excitation, emission, **detector)
        if self.name == "4pi":
            excitation = FourPi(excitation, **keywords(phase="arm_phase"))
        opening = keywords(shape="pinhole_shape", offset="pinhole_offset")
        confocal = Confocal(excitation, emission, pinhole, **opening)
        if self.name != "sted":
            return confocal
        masks = *pupil.masks, *details.get("depletion_masks", [Vortex()])
        depletion = laser(self.depletion or 0.0, pupil.replace(masks=masks))
        return STED(confocal, depletion, self.sted_power or 0.0)

    def methods(self, model: Model) -> list[Method]:
        """Return each beam of a widefield, confocal or two-photon model, with the detection last."""
        return child_nodes([model], Method)

    def with_optics(self, model: Model, scope: Microscope, pupil: Pupil) -> Model:
        """Return a widefield, confocal or two-photon model with other optics, which may be traced."""
        laser = _at_laser_wavelength(scope, self.excitation or scope.wavelength)
        scopes = iter([laser, scope] if self.scans else [scope])
        return map_nodes(lambda part: part._with_optics(next(scopes), pupil), [model], Method)[0]

    def equivalent(self, scope: Microscope) -> Microscope:
        """Return a widefield microscope with the cut-off of this confocal or two-photon microscope."""
        if self.name == "widefield":
            return scope
        wavelength = 1 / (1 / scope.wavelength + 1 / (self.excitation or scope.wavelength))
        return scope.at_wavelength(wavelength)


def _at_laser_wavelength(scope: Microscope, wavelength: Number) -> Microscope:
    state = "circular" if scope.polarization == "unpolarized" else scope.polarization
    return scope.at_wavelength(jnp.asarray(wavelength, float)).with_polarization(state)


def as_modality(modality: object) -> Modality:
    if isinstance(modality, Modality):
        return modality
    if not isinstance(modality, str):
        raise ValueError(f"modality={modality!r} must be a name or a dp.Modality.")
    return Modality(modality)
