"""The linear maps from the unknowns to each bead's image.

The compiled model knows two things only: a `Lens`, and the `Planes` of one window. Position, scales,
drift, brightness, background and the variation across the field are all linear maps onto those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...numerics._arrays import AnyArray, contract
from ._likelihood import Observed, Planes
from ._unknowns import Unknowns, packed

SECTIONING_KNEES = (0.7, 1.4, 2.8, 5.6)


class Exposure(NamedTuple):
    """One bead's window of photons, and where it lies."""

    observe: Callable[[], Observed]
    """Converts the counts anew, since the photons of hundreds of windows would fill the memory."""
    stack: int
    planes: slice
    """Which of the stack's planes it holds."""
    z: np.ndarray
    middle: np.ndarray
    """The (y, x) of its middle pixel, in µm."""
    focus: float
    """About where the bead is sharpest. Drift and the z scale pivot there, and so do not move it."""
    field_terms: np.ndarray
    depth: float
    """Of the focus, in µm."""

    @property
    def seen(self) -> Observed:
        return self.observe()


class Link(NamedTuple):
    """An affine map from some entries of the packed unknowns."""

    columns: np.ndarray
    matrix: np.ndarray
    constant: np.ndarray

    def __call__(self, x: AnyArray) -> AnyArray:
        if isinstance(x, np.ndarray):
            return self.matrix @ x[self.columns] + self.constant
        return contract("...c,c->...", self.matrix, x[self.columns]) + self.constant


def lens_link(at: Unknowns, exposure: Exposure, modes: np.ndarray) -> Link:
    """To the packed `Lens`, in which the Zernike coefficients are at `modes`."""
    own = packed(at.lens)
    matrix = np.eye(len(own), len(own) + at.field.size)
    if at.field.size:
        matrix[modes, len(own) :] = np.kron(exposure.field_terms, np.eye(len(modes)))
    return Link(np.concatenate([own, at.field.ravel()]), matrix, np.zeros(len(own)))


def planes_link(at: Unknowns, exposure: Exposure, index: int, stack_planes: int) -> Link:
    """To the rows of the `Planes` of the bead with this index."""
    bead, stack = at.beads[index], at.stacks[exposure.stack]
    from_focus = (exposure.z - exposure.focus)[:, None]
    bleaching, flicker = (effect[exposure.planes] for effect in plane_effects(stack_planes))
    z, y, x = -np.eye(3)
    effects = [
        (bead.position, Planes(z=z, y=y, x=x)),
        (bead.log_photons, Planes(log_photons=1.0)),
        (bead.background, Planes(background=1.0)),
        (bead.glow, _glow(exposure.z)),
        (at.z_scale, Planes(z=from_focus)),
        (at.zoom, Planes(zoom=1.0)),
        (at.sectioning, Planes(log_photons=-sectioning_terms(from_focus[:, 0] / exposure.depth))),
        (stack.drift, Planes(y=from_focus * y[1:], x=from_focus * x[1:])),
        (stack.bleaching, Planes(log_photons=bleaching)),
        (stack.flicker, Planes(log_photons=flicker)),
    ]
    effects = [(np.ravel(columns), effect) for columns, effect in effects if np.size(columns)]
    count = len(exposure.z)
    parts = [effect.rows((count, len(columns))).swapaxes(1, 2) for columns, effect in effects]
    constant = Planes(exposure.focus, *exposure.middle)
    columns = np.concatenate([columns for columns, _ in effects])
    return Link(columns, np.concatenate(parts, axis=-1), constant.rows((count,)))


def _glow(z: np.ndarray) -> Planes:
    """Legendre's polynomials, so that neither changes the mean."""
    t = (2 * (z - z.min()) / np.ptp(z) - 1)[:, None]
    trend, curvature, along_y, along_x = np.eye(4)
    return Planes(
        background=t * trend + (1.5 * t * t - 0.5) * curvature, slope_y=along_y, slope_x=along_x
    )


def sectioning_terms(distance: np.ndarray) -> np.ndarray:
    """(plane, term) at these distances from the focus, in depths of focus.

    Each lowers the logarithm of the light like a Gaussian sheet at first, and then levels off, as
    under a lattice or a spinning disk.
    """
    squares = distance[:, None] ** 2
    return squares / (squares + np.square(SECTIONING_KNEES))


def plane_effects(planes: int) -> tuple[np.ndarray, np.ndarray]:
    """What bleaching and flicker add to each plane's log brightness.

    Flicker has no mean and no trend, which belong to the beads' brightness and to bleaching.
    """
    trend = np.linspace(0.5, -0.5, planes)[:, None]
    return trend, np.eye(planes) - 1 / planes - trend @ trend.T / np.sum(trend**2)
