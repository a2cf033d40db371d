"""Minimising the negative log posterior with any Optax optimiser."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._likelihood import Linearization
from ._posterior import Point, Posterior
from ._solvers import Curvature, Iterate

if TYPE_CHECKING:
    import optax

_STEPS_PER_LINEARIZATION = 150


def optax_descent(
    optimizer: "optax.GradientTransformation",
    posterior: Posterior,
    point: Point,
    linearization: Linearization,
) -> Iterator[Iterate]:
    """The optimiser's steps, in coordinates u in which the loss is about ½|u − u*|², with |u*| = 1.

    A learning rate then means the same in every problem. The coordinates are renewed now and then,
    and stretched if the optimiser crept along, or shrunk if it overshot.
    """
    update, stretch, dtype = _host_update(optimizer), 1.0, jnp.result_type(float)
    curvature = Curvature(posterior, linearization)

    def evaluate(u: np.ndarray) -> tuple[Point, np.ndarray]:
        """Also gives the loss followed by its gradient, in the present coordinates."""
        point = posterior(start.x + length * factor.unwhiten(u.astype(float)))
        gradient = factor.whiten(point.gradient * posterior.movable(point))
        return point, np.append((point.loss - start.loss) / length**2, gradient / length).astype(
            dtype
        )

    yield curvature.iterate(point)
    while True:
        start = best = point
        factor = curvature.factor(start, curvature.prior_damping(start))
        distance = float(np.linalg.norm(factor.whiten(start.gradient)))
        length, u = stretch * distance or 1.0, np.zeros(len(start.x), dtype)
        state, numbers = optimizer.init(u), evaluate(u)[1]
        for _ in range(_STEPS_PER_LINEARIZATION):
            u, state = update(u, state, numbers, lambda u: evaluate(u)[1])
            point, numbers = evaluate(u)
            if not point.is_finite:
                break
            best = point if point.improves_on(best) else best
            yield curvature.iterate(point)
        if np.linalg.norm(factor.whiten(best.gradient)) > 0.3 * distance:
            stretch *= 4 if best is point else 0.25
        point = best
        if not posterior.likelihood.is_large:
            curvature = Curvature(posterior, posterior.likelihood.linearize(point.x, exact=False))
        yield curvature.iterate(point)


def _host_update(optimizer: "optax.GradientTransformation") -> Callable:
    """The optimiser's compiled step, for a loss that only the host can evaluate.

    A line search asks for the loss from inside its program, where starting another could deadlock. So
    it is given a table, and runs again whenever it has asked for a point that the table lacked.
    """
    import optax

    table: dict[bytes, np.ndarray] = {}
    missing: list[np.ndarray] = []

    def look_up(u: np.ndarray) -> np.ndarray:
        if (numbers := table.get((u := np.array(u)).tobytes())) is None:
            missing.append(u)
        return np.zeros(len(u) + 1, u.dtype) if numbers is None else numbers

    def loss(u: Array) -> Array:
        at = jax.lax.stop_gradient(u)
        numbers = jax.pure_callback(look_up, jax.ShapeDtypeStruct((len(u) + 1,), u.dtype), at)
        return numbers[0] + jnp.sum(numbers[1:] * (u - at))

    @jax.jit
    def step(u: Array, state: PyTree, numbers: Array) -> tuple[Array, PyTree]:
        extra = {"value": numbers[0], "grad": numbers[1:], "value_fn": loss}
        change, state = optax.with_extra_args_support(optimizer).update(
            numbers[1:], state, u, **extra
        )
        return u + jnp.asarray(change), state

    def update(u: np.ndarray, state: PyTree, numbers: np.ndarray, evaluate: Callable) -> tuple:
        table.clear()
        while True:
            missing.clear()
            moved, new_state = jax.block_until_ready(step(u, state, numbers))
            if not missing:
                return np.asarray(moved), new_state
            table[missing[0].tobytes()] = evaluate(missing[0])

    return update
