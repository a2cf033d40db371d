"""The last steps of the methods that fill 3D Fourier space."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics._arrays import abs2, centred, checkpoint
from ...numerics._blocks import sum_blocks
from ...optics._field import distinct_components
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ._window import Window


def _transform(shell: Array, window: Window, grid: Grid) -> Callable[[Array], Array]:
    """From one component of the pupil to its field: onto the shell, 3D FFT, and crop."""
    planes = centred(grid.shape[0]) % len(shell)
    return checkpoint(lambda p: window.crop(jnp.fft.ifftn(shell * p, norm="forward")[planes], grid))


def volume_field(pupil: Array, shell: Array, window: Window, grid: Grid) -> Array:
    return jax.lax.map(_transform(shell, window, grid), pupil)


def volume_intensity(
    scope: Microscope, pupil: Array, shell: Array, window: Window, grid: Grid
) -> Array:
    transform = _transform(shell, window, grid)
    components = distinct_components(scope, pupil)
    return sum_blocks(lambda component: abs2(transform(component)), components, recompute=False)
