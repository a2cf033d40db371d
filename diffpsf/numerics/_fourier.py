"""Filtering a real volume on a periodic domain, arranged for speed.

XLA's real 3D FFTs spend most of their time allocating. So the first axis is transformed by a matrix
product, which also pads and crops it for free, and the others plane by plane, in cache.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import contract

Shape = tuple[int, ...]
_LONGEST_PRODUCT = 512


def _waves(period: int, count: int) -> np.ndarray:
    """(frequency, re/im, sample) of the real DFT, on the first `count` samples."""
    phase = 2 * np.pi * (np.outer(np.arange(period // 2 + 1), np.arange(count)) % period) / period
    return np.stack([np.cos(phase), -np.sin(phase)], axis=1)


def to_planes(values: Array, period: int) -> Array:
    """The real DFT along the first axis, padded to `period`, as (frequency, re/im, ...)."""
    if period > _LONGEST_PRODUCT:
        spectrum = jnp.fft.rfft(values, period, axis=0)
        return jnp.stack([spectrum.real, spectrum.imag], axis=1)
    matrix = _waves(period, len(values)).reshape(-1, len(values))
    return contract("kz,zp->kp", matrix, values.reshape(len(values), -1)).reshape(
        -1, 2, *values.shape[1:]
    )


def from_planes(planes: Array, period: int, count: int) -> Array:
    """The first `count` samples of the inverse of `to_planes`."""
    if period > _LONGEST_PRODUCT:
        return jnp.fft.irfft(jax.lax.complex(planes[:, 0], planes[:, 1]), period, axis=0)[:count]
    repeats = np.where(2 * np.arange(len(planes)) % period == 0, 1, 2)[:, None, None]
    matrix = (_waves(period, count) * repeats / period).reshape(-1, count).T
    return contract("zk,kp->zp", matrix, planes.reshape(2 * len(planes), -1)).reshape(
        count, *planes.shape[2:]
    )


def _spectrum(plane: Array, domain: Shape) -> Array:
    return jnp.fft.fftn(
        jax.lax.complex(plane[0], plane[1]), domain[1:], tuple(range(len(domain) - 1))
    )


def transfer_function(kernel: Array, domain: Shape) -> Array:
    """For `apply_filter`, from a kernel with its origin at `n // 2`."""
    padding = [(0, size - n) for size, n in zip(domain, kernel.shape, strict=True)]
    shifts = [-(n // 2) for n in kernel.shape]
    planes = to_planes(
        jnp.roll(jnp.pad(kernel, padding[:1] + [(0, 0)] * (kernel.ndim - 1)), shifts[0], 0),
        domain[0],
    )

    def transform(plane: Array) -> Array:
        padded = jnp.pad(plane, [(0, 0), *padding[1:]])
        return _spectrum(jnp.roll(padded, shifts[1:], tuple(range(1, kernel.ndim))), domain)

    return jax.lax.map(transform, planes)


def apply_filter(
    values: Array, transfer: Array, domain: Shape, shape: Shape, adjoint: bool = False
) -> Array:
    """Pad `values` to the domain, filter them there, and keep the first `shape` samples."""

    def one(pair: tuple[Array, Array]) -> Array:
        plane, factor = pair
        result = jnp.fft.ifftn(_spectrum(plane, domain) * (jnp.conj(factor) if adjoint else factor))
        result = result[tuple(slice(n) for n in shape[1:])]
        return jnp.stack([result.real, result.imag])

    # Two planes at a time give the second core something to do.
    pairs = to_planes(values, domain[0]), transfer
    planes = jax.lax.scan(lambda _, pair: (None, one(pair)), None, pairs, unroll=2)[1]
    return from_planes(planes, domain[0], shape[0])
