"""The loss that the solvers minimise: the likelihood together with priors, bounds and frozen values."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from ._fisher import Cholesky, Information, Vector
from ._likelihood import Likelihood

Pairs = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]


class Point(NamedTuple):
    """The negative log posterior at the parameters `x`."""

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    item_losses: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.gradient).all())

    @property
    def rounding(self) -> float:
        """A change of the loss that float32 cannot resolve."""
        return min(0.01, 0.01 * self.loss) + 3e-7 * self.loss

    def improves_on(self, other: "Point") -> bool:
        """A model's own rounding can hide a small gain in the loss, but not in its gradients."""
        rise = self.loss - other.loss
        by_gradients = (self.gradient + other.gradient) @ (self.x - other.x)
        return self.is_finite and bool(rise <= other.rounding * (30 if by_gradients < 0 else 1))


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """Each array has one entry for each parameter. A prior's `precision` is 1 / its variance."""

    likelihood: Likelihood
    mean: np.ndarray
    precision: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        prior: Pairs,
        bounds: Pairs,
        frozen: Iterable[str] | Mapping[str, ArrayLike],
    ) -> "Posterior":
        """From the arguments of `fit_model`."""
        parameters = likelihood.parameters

        def vectors(argument: str, pairs: Pairs, *defaults: float) -> Iterable[np.ndarray]:
            for name, pair in pairs.items():
                if not isinstance(pair, tuple | list) or len(pair) != 2:
                    raise ValueError(f"{argument}[{name!r}]={pair!r} must be a pair, like (0, 1).")
            for i, default in enumerate(defaults):
                given = {
                    name: value for name, pair in pairs.items() if (value := pair[i]) is not None
                }
                yield parameters.by_name(argument, given, default)

        mean, width = vectors("prior", prior, 0.0, np.inf)
        lower, upper = vectors("bounds", bounds, -np.inf, np.inf)
        if not (np.all(width > 0) and np.isfinite(mean).all() and np.all(lower <= upper)):
            raise ValueError(
                "A prior needs a finite mean and a positive width, and bounds must be (lowest, "
                "highest). To hold a parameter still, name it in frozen=."
            )
        names = [frozen] if isinstance(frozen, str) else frozen
        flags = frozen if isinstance(frozen, Mapping) else dict.fromkeys(names, True)
        free = ~parameters.by_name("frozen", flags, False).astype(bool)
        if not free.any():
            raise ValueError(
                "There is nothing to fit. Give shared= or local= a parameter that is not frozen."
            )
        lower, upper = np.where(free, lower, -np.inf), np.where(free, upper, np.inf)
        scaled = ((vector - parameters.offset) / parameters.unit for vector in (mean, lower, upper))
        mean, lower, upper = scaled
        precision = free * (parameters.unit / width) ** 2
        return cls(likelihood, mean, precision, lower, upper, free)

    def __call__(self, x: Vector) -> Point:
        """At the nearest parameters within the bounds."""
        x = np.clip(x, self.lower, self.upper)
        losses, gradient = self.likelihood(x)
        pull = self.precision * (x - self.mean)
        shared, local = self.likelihood.parameters.split(pull * (x - self.mean) / 2)
        losses = losses + local.sum(axis=1)
        return Point(x, float(losses.sum() + shared.sum()), gradient + pull, losses)

    def movable(self, point: Point) -> np.ndarray:
        """The free parameters, less those that the gradient presses against a bound."""
        blocked = np.where(point.gradient > 0, point.x <= self.lower, point.x >= self.upper)
        return self.free & ~blocked

    def factorize(self, information: Information, point: Point | None = None) -> Cholesky:
        """Of the curvature among the free parameters, or among those that can move from a point."""
        free = self.free if point is None else self.movable(point)
        return Cholesky(information, self.precision, free)
