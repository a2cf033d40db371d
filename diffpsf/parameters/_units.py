"""Units in which a step of one changes the PSF about equally, whichever value takes it."""

import numpy as np

from ..methods._base import Method
from ..methods._model import Sampled
from ..methods.planning._room import is_index
from ..numerics._arrays import abs2, concrete, on_host
from ..numerics._leaves import named_leaves, named_parts, with_leaves
from ..optics._field import pupil_field
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._selection import Free

_STEP = 1e-6
_LARGEST = {
    "tilt": 0.05,
    "thickness": 100.0,
    "design_thickness": 100.0,
    "working_distance": 100.0,
    "depth": 20.0,
    "zernike": 0.3,
    "transmission_s": 5.0,
    "transmission_p": 5.0,
}
_LARGEST_INDEX = 0.1
_LARGEST_SHARE = 0.1
"""Of the NA and the wavelength, which scale the whole PSF."""
_STEP_RADIUS = 0.2
_OTHER_UNITS = {
    "phase": 1.0,
    "blur_variance": 0.01,
    "drift": 0.05,
    "z_scale": 0.1,
    "pixel_scale": 0.1,
}


def unit_of(model: Sampled, free: Free) -> np.ndarray:
    path = free.paths[0]
    for prefix, method in named_parts(model, Method).items():
        if path.startswith(prefix) and (optics := on_host((method.microscope, method.pupil))):
            return np.asarray(_beam_unit(*optics, path.removeprefix(prefix)))
    return _modality_unit(free.kind, np.asarray(concrete(named_leaves(model)[path])))


def _beam_unit(scope: Microscope, pupil: Pupil, path: str) -> np.ndarray:
    """For a leaf of optics on the host: what changes the pupil field by a radian RMS.

    A value with little effect, such as the depth in a matched sample, gets a plausible size instead.
    """
    optics = {"microscope": scope, "pupil": pupil}
    value, kind = named_leaves(optics)[path], path.rpartition(".")[2]
    if kind == "pixelwise":
        return np.sqrt(2 * np.mean(value**2))
    if "masks" in path:
        moved = with_leaves(optics, {path: value + _STEP})["pupil"]
        if not np.array_equal(moved.steps, pupil.steps):
            return np.array(_STEP_RADIUS)
    if kind in ("na", "wavelength"):
        largest = _LARGEST_SHARE * value
    elif is_index(kind):
        largest = _LARGEST_INDEX
    else:
        largest = _LARGEST[kind] if kind in _LARGEST else np.maximum(abs(value), 1.0)

    # The outermost light is left out, since its slopes are unbounded at a critical angle.
    radius = scope.effective_na * np.sqrt(0.97 * (np.arange(24) + 0.5) / 24)
    s = radius[:, None] * np.exp(2j * np.pi * (np.arange(37) + 0.5) / 37)

    def field(changed: np.ndarray) -> np.ndarray:
        at = with_leaves(optics, {path: changed})
        values = pupil_field(at["microscope"], at["pupil"], s.real, s.imag).ravel()
        return values / np.linalg.norm(values)

    here, slopes = field(value), np.zeros(value.shape)
    for index in np.ndindex(value.shape):
        moved = value.copy()
        moved[index] += _STEP
        change = (field(moved) - here) / _STEP
        # A factor on the whole pupil changes no PSF.
        slopes[index] = np.sqrt(abs2(change - here * np.vdot(here, change)).sum())
    return 1 / np.maximum(slopes, 1 / largest)


def _modality_unit(kind: str, value: np.ndarray) -> np.ndarray:
    """For a modality's own leaf, such as a pinhole."""
    if kind in ("wavelength", "wavelengths", "n"):
        return _LARGEST_SHARE * value
    if kind in ("pinhole", "pitch", "saturation", "waist", "weights") and value.any():
        return np.array(0.5 * np.abs(value).mean())
    return np.array(_OTHER_UNITS.get(kind, 0.3))
