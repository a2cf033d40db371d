"""Integration over the camera's pixels, for any method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import round_up_geometrically
from ..numerics._bandlimited import Axis, Resampler
from ..optics._grid import Grid
from ..optics._microscope import Microscope

BAND_HEADROOM = 1.06
"""A band over the highest cut-off that it must hold, since resampling is poorest at its edge."""


class PixelRule(NamedTuple):
    """The intensity is band-limited, so samples at its Nyquist rate give every pixel's integral."""

    y: Axis
    x: Axis

    @classmethod
    def plan(cls, scope: Microscope, grid: Grid, oversample: float) -> "PixelRule":
        band = round_up_geometrically(BAND_HEADROOM * float(scope.cutoff[1]))
        margin = int(np.ceil(6 * max(oversample, 0.5)))
        y, x = (
            Axis.covering(pixel / 2 - centres[0], band, margin, surplus=margin + 3)
            for centres, pixel in zip((grid.y, grid.x), grid.spacing[1:], strict=True)
        )
        return cls(y, x)

    def canvas(self, grid: Grid) -> Grid:
        """Where the intensity must be sampled."""
        spacing = (grid.spacing[0], self.y.step, self.x.step)
        return Grid((self.y.size, self.x.size), spacing, z=grid.planes)

    def integrate(self, samples: Array, grid: Grid) -> Array:
        """From point samples on the canvas to integrals over the pixels of `grid`."""
        boxes = [axis.box(pixel) for axis, pixel in zip(self, grid.spacing[1:], strict=True)]
        integrals = Resampler(self, noise=1e-7).resample(samples, (grid.y, grid.x), boxes)
        return jnp.maximum(integrals, 0)
