"""The pupil on a Cartesian grid, with the paper's jinc aperture (Algorithm 1, steps 1 to 5)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...numerics._arrays import AnyArray, abs2, centred, namespace
from ...numerics._bessel import reduced_bessel
from ...optics._field import pupil_field
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil

DAMPED_SHARE = 0.15
"""The share of the jinc's window that is damped towards zero."""


class CartesianField(NamedTuple):
    """The pupil field times aperture and d²s, centred at `n // 2`; s_z; and ∬ |P|² d²s."""

    weighted: Complex[Array, "component y x"]
    sz: Float[Array, "y x"]
    power: Float[Array, ""]


def damp_edge(count: int, share: float) -> np.ndarray:
    """1 in the middle, falling as a squared sine to 0 over `share / 2` of the window at each end."""
    inward = 0.5 - np.abs(centred(count)) / count
    return np.sin(np.pi / 2 * np.minimum(2 * inward / share, 1)) ** 2


def jinc_aperture(shape: tuple[int, int], radius_y: Array, radius_x: Array) -> Array:
    """A disc with these radii, in samples, as the Fourier transform of a damped jinc.

    A disc of whole samples has a staircase for a rim. This one has the exact Airy field.
    """
    y, x = (
        2 * np.pi * radius * centred(count) / count
        for radius, count in zip((radius_y, radius_x), shape, strict=True)
    )
    window = np.outer(*(damp_edge(count, DAMPED_SHARE) for count in shape))
    jinc = reduced_bessel(1, y[:, None] ** 2 + x**2) * window
    disc = jnp.fft.fftshift(jnp.fft.fft2(jnp.fft.ifftshift(jinc))).real
    return disc * (2 * np.pi * radius_y * radius_x / (shape[0] * shape[1]))


def continuation(scope: Microscope) -> AnyArray:
    """How far past the rim the field is continued."""
    return namespace(scope.na).minimum(0.9 * (scope.n_immersion - scope.rim), 0.15 * scope.rim)


def continued_field(
    scope: Microscope, pupil: Pupil, sx: Array, sy: Array
) -> tuple[Complex[Array, "component *points"], Array]:
    """The pupil field and s_z, continued smoothly past the rim, where a soft aperture needs them.

    Points beyond the rim are drawn in, to stay short of grazing incidence and of where Zernike
    polynomials blow up.
    """
    rim, room = scope.rim, continuation(scope)
    radius = jnp.sqrt(jnp.maximum(sx * sx + sy * sy, rim * rim / 4))
    beyond = jnp.maximum(radius - rim, 0)
    shrink = 1 - (beyond - room * jnp.tanh(beyond / room)) / radius
    sx, sy = sx * shrink, sy * shrink
    return pupil_field(scope, pupil, sx, sy), jnp.sqrt(scope.n_immersion**2 - sx * sx - sy * sy)


def cartesian_field(
    scope: Microscope, pupil: Pupil, aperture: Array, step_y: Array, step_x: Array
) -> CartesianField:
    """Sample the pupil under `aperture`, on a grid with these steps in s."""
    ny, nx = aperture.shape
    sy, sx = jnp.meshgrid(step_y * centred(ny), step_x * centred(nx), indexing="ij")
    field, sz = continued_field(scope, pupil, sx, sy)
    weight = aperture * step_y * step_x
    return CartesianField(weight * field, sz, jnp.sum(weight * abs2(field)))
