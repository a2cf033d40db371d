"""The most demanding pupil within the room that a model has been given."""

import jax
import numpy as np

from ...numerics._arrays import AnyArray, round_up
from ...numerics._leaves import named_leaves, with_leaves
from ...optics._grid import Grid
from ...optics._masks import Mask
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from . import _demands as demands
from ._limits import Limit
from ._room import Room

_SPARE_WAVEFRONT, _SPARE_MASK = 0.01, 0.1
"""The room that every plan has, in µm RMS and as a share of each value."""
_USUAL_ABERRATION = 0.05
_LEAST_TERM, _TERM_GROWTH = 0.05, 8.0
"""A polynomial factor adds its degree whatever its size, so it may grow far beyond its probe."""
_LARGEST_ANY_IMAGE = 64
"""Up to so many pixels a side, it costs little to sample a pixelwise pupil for any content."""


def hardest_wavefront(
    pupil: Pupil,
    given: Room,
    max_aberration: float | None,
    hardest: Microscope,
    grid: Grid,
    spare: float,
) -> tuple[AnyArray, tuple, float]:
    """Zernike coefficients, and the box and the distance from it that they stand for."""
    values, room = pupil.zernike, given["pupil.zernike"]
    if not pupil.modes:
        return values, ((), ()), 0.0
    fastest, weights = demands.fastest_modes(pupil.modes)
    size = float(np.linalg.norm(values * weights))
    usual = _USUAL_ABERRATION if max_aberration is None else max_aberration
    if size <= usual:
        # A ball about zero, whose radius takes few values, so that weak pupils share a plan.
        radius = max(usual, round_up(1e3 * (size + max(room, spare * _SPARE_WAVEFRONT)), 25) / 1e3)
        values = np.zeros_like(values)
    else:
        radius = max(room, spare * _SPARE_WAVEFRONT)
    along, _, across = demands.zone_foci(hardest, pupil, float(hardest.rim))
    defocus = (grid.z.min() + grid.z.max()) / 2 - along
    # A weaker wavefront is an easier one, unless it had cancelled some other phase.
    alone = max(np.abs(defocus).max(), np.abs(across).max()) * hardest.cutoff[0] < 1
    ends = np.stack([values, values * (not alone)])
    worst = values.copy()
    for i in fastest:
        worst[i] += np.copysign(radius, values[i] if abs(values[i]) > radius else defocus[-1])
    return worst, (tuple(ends.min(axis=0).tolist()), tuple(ends.max(axis=0).tolist())), radius


def hardest_pupil(
    pupil: Pupil, given: Room, to_be_trained: bool, zernike: np.ndarray, spare: float
) -> tuple[Pupil, list[Limit]]:
    """The pupil with this wavefront and all else at its hardest, and the limits on all else."""
    changes, limits = {"zernike": zernike}, []
    for name in ("amplitude", "transmission_s", "transmission_p"):
        values = getattr(pupil, name)
        least = np.maximum((abs(values) + given[f"pupil.{name}"]) / _TERM_GROWTH, _LEAST_TERM)
        changes[name] = np.where(abs(values) < least, least, values)
    if (image := pupil.pixelwise) is not None:
        rough = demands.roughness(image)
        trained = given["pupil.pixelwise"] or to_be_trained or not rough.any()
        if trained or max(image.shape) <= _LARGEST_ANY_IMAGE:
            # Noise has all the frequencies that an image can have.
            changes["pixelwise"] = np.random.default_rng(0).normal(0.25, 0.7, image.shape)
        else:
            limits.append(Limit.of("pixelwise", 0, 1.2 * rough, "the pixelwise pupil", "pixelwise"))
    masks = [_steepest(mask, given, i, spare) for i, mask in enumerate(pupil.masks)]
    changes |= {f"masks.{name}": leaf for name, leaf in named_leaves(masks).items()}
    hardest = with_leaves(pupil, changes)
    if len(terms := np.concatenate(demands.factor_terms(hardest))):
        names = "amplitude, transmission_s or transmission_p"
        limits.append(Limit.of("terms", 0, _TERM_GROWTH * terms, "the pupil's amplitude", names))
    if jax.tree.leaves(masks):
        slopes = np.array([demands.mask_slope(mask, zernike) for mask in masks])
        limits.append(Limit.of("masks", 0, 1.01 * slopes + 0.1, "a mask's slope", "masks"))
    return hardest, limits


def _steepest(mask: Mask, given: Room, index: int, spare: float) -> Mask:
    """The mask with each of its values at the end of its room that makes it steeper."""
    for name, value in named_leaves(mask).items():
        room = np.maximum(given[f"pupil.masks.{index}.{name}"], spare * _SPARE_MASK * abs(value))
        # A positive value may be a width, which must not reach zero.
        ends = (
            value + room,
            np.where(value > 0, np.maximum(value - room, value / 4), value - room),
        )
        options = [mask, *(with_leaves(mask, {name: end}) for end in ends)]
        options = [one for one in options if np.array_equal(one.steps, mask.steps)]
        mask = max(options, key=lambda one: float(demands.mask_slope(one, np.zeros(0))))
    return mask
