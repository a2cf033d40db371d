"""Fourier-shell interpolation: Algorithm 3 of Miora et al., *Calculating point spread functions*."""

from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ...numerics._arrays import round_up
from ...numerics._ifta import KernelTable, interpolation_table
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ..planning._limits import warn
from ..planning._worst_case import WorstCaseOptics
from ..polar._polar import PolarSampling
from ._cartesian import CartesianMethod, edge_rings
from ._window import FourierVolume, PeriodicWindow, require_z_step, warn_if_wrapping

_MAX_TABLE_ERROR = 0.02


class ShellSampling(NamedTuple):
    window: PeriodicWindow  # The lateral grid of the FFT, at least as wide and fine as the PSF's.
    planes: int  # The grid's planes plus those of the border.
    rings: PolarSampling | None
    """Fixed Cartesian samples give wrong derivatives of the PSF when an edge in the pupil (a critical
    angle, or a mask's jump) moves over them. So derivatives by the microscope and the masks come from
    this polar quadrature, whose rings move with the edges. It is None if the pupil has no such edge."""


@final
class FShell(CartesianMethod[ShellSampling]):
    """Fourier-shell interpolation (F-Shell): the McCutchen pupil in 3D, and one 3D FFT.

    The shell passes between the samples of k_z, so each of its points is spread over a short kernel.
    Laterally it wraps around, as the slice propagation by FFT (`SPFFT`) does. It needs evenly spaced
    planes. `oversample` pads the lateral window and widens the border, and `max_aberration` is the
    largest wavefront error, in µm RMS, that the samples must resolve. See `Method` for the rest.

    Args:
        border: The "don't-care" planes at each end of the stack, which take the error and are cropped.
        kernel_cutoff: The kernel has `2 · kernel_cutoff + 1` coefficients.
        subpixels: The positions per sample of k_z at which kernels are tabulated.
        iterations: How long the iterative Fourier transform algorithm runs to find the kernels.
    """

    border: int = eqx.field(static=True)
    kernel_cutoff: int = eqx.field(static=True)
    subpixels: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    _periodic: ClassVar[bool] = True  # Light that leaves the window comes back on the other side.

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
        counts = border, kernel_cutoff, subpixels, iterations
        names = "border", "kernel_cutoff", "subpixels", "iterations"
        for name, count in zip(names, counts, strict=True):
            if not isinstance(count, int) or count < 1:
                raise ValueError(f"{name}={count!r} must be a positive integer.")
        self.border, self.kernel_cutoff, self.subpixels, self.iterations = counts
        super().__init__(
            microscope,
            grid,
            pupil,
            oversample=oversample,
            integrate_pixels=integrate_pixels,
            max_aberration=max_aberration,
        )

    @property
    def table(self) -> KernelTable:
        """The interpolation `kernels`, their sub-sample `offsets` along k_z, and their RMS `error`."""
        used, total = self.grid.shape[0], self._plane_count()
        return interpolation_table(used, total, self.kernel_cutoff, self.subpixels, self.iterations)

    def _plane_count(self) -> int:
        border = round_up(self.border * self.oversample, 1)
        return max(self.grid.shape[0] + 2 * border, 2 * self.kernel_cutoff + 1)

    def _refuse_unsupported(self) -> None:
        require_z_step(self)

    def _choose_sampling(self, worst_case: WorstCaseOptics, grid: Grid) -> ShellSampling:
        """Choose the sample counts, which are then fixed. They must stay valid while the parameters move
        within a margin, and `worst_case` is the most demanding optics in that margin."""
        band = float(worst_case.scope.rim / worst_case.scope.wavelength)  # `rim` is the usable NA.
        window = PeriodicWindow.plan(grid, band, self.oversample)
        warn_if_wrapping(self, worst_case, grid, window)
        if self.table.error > _MAX_TABLE_ERROR:
            warn(
                f"FShell: a border of {self.border} is too thin for {grid.shape[0]} planes, and "
                f"leaves {self.table.error:.0%} of error. Use border={grid.shape[0] // 8 + 1} or "
                "a higher kernel_cutoff."
            )
        return ShellSampling(window, self._plane_count(), edge_rings(worst_case, grid))

    def _cartesian_field(self, grid: Grid, sampling: ShellSampling) -> Complex[Array, "_ z y x"]:
        return self._spectrum(grid, sampling).field(grid)

    def _cartesian_intensity(self, grid: Grid, sampling: ShellSampling) -> Float[Array, "z y x"]:
        return self._spectrum(grid, sampling).intensity(self.microscope, grid)

    def _spectrum(self, grid: Grid, sampling: ShellSampling) -> FourierVolume:
        """Do steps 1 to 5. The result's methods do the 3D FFT and the squaring of steps 6 and 7."""
        scope, planes, cutoff = self.microscope, sampling.planes, self.kernel_cutoff
        # 1. Sample the pupil, with sz = n cos θ, and propagate it to the middle plane.
        pupil, sz = sampling.window.pupil(self, grid)
        pupil = pupil * jnp.exp(-1j * scope.wavenumber * sz * grid.z[grid.shape[0] // 2])
        # 2. Split k_z, in samples, into the nearest integer and a remainder, which selects the kernel.
        kz = -sz / scope.wavelength * (planes * require_z_step(self))  # The call returns dz in µm.
        nearest = jnp.round(kz)
        kernels = _kernels_at(self.table, kz - nearest)
        # 3. to 5. Write each kernel along k_z, modulo `planes` samples. The modulo causes no error,
        # because frequencies that differ by 1 / (z step) have the same phase at every plane.
        tap = (np.arange(planes)[:, None, None] - nearest.astype(jnp.int32) + cutoff) % planes
        shell = jnp.take_along_axis(kernels, jnp.minimum(tap, 2 * cutoff), axis=0)
        return FourierVolume(pupil, jnp.where(tap <= 2 * cutoff, shell, 0), sampling.window)


def _kernels_at(table: KernelTable, offset: Float[Array, "ky kx"]) -> Inexact[Array, "tap ky kx"]:
    """Return the interpolation kernel for each sub-sample `offset` in [−0.5, 0.5].

    Rounding to the table's nearest row would cut the gradient by everything that moves the shell,
    so the rows are joined by a cubic (Catmull-Rom) spline.
    """
    subpixels = len(table.offsets) - 3  # The table has both ends, ±0.5, and one row beyond each.
    place = (offset + 0.5) * subpixels
    row = jnp.clip(jnp.floor(place), 0, subpixels - 1)
    t = place - row
    a, b, c, d = (jnp.asarray(table.kernels.T)[:, row.astype(jnp.int32) + i] for i in range(4))
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
