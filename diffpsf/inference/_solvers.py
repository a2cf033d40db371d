"""Minimising the negative log posterior by Levenberg-Marquardt, and deciding when to stop.

The data are items, such as beads. The parameter vector holds those that all items share and then each
item's local ones, and `split` divides it into that shared part and a row for each item. A "distance" is
the squared length of the Newton step in standard errors, and so estimates how far the optimum is.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._fisher import Cholesky, Vector, rounding_error
from ._likelihood import Linearization
from ._posterior import Point, Posterior

_MAX_CHEAP_COLUMNS = 32  # With a Jacobian this narrow, every step recomputes the Fisher matrix.
_STEPS_PER_LINEARIZATION = 20
_MAX_SECANTS = 40
_MAX_REJECTED_STEPS = 8
_MAX_ITEM_DAMPING = 1e8
# The wrapper `Trainable` scales parameters so that a step of 1 changes the pupil by about 1 rad RMS.
# `prior_damping` limits a step to a few prior widths, which at this width is under half a radian.
_TRAINABLE_PRIOR_WIDTH = 0.15
_STALL_TOLERANCE_FACTOR = 40  # A stall at a distance below this × `tolerance` is due to rounding.


class Iterate(NamedTuple):
    """A point of the descent, with its squared distances from the optimum in standard errors."""

    point: Point  # the parameters `x`, with the loss and its gradient there
    linearization: Linearization  # the Fisher `information`, at this point or an earlier one
    shared_distance: float
    item_distances: Float[np.ndarray, " item"]

    @property
    def distance(self) -> float:
        return self.shared_distance + float(self.item_distances.max())


def minimize(
    steps: Iterator[Iterate],
    pixels: int,  # the number of data values in the loss
    tolerance: float,
    max_steps: int,
    patience: int,  # The descent has stalled if this many steps do not halve its distance.
    on_step: Callable[[Point], None],
) -> tuple[Iterate, bool]:
    """Follow a solver's steps, and return the best iterate and whether it is the optimum."""
    best = next(steps)
    distances, stall_distance = [best.distance], max(_STALL_TOLERANCE_FACTOR * tolerance, 0.05)
    # Data with less than photon noise, as from a simulation, determine the optimum more finely.
    while best.distance > tolerance * np.clip(2 * best.point.loss / pixels, 1e-6, 1):
        if len(distances) > max_steps:
            return best, best.distance <= tolerance
        is_stalled = len(distances) > patience and best.distance > distances[-patience - 1] / 2
        if (is_stalled and best.distance < stall_distance) or (latest := next(steps, None)) is None:
            return best, best.distance < stall_distance
        on_step(latest.point)
        best = latest if latest.point.improves_on(best.point) else best
        distances.append(best.distance)
    return best, True


class Curvature:
    """The Fisher information at one point plus the prior's `precision`, with BFGS updates since then."""

    def __init__(self, posterior: Posterior, linearization: Linearization) -> None:
        self.posterior, self.linearization = posterior, linearization
        self.diagonal = linearization.information.diagonal + posterior.precision
        self.secants: list[tuple[Vector, Vector]] = []  # Steps, and their changes of the gradient.
        self.steps = 0
        self._factors: dict[bytes, Cholesky] = {}

    def factor(self, point: Point, damping: Vector | float = 0.0) -> Cholesky:
        """Factorise the damped curvature of the movable parameters, caching the last three factors."""
        free = self.posterior.movable(point)  # A mask: neither frozen nor held by a bound.
        key = free.tobytes() + np.asarray(damping).tobytes()
        if (factor := self._factors.pop(key, None)) is None:
            precision = self.posterior.precision + damping
            factor = Cholesky(self.linearization.information, precision, free)
        self._factors = dict([*self._factors.items(), (key, factor)][-3:])
        return factor

    def iterate(self, point: Point) -> Iterate:
        return Iterate(point, self.linearization, *self.factor(point).distances(point.gradient))

    def prior_damping(self, point: Point) -> Vector:
        """Stiffen the prior far from the optimum, to keep each step within a few of its widths."""
        distance = float(np.sum(self.factor(point).whiten(point.gradient) ** 2))
        # The strength is a power of four, so that successive steps share a factorisation.
        strength = 4 ** np.round(np.log(distance / 50) / np.log(4)) if distance > 50 else 0
        is_scaled = self.posterior.likelihood.parameters.is_scaled  # to radians, by `Trainable`
        return strength * (self.posterior.precision + is_scaled / _TRAINABLE_PRIOR_WIDTH**2)

    def add_secant(self, start: Point, end: Point) -> None:
        step = end.x - start.x
        change = (end.gradient - start.gradient) * self.posterior.movable(end)
        if end.is_finite and step @ change > 0:
            self.secants = [*self.secants, (step, change)][-_MAX_SECANTS:]

    def step(self, point: Point, damping: Vector) -> Vector:
        """Return the damped Newton step, corrected for the secants by L-BFGS's two-loop recursion."""
        solve, step, alphas = self.factor(point, damping).solve, -point.gradient, []
        for s, y in reversed(self.secants):
            alphas.append(s @ step / (s @ y))
            step = step - alphas[-1] * y
        step = solve(step)
        for s, y in self.secants[-1:]:
            step = step * (s @ y) / max(y @ solve(y), 1e-300)
        for s, y in self.secants:
            step = step + (alphas.pop() - y @ step / (s @ y)) * s
        return step * self.posterior.movable(point)


def levenberg_marquardt(
    posterior: Posterior, point: Point, linearization: Linearization
) -> Iterator[Iterate]:
    """Yield damped Newton steps, using the Fisher matrix. A costly matrix serves for several steps."""
    likelihood, parameters = posterior.likelihood, posterior.likelihood.parameters
    # With `exact=False`, the Fisher matrix comes only from `representatives`, if there are any: items
    # that stand in for similar ones, to save time. `columns` is the width of one item's Jacobian.
    is_cheap = likelihood.columns <= _MAX_CHEAP_COLUMNS and likelihood.representatives is None
    is_cheap &= not likelihood.is_large  # A large model is one whose Jacobian is too big to store.
    lifetime = 1 if is_cheap else np.inf if likelihood.is_large else _STEPS_PER_LINEARIZATION
    curvature, min_damping = Curvature(posterior, linearization), 10 * rounding_error()  # 10 × eps
    damping, item_damping, rejections = min_damping, np.zeros(parameters.items), 0

    def damped_step(damping: float) -> Vector:
        relative = np.full(len(point.x), damping)
        parameters.split(relative)[1][:] += item_damping[:, None]
        return curvature.step(point, relative * curvature.diagonal + curvature.prior_damping(point))

    yield curvature.iterate(point)
    while rejections < _MAX_REJECTED_STEPS:
        step = damped_step(damping)
        candidate = posterior(point.x + step)
        if is_cheap and parameters.items > 1 and parameters.local_layout.size:  # locals per item
            candidate, item_damping = _damp_items(curvature, point, candidate, item_damping)
        if candidate.improves_on(point):
            curvature.add_secant(point, candidate)
            point, damping, rejections = candidate, max(damping / 5, min_damping), 0
            curvature.steps += 1
            if curvature.steps >= lifetime:
                curvature = Curvature(posterior, likelihood.linearize(point.x, exact=False))
            yield curvature.iterate(point)
            continue
        rejections += 1
        if rejections == 1 and curvature.secants and candidate.is_finite:
            # The failed step has measured the curvature along itself, which shortens the next.
            curvature.add_secant(point, candidate)
            continue
        if not likelihood.is_large and not np.array_equal(curvature.linearization.x, point.x):
            curvature = Curvature(posterior, likelihood.linearize(point.x, exact=False))
        # Raise the damping until the step is a third as long as the rejected one.
        curvature.secants, limit = [], curvature.diagonal @ step**2 / 9
        while damping < 1e12 and curvature.diagonal @ damped_step(damping) ** 2 > limit:
            damping = max(4 * damping, 1e-4)


def _damp_items(
    curvature: Curvature, point: Point, candidate: Point, damping: Float[np.ndarray, " item"]
) -> tuple[Point, np.ndarray]:
    """Undo and damp the steps of single items that went wrong, so that they hold up no others."""
    posterior, information = curvature.posterior, curvature.linearization.information
    split = posterior.likelihood.parameters.split  # `information.cross` is the local-shared block.
    (shared_step, step), gradient = split(candidate.x - point.x), split(point.gradient)[1]
    with np.errstate(all="ignore"):
        # Along each item's step, the directional derivative should go from `slope` to about zero.
        slope = np.sum(step * (gradient + information.cross @ shared_step), axis=1)
        overshoot = np.sum(step * split(candidate.gradient)[1], axis=1) / -slope
        rise = candidate.item_losses - point.item_losses
        # A shared step may raise one item's loss for the others' sake, but seldom by this much.
        allowed = 4 * np.sqrt(shared_step @ information.shared @ shared_step / len(rise))
        allowed += np.maximum(np.median(rise), 0) + 3e-6 * point.item_losses + 1e-3
        failed = ~((rise <= allowed) & np.isfinite(split(candidate.gradient)[1]).all(axis=1))
        overshot = (slope < 0) & (overshoot > 0.5)
    raised = damping + (1 + damping) * np.minimum(overshoot, 4) / 2
    damping = np.where(overshot, raised, damping / 4)
    if not failed.any() or (failed.all() and shared_step.any()):
        return candidate, damping
    x = candidate.x.copy()
    split(x)[1][failed] = split(point.x)[1][failed]
    return posterior(x), np.where(failed, np.clip(40 * damping, 0.1, _MAX_ITEM_DAMPING), damping)
