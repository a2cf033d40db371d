"""Which spots are taken for single beads, and which of them `max_beads` picks. No pupil is fitted."""

import numpy as np
import pytest

import diffpsf as dp
from diffpsf.fitting.detect._detections import choose_spots, detect_spots
from diffpsf.fitting.detect._scans import as_scans
from diffpsf.fitting.diagnose._quality import find_clusters

from .beads import WATER, camera_counts, double_helix, tetrapod

PLANES, SPACING, PITCH = 15, np.array([0.22, 0.1, 0.1]), 40  # Beads lie on a grid of PITCH pixels.
ONE, COINCIDENT = [(0, 0, 0)], [(0, 0, 0)] * 2
CLUSTERS = [
    [(0, -0.1, 0), (0, 0.1, 0)],
    [(0, 0, -0.12), (0, 0, 0.12)],
    [(-0.25, 0, 0), (0.25, 0, 0)],
    [(0, 0.12, 0), (0, -0.06, 0.1), (0, -0.06, -0.1)],
    [(0, 0.07, 0.07), (0, -0.07, -0.07)],
    [(0, 0.1, 0.1), (0, -0.1, 0.1), (0, 0.1, -0.1), (0, -0.1, -0.1), (0.15, 0, 0)],
]


def scalar_psf(offset, mask, power):
    """Return a scalar PSF, two cells of the grid wide, whose unaberrated peak is 1."""
    u = np.linspace(-1, 1, 48)
    rho, phi = np.hypot(u[:, None], u), np.arctan2(u[:, None], u)
    k, pupil = 2 * np.pi / 0.52, (rho <= 1) * mask(rho, phi) / np.sum(rho <= 1)
    sizes = PLANES, 2 * PITCH, 2 * PITCH
    z, y, x = (
        (np.arange(n) - n // 2) * d - at for n, d, at in zip(sizes, SPACING, offset, strict=True)
    )
    defocus = np.exp(1j * k * z[:, None, None] * np.sqrt(1.33**2 - (1.2 * rho.clip(0, 1)) ** 2))
    rows, columns = (np.exp(1.2j * k * np.outer(axis, u)) for axis in (y, x))
    return np.abs(rows @ (pupil * defocus) @ columns.T) ** (2 * power)


def field(objects, brightness=1.0, *, seed=0, mask=lambda rho, phi: 1, confocal=False, stack=0):
    """Detect the spots of a square grid of objects. An object lists its beads' offsets in µm."""
    rng, side = np.random.default_rng(seed), int(np.ceil(len(objects) ** 0.5))
    photons = np.zeros((PLANES, (side + 1) * PITCH, (side + 1) * PITCH))
    for i, (beads, factor) in enumerate(
        zip(objects, brightness * np.ones(len(objects)), strict=True)
    ):
        (y, x), jitter = PITCH * np.array(divmod(i, side)), rng.uniform(-0.1, 0.1, 3)
        for offset in beads:
            psf = scalar_psf(offset + jitter, mask, 1 + confocal)
            photons[:, y : y + 2 * PITCH, x : x + 2 * PITCH] += 1500 * factor * psf
    counts = camera_counts(photons[:, PITCH // 2 : -PITCH // 2, PITCH // 2 : -PITCH // 2], seed)
    scope = WATER.at_wavelength(0.26) if confocal else WATER
    (scan,) = as_scans(counts, scope, SPACING, None, None)
    return detect_spots(stack, scan, scope, dp.Camera(), confocal)


def cell(spot, detections):
    """Return the index of the object that a spot belongs to."""
    y, x = (spot.position[1:] / SPACING[1:] // PITCH).astype(int)
    return int(y * (detections.scan.counts.shape[2] // PITCH) + x)


def chosen_cells(detections, max_beads=300):
    chosen, _ = choose_spots([detections], max_beads, False)
    assert [spot.height for spot in chosen] == sorted(
        (spot.height for spot in chosen), reverse=True
    )
    return sorted(cell(spot, detections) for spot in chosen)


def scatter(count, sigma, seed=0):
    return np.random.default_rng(seed).lognormal(0, sigma, count)


@pytest.mark.parametrize("confocal", [False, True])
@pytest.mark.parametrize(("singles", "clusters"), [(1, 1), (1, 3), (3, 9), (12, 4)])
def test_clusters_are_rejected_whatever_their_share(singles, clusters, confocal):
    objects = [ONE] * singles + (2 * CLUSTERS)[:clusters]
    order = np.random.default_rng(1).permutation(len(objects))
    detections = field([objects[i] for i in order], scatter(len(objects), 0.12), confocal=confocal)
    expected = np.flatnonzero(order < singles).tolist()
    assert chosen_cells(detections) == expected
    assert chosen_cells(detections, 1)[0] in expected
    _, rejected = choose_spots([detections], 300, False)
    named = {
        cell(spot, detections) for spot, why in rejected if why.startswith(("doublet", "clump"))
    }
    assert len(named) == clusters


def test_twice_the_light_suffices_among_beads_that_are_alike_under_uneven_illumination():
    objects = [COINCIDENT if i in (5, 12, 16) else ONE for i in range(25)]
    detections = field(objects, scatter(25, 0.06) * 3 ** (np.arange(25) % 5 / 4))
    _, rejected = choose_spots([detections], 300, False)
    assert sorted(cell(spot, detections) for spot, _ in rejected) == [5, 12, 16]
    assert all(why.startswith("doublet") and why.endswith("single bead") for _, why in rejected)


@pytest.mark.parametrize(
    "brightness",
    [
        np.array([1, 2]),
        np.array([1, 2, 1, 2]),
        np.tile([1, 1, 2, 2], 4),
        scatter(25, 0.3),
        np.random.default_rng(0).permutation(np.linspace(0.2, 2, 16)),
        np.random.default_rng(0).permutation(np.geomspace(0.15, 3, 16)),
        np.array([0.05, 1, 0.06, 0.05, 0.04, 0.05, 1.1, 0.06, 0.05]),
    ],
    ids=["two", "four", "half lit", "batch", "even", "log-even", "specks"],
)
def test_single_beads_of_unequal_brightness_are_kept(brightness):
    detections = field([ONE] * len(brightness), brightness)
    assert set(chosen_cells(detections)) >= set(np.flatnonzero(brightness > 0.1))
    assert brightness[chosen_cells(detections, 1)[0]] >= brightness.max() / 4


@pytest.mark.parametrize("mask", [double_helix, tetrapod])
def test_the_lobes_of_an_engineered_psf_do_not_make_it_a_cluster(mask):
    detections = field([ONE, [], ONE, [], [], [], ONE, [], ONE], 4 * scatter(9, 0.3), mask=mask)
    assert set(chosen_cells(detections)) == {0, 2, 6, 8}


def test_each_stack_has_its_own_exposure_and_its_share_of_max_beads():
    exposures = 0.2, 0.4, 15
    stacks = [field([ONE] * 3 + CLUSTERS[:1], e, seed=i, stack=i) for i, e in enumerate(exposures)]
    for max_beads, each in ((300, 3), (3, 1), (6, 2)):
        chosen, _ = choose_spots(stacks, max_beads, False)
        assert np.bincount([spot.stack for spot in chosen]).tolist() == [each] * 3
        assert all(cell(spot, stacks[0]) < 3 for spot in chosen)


def test_max_beads_takes_the_same_isolated_beads_from_all_over_the_field_in_each_colour():
    objects = [ONE] * 25
    objects[12] = [(0, 0, -0.8), (0, 0, 0.8)]  # two resolved neighbours
    del objects[23:]
    first, second = (chosen_cells(field(objects, scatter(23, 0.15, s), seed=s), 5) for s in (1, 2))
    assert 12 not in first + second and len(set(first) & set(second)) >= 4
    assert np.ptp(np.divmod(first, 5), axis=1).min() >= 3


def test_fitted_photons_reveal_doublets_within_their_own_stack():
    stacks = [field([ONE] * count, seed=i, stack=i) for i, count in enumerate((9, 1))]
    spots, photons = stacks[0].spots + stacks[1].spots, 1e4 * scatter(10, 0.05)
    assert not find_clusters(spots, photons, stacks)
    photons[[2, 9]] *= 2
    ((index, reason),) = find_clusters(spots, photons, stacks).items()
    assert index == 2 and reason.startswith("doublet")
