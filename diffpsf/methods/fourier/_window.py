"""The periodic lateral window that the FFT methods compute on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics._arrays import centred, round_up
from ...optics._grid import Grid
from .._base import Method, normalisation
from ..planning._limits import warn
from ..planning._probe import Probe
from ._cartesian import cartesian_field, jinc_aperture

_MAX_SAMPLES = 8192
_FIT = 1.15
"""The window's band over what it must hold, which leaves room for soft edges."""


class Window(NamedTuple):
    """Samples along y and x, and how many of them make one of the grid's pixels."""

    shape: tuple[int, int]
    refine: tuple[int, int]

    @classmethod
    def plan(cls, grid: Grid, band: float, padding: float) -> "Window":
        """A window `padding` times the grid's, with pixels split until `band` cycles/µm fit."""
        ry, rx = (round_up(2 * _FIT * band * pixel, 1) for pixel in grid.spacing[1:])
        ny, nx = (round_up(count * max(padding, 1), 1) for count in grid.shape[1:])
        if max(ny * ry, nx * rx) > _MAX_SAMPLES:
            raise ValueError(
                f"The FFT would need {ny * ry}×{nx * rx} samples, and takes at most {_MAX_SAMPLES} "
                "a side. Use less padding, or dp.Polar."
            )
        return cls((ny * ry, nx * rx), (ry, rx))

    def steps(self, grid: Grid) -> np.ndarray:
        """The samples' spacing along y and x, in µm."""
        return np.array(grid.spacing[1:]) / self.refine

    def size(self, grid: Grid) -> np.ndarray:
        """The period along y and x, in µm."""
        return self.steps(grid) * self.shape

    def crop(self, values: Array, grid: Grid) -> Array:
        """The grid's pixels, from a window on the last two axes with its origin at index 0."""
        for axis in (-2, -1):
            values = jnp.take(
                values, centred(grid.shape[axis]) * self.refine[axis] % self.shape[axis], axis
            )
        return values

    def pupil(self, model: Method, grid: Grid, aperture: str = "jinc") -> tuple[Array, Array]:
        """The normalised pupil field and s_z, in the FFT's order (Algorithm 1, steps 1 to 5)."""
        scope = model.microscope
        step_y, step_x = scope.wavelength / self.size(grid)
        if aperture == "jinc":
            disc = jinc_aperture(self.shape, scope.rim / step_y, scope.rim / step_x)
        else:
            sy, sx = step_y * centred(self.shape[0])[:, None], step_x * centred(self.shape[1])
            disc = jnp.where(sy**2 + sx**2 <= scope.rim**2, 1.0, 0.0)
        field, sz, power = cartesian_field(scope, model.pupil, disc, step_y, step_x)
        field = field * normalisation(scope, grid, power)
        return jnp.fft.ifftshift(field, (-2, -1)), jnp.fft.ifftshift(sz)


def warn_of_wrapping(model: Method, probe: Probe, grid: Grid, window: Window) -> None:
    """Warn if light that leaves the window on one side comes back into the grid on the other."""
    probe = probe.stated()
    reach = probe.spread(grid.z) + 1.3 / float(probe.scope.cutoff[1])
    width = np.array(grid.shape[1:]) * grid.spacing[1:]
    factor = float(np.max((reach + width / 2) / window.size(grid)))
    if factor > 1:
        cure = np.ceil(10 * factor * max(model.oversample, 1) + 1) / 10
        warn(
            f"{type(model).__name__}: defocused light spreads {reach:.2g} µm from the axis, past "
            f"the edge of the {window.size(grid).min():.2g} µm window, and will wrap around. Pad it "
            f"with oversample={cure:g}, or use dp.SPCZT or dp.Polar."
        )


def even_step(model: Method) -> float:
    """The z step, for the methods that transform along z."""
    if (step := model.grid.spacing[0]) is None:
        raise ValueError(
            f"{type(model).__name__} transforms along z, so it needs evenly spaced planes and "
            "their step. For uneven z use dp.Polar, dp.SPCZT or dp.SPFFT."
        )
    return step
