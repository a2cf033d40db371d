"""Bessel functions of the first kind, differentiable to any order and finite everywhere."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ._trigonometry import cos_sin

_CROSSOVER = 8.0  # Above this x, Hankel's asymptotic form with its factors P and Q is used.


@functools.cache
def _chebyshev_series(order: int, eps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return series for Jₙ/xⁿ in x² below the crossover, and for P and xQ in 1/x² above it."""
    from scipy import special

    def near(t: np.ndarray) -> np.ndarray:
        x = _CROSSOVER * np.sqrt((t + 1) / 2)
        return special.jv(order, x) / x**order

    def far(t: np.ndarray) -> np.ndarray:
        x = _CROSSOVER / np.sqrt((t + 1) / 2)
        pq = special.hankel1e(order, x) * np.sqrt(np.pi * x / 2)
        pq = pq * np.exp(0.25j * np.pi * (2 * order + 1))
        return pq.real + 1j * x * pq.imag

    # NumPy's stubs wrongly ask for a function that returns a scalar.
    inner, outer = (chebyshev.chebinterpolate(*pair) for pair in ((near, 20), (far, 14)))  # pyright: ignore
    p, xq = chebyshev.chebtrim(np.real(outer), 0.1 * eps), chebyshev.chebtrim(np.imag(outer), eps)
    return chebyshev.chebtrim(inner, 0.02 * eps * abs(inner).max()), p, xq


def _clenshaw(series: Float[np.ndarray, " term"], t: Array) -> Array:
    b1 = b2 = jnp.zeros_like(t)
    for c in series[:0:-1].tolist():
        b1, b2 = c + 2 * t * b1 - b2, b1
    return float(series[0]) + t * b1 - b2


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def reduced_bessel(order: int, x2: Float[Array | np.ndarray, "*shape"]) -> Float[Array, "*shape"]:
    """Return Jₙ(x) / xⁿ as a function of `x2` = x², which is smooth at zero. Order 1 is the jinc."""
    inner, p, xq = _chebyshev_series(order, float(jnp.finfo(x2.dtype).eps))
    near = _clenshaw(inner, jnp.minimum(x2, _CROSSOVER**2) * (2 / _CROSSOVER**2) - 1)

    outside = jnp.maximum(x2, _CROSSOVER**2)
    x, t = jnp.sqrt(outside), 2 * _CROSSOVER**2 / outside - 1
    cos, sin = cos_sin(x / (2 * np.pi) - (2 * order + 1) / 8)  # The argument is in turns.
    oscillation = _clenshaw(p, t) * cos - _clenshaw(xq, t) / x * sin
    far = oscillation * jnp.sqrt(2 / np.pi / x) / x**order
    return jnp.where(x2 < _CROSSOVER**2, near, far)


@reduced_bessel.defjvp
def _bessel_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x2,), (dx2,) = primals, tangents
    return reduced_bessel(order, x2), -0.5 * reduced_bessel(order + 1, x2) * dx2
