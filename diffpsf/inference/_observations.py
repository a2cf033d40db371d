"""The data of a fit. Its items, such as beads, stay on the device in blocks of equal size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PyTree

from ..numerics._arrays import round_up
from ..numerics._sharding import put_on_devices


class Measurement(NamedTuple):
    """Photons with their noise. Adding `read_variance` to data and model makes all noise Poissonian."""

    photons: Float[np.ndarray, "..."]
    read_variance: Float[np.ndarray, "..."]
    usable: Bool[np.ndarray, "..."]


class Block(NamedTuple):
    """The items that one call of a compiled program handles. An item is a series of frames (images)."""

    shifted_photons: Float[Array, "item frame ..."]  # Photons + read variance; NaN if unusable.
    read_variance: Float[Array, "item frame ..."]  # 16 bits suffice, as it only weights the pixels.
    constants: PyTree[Array]  # What the model needs to know of each item, and does not fit.


def padded_frame_count(count: int) -> int:
    """Round a number of frames up, so that series of similar length share compiled programs."""
    return count if count == 1 else round_up(count, 16 if count <= 32 else 8)


class Observations:
    """The data of all items, uploaded once.

    Args:
        read: Returns the items at the given indices, as arrays of shape (item, frame, ...).
        items: The number of items.
        constants: The model's fixed inputs for each item, with the items along each leaf's first axis.
        items_at_once: How many items each device works on together.
        mesh: The devices that share the items, or None for the default device.
    """

    def __init__(
        self,
        read: Callable[[np.ndarray], Measurement],
        items: int,
        constants: PyTree[np.ndarray],
        items_at_once: int,
        mesh: Mesh | None,
    ) -> None:
        self.items, self.mesh, self.pixels = items, mesh, 0  # Only usable pixels are counted.
        self.blocks: list[Block] = []
        size = items_at_once * (1 if mesh is None else mesh.size)
        # The last block is filled with copies of the last item, whose pixels are all marked unusable.
        slots = np.arange(round_up(items, size)).reshape(-1, size)
        self.indices, self.is_real = np.minimum(slots, items - 1), slots < items
        for indices, is_real in zip(self.indices, self.is_real, strict=True):
            photons, variance, usable = read(indices)
            self.frames, self.frame_shape = photons.shape[1], photons.shape[2:]
            usable = usable & is_real.reshape((-1,) + (1,) * (photons.ndim - 1))
            variance = np.broadcast_to(variance, photons.shape).astype(jnp.bfloat16)
            shifted = np.where(usable, photons + variance.astype(np.float32), np.nan)
            block_constants = jax.tree.map(lambda leaf, indices=indices: leaf[indices], constants)
            padding = [(0, 0)] * photons.ndim
            padding[1] = 0, padded_frame_count(self.frames) - self.frames
            shifted = np.pad(shifted, padding, constant_values=np.nan)
            arrays = shifted, np.pad(variance, padding, "edge"), block_constants
            self.blocks.append(Block(*put_on_devices(arrays, mesh, split=True)))  # Split by item.
            self.pixels += int(np.count_nonzero(usable))
        self.padded_pixels = len(self.blocks) * self.blocks[0].shifted_photons.size
