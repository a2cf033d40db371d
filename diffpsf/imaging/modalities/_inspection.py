"""Inspecting any PSF model, including a user's own, for its beams, its optics and its modality.

A "beam" is a `Method` inside the model, which computes one PSF from a microscope and a pupil. Its "path"
is the prefix of its leaves' names, such as "detection.". A model's `cutoff` is its highest (axial,
lateral) frequency in cycles/µm. `named_nodes(model, kind)` returns the parts of that class, by path.
"""

import copy
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from ...methods._base import Method
from ...methods._model import Model, integrates_pixels
from ...numerics._leaves import map_nodes, named_leaves, named_nodes, replace_leaves
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ._confocal import Confocal, ImageScanning
from ._excitation import STED, FourPi, TwoPhoton
from ._light_sheet import GaussianSheet, LightSheet
from ._modality import Modality
from ._polychromatic import Polychromatic

T = TypeVar("T")

_SCANNING = Confocal, ImageScanning, STED, FourPi, TwoPhoton
MODALITY_CLASSES = *_SCANNING, LightSheet, GaussianSheet, Polychromatic
# These two describe the microscope that stands in for a model without beams.
_DEFAULT_IMMERSION_INDEX, _MAX_TAN_HALF_ANGLE = 1.5, 0.8


def map_methods(function: Callable[[Method], Method], model: T) -> T:
    return map_nodes(function, [model], Method)[0]


def main_beam_path(model: Model) -> str | None:
    """Return the path of the detection beam, or else of the first beam, or None if there is no beam."""
    return min(named_nodes(model, Method), key=lambda path: "detection." not in path, default=None)


def main_optics(model: Model) -> tuple[Microscope, Pupil]:
    """Return the optics at `main_beam_path`, or else perfect optics with the model's cut-offs."""
    if (path := main_beam_path(model)) is None:
        axial, lateral = (float(frequency) for frequency in model.cutoff)
        half_angle = np.arctan(min(2 * axial / lateral, _MAX_TAN_HALF_ANGLE))
        na = _DEFAULT_IMMERSION_INDEX * np.sin(2 * half_angle)
        scope = Microscope(na, 0.5, _DEFAULT_IMMERSION_INDEX)
        return scope.at_wavelength(np.array(2 * na / lateral)), Pupil()
    method = named_nodes(model, Method)[path]
    # A `Polychromatic` holds its beam as `model`, and has the microscope at the mean wavelength.
    polychromatic = named_nodes(model, Polychromatic).get(path.removesuffix("model."))
    return (polychromatic or method).microscope, method.pupil


def equivalent_microscope(model: Model) -> Microscope:
    """Return a widefield microscope with the model's lateral cut-off, and so with its resolution."""
    scope, _ = main_optics(model)  # `scope.rim` is the NA at which the pupil ends.
    return scope.at_wavelength(2 * scope.rim / np.asarray(model.cutoff[1], float))


def _first_part(model: Model, kind: type[T]) -> T | None:
    return next(iter(named_nodes(model, kind).values()), None)


def is_scanned(model: Model) -> bool:
    """Return whether a focus is scanned, rather than an image recorded by a camera's pixels."""
    return any(_first_part(model, kind) for kind in _SCANNING)


def nearest_modality(model: Model) -> Modality:
    """Return the kind of microscope that the model is, with its main settings but not every detail."""

    def wavelength_of(part: Model) -> float:
        return round(float(main_optics(part)[0].wavelength), 6)

    confocal = _first_part(model, Confocal)
    pinhole = None if confocal is None else round(float(confocal.pinhole), 6)
    if sted := _first_part(model, STED):
        # The STED laser's `power` is in units of the saturation intensity.
        laser, power = wavelength_of((confocal or sted).excitation), float(sted.saturation)
        return Modality("sted", laser, pinhole, wavelength_of(sted.depletion), power)
    if four_pi := _first_part(model, FourPi):
        return Modality("4pi", wavelength_of(confocal.excitation if confocal else four_pi), pinhole)
    if detector_array := _first_part(model, ImageScanning):
        return Modality("ism", wavelength_of(detector_array.excitation))  # ISM is image scanning.
    if confocal:
        return Modality("confocal", wavelength_of(confocal.excitation), pinhole)
    if sheet := _first_part(model, LightSheet):
        if isinstance(beam := sheet.beam, GaussianSheet):
            return Modality("light-sheet", float(beam.wavelength), sheet_waist=float(beam.waist))
        return Modality("light-sheet", wavelength_of(beam), sheet_waist=1 / float(beam.cutoff[1]))
    return Modality("two-photon" if _first_part(model, TwoPhoton) else "widefield")


def point_sampled(model: Model) -> Model:
    """Return the model with all its beams sampling each pixel's centre, not integrating its area."""
    if integrates_pixels(model := map_methods(Method._point_sampled, model)):
        raise ValueError(
            f"This {type(model).__name__} integrates over its pixels, which the model of a bead does "
            "itself. Give one that samples the PSF at points."
        )
    return model


def with_sampling_options(model: Model, max_aberration: float | None, oversample: float) -> Model:
    """Set the largest wavefront error (µm RMS) that the beams must resolve, and a factor on their sample
    counts. The counts are fixed when a model is built, so this acts from the next `model.on(grid)`."""

    def with_options(method: Method) -> Method:
        method = copy.copy(method)
        object.__setattr__(method, "max_aberration", max_aberration)
        if oversample > 1:
            object.__setattr__(method, "oversample", max(oversample, method.oversample))
        return method

    return map_methods(with_options, model)


def with_fitted_values(
    model: Model, beams: Mapping[str, tuple[Microscope, Pupil]], leaves: Mapping[str, Array]
) -> Model | None:
    """Return the model with these beams and other leaves, or None if their names or shapes differ."""
    paths = tuple(named_nodes(model, Method))
    all_leaves = named_leaves(model).items()
    shapes = {key: np.shape(leaf) for key, leaf in all_leaves if not key.startswith(paths)}
    if set(paths) != set(beams) or shapes != {key: leaf.shape for key, leaf in leaves.items()}:
        return None
    optics = (beams[path] for path in paths)
    return map_methods(lambda beam: beam._with_optics(*next(optics)), replace_leaves(model, leaves))
