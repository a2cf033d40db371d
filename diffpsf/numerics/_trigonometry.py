"""Sines and cosines of large tables.

XLA calls the C library for each float32 sine on a CPU, which takes twenty times as long as a
polynomial that it can vectorise. Angles are in turns, so whole ones drop out without rounding.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import AnyArray, namespace

# Taylor's series of sin 2πt, whose first neglected term is 7e-10 at a quarter turn.
_SERIES = [(-1) ** n * math.tau ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(7)]


def _sine(turns: Array) -> Array:
    square, total = turns * turns, _SERIES[-1]
    for term in _SERIES[-2::-1]:
        total = total * square + term
    return total * turns


@jax.custom_jvp
@jax.jit
def cos_sin(turns: Array) -> tuple[Array, Array]:
    """The cosine and the sine of 2π `turns`."""
    turns = turns - jnp.floor(turns + 0.5)
    if turns.dtype != np.float32:
        return jnp.cos(math.tau * turns), jnp.sin(math.tau * turns)
    size = jnp.abs(turns)
    return _sine(0.25 - size), _sine(jnp.copysign(jnp.minimum(size, 0.5 - size), turns))


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (cos, sin), angle = cos_sin(*primals), math.tau * tangents[0]
    return (cos, sin), (-sin * angle, cos * angle)


def phasor(turns: AnyArray) -> AnyArray:
    """exp(2πi `turns`)."""
    if namespace(turns) is np:
        return np.exp(1j * math.tau * turns)
    return jax.lax.complex(*cos_sin(turns))
