"""What can be read off any model, including a user's own: its beams, its optics and its modality."""

import copy
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from ...methods._base import Method
from ...methods._model import Model, integrates_pixels
from ...numerics._leaves import map_parts, named_leaves, named_parts, with_leaves
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ._confocal import Confocal, ImageScanning
from ._excitation import STED, FourPi, TwoPhoton
from ._light_sheet import GaussianSheet, LightSheet
from ._modality import Modality
from ._spectrum import Polychromatic

T = TypeVar("T")

MODALITIES = (
    Confocal,
    ImageScanning,
    STED,
    FourPi,
    TwoPhoton,
    LightSheet,
    GaussianSheet,
    Polychromatic,
)
_STAND_IN_INDEX, _STAND_IN_SLOPE = 1.5, 0.8
"""The latter is the largest tan(θ/2) of a microscope that stands in for a model without one."""


def map_methods(function: Callable[[Method], Method], model: T) -> T:
    """The model with `function` applied to the method of each of its beams."""
    return map_parts(function, [model], Method)[0]


def main_beam(model: Model) -> str | None:
    """The path of the detection's method, or else of the first one. None if the model has none."""
    return min(named_parts(model, Method), key=lambda path: "detection." not in path, default=None)


def main_optics(model: Model) -> tuple[Microscope, Pupil]:
    """Those of the `main_beam`. For a model without any, a perfect objective with its cut-offs."""
    if (path := main_beam(model)) is None:
        axial, lateral = (float(frequency) for frequency in model.cutoff)
        na = _STAND_IN_INDEX * np.sin(2 * np.arctan(min(2 * axial / lateral, _STAND_IN_SLOPE)))
        return Microscope(na, 0.5, _STAND_IN_INDEX).at_wavelength(
            np.array(2 * na / lateral)
        ), Pupil()
    method = named_parts(model, Method)[path]
    spectrum = named_parts(model, Polychromatic).get(path.removesuffix("model."))
    return (spectrum or method).microscope, method.pupil


def equivalent_microscope(model: Model) -> Microscope:
    """A widefield microscope with the model's lateral cut-off, and so with its scale of lengths."""
    scope = main_optics(model)[0]
    return scope.at_wavelength(2 * scope.rim / np.asarray(model.cutoff[1], float))


def _first(model: Model, kind: type[T]) -> T | None:
    return next(iter(named_parts(model, kind).values()), None)


def is_scanned(model: Model) -> bool:
    """Whether a focus is scanned, rather than an image recorded by a camera's pixels."""
    return any(_first(model, kind) for kind in (Confocal, ImageScanning, STED, FourPi, TwoPhoton))


def nearest_modality(model: Model) -> Modality:
    """The kind of microscope that the model is, with its main settings. It may leave details out."""

    def colour(part: Model) -> float:
        return round(float(main_optics(part)[0].wavelength), 6)

    confocal = _first(model, Confocal)
    pinhole = None if confocal is None else round(float(confocal.pinhole), 6)
    if sted := _first(model, STED):
        laser, power = colour((confocal or sted).excitation), float(sted.saturation)
        return Modality("sted", laser, pinhole, colour(sted.depletion), power)
    if four_pi := _first(model, FourPi):
        return Modality("4pi", colour(confocal.excitation if confocal else four_pi), pinhole)
    if array := _first(model, ImageScanning):
        return Modality("ism", colour(array.excitation))
    if confocal:
        return Modality("confocal", colour(confocal.excitation), pinhole)
    if sheet := _first(model, LightSheet):
        if isinstance(beam := sheet.beam, GaussianSheet):
            return Modality("light-sheet", float(beam.wavelength), sheet_waist=float(beam.waist))
        return Modality("light-sheet", colour(beam), sheet_waist=1 / float(beam.cutoff[1]))
    return Modality("two-photon" if _first(model, TwoPhoton) else "widefield")


def point_sampled(model: Model) -> Model:
    """The model without its methods' `integrate_pixels`."""
    if integrates_pixels(model := map_methods(Method._point_sampled, model)):
        raise ValueError(
            f"This {type(model).__name__} integrates over its pixels, which the model of a bead does "
            "itself. Give one that samples the PSF at points."
        )
    return model


def with_sampling_options(model: Model, max_aberration: float | None, oversample: float) -> Model:
    """The model with these options for its methods. They take effect with `model.on(grid)`."""

    def changed(method: Method) -> Method:
        method = copy.copy(method)
        object.__setattr__(method, "max_aberration", max_aberration)
        object.__setattr__(
            method,
            "oversample",
            max(oversample, method.oversample) if oversample > 1 else method.oversample,
        )
        return method

    return map_methods(changed, model)


def with_fitted_values(
    model: Model, beams: Mapping[str, tuple[Microscope, Pupil]], leaves: Mapping[str, Array]
) -> Model | None:
    """The model with these optics in its beams and these other leaves, or None if they do not match."""
    paths = list(named_parts(model, Method))
    own = {
        key: np.shape(leaf)
        for key, leaf in named_leaves(model).items()
        if not key.startswith(tuple(paths))
    }
    if set(paths) != set(beams) or own != {key: leaf.shape for key, leaf in leaves.items()}:
        return None
    optics = (beams[path] for path in paths)
    return map_methods(
        lambda method: method._with_optics(*next(optics)), with_leaves(model, leaves)
    )
