"""An axis seen from its middle, so that even and odd functions need half of its points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import AnyArray, contract, regrouped
from ._bandlimited import Band, skeleton


class Mirror(NamedTuple):
    """The `nodes`, as distances from the `middle`, at which to compute a function of an axis."""

    middle: float
    offsets: np.ndarray
    """The axis's positions, from the middle."""
    nodes: np.ndarray
    band: Band | None = None
    fill: np.ndarray | None = None
    """If the nodes are a sparse few: (parity, position, node), from each part to its values."""

    @classmethod
    def of(cls, positions: np.ndarray, band: Band | None = None) -> "Mirror":
        """Take as few nodes as a function with this `band` needs, if those are far fewer.

        Otherwise they are the later half of the positions or, if those do not pair up, all.
        """
        middle = float(positions.min() + positions.max()) / 2
        offsets = positions - middle
        if band is None or not band.oversampled_by(positions):
            paired = np.allclose(offsets, -offsets[::-1], rtol=0, atol=1e-12 * np.ptp(positions))
            return cls(middle, offsets, offsets[len(offsets) // 2 :] if paired else offsets)
        distances, index = np.unique(np.abs(offsets).round(12), return_inverse=True)
        nodes, (even, odd) = skeleton(tuple(distances), band)
        fill = np.stack([even[index], np.sign(offsets)[:, None] * odd[index]])
        return cls(middle, offsets, nodes, band, fill)

    @property
    def size(self) -> int:
        return len(self.offsets)

    @property
    def signs(self) -> tuple[int, ...]:
        """The sides of the middle on which the nodes are needed."""
        return (1,) if self.fill is None and len(self.nodes) == self.size else (1, -1)

    @property
    def half_fill(self) -> np.ndarray | None:
        """`fill` for the later half of the positions."""
        return None if self.fill is None else self.fill[:, self.size // 2 :]

    def stretches(self, most: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The later half of evenly spaced positions, in equal stretches of at most `most`.

        Returns each one's nodes, and the `half_fill` that they share. The last may overshoot.
        """
        half = self.offsets[self.size // 2 :]
        count = -(-len(half) // max(most, 1))
        if count == 1:
            return self.nodes[None], self.half_fill
        length, step = -(-len(half) // count), half[1] - half[0]
        positions = step * np.arange(length)
        starts, one = half[0] + length * step * np.arange(count), Mirror.of(positions, self.band)
        if one.fill is None:
            return starts[:, None] + positions, None
        nodes = starts[:, None] + one.middle + np.concatenate([one.nodes, -one.nodes])
        return nodes, np.stack([np.hstack(one._fill_from_sides())] * 2)

    def from_parts(self, even: Array, odd: Array, axis: int) -> Array:
        """Values at all positions, from the even and the odd part on their later half."""
        return self._joined([even + sign * odd for sign in self.signs], axis)

    def from_sides(self, sides: Array) -> Array:
        """(position, ...) from values at `signs` times `nodes`, as (sign, node and padding, ...)."""
        if self.fill is None:
            return self._joined(list(jnp.unstack(sides[:, : len(self.nodes)])), 0)
        padding = (0, 0), (0, sides.shape[1] - len(self.nodes))
        fill = np.hstack([np.pad(side, padding) for side in self._fill_from_sides()])
        return filled(regrouped(sides, -1, *sides.shape[2:]), fill, 0)

    def _fill_from_sides(self) -> list[np.ndarray]:
        assert self.fill is not None
        return [(self.fill[0] + sign * self.fill[1]) / 2 for sign in self.signs]

    def _joined(self, sides: list[Array], axis: int) -> Array:
        later, *earlier = sides
        # On an odd axis both sides hold the middle.
        earlier = [jax.lax.slice_in_dim(side, self.size % 2, None, axis=axis) for side in earlier]
        return jnp.concatenate([*(jnp.flip(side, axis) for side in earlier), later], axis)


def filled(values: Array, fill: AnyArray, axis: int) -> Array:
    """From nodes to positions along the first (0) or last (−1) axis, as one plain matrix product."""
    if axis == 0:
        product = contract("pn,nk->pk", fill, regrouped(values, len(values), -1))
        return regrouped(product, -1, *values.shape[1:])
    product = contract("kn,np->kp", regrouped(values, -1, values.shape[-1]), fill.T)
    return regrouped(product, *values.shape[:-1], -1)
