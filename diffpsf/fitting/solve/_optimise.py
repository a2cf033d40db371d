"""Descent in coordinates whitened by the Fisher information.

The unknowns differ in scale by orders of magnitude and are strongly correlated. Each round changes
to coordinates in which the loss is about ½|u − u*|², with |u*| = 1. There L-BFGS starts with
Newton's step, and any learning rate means the same thing on every stack.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import linalg

from ..._types import Optimizer, Tree
from ...numerics._arrays import contract
from ._objective import Objective

_LBFGS_STEPS, _OTHER_STEPS = 20, 150


class Point(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


def posterior_factor(information: np.ndarray, scale: np.ndarray, prior: float = 1.0) -> np.ndarray:
    """The Cholesky factor of information plus prior, for unknowns in units of their `scale`."""
    # The information is summed in float32, so allow for its rounding.
    for rounding in (1e-7, 1e-6, 1e-5, 1e-3):
        # With hundreds of beads the matrix is large, so all is done in one copy.
        scaled = information * scale
        scaled *= scale[:, None]
        np.fill_diagonal(scaled, prior + (1 + rounding) * np.diag(scaled))
        try:
            return linalg.cholesky(scaled.T, lower=True, overwrite_a=True)
        except linalg.LinAlgError:
            continue
    raise FloatingPointError("The Fisher information is not positive definite.")


def distance(point: Point, information: np.ndarray, scale: np.ndarray) -> float:
    """Newton's estimate of the squared distance to the optimum, in standard errors."""
    factor = posterior_factor(information, scale)
    return float(np.sum(linalg.solve_triangular(factor, point.gradient * scale, lower=True) ** 2))


Stepper = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
"""From the place, the slope and the value to the next step."""


def _lbfgs() -> Stepper:
    """Without a line search. On the host it takes microseconds, and Optax takes a second to load."""
    visited: list[tuple[np.ndarray, np.ndarray]] = []

    def stepper(u: np.ndarray, slope: np.ndarray, value: float) -> np.ndarray:
        visited.append((u, slope))
        changes = ((b[0] - a[0], b[1] - a[1]) for a, b in itertools.pairwise(visited))
        pairs = [(s, y) for s, y in changes if s @ y > 0]
        if not pairs:
            return -slope / max(float(np.linalg.norm(slope)), 1.0)
        step, shares = -slope, []
        for s, y in reversed(pairs):
            shares.append(s @ step / (s @ y))
            step = step - shares[-1] * y
        step = step * (pairs[-1][0] @ pairs[-1][1]) / (pairs[-1][1] @ pairs[-1][1])
        for s, y in pairs:
            step = step + (shares.pop() - y @ step / (s @ y)) * s
        return step

    return stepper


def _optax(optimizer: Optimizer, size: int, value_fn: Callable[[Array], Array]) -> Stepper:
    dtype = jnp.result_type(float)
    state = optimizer.init(jnp.zeros(size, dtype))

    def stepper(u: np.ndarray, slope: np.ndarray, value: float) -> np.ndarray:
        nonlocal state
        u, slope, loss = (np.asarray(array, dtype) for array in (u, slope, value))
        step, state = _update(optimizer, state, u, slope, loss, value_fn)
        return np.asarray(step, float)

    return stepper


@eqx.filter_jit
def _update(
    optimizer: Optimizer, state: Tree, u: Tree, slope: Tree, value: Tree, value_fn: Callable
) -> tuple:
    import optax

    rule = optax.with_extra_args_support(optimizer)
    return rule.update(slope, state, u, value=value, grad=slope, value_fn=value_fn)


def descend(
    objective: Objective,
    start: Point,
    information: np.ndarray,
    optimizer: Optimizer | None,
    stride: float,
    goal: float,
    on_step: Callable[[float], None],
) -> tuple[Point, float]:
    """One round: step until the squared distance left is below `goal`, or the steps run out.

    `stride` stretches the coordinates. The next round's comes back with the point: longer if a
    user's optimiser crept along, shorter if it overshot.
    """
    scale = objective.width
    # Far from the optimum a stiffer prior keeps the first step within one prior width.
    factor = posterior_factor(information, scale, 1 + distance(start, information, scale) / 50)

    def whiten(gradient: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(factor, gradient * scale, lower=True, check_finite=False)

    length = stride * float(np.linalg.norm(whiten(start.gradient))) or 1.0

    def evaluate(u: np.ndarray) -> Point:
        step = linalg.solve_triangular(factor, u, lower=True, trans=1, check_finite=False)
        x = start.x + length * scale * step
        return Point(x, *objective.value_and_grad(x))

    def traced(u: Array) -> Array:
        x = start.x + contract("ij,j->i", length * scale[:, None] * np.linalg.inv(factor).T, u)
        return (objective.traced_value(x) - start.value) / length**2

    u, point, best = np.zeros(len(start.x)), start, start
    stepper = _lbfgs() if optimizer is None else _optax(optimizer, len(u), traced)
    for _ in range(_LBFGS_STEPS if optimizer is None else _OTHER_STEPS):
        step = stepper(u, whiten(point.gradient) / length, (point.value - start.value) / length**2)
        trial = evaluate(u + step)
        # A Newton step is nearly always good, so halving is all the line search that is needed.
        rounding = 0.01 + 3e-7 * point.value
        for _ in range(6):
            if np.isfinite(trial.value) and (optimizer or trial.value <= point.value + rounding):
                break
            step = step / 3
            trial = evaluate(u + step)
        else:
            break
        u, point = u + step, trial
        on_step(point.value / objective.voxels)
        if point.value <= best.value + rounding:
            best = point
            if np.sum(whiten(point.gradient) ** 2) < goal:
                break
    if optimizer is not None and np.linalg.norm(whiten(best.gradient)) > 0.3 * length / stride:
        stride *= 4 if best is point else 0.25
    return best, stride
