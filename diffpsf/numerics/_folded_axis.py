"""Folding an axis about its middle, so that even and odd functions need only half of its points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ._arrays import contract, shardable_reshape  # `contract` is `einsum` at full precision.
from ._bandlimited import BandLimit, interpolative_decomposition


class FoldedAxis(NamedTuple):
    """An axis, and the few nodes at which a function must be computed to be known all along it."""

    middle: float
    offsets: Float[np.ndarray, " position"]  # the axis's positions, measured from the middle
    nodes: Float[np.ndarray, " node"]  # also measured from the middle
    band: BandLimit | None = None  # the function's highest frequency, and the error to allow
    interpolation: Float[np.ndarray, "2 position node"] | None = None
    """The matrices that interpolate the even and the odd part, if the nodes are a sparse subset."""

    @classmethod
    def of(
        cls, positions: Float[np.ndarray, " position"], band: BandLimit | None = None
    ) -> "FoldedAxis":
        """Take only the nodes that a function with this band limit needs, if that saves many.

        Otherwise the nodes are the upper half of symmetric positions, or all of asymmetric ones.
        """
        middle = float(positions.min() + positions.max()) / 2
        offsets = positions - middle
        if band is None or not band.oversampled_by(positions):
            paired = np.allclose(offsets, -offsets[::-1], rtol=0, atol=1e-12 * np.ptp(positions))
            return cls(middle, offsets, offsets[len(offsets) // 2 :] if paired else offsets)
        distances, index = np.unique(np.abs(offsets).round(12), return_inverse=True)
        # This picks a few of the distances, and the matrices that interpolate the rest from them.
        nodes, (even, odd) = interpolative_decomposition(tuple(distances), band)
        matrices = np.stack([even[index], np.sign(offsets)[:, None] * odd[index]])
        return cls(middle, offsets, nodes, band, matrices)

    @property
    def size(self) -> int:
        return len(self.offsets)

    @property
    def signs(self) -> tuple[int, ...]:
        """The sides of the middle on which the nodes are needed: 1 is the upper, and -1 the lower."""
        return (1,) if self.interpolation is None and len(self.nodes) == self.size else (1, -1)

    @property
    def half_interpolation(self) -> Float[np.ndarray, "2 position node"] | None:
        """The interpolation matrices for the upper half of the positions."""
        return None if self.interpolation is None else self.interpolation[:, self.size // 2 :]

    def segments(self, max_size: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Cut the upper half of evenly spaced positions into equal segments. The last may overshoot.

        Return the nodes as (segment, node), and the interpolation matrices common to all segments.
        """
        half = self.offsets[self.size // 2 :]
        count = -(-len(half) // max(max_size, 1))
        if count == 1:
            return self.nodes[None], self.half_interpolation
        length, step = -(-len(half) // count), half[1] - half[0]
        positions, starts = step * np.arange(length), half[0] + length * step * np.arange(count)
        segment = FoldedAxis.of(positions, self.band)
        if segment.interpolation is None:
            return starts[:, None] + positions, None
        nodes = starts[:, None] + segment.middle + np.concatenate([segment.nodes, -segment.nodes])
        return nodes, np.stack([np.hstack(segment._matrices_by_side())] * 2)

    def from_even_and_odd(self, even: Array, odd: Array, axis: int) -> Array:
        """Return the values at all positions, from the even and the odd part on the upper half."""
        return self._join_sides([even + sign * odd for sign in self.signs], axis)

    def from_sides(self, sides: Inexact[Array, "sign node *rest"]) -> Array:
        """Return the values at all positions, from those at ±`nodes`. Any further nodes are padding."""
        if self.interpolation is None:
            return self._join_sides(list(jnp.unstack(sides[:, : len(self.nodes)])), 0)
        padding = (0, 0), (0, sides.shape[1] - len(self.nodes))
        matrix = np.hstack([np.pad(side, padding) for side in self._matrices_by_side()])
        return matmul_along_axis(shardable_reshape(sides, -1, *sides.shape[2:]), matrix, 0)

    def _matrices_by_side(self) -> list[Float[np.ndarray, "position node"]]:
        """Return the matrices that interpolate from the values on each side, not from each parity."""
        assert self.interpolation is not None
        return [(self.interpolation[0] + sign * self.interpolation[1]) / 2 for sign in self.signs]

    def _join_sides(self, sides: list[Array], axis: int) -> Array:
        upper, *lower = sides
        # On an axis of odd length, both sides hold the middle position.
        lower = [jax.lax.slice_in_dim(side, self.size % 2, None, axis=axis) for side in lower]
        return jnp.concatenate([*(jnp.flip(side, axis) for side in lower), upper], axis)


def matmul_along_axis(
    values: Array, matrix: Float[Array | np.ndarray, "output input"], axis: int
) -> Array:
    """Apply `matrix` along the first (0) or last (−1) axis of `values`, by one 2D product."""
    if axis == 0:
        product = contract("pn,nk->pk", matrix, shardable_reshape(values, len(values), -1))
        return shardable_reshape(product, -1, *values.shape[1:])
    product = contract("kn,np->kp", shardable_reshape(values, -1, values.shape[-1]), matrix.T)
    return shardable_reshape(product, *values.shape[:-1], -1)
