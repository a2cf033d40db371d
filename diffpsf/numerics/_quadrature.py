"""Gauss-Legendre rules, and the spectra that say how many nodes an integrand needs."""

import functools

import numpy as np


@functools.lru_cache(maxsize=256)
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def chebyshev_nodes(count: int) -> np.ndarray:
    """Chebyshev points of the first kind on [0, 1], in rising order."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def cluster(t: np.ndarray, start: bool, end: bool) -> tuple[np.ndarray, np.ndarray]:
    """A map of [0, 1] onto itself, and its slope, that smooths a square root at the given ends."""
    if not (start or end):
        return t, np.ones_like(t)
    low, high = (-np.pi / 2 if start else 0.0), (np.pi / 2 if end else 0.0)
    angle, span = low + (high - low) * t, np.sin(high) - np.sin(low)
    return (np.sin(angle) - np.sin(low)) / span, (high - low) * np.cos(angle) / span


def chebyshev_degree(samples: np.ndarray, tolerance: float) -> int:
    """The highest degree with a coefficient above `tolerance`, in any row of `samples`.

    The last axis holds the values at `chebyshev_nodes`.
    """
    from scipy.fft import dct

    count = samples.shape[-1]
    return _last_above(np.abs(np.asarray(dct(samples))) / count, tolerance)


def fourier_degree(samples: np.ndarray, tolerance: float) -> int:
    """The highest harmonic above `tolerance`, in any row of periodic `samples`."""
    count = samples.shape[-1]
    spectrum = np.abs(np.fft.fft(samples)) / count
    harmonic = np.arange(count // 2)
    return _last_above(np.maximum(spectrum[..., harmonic], spectrum[..., -harmonic]), tolerance)


def _last_above(spectra: np.ndarray, tolerance: float) -> int:
    above = np.flatnonzero(spectra.reshape(-1, spectra.shape[-1]).max(axis=0) > tolerance)
    return int(above[-1]) if above.size else 0
