"""Random objects to learn from: spots, fibres, membranes and textured bodies, in any mix."""

import numpy as np
from scipy import ndimage

from ...imaging._convolve import Shape


class _Canvas:
    """Lengths are in wavelength / NA, so that the structures suit any objective."""

    def __init__(self, rng: np.random.Generator, shape: Shape, steps: np.ndarray) -> None:
        self.rng, self.shape, self.steps = rng, shape, steps
        self.size = np.multiply(shape, steps)
        # Real structures lie between the voxels, and simulated ones often on them.
        self.snapped = rng.random() < 0.6

    def spread(self, low: float, high: float, count: int | None = None) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), count))

    def points(self, at: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        voxels, values = at / self.steps, np.zeros(self.shape, np.float32)
        voxels = voxels.round() if self.snapped else voxels
        for corner in np.ndindex(2, 2, 2):
            index = np.floor(voxels).astype(int) + corner
            inside = ((index >= 0) & (index < self.shape)).all(1)
            weights = amounts * np.prod(1 - np.abs(voxels - index), 1)
            np.add.at(values, tuple(index[inside].T), weights[inside])
        return values

    def field(self, length: float) -> np.ndarray:
        """Smooth noise of unit variance."""
        noise = self.rng.standard_normal(self.shape, np.float32)
        widths = (
            length / self.steps
            if self.rng.random() < 0.6
            else length / self.steps[1:].mean() * np.array([0.6, 1, 1])
        )
        noise = ndimage.gaussian_filter(noise, widths, truncate=3)
        return noise / noise.std()

    def surface(self, radius: float) -> np.ndarray:
        """The distance outside a random ellipsoid."""
        rng = self.rng
        radii = radius * self.spread(0.75, 1.3, 3) ** rng.integers(2)
        middle = rng.uniform(0.15, 0.85, 3) * self.size
        axes = np.meshgrid(
            *(np.arange(n, dtype=np.float32) for n in self.shape), indexing="ij", sparse=True
        )
        squares = (
            ((a * s - m) / r) ** 2
            for a, s, m, r in zip(axes, self.steps, middle, radii, strict=True)
        )
        return (np.sqrt(sum(squares)) - 1) * radius


def _spots(canvas: _Canvas) -> np.ndarray:
    count = int(canvas.spread(5, 200))
    amounts = canvas.spread(canvas.rng.uniform(0.2, 1), 1, count)
    return canvas.points(canvas.rng.random((count, 3)) * canvas.size, amounts)


def _fibres(canvas: _Canvas) -> np.ndarray:
    rng, step, paths, amounts = canvas.rng, canvas.steps.min() / 3, [], []
    flatness, bending = (rng.uniform(0.15, 1), 1, 1), canvas.spread(0.003, 0.3) * step**0.5
    for _ in range(int(canvas.spread(2, 25))):
        count = int(rng.uniform(0.3, 1.5) * canvas.size[1] / step)
        heading = (rng.normal(size=3) + np.cumsum(rng.normal(0, bending, (count, 3)), 0)) * flatness
        path = np.cumsum(step * heading / np.linalg.norm(heading, axis=1, keepdims=True), 0)
        paths.append(path - path[count // 2] + rng.uniform(0.1, 0.9, 3) * canvas.size)
        amounts.append(np.full(count, rng.uniform(0.4, 1)))
    return canvas.points(np.concatenate(paths), np.concatenate(amounts))


def _membranes(canvas: _Canvas) -> np.ndarray:
    width = canvas.steps[1:].mean() * canvas.spread(0.5, 2)
    shells = (canvas.surface(float(canvas.spread(1, 9))) for _ in range(canvas.rng.integers(1, 4)))
    return np.sum([np.exp(-np.minimum((distance / width) ** 2, 50)) for distance in shells], 0)


def _bodies(canvas: _Canvas) -> np.ndarray:
    texture = 1 + canvas.rng.uniform(0, 0.8) * canvas.field(float(canvas.spread(0.25, 1.5)))
    return (canvas.surface(float(canvas.spread(2.5, 11))) < 0) * np.maximum(texture, 0)


def _clouds(canvas: _Canvas) -> np.ndarray:
    return np.maximum(canvas.field(float(canvas.spread(0.4, 3))) - canvas.rng.uniform(0, 2.5), 0)


_KINDS = {_spots: 0.75, _fibres: 0.75, _membranes: 0.6, _bodies: 0.6, _clouds: 0.15}
"""Each with the chance that a sample has it."""


def random_sample(rng: np.random.Generator, shape: Shape, steps: np.ndarray) -> np.ndarray:
    """`steps` is the voxel in wavelength / NA. Each kind has a like share of the sample's power."""
    canvas = _Canvas(rng, shape, steps)
    kinds = [kind for kind, chance in _KINDS.items() if rng.random() < chance] or [_spots]
    blur, sample = rng.uniform(0.4, 1.1), np.zeros(shape, np.float32)
    for kind in kinds:
        widths = blur * canvas.spread(0.85, 1.25) * np.array([rng.choice([1, 0.7]), 1, 1])
        part = ndimage.gaussian_filter(kind(canvas), widths)
        sample += canvas.spread(0.3, 1) * part / max(float(np.linalg.norm(part)), 1e-9)
    return sample
