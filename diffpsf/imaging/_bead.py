"""The image of a fluorescent sphere, at any position, from one PSF on a fixed grid.

The PSF is computed once, at its Nyquist rate, and expressed in waves. Sphere, pixel and blur are
factors on those waves, and each bead is their sum at its own voxels. So any method serves, many
beads share one PSF, and z steps may be coarse or uneven.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..methods._model import Cutoff
from ..numerics._arrays import (
    AnyArray,
    centred,
    contract,
    namespace,
    round_up,
    round_up_geometrically,
    stored,
)
from ..numerics._bandlimited import Axis, Resampler
from ..optics._grid import Grid

_MARGIN, _SURPLUS = 2, 4


def _blurring(axis: Axis, variance: AnyArray) -> Array:
    """A Gaussian's factor on each wave."""
    return jnp.exp(-2 * np.pi**2 * variance * axis.frequency**2)


class BeadImager(NamedTuple):
    """Renders a bead into a window of camera pixels."""

    axes: tuple[Axis, Axis, Axis]
    centre: float
    """The z of the canvas's middle plane."""
    window: tuple[int, int]
    pixel: tuple[float, float]
    diameter: float
    camera: bool = True
    """Whether pixels integrate over their area. A scanned focus samples points."""

    @classmethod
    def plan(
        cls,
        cutoff: Cutoff,
        z_range: tuple[float, float],
        window: tuple[int, int],
        pixel: tuple[float, float],
        diameter: float,
        shift: float,
        headroom: float = 1.0,
        coarseness: int = 1,
    ) -> "BeadImager":
        """Cover these focus positions, for beads up to `shift` µm from the window's middle.

        The canvas reaches a multiple of `coarseness` periods of the axial cut-off, so that
        similar stacks share one compiled program.
        """
        axial, lateral = (round_up_geometrically(headroom * float(f)) for f in cutoff)

        def periods(centre: float) -> int:
            reach = max(abs(z - centre) for z in z_range) + diameter / 2
            return round_up(reach * axial, coarseness)

        centre = min(0.0, round(sum(z_range) / 2 * axial / 2) * 2 / axial, key=periods)
        z = Axis.covering(periods(centre) / axial, axial, _MARGIN, _SURPLUS)
        spare = round_up((shift + diameter / 2) * lateral, 2) / lateral
        y, x = (
            Axis.covering(count / 2 * step + spare, lateral, _MARGIN, _SURPLUS)
            for count, step in zip(window, pixel, strict=True)
        )
        return cls((z, y, x), centre, window, pixel, diameter)

    @property
    def canvas(self) -> Grid:
        """Where the PSF must be sampled."""
        z, y, x = self.axes
        return Grid((y.size, x.size), (z.step, y.step, x.step), z=self.centre + z.nodes)

    @property
    def reach(self) -> tuple[tuple[float, float], float]:
        """The range of focus and the lateral shift of the window that the canvas holds, in µm."""
        z, y, x = (axis.nodes[-1] - axis.step for axis in self.axes)
        spare = min(y - self.window[0] / 2 * self.pixel[0], x - self.window[1] / 2 * self.pixel[1])
        return (self.centre - z, self.centre + z), spare

    def covers(self, cutoff: Cutoff, z_range: tuple[float, float], shift: float) -> bool:
        """Whether the canvas still holds these optics, and beads that have moved this far."""
        if any(f > 1.02 * axis.band for f, axis in zip(cutoff, self.axes, strict=False)):
            return False
        (low, high), spare = self.reach
        return low <= z_range[0] and z_range[1] <= high and shift <= spare

    def spectrum(
        self, psf: Float[Array, "z y x"], blur: Float[Array, "2"], diameter: Array | None = None
    ) -> Array:
        """The waves of a point's image or a sphere's. `blur` is an axial and a lateral variance, µm²."""
        waves = Resampler(self.axes).waves(psf, [1.0, *self._lateral_factors(0.0)])
        # Within the matrices, the blur would double the products in every derivative.
        z, y, x = map(_blurring, self.axes, (blur[0], blur[1], blur[1]))
        factors = z[:, None, None] * (y[:, None] * x)
        return waves * (factors if diameter is None else factors * self._sphere(diameter))

    def lateral_spectrum(self, planes: Array, blur: AnyArray = 0.0) -> Array:
        """The waves of a point's image in each plane by itself, under a lateral variance."""
        return Resampler(self.axes[1:]).waves(planes, self._lateral_factors(blur))

    def _lateral_factors(self, blur: AnyArray) -> list[AnyArray]:
        return [
            (axis.box(pixel) if self.camera else pixel / axis.step) * _blurring(axis, blur)
            for axis, pixel in zip(self.axes[1:], self.pixel, strict=True)
        ]

    def render(
        self, spectrum: Array, offsets: Float[Array, "plane 3"], zoom: Array | None = None
    ) -> Array:
        """The share of the bead's light in each pixel of the window.

        `offsets` holds, per plane, the focus and the window's middle pixel as seen from the bead.
        `zoom` holds, per plane, a factor on the pixels' spacing.
        """
        planes = contract("zw,wvu->zvu", self.axial_waves(offsets[:, 0]), spectrum)
        return jax.vmap(self.lateral)(planes, offsets[:, 1:], zoom)

    def axial_waves(self, z: Array) -> Array:
        """The (plane, wave) matrix that takes a spectrum to these focus positions."""
        return self.axes[0].synthesis(z - self.centre)

    def lateral(self, waves: Array, offset: Float[Array, "2"], zoom: Array | None) -> Array:
        """From a plane's lateral waves, on the last two axes, to the window's pixels."""
        pixels = [centred(n) * step for n, step in zip(self.window, self.pixel, strict=True)]
        pixels = pixels if zoom is None else [zoom * positions for positions in pixels]
        return Resampler(self.axes[1:]).read(waves, pixels, offset)

    def _sphere(self, diameter: Array) -> Array:
        z, y, x = (jnp.asarray(a) for a in np.ix_(*(axis.tones**2 for axis in self.axes)))
        square = (np.pi * diameter) ** 2 * (z + y + x)
        # The closed form cancels for a small phase, where its series is exact to float32.
        phase = jnp.sqrt(jnp.maximum(square, 0.5))
        closed = 3 * (jnp.sin(phase) - phase * jnp.cos(phase)) / phase**3
        series = 1 - square / 10 * (1 - square / 28 * (1 - square / 54))
        return jnp.tile(stored(jnp.where(square > 0.5, closed, series)), (2, 2, 2))


def required_reach(
    offsets: Sequence[AnyArray],
    pixel_scale: AnyArray,
    window: Sequence[int],
    pixel: Sequence[float],
) -> tuple:
    """The range of focus and the lateral shift that windows at these z, y and x offsets need."""
    (z, y, x), xp = offsets, namespace(*offsets)
    growth = xp.maximum(pixel_scale - 1, 0) * np.max(np.multiply(window, pixel)) / 2
    return (z.min(), z.max()), xp.maximum(abs(y).max(), abs(x).max()) + growth
