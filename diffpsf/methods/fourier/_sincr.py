"""The Sinc-R method: Algorithm 4 of Miora et al., *Calculating point spread functions*."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics._arrays import centred_indices, round_up
from ...optics._grid import Grid
from .._base import Method
from ..planning._worst_case import WorstCaseOptics
from ..polar._polar import PolarSampling
from ._cartesian import CartesianMethod, damp_edge, edge_rings
from ._window import FourierVolume, PeriodicWindow, require_z_step, warn_if_wrapping

_WINDOW_ENLARGEMENT = 1.25
_DAMPED_FRACTION = 0.1  # of the window's width, half at each edge
_MAX_VOXELS = 2**29


class SincSampling(NamedTuple):
    window: PeriodicWindow  # the region along y and x that the FFT covers, with its sample counts
    planes: int  # the grid's planes plus those over which the sinc is damped
    refine: int  # the sinc's samples per z step
    rings: PolarSampling | None
    """Cartesian samples give wrong derivatives by the optics if the pupil has an edge, such as a
    critical angle. The derivatives then come from this polar quadrature, which is otherwise None."""


@final
class SincR(CartesianMethod[SincSampling]):
    """The Sinc-R method: a spherical shell is the 3D Fourier transform of sinc(k r).

    The propagator is made in real space, so the window cuts the defocus cone off rather than wrap
    it around; only the pupil's own spread wraps. It needs evenly spaced planes. `oversample`
    enlarges the window further. See `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would otherwise derive it from the fields.

    _periodic: ClassVar[bool] = True  # Light that leaves the window comes back on the other side.

    def _refuse_unsupported(self) -> None:
        require_z_step(self)

    def _choose_sampling(self, worst_case: WorstCaseOptics, grid: Grid) -> SincSampling:
        """Fix the sample counts for `worst_case`, the most demanding optics the parameters may reach."""
        scope, step = worst_case.scope, abs(require_z_step(self))
        # Step 1. Enlarge the grid. The whole sphere must fit into its spectrum, not just the pupil.
        radius = float(scope.n_immersion / scope.wavelength)
        window = PeriodicWindow.plan(grid, radius, _WINDOW_ENLARGEMENT * self.oversample)
        warn_if_wrapping(self, worst_case, grid, window)
        # Damping the sinc over a length `fade` in z blurs its spectrum, the shell, by 1 / fade in kz.
        # Step 5 cuts the shell at kz = 0, so the blur must be less than the kz of the pupil's rim.
        pupil_na = scope.rim  # the value of n sin θ at which the pupil ends
        fade = max(2 * scope.wavelength / np.sqrt(scope.n_immersion**2 - pupil_na**2), 2 * step)
        border = round_up(self.oversample * max(float(fade / step), grid.shape[0] / 8), 1)
        planes, refine = grid.shape[0] + 2 * border, round_up(2.6 * radius * step, 1)
        sampling = SincSampling(window, planes, refine, edge_rings(worst_case, grid))
        if planes * refine * np.prod(window.shape) > _MAX_VOXELS:
            raise ValueError(
                f"SincR would need a volume of {planes * refine}×{window.shape[0]}×{window.shape[1]}, "
                f"and takes at most {_MAX_VOXELS:,} voxels. Use dp.Polar."
            )
        return sampling

    def _cartesian_field(self, grid: Grid, sampling: SincSampling) -> Complex[Array, "_ z y x"]:
        return self._spectrum(grid, sampling).field(grid)

    def _cartesian_intensity(self, grid: Grid, sampling: SincSampling) -> Float[Array, "z y x"]:
        return self._spectrum(grid, sampling).intensity(self.microscope, grid)

    def _spectrum(self, grid: Grid, sampling: SincSampling) -> FourierVolume:
        """Do steps 2 to 7. The result's `field` and `intensity` do steps 8 to 11, an inverse 3D FFT."""
        scope, (window, planes, refine, _) = self.microscope, sampling
        step, count = require_z_step(self) / refine, planes * refine
        # 2. Make the sinc about the grid's middle plane, and 3. damp a given fraction of each axis.
        z = grid.z[grid.shape[0] // 2] + centred_indices(count) * step
        lateral_axes = zip(window.shape, window.steps(grid), strict=True)
        y, x = (centred_indices(samples) * spacing for samples, spacing in lateral_axes)
        radius = jnp.sqrt(jnp.asarray(z[:, None, None] ** 2) + (y[:, None] ** 2 + x**2))
        axial_damping = damp_edge(count, 1 - (grid.shape[0] + 1) / planes)[:, None, None]
        lateral_damping = np.outer(*(damp_edge(n, _DAMPED_FRACTION) for n in window.shape))
        sinc = jnp.sinc(2 * scope.n_immersion / scope.wavelength * radius)
        damped = sinc * axial_damping * lateral_damping
        # 4. Transform it, and 5. keep the forward-travelling half, folded to the grid's z step.
        sphere = jnp.fft.fftn(jnp.fft.ifftshift(damped), norm="forward")
        forward = (np.fft.fftfreq(count, step) < 0)[:, None, None]
        shell = (sphere * forward).reshape(refine, planes, *window.shape).sum(axis=0)
        # 6. Sample the pupil, and 7. cancel the shell's factor d²s / (4π n sz), where sz = n cos θ.
        pupil, sz = window.pupil(self, grid)
        area = scope.wavelength**2 / np.prod(window.size(grid))  # d²s, for s = n sin θ
        return FourierVolume(pupil * (4 * np.pi * scope.n_immersion * sz / area), shell, window)
