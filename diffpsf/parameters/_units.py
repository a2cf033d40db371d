"""Units for a model's fitted values, such that a step of one in any value changes the PSF equally."""

import numpy as np

from ..methods._base import Method
from ..methods._model import Sampled
from ..methods.planning._margin import is_refractive_index
from ..numerics._arrays import abs2, concrete_or_none, to_host
from ..numerics._leaves import named_leaves, named_nodes, replace_leaves
from ..optics._field import pupil_field
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._selection import FreeGroup

_FINITE_DIFFERENCE_STEP = 1e-6
_MAX_UNITS = {"tilt": 0.05, "zernike": 0.3, "depth": 20.0}  # by leaf name, in radians or µm
_MAX_UNITS |= {"transmission_s": 5.0, "transmission_p": 5.0}  # for s- and p-polarized light
_MAX_UNITS |= {"thickness": 100.0, "design_thickness": 100.0, "working_distance": 100.0}
_MAX_INDEX_UNIT = 0.1  # for a refractive index
_MAX_RELATIVE_UNIT = 0.1  # as a fraction of the NA or a wavelength, which both scale the whole PSF
_MASK_RADIUS_UNIT = 0.2
# These are the phase between a 4Pi's arms, a bead's blur in µm², and its drift per µm of the z scan.
_MODALITY_UNITS = {"phase": 1.0, "blur_variance": 0.01, "drift": 0.05}
_MODALITY_UNITS |= {"z_scale": 0.1, "pixel_scale": 0.1}  # the true voxel size over the stated one


def unit_of(model: Sampled, free: FreeGroup) -> np.ndarray:
    """Return the unit of one fitted array of a PSF model, in a shape that broadcasts against it."""
    path = free.paths[0]  # `paths` names the leaves that the array sets, such as "pupil.zernike".
    for prefix, method in named_nodes(model, Method).items():  # Each holds one beam's optics.
        # `to_host` returns the optics with NumPy leaves, or None if `jit` or `vmap` is tracing them.
        if path.startswith(prefix) and (optics := to_host((method.microscope, method.pupil))):
            return np.asarray(_optics_unit(*optics, path.removeprefix(prefix)))
    return _modality_unit(free.leaf_name, np.asarray(concrete_or_none(named_leaves(model)[path])))


def _optics_unit(scope: Microscope, pupil: Pupil, path: str) -> np.ndarray:
    """Return the step in a leaf that changes the pupil field by a radian RMS. Leaves must be NumPy.
    A value with little effect, such as the depth in an index-matched sample, gets a capped unit."""
    optics, step = {"microscope": scope, "pupil": pupil}, _FINITE_DIFFERENCE_STEP
    value, kind = np.asarray(named_leaves(optics)[path]), path.rpartition(".")[2]
    if kind == "pixelwise":  # This is a complex pupil image, as its real and imaginary parts.
        return np.sqrt(2 * np.mean(value**2))
    if "masks" in path:
        # Finite differences cannot see a change in `steps`, the radii at which the pupil's masks jump.
        moved = replace_leaves(optics, {path: value + step})["pupil"]
        if not np.array_equal(moved.steps, pupil.steps):
            return np.array(_MASK_RADIUS_UNIT)
    if kind in ("na", "wavelength"):
        max_unit = _MAX_RELATIVE_UNIT * value
    elif is_refractive_index(kind):
        max_unit = _MAX_INDEX_UNIT
    else:
        max_unit = _MAX_UNITS.get(kind, np.maximum(abs(value), 1.0))

    # The points stay inside the NA and all critical angles, at which derivatives are unbounded.
    radius = scope.effective_na * np.sqrt(0.97 * (np.arange(24) + 0.5) / 24)
    s = radius[:, None] * np.exp(2j * np.pi * (np.arange(37) + 0.5) / 37)  # pupil points, x + iy

    def normalized_field(leaf: np.ndarray) -> np.ndarray:
        changed = replace_leaves(optics, {path: leaf})
        field = np.ravel(pupil_field(changed["microscope"], changed["pupil"], s.real, s.imag))
        return field / np.linalg.norm(field)

    field, sensitivity = normalized_field(value), np.zeros(value.shape)
    for index in np.ndindex(value.shape):
        moved = value.copy()
        moved[index] += step
        change = (normalized_field(moved) - field) / step
        # A factor on the whole pupil does not change the PSF, so that direction is projected out.
        sensitivity[index] = np.sqrt(abs2(change - field * np.vdot(field, change)).sum())
    return 1 / np.maximum(sensitivity, 1 / max_unit)


def _modality_unit(kind: str, value: np.ndarray) -> np.ndarray:
    """Return the unit of a leaf that belongs to neither microscope nor pupil, such as a pinhole."""
    if kind in ("wavelength", "wavelengths", "n"):  # "n" is the index that a light sheet meets.
        return _MAX_RELATIVE_UNIT * value
    # The pitch is a detector array's, the saturation is STED's, and the weights are a spectrum's.
    if kind in ("pinhole", "pitch", "saturation", "waist", "weights") and value.any():
        return np.array(0.5 * np.abs(value).mean())
    return np.array(_MODALITY_UNITS.get(kind, 0.3))
