"""Assembly of a PSF from its field on one octant of the grid, in blocks that bound the memory.

A plane is the sum of four "parts", each of which is even or odd in y and in x. One quadrant of each part
is enough, and its Fourier transform is real. Parts are laid out as (y, re/im, z, x), with z running over
both sides of the middle plane, so that each transform is one plain matrix product.

Each axis is folded about its middle. Its `nodes` are the distances from the middle at which the field is
computed, and its `signs` (±1) are the sides that are needed. If there are fewer nodes than pixels, the
axis has `interpolation` matrices, which along y and x are applied to its upper half only.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Complex, Float

from ..numerics._arrays import checkpoint, clip_negative, shardable_reshape
from ..numerics._blocks import BLOCK_BYTES, join_blocks, map_blocks, split_blocks, sum_blocks
from ..numerics._folded_axis import FoldedAxis, matmul_along_axis

PARITIES = ((0, 0), (0, 1), (1, 0), (1, 1))
"""Whether each part is odd in y, and odd in x. Lists of parts are in this order."""
_MAX_STORED_FIELD_BYTES = 24 * 2**20

Nodes = Float[Array | np.ndarray, " _"]
Parts = list[Array]
_Interpolate = Callable[[Parts], Parts]


class OctantAxes(NamedTuple):
    z: FoldedAxis
    y: FoldedAxis
    x: FoldedAxis


class Octant(NamedTuple):
    """A method's field, as a function that can be evaluated for a few planes or rows at a time."""

    axes: OctantAxes
    pupils: Float[Array, "component ..."]  # one pupil for each polarisation component
    propagate: Callable[[Array, Nodes, Nodes], Parts]
    """Maps one entry of `pupils`, nodes of z and nodes of y to the parts there, at all nodes of x."""
    values_per_plane: int = 0
    """How many complex values `propagate` holds per plane. It matters only if above the pixel count."""
    split_by_rows: bool = False  # whether to split a large grid into blocks of rows, not of planes

    def field(self) -> Complex[Array, "component z y x"]:
        def block(pupil: Array, interpolate: _Interpolate, z: Nodes, y: Nodes) -> Parts:
            parts = interpolate(self.propagate(pupil, z, y))
            return [jax.lax.complex(part[:, 0], part[:, 1]) for part in parts]

        return map_blocks(lambda pupil: self._assemble(partial(block, pupil)), self.pupils)

    def intensity(self) -> Float[Array, "z y x"]:
        # The gradient recomputes a large field. If x is interpolated, the values at the nodes are kept.
        large = len(self.pupils) * self._bytes_per_component > _MAX_STORED_FIELD_BYTES
        sparse = self.axes.x.interpolation is not None
        policy = jax.checkpoint_policies.save_only_these_names(*["nodes"] * sparse)

        def block(interpolate: _Interpolate, z: Nodes, y: Nodes) -> Parts:
            def squared(pupil: Array) -> Parts:
                parts = interpolate(checkpoint_name(self.propagate(pupil, z, y), "nodes"))
                return _intensity_parts(*parts)

            term = checkpoint(squared, prevent_cse=False, policy=policy) if large else squared
            return sum_blocks(term, self.pupils, recompute=False)

        return clip_negative(self._assemble(block))

    @property
    def _bytes_per_component(self) -> int:
        z, y, x = self.axes
        return 8 * len(z.signs) * len(z.nodes) * max(y.size * x.size, self.values_per_plane)

    def _assemble(self, block: Callable[[_Interpolate, Nodes, Nodes], Parts]) -> Array:
        """Return the whole (z, y, x) grid from `block`, which gives parts as (y, z, x). A block's field
        fits in the CPU's cache or, on a large grid, takes a quarter of the PSF's memory."""
        z, y, x = self.axes
        fraction = max(BLOCK_BYTES, z.size * y.size * x.size) / self._bytes_per_component
        # `segments` cuts the upper half of y into blocks of at most the given number of rows. It returns
        # each block's nodes, and the interpolation matrices that all blocks share.
        half = -(-y.size // 2)
        row_blocks, y_matrices = y.segments(int(fraction * half) if self.split_by_rows else half)

        def interpolate(parts: Parts) -> Parts:
            for axis, matrices in ((0, y_matrices), (-1, x.half_interpolation)):
                if matrices is not None:  # There is one matrix for even parts, and one for odd.
                    pairs = zip(parts, PARITIES, strict=True)
                    parts = [matmul_along_axis(p, matrices[odd[axis]], axis) for p, odd in pairs]
            return parts

        def planes(z_nodes: Nodes) -> Array:
            parts = map_blocks(partial(block, interpolate, z_nodes), row_blocks)
            a, b, c, d = (join_blocks(part, 0)[:half].swapaxes(0, 1) for part in parts)
            return y.from_even_and_odd(
                x.from_even_and_odd(a, b, axis=2), x.from_even_and_odd(c, d, axis=2), axis=1
            )

        max_planes = len(z.nodes) if self.split_by_rows else int(fraction * len(z.nodes))
        blocks = map_blocks(planes, split_blocks(z.nodes, max_planes))
        sides = shardable_reshape(blocks, len(blocks), len(z.signs), -1, y.size, x.size)
        return z.from_sides(join_blocks(sides, 1))


@jax.custom_jvp
def _intensity_parts(a: Array, b: Array, c: Array, d: Array) -> Parts:
    """Return the intensity's four parts, as (y, z, x), from the field's four parts."""

    def dot(u: Float[Array, "y 2 z x"], v: Float[Array, "y 2 z x"]) -> Float[Array, "y z x"]:
        return u[:, 0] * v[:, 0] + u[:, 1] * v[:, 1]

    mixed = dot(a, b) + dot(c, d), dot(a, c) + dot(b, d), dot(a, d) + dot(b, c)
    return [dot(a, a) + dot(b, b) + dot(c, c) + dot(d, d), *(2 * part for part in mixed)]


@_intensity_parts.defjvp
def _intensity_parts_jvp(field: Sequence[Array], tangent: Sequence[Array]) -> tuple[Parts, Parts]:
    # The transpose of this rule makes one pass over the field, where that of `dot` makes several.
    # Unlike a custom VJP, it leaves forward mode available. In a product, parities combine by xor.
    products = (sum(field[i ^ parity] * tangent[i] for i in range(4)) for parity in range(4))
    return _intensity_parts(*field), [2 * jnp.sum(product, axis=1) for product in products]
