"""Training the U-Net on patches of a pool of pairs, which is renewed as it goes."""

import collections
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..._types import Tree
from . import _unet as unet
from ._features import BASE
from ._simulation import Pair

_PATCH = (16, 40, 40)
_POOL, _FIRST_PAIRS, _STEPS_PER_PAIR = 96, 6, 70
_RATE, _WARM_UP = 0.007, 30
_AVERAGING = 0.995
_CANDIDATES = 3
"""Of so many patches, one is drawn by how much there is to correct in it."""
_OPTIMIZER = optax.chain(optax.clip_by_global_norm(3.0), optax.contrib.muon(1.0))


class TrainingState(NamedTuple):
    """All that a run needs to go on. `done` is the share of the training that is behind it."""

    weights: unet.Weights
    average: unet.Weights
    optimizer: Tree
    losses: Array
    """The running means of the network's squared error and the solver's."""
    steps: int
    done: float

    @classmethod
    def first(cls, seed: int) -> "TrainingState":
        weights = unet.initial(jax.random.key(seed))
        return cls(weights, weights, _OPTIMIZER.init(weights), jnp.full(2, 1e-6), 0, 0.0)

    @property
    def error(self) -> float:
        return float(jnp.sqrt(self.losses[0] / self.losses[1]))


@jax.jit
def _step(
    state: tuple, features: Array, truth: Array, weight: Array, rate: Array, memory: Array
) -> tuple:
    weights, average, optimizer, losses = state
    own = weight * jnp.mean((features[..., BASE] ** 2 - truth) ** 2)

    def loss(weights: unet.Weights) -> Array:
        return weight * jnp.mean((unet.apply(weights, features) - truth) ** 2)

    value, gradient = jax.value_and_grad(loss)(weights)
    change, optimizer = _OPTIMIZER.update(gradient, optimizer, weights)
    # Biases take Adam's steps, which are larger for the same rate.
    weights = jax.tree.map(lambda w, c: w + rate * c * (1 if w.ndim == 2 else 0.1), weights, change)
    average = jax.tree.map(lambda a, w: memory * a + (1 - memory) * w, average, weights)
    return weights, average, optimizer, 0.998 * losses + jnp.stack([value, own])


def _patch(pair: Pair, rng: np.random.Generator, flips: tuple[int, ...], turn: bool) -> tuple:
    size = np.minimum(_PATCH, pair.truth.shape)
    # Patches may start outside and be pushed in, so that the borders are seen as often as the rest.
    starts = np.clip(
        rng.integers(-size // 4, pair.truth.shape - 3 * size // 4 + 1, (_CANDIDATES, 3)),
        0,
        pair.truth.shape - size,
    )
    regions = [tuple(slice(a, a + n) for a, n in zip(start, size, strict=True)) for start in starts]
    errors = np.array(
        [np.std(pair.features[r][..., BASE] ** 2 - pair.truth[r]) + 1e-6 for r in regions], float
    )
    region = regions[rng.choice(len(regions), p=errors / errors.sum())]
    axes, turned = tuple(axis for axis in flips if rng.random() < 0.5), turn and rng.random() < 0.5
    parts = (np.flip(array[region], axes) for array in (pair.features, pair.truth))
    return *(
        part.swapaxes(1, 2) if turned and size[1] == size[2] else part for part in parts
    ), pair.weight


def train(
    state: TrainingState,
    draw: Callable[[np.random.Generator], Pair],
    symmetry: tuple[tuple[int, ...], bool],
    seed: int,
    steps: int | None,
    seconds: float,
) -> Iterator[TrainingState]:
    """The state after each step, until it has had `steps`, or if that is None, its `seconds`.

    `symmetry` are the axes along which the PSF is even, and whether y and x are alike.
    """
    rng, start, before = np.random.default_rng([seed, state.steps]), time.monotonic(), state.done
    pool: collections.deque[Pair] = collections.deque(maxlen=_POOL)
    first = _FIRST_PAIRS if steps is None else min(_FIRST_PAIRS, 1 + steps // _STEPS_PER_PAIR)
    while state.done < 1:
        for _ in range(not state.steps % _STEPS_PER_PAIR if pool else first):
            pool.append(draw(rng))
        rate = _RATE * min((state.steps + 1) / _WARM_UP, 1 - state.done)
        memory = min(state.steps / (state.steps + 10), _AVERAGING)
        features, truth, weight = _patch(pool[rng.integers(len(pool))], rng, *symmetry)
        arrays = _step(state[:4], features, truth, weight, rate, memory)
        jax.block_until_ready(arrays)
        done = (
            before + (time.monotonic() - start) / seconds
            if steps is None
            else (state.steps + 1) / steps
        )
        yield (state := TrainingState._make((*arrays, state.steps + 1, done)))
