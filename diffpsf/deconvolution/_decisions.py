"""Deciding, from the image itself, each deconvolution setting that the user has left open.

A widefield PSF is split into a small kernel and a wide defocus cone, whose out-of-focus light (the
"haze") is computed on a binned grid. A PSF that varies with depth has several kernels, and `planes`
holds the index of the image plane to which each belongs.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._types import Progress, Spacing
from ..imaging._convolve import Shape
from ..numerics._programs import free_memory_maps
from ._haze import MAX_MISFIT_OF_CORRECT_PSF
from ._noise import SignalAndNoise, estimate_background, iterations_for, measure_noise
from ._problem import PoissonProblem, SolverInputs, checked_operands
from ._psf_on_image import AcquisitionOptics, PsfSet, choose_bin_shape, compute_psfs
from ._refinement import refine_optics, refine_pupil_blindly
from ._richardson_lucy import UpdateRule, best_iterations, initial_state, iterate
from ._solver_settings import SolverSettings
from ._tiles import Tiling
from ._volume import LazyVolume
from .learned._network import DeconvolutionNetwork

_NOISE_CROP_SHAPE = (48, 128, 128)
_BYTES_PER_BIN = 100
_MIN_MEMORY_FOR_BINS = 1e8
_ADDED_ITERATIONS_FOR_EDGES = 15
_MAX_ITERATIONS_WITH_SMOOTHING = 110  # More iterations would harm smooth structures.
_MAX_ITERATIONS_WITHOUT_SMOOTHING = 60
"""A real image's PSF is never exact, and after more iterations its errors make smooth regions grainy."""
_MIN_SIGNAL_TO_NOISE_FOR_NETWORK = 1.0  # Below this, a network would find spots in the noise.

# The smoothing weight is chosen by cross-validation, on a grid of weights with a constant ratio.
_VALIDATION_CROP_SHAPE = (24, 64, 64)
_VALIDATION_ITERATIONS = 60
_HELD_OUT_FRACTION = 1 / 8
_WEIGHT_RATIO, _MAX_WEIGHT_EXPONENT, _MAX_WEIGHT = 3.0, 3, 0.3
_MIN_WEIGHT_OVER_GUESS = 0.4  # The short validation runs cannot tell lower weights apart.


class DeconvolutionOptions(NamedTuple):
    """The user's arguments of `deconvolve`. Their order enters the hash by which a job is resumed."""

    iterations: int | None = None
    background: float | None = None
    tv: float = 0.0  # the weight of total variation
    smoothing: float | None = None  # the weight of Good's roughness
    psf_shape: Shape | None = None
    refine: bool = False  # whether to fit the optics to the image
    memory: float = 4e9  # in bytes
    network: DeconvolutionNetwork | None = None


class ChannelDecisions(NamedTuple):
    """The settings that were decided for one channel, and the facts that explain them to the user.

    Attributes:
        options: The user's options, in which None marks each value that came from the image.
        psf_shape: The shape of the whole PSF in voxels, including any defocus cone.
        optics: The optics of the PSF, or None if the user gave an image of the PSF.
        unrefined_optics: The optics that the user gave, if they were then refined.
        haze: The haze of the volume on which the decisions were made. It is empty without a cone.
        poor_misfit: The fraction of the signal that the PSF leaves unexplained, if that is suspicious.
        alignment: How the result is moved onto the first colour, in words, if it is.
    """

    solver: SolverSettings
    options: DeconvolutionOptions
    psf_shape: Shape
    optics: AcquisitionOptics | None = None
    unrefined_optics: AcquisitionOptics | None = None
    haze: np.ndarray = np.zeros(0)
    poor_misfit: float | None = None
    alignment: str | None = None


PASS_THROUGH = ChannelDecisions(
    SolverSettings(np.zeros((0, 1, 1, 1)), np.zeros(0)), DeconvolutionOptions(), (1, 1, 1)
)  # Without a PSF kernel, the channel is copied unchanged.


class VolumeStatistics(NamedTuple):
    """A binned copy of a volume, its brightest crop, and the background and noise measured in them."""

    bin_shape: Shape
    binned: Float[np.ndarray, "bins_z bins_y bins_x"]
    crop: Float[np.ndarray, "z y x"]
    background: float
    noise: SignalAndNoise  # Shot noise at its `pedestal` intensity equals the background's noise.

    @classmethod
    def of(
        cls, volume: LazyVolume, bin_shape: Shape, background: float | None
    ) -> "VolumeStatistics":
        binned = volume.binned(bin_shape)
        if np.isnan(binned).all():
            raise ValueError("No voxel of the image was measured. Check the image and its mask.")
        crop = volume.read(volume.brightest_region(binned, bin_shape, _NOISE_CROP_SHAPE))
        background = estimate_background(binned, crop) if background is None else background
        return cls(bin_shape, binned, crop, background, measure_noise(crop, background))

    def initial_settings(self, psfs: PsfSet, axis_weights: np.ndarray) -> SolverSettings:
        """Return settings with the smoothing and the iterations that the noise alone suggests."""
        (kernels, planes, cone), noise = psfs, self.noise
        iterations = iterations_for(noise.smoothing)  # `noise.smoothing` is a guess of the weight.
        solver = SolverSettings(kernels, planes, iterations, self.background, noise.pedestal)
        return solver._replace(smoothing=noise.smoothing * axis_weights, cone=cone, noise=noise)


def smoothing_axis_weights(spacing: Spacing, shape: Shape) -> Float[np.ndarray, "3"]:
    """Return each axis's factor on the smoothing. A difference over a longer step is less steep."""
    return np.minimum(min(spacing[1:]) / np.abs(spacing), 1) ** 2 * (np.array(shape) > 1)


def decide(
    volume: LazyVolume,
    psf: AcquisitionOptics | Float[np.ndarray, "z y x"],
    spacing: Spacing,
    options: DeconvolutionOptions,
    progress: Progress,
) -> ChannelDecisions:
    """Decide how to deconvolve a channel, given its optics or a kernel on its voxels."""
    free_memory_maps()  # This drops compiled programs before they exhaust Linux's memory maps.
    # Zero fill is padding with zeros, where nothing was measured.
    fill, optics = volume.has_zero_fill(), psf if isinstance(psf, AcquisitionOptics) else None
    if options.network is not None:
        options.network.check(optics, options._asdict())
    # A user who fixes both the iterations and the PSF's size gets plain Richardson-Lucy.
    plain = options.iterations is not None and (optics is None or options.psf_shape is not None)
    background, smoothing = options.background or 0.0, options.smoothing or 0.0
    if plain:
        options = options._replace(background=background, smoothing=smoothing)
    max_bins = int(max(options.memory, _MIN_MEMORY_FOR_BINS) / _BYTES_PER_BIN)
    bin_shape = (1, 4, 4) if optics is None else choose_bin_shape(optics, volume.shape, max_bins)
    measured = volume.without_zero_fill() if fill else volume
    stats, unrefined, poor_misfit, haze = None, None, None, np.zeros(0)
    if options.refine or not plain:
        stats = VolumeStatistics.of(measured, bin_shape, options.background)
    if options.refine and optics is not None and stats is not None:
        fixed_shape = options.psf_shape if plain else None
        unrefined, optics = optics, _refined(measured, stats, optics, fixed_shape, progress)

    progress("Computing the PSF", 0.0)
    if optics is None:
        psfs = PsfSet(np.asarray(psf)[None], np.zeros(1))
    else:
        psfs = compute_psfs(optics, volume.shape, options.psf_shape, bin_shape)
    (kernels, planes, cone), axis_weights = psfs, smoothing_axis_weights(spacing, volume.shape)
    if plain or stats is None:  # The second `background` below is the solver's `pedestal`.
        solver = SolverSettings(kernels, planes, options.iterations or 0, background, background)
        solver = solver._replace(tv=options.tv, smoothing=smoothing * axis_weights, fill=fill)
    else:
        if cone is not None and options.background is None:
            progress("Estimating the background", 0.0)
            darkest, pedestal = stats.background, stats.noise.pedestal
            background, misfit = cone.background_and_misfit(stats.binned, darkest, pedestal)
            noise = measure_noise(stats.crop, background)
            stats = stats._replace(background=background, noise=noise)
            poor_misfit = misfit if misfit > 2 * MAX_MISFIT_OF_CORRECT_PSF else None
        solver = stats.initial_settings(psfs, axis_weights)._replace(tv=options.tv, fill=fill)
        haze, scale = solver.haze_and_scale(volume)  # `scale` restores the recorded intensity.
        solver = _tuned(solver, volume, haze, stats, axis_weights, options, progress)
        solver = solver._replace(scale=scale)

    psf_shape = kernels.shape[1:]
    if cone is not None:  # `cone.whole` holds the binned PSFs, before the kernels are split off.
        psf_shape = tuple((np.subtract(cone.whole.shape[1:], 1) * bin_shape + 1).tolist())
    return ChannelDecisions(solver, options, psf_shape, optics, unrefined, haze, poor_misfit)


def _refined(
    volume: LazyVolume,
    stats: VolumeStatistics,
    optics: AcquisitionOptics,
    psf_shape: Shape | None,
    progress: Progress,
) -> AcquisitionOptics:
    if optics.modality.name != "widefield":
        raise ValueError("Refining needs widefield optics or a saved widefield fit.")
    if psf_shape is not None:
        _, refined = refine_pupil_blindly(stats.crop, optics, psf_shape, stats.background, progress)
        return refined
    return refine_optics(volume, stats.crop, optics, stats.background, stats.noise, progress)


def _tuned(
    solver: SolverSettings,
    volume: LazyVolume,
    haze: np.ndarray,
    stats: VolumeStatistics,
    axis_weights: Float[np.ndarray, "3"],
    options: DeconvolutionOptions,
    progress: Progress,
) -> SolverSettings:
    """Return the settings with the user's network, or else with the final smoothing and iterations."""
    has_signal = stats.noise.signal_to_noise >= _MIN_SIGNAL_TO_NOISE_FOR_NETWORK
    if options.network is not None and has_signal:
        return solver._replace(network=tuple(map(np.asarray, options.network.weights)))

    def bright_crop(shape: Shape) -> SolverInputs:
        region = volume.brightest_region(stats.binned, stats.bin_shape, shape)
        return solver.inputs(volume, region, haze)

    smoothing, iterations = options.smoothing or 0.0, options.iterations
    if options.smoothing is None and not options.tv:
        progress("Choosing the smoothing", 0.0)
        smoothing = _best_smoothing(bright_crop(_VALIDATION_CROP_SHAPE), axis_weights, stats.noise)
    if not iterations and smoothing:
        iterations = iterations_for(smoothing) + _ADDED_ITERATIONS_FOR_EDGES
        iterations = min(iterations, _MAX_ITERATIONS_WITH_SMOOTHING)
    elif not iterations:
        progress("Choosing the iterations", 0.0)
        # The crop must fit in a tile's `window`, which overlaps others by the PSF's reach (`footprint`).
        tile_shape = Tiling.plan(volume.shape, solver.footprint, int(options.memory)).window
        crop = bright_crop(tuple(map(min, _NOISE_CROP_SHAPE, tile_shape)))._asdict()
        iterations = best_iterations(**crop, tv=options.tv, most=_MAX_ITERATIONS_WITHOUT_SMOOTHING)
    return solver._replace(iterations=iterations, smoothing=smoothing * axis_weights)


@eqx.filter_jit
def _held_out_loss(
    problem: PoissonProblem, rule: UpdateRule, held_out: Float[Array, "z y x"]
) -> Scalar:
    estimate, _ = iterate(problem, rule, initial_state(problem), 0, _VALIDATION_ITERATIONS)
    return jnp.sum(problem.half_deviance(problem.expected(estimate)) * held_out)


def _best_smoothing(
    crop: SolverInputs, axis_weights: Float[np.ndarray, "3"], noise: SignalAndNoise
) -> float:
    """Return the smoothing weight with which the solver best predicts voxels that it has not seen."""
    image, psfs, planes = checked_operands(crop.image, crop.psf, crop.planes)
    measured = np.ones(image.shape, bool) if crop.mask is None else crop.mask
    held_out = measured & (np.random.default_rng(0).random(image.shape) < _HELD_OUT_FRACTION)
    mask, background = jnp.asarray(measured & ~held_out, float), jnp.asarray(crop.background, float)
    problem = eqx.filter_jit(PoissonProblem)(image, psfs, planes, background, mask)
    # `noise.smoothing` suits a penalty that blurs edges. `rule` spares steps between voxels that exceed
    # `noise.edge_threshold`, so it can smooth more.
    guess = 1.7 * noise.smoothing

    def loss(exponent: int) -> float:
        weights = jnp.asarray(guess * _WEIGHT_RATIO**exponent * axis_weights, float)
        rule = UpdateRule(smoothing=weights, edge=jnp.asarray(noise.edge_threshold, float))
        return float(_held_out_loss(problem, rule, jnp.asarray(held_out, float)))

    losses, best = {exponent: loss(exponent) for exponent in (-1, 0, 1)}, 0
    while -1 < (best := min(losses, key=losses.__getitem__)) < _MAX_WEIGHT_EXPONENT:
        if not (untried := {best - 1, best + 1} - set(losses)):
            below, lowest, above = (losses[best + i] for i in (-1, 0, 1))
            best += (below - above) / max(2 * (below + above - 2 * lowest), 1e-30)
            break  # `best` is now the vertex of the parabola through these three losses.
        losses |= {exponent: loss(exponent) for exponent in untried}
    # The held-out loss scores the blurred image, which hides part of the object's roughness. The weight
    # that is best for the object therefore lies further from the guess, so the exponent is scaled up.
    weight = guess * _WEIGHT_RATIO ** (1.2 * best)
    return float(f"{np.clip(weight, _MIN_WEIGHT_OVER_GUESS * guess, _MAX_WEIGHT):.2g}")
