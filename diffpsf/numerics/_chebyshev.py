"""Chebyshev interpolation, for a function that cannot be evaluated beyond its interval."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arrays import contract


class Chebyshev(NamedTuple):
    """Interpolation from `size` nodes that, unlike band-limited samples, all lie in [low, high]."""

    low: float
    high: float
    size: int

    @classmethod
    def covering(cls, low: float, high: float, band: float) -> "Chebyshev":
        """Take enough nodes for a signal that oscillates or decays at up to `band` cycles per unit."""
        radians = np.pi * band * (high - low)
        # The coefficient of order n is Jₙ(radians), which falls fast once n exceeds its argument.
        return cls(low, high, int(radians + 3 * np.cbrt(radians)) + 5)

    @property
    def _angles(self) -> Float[np.ndarray, " node"]:
        return np.pi * (np.arange(self.size) + 0.5) / self.size

    @property
    def nodes(self) -> Float[np.ndarray, " node"]:
        return self.low + (self.high - self.low) * (1 + np.cos(self._angles)) / 2

    def weights(self, position: Array) -> Float[Array, " node"]:
        """Return each node's weight. Unlike arccos, the recurrence has finite slopes at the ends."""
        t = 2 * (position - self.low) / (self.high - self.low) - 1

        def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * t * pair[1] - pair[0]), pair[0]

        _, polynomials = jax.lax.scan(step, (jnp.ones_like(t), t), length=self.size, unroll=8)
        order = np.arange(self.size)[:, None]
        to_series = np.cos(order * self._angles) * np.where(order, 2, 1) / self.size
        return contract("k,kn->n", polynomials, to_series)
