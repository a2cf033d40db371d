"""Fourier-shell interpolation: the paper's Algorithm 3."""

from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics._arrays import round_up
from ...numerics._ifta import Table, interpolation_table
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ..planning._limits import warn
from ..planning._probe import Probe
from ..polar._polar import PolarSampling
from ._base import CartesianMethod
from ._volume import volume_field, volume_intensity
from ._window import Window, even_step, warn_of_wrapping

_MAX_TABLE_ERROR = 0.02


class ShellSampling(NamedTuple):
    window: Window
    planes: int
    """The grid's, and the don't-care border's."""
    rings: PolarSampling | None


@final
class FShell(CartesianMethod):
    """Fourier-shell interpolation (F-Shell): the McCutchen pupil in 3D, and one 3D FFT.

    The shell passes between the samples of k_z, so each of its points is spread over a short kernel.
    Laterally it wraps around as `SPFFT` does. It needs evenly spaced planes. `oversample` pads the
    window and widens the border. See `Method` for the other arguments.

    Args:
        border: Don't-care planes at each end of the stack, which are cropped away.
        kernel_cutoff: The kernel has `2 · kernel_cutoff + 1` coefficients.
        subpixels: The positions per sample of k_z at which kernels are tabulated.
        iterations: Of the iterative Fourier transform algorithm that finds them.
    """

    border: int = eqx.field(static=True)
    kernel_cutoff: int = eqx.field(static=True)
    subpixels: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    _periodic: ClassVar[bool] = True

    def __init__(
        self,
        microscope: Microscope,
        grid: Grid,
        pupil: Pupil | None = None,
        *,
        border: int = 8,
        kernel_cutoff: int = 8,
        subpixels: int = 60,
        iterations: int = 500,
        oversample: float = 1.0,
        integrate_pixels: bool = False,
        max_aberration: float | None = None,
    ) -> None:
        counts = {
            "border": border,
            "kernel_cutoff": kernel_cutoff,
            "subpixels": subpixels,
            "iterations": iterations,
        }
        for name, count in counts.items():
            if not isinstance(count, int) or count < 1:
                raise ValueError(f"{name}={count!r} must be a positive integer.")
        self.border, self.kernel_cutoff, self.subpixels, self.iterations = counts.values()
        super().__init__(
            microscope,
            grid,
            pupil,
            oversample=oversample,
            integrate_pixels=integrate_pixels,
            max_aberration=max_aberration,
        )

    @property
    def table(self) -> Table:
        """The interpolation table: its `offsets`, its `kernels` and their RMS `error`."""
        care, total = self.grid.shape[0], self._planes()
        return interpolation_table(care, total, self.kernel_cutoff, self.subpixels, self.iterations)

    def _planes(self) -> int:
        border = round_up(self.border * self.oversample, 1)
        return max(self.grid.shape[0] + 2 * border, 2 * self.kernel_cutoff + 1)

    def _refuse_unsupported(self) -> None:
        even_step(self)

    def _count(self, probe: Probe, grid: Grid) -> ShellSampling:
        window = Window.plan(grid, probe.scope.rim / probe.scope.wavelength, self.oversample)
        warn_of_wrapping(self, probe, grid, window)
        if self.table.error > _MAX_TABLE_ERROR:
            warn(
                f"FShell: a border of {self.border} is too thin for {grid.shape[0]} planes, and "
                f"leaves {self.table.error:.0%} of error. Use border={grid.shape[0] // 8 + 1} or "
                "a higher kernel_cutoff."
            )
        return ShellSampling(window, self._planes(), self._rings(probe, grid))

    def _sampled_field(self, grid: Grid, sampling: ShellSampling) -> Array:
        return volume_field(*self._pupil_and_shell(grid, sampling), sampling.window, grid)

    def _sampled_intensity(self, grid: Grid, sampling: ShellSampling) -> Array:
        parts = self._pupil_and_shell(grid, sampling)
        return volume_intensity(self.microscope, *parts, sampling.window, grid)

    def _pupil_and_shell(self, grid: Grid, sampling: ShellSampling) -> tuple[Array, Array]:
        scope, planes = self.microscope, sampling.planes
        # 1. The pupil, carried to the middle plane.
        pupil, sz = sampling.window.pupil(self, grid)
        pupil = pupil * jnp.exp(-1j * scope.wavenumber * sz * grid.z[grid.shape[0] // 2])
        # 2. k_z in samples: the nearest whole one, and the kernel for the rest.
        kz = -sz / scope.wavelength * (planes * even_step(self))
        nearest = jnp.round(kz)
        kernels = _look_up(self.table, kz - nearest)
        # 3. to 5. Write each kernel along k_z. Wrapping around is exact at the planes themselves.
        tap = (
            np.arange(planes)[:, None, None] - nearest.astype(jnp.int32) + self.kernel_cutoff
        ) % planes
        shell = jnp.take_along_axis(kernels, jnp.minimum(tap, 2 * self.kernel_cutoff), axis=0)
        return pupil, jnp.where(tap <= 2 * self.kernel_cutoff, shell, 0)


def _look_up(table: Table, offset: Array) -> Array:
    """The kernels at `offset`, taps first.

    Rounding to the table's nearest row would cut the gradient by everything that moves the shell,
    so the rows are joined by a cubic (Catmull-Rom) spline.
    """
    subpixels = len(table.offsets) - 3
    place = (offset + 0.5) * subpixels
    row = jnp.clip(jnp.floor(place), 0, subpixels - 1)
    t = place - row
    a, b, c, d = (jnp.asarray(table.kernels.T)[:, row.astype(jnp.int32) + i] for i in range(4))
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
