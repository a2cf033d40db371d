"""Slice propagation with the FFT: Algorithm 1 of Miora et al., *Calculating point spread functions*.

A model's sample counts are fixed when it is built, and stay valid while its parameters are within a
margin of their values then. They are chosen for the worst case, the most demanding optics in that
margin. `max_aberration` is the largest RMS wavefront error, in µm, that they must resolve.
"""

from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics._arrays import abs2, checkpoint
from ...numerics._blocks import map_blocks
from ...numerics._trigonometry import phasor
from ...optics._field import distinct_components
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from ...optics._stratified import mean_focus
from ..planning._worst_case import WorstCaseOptics
from ..polar._polar import PolarSampling
from ._cartesian import DAMPED_FRACTION, CartesianMethod, damp_edge, edge_rings
from ._window import PeriodicWindow, warn_if_wrapping


class FFTSampling(NamedTuple):
    window: PeriodicWindow  # the lateral samples of the FFT, from which the grid is cropped
    march: tuple[float, float] | None
    """The z to start from and the longest step, in µm, or None without an absorbing boundary."""
    rings: PolarSampling | None
    """A quadrature on rings, or None if the pupil has no hard rim, critical angle or jump in a mask.
    Such an edge moves over the FFT's fixed samples, so the PSF's derivatives by the microscope and the
    masks are taken on these rings, which move with it."""


@final
class SPFFT(CartesianMethod[FFTSampling]):
    """Slice propagation with the FFT (SP-FFT): the angular spectrum, plane by plane.

    Its window is periodic, so light that defocus carries past the edge wraps around. It warns when
    that will happen. See `Method` for the other arguments.

    Args:
        padding: Compute on a window this many times as wide as the grid (strategy A of the paper).
            `oversample` multiplies it.
        aperture: "jinc" (the transform of 2 J₁(r) / r), or the less accurate "hard" (whole samples).
        absorbing: March out from the focus, and absorb the light in the window's outer 15% at each
            step (strategy B). Without padding, that darkens the grid's own border.
    """

    padding: float = eqx.field(static=True)
    aperture: str = eqx.field(static=True)
    absorbing: bool = eqx.field(static=True)

    _periodic: ClassVar[bool] = True  # Light wraps around the window, limiting the PSF's width.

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

    def _choose_sampling(self, worst_case: WorstCaseOptics, grid: Grid) -> FFTSampling:
        scope, padding = worst_case.scope, self.padding * self.oversample
        max_field_frequency = float(scope.rim / scope.wavelength)  # `rim` is the largest n sin θ.
        window = PeriodicWindow.plan(grid, max_field_frequency, padding)
        rings = edge_rings(worst_case, grid, hard_rim=self.aperture == "hard")
        if not self.absorbing:
            warn_if_wrapping(self, worst_case, grid, window)
            return FFTSampling(window, None, rings)
        # No ray may cross the absorber within one step. Rounding lets similar optics compile once.
        tan_theta = scope.rim / np.sqrt(scope.n_immersion**2 - scope.rim**2)
        step = window.size(grid).min() * DAMPED_FRACTION / 2 / tan_theta
        # The march starts at the z whose defocus best cancels the optical path of the layers.
        focus_z = round(mean_focus(scope), 1) + 0.0  # Adding 0.0 turns −0.0 into 0.0.
        return FFTSampling(window, (focus_z, float(f"{step:.1g}")), rings)

    def _cartesian_field(self, grid: Grid, sampling: FFTSampling) -> Complex[Array, "_ z y x"]:
        return self._propagate(grid, sampling, intensity=False).swapaxes(0, 1)

    def _cartesian_intensity(self, grid: Grid, sampling: FFTSampling) -> Float[Array, "z y x"]:
        return self._propagate(grid, sampling, intensity=True)

    def _propagate(self, grid: Grid, sampling: FFTSampling, intensity: bool) -> Array:
        # Algorithm 1's steps 1 to 5 give the field and sz = n cos θ. Intensities merge equal components.
        pupil, sz = sampling.window.pupil(self, grid, self.aperture)
        pupil = distinct_components(self.microscope, pupil) if intensity else pupil
        window, axial = sampling.window, -sz / self.microscope.wavelength

        def to_plane(spectrum: Array, z: Array) -> Array:
            # Step 6 defocuses the pupil, and transforms it. `phasor(t)` is exp(2πi t).
            return jnp.fft.ifft2(spectrum * phasor(axial * z), norm="forward")

        def on_grid(field: Array) -> Array:
            # Step 7 squares the field.
            field = window.crop(field, grid)
            return abs2(field).sum(axis=0) if intensity else field

        if sampling.march is None:
            return map_blocks(lambda z: on_grid(to_plane(pupil, z)), jnp.asarray(grid.z))

        damping = (damp_edge(count, DAMPED_FRACTION) for count in window.shape)
        absorber = np.fft.ifftshift(np.outer(*damping))
        focus, max_step = sampling.march
        start = pupil * phasor(axial * focus)

        @checkpoint
        def advance(spectrum: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            distance, restart = step
            field = to_plane(jnp.where(restart, start, spectrum), distance)
            return jnp.fft.fft2(field * absorber, norm="forward"), on_grid(field)

        distances, restarts, step_of_plane = _marching_steps(grid.z - focus, max_step)
        return jax.lax.scan(advance, start, (distances, restarts))[1][step_of_plane]


def _marching_steps(z: np.ndarray, max_step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Plan steps from 0 out through the planes `z`, first on one side and then on the other.

    Return each step's length, whether the step restarts from 0, and the step that ends at each plane.
    """
    distances, restarts, step_of_plane = [], [], np.zeros(len(z), int)
    for side in (z >= 0, z < 0):
        here = 0.0
        for i, plane in enumerate(sorted(np.flatnonzero(side), key=lambda plane: abs(z[plane]))):
            count = max(int(np.ceil(abs(z[plane] - here) / max_step)), 1)
            distances += [(z[plane] - here) / count] * count
            restarts += [i == 0] + [False] * (count - 1)
            here, step_of_plane[plane] = z[plane], len(distances) - 1
    return np.array(distances), np.array(restarts), step_of_plane
