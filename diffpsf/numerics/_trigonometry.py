"""Fast sines and cosines of large arrays.

On a CPU, XLA calls the C library for each float32 sine, which takes twenty times as long as a
polynomial that XLA can vectorise. Angles are in turns (2π radians), so whole turns drop out exactly.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ._arrays import ArrayT, array_namespace

CosSin = tuple[Array, Array]

# The first term that this Taylor series of sin 2πt neglects is 7e-10 at a quarter turn.
_TAYLOR = [(-1) ** n * math.tau ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(7)]


def _sine(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    square, total = turns * turns, _TAYLOR[-1]
    for term in _TAYLOR[-2::-1]:
        total = total * square + term
    return total * turns


@jax.custom_jvp
@jax.jit
def cos_sin(turns: Array) -> CosSin:
    """Return the cosine and the sine of 2π `turns`."""
    turns = turns - jnp.floor(turns + 0.5)
    if turns.dtype != np.float32:
        return jnp.cos(math.tau * turns), jnp.sin(math.tau * turns)
    size = jnp.abs(turns)
    return _sine(0.25 - size), _sine(jnp.copysign(jnp.minimum(size, 0.5 - size), turns))


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[CosSin, CosSin]:
    (cos, sin), angle = cos_sin(*primals), math.tau * tangents[0]
    return (cos, sin), (-sin * angle, cos * angle)


def phasor(turns: Float[ArrayT, "*shape"]) -> Complex[ArrayT, "*shape"]:
    """Return exp(2πi `turns`)."""
    if isinstance(turns, jax.Array):
        return jax.lax.complex(*cos_sin(turns))
    return array_namespace(turns).exp(1j * math.tau * turns)  # The namespace is np or jnp.
