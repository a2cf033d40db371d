"""An axis seen from its middle, so that even and odd functions need half of its points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import contract
from ._bandlimited import skeleton


class Mirror(NamedTuple):
    """The `nodes`, as distances from the `middle`, at which to compute a function of an axis."""

    middle: float
    nodes: np.ndarray
    count: int
    """How many positions the axis has."""
    fill: np.ndarray | None = None
    """If the nodes are a sparse few: (position, parity, node), from even and odd part to values."""

    @classmethod
    def of(cls, positions: np.ndarray) -> "Mirror":
        """With a node for the later half of the positions or, if they do not pair up, for all."""
        middle = float(positions.min() + positions.max()) / 2
        offsets = positions - middle
        paired = np.allclose(offsets, -offsets[::-1], rtol=0, atol=1e-12 * np.ptp(positions))
        return cls(middle, offsets[len(offsets) // 2 :] if paired else offsets, len(offsets))

    @classmethod
    def sparse(cls, positions: np.ndarray, band: float, tolerance: float, tapered: bool) -> "Mirror":
        """With as few nodes as a band-limited function needs; see `skeleton`."""
        middle = cls.of(positions).middle
        distances, index = np.unique(np.abs(positions - middle).round(12), return_inverse=True)
        nodes, (even, odd) = skeleton(tuple(distances), band, tolerance, tapered)
        odd = np.sign(positions - middle)[:, None] * odd[index]
        return cls(middle, nodes, len(positions), np.stack([even[index], odd], axis=1))

    @property
    def signs(self) -> tuple[int, ...]:
        """The sides of the middle on which the nodes are needed."""
        return (1,) if self.fill is None and len(self.nodes) == self.count else (1, -1)

    def filled(self, part: Array, parity: int, axis: int) -> Array:
        """An even (0) or odd (1) function, from the nodes to the later half of the positions.

        `axis` is the first (0) or the last (−1), either of which makes this one matrix product.
        """
        if self.fill is None:
            return part
        fill = self.fill[self.count // 2 :, parity]
        if axis == 0:
            values = contract("pn,nk->pk", fill, part.reshape(len(part), -1))
            return values.reshape(-1, *part.shape[1:])
        values = contract("kn,np->kp", part.reshape(-1, part.shape[-1]), fill.T)
        return values.reshape(*part.shape[:-1], -1)

    def from_parts(self, even: Array, odd: Array, axis: int) -> Array:
        """Values at all positions, from the even and the odd part on their later half."""
        return self._joined([even + sign * odd for sign in self.signs], axis)

    def from_sides(self, sides: Array) -> Array:
        """(position, ...) from values at `signs` times `nodes`, as (sign, node and padding, ...)."""
        if self.fill is None:
            return self._joined(list(jnp.unstack(sides[:, : len(self.nodes)])), 0)
        fill = (self.fill[:, :1] + self.fill[:, 1:] * np.array(self.signs)[:, None]) / 2
        fill = np.pad(fill, ((0, 0), (0, 0), (0, sides.shape[1] - len(self.nodes))))
        values = contract("pn,nk->pk", fill.reshape(self.count, -1), sides.reshape(fill[0].size, -1))
        return values.reshape(self.count, *sides.shape[2:])

    def _joined(self, sides: list[Array], axis: int) -> Array:
        later, *earlier = sides
        # On an odd axis both sides hold the middle.
        earlier = [jax.lax.slice_in_dim(side, self.count % 2, None, axis=axis) for side in earlier]
        return jnp.concatenate([*(jnp.flip(side, axis) for side in earlier), later], axis)
