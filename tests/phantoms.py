"""Samples to blur and restore."""

import numpy as np
from scipy import ndimage, signal

import diffpsf as dp

SCOPE, SPACING = dp.Microscope(1.2, 0.52, 1.33), (0.25, 0.1, 0.1)


def phantom(seed, shape, spots=25, fibres=5):
    """Spots and fibres, a little wider than a voxel, with about 1 at a typical peak."""
    rng, sample = np.random.default_rng(seed), np.zeros(shape)
    top = np.array(shape) - 1
    for _ in range(spots):
        sample[tuple(rng.integers(top + 1))] += rng.uniform(3, 9)
    for _ in range(fibres):
        path = np.linspace(rng.uniform(0, top), rng.uniform(0, top), 200).round().astype(int)
        sample[tuple(path.T)] += rng.uniform(1, 3)
    return ndimage.gaussian_filter(sample, 0.7)


def psf(zernike=None, shape=(13, 25, 25)):
    model = dp.Polar(SCOPE, dp.Grid(shape, SPACING), dp.Pupil(zernike), integrate_pixels=True)
    return np.asarray(model(), float)


def observe(sample, kernel, background=5.0, seed=0):
    blurred = signal.fftconvolve(sample, kernel / kernel.sum(), "same")
    return (
        np.random.default_rng(seed).poisson(np.maximum(blurred, 0) + background).astype(np.float32)
    )


def distance(restored, sample):
    return float(np.linalg.norm(restored - sample) / np.linalg.norm(sample))
