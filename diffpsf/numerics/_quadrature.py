"""Gauss-Legendre and Chebyshev rules, and estimates of how many nodes an integrand needs."""

import functools

import numpy as np
from jaxtyping import Float, Inexact


@functools.lru_cache(maxsize=256)
def gauss_legendre(count: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Return the nodes and weights on [0, 1]."""
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def chebyshev_nodes(count: int) -> Float[np.ndarray, " node"]:
    """Return the Chebyshev points of the first kind on [0, 1], in rising order."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def cluster(t: np.ndarray, start: bool, end: bool) -> tuple[np.ndarray, np.ndarray]:
    """Map [0, 1] onto itself to smooth square roots at the chosen ends. Return the slope too."""
    if not (start or end):
        return t, np.ones_like(t)
    low, high = (-np.pi / 2 if start else 0.0), (np.pi / 2 if end else 0.0)
    angle, span = low + (high - low) * t, np.sin(high) - np.sin(low)
    return (np.sin(angle) - np.sin(low)) / span, (high - low) * np.cos(angle) / span


def chebyshev_degree(samples: Inexact[np.ndarray, "*rows node"], tolerance: float) -> int:
    """Return the highest degree above `tolerance` in any row of values at the `chebyshev_nodes`."""
    from scipy.fft import dct

    return _last_above(np.abs(np.asarray(dct(samples))) / samples.shape[-1], tolerance)


def fourier_degree(samples: Inexact[np.ndarray, "*rows angle"], tolerance: float) -> int:
    """Return the highest harmonic above `tolerance`, in any row of periodic `samples`."""
    count = samples.shape[-1]
    spectrum = np.abs(np.fft.fft(samples)) / count
    harmonic = np.arange(count // 2)
    return _last_above(np.maximum(spectrum[..., harmonic], spectrum[..., -harmonic]), tolerance)


def _last_above(spectra: Float[np.ndarray, "*rows degree"], tolerance: float) -> int:
    above = np.flatnonzero(spectra.reshape(-1, spectra.shape[-1]).max(axis=0) > tolerance)
    return int(above[-1]) if above.size else 0
