"""The data of a fit, which stay on the device in blocks of equally many items."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from ..numerics._arrays import round_up
from ..numerics._sharding import put


class Measurement(NamedTuple):
    """Photons with their noise. Adding `read_variance` to data and model makes all noise Poissonian."""

    photons: np.ndarray
    read_variance: np.ndarray
    usable: np.ndarray


class Block(NamedTuple):
    """The two arrays are (item, frame, ...)."""

    shifted_photons: Array
    """The photons plus the read variance, and NaN where nothing was measured."""
    read_variance: Array
    """It only weights the pixels, so 16 bits are enough."""
    constants: PyTree


def padded_frames(count: int) -> int:
    """Series are padded with empty frames, so that those of similar length share compiled programs."""
    return count if count == 1 else round_up(count, 16 if count <= 32 else 8)


class Observations:
    """Uploads the data once.

    Args:
        read: Gives the items at some indices, as arrays of shape (item, frame, ...).
        items: How many there are.
        constants: A pytree with the items along the first axis of each leaf.
        items_at_once: How many each device works on together.
        mesh: The devices that share the items, or None for the default device.
    """

    def __init__(
        self,
        read: Callable[[np.ndarray], Measurement],
        items: int,
        constants: PyTree,
        items_at_once: int,
        mesh: Mesh | None,
    ) -> None:
        self.items, self.mesh, self.pixels, self.blocks = items, mesh, 0, []
        size = items_at_once * (1 if mesh is None else mesh.size)
        # The last block is filled with copies of the last item, of which nothing is used.
        slots = np.arange(round_up(items, size)).reshape(-1, size)
        self.indices, self.is_real = np.minimum(slots, items - 1), slots < items
        for indices, is_real in zip(self.indices, self.is_real, strict=True):
            photons, variance, usable = read(indices)
            self.frames, self.frame_shape = photons.shape[1], photons.shape[2:]
            usable = usable & is_real.reshape((-1,) + (1,) * (photons.ndim - 1))
            variance = np.broadcast_to(variance, photons.shape).astype(jnp.bfloat16)
            shifted = np.where(usable, photons + variance.astype(np.float32), np.nan)
            own = jax.tree.map(lambda leaf, indices=indices: leaf[indices], constants)
            more = [(0, 0), (0, padded_frames(self.frames) - self.frames)] + [(0, 0)] * len(
                self.frame_shape
            )
            arrays = np.pad(shifted, more, constant_values=np.nan), np.pad(variance, more, "edge")
            self.blocks.append(Block(*put((*arrays, own), mesh, split=True)))
            self.pixels += int(np.count_nonzero(usable))
        self.padded_pixels = len(self.blocks) * self.blocks[0].shifted_photons.size
