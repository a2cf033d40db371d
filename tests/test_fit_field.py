"""Fits of many beads: finding them, rejecting bad ones, and aberrations that vary over the field."""

import functools

import jax
import numpy as np
import pytest

import diffpsf as dp
from diffpsf.fitting.beads import _calibration
from diffpsf.inference import _fit_model, _solvers

from .beads import WATER, bead_image, camera_counts, field_of_beads, wavefront_error

pytestmark = pytest.mark.filterwarnings("error::diffpsf.FitWarning")

SPACING, SHAPE, TRUTH = (0.25, 0.1, 0.1), (11, 200, 200), {5: -0.02, 8: 0.035}
rng = np.random.default_rng(0)
SITES = np.array([(1.25, 2.5 + 5 * (i // 4), 2.5 + 5 * (i % 4)) for i in range(16)]) + rng.uniform(
    -0.3, 0.3, (16, 3)
)
GOOD_SITES, PHOTONS = SITES[:10], rng.uniform(1e4, 2e4, 10)
BAD_SITES = {
    "doublet": [SITES[10], SITES[10] + (0, 0.25, 0.3)],
    "saturated": [SITES[11]],
    "edge": [(1.2, 19.7, 7.0)],
}


@functools.cache
def counts():
    bad = [at for group in BAD_SITES.values() for at in group]
    photons = [*PHOTONS, 1.5e4, 1.5e4, 1e5, 1.5e4]
    stack = camera_counts(
        field_of_beads(WATER, lambda at: TRUTH, SHAPE, SPACING, [*GOOD_SITES, *bad], photons)
    )
    stack[:, 27, 31] += 900
    stack[4, 170, 170] += 3000
    return np.minimum(stack, 4095)


@functools.cache
def fitted():
    return dp.fit(counts(), WATER, SPACING, window=41)


def nearest(spots, position):
    return min(spots, key=lambda spot: np.linalg.norm(spot.position - position))


@pytest.mark.long
def test_good_beads_are_used_and_each_bad_one_has_its_reason():
    result = fitted()
    assert (len(result.beads), len(result.rejected)) == (10, 3)
    assert result.stacks[0].hot_pixels == 1
    for reason, (position, *_) in BAD_SITES.items():
        assert nearest(result.rejected, position).reason.startswith(reason)
    for position, photons in zip(GOOD_SITES, PHOTONS, strict=True):
        bead = nearest(result.beads, position)
        assert np.linalg.norm(bead.position - position) < 0.01
        assert bead.photons / result.camera.photons_per_count == pytest.approx(
            2 * photons, rel=0.03
        )
    assert wavefront_error(result, TRUTH) < 0.001
    model = result.predict()
    assert np.isnan(model[:, 175, 175]).all() and np.isfinite(model[:, 25, 25]).all()


@pytest.mark.long
def test_gain_changes_neither_beads_nor_aberrations(monkeypatch):
    fitted()
    # The result must also be the same without cached images, as in the fit of a large field.
    monkeypatch.setattr("diffpsf.inference._likelihood._MAX_CACHED_PIXELS", 1)
    result = dp.fit(100.0 * counts(), WATER, SPACING, window=41)
    assert [spot.reason[:5] for spot in result.rejected] == [
        spot.reason[:5] for spot in fitted().rejected
    ]
    assert wavefront_error(result, fitted().zernike) < 1e-4


@pytest.mark.long
def test_a_list_of_stacks_shares_one_pupil():
    parts = [counts()[:, :50], dp.Stack(counts()[:, 50:100])]
    result = dp.fit(parts, WATER, SPACING, window=41)
    assert sorted(bead.stack for bead in result.beads) == [0] * 4 + [1] * 4
    assert wavefront_error(result, TRUTH) < 0.001
    assert [model.shape for model in result.predict()] == [(11, 50, 200)] * 2


@pytest.mark.long
def test_field_dependent_aberrations_are_recovered():
    def zernike(at):
        return {6: 0.003 * (at[2] - 10), 7: 0.02 - 0.002 * (at[1] - 10)}

    sites = SITES[[0, 3, 5, 10, 12, 15]]
    stack = camera_counts(field_of_beads(WATER, zernike, SHAPE, SPACING, sites, [2e4] * 6))
    options = {"modes": range(5, 9), "free": ["zernike"], "window": 41}
    result = dp.fit(stack, WATER, SPACING, field_order=1, **options)
    assert len(result.beads) == 6
    corner = zernike((0, 18, 1))
    np.testing.assert_allclose(
        result.pupil_at((18, 1)).zernike, [0, corner[6], corner[7], 0], atol=1e-3
    )
    grid = dp.Grid((3, 15, 15), SPACING)
    np.testing.assert_allclose(
        result.psf(grid, position=(18, 1)), dp.Polar(WATER, grid, dp.Pupil(corner))(), atol=5e-4
    )
    # A single pupil cannot fit all the beads, and its standard errors reflect their disagreement.
    assert dp.fit(stack, WATER, SPACING, **options).zernike_error[6] > 0.003


@pytest.mark.long
def test_crowded_dim_beads_beside_one_that_clips_at_full_scale():
    sites = np.array([(1.25, 2 + 3.5 * (i // 3), 2 + 3.5 * (i % 3)) for i in range(9)])
    photons = [5e3] * 8 + [1e6]
    stack = field_of_beads(WATER, lambda at: TRUTH, (11, 110, 110), SPACING, sites, photons)
    result = dp.fit(camera_counts(stack), WATER, SPACING)
    assert [spot.reason[:9] for spot in result.rejected if spot.position[1:].min() > 8] == [
        "saturated"
    ]
    assert result.camera.offset == pytest.approx(100, abs=15)
    assert len(result.beads) >= 6 and wavefront_error(result, TRUTH) < 0.003


@pytest.mark.long
def test_a_few_of_the_beads_suffice_to_name_a_wrong_z_step(monkeypatch):
    refit, beads = _calibration._refit, []

    def counting_refit(state, *arguments):
        beads.append(len(state.photons))
        return refit(state, *arguments)

    monkeypatch.setattr(_calibration, "_refit", counting_refit)
    with pytest.warns(dp.FitWarning, match="z step"):
        result = dp.fit(counts(), WATER, (0.32, 0.1, 0.1), window=41)
    assert (len(result.beads), beads) == (10, [4])
    assert result.findings[0].value == pytest.approx(0.25, rel=0.03)


@pytest.mark.iterates
def test_host_transfers_per_step_do_not_grow_with_the_beads(monkeypatch):
    """Implicit transfers are forbidden during a step, and the explicit ones are counted."""
    bead = 2e4 * bead_image(WATER, TRUTH, (13, 33, 33), (0.2, 0.09, 0.09), (1.2, 1.45, 1.4))
    transferred, transfers_per_step, solver = [], [], _solvers.levenberg_marquardt

    def counting(transfer):
        return lambda tree, *rest: (
            transferred.extend(jax.tree.leaves(tree)) or transfer(tree, *rest)
        )

    def counted(posterior, point, linearization):
        with jax.transfer_guard("disallow"):
            transferred.clear()
            posterior(point.x * (1 + 1e-4))
            posterior.likelihood.linearize(point.x, exact=True)
            transfers_per_step.append((posterior.likelihood.data.items, len(transferred)))
        return solver(posterior, point, linearization)

    for name in ("device_put", "device_get"):
        monkeypatch.setattr(jax, name, counting(getattr(jax, name)))
    monkeypatch.setattr(_fit_model, "levenberg_marquardt", counted)
    for beads in (2, 6):
        row = camera_counts(np.dstack([np.pad(bead, ((0, 0), (0, 0), (0, 20)))] * beads))
        dp.fit(row, WATER, (0.2, 0.09, 0.09), window=33)
    few, many = (
        {count for items, count in transfers_per_step if items == beads} for beads in (2, 6)
    )
    assert few and many and max(many) <= max(few) < 25
