"""Pairs of what the network sees and what it should give, made on the fly."""

from typing import NamedTuple

import jax
import numpy as np

from ...imaging._augment import random_psfs
from ...imaging._convolve import convolve
from ...methods._base import Method
from .._choices import network_recipe
from .._psf_on_image import Optics, block_factors, compact_shape, psfs_for
from .._volume import Volume
from ._samples import random_sample

SHAPE = (32, 96, 96)
_PEAKS = (25, 12000)
"""In photons."""
_ABERRATED, _PSFS = 0.035, 9
"""The most waves RMS by which the true pupil differs from the assumed one, and how many are drawn."""
_EMPTY = 0.04
"""The share of images with nothing but noise."""


class Pair(NamedTuple):
    """`weight` makes the solver's own mean squared error about 1."""

    features: np.ndarray
    truth: np.ndarray
    weight: float


class Simulator:
    def __init__(self, optics: Optics) -> None:
        self.optics, self.factors = optics, block_factors(optics, SHAPE)
        self.psfs = psfs_for(optics, SHAPE, None, self.factors)
        cone = self.psfs[2] is not None
        shape = tuple(2 * n - 1 for n in SHAPE) if cone else compact_shape(optics, SHAPE)
        model = optics._replace(pupil=optics.pupil.with_modes(range(5, 12))).model(shape)
        self.kernels = [np.asarray(model())]
        if isinstance(model, Method):
            rms = _ABERRATED * float(optics.scope.wavelength)
            drawn = np.asarray(random_psfs(model, jax.random.key(0), _PSFS, rms)[0])
            # To first order, a blend is a weaker aberration.
            shares = np.linspace(0, 1, _PSFS)[:, None, None, None]
            self.kernels += list((1 - shares) * self.kernels[0] + shares * drawn)

    @property
    def symmetry(self) -> tuple[tuple[int, ...], bool]:
        """The axes along which the PSF is even, and whether y and x are alike."""
        psf = self.kernels[0]

        def same(other: np.ndarray) -> bool:
            return other.shape == psf.shape and bool(np.abs(other - psf).max() < 0.03 * psf.max())

        return tuple(axis for axis in range(3) if same(np.flip(psf, axis))), same(
            psf.swapaxes(1, 2)
        )

    def draw(self, rng: np.random.Generator) -> Pair:
        """A sample under a slightly wrong pupil, at any brightness, on any camera."""
        steps = 1 / self.optics.voxels((1, 1))
        steps[0] = steps[1] * abs(self.optics.spacing[0] / self.optics.spacing[1])
        truth = random_sample(rng, SHAPE, steps) * (rng.random() > _EMPTY)
        light = np.maximum(
            np.asarray(convolve(truth, self.kernels[rng.integers(len(self.kernels))])), 0
        )
        peak = np.exp(rng.uniform(*np.log(_PEAKS)))
        light *= peak / max(light.max(), 1e-30)
        glow = np.exp(rng.uniform(np.log(0.3), np.log(3 + peak / 20)))
        image = rng.poisson(light + glow) + rng.normal(100, rng.uniform(0, 3), SHAPE)
        return self.pair(image, truth)

    def pair(self, image: np.ndarray, truth: np.ndarray) -> Pair:
        """The truth may be in any unit, since it is scaled to the solver's estimate."""
        volume, factors = Volume.of(image), block_factors(self.optics, image.shape)
        psfs = (
            self.psfs if image.shape == SHAPE else psfs_for(self.optics, image.shape, None, factors)
        )
        recipe = network_recipe(volume, self.optics, psfs, factors)
        region = tuple(slice(0, n) for n in image.shape)
        features = np.asarray(recipe.features(volume, region, recipe.haze(volume))[0])
        estimate = features[..., 1] ** 2
        truth = truth * (estimate.sum() / max(truth.sum(), 1e-30))
        return Pair(
            features, truth.astype(np.float32), 1 / float(np.mean((estimate - truth) ** 2) + 1e-4)
        )
