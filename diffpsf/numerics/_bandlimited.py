"""Least-squares resampling of band-limited signals that are known on a finite window only.

A PSF has no detail beyond the optical cut-off, so a few samples determine its value anywhere, its
integral over a pixel and its convolution with a small kernel. Unlike an FFT, these rules do not
take the window for periodic.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._arrays import AnyArray, centred, contract, namespace
from ._quadrature import gauss_legendre
from ._trigonometry import phasor


def _expected(share_of_band: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """The amplitude to expect of each cosine and sine: it falls to the cut-off as an OTF does."""
    amplitude = np.sqrt(weights) * (1 - share_of_band)
    return np.tile(amplitude / np.linalg.norm(amplitude), 2)


def _waves(frequency: np.ndarray, positions: AnyArray) -> AnyArray:
    if namespace(positions) is np:
        waves = phasor(positions[..., None] * frequency)
        return np.concatenate([waves.real, waves.imag], axis=-1)
    # A sine is a cosine a quarter turn later. XLA would not vectorise a concatenation.
    return phasor(
        positions[..., None] * np.tile(frequency, 2) - np.repeat([0, 0.25], len(frequency))
    ).real


class Axis(NamedTuple):
    """`size` centred samples, `step` apart, of a signal with no frequency above `band`."""

    size: int
    step: float
    band: float

    @classmethod
    def covering(cls, reach: float, band: float, margin: int, surplus: int) -> "Axis":
        """Cover ±`reach` and `margin` more samples, with `surplus` samples above Nyquist's count."""
        density = max(1.1, 1 + surplus / (4 * band * reach + 2 * margin))
        step = float(1 / (2 * band * density))
        return cls(2 * (int(np.ceil(reach / step)) + margin) + 1, step, band)

    @property
    def nodes(self) -> np.ndarray:
        return centred(self.size) * self.step

    @property
    def tones(self) -> np.ndarray:
        """The waves' frequencies. Their period is longer than the window, so its ends are free."""
        count = int(1.1 * self.band * self.size * self.step) + 6
        return self.band * (np.arange(count) + 0.5) / count

    @property
    def frequency(self) -> np.ndarray:
        """The frequency of each wave, in cycles per unit length: cosines first, then sines."""
        return np.tile(self.tones, 2)

    def analysis(self, noise: float) -> np.ndarray:
        """The (wave, sample) matrix that fits waves to samples with relative error `noise`."""
        amplitude = _expected(self.tones / self.band)
        u, s, vt = np.linalg.svd(self.synthesis(self.nodes) * amplitude, full_matrices=False)
        return (amplitude[:, None] * vt.T * (s / (s**2 + noise**2))) @ u.T

    def synthesis(self, positions: AnyArray) -> AnyArray:
        """The (position, wave) matrix that evaluates those waves."""
        return _waves(self.tones, positions)

    def box(self, width: float) -> np.ndarray:
        """The factor on each wave that sums it over this width, counted in samples."""
        return width / self.step * np.sinc(self.frequency * width)


class Resampler(NamedTuple):
    """From samples on the last axes of an array to waves, and from those to any other positions."""

    axes: tuple[Axis, ...]
    noise: float = 2e-4
    """The samples' relative error. Less amplifies float32's rounding more than it gains."""

    def waves(self, samples: AnyArray, factors: Sequence[AnyArray]) -> AnyArray:
        """Each axis's waves are multiplied by its entry in `factors`, which filters the signal."""
        pairs = zip(self.axes, factors, strict=True)
        return _along(samples, [(axis.analysis(self.noise).T * f).T for axis, f in pairs])

    def read(self, waves: AnyArray, positions: Sequence[AnyArray], shifts: AnyArray) -> AnyArray:
        """The signal at each axis's `positions` plus its shift. Both may be traced."""
        parts = zip(self.axes, positions, shifts, strict=True)
        return _along(waves, [axis.synthesis(at + shift) for axis, at, shift in parts])

    def resample(
        self, samples: AnyArray, positions: Sequence[np.ndarray], factors: Sequence[np.ndarray]
    ) -> AnyArray:
        """Both steps as one matrix for each axis. It is made in float64, so `noise` may be tiny."""
        parts = zip(self.axes, positions, factors, strict=True)
        return _along(
            samples, [(a.synthesis(at) * f) @ a.analysis(self.noise) for a, at, f in parts]
        )


def _along(values: AnyArray, matrices: Sequence[AnyArray]) -> AnyArray:
    """One (new, old) matrix on each of the last axes, up to three."""
    products = "...i,ni->...n", "...ix,ni->...nx", "...iyx,ni->...nyx"
    for product, matrix in zip(products, reversed(matrices), strict=False):
        values = contract(product, values, matrix)
    return values


class Band(NamedTuple):
    """A signal's highest frequency, and the relative error with which it may be resampled."""

    frequency: float
    tolerance: float
    tapered: bool
    """Whether its spectrum falls towards that frequency as an OTF does, or is flat."""

    def oversampled_by(self, positions: np.ndarray) -> bool:
        """Whether far fewer positions would determine the signal."""
        return bool(2 * self.frequency * np.ptp(positions) + 8 < 0.75 * len(positions))


class Skeleton(NamedTuple):
    """The few distances from a centre that determine a band-limited signal at many."""

    nodes: np.ndarray
    fill: np.ndarray
    """(parity, distance, node): from the even or odd part at the nodes to that at the distances."""


@functools.lru_cache(maxsize=64)
def skeleton(distances: tuple[float, ...], band: Band) -> Skeleton:
    """Choose the nodes among `distances`."""
    from scipy.linalg import qr

    points, (frequency, tolerance, tapered) = np.array(distances), band
    shares, weights = gauss_legendre(int(3.3 * frequency * np.abs(points).max()) + 16)
    amplitude = _expected(shares, weights) if tapered else np.tile(np.sqrt(weights / 2), 2)
    waves = np.stack(np.split((_waves(frequency * shares, points) * amplitude).T, 2))
    _, sizes, shapes = np.linalg.svd(waves, full_matrices=False)
    count = np.count_nonzero(sizes[0] > tolerance * np.linalg.norm(sizes))
    # On a short axis one more node costs next to nothing, and gains two digits.
    count += count < 16
    # Pivots of the leading shapes keep the fill from amplifying rounding errors. Those of the odd
    # part serve both, and are never at the centre, which would be of no use to it.
    factors: AnyArray = qr(shapes[1, :count], mode="r", pivoting=True)
    chosen = np.sort(factors[1][:count])
    fill = [np.linalg.lstsq(part[:, chosen], part, rcond=1e-13)[0].T for part in waves]
    return Skeleton(points[chosen], np.stack(fill))
