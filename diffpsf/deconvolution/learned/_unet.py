"""A small U-Net that turns several intermediate Richardson-Lucy estimates into a better one.

The network is a function of a flat tuple of weights. Each block filters within the planes and then
along z, since XLA's convolutions on a CPU are several times faster in 2D than in 3D.
"""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ...imaging._convolve import PsfPlanes
from ...numerics._arrays import contract
from .._problem import PoissonProblem, SolverInputs, checked_operands
from .._richardson_lucy import Estimates, UpdateRule, initial_state, iterate

Weights = tuple[Array, ...]
Activations = Float[Array, "_ _ _ _"]  # The axes are (z, y, x, channel).
_STAGES = ((0.2, 1.3), (0.65, 1.3), (0.82, 0.2), (1.0, 0.2))
"""Each solver stage ends at this fraction of the iterations, and scales the smoothing by this factor."""
BASE_STAGE = 1  # The network corrects the estimate of the stage with this index.
_CHANNEL_COUNTS = (16, 32, 48)
_BLOCK_COUNTS = (1, 2, 3)
"""The counts are per level. Every level but the coarsest has its blocks in both encoder and decoder."""
_POOL_SHAPES = ((1, 2, 2), (2, 2, 2))
RECEPTIVE_FIELD = (12, 24, 24)  # Voxels further away in z, y or x hardly affect a voxel's result.


@eqx.filter_jit
def _stage_estimates(
    operands: tuple[Array, Array, PsfPlanes],  # The image, its PSFs, and each PSF's z index.
    mask: Float[Array, "z y x"] | None,
    background: Float[Array, "..."],
    smoothing: Float[Array, "3"],  # The roughness penalty's weight along z, y and x.
    iterations: Scalar,
) -> Float[Array, "stages z y x"]:
    problem = PoissonProblem(*operands, background, mask)
    fractions, factors = jnp.array(_STAGES).T
    stops = jnp.round(fractions * iterations).astype(int)
    starts = jnp.concatenate([jnp.zeros_like(stops[:1]), stops[:-1]])

    def run(state: Estimates, stage: tuple[Scalar, Scalar, Scalar]) -> tuple[Estimates, Array]:
        start, stop, factor = stage
        rule = UpdateRule(smoothing=factor * smoothing)
        estimate, _previous = state = iterate(problem, rule, state, start, stop)
        return state, problem.blur.crop(estimate)  # The estimate extends past the image's borders.

    return jax.lax.scan(run, initial_state(problem), (starts, stops, factors))[1]


def features(
    inputs: SolverInputs, unit: np.ndarray, smoothing: np.ndarray, iterations: int, snr: float
) -> Float[Array, "z y x features"]:
    """Return √(estimate / unit) for each stage, and the log SNR. `unit` is a typical intensity."""
    mask = None if inputs.mask is None else jnp.asarray(inputs.mask, float)
    operands = checked_operands(inputs.image, inputs.psf, inputs.planes)
    settings = (jnp.asarray(value, float) for value in (inputs.background, smoothing, iterations))
    estimates = _stage_estimates(operands, mask, *settings)
    log_snr = jnp.full(estimates.shape[1:], jnp.log(jnp.clip(snr, 1, 100) / 12) / 2)
    return jnp.stack([*jnp.sqrt(estimates / unit), log_snr], -1)


def _layers() -> Iterator[tuple[int, int, float]]:
    """Yield each layer's inputs, outputs and initial gain, in the order in which `apply` uses them."""
    channels = _CHANNEL_COUNTS

    def blocks(level: int) -> Iterator[tuple[int, int, float]]:
        for _ in range(_BLOCK_COUNTS[level]):
            yield 9 * channels[level], channels[level], 1.4
            yield 3 * channels[level], channels[level], 0.3

    pools = [(level, z * y * x) for level, (z, y, x) in enumerate(_POOL_SHAPES)]
    yield 9 * (len(_STAGES) + 1), channels[0], 1.0
    for level, voxels in pools:
        yield from blocks(level)
        yield voxels * channels[level], channels[level + 1], 1.0
    yield from blocks(len(pools))
    for level, voxels in reversed(pools):
        yield channels[level + 1], voxels * channels[level], 0.5
        yield from blocks(level)
    yield from itertools.islice(blocks(0), 2)
    yield channels[0], 2, 0.0  # With a last gain of zero, an untrained network changes nothing.


def initial_weights(key: Array) -> Weights:
    layers, weights = list(_layers()), []
    subkeys = jax.random.split(key, len(layers))
    for subkey, (inputs, outputs, gain) in zip(subkeys, layers, strict=True):
        matrix = gain * jax.random.normal(subkey, (inputs, outputs)) / inputs**0.5
        weights += [matrix, jnp.zeros(outputs)]
    return tuple(weights)


def apply(weights: Weights, features: Float[Array, "z y x features"]) -> Float[Array, "z y x"]:
    """Return the deconvolved volume, in the `unit` with which the features were made."""
    layers = zip(weights[::2], weights[1::2], strict=True)

    def convolve(x: Activations, window: tuple[int, int]) -> Activations:
        matrix, bias = next(layers)
        kernel, layout = matrix.reshape(*window, x.shape[-1], -1), ("NHWC", "HWIO", "NHWC")
        x = jax.lax.conv_general_dilated(x, kernel, (1, 1), "SAME", dimension_numbers=layout)
        return x + bias

    def mix_channels(x: Activations) -> Activations:
        matrix, bias = next(layers)
        return contract("zyxc,cd->zyxd", x, matrix) + bias

    def blocks(x: Activations, count: int) -> Activations:
        for _ in range(count):
            lateral = jax.nn.relu(convolve(x, (3, 3)))
            x = x + convolve(lateral.reshape(1, len(x), -1, x.shape[-1]), (3, 1)).reshape(x.shape)
        return x

    shape, base = features.shape[:3], features[..., BASE_STAGE]
    # The stages' estimates are alike, so their differences carry the information.
    differences = 3 * (features[..., :-1] - base[..., None]).at[..., BASE_STAGE].set(base / 3)
    x = jnp.concatenate([differences, features[..., -1:]], -1)
    padding = [(0, -size % multiple) for size, multiple in zip(shape, (2, 4, 4), strict=True)]
    x, skips = convolve(jnp.pad(x, [*padding, (0, 0)], mode="edge"), (3, 3)), []
    for count, (pz, py, px) in zip(_BLOCK_COUNTS, _POOL_SHAPES, strict=False):
        skips.append(x := blocks(x, count))
        nz, ny, nx, _ = x.shape
        x = x.reshape(nz // pz, pz, ny // py, py, nx // px, px, -1).transpose(0, 2, 4, 1, 3, 5, 6)
        x = mix_channels(x.reshape(*x.shape[:3], -1))
    x = blocks(x, _BLOCK_COUNTS[-1])
    for count, pool, skip in reversed(list(zip(_BLOCK_COUNTS, _POOL_SHAPES, skips, strict=False))):
        x = mix_channels(x).reshape(*x.shape[:3], *pool, -1).transpose(0, 3, 1, 4, 2, 5, 6)
        x = blocks(skip + x.reshape(skip.shape), count)
    x = mix_channels(blocks(x, 1))[: shape[0], : shape[1], : shape[2]] / 4
    root = base * (1 + jnp.tanh(x[..., 0])) + x[..., 1] / 2  # This is √(result / unit).
    return root * jnp.abs(root)
