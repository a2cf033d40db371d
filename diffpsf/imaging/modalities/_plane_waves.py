"""A model's planes as sums of waves, to be filtered and read at any lateral offset."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...methods._model import Model, integrates_pixels
from ...methods._pixels import BAND_HEADROOM
from ...methods.planning._limits import Limit
from ...numerics._arrays import round_up_geometrically
from ...numerics._bandlimited import Axis, Resampler
from ...optics._grid import Grid
from ._composite import cutoff_limit, hardest


@final
class Canvas(eqx.Module):
    """Samples at the Nyquist rate that reach `beyond` µm past the edges of `grid`."""

    grid: Grid
    axes: tuple[Axis, Axis] = eqx.field(static=True)

    def __init__(self, model: Model, grid: Grid, beyond: float) -> None:
        if integrates_pixels(model):
            raise ValueError(
                "A scanning microscope has no camera pixels. Leave out integrate_pixels."
            )
        band = round_up_geometrically(BAND_HEADROOM * float(hardest(model).cutoff[1]))
        self.grid = grid
        y, x = (Axis.covering(beyond - centres[0], band, 5, 12) for centres in (grid.y, grid.x))
        self.axes = y, x

    def limit(self, name: str) -> Limit:
        """On the model's lateral cut-off."""
        return cutoff_limit(name, self.axes[0].band / BAND_HEADROOM)

    @property
    def samples(self) -> Grid:
        """Where the model must be computed."""
        y, x = self.axes
        return Grid((y.size, x.size), (self.grid.spacing[0], y.step, x.step), z=self.grid.planes)

    @property
    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        return self.axes[0].frequency[:, None], self.axes[1].frequency

    def waves(self, psf: Array) -> Array:
        """From the model's share per pixel to the waves of its share per µm²."""
        return Resampler(self.axes).waves(psf, [1 / axis.step for axis in self.axes])

    def read(self, waves: Array, offset: Array) -> Array:
        """Their sum at the grid's pixels plus `offset`, (y, x) in µm."""
        return jnp.maximum(Resampler(self.axes).read(waves, (self.grid.y, self.grid.x), offset), 0)
