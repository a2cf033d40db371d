"""The Fourier shell from a real-space sinc: the paper's Algorithm 4."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics._arrays import centred, round_up
from ...optics._grid import Grid
from .._base import Method
from ..planning._probe import Probe
from ..polar._polar import PolarSampling
from ._base import CartesianMethod
from ._cartesian import damp_edge
from ._volume import volume_field, volume_intensity
from ._window import Window, even_step, warn_of_wrapping

_ENLARGE = 1.25
_DAMPED_SHARE = 0.1
_MAX_VOXELS = 2**29


class SincSampling(NamedTuple):
    window: Window
    planes: int
    """The grid's, and those over which the sinc is damped."""
    refine: int
    """The sinc's samples per z step."""
    rings: PolarSampling | None


@final
class SincR(CartesianMethod):
    """The Sinc-R method: a spherical shell is the 3D Fourier transform of sinc(k r).

    The propagator is made in real space, so the window cuts the defocus cone off rather than wrap
    it around; only the pupil's own spread wraps. It needs evenly spaced planes. `oversample`
    enlarges the window further. See `Method` for the arguments.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would make one from the fields.

    _periodic: ClassVar[bool] = True

    def _refuse_unsupported(self) -> None:
        even_step(self)

    def _count(self, probe: Probe, grid: Grid) -> SincSampling:
        scope, step = probe.scope, abs(even_step(self))
        # 1. The enlarged grid. The whole sphere must fit into its spectrum, not just the pupil.
        radius = float(scope.n_immersion / scope.wavelength)
        window = Window.plan(grid, radius, _ENLARGE * self.oversample)
        warn_of_wrapping(self, probe, grid, window)
        # Damping along z thickens the shell, which must stay clear of the sphere's equator.
        fade = max(2 * scope.wavelength / np.sqrt(scope.n_immersion**2 - scope.rim**2), 2 * step)
        border = round_up(self.oversample * max(fade / step, grid.shape[0] / 8), 1)
        sampling = SincSampling(
            window,
            grid.shape[0] + 2 * border,
            round_up(2.6 * radius * step, 1),
            self._rings(probe, grid),
        )
        if sampling.planes * sampling.refine * np.prod(window.shape) > _MAX_VOXELS:
            raise ValueError(
                f"SincR would need a volume of {sampling.planes * sampling.refine}×{window.shape[0]}"
                f"×{window.shape[1]}, and takes at most {_MAX_VOXELS:,} voxels. Use dp.Polar."
            )
        return sampling

    def _sampled_field(self, grid: Grid, sampling: SincSampling) -> Array:
        return volume_field(*self._pupil_and_shell(grid, sampling), sampling.window, grid)

    def _sampled_intensity(self, grid: Grid, sampling: SincSampling) -> Array:
        parts = self._pupil_and_shell(grid, sampling)
        return volume_intensity(self.microscope, *parts, sampling.window, grid)

    def _pupil_and_shell(self, grid: Grid, sampling: SincSampling) -> tuple[Array, Array]:
        scope, (window, planes, refine, _) = self.microscope, sampling
        step, count = even_step(self) / refine, planes * refine
        # 2. and 3. The damped sinc, about the grid's middle plane.
        z = grid.z[grid.shape[0] // 2] + centred(count) * step
        y, x = (centred(n) * d for n, d in zip(window.shape, window.steps(grid), strict=True))
        radius = jnp.sqrt(jnp.asarray(z[:, None, None] ** 2) + (y[:, None] ** 2 + x**2))
        along_z = damp_edge(count, 1 - (grid.shape[0] + 1) / planes)
        across = np.outer(*(damp_edge(n, _DAMPED_SHARE) for n in window.shape))
        sinc = jnp.sinc(2 * scope.n_immersion / scope.wavelength * radius)
        # 4. and 5. The half of its spectrum that travels our way, folded to the grid's z step.
        sphere = jnp.fft.fftn(
            jnp.fft.ifftshift(sinc * along_z[:, None, None] * across), norm="forward"
        )
        forward = (np.fft.fftfreq(count, step) < 0)[:, None, None]
        shell = (sphere * forward).reshape(refine, planes, *window.shape).sum(axis=0)
        # 6. and 7. The pupil. The shell brings d²s / (4π n² cos θ) of its own, which must go.
        pupil, sz = window.pupil(self, grid)
        area = scope.wavelength**2 / np.prod(window.size(grid))
        return pupil * (4 * np.pi * scope.n_immersion * sz / area), shell
