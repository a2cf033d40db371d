"""A PSF that follows the simulation widget's sliders without recompiling. Lengths are in µm."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..methods.polar._polar import Polar  # the default method of computing a PSF
from ..metrics._focus import psf_centre
from ..numerics._leaves import replace_leaves
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil

NOLL_INDICES = 5, 6, 7, 8, 9, 10, 11
"""The modes that have sliders. The last one is spherical aberration, which shifts the focus."""
MAX_MODE_RMS = 0.12  # the limit of each Zernike slider, either way
MAX_DEPTH = 10.0  # the emitter's greatest depth in the sample
WAVELENGTH_RANGE = 0.4, 0.75


class Immersion(NamedTuple):
    n: float  # the refractive index
    min_na: float
    max_na: float


IMMERSIONS = {
    "oil": Immersion(1.518, 0.6, 1.49),
    "silicone": Immersion(1.406, 0.5, 1.35),
    "water": Immersion(1.333, 0.5, 1.27),
    "air": Immersion(1.0, 0.4, 0.95),
}


class SliderValues(NamedTuple):
    """The widget's values. Only a change to one of the first three compiles the PSF again."""

    immersion: Immersion
    n_sample: float
    grid: Grid
    na: float
    wavelength: float
    depth: float
    zernike: tuple[float, ...]


def compute_psf(values: SliderValues) -> Float[np.ndarray, "z y x"]:
    """Return the PSF, with its focus in the middle plane."""
    immersion, n_sample, grid, na, wavelength, depth, zernike = values
    optics = Microscope(na, wavelength, immersion.n, n_sample, depth)
    leaves = {f"microscope.{name}": getattr(optics, name) for name in ("na", "wavelength", "depth")}
    model = _model_for_all_sliders(immersion, n_sample, grid)
    model = replace_leaves(model, leaves | {"pupil.zernike": np.array(zernike, "f4")})
    focus = _best_focus_z(immersion.n, n_sample, na, wavelength, depth, zernike[-1])
    return np.asarray(_evaluate(model, np.array([-focus, 0, 0], "f4")))


@jax.jit
def _evaluate(model: Polar, position: Float[ArrayLike, "3"]) -> Float[Array, "z y x"]:
    return model(position)


@functools.lru_cache(maxsize=8)
def _best_focus_z(
    n: float, n_sample: float, na: float, wavelength: float, depth: float, spherical: float
) -> float:
    return psf_centre(Microscope(na, wavelength, n, n_sample, depth), Pupil({11: spherical}))


@functools.lru_cache(maxsize=4)
def _model_for_all_sliders(immersion: Immersion, n_sample: float, grid: Grid) -> Polar:
    """Return a model whose sample counts, which are fixed once it is built, suit all slider values."""
    n, min_na, max_na = immersion
    # The highest NA and the shortest wavelength need the most samples.
    worst_case = Microscope(max_na, WAVELENGTH_RANGE[0], n, n_sample, MAX_DEPTH / 2)
    max_rms = MAX_MODE_RMS * len(NOLL_INDICES) ** 0.5  # the largest wavefront to be resolved
    model = Polar(worst_case, grid, Pupil(dict.fromkeys(NOLL_INDICES, 0.0)), max_aberration=max_rms)
    spherical = MAX_MODE_RMS, -MAX_MODE_RMS
    corners = itertools.product((min_na, max_na), WAVELENGTH_RANGE, [MAX_DEPTH], spherical)
    max_shift = 1.1 * max(abs(_best_focus_z(n, n_sample, *corner)) for corner in corners)
    # `with_room` adds enough samples for each of these values to move this far either way.
    return model.with_room(na=1e-3, depth=MAX_DEPTH / 2, position=(max_shift, 0, 0))
