"""Simulating training pairs for the network that corrects Richardson-Lucy deconvolution.

The solver models a widefield PSF's far-reaching defocus cone, and the haze that it spreads, on coarse
bins of `bin_shape` voxels. Other PSFs have no cone, and fit in a box of `compact_psf_shape` voxels.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...imaging._convolve import convolve
from ...imaging._random_psfs import random_psfs
from ...methods._base import Method
from .._decisions import VolumeStatistics, smoothing_axis_weights
from .._psf_on_image import AcquisitionOptics, choose_bin_shape, compact_psf_shape, compute_psfs
from .._refinement import model_with_low_order_modes
from .._volume import LazyVolume, whole_region
from ._samples import random_sample
from ._unet import BASE_STAGE

SIMULATED_SHAPE = (32, 96, 96)
_PEAK_PHOTON_RANGE = (25, 12000)
_ABERRATED_PSFS = 9
_MAX_PUPIL_ERROR_IN_WAVELENGTHS = 0.035
_FRACTION_OF_EMPTY_SAMPLES = 0.04


class TrainingPair(NamedTuple):
    """The network's input and target. `loss_weight` scales the solver's mean squared error to 1."""

    features: Float[np.ndarray, "z y x features"]
    truth: Float[np.ndarray, "z y x"]
    loss_weight: float


class PsfSymmetry(NamedTuple):
    mirror_axes: tuple[int, ...]
    can_swap_y_and_x: bool


class PairSimulator:
    """Blurs random objects with slightly aberrated PSFs, and deconvolves them with the nominal PSF."""

    def __init__(self, optics: AcquisitionOptics) -> None:
        self.optics = optics
        bin_shape = choose_bin_shape(optics, SIMULATED_SHAPE)
        self.solver_psfs = compute_psfs(optics, SIMULATED_SHAPE, None, bin_shape)
        full_shape = tuple(2 * n - 1 for n in SIMULATED_SHAPE)
        shape = full_shape if self.solver_psfs.cone else compact_psf_shape(optics, SIMULATED_SHAPE)
        model = model_with_low_order_modes(optics, shape)  # Its Zernike modes are varied below.
        self.true_psfs = [nominal := np.asarray(model())]
        if isinstance(model, Method):  # Only a model of a single beam has one pupil to perturb.
            rms = _MAX_PUPIL_ERROR_IN_WAVELENGTHS * float(optics.microscope.wavelength)
            aberrated = np.asarray(random_psfs(model, jax.random.key(0), _ABERRATED_PSFS, rms)[0])
            # `random_psfs` returns (PSFs, Zernike coefficients). To first order, blending an aberrated
            # PSF with the nominal one weakens its aberration.
            blend = np.linspace(0, 1, _ABERRATED_PSFS)[:, None, None, None]
            self.true_psfs += list((1 - blend) * nominal + blend * aberrated)

    @property
    def symmetry(self) -> PsfSymmetry:
        psf = self.true_psfs[0]

        def matches(other: np.ndarray) -> bool:
            return other.shape == psf.shape and bool(np.abs(other - psf).max() < 0.03 * psf.max())

        mirror_axes = tuple(axis for axis in range(3) if matches(np.flip(psf, axis)))
        return PsfSymmetry(mirror_axes, matches(psf.swapaxes(1, 2)))

    def draw(self, rng: np.random.Generator) -> TrainingPair:
        """Simulate a pair with a random object, aberration, brightness, background and read noise."""
        # `in_voxels((a, b))` converts a depths of focus along z, and b × wavelength / NA along y and x,
        # to (z, y, x) voxels. `random_sample` needs all three steps in units of wavelength / NA, so the
        # z step is derived from the y step.
        spacing = 1 / self.optics.in_voxels((1, 1))
        spacing[0] = spacing[1] * abs(self.optics.spacing[0] / self.optics.spacing[1])
        truth = random_sample(rng, SIMULATED_SHAPE, spacing)
        truth = truth * (rng.random() > _FRACTION_OF_EMPTY_SAMPLES)
        psf = self.true_psfs[rng.integers(len(self.true_psfs))]
        photons = np.maximum(np.asarray(convolve(truth, psf)), 0)
        peak = np.exp(rng.uniform(*np.log(_PEAK_PHOTON_RANGE)))
        photons *= peak / max(photons.max(), 1e-30)
        background = np.exp(rng.uniform(np.log(0.3), np.log(3 + peak / 20)))
        image = rng.poisson(photons + background)
        offset_and_read_noise = rng.normal(100, rng.uniform(0, 3), SIMULATED_SHAPE)
        return self.pair(image + offset_and_read_noise, truth)

    def pair(
        self, image: Float[np.ndarray, "z y x"], truth: Float[np.ndarray, "z y x"]
    ) -> TrainingPair:
        """Make a pair. The truth may be in any unit, since it is scaled to the solver's estimate."""
        optics, shape, volume = self.optics, image.shape, LazyVolume.of(image)
        bin_shape, psfs = choose_bin_shape(optics, shape), self.solver_psfs
        if shape != SIMULATED_SHAPE:
            psfs = compute_psfs(optics, shape, psf_shape=None, bin_shape=bin_shape)
        stats = VolumeStatistics.of(volume, bin_shape, background=None)  # None has it estimated.
        solver = stats.initial_settings(psfs, smoothing_axis_weights(optics.spacing, shape))
        haze, _intensity_scale = solver.haze_and_scale(volume)
        features = np.asarray(solver.network_features(volume, whole_region(shape), haze)[0])
        # `network_features` returns the features and a factor back to the image's units. The features
        # are square roots of several iterates. The network corrects iterate `BASE_STAGE`.
        estimate = features[..., BASE_STAGE] ** 2
        truth = truth * (estimate.sum() / max(truth.sum(), 1e-30))
        solver_error = float(np.mean((estimate - truth) ** 2) + 1e-4)
        return TrainingPair(features, truth.astype(np.float32), 1 / solver_error)
