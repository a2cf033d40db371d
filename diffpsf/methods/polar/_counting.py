"""What the planners of `Polar`'s two rules share.

The quadrature error falls off a cliff once a rule resolves its integrand. So the host evaluates
the integrand for the farthest voxels, and reads the counts from where its spectra end. That covers
field radius, defocus, layers, aberrations and nearby singularities alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...numerics._arrays import abs2, round_up
from ...optics._grid import Grid
from .._rings import Panel, azimuth_angles, panel_edges, panel_nodes
from ..planning._probe import Probe

_DIMMEST = 0.01
_MAX_PROBE = 2**14


class ErrorScale(NamedTuple):
    """What errors are measured against. Integrals over the pupil are divided by 2π."""

    field: float
    """The brightest field on the grid's axis."""
    share: float
    """That field over the one at a perfect focus."""
    power: float


def error_scale(probe: Probe, grid: Grid) -> ErrorScale:
    scope, phi = probe.scope, azimuth_angles(13)
    t = (np.arange(256) + 0.5) / 256
    theta, area = panel_nodes(scope, panel_edges(scope, [], (), None), 0, Panel(len(t), False), t)
    s = scope.n_immersion * np.sin(theta)
    field = probe.field(s * np.cos(phi), s * np.sin(phi))
    light = abs2(field).sum(axis=0)
    z = grid.z[:: -(-grid.shape[0] // 64)]
    defocus = np.exp(-1j * scope.wavenumber * scope.n_immersion * np.cos(theta) * z)
    on_axis = np.sqrt(abs2((area * field).mean(axis=-1) @ defocus).sum(axis=0).max()) / len(t)
    perfect = np.mean(area * np.sqrt(light))
    share = max(on_axis / perfect, _DIMMEST)
    return ErrorScale(float(share * perfect), float(share), float(np.mean(area * light)))


def resolved(degree_from: Callable[[int], int], start: int, usable: float) -> int:
    """Double the probe's size until the degree it finds is well inside what it can see."""
    count = round_up(start, 64)
    while count <= _MAX_PROBE:
        if (degree := degree_from(count)) < usable * count:
            return degree
        count *= 2
    raise ValueError(
        "The pupil's phase varies too fast to sample for this grid. Check that pixel, z step, "
        "depth and Zernike coefficients are in µm, or use a smaller grid."
    )
