"""The chirp Z-transform (CZT) on the unit circle: by Bluestein's convolution, or as matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ._arrays import centred_indices
from ._trigonometry import cos_sin, phasor

_BITS = 24  # The length of the binary fraction in `_turns`.


def fast_length(count: int) -> int:
    """Return the next FFT length whose only prime factors are 2, 3 and 5."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(count, real=True) or count)


def _turns(step: Float[Array, ""], integers: Int[np.ndarray, "*shape"]) -> Float[Array, "*shape"]:
    """Return the angles `step * integers` in turns (2π radians), with whole turns removed.

    The product runs to thousands of turns, more than float32 resolves. So `step` is split into a
    binary fraction, whose whole turns drop out exactly in integers, and a small remainder.
    """
    scale = float(2**_BITS)
    numerator = jnp.round(jax.lax.stop_gradient(step) * scale)
    exact = numerator.astype(jnp.int32) * (integers % 2**_BITS).astype(np.int32) & (2**_BITS - 1)
    return exact.astype(step.dtype) / scale + (step - numerator / scale) * integers.astype(float)


def _chirp(step: Float[Array, ""], index: Int[np.ndarray, " n"]) -> Complex[Array, " n"]:
    """Return exp(iπ step index²)."""
    return phasor(_turns(step / 2, index.astype(np.int64) ** 2))  # phasor(t) = exp(2πi t)


def czt_matrices(step: Float[Array, ""], inputs: int, outputs: int) -> tuple[Array, Array]:
    """Return cos and sin of 2π step m q, which transform the even and the odd part of an input.

    Both matrices have the axes (m, q). q takes `inputs` values from 0, and m takes the upper half of
    `outputs` values that are counted from their middle.
    """
    twice_m = 2 * np.arange(outputs // 2, outputs) - (outputs - 1)
    return cos_sin(_turns(step / 2, np.outer(twice_m, np.arange(inputs))))  # Angles are in turns.


def czt(
    values: Complex[Array, "*batch inputs"], step: Float[Array, ""], outputs: int
) -> Complex[Array, "*batch outputs"]:
    """Return `X[m] = Σ values[q] exp(2πi step m q)` along the last axis.

    Both m and q count from the middle sample, `n // 2`, for odd and even lengths alike.
    `step = 1 / n` gives the centred inverse DFT without its 1/n.
    """
    inputs = values.shape[-1]
    q, m = centred_indices(inputs), centred_indices(outputs)
    length = fast_length(inputs + outputs - 1)
    # m q = (m² + q² − (m − q)²) / 2 turns the sum into a convolution with a chirp.
    kernel = jnp.conj(_chirp(step, np.arange(m[0] - q[-1], m[-1] - q[0] + 1)))
    spectrum = jnp.fft.fft(values * _chirp(step, q), length) * jnp.fft.fft(kernel, length)
    return jnp.fft.ifft(spectrum)[..., inputs - 1 : inputs - 1 + outputs] * _chirp(step, m)
