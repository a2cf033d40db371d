"""Noisy bead stacks from the oracle, which shares no code with the fit's forward model."""

import numpy as np

import diffpsf as dp

from . import oracle

WATER = dp.Microscope(1.2, 0.52, 1.33)
SPACING = (0.2, 0.09, 0.09)


def random_zernike(seed, rms, modes=range(5, 23)):
    weights = np.random.default_rng(seed).normal(size=len(modes))
    return dict(zip(modes, weights * rms / np.linalg.norm(weights), strict=True))


def image(
    scope, zernike, shape, spacing, position, *, z=None, diameter=0.0, pupil=None, fine=(48, 96)
):
    """One photon per plane from a bead at `position`, in µm from voxel 0, integrated over pixels.

    The pixel is a 2×2 Gauss rule, and the sphere a 6-point rule with its second moments.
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
        total = total + oracle.psf(scope, grid, pupil or dp.Pupil(zernike), *fine) / len(points)
    return total.reshape(len(z), shape[1], 2, shape[2], 2).mean(axis=(2, 4))


def record(photons, seed=0, background=20.0, offset=100, photons_per_count=0.5, read_noise=1.5):
    rng = np.random.default_rng(seed)
    electrons = rng.poisson(photons + background) + rng.normal(0, read_noise, photons.shape)
    return np.clip(np.round(electrons / photons_per_count + offset), 0, 65535).astype(np.uint16)


def error(result, zernike, modes=range(5, 23)):
    """The RMS wavefront error in µm."""
    return np.linalg.norm([result.zernike.get(j, 0) - zernike.get(j, 0) for j in modes])


def field_of_beads(scope, zernike_at, shape, spacing, positions, photons):
    """Many beads, each with the aberration `zernike_at(position)`, in windows 71 pixels wide."""
    total = np.zeros((shape[0], shape[1] + 70, shape[2] + 70))
    for position, flux in zip(positions, photons, strict=True):
        y, x = np.round(np.array(position[1:]) / spacing[1:]).astype(int)
        local = np.array(position) - np.array([0, y - 35, x - 35]) * spacing
        light = image(
            scope, zernike_at(position), (shape[0], 71, 71), spacing, local, fine=(48, 112)
        )
        total[:, y : y + 71, x : x + 71] += flux * light
    return total[:, 35:-35, 35:-35]
