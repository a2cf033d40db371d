"""Whether chords suit the optics, and how many chords and nodes the grid needs."""

import numpy as np

from ...numerics._arrays import abs2, round_up
from ...numerics._quadrature import (
    chebyshev_degree,
    chebyshev_nodes,
    fourier_degree,
    gauss_legendre,
)
from ...optics._grid import Grid
from .._rings import is_plain
from ..planning._probe import Probe
from ._chords import ChordSampling, chord_nodes
from ._counting import error_scale, resolved

_TOLERANCE = 3e-5
"""The error of the field, relative to its brightest on the grid."""
_LEAST_GAP = 0.1
"""From the rim to a critical angle or to grazing incidence, in radians."""


def _is_smooth(probe: Probe) -> bool:
    """Whether the field has no step, vortex or root on or near the disc. Only rings follow those."""
    scope = probe.scope
    tilt = 0 if scope.coverslip is None else np.hypot(*scope.coverslip.tilt)
    rim, nearest = np.array([scope.rim, min(scope.n_immersion, *scope.indices)]) / scope.n_immersion
    gap = np.arcsin(nearest) - np.arcsin(rim) - tilt
    return is_plain(scope, probe.pupil) and bool(gap > _LEAST_GAP)


def plan_chords(probe: Probe, grid: Grid, oversample: float) -> ChordSampling | None:
    """Choose the rule, or None if it is for rings to do."""
    if not _is_smooth(probe):
        return None
    scope, scale = probe.scope, error_scale(probe, grid)
    k, (z, height, width) = scope.wavenumber * scope.rim, probe.extent(grid)
    planes = z[:, None, None]

    def integrands(angle: np.ndarray, t: np.ndarray, dt: np.ndarray | float) -> tuple:
        """The field on the grid's axis, the waves to its two sides, and the light."""
        x, y, area = chord_nodes(angle, t, dt)
        field, area = probe.field(scope.rim * x, scope.rim * y), scope.rim**2 * area / 2
        along_z = np.sqrt(scope.n_immersion**2 - scope.rim**2 * (x * x + y * y))
        defocus = np.exp(-1j * scope.wavenumber * planes * along_z)
        on_axis = (area * field / scale.field)[:, None] * defocus
        side = np.exp(1j * k * width * x)
        waves = np.stack([side.conj(), np.ones_like(side), side])
        light = area * abs2(field).sum(axis=0) / scale.power
        return on_axis.reshape(-1, *x.shape), waves, light

    def along(count: int) -> int:
        on_axis, waves, light = integrands(np.pi * np.arange(1, 8) / 8, chebyshev_nodes(count), 1.0)
        return max(chebyshev_degree(f, _TOLERANCE) for f in (on_axis[:, None] * waves, light))

    # Rings are faster where defocus or aberration needs far more nodes than the width does.
    count = round_up(2 * k * width + 192, 64)
    degree = along(count)
    nodes = degree // 2 + 1
    if degree > 0.8 * count or not ChordSampling(int(k * height / 2), nodes).fits(grid.shape[2]):
        return None

    def across(count: int) -> int:
        angle = np.pi * (np.arange(count) + 0.5) / count
        on_axis, waves, light = integrands(angle, *gauss_legendre(nodes))
        rows = (on_axis.swapaxes(0, 1) @ waves.transpose(1, 2, 0)).reshape(count, -1).T
        edge = np.exp(1j * k * height * np.cos(angle))
        sums = np.vstack([rows * edge, rows, rows * edge.conj(), light.sum(axis=-1)])
        return fourier_degree(np.hstack([sums, sums[:, ::-1]]), _TOLERANCE)

    # n chords alias the harmonic 2 (n + 1).
    chords = resolved(across, int(1.2 * np.hypot(k * height, degree)), 0.94) // 2
    rule = ChordSampling(*(round_up(oversample * max(n, 8), 4) for n in (chords, nodes)))
    return rule if rule.fits(grid.shape[2]) else None
