"""The most demanding optics that a method's sample counts must resolve, and their pupil.

A method's sample counts are fixed when it is built. They must suffice while each parameter stays within
its margin, which the user sets and `margin[path]` returns. Parameters also get a small default
margin, the "slack", so that small changes need no new counts. An argument `slack=0` switches that off.
The pupil coordinate is s = n sin θ (cos φ, sin φ), and |s| ends at `scope.rim`, the usable NA.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from ...numerics._arrays import abs2, round_up
from ...numerics._leaves import named_leaves, replace_leaves
from ...optics._field import pupil_field
from ...optics._grid import Grid
from ...optics._masks import Mask
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ...optics._stratified import layer_path, trace_rays
from . import _criteria as criteria
from ._limits import Limit
from ._margin import SamplingMargin

ZernikeBox = tuple[tuple[float, ...], tuple[float, ...]]
"""The lowest and the highest value of each Zernike coefficient."""

_WAVEFRONT_SLACK_RMS = 0.01
_MASK_SLACK_FRACTION = 0.1
_DEFAULT_ABERRATION_RMS = 0.05  # in µm
_MIN_AMPLITUDE_TERM = 0.05  # Smaller amplitude coefficients are sampled as if this large.
_MAX_AMPLITUDE_GROWTH = 8.0
"""The factor by which an amplitude coefficient may grow without new sample counts. It is large because
the samples needed depend on the amplitude polynomial's degree, not on the size of its coefficients."""
_MAX_CHEAP_IMAGE_SIDE = 64  # Up to this size, a pixelwise pupil is cheap to sample for any content.


class Extent(NamedTuple):
    """The first and the last z, and the largest distances from the axis along y and x, in µm."""

    z: Float[np.ndarray, "2"]
    height: float
    width: float

    @property
    def radius(self) -> float:
        return float(np.hypot(self.height, self.width))


class WorstCaseOptics(NamedTuple):
    """The most demanding optics within the margins, with float64 NumPy leaves."""

    scope: Microscope
    pupil: Pupil
    axial_shift: float  # how far the focus may move along z, in µm
    lateral_shift: float  # how far the focus may move along y and along x, in µm
    edges_move: bool
    """Whether critical angles and the masks' discontinuities may lie anywhere in the pupil."""
    without_slack: Callable[[], "WorstCaseOptics"]  # gives the worst case for the user's margins

    def field(self, sx: ArrayLike, sy: ArrayLike) -> Complex[np.ndarray, "component ..."]:
        return pupil_field(self.scope, self.pupil, np.asarray(sx), np.asarray(sy))

    def extent(self, grid: Grid) -> Extent:
        """Return how far the voxels of `grid` may lie from the focus."""
        z = grid.z.min() - self.axial_shift, grid.z.max() + self.axial_shift
        return Extent(np.array(z), self.lateral_shift - grid.y[0], self.lateral_shift - grid.x[0])

    def spot_radius(self, grid: Grid) -> float:
        """Return how far from the axis, in µm, geometric rays land in the planes of `grid`."""
        scope, step, z = self.scope, 1e-6, self.extent(grid).z
        radius = scope.rim * np.sqrt((np.arange(256) + 0.5) / 256)
        phi = 2 * np.pi * np.arange(32) / 32
        sx, sy = np.outer(radius, np.cos(phi)), np.outer(radius, np.sin(phi))

        def path(sx: np.ndarray, sy: np.ndarray) -> np.ndarray:
            rays = trace_rays(scope, sx, sy)  # `rays.z` is n cos θ.
            wavefront = self.pupil.wavefront(sx / float(scope.na), sy / float(scope.na))
            _piston, in_layers = layer_path(scope, rays)  # The layers include the coverslip.
            return np.real(in_layers) + wavefront - z[:, None, None] * rays.z

        gradient = (path(sx, sy) - [path(sx - step, sy), path(sx, sy - step)]) / step
        landing = np.hypot(*gradient).max(axis=0)  # A ray lands at the gradient of its path.
        intensity = abs2(self.field(sx, sy)).sum(axis=0)
        image = self.pupil.pixelwise  # an optional complex image that multiplies the pupil field
        # A pixelwise pupil scatters light as far as its finest possible detail diffracts.
        diffracted = 0 if image is None else max(image.shape) / 4 * scope.wavelength / scope.na
        # The gradient is unbounded at a critical angle, so the outermost 0.3% of the power is left out.
        farthest = np.quantile(landing, 0.997, weights=intensity, method="inverted_cdf")
        return float(self.lateral_shift + diffracted + farthest)


def worst_wavefront(
    pupil: Pupil,
    margin: SamplingMargin,
    max_rms: float | None,
    scope: Microscope,
    grid: Grid,
    slack: float,
) -> tuple[np.ndarray, ZernikeBox, float]:
    """Return the hardest Zernike coefficients to sample, a box of coefficients, and a radius in µm RMS.

    The sampling holds within that radius of the box. Wavefronts up to `max_rms` µm RMS count as weak.
    """
    values = np.asarray(pupil.zernike)
    if not pupil.modes:
        return values, ((), ()), 0.0
    # The indices are of the radially and the azimuthally steepest mode. Gradients are relative to these.
    steepest_indices, relative_gradients = criteria.steepest_modes(pupil.modes)
    rms = float(np.linalg.norm(values * relative_gradients))
    max_rms = _DEFAULT_ABERRATION_RMS if max_rms is None else max_rms
    radius = max(margin["pupil.zernike"], slack * _WAVEFRONT_SLACK_RMS)
    if rms <= max_rms:
        # Weak aberrations share one sampling: a ball about zero, whose radius grows in steps of 25 nm.
        radius = max(max_rms, round_up(1e3 * (rms + radius), 25) / 1e3)
        values = np.zeros_like(values)
    # Each annular zone of the pupil has its own focus, from the centre's zone to the outermost.
    axial, _decay, lateral = criteria.zone_foci(scope, pupil, float(scope.rim))
    defocus = (grid.z.min() + grid.z.max()) / 2 - axial
    # A weaker wavefront is easier to sample, so the box extends to zero. The exception is a wavefront
    # that may be cancelling the phase from defocus, the layers or the emitter's position. Such a phase
    # counts if it moves a zone's focus by over a depth of focus, which is 1 / `cutoff[0]`.
    no_other_phase = max(np.abs(defocus).max(), np.abs(lateral).max()) * scope.cutoff[0] < 1
    ends = np.stack([values, values * (not no_other_phase)])
    worst = values.copy()
    for i in steepest_indices:
        worst[i] += np.copysign(radius, values[i] if abs(values[i]) > radius else defocus[-1])
    return worst, (tuple(ends.min(axis=0).tolist()), tuple(ends.max(axis=0).tolist())), radius


def worst_case_pupil(
    pupil: Pupil, margin: SamplingMargin, will_be_trained: bool, zernike: np.ndarray, slack: float
) -> tuple[Pupil, list[Limit]]:
    """Return the pupil with `zernike` and the worst amplitudes and masks, and the limits on those.

    A `Limit` gives a quantity's name and the bounds within which the sampling holds. Its last two
    strings word the warning beyond those bounds: what has moved, and which margins to widen.
    """
    changes, limits = {"zernike": zernike}, []
    for name in ("amplitude", "transmission_s", "transmission_p"):
        values = getattr(pupil, name)
        largest = abs(values) + margin[f"pupil.{name}"]
        floor = np.maximum(largest / _MAX_AMPLITUDE_GROWTH, _MIN_AMPLITUDE_TERM)
        changes[name] = np.where(abs(values) < floor, floor, values)
    if (image := pupil.pixelwise) is not None:
        rough = criteria.pixelwise_roughness(pupil)  # relative RMS of its 1st and 4th differences
        may_change = margin["pupil.pixelwise"] or will_be_trained or not rough.any()
        if may_change or max(image.shape) <= _MAX_CHEAP_IMAGE_SIDE:
            # White noise has all the frequencies that an image can have.
            changes["pixelwise"] = np.random.default_rng(0).normal(0.25, 0.7, image.shape)
        else:
            limits.append(Limit.of("pixelwise", 0, 1.2 * rough, "the pixelwise pupil", "pixelwise"))
    masks = [_steepest_mask(mask, margin, i, slack) for i, mask in enumerate(pupil.masks)]
    changes |= {f"masks.{name}": leaf for name, leaf in named_leaves(masks).items()}
    worst = replace_leaves(pupil, changes)
    if len(largest := _MAX_AMPLITUDE_GROWTH * np.concatenate(criteria.amplitude_terms(worst))):
        names = "amplitude, transmission_s or transmission_p"
        limits.append(Limit.of("amplitude", 0, largest, "the pupil's amplitude", names))
    if jax.tree.leaves(masks):
        gradients = np.array([criteria.mask_gradient(mask) for mask in masks])
        limits.append(Limit.of("masks", 0, 1.01 * gradients + 0.1, "a mask's steepness", "masks"))
    return worst, limits


def _steepest_mask(mask: Mask, margin: SamplingMargin, index: int, slack: float) -> Mask:
    """Move each of the mask's parameters to whichever end of its margin makes the mask steeper."""
    for name, value in named_leaves(mask).items():
        default = slack * _MASK_SLACK_FRACTION * abs(value)
        change = np.maximum(margin[f"pupil.masks.{index}.{name}"], default)
        # A positive value may be a width, which must not fall to zero.
        low = np.where(value > 0, np.maximum(value - change, value / 4), value - change)
        options = [mask, *(replace_leaves(mask, {name: end}) for end in (value + change, low))]
        # The radii at which the mask jumps, its `steps`, must stay where they are.
        options = [option for option in options if np.array_equal(option.steps, mask.steps)]
        mask = max(options, key=lambda option: float(criteria.mask_gradient(option)))
    return mask
