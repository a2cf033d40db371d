"""Slice propagation with the FFT: the paper's Algorithm 1."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics._arrays import abs2, checkpoint
from ...numerics._blocks import map_blocks
from ...numerics._trigonometry import phasor
from ...optics._field import distinct_components
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ...optics._stratified import mean_focus
from ..planning._probe import Probe
from ..polar._polar import PolarSampling
from ._base import CartesianMethod
from ._cartesian import DAMPED_SHARE, damp_edge
from ._window import Window, warn_of_wrapping


class FFTSampling(NamedTuple):
    window: Window
    march: tuple[float, float] | None
    """With the absorbing boundary: the z to start from, and the longest step, in µm."""
    rings: PolarSampling | None


@final
class SPFFT(CartesianMethod):
    """Slice propagation with the FFT (SP-FFT): the angular spectrum, plane by plane.

    Its window is periodic, so light that defocus carries past the edge wraps around. It warns when
    that will happen. See `Method` for the other arguments.

    Args:
        padding: Compute on a window this many times as wide as the grid (the paper's strategy A).
            `oversample` multiplies it.
        aperture: "jinc", or "hard" for a disc of whole samples, to compare.
        absorbing: March out from the focus, and absorb the light in the window's outer 15% at each
            step (strategy B). Without padding, that darkens the grid's own border.
    """

    padding: float = eqx.field(static=True)
    aperture: str = eqx.field(static=True)
    absorbing: bool = eqx.field(static=True)

    _periodic: ClassVar[bool] = True

    def __init__(
        self,
        microscope: Microscope,
        grid: Grid,
        pupil: Pupil | None = None,
        *,
        padding: float = 1.0,
        aperture: str = "jinc",
        absorbing: bool = False,
        oversample: float = 1.0,
        integrate_pixels: bool = False,
        max_aberration: float | None = None,
    ) -> None:
        if not 1 <= padding < np.inf:
            raise ValueError(f"padding={padding} multiplies the window's width, so 1 is the least.")
        if aperture not in ("jinc", "hard"):
            raise ValueError(f"aperture={aperture!r} must be 'jinc' or 'hard'.")
        self.padding, self.aperture, self.absorbing = float(padding), aperture, absorbing
        super().__init__(
            microscope,
            grid,
            pupil,
            oversample=oversample,
            integrate_pixels=integrate_pixels,
            max_aberration=max_aberration,
        )

    def _count(self, probe: Probe, grid: Grid) -> FFTSampling:
        scope = probe.scope
        window = Window.plan(grid, scope.rim / scope.wavelength, self.padding * self.oversample)
        rings = self._rings(probe, grid, hard_rim=self.aperture == "hard")
        if not self.absorbing:
            warn_of_wrapping(self, probe, grid, window)
            return FFTSampling(window, None, rings)
        # No ray may cross the absorber within one step.
        slope = scope.rim / np.sqrt(scope.n_immersion**2 - scope.rim**2)
        step = window.size(grid).min() * DAMPED_SHARE / 2 / slope
        return FFTSampling(window, (round(mean_focus(scope), 1) + 0.0, float(f"{step:.1g}")), rings)

    def _sampled_field(self, grid: Grid, sampling: FFTSampling) -> Array:
        pupil, sz = sampling.window.pupil(self, grid, self.aperture)
        return self._propagate(pupil, sz, grid, sampling, lambda field: field).swapaxes(0, 1)

    def _sampled_intensity(self, grid: Grid, sampling: FFTSampling) -> Array:
        pupil, sz = sampling.window.pupil(self, grid, self.aperture)
        pupil = distinct_components(self.microscope, pupil)
        return self._propagate(pupil, sz, grid, sampling, lambda field: abs2(field).sum(axis=0))

    def _propagate(
        self, pupil: Array, sz: Array, grid: Grid, sampling: FFTSampling, finish: Callable
    ) -> Array:
        """Step 6: defocus the pupil and transform it. `finish` takes each plane's field."""
        window, axial = sampling.window, -sz / self.microscope.wavelength

        def to_plane(spectrum: Array, z: Array) -> Array:
            return jnp.fft.ifft2(spectrum * phasor(axial * z), norm="forward")

        if sampling.march is None:
            planes = jnp.asarray(grid.z)
            return map_blocks(lambda z: finish(window.crop(to_plane(pupil, z), grid)), planes)

        absorber = np.fft.ifftshift(np.outer(*(damp_edge(n, DAMPED_SHARE) for n in window.shape)))
        focus, longest = sampling.march
        start = pupil * phasor(axial * focus)

        @checkpoint
        def advance(spectrum: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            distance, restart = step
            field = to_plane(jnp.where(restart, start, spectrum), distance)
            return jnp.fft.fft2(field * absorber, norm="forward"), finish(window.crop(field, grid))

        distances, restarts, wanted = _march(grid.z - focus, longest)
        return jax.lax.scan(advance, start, (distances, restarts))[1][wanted]


def _march(z: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps from 0 out through the planes, one side after the other, and each plane's step."""
    distances, restarts, wanted = [], [], np.zeros(len(z), int)
    for side in (z >= 0, z < 0):
        here = 0.0
        for i, plane in enumerate(sorted(np.flatnonzero(side), key=lambda plane: abs(z[plane]))):
            count = max(int(np.ceil(abs(z[plane] - here) / longest)), 1)
            distances += [(z[plane] - here) / count] * count
            restarts += [i == 0] + [False] * (count - 1)
            here, wanted[plane] = z[plane], len(distances) - 1
    return np.array(distances), np.array(restarts), wanted
