"""Synthetic samples, their simulated images, and measures of a deconvolution's quality."""

import numpy as np
from scipy import ndimage, signal

import diffpsf as dp

SCOPE, SPACING = dp.Microscope(1.2, 0.52, 1.33), (0.25, 0.1, 0.1)


def phantom(seed, shape, spots=25, fibres=5):
    """Return spots and fibres, a little wider than a voxel, with about 1 at a typical peak."""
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


def relative_error(restored, sample):
    return float(np.linalg.norm(restored - sample) / np.linalg.norm(sample))


def random_cell(seed, shape=(40, 128, 128), spacing=(0.2, 0.08, 0.08), sharpness=0.6, nucleus=0.25):
    """Return fibres, spots, a hollow vesicle and a textured nucleus. `sharpness` is a blur in voxels."""
    rng, size = np.random.default_rng(seed), np.multiply(shape, spacing)
    at = np.moveaxis(np.indices(shape), 0, -1) * spacing
    sample = np.zeros(shape)

    def deposit(points, amount):
        voxels = np.round(points / spacing).astype(int)
        inside = ((voxels >= 0) & (voxels < shape)).all(-1)
        np.add.at(sample, tuple(voxels[inside].T), amount)

    for _ in range(12):
        heading = np.cumsum(rng.normal(0, 0.04, (400, 3)), 0) + rng.normal(0, 1, 3)
        heading *= (0.35, 1, 1)
        path = np.cumsum(0.025 * heading / np.linalg.norm(heading, axis=1, keepdims=True), 0)
        deposit(rng.uniform(0.2, 0.8, 3) * size + path - path[200], rng.uniform(0.4, 0.9))
    deposit(rng.uniform(0.1, 0.9, (40, 3)) * size, rng.uniform(5, 14))
    radius = np.linalg.norm(at - rng.uniform(0.3, 0.7, 3) * size, axis=-1)
    sample += 0.7 * np.exp(-(((radius - 0.11 * size[1]) / 0.09) ** 2))
    body = np.linalg.norm((at - rng.uniform(0.35, 0.65, 3) * size) / (0.23 * size), axis=-1) < 1
    texture = ndimage.gaussian_filter(rng.normal(size=shape), 0.2 / np.array(spacing))
    sample += nucleus * body * np.maximum(1 + 0.5 * texture / texture.std(), 0)
    return ndimage.gaussian_filter(sample, sharpness)


def widefield_image(sample, scope, spacing, pupil=None):
    """Return the noiseless image of a sample on the coverslip, with each plane at its best focus."""
    shape = tuple(2 * n - 1 for n in sample.shape)
    layered = float(scope.n_sample) != float(scope.n_immersion)
    planes, kernels = np.linspace(0, len(sample) - 1, 9 if layered else 1), []
    for plane in planes:
        at_depth = scope.at_depth(plane * spacing[0]) if layered else scope
        z = dp.Grid(shape, spacing).z + dp.metrics.best_focus(at_depth, pupil)
        kernels.append(
            dp.Polar(at_depth, dp.Grid(shape, spacing, z=z), pupil, integrate_pixels=True)()
        )
    light = dp.convolve(sample, np.stack(kernels), planes=planes)
    return np.maximum(np.asarray(light), 0)


def camera_image(light, peak, seed=0):
    """Record an image with `peak` photons at its maximum, with camera offset, gain and read noise."""
    rng = np.random.default_rng(seed)
    photons = rng.poisson(peak * light / light.max() + 2)
    return (100 + 2 * photons + rng.normal(0, 3, light.shape)).round().astype(np.uint16)


def error_after_rescaling(restored, sample):
    """Return the relative RMS error that remains after fitting a scale and an offset."""
    return float(np.sqrt(1 - np.corrcoef(np.ravel(restored), np.ravel(sample))[0, 1] ** 2))


def haze_and_dark_ring(nucleus):
    """Return the haze above and below the nucleus of dapi_001.tif, and the depth of its dark ring."""
    background, column = np.median(nucleus[15:25, 5:25]), nucleus[:, 95:130, 40:60]
    core = column[16:23].mean() - background
    haze = np.concatenate([column[:3], column[-3:]]).mean() - background
    return float(haze / core), float(
        (background - ndimage.uniform_filter(nucleus, 3)[19].min()) / core
    )
