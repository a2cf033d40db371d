"""Simulated bead stacks. Their PSF comes from the oracle, a reference implementation in the tests
that shares no code with the fit's forward model."""

import math

import numpy as np
from scipy import special

import diffpsf as dp

from . import oracle

WATER = dp.Microscope(1.2, 0.52, 1.33)
SPACING = (0.2, 0.09, 0.09)


def random_zernike(seed, rms, modes=range(5, 23)):
    weights = np.random.default_rng(seed).normal(size=len(modes))
    return dict(zip(modes, weights * rms / np.linalg.norm(weights), strict=True))


def bead_image(
    scope,
    zernike,
    shape,
    spacing,
    position,
    *,
    z=None,
    diameter=0.0,
    pupil=None,
    fine=(48, 96),
    mask=None,
):
    """Return the stack of a bead at `position` (µm from voxel 0) that emits one photon per plane.

    A 2×2 Gauss rule integrates over each pixel, and six points with the same second moments stand in for
    the sphere. `fine` is the number of radial and azimuthal quadrature nodes in the pupil.
    """
    z = np.arange(shape[0]) * spacing[0] if z is None else np.asarray(z)
    y, x = (
        ((np.arange(n)[:, None] + np.array([-1, 1]) / 12**0.5) * step).ravel()
        for n, step in zip(shape[1:], spacing[1:], strict=True)
    )
    points = np.concatenate([np.eye(3), -np.eye(3)]) * diameter / 2 * 0.6**0.5 if diameter else [0]
    total = 0
    for point in points:
        at = np.array(position) + point
        grid = oracle.Points(z - at[0], y - at[1], x - at[2], spacing[1] * spacing[2])
        total = total + oracle.psf(scope, grid, pupil or dp.Pupil(zernike), *fine, mask) / len(
            points
        )
    return total.reshape(len(z), shape[1], 2, shape[2], 2).mean(axis=(2, 4))


def camera_counts(
    photons, seed=0, background=20.0, offset=100, photons_per_count=0.5, read_noise=1.5
):
    """Return the camera counts for these expected photons, with shot noise and read noise."""
    rng = np.random.default_rng(seed)
    electrons = rng.poisson(photons + background) + rng.normal(0, read_noise, photons.shape)
    return np.clip(np.round(electrons / photons_per_count + offset), 0, 65535).astype(np.uint16)


def wavefront_error(result, zernike, modes=range(5, 23)):
    """Return the RMS difference in µm between the fitted wavefront and `zernike`."""
    return np.linalg.norm([result.zernike.get(j, 0) - zernike.get(j, 0) for j in modes])


def field_of_beads(scope, zernike_at, shape, spacing, positions, photons):
    """Return a stack of many beads, each with the aberration `zernike_at(position)`, 71 pixels wide."""
    total = np.zeros((shape[0], shape[1] + 70, shape[2] + 70))
    for position, flux in zip(positions, photons, strict=True):
        y, x = np.round(np.array(position[1:]) / spacing[1:]).astype(int)
        local = np.array(position) - np.array([0, y - 35, x - 35]) * spacing
        intensity = bead_image(
            scope, zernike_at(position), (shape[0], 71, 71), spacing, local, fine=(48, 112)
        )
        total[:, y : y + 71, x : x + 71] += flux * intensity
    return total[:, 35:-35, 35:-35]


def double_helix(rho, phi):
    """Return the phase mask of a sum of Gauss-Laguerre modes, with vortices sharper than any pixel."""
    square = 9.7 * rho**2
    beam = sum(
        (math.factorial(p) / math.factorial(p + m) * square**m) ** 0.5
        * special.eval_genlaguerre(p, m, square)
        * np.exp(1j * m * phi)
        for m, p in [(1, 0), (3, 1), (5, 2), (7, 3), (9, 4)]
    )
    return np.exp(1j * np.angle(beam))


def tetrapod(rho, phi):
    return np.exp(1j * (2.4 * oracle.zernike(6, rho, phi) - 1.5 * oracle.zernike(12, rho, phi)))


TIRF, TIRF_SPACING = dp.Microscope(1.49, 0.58, 1.518, 1.33), (0.1, 0.159, 0.159)
# A scalar field has one component in place of six, which makes a pixelwise fit much faster.
SCALAR_TIRF = dp.Microscope(1.49, 0.58, 1.518, 1.33, polarization="scalar")


def engineered_bead_image(mask, scope=TIRF):
    """Return 21×39×39 voxels over ±1 µm of a bead in water behind a phase mask, one photon a plane."""
    fine = (21, 78, 78), (0.1, 0.0795, 0.0795)
    intensity = bead_image(scope, {}, *fine, (1.02, 3.1, 3.01), fine=(64, 256), mask=mask)
    return intensity.reshape(21, 39, 2, 39, 2).sum(axis=(2, 4))
