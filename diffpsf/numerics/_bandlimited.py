"""Least-squares resampling of band-limited signals that are known on a finite window only.

A PSF has no detail beyond the optical cut-off, so a few samples determine its value anywhere, its
integral over a pixel and its convolution with a small kernel. Unlike an FFT, these rules do not
take the window for periodic.
"""

import functools
from typing import NamedTuple

import numpy as np

from ._arrays import AnyArray, centred, namespace
from ._quadrature import gauss_legendre


def _expected(share_of_band: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """The amplitude to expect of each cosine and sine: it falls to the cut-off as an OTF does."""
    amplitude = np.sqrt(weights) * (1 - share_of_band)
    return np.tile(amplitude / np.linalg.norm(amplitude), 2)


def _waves(frequency: np.ndarray, positions: AnyArray) -> AnyArray:
    xp = namespace(positions)
    phase = 2 * np.pi * positions[..., None] * frequency
    return xp.concatenate([xp.cos(phase), xp.sin(phase)], axis=-1)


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


@functools.lru_cache(maxsize=64)
def skeleton(
    positions: tuple[float, ...], band: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The few `positions` that determine a band-limited signal at all of them.

    Returns their indices and the (position, chosen) matrix that fills in the others.
    """
    from scipy.linalg import qr

    points = np.array(positions) - np.mean(positions)
    nodes, weights = gauss_legendre(int(2 * band * np.ptp(points)) + 10)
    waves = (_waves(band * nodes, points) * _expected(nodes, weights)).T
    factors: AnyArray = qr(waves, mode="economic", pivoting=True)
    _, triangle, order = factors
    chosen = np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > tolerance)])
    return chosen, np.linalg.lstsq(waves[:, chosen], waves, rcond=None)[0].T
