"""The chirp Z-transform on the unit circle, by Bluestein's convolution."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ._arrays import centred

_BITS = 24


def fast_length(count: int) -> int:
    """The next length whose only prime factors are 2, 3 and 5."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(count, real=True) or count)


def _chirp(step: Array, index: np.ndarray) -> Array:
    """exp(iπ step index²).

    The phase runs to thousands of turns, more than float32 resolves. So `step / 2` is split into a
    binary fraction, whose whole turns drop out exactly in integers, and a small remainder.
    """
    scale = float(2**_BITS)
    ticks = jnp.round(jax.lax.stop_gradient(step) / 2 * scale)
    square = index.astype(np.int64) ** 2
    whole = ticks.astype(jnp.int32) * (square % 2**_BITS).astype(np.int32) & (2**_BITS - 1)
    turns = whole.astype(step.dtype) / scale + (step / 2 - ticks / scale) * square.astype(float)
    return jnp.exp(2j * np.pi * turns)


def czt(
    values: Complex[Array, "*batch inputs"], step: Float[Array, ""], outputs: int
) -> Complex[Array, "*batch outputs"]:
    """`X[m] = Σ values[q] exp(2πi step m q)` along the last axis.

    Both m and q count from the middle sample, `n // 2`, for odd and even lengths alike.
    `step = 1 / n` gives the centred inverse DFT without its 1/n.
    """
    inputs = values.shape[-1]
    q, m = centred(inputs), centred(outputs)
    length = fast_length(inputs + outputs - 1)
    # m q = (m² + q² − (m − q)²) / 2 turns the sum into a convolution with a chirp.
    kernel = jnp.conj(_chirp(step, np.arange(m[0] - q[-1], m[-1] - q[0] + 1)))
    spectrum = jnp.fft.fft(values * _chirp(step, q), length) * jnp.fft.fft(kernel, length)
    return jnp.fft.ifft(spectrum)[..., inputs - 1 : inputs - 1 + outputs] * _chirp(step, m)
