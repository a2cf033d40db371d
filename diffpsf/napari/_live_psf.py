"""One compiled PSF for all the positions of some sliders."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ..methods.polar._polar import Polar
from ..metrics._focus import psf_centre
from ..numerics._leaves import with_leaves
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil

MODES = 5, 6, 7, 8, 9, 10, 11
LARGEST_MODE, WAVELENGTHS, DEEPEST = 0.12, (0.4, 0.75), 10.0
"""Lengths are in µm."""


class Medium(NamedTuple):
    n: float
    largest_na: float


IMMERSIONS = {
    "oil": Medium(1.518, 1.49),
    "silicone": Medium(1.406, 1.35),
    "water": Medium(1.333, 1.27),
    "air": Medium(1.0, 0.95),
}


class Setting(NamedTuple):
    """A change to any of the first three compiles anew."""

    immersion: Medium
    n_sample: float
    grid: Grid
    na: float
    wavelength: float
    depth: float
    zernike: tuple[float, ...]


def draw(setting: Setting) -> np.ndarray:
    """The PSF about its focus."""
    medium, n_sample, grid, na, wavelength, depth, zernike = setting
    scope = Microscope(na, wavelength, medium.n, n_sample, depth)
    values = {f"microscope.{name}": getattr(scope, name) for name in ("na", "wavelength", "depth")}
    model = _model(medium, n_sample, grid)
    model = with_leaves(model, values | {"pupil.zernike": np.array(zernike, "f4")})
    focus = _centre(medium, n_sample, na, wavelength, depth, zernike[-1])
    return np.asarray(_psf(model, np.array([-focus, 0, 0], "f4")))


@functools.lru_cache(maxsize=8)
def _centre(
    medium: Medium, n_sample: float, na: float, wavelength: float, depth: float, spherical: float
) -> float:
    return psf_centre(Microscope(na, wavelength, medium.n, n_sample, depth), Pupil({11: spherical}))


@functools.lru_cache(maxsize=4)
def _model(medium: Medium, n_sample: float, grid: Grid) -> Polar:
    scope = Microscope(medium.largest_na, WAVELENGTHS[0], medium.n, n_sample, DEEPEST / 2)
    room = LARGEST_MODE * len(MODES) ** 0.5
    model = Polar(scope, grid, Pupil(dict.fromkeys(MODES, 0.0)), max_aberration=room)
    ends = [
        (na, wavelength)
        for na in (least_na(medium), medium.largest_na)
        for wavelength in WAVELENGTHS
    ]
    foci = [
        _centre(medium, n_sample, *end, DEEPEST, sign * LARGEST_MODE)
        for end in ends
        for sign in (1, -1)
    ]
    reach = 1.1 * max(map(abs, foci))
    return model.with_room(na=1e-3, depth=DEEPEST / 2, position=(reach, 0, 0))


def least_na(medium: Medium) -> float:
    return round(0.4 * medium.largest_na, 1)


@jax.jit
def _psf(model: Polar, position: jax.Array) -> jax.Array:
    return model(position)
