"""The loss that the solvers minimise: the likelihood together with priors, bounds and frozen values.

The data are items, such as beads. The vector `x` holds the shared parameters, and then each item's own.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ._fisher import Vector
from ._likelihood import Likelihood

NamedPairs = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]


class Point(NamedTuple):
    """The negative log posterior at the parameters `x`."""

    x: Vector
    loss: float
    gradient: Vector
    item_losses: Float[np.ndarray, " item"]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.gradient).all())

    @property
    def loss_resolution(self) -> float:
        """The largest change of the loss that may be due to rounding in float32."""
        return min(0.01, 0.01 * self.loss) + 3e-7 * self.loss

    def improves_on(self, other: "Point") -> bool:
        """Return whether the loss is below `other`'s, or above it only by rounding. Rounding affects the
        gradients less, so a larger rise is accepted if their mean shows that the step went downhill."""
        rise = self.loss - other.loss
        is_downhill = (self.gradient + other.gradient) @ (self.x - other.x) < 0
        return self.is_finite and bool(rise <= other.loss_resolution * (30 if is_downhill else 1))


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """A likelihood with a Gaussian prior and bounds. The prior's `precision` is 1 / its variance."""

    likelihood: Likelihood
    mean: Vector
    precision: Vector
    lower: Vector
    upper: Vector
    free: Bool[np.ndarray, " parameter"]

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        prior: NamedPairs,  # (mean, standard deviation) by parameter name
        bounds: NamedPairs,  # (lowest, highest) by parameter name
        frozen: Iterable[str] | Mapping[str, ArrayLike],
    ) -> Self:
        """Check the user's priors, bounds and frozen names, and convert them to vectors like `x`."""
        parameters = likelihood.parameters  # This knows each named parameter's place in `x`.

        def vectors(argument: str, pairs: NamedPairs, *defaults: float) -> Iterable[np.ndarray]:
            for name, pair in pairs.items():
                if not isinstance(pair, tuple | list) or len(pair) != 2:
                    raise ValueError(f"{argument}[{name!r}]={pair!r} must be a pair, like (0, 1).")
            for i, default in enumerate(defaults):
                values = {name: v for name, pair in pairs.items() if (v := pair[i]) is not None}
                yield parameters.by_name(argument, values, default)

        mean, width = vectors("prior", prior, 0.0, np.inf)
        lower, upper = vectors("bounds", bounds, -np.inf, np.inf)
        if not (np.all(width > 0) and np.isfinite(mean).all() and np.all(lower <= upper)):
            raise ValueError(
                "A prior needs a finite mean and a positive width, and bounds must be (lowest, "
                "highest). To hold a parameter still, name it in `frozen=`."
            )
        names = [frozen] if isinstance(frozen, str) else frozen
        flags = frozen if isinstance(frozen, Mapping) else dict.fromkeys(names, True)
        free = ~parameters.by_name("frozen", flags, default=False).astype(bool)
        if not free.any():
            raise ValueError(
                "There is nothing to fit. Give `shared=` or `local=` a parameter that is not frozen."
            )
        lower, upper = np.where(free, lower, -np.inf), np.where(free, upper, np.inf)
        # The user gives physical values, which are `offset + unit * x`.
        scaled = ((vector - parameters.offset) / parameters.unit for vector in (mean, lower, upper))
        mean, lower, upper = scaled
        precision = free * (parameters.unit / width) ** 2
        return cls(likelihood, mean, precision, lower, upper, free)

    def __call__(self, x: Vector) -> Point:
        """Evaluate the loss at the point nearest to `x` within the bounds."""
        x = np.clip(x, self.lower, self.upper)
        losses, gradient = self.likelihood(x)  # There is one loss for each item.
        prior_gradient = self.precision * (x - self.mean)
        shared, local = self.likelihood.parameters.split(prior_gradient * (x - self.mean) / 2)
        losses = losses + local.sum(axis=1)
        return Point(x, float(losses.sum() + shared.sum()), gradient + prior_gradient, losses)

    def movable(self, point: Point) -> Bool[np.ndarray, " parameter"]:
        """Flag the free parameters, except those that the gradient presses against a bound."""
        blocked = np.where(point.gradient > 0, point.x <= self.lower, point.x >= self.upper)
        return self.free & ~blocked
