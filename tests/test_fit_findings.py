"""Whole fits of imperfect stacks and wrong inputs, which check that the evidence is measured rightly.

Either the truth lies within the standard errors, or a finding tells the user why not. The decisions that
follow from the evidence, and their wording, are tested without a fit in test_diagnostics.py.
"""

import functools
import importlib
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import diffpsf as dp
from diffpsf.report._outputs import _exported_psf, export_grid

from .beads import SPACING, WATER, bead_image, camera_counts
from .oracle import rse
from .tiers import study

pytestmark = pytest.mark.long
TRUTH, SHAPE, POSITION = {6: 0.04, 8: -0.03, 11: 0.025}, (21, 41, 41), (2.0, 1.83, 1.76)
Z = np.arange(21) * 0.2 - 2.0


@functools.cache
def bead_photons(perfect=False):
    """Return the image of a bead that emits one photon per plane."""
    return bead_image(WATER, {} if perfect else TRUTH, SHAPE, SPACING, POSITION, fine=(56, 128))


def fit(counts, scope=WATER, spacing=SPACING, **options):
    """Fit, and check that a warning is given if and only if the status is not "converged"."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dp.fit(counts, scope, spacing, **options)
    assert (result.status != "converged") == (result.message in [str(w.message) for w in caught])
    return result


def kinds(result):
    return [finding.kind for finding in result.findings]


def max_z_score(result, truth=TRUTH):
    """Return the largest deviation of a Zernike coefficient from the truth, in standard errors."""
    errors = result.zernike_error
    return max(abs(result.zernike[j] - truth.get(j, 0)) / errors[j] for j in range(5, 23))


def assert_withheld(result, kind, words):
    """Assert that a finding of this kind, with these words, marks the result as unreliable."""
    assert kinds(result)[0] == kind and not result.converged
    assert words in result.findings[0].message and words in result.message


@pytest.mark.parametrize("change", ["fading", "sloping"])
def test_a_changing_background_is_fitted(change):
    t, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
    background = 50 * (np.exp(-0.15 * t) if change == "fading" else 1 + 0.15 * x - 0.1 * y)
    result = fit(camera_counts(2e4 * bead_photons() + background, background=0))
    assert result.converged and not result.findings and max_z_score(result) < 4
    assert max(result.zernike_error[j] for j in TRUTH) < 0.0005
    assert rse(result.predict() - 100, 2 * (2e4 * bead_photons() + background)) < 1e-4


@pytest.mark.parametrize("seed", range(2))
def test_a_dim_bead_scanned_from_one_side_on_a_fading_background(seed):
    t, y, _ = np.meshgrid(*(np.linspace(-1, 1, n) for n in (15, 41, 41)), indexing="ij")
    bead = bead_image(WATER, TRUTH, t.shape, SPACING, (0.45, *POSITION[1:]))
    background = 55 * np.exp(0.15 * t * (-1) ** seed) * (1 + 0.12 * y)
    result = fit(camera_counts(3000 * bead + background, seed, background=0))
    assert result.converged and not result.findings and max_z_score(result) < 4


@pytest.fixture
def random_case(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("random_microscopes").case


def test_shrinking_unneeded_parameters_does_not_push_a_dim_bead_into_another_minimum(random_case):
    case = random_case(3, 183)
    result = fit(case.counts, case.scope, case.spacing)
    assert result.converged and max_z_score(result, case.truth) < 4


def test_a_dim_bead_that_fits_two_pupils_gets_error_bars_that_cover_both_and_no_verdict(
    random_case,
):
    case = random_case(3, 18)
    result = fit(case.counts, case.scope, case.spacing)
    assert_withheld(result, "too_dim", "times the light")
    assert max_z_score(result, case.truth) < 3


def test_the_standard_errors_cover_modes_beyond_the_fitted_ones():
    high = np.random.default_rng(0).normal(0, 0.002, 33)
    truth = TRUTH | dict(zip(range(23, 56), high, strict=True))
    result = fit(
        camera_counts(1e5 * bead_image(WATER, truth, (15, 25, 25), SPACING, (1.4, 1.1, 1.05)))
    )
    assert result.converged and max_z_score(result) < 3 and result.zernike_error[6] < 0.002


def test_an_8_bit_camera_whose_steps_hide_the_noise():
    counts = camera_counts(2e4 * bead_photons(), offset=2, photons_per_count=12).astype(np.uint8)
    for camera in (None, dp.Camera(2, 12, 1.5)):
        result = fit(counts, camera=camera)
        assert result.converged and not result.findings and max_z_score(result) < 4


@pytest.mark.parametrize("factor", [0.8, 2.0])
def test_a_wrong_z_step_is_named_with_the_right_one_and_not_changed(factor):
    result = fit(camera_counts(2e4 * bead_photons()), spacing=(0.2 * factor, 0.09, 0.09))
    assert_withheld(result, "z_step", f"µm, not {0.2 * factor:g}")
    assert result.findings[0].value == pytest.approx(0.2, rel=0.03)
    assert result.stacks[0].z[1] == pytest.approx(0.2 * factor) and "z_scale" not in result.values


def test_a_z_step_that_is_a_little_off_widens_the_error_bars_and_a_freed_one_is_no_finding():
    result = fit(camera_counts(1e5 * bead_photons()), spacing=(0.208, 0.09, 0.09))
    assert result.converged and max_z_score(result) < 4
    assert result.zernike_error[11] > 2 * result.zernike_error[9]
    freed = fit(
        camera_counts(2e4 * bead_photons()), spacing=(0.24, 0.09, 0.09), free=("zernike", "z_step")
    )
    assert not freed.findings and freed.values["z_scale"] == pytest.approx(1 / 1.2, rel=0.01)


@pytest.mark.parametrize(
    ("scope", "pixel", "words"),
    [(WATER, 0.117, "pixel looks like"), (dp.Microscope(0.9, 0.52, 1.33), 0.09, "NA looks like")],
    ids=["pixel", "na"],
)
def test_a_wrong_pixel_or_na_is_named(scope, pixel, words):
    result = fit(camera_counts(2e4 * bead_photons()), scope, (0.2, pixel, pixel))
    assert_withheld(result, "scale", words)
    assert result.findings[0].undermines


def test_a_light_sheet_is_fitted_and_gets_a_verdict_once_it_is_declared():
    sheet = np.exp(-2 * (Z / 1.0) ** 2)[:, None, None]
    counts = camera_counts(3e4 * bead_photons() * sheet)
    assert_withheld(fit(counts), "sectioning", "add 'sectioning'")
    result = fit(counts, nuisance=("blur", "flicker", "background", "sectioning"))
    assert result.converged and max_z_score(result) < 4
    assert result.findings[0].value == pytest.approx(1.18, rel=0.15)
    grid = dp.Grid((15, 21, 21), SPACING)
    point = np.asarray(dp.Polar(WATER, grid, dp.Pupil(TRUTH))())
    assert rse(result.psf(grid), point) < 1e-3
    assert rse(result.psf(grid, as_measured=True), point * sheet[3:-3]) < 0.02


def test_a_thin_sheet_that_leaves_most_planes_dark():
    sheet = np.exp(-2 * (Z[::2] / 0.45) ** 2)[:, None, None]
    result = fit(camera_counts(5e3 * bead_photons()[::2] * sheet), spacing=(0.4, 0.09, 0.09))
    assert_withheld(result, "sectioning", "light sheet")


def test_the_psf_as_measured_includes_the_blur():
    result = fit(
        camera_counts(1e5 * ndimage.gaussian_filter(bead_photons(), (0, 0.9, 0.9), mode="nearest"))
    )
    grid = dp.Grid((5, 31, 31), SPACING)
    point = np.asarray(dp.Polar(WATER, grid, dp.Pupil(TRUTH), integrate_pixels=True)())
    blurred = ndimage.gaussian_filter(point, (0, 0.9, 0.9), mode="nearest")
    assert rse(result.psf(grid, as_measured=True, integrate_pixels=True), blurred) < 1e-3
    assert rse(point, blurred) > 0.05


def deconvolved(counts):
    """Return the stack after 20 Richardson-Lucy iterations."""
    psf = bead_photons(perfect=True)[7:-7, 15:-15, 15:-15]
    psf, estimate = psf / psf.sum(), counts.astype(float)
    for _ in range(20):
        ratio = counts / ndimage.convolve(estimate, psf, mode="nearest")
        estimate *= ndimage.correlate(ratio, psf, mode="nearest")
    return estimate


@pytest.mark.parametrize(
    ("process", "words"),
    [(deconvolved, "deconvolved"), (lambda counts: np.maximum(counts, 154) - 154, "clipped")],
    ids=["deconvolved", "clipped"],
)
def test_a_processed_stack_is_recognised(process, words):
    assert_withheld(fit(process(camera_counts(1e4 * bead_photons()))), "processed", words)


def test_subtracting_without_clipping_and_counting_photons_in_the_dark_are_no_findings():
    for counts in (
        camera_counts(1e4 * bead_photons()) - 154.0,
        np.random.default_rng(0).poisson(1e4 * bead_photons()),
    ):
        result = fit(counts)
        assert result.converged and not result.findings and max_z_score(result) < 4


def test_padding_is_left_out():
    counts = camera_counts(2e4 * bead_photons())
    counts[:, :5], counts[:, :, -4:] = 0, 0
    result = fit(counts)
    assert result.converged and kinds(result) == ["processed"] and max_z_score(result) < 4


def test_alternately_shifted_rows_are_recognised():
    shifted = bead_image(
        WATER, TRUTH, SHAPE, SPACING, np.add(POSITION, (0, 0, 0.06)), fine=(56, 128)
    )
    rows = np.arange(41)[:, None] % 2 == 0
    result = fit(camera_counts(2e4 * np.where(rows, bead_photons(), shifted)))
    assert_withheld(result, "row_offset", "bidirectional")
    assert result.findings[0].value == pytest.approx(0.67, rel=0.3)


@pytest.mark.parametrize("seed", [0, study(1), study(2)])
def test_a_dim_bead_never_makes_a_perfect_objective_fail(seed):
    result = fit(camera_counts(300 * bead_photons(perfect=True), seed, background=10))
    assert_withheld(result, "too_dim", "times the light")
    enough = fit(
        camera_counts(
            300 * result.findings[0].value * bead_photons(perfect=True), seed, background=10
        )
    )
    verdict = dp.report.verdict(enough)
    assert verdict.grade == "good" and not verdict.aberrations and max_z_score(enough, {}) < 4


def test_a_short_scan_says_how_far_to_go():
    result = fit(camera_counts(1500 * bead_photons()[9:12], background=60))
    assert_withheld(result, "too_little_range", "Record ± 1.4 µm")


def test_a_small_crop_gives_wide_error_bars_and_a_centred_psf():
    truth = {6: 0.08}
    crop = bead_image(WATER, truth, (21, 15, 15), SPACING, (2.0, 0.65, 0.6))
    result = fit(camera_counts(5e3 * crop))
    assert max_z_score(result, truth) < 4 and abs(result.zernike[11]) < 0.02
    grid = export_grid(result)
    sums = np.asarray(result.psf(grid) ** 2).sum(axis=(1, 2))
    assert abs(np.average(np.arange(len(sums)), weights=sums) - len(sums) // 2) < 1


def test_planes_in_any_order_give_an_evenly_spaced_psf():
    order = np.random.default_rng(0).permutation(21)
    result = fit(camera_counts(2e4 * bead_photons())[order], spacing=SPACING[1:], z=Z[order])
    grid = export_grid(result)
    assert max_z_score(result) < 4 and grid.spacing[0] == pytest.approx(0.2) and grid.shape[0] == 21
    assert rse(_exported_psf(result, grid), result.psf(grid)) < 1e-9


def test_a_bright_clump_hides_no_bead():
    bead = 3e3 * bead_photons()[4:-4]
    clump = 180 * ndimage.gaussian_filter(bead, (0.8, 1.5, 1.5), mode="nearest")
    result = fit(camera_counts(np.dstack([bead, bead, 0 * bead, 0 * bead, clump])), window=31)
    assert result.converged and len(result.beads) == 2 and max_z_score(result) < 4
    assert [spot.reason[:5] for spot in result.rejected] == ["clump"]


def test_specks_do_not_outvote_a_bead():
    def speck(height, widths):
        spot = np.zeros((13, 41, 41))
        spot[6, 20, 20] = 1
        spot = ndimage.gaussian_filter(spot, widths)
        return height * spot / spot.max()

    specks = [
        speck(150, (0.5, 1, 1)),
        speck(80, (3, 4, 4)),
        speck(100, (0.6, 2, 1)),
        speck(60, 2.5),
    ]
    result = fit(camera_counts(np.dstack([2e4 * bead_photons()[4:-4], *specks])), window=31)
    assert result.converged and max_z_score(result) < 4
    assert (len(result.beads), len(result.rejected)) == (1, 4)


def test_a_strongly_comatic_scanned_bead_needs_no_initial_guess():
    grid, truth = dp.Grid((21, 35, 35), (0.25, 0.09, 0.09)), {8: -0.2, 6: 0.1, 11: -0.06}
    laser = dp.Microscope(1.2, 0.92, 1.33, polarization="circular")
    psf = np.asarray(dp.SPCZT(laser, grid, dp.Pupil(truth))()) ** 2
    counts, scope = (
        camera_counts(3000 * psf / psf.max(), background=2),
        dp.Microscope(1.2, 0.92, 1.33),
    )
    result = fit(counts, scope, grid.spacing, modality="two-photon", modes=range(5, 23))
    assert result.converged and result.zernike[8] == pytest.approx(-0.2, abs=0.01)
