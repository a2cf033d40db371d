"""Gauss-Legendre and Chebyshev rules, and estimates of how many nodes an integrand needs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ._arrays import contract  # `contract` is einsum at full precision.


@functools.lru_cache(maxsize=256)
def gauss_legendre(count: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Return the nodes and weights on [0, 1]."""
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def chebyshev_nodes(count: int) -> Float[np.ndarray, " node"]:
    """Return the Chebyshev points of the first kind on [0, 1], in rising order."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def cluster_at_ends(t: np.ndarray, start: bool, end: bool) -> tuple[np.ndarray, np.ndarray]:
    """Warp `t` in [0, 1] to cancel √ singularities at the chosen ends. Also return the warp's slope."""
    if not (start or end):
        return t, np.ones_like(t)
    low, high = (-np.pi / 2 if start else 0.0), (np.pi / 2 if end else 0.0)
    angle, span = low + (high - low) * t, np.sin(high) - np.sin(low)
    return (np.sin(angle) - np.sin(low)) / span, (high - low) * np.cos(angle) / span


def chebyshev_degree(samples: Inexact[np.ndarray, "*rows node"], tolerance: float) -> int:
    """Return the highest degree with a coefficient above `tolerance`, of rows at `chebyshev_nodes`."""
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


class ChebyshevInterpolator(NamedTuple):
    """Interpolation from `size` nodes. Unlike sinc interpolation, it needs none outside [low, high]."""

    low: float
    high: float
    size: int

    @classmethod
    def covering(cls, low: float, high: float, band: float) -> "ChebyshevInterpolator":
        """Take enough nodes for a signal that oscillates or decays at up to `band` cycles per unit."""
        radians = np.pi * band * (high - low)
        # The coefficient of order n is Jₙ(radians), which falls fast once n exceeds its argument.
        return cls(low, high, int(radians + 3 * np.cbrt(radians)) + 5)

    @property
    def _angles(self) -> Float[np.ndarray, " node"]:
        return np.pi * (np.arange(self.size) + 0.5) / self.size

    @property
    def nodes(self) -> Float[np.ndarray, " node"]:
        return self.low + (self.high - self.low) * (1 + np.cos(self._angles)) / 2

    def weights(self, position: Array) -> Float[Array, " node"]:
        """Return each node's weight. Unlike arccos, the recurrence has finite slopes at the ends."""
        t = 2 * (position - self.low) / (self.high - self.low) - 1

        def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * t * pair[1] - pair[0]), pair[0]

        _, polynomials = jax.lax.scan(step, (jnp.ones_like(t), t), length=self.size, unroll=8)
        order = np.arange(self.size)[:, None]
        to_series = np.cos(order * self._angles) * np.where(order, 2, 1) / self.size
        return contract("k,kn->n", polynomials, to_series)
