"""Each parameter's label, whether it is free, and the prior that settles what the data leave open."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import ArrayLike

from ...imaging._bead_model import SECTIONING_KNEES
from ...imaging.modalities._anatomy import main_optics
from ...inference._observations import padded_frames
from ...numerics._leaves import named_leaves, named_parts
from ...numerics._zernike import noll_to_nm
from ...optics._pupil import Pupil
from ...parameters._selection import PLAUSIBLE, Free
from ...parameters._units import unit_of
from ._model import BeadParameters, Local, Shared, field_exponents
from ._specification import Specification

_WIDTH_BY_RADIAL_ORDER = (0.15, 0.15, 0.15, 0.1, 0.06, 0.03, 0.025, 0.012)
"""The RMS in µm to expect of a Zernike mode of each radial order, and of all above the last. With
these, a dim bead or a small crop gives high modes wide errors, and not large values."""
_SPHERICAL_FACTOR = 2.0
"""For symmetric modes, which index mismatch and the objective's design make."""
_WIDTHS = PLAUSIBLE | {"amplitude": 0.15}
_BLUR, _POSITION = 0.2, 2.0
"""In depths of focus along z, and in wavelength / NA across."""
_BACKGROUND_TREND = 0.05
"""As a share of the bead's peak."""
POSITIVE = ("pinhole", "pitch", "saturation", "waist", "weights")


class Prior(NamedTuple):
    """Independent Gaussians. A frozen parameter has the one that applies if it is freed."""

    mean: BeadParameters
    width: BeadParameters
    free: BeadParameters

    @property
    def precision(self) -> np.ndarray:
        return self.free.vector / self.width.vector**2

    def freeing(self, **flags: bool) -> Self:
        """With some shared fields free or frozen."""
        arrays = {
            name: np.full(getattr(self.free.shared, name).shape, flag)
            for name, flag in flags.items()
        }
        return self._replace(free=self.free.changed(**arrays))


def _optical_width(spec: Specification, free: Free, start: np.ndarray) -> ArrayLike:
    if free.phase_only:
        return np.pi
    if pupil := named_parts(spec.model, Pupil).get(free.paths[0].removesuffix("zernike")):
        orders, last = map(noll_to_nm, pupil.modes), len(_WIDTH_BY_RADIAL_ORDER) - 1
        return np.array(
            [
                _WIDTH_BY_RADIAL_ORDER[min(n, last)] * (1 if m else _SPHERICAL_FACTOR)
                for n, m in orders
            ]
        )
    if any(part in free.paths[0].split(".") for part in ("microscope", "pupil")):
        return _WIDTHS[free.kind] if free.kind in _WIDTHS else 2 * unit_of(spec.model, free)
    # Nothing is known of a user's own parameter, so its prior must not pull.
    is_known = free.kind in (*POSITIVE, "wavelengths", "reassignment", "phase")
    return 2 * unit_of(spec.model, free) if is_known else 10 * np.maximum(np.abs(start), 1)


def initial_prior(
    spec: Specification, stack_planes: Sequence[int], peaks: Sequence[float]
) -> tuple[Prior, BeadParameters]:
    """The prior and the labels, for stacks of so many planes and beads with these peaks in photons."""
    (scope, pupil), wanted, selection = main_optics(spec.model), spec.acquisition, spec.selection
    lengths = np.array([spec.depth_of_focus, *[float(scope.wavelength / scope.rim)] * 2])
    stacks = [f"stack[{i}]" for i in range(len(stack_planes))]
    beads, peak = [f"bead {i}" for i in range(len(peaks))], np.array(peaks, float)
    planes = np.arange(padded_frames(max(stack_planes)))

    def each(owners: list[str], pattern: str, keys: Sequence) -> list[list[str]]:
        return [[f"{owner}.{pattern.format(key)}" for key in keys] for owner in owners]

    starts = zip(
        selection.labels(spec.model), selection.values(spec.model), selection.free, strict=True
    )
    optics = tuple(
        _term(names, start, _optical_width(spec, one, start)) for names, start, one in starts
    )
    powers = field_exponents(spec.field_order)
    field = [[f"zernike[{j}]*y^{a}*x^{b}" for j in pupil.modes] for a, b in powers]
    blur, knees = (_BLUR * lengths[:2]) ** 2, np.square(SECTIONING_KNEES)
    flickers = (planes < np.array(stack_planes)[:, None]) & ("flicker" in wanted)
    trends = each(beads, "background[{}]", ("z", "zz", "y", "x"))
    shared = [
        optics,
        _term(["blur_variance[z]", "blur_variance[xy]"], 0, blur, "blur" in wanted),
        _term(field, 0, 0.05),
        _term("z_scale", 1, 0.2, "z_step" in wanted),
        _term("pixel_scale", 1, 0.3, False),
        _term("input_error", 0, 0.6, False),
        _term(["input_powers[xy]", "input_powers[z]"], np.array([0, 1]), 1, False),
        _term([f"sectioning[{i}]" for i in range(4)], 0, knees + 1, "sectioning" in wanted),
        _term(each(stacks, "drift[{}]", "yx"), 0, 0.05, "drift" in wanted),
        _term([f"{stack}.bleaching" for stack in stacks], 0, 0.5, "flicker" in wanted),
        _term(each(stacks, "flicker[{}]", planes.tolist()), 0, 0.05, flickers),
    ]
    local = [
        _term(each(beads, "{}", "zyx"), 0, _POSITION * lengths),
        _term([f"{bead}.log_photons" for bead in beads], 0, 2.0),
        _term([f"{bead}.background" for bead in beads], 0, peak),
        _term(trends, 0, _BACKGROUND_TREND * peak[:, None], "background" in wanted),
    ]
    terms = BeadParameters(Shared._make(shared), Local._make(local))
    *prior, labels = jax.tree.transpose(
        jax.tree.structure(terms, lambda node: isinstance(node, list)), None, terms
    )
    return Prior(*prior), labels


def _term(
    labels: object, mean: ArrayLike, width: ArrayLike, free: ArrayLike = True
) -> list[np.ndarray]:
    """One array of parameters: the prior's mean and width, whether each is free, and its label."""
    names = np.array(labels, dtype=object)
    numbers = np.asarray(mean, float), np.asarray(width, float), np.asarray(free, bool)
    return [*(np.broadcast_to(array, names.shape).copy() for array in numbers), names]


def estimator_arguments(spec: Specification, prior: Prior) -> dict[str, dict]:
    """`prior`, `frozen` and `bounds` as `fit_model` takes them."""
    mean, width, free = map(named_leaves, prior)
    positive = [i for i, one in enumerate(spec.selection.free) if one.kind in POSITIVE]
    return {
        "prior": {name: (mean[name], width[name]) for name in mean},
        "frozen": {name: ~np.asarray(flags, bool) for name, flags in free.items()},
        "bounds": {
            f"shared.optics.{i}": (1e-3 * prior.mean.shared.optics[i], None) for i in positive
        },
    }
