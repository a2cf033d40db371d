"""Training the U-Net on patches from a pool of simulated volumes, which is renewed during training."""

import collections
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Scalar

from . import _unet as unet
from ._simulation import PsfSymmetry, TrainingPair

_PATCH_SHAPE = (16, 40, 40)
_CANDIDATE_PATCHES = 3
_MAX_POOL_SIZE, _INITIAL_POOL_SIZE = 96, 6
_STEPS_PER_NEW_PAIR = 70
_LEARNING_RATE = 0.007
_WARM_UP_STEPS = 30
_MAX_AVERAGE_DECAY = 0.995  # The decay per step of the weights' exponential moving average.
_OPTIMIZER = optax.chain(optax.clip_by_global_norm(3.0), optax.contrib.muon(1.0))


class TrainingState(NamedTuple):
    """Everything that a training run needs to resume. A checkpoint saves the fields in this order."""

    weights: unet.Weights
    averaged_weights: unet.Weights
    optimizer_state: optax.OptState
    losses: Float[Array, "2"]  # The running squared errors of the network and of Richardson-Lucy.
    steps: int
    fraction_done: float

    @classmethod
    def initial(cls, seed: int) -> "TrainingState":
        weights = unet.initial_weights(jax.random.key(seed))
        return cls(weights, weights, _OPTIMIZER.init(weights), jnp.full(2, 1e-6), 0, 0.0)

    @property
    def relative_error(self) -> float:
        return float(jnp.sqrt(self.losses[0] / self.losses[1]))


_StateArrays = tuple[unet.Weights, unet.Weights, optax.OptState, Array]  # TrainingState[:4]


@jax.jit
def _step(state: _StateArrays, patch: TrainingPair, rate: Scalar, decay: Scalar) -> _StateArrays:
    (weights, average, optimizer_state, losses), (features, truth, loss_weight) = state, patch
    # The features include the square root of the estimate after each stage of a Richardson-Lucy run. The
    # network corrects that of `BASE_STAGE`, whose mean squared error `loss_weight` scales to about 1.
    solver_loss = loss_weight * jnp.mean((features[..., unet.BASE_STAGE] ** 2 - truth) ** 2)

    def loss(weights: unet.Weights) -> Scalar:
        return loss_weight * jnp.mean((unet.apply(weights, jnp.asarray(features)) - truth) ** 2)

    network_loss, gradient = jax.value_and_grad(loss)(weights)
    step, optimizer_state = _OPTIMIZER.update(gradient, optimizer_state, weights)
    # The Muon optimiser updates the biases with Adam, whose steps are larger for the same rate.
    weights = jax.tree.map(lambda w, u: w + rate * u * (0.1 if w.ndim == 1 else 1), weights, step)
    average = jax.tree.map(lambda a, w: decay * a + (1 - decay) * w, average, weights)
    losses = 0.998 * losses + jnp.stack([network_loss, solver_loss])
    return weights, average, optimizer_state, losses


def _cut_patch(pair: TrainingPair, rng: np.random.Generator, symmetry: PsfSymmetry) -> TrainingPair:
    """Cut out a patch, favouring those with much to correct, and flip it as the PSF allows."""
    features, truth, loss_weight = pair
    size = np.minimum(_PATCH_SHAPE, truth.shape)
    # Patches may start outside and be pushed in, so that the borders are seen as often as the rest.
    starts = rng.integers(-size // 4, truth.shape - 3 * size // 4 + 1, (_CANDIDATE_PATCHES, 3))
    starts = np.clip(starts, 0, truth.shape - size)
    regions = [tuple(slice(a, a + n) for a, n in zip(start, size, strict=True)) for start in starts]
    residuals = (features[r][..., unet.BASE_STAGE] ** 2 - truth[r] for r in regions)
    errors = np.array([np.std(residual) + 1e-6 for residual in residuals], float)
    region = regions[rng.choice(len(regions), p=errors / errors.sum())]
    axes = tuple(axis for axis in symmetry.mirror_axes if rng.random() < 0.5)
    features, truth = np.flip(features[region], axes), np.flip(truth[region], axes)
    if symmetry.can_swap_y_and_x and rng.random() < 0.5 and size[1] == size[2]:
        features, truth = features.swapaxes(1, 2), truth.swapaxes(1, 2)
    return TrainingPair(features, truth, loss_weight)


def train(
    state: TrainingState,
    draw: Callable[[np.random.Generator], TrainingPair],
    symmetry: PsfSymmetry,
    seed: int,
    steps: int | None,
    seconds: float,
) -> Iterator[TrainingState]:
    """Yield the state after each step. The whole training takes `steps`, or if None, `seconds`."""
    rng, start_time = np.random.default_rng([seed, state.steps]), time.monotonic()
    pool: collections.deque[TrainingPair] = collections.deque(maxlen=_MAX_POOL_SIZE)
    start_fraction, initial_pairs = state.fraction_done, _INITIAL_POOL_SIZE
    if steps is not None:
        initial_pairs = min(initial_pairs, 1 + steps // _STEPS_PER_NEW_PAIR)
    while state.fraction_done < 1:
        new_pairs = int(state.steps % _STEPS_PER_NEW_PAIR == 0) if pool else initial_pairs
        pool.extend(draw(rng) for _ in range(new_pairs))
        rate = _LEARNING_RATE * min((state.steps + 1) / _WARM_UP_STEPS, 1 - state.fraction_done)
        decay = min(state.steps / (state.steps + 10), _MAX_AVERAGE_DECAY)
        patch = _cut_patch(pool[rng.integers(len(pool))], rng, symmetry)
        arrays = jax.block_until_ready(_step(state[:4], patch, rate, decay))
        fraction_of_time = start_fraction + (time.monotonic() - start_time) / seconds
        fraction_done = fraction_of_time if steps is None else (state.steps + 1) / steps
        yield (state := TrainingState._make((*arrays, state.steps + 1, fraction_done)))
