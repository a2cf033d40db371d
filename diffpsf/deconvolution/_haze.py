"""Haze: the out-of-focus intensity that the far part of a widefield PSF's defocus cone contributes.

Haze is smooth, so it is found by deconvolving the binned image with the whole cone. The solver on the
full grid treats haze as a known background. That solver then needs only the PSF's near part, converges
about twice as fast, and can work in tiles. Throughout, `background` is the image's uniform level, and
`pedestal` is the intensity whose shot noise would equal the background's noise. Replacing the background
by the pedestal makes all the noise look like shot noise, as Richardson-Lucy assumes.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar
from scipy import ndimage

from ..imaging._convolve import Blur, PsfPlanes
from ._problem import PoissonProblem
from ._richardson_lucy import UpdateRule, initial_state, iterate
from ._volume import Region

_SEARCH_ITERATIONS, _FINAL_ITERATIONS = 40, 100
_MISFIT_TOLERANCE = 1.3  # A lower background must divide the misfit by this factor to be accepted.
_MIN_HAZE_OVER_SIGNAL = 0.03
"""Even the darkest place is assumed to hold this much haze, so the background is set below the darkest
intensity. Erring low is safer, because too high a background does more harm than too low a one."""
_INTENSITY_SCALE_BOUNDS = (0.3, 3.0)
MAX_MISFIT_OF_CORRECT_PSF = 0.025

BinnedImage = Float[np.ndarray, "bins_z bins_y bins_x"]


class ConeFit(NamedTuple):
    haze: BinnedImage
    smoothed_residual: BinnedImage
    misfit: float  # The RMS of the residual, less its noise, as a fraction of the signal's RMS.
    image_sum_over_object_sum: float


class DefocusCone(NamedTuple):
    """Binned PSFs for several depths. Each `whole` PSF sums to 1, and `far` is its far part."""

    whole: Float[np.ndarray, "planes z y x"]
    far: Float[np.ndarray, "planes z y x"]
    planes: Float[np.ndarray, " planes"]  # The plane of the binned image to which each PSF applies.
    bin_shape: Int[np.ndarray, "3"]  # The voxels per bin along z, y and x.

    def haze_and_scale(
        self, binned: BinnedImage, background: float, pedestal: float
    ) -> tuple[BinnedImage, float]:
        """Return the haze, and the factor that gives the deconvolved volume the recorded intensity."""
        fit = self.fit(binned, background, pedestal, _FINAL_ITERATIONS)
        # The residual of an inexact cone counts as haze, or the solver would turn it into an object.
        residual_weight = fit.misfit**2 / (fit.misfit**2 + (MAX_MISFIT_OF_CORRECT_PSF / 2) ** 2)
        # `counted` is the light that a `whole` PSF would put into the image if every plane got as much
        # as the PSF's middle plane. The full-grid solver divides its PSFs by this amount, so its object
        # is `counted` times as bright as the object fitted here, and `scale` must undo that factor.
        counted = len(binned) * self.whole[:, self.whole.shape[1] // 2].sum((1, 2)).mean()
        scale = float(np.clip(fit.image_sum_over_object_sum / counted, *_INTENSITY_SCALE_BOUNDS))
        return np.maximum(fit.haze + residual_weight * fit.smoothed_residual, 0), scale

    def background_and_misfit(
        self, binned: BinnedImage, darkest: float, pedestal: float
    ) -> tuple[float, float]:
        """Return the highest background that allows for haze in the darkest places, and the misfit."""
        signal, max_haze = np.nan_to_num(binned - darkest).clip(0), min(pedestal, max(darkest, 0.0))
        typical_signal = float(np.sum(signal**2) / max(signal.sum(), 1e-30))
        min_haze = min(_MIN_HAZE_OVER_SIGNAL * typical_signal, max_haze)

        def misfit(haze: float) -> float:
            return self.fit(binned, darkest - haze, pedestal - haze).misfit

        # A cone that does not fit the image says nothing about the haze.
        if (best := misfit(max_haze)) > MAX_MISFIT_OF_CORRECT_PSF:
            return darkest, misfit(0.0)
        candidates = (h for h in (min_haze, max_haze / 4, max_haze / 2) if min_haze <= h < max_haze)
        haze = next((h for h in candidates if misfit(h) <= _MISFIT_TOLERANCE * best), max_haze)
        return darkest - haze, best

    def fit(
        self,
        binned: BinnedImage,
        background: float,
        pedestal: float,
        iterations: int = _SEARCH_ITERATIONS,
    ) -> ConeFit:
        """Deconvolve the binned image with the whole PSFs."""
        planes = tuple(self.planes.tolist()) if len(self.planes) > 1 else None
        signal = np.nan_to_num(binned - background)
        inputs = signal + pedestal, np.isfinite(binned), self.whole, self.far, pedestal
        arrays = tuple(jnp.asarray(array, float) for array in inputs)
        solution = _solve(arrays, jnp.asarray(iterations), planes)
        haze, residual, object_sum = map(np.asarray, solution)
        smooth = ndimage.gaussian_filter(residual, 1)
        # Smoothing leaves 2.2% of the noise's power, or about 0.024 of the power that it removes.
        excess = max(np.sum(smooth**2) - 0.024 * np.sum((residual - smooth) ** 2), 0)
        misfit = np.sqrt(excess / np.sum((signal - signal.min()) ** 2)) if np.ptp(signal) else 0
        return ConeFit(haze, smooth, float(misfit), float(signal.sum() / object_sum))

    def unbinned(self, binned: BinnedImage, region: Region) -> Float[np.ndarray, "z y x"]:
        """Interpolate a binned image linearly onto the voxels of a region."""
        for axis, (size, span) in enumerate(zip(self.bin_shape.tolist(), region, strict=True)):
            position = (np.arange(span.start, span.stop) + 0.5) / size - 0.5
            position = np.clip(position, 0, binned.shape[axis] - 1)
            fraction = (position % 1).astype(np.float32).reshape(-1, *[1] * (2 - axis))
            low, high = (binned.take(f(position).astype(int), axis) for f in (np.floor, np.ceil))
            binned = low + fraction * (high - low)
        return binned


@eqx.filter_jit
def _solve(
    arrays: tuple[Array, ...], iterations: Scalar, planes: PsfPlanes
) -> tuple[Float[Array, "z y x"], Float[Array, "z y x"], Scalar]:
    """Run Richardson-Lucy. Return the haze, the residual, and the object's sum within the image."""
    image, measured, whole, far, pedestal = arrays  # `planes` is None if one PSF serves all depths.
    # `with_outside_sources=False` pads each axis of the object by half a PSF's size, not a whole one.
    problem = PoissonProblem(image, whole, planes, pedestal, measured, with_outside_sources=False)
    no_penalty, state = UpdateRule(), initial_state(problem)
    estimate, _previous = iterate(problem, no_penalty, state, start=0, stop=iterations)
    haze = Blur(image.shape, far, planes, with_outside_sources=False)(estimate)
    object_sum = jnp.sum(problem.blur.crop(estimate) * measured)
    return jax.nn.relu(haze), (image - problem.expected(estimate)) * measured, object_sum
