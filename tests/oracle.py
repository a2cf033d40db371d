"""The diffraction integral of docs/conventions.md, written out plainly in float64 NumPy.

It shares no code with the package. It uses explicit s and p vectors, optical paths without algebraic
cancellation, Zernike polynomials from their factorial sum, and a quadrature far finer than any default.
"""

import itertools
from math import factorial
from typing import NamedTuple

import numpy as np


def rse(psf, reference):
    """Return the relative square error."""
    psf, reference = np.asarray(psf, float), np.asarray(reference, float)
    return np.sum((psf - reference) ** 2) / np.sum(reference**2)


NOLL = [None] + [(n, m) for n in range(31) for m in sorted(abs(m) for m in range(-n, n + 1, 2))]


def zernike(noll, rho, phi):
    n, m = NOLL[noll]
    radial = sum(
        (-1) ** k
        * factorial(n - k)
        // (factorial(k) * factorial((n + m) // 2 - k) * factorial((n - m) // 2 - k))
        * rho ** (n - 2 * k)
        for k in range((n - m) // 2 + 1)
    )
    angular = 1 if m == 0 else np.sqrt(2) * (np.sin if noll % 2 else np.cos)(m * phi)
    return np.sqrt(n + 1) * radial * angular


def _zernike_sum(modes, values, rho, phi):
    return sum(float(c) * zernike(j, rho, phi) for j, c in zip(modes, values, strict=True))


def _layer_normal(scope):
    a, b = np.sin(np.array(scope.coverslip.tilt, float)) if scope.coverslip else (0, 0)
    return np.array([a, b, np.sqrt(1 - a * a - b * b)])


def _pupil_field(scope, pupil, theta, phi, uniform):
    na, ni, k = float(scope.na), float(scope.n_immersion), 2 * np.pi / float(scope.wavelength)
    cos, sin = np.cos(theta), np.sin(theta)
    ray = np.stack([sin * np.cos(phi), sin * np.sin(phi), cos], -1)
    e_r = np.stack([cos * np.cos(phi), cos * np.sin(phi), -sin], -1)
    e_phi = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], -1)
    normal = _layer_normal(scope)
    e_s = np.cross(normal, ray)
    q = ni * np.linalg.norm(e_s, axis=-1)
    e_s = e_s * (ni / q)[..., None]

    def root(n, q):
        return np.sqrt(n * n - q * q + 0j)

    def path(n, q):
        return root(float(n), q) - ni / float(n) * root(ni, q)

    actual = [(layer.n, layer.thickness) for layer in scope.layers]
    actual.append((scope.n_sample, scope.depth))
    design = []
    if glass := scope.coverslip:
        actual.insert(0, (glass.n, glass.thickness))
        design.append((glass.design_n, glass.design_thickness))
    if scope.working_distance is not None:
        design.append((scope.design_n_immersion, scope.working_distance))
    rho = ni * sin / na
    total = _zernike_sum(pupil.modes, pupil.zernike, rho, phi)
    total = total + sum(float(t) * path(n, q) for n, t in actual)
    total = total - sum(float(t) * path(n, ni * sin) for n, t in design)

    ts, tp = (
        np.polyval([*np.array(terms, float)[::-1], 1], (q / na) ** 2)
        for terms in (pupil.transmission_s, pupil.transmission_p)
    )
    for n1, n2 in itertools.pairwise([ni, *(float(n) for n, _ in actual)]):
        c1, c2 = root(n1, q) / n1, root(n2, q) / n2
        ts, tp = ts * 2 * n1 * c1 / (n1 * c1 + n2 * c2), tp * 2 * n1 * c1 / (n2 * c1 + n1 * c2)
    ns = float(scope.n_sample)
    p_sample = (root(ns, q)[..., None] * np.cross(e_s, normal) - q[..., None] * normal) / ns

    states = {
        "unpolarized": [(1, 0), (0, 1)],
        "x": [(1, 0)],
        "y": [(0, 1)],
        "circular": [(1, 1j)],
        "radial": [(np.cos(phi), np.sin(phi))],
        "azimuthal": [(-np.sin(phi), np.cos(phi))],
        "scalar": [],
    }.get(scope.polarization, [scope.polarization])
    fields = [] if states else [((ts + tp) / 2)[..., None]]
    for ex, ey in states:
        radial, around = ex * np.cos(phi) + ey * np.sin(phi), ey * np.cos(phi) - ex * np.sin(phi)
        e = radial[..., None] * e_r + around[..., None] * e_phi
        on_s, on_p = np.sum(e * e_s, -1), np.sum(e * np.cross(e_s, ray), -1)
        transmitted = (ts * on_s)[..., None] * e_s + (tp * on_p)[..., None] * p_sample
        fields.append(transmitted * [1, 1, -1])
    amplitude = 1 + _zernike_sum(pupil.amplitude_modes, pupil.amplitude, rho, phi)
    factor = amplitude * np.exp(1j * k * total)
    if uniform:
        return factor[None]
    return np.moveaxis(np.concatenate(fields, -1), -1, 0) * factor / np.sqrt(cos)


def _quadrature(scope, rings, azimuths):
    """Return θ, φ and weights on Gauss-Legendre panels between critical angles found by bisection."""
    ni, indices = float(scope.n_immersion), sorted(float(n) for n in scope.indices)
    na = float(scope.na) if scope.supercritical else min(float(scope.na), *indices)
    rim, normal = np.arcsin(na / ni), _layer_normal(scope)
    phi = 2 * np.pi * (np.arange(azimuths) + 0.3) / azimuths
    radial_normal, edges = normal[0] * np.cos(phi) + normal[1] * np.sin(phi), [0 * phi]
    for n in (n for n in indices if n < ni * np.sin(min(rim + np.arccos(normal[2]), np.pi / 2))):
        low, high = 0 * phi, 0 * phi + rim
        for _ in range(55):
            mid = (low + high) / 2
            past = (
                ni**2 * (1 - (np.sin(mid) * radial_normal + np.cos(mid) * normal[2]) ** 2) > n * n
            )
            low, high = np.where(past, low, mid), np.where(past, mid, high)
        edges.append(low)
    t, dt = (v[:, None] for v in np.polynomial.legendre.leggauss(rings))
    spans = list(itertools.pairwise([*edges, 0 * phi + rim]))
    theta = np.concatenate([a + (b - a) * (1 + np.sin(np.pi * t / 2)) / 2 for a, b in spans])
    step = np.concatenate([(b - a) * np.pi / 4 * np.cos(np.pi * t / 2) * dt for a, b in spans])
    return (
        theta,
        phi + 0 * theta,
        step * ni**2 * np.sin(theta) * np.cos(theta) * 2 * np.pi / azimuths,
    )


class Points(NamedTuple):
    """A stand-in for `dp.Grid` whose rows and columns may be unevenly spaced."""

    z: np.ndarray
    y: np.ndarray
    x: np.ndarray
    pixel_area: float


def field(scope, grid, pupil, rings=96, azimuths=160, uniform=False, mask=None):
    """Return the field, as (component, z, y, x). `mask` is a factor on the pupil, a function of ρ and φ.

    With `uniform`, the pupil is Gibson and Lanni's: scalar, lossless and not aplanatic.
    """
    theta, phi, weight = _quadrature(scope, rings, azimuths)
    values = _pupil_field(scope, pupil, theta, phi, uniform)
    if mask is not None:
        values = values * mask(np.sin(theta) * float(scope.n_immersion) / float(scope.na), phi)
    wavelength = float(scope.wavelength)
    scale = np.sqrt(grid.pixel_area / np.sum(weight * abs(values) ** 2)) / wavelength
    k = 2 * np.pi / wavelength * float(scope.n_immersion)
    along_y = np.exp(1j * k * (np.sin(theta) * np.sin(phi))[:, None] * grid.y[:, None])
    along_x = np.exp(1j * k * (np.sin(theta) * np.cos(phi))[..., None] * grid.x)
    defocus = np.exp(-1j * k * grid.z[:, None, None] * np.cos(theta))
    if not np.ptp(theta, axis=1).any():
        per_ring = ((along_y * v[:, None]) @ along_x for v in values * weight)
        return scale * np.array([np.tensordot(defocus[..., 0], ring, 1) for ring in per_ring])
    planes = [
        [((along_y * (v * d)[:, None]) @ along_x).sum(0) for d in defocus] for v in values * weight
    ]
    return scale * np.array(planes)


def psf(scope, grid, pupil, rings=96, azimuths=160, mask=None):
    return np.sum(abs(field(scope, grid, pupil, rings, azimuths, mask=mask)) ** 2, axis=0)
