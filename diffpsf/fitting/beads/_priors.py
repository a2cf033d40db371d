"""Each parameter's label, whether it is free, and the prior that settles what the data leave open."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import ArrayLike

from ...imaging._bead_model import SECTIONING_KNEES
from ...imaging.modalities._inspection import main_optics
from ...inference._observations import padded_frame_count
from ...numerics._leaves import named_nodes
from ...numerics._zernike import noll_to_nm
from ...optics._pupil import Pupil
from ...parameters._selection import PLAUSIBLE_CHANGE, FreeGroup
from ...parameters._units import unit_of
from ._model import BeadParameters, LocalParameters, SharedParameters, field_exponents
from ._specification import FitSpecification

_WIDTH_BY_RADIAL_ORDER = (0.15, 0.15, 0.15, 0.1, 0.06, 0.03, 0.025, 0.012)
"""The prior width in µm RMS of a Zernike mode. The last entry also serves all higher orders. With
these widths, a dim bead or a small crop gives high modes large standard errors, not large values."""
_SPHERICAL_WIDTH_FACTOR = 2.0
"""Symmetric modes get a wider prior, because index mismatch and the objective's design cause them."""
_WIDTH_BY_KIND = PLAUSIBLE_CHANGE | {"amplitude": 0.15}
"""The prior width of each kind of optical parameter, such as "tilt": how far it may plausibly move."""
_BLUR_WIDTH, _POSITION_WIDTH = 0.2, 2.0
"""The prior widths of the blur's σ and of a bead's position. Their unit is the depth of focus along
z, and wavelength / NA laterally."""
_BACKGROUND_TREND_WIDTH_PER_PEAK = 0.05  # A trend is the background's change along z, y or x.
POSITIVE_KINDS = ("pinhole", "pitch", "saturation", "waist", "weights")
"""These must stay above zero: a confocal pinhole, a detector array's pitch, a STED beam's power, a light
sheet's thickness, and the weights of a spectrum."""


class BeadPrior(NamedTuple):
    """Independent Gaussians. A frozen parameter has the prior that would apply if it were freed."""

    mean: BeadParameters
    width: BeadParameters  # The standard deviations.
    free: BeadParameters  # True for each parameter that is fitted.

    @property
    def precision(self) -> np.ndarray:
        return self.free.vector / self.width.vector**2  # `vector` joins all arrays into one.

    def with_free(self, **is_free: bool) -> Self:
        """Return a copy in which the named shared parameters are free (True) or frozen (False)."""
        shared = self.free.shared
        masks = {name: np.full(getattr(shared, name).shape, is_free[name]) for name in is_free}
        return self._replace(free=self.free.replace(**masks))


def _optical_prior_width(spec: FitSpecification, free: FreeGroup, start: ArrayLike) -> ArrayLike:
    """Return the width for one free array of the PSF model, whose leaves have the dotted `paths`."""
    if free.phase_only:  # The array is a phase in radians, for each pixel of the pupil.
        return np.pi
    if pupil := named_nodes(spec.model, Pupil).get(free.paths[0].removesuffix("zernike")):
        n, m = np.array([noll_to_nm(j) for j in pupil.modes], int).reshape(-1, 2).T
        widths = np.take(_WIDTH_BY_RADIAL_ORDER, n, mode="clip")
        return widths * np.where(m == 0, _SPHERICAL_WIDTH_FACTOR, 1)
    in_optics = any(part in free.paths[0].split(".") for part in ("microscope", "pupil"))
    if in_optics and free.leaf_name in _WIDTH_BY_KIND:
        return _WIDTH_BY_KIND[free.leaf_name]
    # "reassignment" is a detector array's shift factor, and "phase" that of a mask or of 4Pi's arms.
    if in_optics or free.leaf_name in (*POSITIVE_KINDS, "wavelengths", "reassignment", "phase"):
        return 2 * unit_of(spec.model, free)  # The unit is the parameter's natural scale.
    # Nothing is known about a parameter of a user's class, so its prior is too wide to bias it.
    return 10 * np.maximum(np.abs(start), 1)


def initial_prior(
    spec: FitSpecification, planes_per_stack: Sequence[int], peak_photons: Sequence[float]
) -> tuple[BeadPrior, BeadParameters]:
    """Return the prior and each parameter's label, such as "bead 0.z". The peaks are one per bead."""
    # `effects` names the nuisance terms to fit, and `selection` the free arrays of the PSF model.
    model, effects, selection = spec.model, spec.acquisition_effects, spec.selection
    scope, pupil = main_optics(model)  # those of the detection beam, if there are several beams
    resolution = float(scope.wavelength / scope.rim)  # `rim` is the pupil's radius, usually the NA.
    lengths = np.array([spec.depth_of_focus, resolution, resolution])
    stacks = [f"stack[{i}]" for i in range(len(planes_per_stack))]
    beads, peaks = [f"bead {i}" for i in range(len(peak_photons))], np.array(peak_photons, float)
    planes = np.arange(padded_frame_count(max(planes_per_stack)))  # Padding avoids recompilation.

    def label(owners: list[str], pattern: str, keys: Iterable[str | int]) -> list[list[str]]:
        return [[f"{owner}.{pattern.format(key)}" for key in keys] for owner in owners]

    arrays = zip(selection.labels(model), selection.values(model), selection.free, strict=True)
    optics = [_group(name, x, _optical_prior_width(spec, free, x)) for name, x, free in arrays]
    powers = field_exponents(spec.field_order)  # The phase is a polynomial over the field of view.
    field = [[f"zernike[{j}]*y^{a}*x^{b}" for j in pupil.modes] for a, b in powers]
    # Sectioning lowers the log intensity by a sum of terms d² / (d² + knee²), where d is the defocus.
    blur, sectioning = (_BLUR_WIDTH * lengths[:2]) ** 2, np.square(SECTIONING_KNEES) + 1
    flicker_is_free = (planes < np.array(planes_per_stack)[:, None]) & ("flicker" in effects)
    trends = label(beads, "background[{}]", ("z", "zz", "y", "x"))  # "zz" is quadratic in z.
    trend_width = _BACKGROUND_TREND_WIDTH_PER_PEAK * peaks[:, None]
    shared = [  # Each group gives its labels, its mean, its width, and whether it is free.
        tuple(optics),
        _group(["blur_variance[z]", "blur_variance[xy]"], 0, blur, "blur" in effects),
        _group(field, 0, 0.05),
        _group("z_scale", 1, 0.2, "z_step" in effects),  # the true z step over the stated one
        _group("pixel_scale", 1, 0.3, free=False),  # the true pixel size over the stated one
        # If an input such as the NA is wrong by the factor exp(input_error), the pixel size and the
        # z step seem wrong by the `input_powers` of that factor.
        _group("input_error", 0, 0.6, free=False),
        _group(["input_powers[xy]", "input_powers[z]"], np.array([0, 1]), 1, free=False),
        _group([f"sectioning[{i}]" for i in range(4)], 0, sectioning, "sectioning" in effects),
        # Drift is the beads' lateral motion per µm of the scan. Bleaching is the fall of the log
        # intensity through a stack, and flicker is each plane's own change of the log intensity.
        _group(label(stacks, "drift[{}]", "yx"), 0, 0.05, "drift" in effects),
        _group([f"{stack}.bleaching" for stack in stacks], 0, 0.5, "flicker" in effects),
        _group(label(stacks, "flicker[{}]", planes.tolist()), 0, 0.05, flicker_is_free),
    ]
    local = [
        _group(label(beads, "{}", "zyx"), 0, _POSITION_WIDTH * lengths),
        _group([f"{bead}.log_photons" for bead in beads], 0, 2.0),
        _group([f"{bead}.background" for bead in beads], 0, peaks),
        _group(trends, 0, trend_width, "background" in effects),
    ]
    groups = BeadParameters(SharedParameters._make(shared), LocalParameters._make(local))
    structure = jax.tree.structure(groups, lambda node: isinstance(node, list))
    mean, width, free, labels = jax.tree.transpose(structure, None, groups)
    return BeadPrior(mean, width, free), labels


def _group(
    labels: object, mean: ArrayLike, width: ArrayLike, free: ArrayLike = True
) -> list[np.ndarray]:
    """Return the means, widths, free flags and labels of an array of parameters, all of one shape."""
    names = np.array(labels, dtype=object)
    numbers = np.asarray(mean, float), np.asarray(width, float), np.asarray(free, bool)
    return [*(np.broadcast_to(array, names.shape).copy() for array in numbers), names]
