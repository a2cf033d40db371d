"""A PSF from its field on one octant of the grid, block by block.

A plane is the sum of four parts, which are even or odd in y and in x, so a quadrant of each is
enough, and their transforms are real. A part is (y, re/im, sign and distance in z, x), so that each
transform is one plain matrix product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from ..numerics._arrays import checkpoint, not_negative
from ..numerics._blocks import BLOCK_BYTES, in_blocks, map_blocks, sum_blocks
from ..numerics._mirror import Mirror

PARITIES = ((0, 0), (0, 1), (1, 0), (1, 1))
"""Whether a part is odd in y, and in x. Lists of parts are in this order."""
_STORED_BYTES = 10 * 2**20


class Axes(NamedTuple):
    z: Mirror
    y: Mirror
    x: Mirror


class Octant(NamedTuple):
    """A method's field, as a function that it can compute for any few planes."""

    axes: Axes
    pupils: Array
    """What `propagate` needs of each component, along the first axis."""
    propagate: Callable[[Array, Array], list[Array]]
    """From a pupil and distances in z to the parts at the nodes of y and x."""
    samples: int = 0
    """How many complex values that takes for a plane, if more than the plane has pixels."""

    def field(self) -> Array:
        """(component, z, y, x)."""

        def planes(pupil: Array, distances: Array) -> Array:
            parts = self._filled(self.propagate(pupil, distances))
            return self._unfolded([jax.lax.complex(p[:, 0], p[:, 1]).swapaxes(0, 1) for p in parts])

        return map_blocks(lambda pupil: self._stack(lambda d: planes(pupil, d)), self.pupils)

    def intensity(self) -> Array:
        """(z, y, x), summed over the components."""
        _, y, x = self.axes
        # Rather than store a large field, the gradient recomputes it: from the nodes if they are few.
        sparse = y.fill is not None and x.fill is not None
        keep = jax.checkpoint_policies.save_only_these_names(*["nodes"] * sparse)

        def planes(distances: Array) -> Array:
            def squares(pupil: Array) -> list[Array]:
                parts = self._filled(checkpoint_name(self.propagate(pupil, distances), "nodes"))
                return [part.swapaxes(0, 1) for part in _squares(*parts)]

            large = len(self.pupils) * len(distances) * self._pair_bytes > _STORED_BYTES
            term = checkpoint(squares, prevent_cse=False, policy=keep) if large else squares
            return self._unfolded(sum_blocks(term, self.pupils, recompute=False))

        return not_negative(self._stack(planes))

    @property
    def _pair_bytes(self) -> int:
        """What one component takes at one distance in z."""
        return 16 * max(self.axes.y.count * self.axes.x.count, self.samples)

    def _filled(self, parts: list[Array]) -> list[Array]:
        (_, y, x), pairs = self.axes, zip(PARITIES, parts, strict=True)
        return [x.filled(y.filled(part, in_y, 0), in_x, -1) for (in_y, in_x), part in pairs]

    def _unfolded(self, parts: list[Array]) -> Array:
        """From the parts on a quadrant to whole planes, all (plane, y, x)."""
        (_, y, x), (a, b, c, d) = self.axes, parts
        return y.from_parts(x.from_parts(a, b, axis=2), x.from_parts(c, d, axis=2), axis=1)

    def _stack(self, planes: Callable[[Array], Array]) -> Array:
        """All planes, in blocks whose field stays in cache or takes a quarter of the PSF's size."""
        z, y, x = self.axes
        most = max(BLOCK_BYTES, z.count * y.count * x.count) // self._pair_bytes
        blocks = map_blocks(planes, in_blocks(z.nodes, most))
        sides = blocks.reshape(len(blocks), len(z.signs), -1, y.count, x.count).swapaxes(0, 1)
        return z.from_sides(sides.reshape(len(z.signs), -1, y.count, x.count))


@jax.custom_jvp
def _squares(a: Array, b: Array, c: Array, d: Array) -> list[Array]:
    """The intensity's parts from the field's, each (y, sign and distance in z, x)."""

    def dot(u: Array, v: Array) -> Array:
        return u[:, 0] * v[:, 0] + u[:, 1] * v[:, 1]

    mixed = dot(a, b) + dot(c, d), dot(a, c) + dot(b, d), dot(a, d) + dot(b, c)
    return [dot(a, a) + dot(b, b) + dot(c, c) + dot(d, d), *(2 * part for part in mixed)]


@_squares.defjvp
def _squares_jvp(field: tuple, change: tuple) -> tuple[list[Array], list[Array]]:
    # This rule is written for its transpose, which is one pass over the field where that of the
    # slices is several. Unlike a custom VJP, it leaves forward mode available.
    # In a product, parities combine as bits do under xor.
    products = (sum(field[i ^ parity] * change[i] for i in range(4)) for parity in range(4))
    return _squares(*field), [2 * jnp.sum(product, axis=1) for product in products]
