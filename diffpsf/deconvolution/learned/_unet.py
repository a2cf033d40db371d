"""A small U-Net on (z, y, x, channel), as a function of a flat tuple of weights.

Each block filters within the planes and then across them, since XLA's convolutions on a CPU are several
times faster in 2D than in 3D.
"""

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics._arrays import contract
from ._features import BASE, COUNT

Weights = tuple[Array, ...]
_WIDTHS, _BLOCKS = (16, 32, 48), (1, 2, 3)
"""At each level. All but the last have their blocks both on the way down and on the way up."""
_POOLS = ((1, 2, 2), (2, 2, 2))
REACH = (12, 24, 24)
"""In voxels. Hardly any of a voxel's value comes from further away."""


def _layers() -> Iterator[tuple[int, int, float]]:
    """The inputs, outputs and initial gain of each, in the order of `apply`."""

    def blocks(level: int) -> Iterator[tuple[int, int, float]]:
        for _ in range(_BLOCKS[level]):
            yield from (
                (9 * _WIDTHS[level], _WIDTHS[level], 1.4),
                (3 * _WIDTHS[level], _WIDTHS[level], 0.3),
            )

    steps = [(level, z * y * x) for level, (z, y, x) in enumerate(_POOLS)]
    yield 9 * COUNT, _WIDTHS[0], 1.0
    for level, size in steps:
        yield from blocks(level)
        yield size * _WIDTHS[level], _WIDTHS[level + 1], 1.0
    yield from blocks(len(_POOLS))
    for level, size in reversed(steps):
        yield _WIDTHS[level + 1], size * _WIDTHS[level], 0.5
        yield from blocks(level)
    yield from itertools.islice(blocks(0), 2)
    # So that an untrained network changes nothing.
    yield _WIDTHS[0], 2, 0.0


def initial(key: Array) -> Weights:
    """A matrix and a bias for each layer."""
    layers = list(_layers())
    return tuple(
        part
        for key, (inputs, outputs, gain) in zip(
            jax.random.split(key, len(layers)), layers, strict=True
        )
        for part in (
            gain * jax.random.normal(key, (inputs, outputs)) / inputs**0.5,
            jnp.zeros(outputs),
        )
    )


def apply(weights: Weights, features: Array) -> Array:
    """The restored (z, y, x) volume, in the unit of the features."""
    layers = zip(weights[::2], weights[1::2], strict=True)

    def convolve(x: Array, window: tuple[int, int]) -> Array:
        matrix, bias = next(layers)
        kernel = matrix.reshape(*window, x.shape[-1], -1)
        return (
            jax.lax.conv_general_dilated(
                x, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
            )
            + bias
        )

    def mix(x: Array) -> Array:
        matrix, bias = next(layers)
        return contract("zyxc,cd->zyxd", x, matrix) + bias

    def blocks(x: Array, count: int) -> Array:
        for _ in range(count):
            within = jax.nn.relu(convolve(x, (3, 3)))
            x = x + convolve(within.reshape(1, len(x), -1, x.shape[-1]), (3, 1)).reshape(x.shape)
        return x

    shape, base = features.shape[:3], features[..., BASE]
    # The estimates are alike, so it is their differences that tell something.
    others = 3 * (features[..., :-1] - base[..., None]).at[..., BASE].set(base / 3)
    x = jnp.concatenate([others, features[..., -1:]], -1)
    x = jnp.pad(
        x, [(0, -n % m) for n, m in zip(shape, (2, 4, 4), strict=True)] + [(0, 0)], mode="edge"
    )
    x, skips = convolve(x, (3, 3)), []
    for count, (a, b, c) in zip(_BLOCKS, _POOLS, strict=False):
        skips.append(x := blocks(x, count))
        nz, ny, nx, _ = x.shape
        x = x.reshape(nz // a, a, ny // b, b, nx // c, c, -1).transpose(0, 2, 4, 1, 3, 5, 6)
        x = mix(x.reshape(*x.shape[:3], -1))
    x = blocks(x, _BLOCKS[-1])
    for count, pool, skip in reversed(list(zip(_BLOCKS, _POOLS, skips, strict=False))):
        x = mix(x).reshape(*x.shape[:3], *pool, -1).transpose(0, 3, 1, 4, 2, 5, 6)
        x = blocks(skip + x.reshape(skip.shape), count)
    x = mix(blocks(x, 1))[: shape[0], : shape[1], : shape[2]] / 4
    root = base * (1 + jnp.tanh(x[..., 0])) + x[..., 1] / 2
    return root * jnp.abs(root)
