"""Fast Fourier filtering of a real volume on a periodic domain.

XLA's real 3D FFTs spend most of their time allocating. So a matrix product transforms the first axis,
which also pads and crops it for free, and FFTs transform the other axes plane by plane, in cache.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arrays import contract  # `contract` is einsum at full precision.

Shape = tuple[int, ...]
_MAX_MATRIX_PERIOD = 512  # A first axis with a longer period is transformed by an FFT instead.


def _real_dft_matrix(period: int, count: int) -> Float[np.ndarray, "frequency 2 sample"]:
    """Return the real and imaginary parts of the DFT matrix for the first `count` samples."""
    phase = 2 * np.pi * (np.outer(np.arange(period // 2 + 1), np.arange(count)) % period) / period
    return np.stack([np.cos(phase), -np.sin(phase)], axis=1)


def _to_planes(values: Array, period: int) -> Float[Array, "frequency 2 *plane"]:
    """Pad the first axis to `period`, and return the real and imaginary parts of its DFT."""
    if period > _MAX_MATRIX_PERIOD:
        spectrum = jnp.fft.rfft(values, period, axis=0)
        return jnp.stack([spectrum.real, spectrum.imag], axis=1)
    matrix = _real_dft_matrix(period, len(values)).reshape(-1, len(values))
    product = contract("kz,zp->kp", matrix, values.reshape(len(values), -1))
    return product.reshape(-1, 2, *values.shape[1:])


def _from_planes(planes: Float[Array, "frequency 2 *plane"], period: int, count: int) -> Array:
    """Invert `_to_planes`, and return the first `count` samples."""
    if period > _MAX_MATRIX_PERIOD:
        return jnp.fft.irfft(jax.lax.complex(planes[:, 0], planes[:, 1]), period, axis=0)[:count]
    # Each frequency also stands for its negative, except zero and the Nyquist frequency.
    repeats = np.where(2 * np.arange(len(planes)) % period == 0, 1, 2)[:, None, None]
    matrix = (_real_dft_matrix(period, count) * repeats / period).reshape(-1, count).T
    product = contract("zk,kp->zp", matrix, planes.reshape(2 * len(planes), -1))
    return product.reshape(count, *planes.shape[2:])


def _spectrum(plane: Float[Array, "2 *plane"], domain: Shape) -> Array:
    axes = tuple(range(len(domain) - 1))
    return jnp.fft.fftn(jax.lax.complex(plane[0], plane[1]), domain[1:], axes)


def transfer_function(kernel: Array, domain: Shape) -> Array:
    """Return the spectrum that `apply_filter` takes, of a kernel whose origin is at index `n // 2`."""
    padding = [(0, size - n) for size, n in zip(domain, kernel.shape, strict=True)]
    shifts = [-(n // 2) for n in kernel.shape]
    padded_in_z = jnp.pad(kernel, padding[:1] + [(0, 0)] * (kernel.ndim - 1))
    planes = _to_planes(jnp.roll(padded_in_z, shifts[0], 0), domain[0])

    def transform(plane: Array) -> Array:
        padded = jnp.pad(plane, [(0, 0), *padding[1:]])
        return _spectrum(jnp.roll(padded, shifts[1:], tuple(range(1, kernel.ndim))), domain)

    return jax.lax.map(transform, planes)


def apply_filter(
    values: Array, transfer: Array, domain: Shape, shape: Shape, adjoint: bool = False
) -> Array:
    """Pad `values` with zeros to the shape `domain`, filter them, and crop the result to `shape`."""

    def filter_plane(pair: tuple[Array, Array]) -> Array:
        plane, factor = pair
        result = jnp.fft.ifftn(_spectrum(plane, domain) * (jnp.conj(factor) if adjoint else factor))
        result = result[tuple(slice(n) for n in shape[1:])]
        return jnp.stack([result.real, result.imag])

    # Unrolling by two planes lets a second core work in parallel.
    pairs = _to_planes(values, domain[0]), transfer
    planes = jax.lax.scan(lambda _, pair: (None, filter_plane(pair)), None, pairs, unroll=2)[1]
    return _from_planes(planes, domain[0], shape[0])
