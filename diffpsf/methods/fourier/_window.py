"""The periodic lateral window that the FFT methods compute on, and the 3D FFT that two of them use.

The pupil coordinate is s = n sin θ (cos φ, sin φ), with s_z = n cos θ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics._arrays import abs2, centred_indices, checkpoint, round_up
from ...numerics._blocks import sum_blocks
from ...optics._field import distinct_components
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from .._base import Method
from ..planning._limits import warn
from ..planning._worst_case import WorstCaseOptics
from ._cartesian import jinc_aperture, sample_pupil

_MAX_SAMPLES_PER_SIDE = 8192
_BAND_HEADROOM = 1.15
"""The window's bandwidth exceeds the signal's by this factor, so that the aperture's soft edge fits."""


class PeriodicWindow(NamedTuple):
    """A window with `shape` samples along y and x, of which `refine` span one of the grid's pixels."""

    shape: tuple[int, int]
    refine: tuple[int, int]

    @classmethod
    def plan(cls, grid: Grid, band: float, padding: float) -> "PeriodicWindow":
        """Make a window `padding` times as wide as the grid, which resolves `band` cycles/µm."""
        # `round_up(x, 1)` rounds x up to a whole number.
        ry, rx = (round_up(2 * _BAND_HEADROOM * band * pixel, 1) for pixel in grid.spacing[1:])
        ny, nx = (round_up(count * max(padding, 1), 1) for count in grid.shape[1:])
        if max(ny * ry, nx * rx) > _MAX_SAMPLES_PER_SIDE:
            raise ValueError(
                f"The FFT would need {ny * ry}×{nx * rx} samples, and takes at most "
                f"{_MAX_SAMPLES_PER_SIDE} a side. Use less padding, or dp.Polar."
            )
        return cls((ny * ry, nx * rx), (ry, rx))

    def steps(self, grid: Grid) -> Float[np.ndarray, "2"]:
        """Return the samples' spacing along y and x, in µm."""
        return np.array(grid.spacing[1:]) / self.refine

    def size(self, grid: Grid) -> Float[np.ndarray, "2"]:
        """Return the period along y and x, in µm."""
        return self.steps(grid) * self.shape

    def crop(self, values: Array, grid: Grid) -> Complex[Array, "*batch y x"]:
        """Return the grid's pixels from a window whose origin is at index 0."""
        for axis in (-2, -1):
            pixels = centred_indices(grid.shape[axis]) * self.refine[axis] % self.shape[axis]
            values = jnp.take(values, pixels, axis)
        return values

    def pupil(self, model: Method, grid: Grid, aperture: str = "jinc") -> tuple[Array, Array]:
        """Return the model's normalised pupil field and s_z, with the origin at index 0."""
        scope = model.microscope  # Its pupil ends at |s| = `scope.rim`, which is usually the NA.
        step_y, step_x = scope.wavelength / self.size(grid)
        if aperture == "jinc":  # This disc has a soft edge, which avoids a staircase of pixels.
            disc = jinc_aperture(self.shape, scope.rim / step_y, scope.rim / step_x)
        else:
            sy = step_y * centred_indices(self.shape[0])[:, None]
            sx = step_x * centred_indices(self.shape[1])
            disc = jnp.where(sy**2 + sx**2 <= scope.rim**2, 1.0, 0.0)
        field, sz = sample_pupil(scope, model.pupil, grid, disc, step_y, step_x)
        return jnp.fft.ifftshift(field, (-2, -1)), jnp.fft.ifftshift(sz)


class FourierVolume(NamedTuple):
    """A field's 3D spectrum, as the product of a 2D pupil and a spherical shell in Fourier space."""

    pupil: Complex[Array, "component ky kx"]
    shell: Complex[Array, "kz ky kx"]
    window: PeriodicWindow

    def field(self, grid: Grid) -> Complex[Array, "component z y x"]:
        return jax.lax.map(self._inverse_fft(grid), self.pupil)

    def intensity(self, scope: Microscope, grid: Grid) -> Float[Array, "z y x"]:
        # Polarisation components that are equal by symmetry are merged, and so transformed only once.
        to_field, components = self._inverse_fft(grid), distinct_components(scope, self.pupil)
        return sum_blocks(lambda component: abs2(to_field(component)), components, recompute=False)

    def _inverse_fft(self, grid: Grid) -> Callable[[Array], Array]:
        """Return a function from one component of the pupil to its field, cropped to the grid."""
        shell, crop = self.shell, self.window.crop
        planes = centred_indices(grid.shape[0]) % len(shell)
        return checkpoint(lambda p: crop(jnp.fft.ifftn(shell * p, norm="forward")[planes], grid))


def warn_if_wrapping(
    model: Method, optics: WorstCaseOptics, grid: Grid, window: PeriodicWindow
) -> None:
    """Warn if light that leaves the window on one side comes back into the grid on the other."""
    # `optics` is the most demanding case within the margins by which the model's parameters may move.
    # Slack is the small margin that they get by default, and it alone must not cause a warning.
    optics = optics.without_slack()
    _, lateral_cutoff = optics.scope.cutoff
    radius = optics.spot_radius(grid) + 1.3 / float(lateral_cutoff)  # rays plus diffraction
    width = np.array(grid.shape[1:]) * grid.spacing[1:]
    factor = float(np.max((radius + width / 2) / window.size(grid)))
    if factor > 1:  # A model's `oversample` is the factor by which it pads the window.
        needed = np.ceil(10 * factor * max(model.oversample, 1) + 1) / 10
        warn(
            f"{type(model).__name__}: defocused light spreads {radius:.2g} µm from the axis, past "
            f"the edge of the {window.size(grid).min():.2g} µm window, and will wrap around. Pad it "
            f"with oversample={needed:g}, or use dp.SPCZT or dp.Polar."
        )


def require_z_step(model: Method) -> float:
    if (step := model.grid.spacing[0]) is None:  # Uneven planes have no step.
        raise ValueError(
            f"{type(model).__name__} transforms along z, so it needs evenly spaced planes and "
            "their step. For uneven z use dp.Polar, dp.SPCZT or dp.SPFFT."
        )
    return step
