"""Integration of the intensity over the camera's pixels, for any method of computing a PSF."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics._arrays import round_up_geometrically
from ..numerics._bandlimited import BandlimitedAxis, Resampler
from ..optics._grid import Grid
from ..optics._microscope import Microscope

BAND_HEADROOM = 1.06
"""The ratio of a resampler's bandwidth to the optical cut-off. Resampling is worst at the band edge."""


class PixelRule(NamedTuple):
    """The sample points that give every pixel's integral, since the intensity is band-limited."""

    y: BandlimitedAxis
    x: BandlimitedAxis

    @classmethod
    def plan(cls, scope: Microscope, grid: Grid, oversample: float) -> "PixelRule":
        """Sample the grid and a border just above the Nyquist rate. `oversample` scales the border."""
        lateral_cutoff = float(scope.cutoff[1])  # in cycles/µm
        # Rounding gives similar optics the same sample points, so they share one compiled program.
        band = round_up_geometrically(BAND_HEADROOM * lateral_cutoff)
        border = int(np.ceil(6 * max(oversample, 0.5)))  # in samples
        # `surplus` is how many more samples an axis gets than the Nyquist rate requires.
        half_widths = grid.spacing[1] / 2 - grid.y[0], grid.spacing[2] / 2 - grid.x[0]
        y, x = (BandlimitedAxis.covering(h, band, border, surplus=border + 3) for h in half_widths)
        return cls(y, x)

    def sample_grid(self, grid: Grid) -> Grid:
        spacing = (grid.spacing[0], self.y.step, self.x.step)
        return Grid((self.y.size, self.x.size), spacing, z=grid.planes)

    def integrate(self, samples: Float[Array, "z _ _"], grid: Grid) -> Float[Array, "z y x"]:
        """Turn point samples on `sample_grid(grid)` into integrals over the pixels of `grid`."""
        boxes = [axis.box_filter(pixel) for axis, pixel in zip(self, grid.spacing[1:], strict=True)]
        resampler = Resampler(self, noise=1e-7)  # This is the samples' assumed relative error.
        return jnp.maximum(resampler.resample(samples, (grid.y, grid.x), boxes), 0)
