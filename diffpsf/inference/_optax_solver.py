"""Minimising the negative log posterior with any Optax optimiser, in whitened coordinates."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._likelihood import Linearization
from ._posterior import Point, Posterior
from ._solvers import Curvature, Iterate

if TYPE_CHECKING:
    import optax

_STEPS_PER_LINEARIZATION = 150  # A linearization holds the Fisher information at one point.
_LossAndGradient = Float[np.ndarray, " loss_then_gradient"]


def optax_descent(
    optimizer: "optax.GradientTransformation",
    posterior: Posterior,
    point: Point,  # the parameters `x`, with the loss and its gradient there
    linearization: Linearization,
) -> Iterator[Iterate]:  # An iterate is a point with its estimated distance from the optimum.
    """Yield the optimiser's steps, in coordinates u where the loss is about ½|u − u*|², with |u*| = 1.

    A learning rate then means the same in every problem. The coordinates are renewed periodically,
    and stretched if the optimiser crept along, or shrunk if it overshot.
    """
    update, stretch, dtype = _HostUpdate(optimizer), 1.0, jnp.result_type(float)
    curvature = Curvature(posterior, linearization)  # the Fisher information plus the prior

    def evaluate(u: np.ndarray) -> tuple[Point, _LossAndGradient]:
        point = posterior(start.x + length * factor.unwhiten(u.astype(float)))
        is_movable = posterior.movable(point)  # free, and not pressed against a bound
        gradient = factor.whiten(point.gradient * is_movable)
        loss = (point.loss - start.loss) / length**2
        return point, np.append(loss, gradient / length).astype(dtype)

    yield curvature.iterate(point)
    while True:
        start = best = point
        # The curvature's Cholesky factor C defines u: `whiten` applies C⁻¹, and `unwhiten` C⁻ᵀ. Far from
        # the optimum, damping adds a multiple of the prior's precision to the curvature, to keep steps
        # within a few prior standard deviations.
        factor = curvature.factor(start, curvature.prior_damping(start))
        distance = float(np.linalg.norm(factor.whiten(start.gradient)))
        length, u = stretch * distance or 1.0, np.zeros(len(start.x), dtype)
        state, values = optimizer.init(u), evaluate(u)[1]
        for _ in range(_STEPS_PER_LINEARIZATION):
            u, state = update(u, state, values, lambda u: evaluate(u)[1])
            point, values = evaluate(u)
            if not point.is_finite:
                break
            best = point if point.improves_on(best) else best
            yield curvature.iterate(point)
        if np.linalg.norm(factor.whiten(best.gradient)) > 0.3 * distance:
            stretch *= 4 if best is point else 0.25
        point = best
        # Renew the Fisher information, unless the problem has so many parameters or pixels that this
        # is slow. A cheap approximation (`exact=False`) is enough to guide the steps.
        if not posterior.likelihood.is_large:
            curvature = Curvature(posterior, posterior.likelihood.linearize(point.x, exact=False))
        yield curvature.iterate(point)


class _HostUpdate:
    """An optimiser's compiled step, for a loss that only the host can evaluate.

    A line search asks for the loss from inside its program, where starting another program could
    deadlock. So the search reads a table of losses, and is rerun whenever the table lacked a point.
    """

    def __init__(self, optimizer: "optax.GradientTransformation") -> None:
        import optax

        self._optimizer = optax.with_extra_args_support(optimizer)
        self._table: dict[bytes, _LossAndGradient] = {}
        self._missing: list[np.ndarray] = []
        self._compiled_step = jax.jit(self._step)

    def _look_up(self, u: ArrayLike) -> np.ndarray:
        if (values := self._table.get((u := np.array(u)).tobytes())) is None:
            self._missing.append(u)
        return np.zeros(len(u) + 1, u.dtype) if values is None else values

    def _loss(self, u: Array) -> Array:
        at = jax.lax.stop_gradient(u)
        values = jax.pure_callback(self._look_up, jax.ShapeDtypeStruct((len(u) + 1,), u.dtype), at)
        return values[0] + jnp.sum(values[1:] * (u - at))

    def _step(
        self, u: Array, state: "optax.OptState", values: Array
    ) -> tuple[Array, "optax.OptState"]:
        loss, gradient = values[0], values[1:]
        for_line_search = {"value": loss, "grad": gradient, "value_fn": self._loss}
        change, state = self._optimizer.update(gradient, state, u, **for_line_search)
        return u + jnp.asarray(change), state

    def __call__(
        self,
        u: np.ndarray,
        state: "optax.OptState",
        values: _LossAndGradient,
        evaluate: Callable[[np.ndarray], _LossAndGradient],
    ) -> tuple[np.ndarray, "optax.OptState"]:
        self._table.clear()
        while True:
            self._missing.clear()
            moved, new_state = jax.block_until_ready(self._compiled_step(u, state, values))
            if not self._missing:
                return np.asarray(moved), new_state
            self._table[self._missing[0].tobytes()] = evaluate(self._missing[0])
