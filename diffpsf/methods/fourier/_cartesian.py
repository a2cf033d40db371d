"""The pupil on a Cartesian grid (Miora et al., Algorithm 1, steps 1 to 5), and methods that use it.

The pupil coordinate is s = n sin θ (cos φ, sin φ), with s_z = n cos θ. The pupil ends at `scope.rim`,
usually the NA. A method's `sampling` (its sample counts and steps) is planned when the method is built.
It suits the worst case: the most demanding optics within a margin of the parameters' values then.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics._arrays import abs2, array_namespace, centred_indices
from ...numerics._bessel import reduced_bessel
from ...optics._field import pupil_field
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from .._base import Method, normalisation
from .._rings import with_edge_derivatives
from ..planning._worst_case import WorstCaseOptics
from ..polar._polar import PolarSampling, plan_polar, polar_field, polar_intensity

DAMPED_FRACTION = 0.15
"""The aperture is the FFT of a jinc, J₁(r) / r, which is damped over this fraction of its array."""


class _HasRings(Protocol):
    @property
    def rings(self) -> PolarSampling | None: ...


S = TypeVar("S", bound=_HasRings)


class CartesianMethod(Method[S]):
    """A method that samples the pupil on a Cartesian grid.

    Fixed samples give wrong derivatives when an edge (a hard rim, a critical angle or a mask's jump)
    moves over them. So the PSF's derivatives by the microscope and the masks then come from `Polar`,
    whose quadrature rings move with the edges. `sampling.rings` is its sampling, or None without edges.
    """

    if TYPE_CHECKING:
        __init__ = Method.__init__  # Type checkers would otherwise derive it from the fields.

    @abc.abstractmethod
    def _cartesian_field(self, grid: Grid, sampling: S) -> Complex[Array, "component z y x"]: ...

    @abc.abstractmethod
    def _cartesian_intensity(self, grid: Grid, sampling: S) -> Float[Array, "z y x"]: ...

    def _field(self, grid: Grid, sampling: S) -> Complex[Array, "component z y x"]:
        return self._evaluate(type(self)._cartesian_field, polar_field, grid, sampling)

    def _intensity(self, grid: Grid, sampling: S) -> Float[Array, "z y x"]:
        return self._evaluate(type(self)._cartesian_intensity, polar_intensity, grid, sampling)

    def _evaluate(
        self, cartesian: Callable[..., Array], polar: Callable[..., Array], grid: Grid, sampling: S
    ) -> Array:
        if (rings := sampling.rings) is None:
            return cartesian(self, grid, sampling)
        return with_edge_derivatives(
            lambda scope, pupil: polar(scope, pupil, grid, rings),
            lambda scope, pupil: cartesian(self._with_optics(scope, pupil), grid, sampling),
            self.microscope,
            self.pupil,
        )


def edge_rings(optics: WorstCaseOptics, grid: Grid, hard_rim: bool = False) -> PolarSampling | None:
    """Return `Polar`'s sampling if the pupil has an edge. `hard_rim` means that the rim is abrupt."""
    scope, mask_jumps = optics.scope, optics.pupil.steps
    # A critical angle lies where |s| equals the refractive index of a medium beyond the immersion.
    critical = min(scope.indices) < scope.rim + _continuation_width(scope)
    return plan_polar(optics, grid, oversample=1.0) if hard_rim or critical or mask_jumps else None


def damp_edge(count: int, fraction: float) -> Float[np.ndarray, " count"]:
    """Return ones that fall to 0 as a squared sine over `fraction / 2` of the window at each end."""
    inward = 0.5 - np.abs(centred_indices(count)) / count
    return np.sin(np.pi / 2 * np.minimum(2 * inward / fraction, 1)) ** 2


def jinc_aperture(shape: tuple[int, int], radius_y: Array, radius_x: Array) -> Float[Array, "y x"]:
    """Return a disc with these radii, in samples, as the Fourier transform of a damped jinc.

    A disc of whole samples has a staircase for a rim, whereas this disc has the exact Airy field.
    """
    axes = zip((radius_y, radius_x), shape, strict=True)
    y, x = (2 * np.pi * radius * centred_indices(count) / count for radius, count in axes)
    window = np.outer(*(damp_edge(count, DAMPED_FRACTION) for count in shape))
    jinc = reduced_bessel(1, y[:, None] ** 2 + x**2) * window  # J₁(r) / r, given r²
    disc = jnp.fft.fftshift(jnp.fft.fft2(jnp.fft.ifftshift(jinc))).real
    return disc * (2 * np.pi * radius_y * radius_x / (shape[0] * shape[1]))


def _continuation_width(scope: Microscope) -> Array:
    """Return how far in s the field is continued past the rim, under the aperture's soft edge."""
    xp = array_namespace(scope.na)  # NumPy or jax.numpy.
    return xp.minimum(0.9 * (scope.n_immersion - scope.rim), 0.15 * scope.rim)


def sample_pupil(
    scope: Microscope, pupil: Pupil, grid: Grid, aperture: Array, step_y: Array, step_x: Array
) -> tuple[Complex[Array, "component y x"], Float[Array, "y x"]]:
    """Return the pupil field times `aperture` and d²s, scaled so each PSF plane sums to 1, and s_z."""
    ny, nx = aperture.shape  # The optical axis is at index `n // 2`.
    sy, sx = jnp.meshgrid(step_y * centred_indices(ny), step_x * centred_indices(nx), indexing="ij")
    # Points beyond the rim are moved smoothly towards it, since farther out the rays reach grazing
    # incidence and the Zernike polynomials blow up. `normalisation` takes the power ∬ |field|² d²s.
    rim, width = scope.rim, _continuation_width(scope)
    radius = jnp.sqrt(jnp.maximum(sx * sx + sy * sy, rim * rim / 4))
    beyond = jnp.maximum(radius - rim, 0)
    shrink = 1 - (beyond - width * jnp.tanh(beyond / width)) / radius
    sx, sy = sx * shrink, sy * shrink
    field = pupil_field(scope, pupil, sx, sy)
    sz = jnp.sqrt(scope.n_immersion**2 - sx * sx - sy * sy)
    weight = aperture * step_y * step_x
    return weight * field * normalisation(scope, grid, jnp.sum(weight * abs2(field))), sz
