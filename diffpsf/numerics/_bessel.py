"""Bessel functions of the first kind, differentiable to any order and finite everywhere."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from .._types import Foreign
from ._trigonometry import cos_sin

_SPLIT = 8.0


@functools.cache
def _series(order: int, eps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev series of J/xⁿ in x² below the split, and of Hankel's P and xQ in 1/x² above."""
    from scipy import special

    def near(t: np.ndarray) -> Foreign:
        x = _SPLIT * np.sqrt((t + 1) / 2)
        return special.jv(order, x) / x**order

    def far(t: np.ndarray) -> Foreign:
        x = _SPLIT / np.sqrt((t + 1) / 2)
        pq = special.hankel1e(order, x) * np.sqrt(np.pi * x / 2)
        pq = pq * np.exp(0.25j * np.pi * (2 * order + 1))
        return pq.real + 1j * x * pq.imag

    inner = chebyshev.chebinterpolate(near, 20)
    outer: Foreign = chebyshev.chebinterpolate(far, 14)
    return (
        chebyshev.chebtrim(inner, 0.02 * eps * abs(inner).max()),
        chebyshev.chebtrim(np.real(outer), 0.1 * eps),
        chebyshev.chebtrim(np.imag(outer), eps),
    )


def _clenshaw(series: np.ndarray, t: Array) -> Array:
    b1 = b2 = jnp.zeros_like(t)
    for c in series[:0:-1].tolist():
        b1, b2 = c + 2 * t * b1 - b2, b1
    return float(series[0]) + t * b1 - b2


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def reduced_bessel(order: int, x2: Array) -> Array:
    """Jₙ(x) / xⁿ as a function of x², which is smooth through zero. Order 1 is the jinc."""
    inner, p, q = _series(order, float(jnp.finfo(x2.dtype).eps))
    near = _clenshaw(inner, jnp.minimum(x2, _SPLIT**2) * (2 / _SPLIT**2) - 1)

    outside = jnp.maximum(x2, _SPLIT**2)
    x, t = jnp.sqrt(outside), 2 * _SPLIT**2 / outside - 1
    cos, sin = cos_sin(x / (2 * np.pi) - (2 * order + 1) / 8)
    wave = _clenshaw(p, t) * cos - _clenshaw(q, t) / x * sin
    far = wave * jnp.sqrt(2 / np.pi / x) / x**order
    return jnp.where(x2 < _SPLIT**2, near, far)


@reduced_bessel.defjvp
def _reduced_bessel_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x2,), (dx2,) = primals, tangents
    return reduced_bessel(order, x2), -0.5 * reduced_bessel(order + 1, x2) * dx2
