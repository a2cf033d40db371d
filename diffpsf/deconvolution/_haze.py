"""The far part of a widefield PSF, handled on a coarse grid.

Light from far out of focus is smooth. So the binned image is restored with the whole defocus cone, and
what that object sends through the cone's far part becomes a known background. The fine solver then needs
only the PSF's near part, converges about twice as fast, and can work in tiles.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from ..imaging._convolve import Blur, Planes, Shape
from ._problem import PoissonProblem
from ._richardson_lucy import Penalty, iterate
from ._volume import Region

_ITERATIONS, _TRIAL_ITERATIONS = 100, 40
_AS_GOOD = 1.3
"""A lower background must shrink the misfit by this factor."""
_LEAST_HAZE = 0.03
"""Of the typical signal, in the darkest place. Too high a background harms more than too low a one."""
_SCALES = (0.3, 3.0)
POOR_FIT = 0.025
"""The right PSF leaves less than this share of the signal unexplained."""


class Fit(NamedTuple):
    """On the blocks. `residual` is smoothed, and `misfit` is its share of the signal."""

    far_light: np.ndarray
    residual: np.ndarray
    misfit: float
    recorded: float
    """The image's light over that of the object within it."""


class Haze(NamedTuple):
    """On the blocks. With `scale`, the restored volume has the light that was recorded."""

    light: np.ndarray
    scale: float


class Cone(NamedTuple):
    """PSFs on blocks of `factors` voxels, one for each of the blocks' `planes`. `whole` sums to 1."""

    whole: np.ndarray
    far: np.ndarray
    planes: np.ndarray
    factors: np.ndarray

    def haze(self, overview: np.ndarray, background: float, pedestal: float) -> Haze:
        """The light that reaches each block of the binned image from afar.

        What an inexact cone cannot explain counts too, or the fine solver would make an object of it.
        """
        fit = self.fit(overview, background, pedestal, _ITERATIONS)
        share = fit.misfit**2 / (fit.misfit**2 + (POOR_FIT / 2) ** 2)
        # The fine solver counts an emitter's light in as many planes as the image has.
        planes = len(overview) * self.whole[:, self.whole.shape[1] // 2].sum((1, 2)).mean()
        scale = float(np.clip(fit.recorded / planes, *_SCALES))
        return Haze(np.maximum(fit.far_light + share * fit.residual, 0), scale)

    def background(
        self, overview: np.ndarray, darkest: float, pedestal: float
    ) -> tuple[float, float]:
        """The highest even level that leaves room for the haze in the darkest places, and the misfit.

        A cone that does not fit the image says nothing about that haze.
        """
        light, room = np.nan_to_num(overview - darkest).clip(0), min(pedestal, max(darkest, 0.0))
        least = min(_LEAST_HAZE * float(np.sum(light**2) / max(light.sum(), 1e-30)), room)

        def misfit(haze: float) -> float:
            return self.fit(overview, darkest - haze, pedestal - haze).misfit

        if (best := misfit(room)) > POOR_FIT:
            return darkest, misfit(0.0)
        trials = (haze for haze in (least, room / 4, room / 2) if least <= haze < room)
        return darkest - next((h for h in trials if misfit(h) <= _AS_GOOD * best), room), best

    def fit(
        self,
        overview: np.ndarray,
        background: float,
        pedestal: float,
        count: int = _TRIAL_ITERATIONS,
    ) -> Fit:
        planes = tuple(self.planes.tolist()) if len(self.planes) > 1 else None
        light, measured = np.nan_to_num(overview - background), np.isfinite(overview)
        arrays = light + pedestal, measured, self.whole, self.far, pedestal
        solved = _solve(
            tuple(jnp.asarray(array, float) for array in arrays), jnp.asarray(count), planes
        )
        far_light, residual, inside = map(np.asarray, solved)
        smooth = ndimage.gaussian_filter(residual, 1)
        # Smoothing leaves 2.2% of the noise's power.
        excess = max(np.sum(smooth**2) - 0.024 * np.sum((residual - smooth) ** 2), 0)
        misfit = np.sqrt(excess / np.sum((light - light.min()) ** 2)) if np.ptp(light) else 0
        return Fit(far_light, smooth, float(misfit), float(light.sum() / inside))


@eqx.filter_jit
def _solve(arrays: tuple[Array, ...], count: Array, planes: Planes) -> tuple[Array, Array, Array]:
    """The haze, the residual, and the object's sum. Its surround may shine in from both sides."""
    image, used, whole, far, pedestal = arrays
    problem = PoissonProblem(image, whole, planes, pedestal, used, surround=False)
    estimate = iterate(problem, problem.first_state(), 0, count, True, Penalty())[0]
    haze = Blur(image.shape, far, planes, surround=False)(estimate)
    inside = jnp.sum(problem.blur.crop(estimate) * used)
    return jax.nn.relu(haze), (image - problem.expected(estimate)) * used, inside


def spread(haze: np.ndarray, factors: Shape, region: Region) -> np.ndarray:
    """The blocks' values, interpolated on the voxels of a region."""
    for axis, (factor, span) in enumerate(zip(factors, region, strict=True)):
        at = np.clip(
            (np.arange(span.start, span.stop) + 0.5) / factor - 0.5, 0, haze.shape[axis] - 1
        )
        share = (at % 1).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        low, high = (haze.take(index.astype(int), axis) for index in (np.floor(at), np.ceil(at)))
        haze = low + share * (high - low)
    return haze
