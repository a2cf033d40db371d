"""A PSF from its field on one octant of the grid, block by block.

A plane is the sum of four parts, which are even or odd in y and in x, so a quadrant of each is
enough, and their transforms are real. A part is (y, re/im, sign and distance in z, x), so that each
transform is one plain matrix product.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from ..numerics._arrays import AnyArray, checkpoint, not_negative, regrouped
from ..numerics._blocks import BLOCK_BYTES, in_blocks, join_blocks, map_blocks, sum_blocks
from ..numerics._mirror import Mirror, filled

PARITIES = ((0, 0), (0, 1), (1, 0), (1, 1))
"""Whether a part is odd in y, and in x. Lists of parts are in this order."""
_STORED_BYTES = 24 * 2**20


class Axes(NamedTuple):
    z: Mirror
    y: Mirror
    x: Mirror


class Octant(NamedTuple):
    """A method's field, as a function that it can compute for any few planes."""

    axes: Axes
    pupils: Array
    """What `propagate` needs of each component, along the first axis."""
    propagate: Callable[..., list[Array]]
    """From a pupil, distances in z and nodes of y to the parts at those and the nodes of x."""
    samples: int = 0
    """How many complex values that takes for a plane, if more than the plane has pixels."""
    by_rows: bool = False
    """Whether a large grid is split by rows rather than by planes."""

    def field(self) -> Array:
        """(component, z, y, x)."""

        def block(pupil: Array, fill: Callable, *where: AnyArray) -> list[Array]:
            parts = fill(self.propagate(pupil, *where))
            return [jax.lax.complex(part[:, 0], part[:, 1]) for part in parts]

        return map_blocks(lambda pupil: self._volume(partial(block, pupil)), self.pupils)

    def intensity(self) -> Array:
        """(z, y, x), summed over the components."""
        # Rather than store a large field, the gradient recomputes it: from the nodes if they are few.
        large = len(self.pupils) * self._bytes > _STORED_BYTES
        sparse = self.axes.x.fill is not None
        keep = jax.checkpoint_policies.save_only_these_names(*["nodes"] * sparse)

        def block(fill: Callable, *where: AnyArray) -> list[Array]:
            def squares(pupil: Array) -> list[Array]:
                parts = fill(checkpoint_name(self.propagate(pupil, *where), "nodes"))
                return _squares(*parts)

            term = checkpoint(squares, prevent_cse=False, policy=keep) if large else squares
            return sum_blocks(term, self.pupils, recompute=False)

        return not_negative(self._volume(block))

    @property
    def _bytes(self) -> int:
        """What one component's field takes."""
        z, y, x = self.axes
        return 8 * len(z.signs) * len(z.nodes) * max(y.size * x.size, self.samples)

    def _volume(self, block: Callable[..., list[Array]]) -> Array:
        """The whole grid, from `block(fill, distances, rows)`, which gives parts as (y, plane, x).

        A block's field stays in cache or, on a large grid, takes a quarter of the PSF's size.
        """
        z, y, x = self.axes
        share, half = max(BLOCK_BYTES, z.size * y.size * x.size) / self._bytes, -(-y.size // 2)
        rows, y_fill = y.stretches(int(share * half) if self.by_rows else half)

        def fill(parts: list[Array]) -> list[Array]:
            for axis, matrices in ((0, y_fill), (-1, x.half_fill)):
                if matrices is not None:
                    pairs = zip(parts, PARITIES, strict=True)
                    parts = [filled(part, matrices[odd[axis]], axis) for part, odd in pairs]
            return parts

        def planes(distances: AnyArray) -> Array:
            parts = map_blocks(partial(block, fill, distances), rows)
            a, b, c, d = (join_blocks(part, 0)[:half].swapaxes(0, 1) for part in parts)
            return y.from_parts(x.from_parts(a, b, axis=2), x.from_parts(c, d, axis=2), axis=1)

        most = len(z.nodes) if self.by_rows else int(share * len(z.nodes))
        blocks = map_blocks(planes, in_blocks(z.nodes, most))
        sides = regrouped(blocks, len(blocks), len(z.signs), -1, y.size, x.size)
        return z.from_sides(join_blocks(sides, 1))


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
