"""Random objects to train a network on: any mix of spots, fibres, membranes, bodies and clouds.
Lengths are in wavelength / NA, so that the structures suit any microscope objective."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from ...imaging._convolve import Shape

Density = Float[np.ndarray, "z y x"]


class _Canvas:  # the voxel grid on which one object is drawn, with its random generator
    def __init__(self, rng: np.random.Generator, shape: Shape, spacing: np.ndarray) -> None:
        self.rng, self.shape, self.spacing = rng, shape, spacing
        self.size = np.multiply(shape, spacing)
        # Real structures lie between the voxels, whereas simulated test objects often lie on them.
        self.snap_to_voxels = rng.random() < 0.6

    def log_uniform(self, low: float, high: float, count: int | None = None) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), count))

    def deposit_points(
        self, positions: Float[np.ndarray, "n 3"], intensities: Float[np.ndarray, " n"]
    ) -> Density:
        voxels, density = positions / self.spacing, np.zeros(self.shape, np.float32)
        voxels = voxels.round() if self.snap_to_voxels else voxels
        for corner in np.ndindex(2, 2, 2):  # Each point is spread trilinearly over eight voxels.
            index = np.floor(voxels).astype(int) + corner
            inside = ((index >= 0) & (index < self.shape)).all(1)
            weights = intensities * np.prod(1 - np.abs(voxels - index), 1)
            np.add.at(density, tuple(index[inside].T), weights[inside])
        return density

    def smooth_noise(self, correlation_length: float) -> Density:
        noise = self.rng.standard_normal(self.shape, np.float32)
        if self.rng.random() < 0.6:  # The noise is isotropic in space, or else nearly so in voxels.
            widths = correlation_length / self.spacing
        else:
            widths = correlation_length / self.spacing[1:].mean() * np.array([0.6, 1, 1])
        noise = ndimage.gaussian_filter(noise, widths, truncate=3)
        return noise / noise.std()

    def distance_outside_random_ellipsoid(self, radius: float) -> Float[np.ndarray, "z y x"]:
        radii = radius * self.log_uniform(0.75, 1.3, 3) ** self.rng.integers(2)
        centre = self.rng.uniform(0.15, 0.85, 3) * self.size
        indices = np.indices(self.shape, np.float32, sparse=True)
        axes = zip(indices, self.spacing, centre, radii, strict=True)
        return (np.sqrt(sum(((i * step - c) / r) ** 2 for i, step, c, r in axes)) - 1) * radius


def _spots(canvas: _Canvas) -> Density:
    count = int(canvas.log_uniform(5, 200))
    intensities = canvas.log_uniform(canvas.rng.uniform(0.2, 1), 1, count)
    return canvas.deposit_points(canvas.rng.random((count, 3)) * canvas.size, intensities)


def _fibres(canvas: _Canvas) -> Density:
    rng, step, paths, intensities = canvas.rng, canvas.spacing.min() / 3, [], []
    flatness, bending = (rng.uniform(0.15, 1), 1, 1), canvas.log_uniform(0.003, 0.3) * step**0.5
    for _ in range(int(canvas.log_uniform(2, 25))):
        count = int(rng.uniform(0.3, 1.5) * canvas.size[1] / step)
        heading = (rng.normal(size=3) + np.cumsum(rng.normal(0, bending, (count, 3)), 0)) * flatness
        path = np.cumsum(step * heading / np.linalg.norm(heading, axis=1, keepdims=True), 0)
        paths.append(path - path[count // 2] + rng.uniform(0.1, 0.9, 3) * canvas.size)
        intensities.append(np.full(count, rng.uniform(0.4, 1)))
    return canvas.deposit_points(np.concatenate(paths), np.concatenate(intensities))


def _membranes(canvas: _Canvas) -> Density:
    width = canvas.spacing[1:].mean() * canvas.log_uniform(0.5, 2)
    radii = (float(canvas.log_uniform(1, 9)) for _ in range(canvas.rng.integers(1, 4)))
    distances = map(canvas.distance_outside_random_ellipsoid, radii)
    return np.sum([np.exp(-np.minimum((distance / width) ** 2, 50)) for distance in distances], 0)


def _bodies(canvas: _Canvas) -> Density:
    contrast = canvas.rng.uniform(0, 0.8)
    texture = 1 + contrast * canvas.smooth_noise(float(canvas.log_uniform(0.25, 1.5)))
    inside = canvas.distance_outside_random_ellipsoid(float(canvas.log_uniform(2.5, 11))) < 0
    return inside * np.maximum(texture, 0)


def _clouds(canvas: _Canvas) -> Density:
    noise = canvas.smooth_noise(float(canvas.log_uniform(0.4, 3)))
    return np.maximum(noise - canvas.rng.uniform(0, 2.5), 0)


_PROBABILITIES = {_spots: 0.75, _fibres: 0.75, _membranes: 0.6, _bodies: 0.6, _clouds: 0.15}


def random_sample(
    rng: np.random.Generator, shape: Shape, spacing: Float[np.ndarray, "3"]
) -> Density:
    """Return a random object, in which each kind of structure has a similar sum of squares."""
    canvas = _Canvas(rng, shape, spacing)
    kinds = [kind for kind, chance in _PROBABILITIES.items() if rng.random() < chance] or [_spots]
    blur, sample = rng.uniform(0.4, 1.1), np.zeros(shape, np.float32)
    for kind in kinds:
        widths = blur * canvas.log_uniform(0.85, 1.25) * np.array([rng.choice([1, 0.7]), 1, 1])
        layer = ndimage.gaussian_filter(kind(canvas), widths)
        sample += canvas.log_uniform(0.3, 1) * layer / max(float(np.linalg.norm(layer)), 1e-9)
    return sample
