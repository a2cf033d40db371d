"""What the network sees: the solver's estimate at several stages."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...imaging._convolve import Planes
from .._problem import PoissonProblem, checked_operands
from .._richardson_lucy import Penalty, iterate

_STAGES = ((0.2, 1.3), (0.65, 1.3), (0.82, 0.2), (1.0, 0.2))
"""For each estimate, the share of the iterations, and the factor on the smoothing up to it."""
COUNT = len(_STAGES) + 1
BASE = 1
"""The estimate that the network corrects."""


@eqx.filter_jit
def _stages(
    image: Array,
    psfs: Array,
    planes: Planes,
    background: Array,
    used: Array | None,
    smoothing: Array,
    iterations: Array,
) -> Array:
    problem = PoissonProblem(image, psfs, planes, background, used)
    shares, factors = jnp.array(_STAGES).T
    lasts = jnp.round(shares * iterations).astype(int)

    def advance(carry: tuple, stage: tuple) -> tuple[tuple, Array]:
        state = iterate(
            problem, carry[0], carry[1], stage[0], True, Penalty(None, stage[1] * smoothing)
        )
        return (state, stage[0]), problem.blur.crop(state[0])

    return jax.lax.scan(
        advance, (problem.first_state(), jnp.zeros_like(lasts[0])), (lasts, factors)
    )[1]


def features(
    given: dict, unit: np.ndarray, smoothing: np.ndarray, iterations: int, ratio: float
) -> Array:
    """(z, y, x, COUNT): the estimates' roots in this unit, and how noisy the image is.

    `given` are arguments of `richardson_lucy`.
    """
    used = None if given["mask"] is None else jnp.asarray(given["mask"], float)
    operands = checked_operands(given["image"], given["psf"], given["planes"])
    background, weights, count = (
        jnp.asarray(v, float) for v in (given["background"], smoothing, iterations)
    )
    stages = _stages(*operands, background, used, weights, count)
    noise = jnp.full(stages.shape[1:], jnp.log(jnp.clip(ratio, 1, 100) / 12) / 2)
    return jnp.stack([*jnp.sqrt(stages / unit), noise], -1)
