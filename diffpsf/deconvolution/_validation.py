"""The smoothing with which a restoration best predicts voxels that it has not seen."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._noise import Noise
from ._problem import PoissonProblem, checked_operands
from ._richardson_lucy import Penalty, iterate

_HELD_OUT, _ITERATIONS = 1 / 8, 60
_STRIDE, _MOST_STRIDES = 3.0, 3
_WITH_EDGES = 1.7
"""The first guess is for a penalty that spares no edges."""
_STRETCH = 1.2
"""An image shows only part of its object's smoothness, so the best weight lies further out."""
_LEAST, _MOST = 0.4, 0.3
"""The least share of the guess, and the most weight. Below the first, a short trial cannot tell."""


@eqx.filter_jit
def _loss(problem: PoissonProblem, held_out: Array, penalty: Penalty) -> Array:
    state = iterate(problem, problem.first_state(), 0, _ITERATIONS, True, penalty)
    return jnp.sum(problem.deviance(problem.expected(state[0])) * held_out)


def best_smoothing(given: dict, shares: np.ndarray, noise: Noise) -> float:
    """`given` are arguments of `richardson_lucy`, and `shares` the weight's factor on each axis."""
    image, psfs, planes = checked_operands(given["image"], given["psf"], given["planes"])
    measured = np.ones(image.shape, bool) if given["mask"] is None else given["mask"]
    held_out = measured & (np.random.default_rng(0).random(image.shape) < _HELD_OUT)
    used = jnp.asarray(measured & ~held_out, float)
    background = jnp.asarray(given["background"], float)
    problem = eqx.filter_jit(PoissonProblem)(image, psfs, planes, background, used)

    guess, edge = _WITH_EDGES * noise.smoothing, jnp.asarray(noise.edge, float)

    def loss(stride: int) -> float:
        weights = jnp.asarray(guess * _STRIDE**stride * shares, float)
        return float(_loss(problem, jnp.asarray(held_out, float), Penalty(None, weights, edge)))

    losses, best = {stride: loss(stride) for stride in (-1, 0, 1)}, 0
    while -1 < (best := min(losses, key=losses.__getitem__)) < _MOST_STRIDES:
        if not (untried := {best - 1, best + 1} - set(losses)):
            below, at, above = (losses[best + i] for i in (-1, 0, 1))
            best += (below - above) / max(2 * (below + above - 2 * at), 1e-30)
            break
        losses |= {stride: loss(stride) for stride in untried}
    return float(f"{np.clip(guess * _STRIDE ** (_STRETCH * best), _LEAST * guess, _MOST):.2g}")
