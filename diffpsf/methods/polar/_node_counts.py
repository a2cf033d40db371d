"""How many nodes each quadrature rule needs to integrate the pupil field for a grid.

One rule sums over rings in θ, in annular "panels" that end at critical angles and at the jumps ("steps")
of masks. The other sums over chords of the pupil, which ends at n sin θ = `scope.rim`.

The counts are fixed when a model is built, so they must suit the worst case: the most demanding optics
within a margin of its parameters. A rule's error falls steeply once it resolves its integrand. So this
module evaluates the worst integrand at the farthest voxels, and finds where its Chebyshev and Fourier
spectra end. That covers field radius, defocus, layers, aberrations and nearby singularities alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from ...numerics._arrays import abs2, round_up
from ...numerics._quadrature import (
    chebyshev_degree,
    chebyshev_nodes,
    fourier_degree,
    gauss_legendre,
)
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from .._rings import (
    Panel,
    RingSampling,
    azimuth_angles,
    has_no_mask_or_vortex,
    panel_edges,
    panel_nodes,
    ring_nodes,
)
from ..planning._bounds import MAX_PANEL_GROWTH
from ..planning._worst_case import Extent, WorstCaseOptics
from ._rules import ChordSampling, chord_nodes

# Tolerances are relative to the brightest field on the grid. The radial one bounds the error at each
# azimuth, and those errors mostly cancel in the sum. The other two bound the error of the field itself.
_RADIAL_TOLERANCE = 3e-5
_AZIMUTHAL_TOLERANCE = 2e-5
_CHORD_TOLERANCE = 3e-5
_MIN_RELATIVE_PEAK = 0.01
_MAX_SPECTRUM_SAMPLES = 2**14
_TILT_MARGIN_RADIANS = 0.02
_MIN_SINGULARITY_GAP_RADIANS = 0.1


class _ErrorScale(NamedTuple):
    """The magnitudes that errors are measured against. Integrals over the pupil are divided by 2π."""

    peak: float  # the brightest field on the grid's axis
    relative_peak: float  # its ratio to that of a perfect focus
    power: float  # the integral of the intensity over the pupil


def _error_scale(optics: WorstCaseOptics, grid: Grid) -> _ErrorScale:
    scope, phi = optics.scope, azimuth_angles(13)
    t, centre_and_rim = (np.arange(256) + 0.5) / 256, panel_edges(scope, [], splits=(), phi=None)
    theta, area = panel_nodes(scope, centre_and_rim, 0, Panel(len(t), clustered=False), t)
    s = scope.n_immersion * np.sin(theta)
    field = optics.field(s * np.cos(phi), s * np.sin(phi))
    intensity = abs2(field).sum(axis=0)
    z = grid.z[:: -(-grid.shape[0] // 64)]
    defocus = np.exp(-1j * scope.wavenumber * scope.n_immersion * np.cos(theta) * z)
    on_axis = np.sqrt(abs2((area * field).mean(axis=-1) @ defocus).sum(axis=0).max()) / len(t)
    perfect = np.mean(area * np.sqrt(intensity))
    ratio = max(on_axis / perfect, _MIN_RELATIVE_PEAK)
    return _ErrorScale(float(ratio * perfect), float(ratio), float(np.mean(area * intensity)))


def _converged_degree(degree_from: Callable[[int], int], start: int, max_fraction: float) -> int:
    """Double a spectrum's sample count until the degree that it shows is well below that count."""
    count = round_up(start, 64)
    while count <= _MAX_SPECTRUM_SAMPLES:
        if (degree := degree_from(count)) < max_fraction * count:
            return degree
        count *= 2
    raise ValueError(
        "The pupil's phase varies too fast to sample for this grid. Check that pixel, z step, "
        "depth and Zernike coefficients are in µm, or use a smaller grid."
    )


def plan_rings(
    optics: WorstCaseOptics, grid: Grid, oversample: float, symmetric: bool = False
) -> RingSampling:
    """Choose the rings and azimuths. If `symmetric`, the caller sums over azimuth in closed form."""
    scope = optics.scope
    tiltable = scope.coverslip is not None and not symmetric  # Only a coverslip can be tilted.
    splits = _critical_layers(scope, tiltable)  # Their critical angles split the pupil into panels.
    # The extent is the voxels' range of z, and their largest y (height), x (width) and radius.
    scale, extent = _error_scale(optics, grid), optics.extent(grid)
    circles = _count_centred_rings(scope, extent, scale) if tiltable and splits else 0
    rule = RingSampling(panels=(), azimuths=0, splits=splits, circles=circles)
    rule = rule._replace(panels=_plan_panels(optics, extent, scale, rule))
    azimuths = 0 if symmetric else oversample * _count_azimuths(optics, extent, scale, rule)
    panels = tuple(p._replace(rings=round_up(oversample * p.rings, 4)) for p in rule.panels)
    return RingSampling(panels, round_up(azimuths, 8), splits, round_up(oversample * circles, 4))


def _critical_layers(scope: Microscope, tiltable: bool) -> tuple[int, ...]:
    """Return the media whose critical angle lies in the pupil, or would after a little more tilt."""
    limit = scope.rim
    if tiltable and scope.coverslip is not None:
        incidence = np.arcsin(limit / scope.n_immersion) + np.hypot(*scope.coverslip.tilt)
        limit = scope.n_immersion * np.sin(min(incidence + _TILT_MARGIN_RADIANS, np.pi / 2))
    indices = np.array(scope.indices)  # the refractive indices beyond the immersion medium
    return tuple(int(i) for i in np.argsort(indices) if indices[i] < limit)


def _extreme_plane_waves(scope: Microscope, extent: Extent, theta: ArrayLike) -> np.ndarray:
    """Return plane waves at the extremes of signed radius and of defocus, along two new first axes.
    Away from the axis, the sum over azimuth damps each wave by the envelope of a Bessel function."""
    k = float(scope.wavenumber * scope.n_immersion)

    def wave(r: float, z: float) -> np.ndarray:
        envelope = (1 + 0.25 * float(scope.wavenumber * scope.rim) * abs(r)) ** -0.5
        return envelope * np.exp(1j * k * (r * np.sin(theta) - z * np.cos(theta)))

    return np.array([[wave(r, z) for z in extent.z] for r in (-extent.radius, 0.0, extent.radius)])


def _count_centred_rings(scope: Microscope, extent: Extent, scale: _ErrorScale) -> int:
    """Count the `circles`: rings about the optical axis, between which plane waves are interpolated in
    θ. A tilted coverslip moves the panels off the axis, so their field is transferred to these rings."""
    rim = np.arcsin(scope.rim / scope.n_immersion)

    def degree(count: int) -> int:
        plane_waves = _extreme_plane_waves(scope, extent, rim * chebyshev_nodes(count))
        return chebyshev_degree(plane_waves, _RADIAL_TOLERANCE * scale.relative_peak)

    return _converged_degree(degree, 256, 0.8) + 1


def _plan_panels(
    optics: WorstCaseOptics, extent: Extent, scale: _ErrorScale, rule: RingSampling
) -> tuple[Panel, ...]:
    scope, phi, splits, off_centre = optics.scope, azimuth_angles(13), rule.splits, rule.circles > 0
    edges = panel_edges(scope, optics.pupil.steps, splits, phi if off_centre else None)

    def degree(index: int, panel: Panel, count: int) -> int:
        theta, area = panel_nodes(scope, edges, index, panel, chebyshev_nodes(count))
        s, extremes = scope.n_immersion * np.sin(theta), _extreme_plane_waves(scope, extent, theta)
        integrand = power = 0
        # An even panel spaces its rings in cos θ, which needs an integrand that is even in θ. The sum
        # over opposite azimuths, whose plane waves run opposite ways, is such an integrand.
        for side in (sides := (1, -1) if panel.even else (1,)):
            field = optics.field(side * s * np.cos(phi), side * s * np.sin(phi))
            integrand += extremes[::side, :, None] * (area * field / scale.peak / len(sides))
            power += area * abs2(field).sum(axis=0) / scale.power / len(sides)
        along_theta = (np.swapaxes(values, -1, -2) for values in (integrand, power))
        return max(chebyshev_degree(values, _RADIAL_TOLERANCE) for values in along_theta)

    def cheapest_panel(index: int, clustered: bool) -> Panel:
        plain, even = Panel(0, clustered), Panel(0, clustered, even=True)
        needed = _converged_degree(lambda count: degree(index, plain, count), 192, 0.8)
        options = [(needed, plain)]
        if index == 0 and has_no_mask_or_vortex(scope, optics.pupil) and not off_centre:
            options.append((degree(index, even, round_up(1.25 * needed + 16, 32)), even))
        needed, best = min(options)
        return best._replace(rings=max(needed // 2 + 1, 8))

    # A clustered panel crowds its rings towards its outer edge. That takes more rings, unless a
    # singularity is near: a critical angle, or grazing incidence.
    nearest = min([scope.n_immersion, *np.delete(scope.indices, list(splits))])
    gap = np.arcsin(nearest / scope.n_immersion) - edges[-1]
    clusterings = [True] if gap < 0.01 else [False] if gap > 0.2 else [False, True]
    last = min(cheapest_panel(len(edges) - 2, clustered) for clustered in clusterings)
    panels = (*(cheapest_panel(index, True) for index in range(len(edges) - 2)), last)
    if len(panels) == 1:
        return panels
    if not optics.edges_move:  # The margin lets the panels' edges shift only slightly.
        return tuple(p._replace(rings=round_up(MAX_PANEL_GROWTH * p.rings, 1)) for p in panels)
    # Otherwise the edges may lie anywhere, and any panel may come to span most of the pupil.
    return (Panel(sum(panel.rings for panel in panels), clustered=True),) * len(panels)


def _count_azimuths(
    optics: WorstCaseOptics, extent: Extent, scale: _ErrorScale, rule: RingSampling
) -> int:
    scope, z = optics.scope, np.linspace(extent.z[0], extent.z[1], 3)
    k, corner = scope.wavenumber * scope.n_immersion, np.arctan2(extent.height, extent.width)

    def degree(count: int) -> int:
        phi = azimuth_angles(count)
        theta, weight = ring_nodes(scope, optics.pupil, rule, phi)
        sin, cos = np.sin(theta), np.cos(theta)
        field = optics.field(*(scope.n_immersion * sin * trig(phi) for trig in (np.cos, np.sin)))
        weight = weight * count / (2 * np.pi)
        defocus = np.exp(-1j * k * z[:, None, None] * cos)
        weighted = np.moveaxis(np.asarray(weight) * field / scale.peak, -1, 0)
        rows = [(weight * abs2(field)).sum(axis=(0, 1))[None] / scale.power]
        for direction in (corner, -corner):
            wave = np.exp(1j * k * extent.radius * sin * np.cos(phi - direction))
            for plane_waves in (wave * defocus, wave.conj() * defocus):
                rows.append((weighted @ plane_waves.T).reshape(count, -1).T)
        return fourier_degree(np.concatenate(rows), _AZIMUTHAL_TOLERANCE)

    corner_phase = scope.wavenumber * scope.rim * extent.radius
    return max(_converged_degree(degree, int(2.4 * corner_phase) + 100, 0.47) + 1, 16)


def _is_smooth(optics: WorstCaseOptics) -> bool:
    """Return whether no mask, vortex, critical angle or grazing incidence is in or near the pupil."""
    scope = optics.scope
    tilt = 0 if scope.coverslip is None else np.hypot(*scope.coverslip.tilt)
    rim, nearest = np.array([scope.rim, min(scope.n_immersion, *scope.indices)]) / scope.n_immersion
    gap = np.arcsin(nearest) - np.arcsin(rim) - tilt
    return has_no_mask_or_vortex(scope, optics.pupil) and bool(gap > _MIN_SINGULARITY_GAP_RADIANS)


def plan_chords(optics: WorstCaseOptics, grid: Grid, oversample: float) -> ChordSampling | None:
    """Choose the chords and their nodes. Return None if only rings are exact, or if they are faster."""
    if not _is_smooth(optics):
        return None
    scope, scale = optics.scope, _error_scale(optics, grid)
    k, (z, height, width) = scope.wavenumber * scope.rim, optics.extent(grid)

    def integrands(angle: np.ndarray, t: np.ndarray, dt: np.ndarray | float) -> list[np.ndarray]:
        """Return the field's integrand on the axis, its phase ramps to either side, and the power's."""
        x, y, area = chord_nodes(angle, t, dt)
        field, area = optics.field(scope.rim * x, scope.rim * y), float(scope.rim) ** 2 * area / 2
        sz = np.sqrt(scope.n_immersion**2 - scope.rim**2 * (x * x + y * y))
        defocus = np.exp(-1j * scope.wavenumber * z[:, None, None] * sz)
        on_axis = (area * field / scale.peak)[:, None] * defocus
        ramp = np.exp(1j * k * width * x)
        ramps = np.stack([ramp.conj(), np.ones_like(ramp), ramp])
        return [on_axis.reshape(-1, *x.shape), ramps, area * abs2(field).sum(axis=0) / scale.power]

    count = round_up(2 * k * width + 192, 64)
    on_axis, ramps, power = integrands(np.pi * np.arange(1, 8) / 8, chebyshev_nodes(count), 1.0)
    degree = max(chebyshev_degree(f, _CHORD_TOLERANCE) for f in (on_axis[:, None] * ramps, power))
    nodes = degree // 2 + 1
    # Rings are faster if defocus or aberration needs far more nodes than the grid's width does.
    # Chords also need a transform matrix for the grid's columns, which must fit a memory limit.
    if degree > 0.8 * count or not ChordSampling(int(k * height / 2), nodes).fits(grid.shape[2]):
        return None

    def degree_over_chords(count: int) -> int:
        angle = np.pi * (np.arange(count) + 0.5) / count
        on_axis, ramps, power = integrands(angle, *gauss_legendre(nodes))
        rows = (on_axis.swapaxes(0, 1) @ ramps.transpose(1, 2, 0)).reshape(count, -1).T
        y_ramp = np.exp(1j * k * height * np.cos(angle))
        sums = np.vstack([rows * y_ramp, rows, rows * y_ramp.conj(), power.sum(axis=-1)])
        return fourier_degree(np.hstack([sums, sums[:, ::-1]]), _CHORD_TOLERANCE)

    # The lowest harmonic that n chords alias is 2 (n + 1).
    start = int(1.2 * np.hypot(k * height, degree))
    chords = _converged_degree(degree_over_chords, start, 0.94) // 2
    rule = ChordSampling(*(round_up(oversample * max(n, 8), 4) for n in (chords, nodes)))
    return rule if rule.fits(grid.shape[2]) else None
