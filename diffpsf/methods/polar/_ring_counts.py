"""How many rings and azimuths the optics and the grid need."""

import numpy as np

from ...numerics._arrays import abs2, round_up
from ...numerics._quadrature import chebyshev_degree, chebyshev_nodes, fourier_degree
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from .._rings import (
    Panel,
    RingSampling,
    azimuth_angles,
    is_plain,
    panel_edges,
    panel_nodes,
    ring_nodes,
)
from ..planning._probe import Extent, Probe
from ..planning._reach import PANEL_GROWTH
from ._counting import ErrorScale, error_scale, resolved

# Errors of the field, relative to its brightest on the grid. The radial one bounds single rays,
# which mostly cancel, and the azimuthal one is the error itself.
_RADIAL_TOLERANCE = 3e-5
_AZIMUTHAL_TOLERANCE = 2e-5
_ROOM_FOR_TILT = 0.02


def plan_rings(
    probe: Probe, grid: Grid, oversample: float, symmetric: bool = False
) -> RingSampling:
    """Choose the rule. If `symmetric`, the caller sums over azimuth in closed form."""
    scope = probe.scope
    tiltable = scope.coverslip is not None and not symmetric
    splits = _critical_layers(scope, tiltable)
    scale, extent = error_scale(probe, grid), probe.extent(grid)
    circles = _circles(scope, extent, scale) if tiltable and splits else 0
    panels = _panels(probe, extent, scale, splits, off_centre=circles > 0)
    rule = RingSampling(panels, 0, splits, circles)
    azimuths = 0 if symmetric else _azimuths(probe, extent, scale, rule)
    return RingSampling(
        tuple(p._replace(rings=round_up(oversample * p.rings, 4)) for p in panels),
        round_up(oversample * azimuths, 8),
        splits,
        round_up(oversample * circles, 4),
    )


def _critical_layers(scope: Microscope, tiltable: bool) -> tuple[int, ...]:
    """The media whose critical angle lies in the pupil, or would after a little more tilt."""
    limit = scope.rim
    if tiltable and scope.coverslip is not None:
        reach = np.arcsin(limit / scope.n_immersion) + np.hypot(*scope.coverslip.tilt)
        limit = scope.n_immersion * np.sin(min(reach + _ROOM_FOR_TILT, np.pi / 2))
    indices = np.array(scope.indices)
    return tuple(int(i) for i in np.argsort(indices) if indices[i] < limit)


def _corner_waves(scope: Microscope, extent: Extent, theta: np.ndarray) -> np.ndarray:
    """Plane waves at the extremes of signed radius and of defocus, along two new first axes.

    Away from the axis, the sum over azimuth leaves only a Bessel function's envelope of each.
    """
    k = scope.wavenumber * scope.n_immersion

    def wave(r: float, z: float) -> np.ndarray:
        envelope = (1 + 0.25 * scope.wavenumber * scope.rim * abs(r)) ** -0.5
        return envelope * np.exp(1j * k * (r * np.sin(theta) - z * np.cos(theta)))

    return np.array([[wave(r, z) for z in extent.z] for r in (-extent.radius, 0.0, extent.radius)])


def _circles(scope: Microscope, extent: Extent, scale: ErrorScale) -> int:
    rim = np.arcsin(scope.rim / scope.n_immersion)

    def degree(count: int) -> int:
        waves = _corner_waves(scope, extent, rim * chebyshev_nodes(count))
        return chebyshev_degree(waves, _RADIAL_TOLERANCE * scale.share)

    return resolved(degree, 256, 0.8) + 1


def _panels(
    probe: Probe, extent: Extent, scale: ErrorScale, splits: tuple[int, ...], off_centre: bool
) -> tuple:
    scope = probe.scope
    phi = azimuth_angles(13)
    edges = panel_edges(scope, probe.pupil.steps, splits, phi if off_centre else None)

    def degree(index: int, panel: Panel, count: int) -> int:
        theta, area = panel_nodes(scope, edges, index, panel, chebyshev_nodes(count))
        s, corners = scope.n_immersion * np.sin(theta), _corner_waves(scope, extent, theta)
        waves = light = 0
        # An even panel relies on opposite azimuths, where the waves run the other way.
        for side in (sides := (1, -1) if panel.even else (1,)):
            field = probe.field(side * s * np.cos(phi), side * s * np.sin(phi))
            waves += corners[::side, :, None] * (area * field / scale.field / len(sides))
            light += area * abs2(field).sum(axis=0) / scale.power / len(sides)
        return max(
            chebyshev_degree(np.swapaxes(rows, -1, -2), _RADIAL_TOLERANCE)
            for rows in (waves, light)
        )

    def panel(index: int, clustered: bool) -> Panel:
        plain, even = Panel(0, clustered), Panel(0, clustered, even=True)
        found = resolved(lambda count: degree(index, plain, count), 192, 0.8)
        options = [(found, plain)]
        if index == 0 and is_plain(scope, probe.pupil) and not off_centre:
            options.append((degree(index, even, round_up(1.25 * found + 16, 32)), even))
        found, best = min(options)
        return best._replace(rings=max(found // 2 + 1, 8))

    # Clustering costs rings unless a singularity is near: a critical angle, or grazing incidence.
    nearest = min([scope.n_immersion, *np.delete(scope.indices, list(splits))])
    gap = np.arcsin(nearest / scope.n_immersion) - edges[-1]
    choices = [True] if gap < 0.01 else [False] if gap > 0.2 else [False, True]
    last = min(panel(len(edges) - 2, clustered) for clustered in choices)
    panels = (*(panel(index, True) for index in range(len(edges) - 2)), last)
    if len(panels) == 1:
        return panels
    if not probe.edges_move:
        return tuple(p._replace(rings=round_up(PANEL_GROWTH * p.rings, 1)) for p in panels)
    # Any panel may turn out to span most of the pupil.
    return (Panel(sum(panel.rings for panel in panels), True),) * len(panels)


def _azimuths(probe: Probe, extent: Extent, scale: ErrorScale, sampling: RingSampling) -> int:
    scope = probe.scope
    k = scope.wavenumber * scope.n_immersion
    z = np.linspace(extent.z[0], extent.z[1], 3)
    corner = np.arctan2(extent.height, extent.width)

    def degree(count: int) -> int:
        phi = azimuth_angles(count)
        theta, weight = ring_nodes(scope, probe.pupil, sampling, phi)
        sin, cos = np.sin(theta), np.cos(theta)
        field = probe.field(*(scope.n_immersion * sin * way(phi) for way in (np.cos, np.sin)))
        weight = weight * count / (2 * np.pi)
        defocus = np.exp(-1j * k * z[:, None, None] * cos)
        weighted = np.moveaxis(weight * field / scale.field, -1, 0)
        rows = [(weight * abs2(field)).sum(axis=(0, 1))[None] / scale.power]
        for direction in (corner, -corner):
            wave = np.exp(1j * k * extent.radius * sin * np.cos(phi - direction))
            for waves in (wave * defocus, wave.conj() * defocus):
                rows.append((weighted @ waves.T).reshape(count, -1).T)
        return fourier_degree(np.concatenate(rows), _AZIMUTHAL_TOLERANCE)

    geometric = scope.wavenumber * scope.rim * extent.radius
    return max(resolved(degree, int(2.4 * geometric) + 100, 0.47) + 1, 16)
