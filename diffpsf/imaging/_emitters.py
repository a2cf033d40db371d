"""Frames of many emitters, for localisation microscopy."""

import functools
import math
from collections.abc import Mapping
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._types import Devices, Numbers
from ..methods._model import Model, check_models, integrates_pixels, ready
from ..numerics._arrays import AnyArray, centred, checkpoint
from ..numerics._blocks import BLOCK_BYTES, in_blocks, sum_blocks
from ..numerics._sharding import as_mesh, sharded_map
from ..optics._grid import Grid
from ._bead import BeadImager
from .modalities._composite import OwnLimits, Wrapper, cutoff_limit, hardest


@final
class EmitterRenderer(Wrapper):
    """Draws emitters at continuous positions onto a model's grid, integrated over its pixels.

    The PSF is computed once per call, whatever the number of emitters. The result is differentiable
    in their positions and photons, and in the model.

    Args:
        model: Any point-sampled model. Its grid is the frame, which may be large, with one plane or
            several.
        z_range: The least and greatest z of any emitter, in µm. Those outside it give NaN.
        window: Each emitter is drawn in a square of so many pixels a side.
    """

    model: Model
    z_range: tuple[float, float] = eqx.field(static=True)
    _imager: BeadImager = eqx.field(static=True, repr=False)

    def __init__(self, model: Model, z_range: tuple[float, float], window: int = 31) -> None:
        check_models(model=model)
        if integrates_pixels(model):
            raise ValueError(
                "The renderer integrates over pixels itself. Leave out integrate_pixels."
            )
        if not (np.shape(z_range) == (2,) and z_range[0] <= z_range[1]) or not 3 <= window <= 512:
            raise ValueError(
                f"z_range={z_range} must be (least, greatest), and window={window} 3 to 512."
            )
        self.grid, self.z_range = model.grid, (float(z_range[0]), float(z_range[1]))
        focus, pixel = (
            (self.grid.z.min() - z_range[1], self.grid.z.max() - z_range[0]),
            self.grid.spacing[1:],
        )
        self._imager = BeadImager.plan(
            hardest(model).cutoff, focus, (window, window), pixel, 0.0, max(pixel) / 2
        )
        self.model = model.on(self._imager.canvas)
        self._limits = OwnLimits(
            [cutoff_limit("cutoff", [axis.band for axis in self._imager.axes[:2]])]
        )

    def on(self, grid: Grid) -> Self:
        return type(self)(self.model.on(grid), self.z_range, self._imager.window[0])

    def _measure(self, position: AnyArray | None) -> Mapping[str, AnyArray]:
        return {"cutoff": self.model.cutoff}

    def __call__(
        self, positions: Numbers, photons: Numbers = 1.0, *, devices: Devices = None
    ) -> Float[Array, "z y x"]:
        """The expected photons of emitters at `positions`, (n, 3) as (z, y, x) in the grid's µm.

        `devices`, such as `jax.devices()`, share the emitters. Each gets the whole frame in the end.
        """
        positions = jnp.asarray(positions, float)
        if (
            positions.ndim != 2
            or positions.shape[1] != 3
            or np.shape(photons) not in ((), positions.shape[:1])
        ):
            raise ValueError(
                f"positions has shape {positions.shape} and photons {np.shape(photons)}; they must "
                "be (n, 3), and (n,) or one number."
            )
        photons = jnp.broadcast_to(jnp.asarray(photons, float), len(positions))
        return ready(self)[0]._draw(positions, photons, as_mesh(devices))

    @eqx.filter_jit
    def _draw(self, positions: Array, photons: Array, mesh: Mesh | None) -> Array:
        if not len(positions):
            return jnp.zeros(self.grid.shape, positions.dtype)
        waves, z = (
            self._imager.spectrum(self.model() * self._passed(None), jnp.zeros(2)),
            positions[:, 0],
        )
        inside = (z >= self.z_range[0] - 1e-6) & (z <= self.z_range[1] + 1e-6)
        emitters = jnp.column_stack([positions, jnp.where(inside, photons, jnp.nan)])
        # A block's patches take no more than the frame that they add to, or stay in cache.
        planes, *sides = self.grid.shape
        most = max(BLOCK_BYTES // (4 * planes), math.prod(sides)) // math.prod(self._imager.window)

        def frame(emitters: Array) -> Array:
            return sum_blocks(functools.partial(self._frame, waves), in_blocks(emitters, most))

        if mesh is None:
            return frame(emitters)
        shares = in_blocks(emitters, -(-len(emitters) // mesh.size))
        return sharded_map(frame, shares, mesh).sum(axis=0)

    def _frame(self, waves: Array, emitters: Array) -> Array:
        """The light of emitters, which are rows of z, y, x and photons."""
        imager, grid, positions = self._imager, self.grid, emitters[:, :3]
        nearest = jnp.round(positions[:, 1:] / np.array(imager.pixel))

        @checkpoint
        def patch(emitter: tuple[Array, Array]) -> Array:
            position, pixel = emitter
            middle = jnp.broadcast_to(pixel * np.array(imager.pixel), (grid.shape[0], 2))
            return imager.render(waves, jnp.column_stack([grid.z, middle]) - position)

        patches = jnp.maximum(jax.lax.map(patch, (positions, nearest), batch_size=16), 0)
        patches = patches * emitters[:, 3, None, None, None]
        rows, columns = (
            nearest[:, i, None].astype(jnp.int32)
            + centred(imager.window[i])
            + grid.shape[i + 1] // 2
            for i in (0, 1)
        )
        frame = jnp.zeros(grid.shape, patches.dtype).at[:, rows[:, :, None], columns[:, None]]
        return frame.add(patches.swapaxes(0, 1), mode="drop", wrap_negative_indices=False)
