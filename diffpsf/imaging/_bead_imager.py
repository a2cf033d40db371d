"""The image of a fluorescent sphere, at any position, from one PSF on a fixed grid.

The PSF is computed once, at its Nyquist rate, on a grid called the canvas. Its "spectrum" is its real
Fourier coefficients, cosines and then sines along each axis. Sphere, pixel and blur multiply the
spectrum, and each bead is the Fourier sum at its own voxels. So any PSF model serves, many beads share
one PSF, and z steps may be coarse or uneven.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Number
from ..methods._model import Cutoff
from ..numerics._arrays import (
    array_namespace,
    centred_indices,
    contract,
    materialize,
    round_up,
    round_up_geometrically,
)
from ..numerics._bandlimited import BandlimitedAxis, Resampler  # These fit Fourier series.
from ..optics._grid import Grid

_PADDING = 2  # The canvas has this many samples beyond each end of the range that it must cover.
_SURPLUS = 4  # Each axis has this many samples more than the Nyquist rate requires.
Offsets = Array | np.ndarray


def _gaussian_transfer(axis: BandlimitedAxis, variance: Number) -> Float[Array, " frequency"]:
    return jnp.exp(-2 * np.pi**2 * variance * axis.basis_frequencies**2)


class BeadImager(NamedTuple):
    """Renders a bead into a window of camera pixels, from a PSF that is sampled on `canvas`.

    Attributes:
        axes: The canvas's z, y and x axes, with sample positions `nodes` and highest frequency `band`.
        centre: The z of the canvas's middle plane, in µm.
        window: The number of rows and columns of pixels.
        pixel: The size of a pixel, (y, x) in µm.
        diameter: The diameter of the bead, in µm.
        camera: Whether pixels integrate over their area. A scanned focus samples points instead.
    """

    axes: tuple[BandlimitedAxis, BandlimitedAxis, BandlimitedAxis]
    centre: float
    window: tuple[int, int]
    pixel: tuple[float, float]
    diameter: float
    camera: bool = True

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
        """Return an imager for this range of focus, and beads up to `shift` µm off the window's middle.

        `cutoff` holds the PSF's highest (axial, lateral) frequencies, which `headroom` multiplies. The
        canvas's half-depth is a multiple of `coarseness` axial periods, so similar stacks compile once.
        """
        axial, lateral = (round_up_geometrically(headroom * float(f)) for f in cutoff)

        def periods(centre: float) -> int:
            half_depth = max(abs(z - centre) for z in z_range) + diameter / 2
            return round_up(half_depth * axial, coarseness)

        centre = min(0.0, round(sum(z_range) / 2 * axial / 2) * 2 / axial, key=periods)
        border = round_up((shift + diameter / 2) * lateral, 2) / lateral
        half_widths = [count / 2 * step + border for count, step in zip(window, pixel, strict=True)]
        z = BandlimitedAxis.covering(periods(centre) / axial, axial, _PADDING, _SURPLUS)
        y, x = (BandlimitedAxis.covering(w, lateral, _PADDING, _SURPLUS) for w in half_widths)
        return cls((z, y, x), centre, window, pixel, diameter)

    @property
    def canvas(self) -> Grid:
        z, y, x = self.axes
        return Grid((y.size, x.size), (z.step, y.step, x.step), z=self.centre + z.nodes)

    @property
    def extent(self) -> tuple[tuple[float, float], float]:
        """The range of focus and the largest lateral shift of a bead that the canvas covers, in µm."""
        z, y, x = (axis.nodes[-1] - axis.step for axis in self.axes)
        shift = min(y - self.window[0] / 2 * self.pixel[0], x - self.window[1] / 2 * self.pixel[1])
        return (self.centre - z, self.centre + z), shift

    def covers(self, cutoff: Cutoff, z_range: tuple[float, float], shift: float) -> bool:
        """Return whether the canvas is fine enough for `cutoff`, and large enough for these offsets."""
        if any(f > 1.02 * axis.band for f, axis in zip(cutoff, self.axes, strict=False)):
            return False
        (low, high), max_shift = self.extent
        return low <= z_range[0] and z_range[1] <= high and shift <= max_shift

    def spectrum(
        self, psf: Float[Array, "z y x"], blur: Float[Array, "2"], diameter: Array | None = None
    ) -> Float[Array, "fz fy fx"]:
        """Return the spectrum of a point's or sphere's image. `blur` is the (z, xy) variance in µm²."""
        spectrum = Resampler(self.axes).coefficients(psf, [1.0, *self._lateral_factors(0.0)])
        # Folding the blur into the resampler's matrices would double the products in every derivative.
        z, y, x = map(_gaussian_transfer, self.axes, (blur[0], blur[1], blur[1]))
        factors = z[:, None, None] * (y[:, None] * x)
        if diameter is not None:
            factors = factors * self._sphere_transfer(diameter)
        return spectrum * factors

    def lateral_spectrum(
        self, planes: Float[Array, "*z y x"], blur: Number = 0.0
    ) -> Float[Array, "*z fy fx"]:
        """Return the 2D spectrum of each plane of a point's image. `blur` is a variance in µm²."""
        return Resampler(self.axes[1:]).coefficients(planes, self._lateral_factors(blur))

    def _lateral_factors(self, blur: Number) -> list[Array | np.ndarray]:
        return [
            (axis.box_filter(pixel) if self.camera else pixel / axis.step)
            * _gaussian_transfer(axis, blur)
            for axis, pixel in zip(self.axes[1:], self.pixel, strict=True)
        ]

    def render(
        self, spectrum: Array, offsets: Float[Array, "plane 3"], zoom: Array | None = None
    ) -> Float[Array, "plane y x"]:
        """Return the fraction of the bead's photons in each pixel of the window.

        For each plane, `offsets` holds the z of the focus and the (y, x) of the window's middle pixel,
        in µm from the bead, and `zoom` holds a factor on the pixels' spacing.
        """
        planes = contract("zw,wvu->zvu", self.axial_waves(offsets[:, 0]), spectrum)
        return jax.vmap(self.lateral)(planes, offsets[:, 1:], zoom)

    def axial_waves(self, z: Float[Array, " plane"]) -> Float[Array, "plane fz"]:
        """Return the axial cosines and sines at these focus positions, which are in µm."""
        return self.axes[0].synthesis(z - self.centre)

    def lateral(self, waves: Array, offset: Float[Array, "2"], zoom: Array | None) -> Array:
        """Return the pixels from the (fy, fx) Fourier coefficients `waves`, as in `render`."""
        sizes_and_steps = zip(self.window, self.pixel, strict=True)
        pixels = [centred_indices(n) * step for n, step in sizes_and_steps]
        pixels = pixels if zoom is None else [zoom * positions for positions in pixels]
        return Resampler(self.axes[1:]).evaluate(waves, pixels, offset)

    def _sphere_transfer(self, diameter: Array) -> Float[Array, "fz fy fx"]:
        z, y, x = (jnp.asarray(a) for a in np.ix_(*(axis.frequencies**2 for axis in self.axes)))
        square = (np.pi * diameter) ** 2 * (z + y + x)
        # The closed form cancels for a small phase, where its series is exact to float32.
        phase = jnp.sqrt(jnp.maximum(square, 0.5))
        closed = 3 * (jnp.sin(phase) - phase * jnp.cos(phase)) / phase**3
        series = 1 - square / 10 * (1 - square / 28 * (1 - square / 54))
        transfer = materialize(jnp.where(square > 0.5, closed, series))  # XLA computes this once.
        return jnp.tile(transfer, (2, 2, 2))  # Cosines and sines get the same factor.


def required_extent(
    offsets: Sequence[Offsets], pixel_scale: Number, window: Sequence[int], pixel: Sequence[float]
) -> tuple[tuple[Offsets, Offsets], Offsets]:
    """Return the range of focus and the lateral shift that cover windows at these (z, y, x) offsets."""
    (z, y, x), xp = offsets, array_namespace(*offsets)
    # A `pixel_scale` above 1 means larger pixels than stated, which move the window's edge outwards.
    growth = xp.maximum(pixel_scale - 1, 0) * np.max(np.multiply(window, pixel)) / 2
    return (z.min(), z.max()), xp.maximum(abs(y).max(), abs(x).max()) + growth
