"""Interpolation on an interval whose ends cannot be passed, by Chebyshev's polynomials."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import contract


class Chebyshev(NamedTuple):
    """`size` nodes between `low` and `high`. Unlike a band-limited `Axis`, it needs no margin."""

    low: float
    high: float
    size: int

    @classmethod
    def covering(cls, low: float, high: float, band: float) -> "Chebyshev":
        """For a signal that turns or fades at up to `band` cycles per unit length."""
        radians = np.pi * band * (high - low)
        # The coefficients are Bessel functions of this argument, which fall fast past it.
        return cls(low, high, int(radians + 3 * np.cbrt(radians)) + 5)

    @property
    def _angles(self) -> np.ndarray:
        return np.pi * (np.arange(self.size) + 0.5) / self.size

    @property
    def nodes(self) -> np.ndarray:
        return self.low + (self.high - self.low) * (1 + np.cos(self._angles)) / 2

    def weights(self, position: Array) -> Array:
        """Of each node's value. The recurrence has a finite slope at the ends, and arccos has not."""
        t = 2 * (position - self.low) / (self.high - self.low) - 1

        def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * t * pair[1] - pair[0]), pair[0]

        _, polynomials = jax.lax.scan(step, (jnp.ones_like(t), t), length=self.size, unroll=8)
        order = np.arange(self.size)[:, None]
        analysis = np.cos(order * self._angles) * np.where(order, 2, 1) / self.size
        return contract("k,kn->n", polynomials, analysis)
