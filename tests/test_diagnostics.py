"""The decisions on a bead fit, tested on stored evidence without running a fit.

A finding is a problem that a fit has noticed in its input. It undermines the fit if it rules out a
verdict on the optics. The thresholds are written out here, so that a change to one fails a test.
test_fit_findings.py checks that the evidence is measured rightly from a stack.
"""

import dataclasses

import numpy as np
import pytest

import diffpsf as dp
from diffpsf.fitting.detect._profile import Profile
from diffpsf.fitting.diagnose import _inputs as inputs
from diffpsf.fitting.diagnose import _processing as processing
from diffpsf.fitting.diagnose._quality import BeadQuality, find_outliers
from diffpsf.fitting.diagnose._status import (
    DataSufficiency,
    FitEvidence,
    insufficiency_finding,
    status_of,
)
from diffpsf.metrics._focus import Focus
from diffpsf.report._quality_control import bead_rows, width_rows
from diffpsf.report._verdict import summary_lines

from .beads import WATER
from .test_result_file import FORMAT_1_FILE

RESOLUTION, DEPTH_OF_FOCUS = 0.433, 0.687  # of WATER, in µm
GOOD_FIT = FitEvidence(True, (), 0.05, 0.02, 0.03**2, RESOLUTION, 0.1, [], None, [])
WRONG_STEP, TOO_DIM = dp.Finding("z_step", "Wrong step."), dp.Finding("too_dim", "Too dim.")
PADDING = dp.Finding("processed", "Padded.", undermines=False)


def blur(sigma):
    """Return the evidence of a blur with this σ, in wavelength / NA."""
    return {"blur_variance": (sigma * RESOLUTION) ** 2}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"misfit": 0.219},
        {"misfit": 0.3, "misfit_noise": 0.31},
        {"amplitude": 0.79},
        {"blur_variance": -0.1},
        {"findings": (PADDING,)},
        blur(0.199),
    ],
    ids=str,
)
def test_a_fit_within_every_threshold_has_converged_without_remarks(changes):
    assert status_of(GOOD_FIT._replace(**changes)) == ("converged", "The model explains the beads.")


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        (blur(0.201), "converged", "blur of σ = 87 nm. If the beads are large, give their size"),
        (blur(0.499), "converged", "`bead_diameter=`"),
        ({"flaws": ["edge: a", "b"]}, "converged", "The only usable bead is flawed (edge: a)."),
        (blur(0.501), "poor fit", "does not seem to show small beads. The spots are much wider"),
        ({"misfit": 0.221}, "poor fit", "misses 22% of the beads' signal, beyond the noise. Check"),
        ({"misfit": 0.3, "misfit_noise": 0.29}, "poor fit", "add 'pixelwise' to `free=`"),
        (
            {"amplitude": 0.81},
            "poor fit",
            "uneven pupil amplitude explains the beads. Check the NA",
        ),
        ({"converged": False}, "not converged", "stopped short of the optimum. Use the default"),
        ({"degenerate": [("a", "b"), ("c", "d")]}, "degenerate", "same way: a and b; c and d."),
        ({"ambiguous_sign": "even"}, "degenerate", "sign undetermined: turning the even modes"),
        ({"findings": (WRONG_STEP, PADDING)}, "doubtful input", "Wrong step."),
        ({"findings": (TOO_DIM,)}, "too little data", "Too dim."),
        # Of two problems, the more fundamental one decides.
        ({"findings": (WRONG_STEP, TOO_DIM)}, "doubtful input", "Wrong step. Too dim."),
        ({"findings": (WRONG_STEP,), "converged": False}, "doubtful input", "Wrong step."),
        ({"findings": (WRONG_STEP,), "misfit": 0.5}, "doubtful input", "Wrong step."),
        ({"findings": (TOO_DIM,), "converged": False}, "not converged", "optimum. Too dim."),
        ({"findings": (TOO_DIM,), "misfit": 0.5}, "poor fit", "`free=`. Too dim."),
        ({"findings": (TOO_DIM,), "degenerate": [("a", "b")]}, "too little data", "Too dim."),
        ({"misfit": 0.5, "converged": False}, "not converged", "optimum. The model misses 50%"),
        ({"misfit": 0.5, "degenerate": [("a", "b")]}, "poor fit", "misses 50%"),
    ],
)
def test_each_status_and_its_message(changes, status, words):
    actual, message = status_of(GOOD_FIT._replace(**changes))
    assert actual == status and words in message and PADDING.message not in message


def insufficiency(error=0.06, photons=2000, scan=(2.0, 2.0), width=3.7):
    data = DataSufficiency(error, photons, scan, DEPTH_OF_FOCUS, width, RESOLUTION)
    return insufficiency_finding(data, 0.52)


def test_a_precise_wavefront_needs_no_more_data():
    assert insufficiency(error=0.0399, photons=10, scan=(0.1, 0.1), width=0.5) is None


@pytest.mark.parametrize(
    ("changes", "kind", "value", "words"),
    [
        ({"error": 0.04}, "too_dim", 4, "± 21 nm RMS. Collect at least 4 times the light"),
        ({"scan": (2, 0.68)}, "too_little_range", 1.374, "Record ± 1.4 µm around the focus."),
        ({"scan": (-0.3, 2)}, "too_little_range", 1.374, "0 µm to one side of the focus and 2 µm"),
        ({"scan": (2, 0.69)}, "too_dim", 9, "With about 2,000 photons per plane"),
        ({"width": 1.29}, "too_small", 2.685, "3.5 µm wide, or collect at least 9 times the light"),
        ({"width": 1.31}, "too_dim", 9, "9 times the light"),
        ({"scan": (0.2, 0.2), "width": 1, "photons": 1001}, "too_little_range", 1.374, "± 31 nm"),
        ({"scan": (0.2, 0.2), "width": 1, "photons": 1000}, "too_dim", 9, "1,000 photons"),
    ],
)
def test_an_imprecise_wavefront_is_blamed_on_what_the_stack_lacks(changes, kind, value, words):
    finding = insufficiency(**changes)
    assert finding.kind == kind and finding.undermines and words in finding.message
    assert finding.value == pytest.approx(value, rel=1e-3)


def log_scales(lateral, axial, error=0.002):
    return inputs.LogScales(np.log([lateral, axial]), error**2 * np.eye(2))


@pytest.mark.parametrize(
    ("name", "factor", "lateral", "axial"),
    [
        ("z step", 0.8, 1, 0.8),
        ("pixel", 1.3, 1.3, 1),
        ("NA", 1.3, 1.3, 1.3**2.5),
        ("wavelength", 1.25, 0.8, 0.8),
    ],
)
def test_the_scales_point_to_the_input_that_is_wrong(name, factor, lateral, axial):
    ranking = inputs.rank_wrong_inputs(log_scales(lateral, axial), WATER, False)
    assert next(iter(ranking)) == name and ranking[name] == pytest.approx((np.log(factor), 0))
    assert sorted(chi2 for _, chi2 in ranking.values())[1] > 1


@pytest.mark.parametrize(
    ("error", "scanned", "limit"),
    [(0.002, False, 0.1509), (0.002, True, 0.2835), (0.05, False, 0.3604)],
)
def test_a_scale_counts_from_four_standard_errors_on(error, scanned, limit):
    for factor in (0.99, 1.01):
        scales = log_scales(1, np.exp(factor * limit), error)
        assert bool(inputs.rank_wrong_inputs(scales, WATER, scanned)) == (factor > 1)


@pytest.mark.parametrize(
    ("suspects", "kind", "value", "words"),
    [
        ({"z step": 0.8}, "z_step", 0.16, "The z step looks like 0.16 µm, not 0.2. "),
        ({"pixel": 1.3}, "scale", 0.117, "The pixel looks like 117 nm, not 90. "),
        ({"NA": 0.75}, "scale", 0.117, "The NA looks like 0.90, not 1.20. "),
        ({"wavelength": 1.25}, "scale", 0.117, "The wavelength looks like 650 nm, not 520. "),
        ({"z step": 2, "pixel": 0.7}, "z_step", 0.4, "not 0.2; or the pixel looks like 63 nm"),
    ],
)
def test_a_wrong_input_is_named_with_its_likely_value(suspects, kind, value, words):
    finding = inputs.scale_finding(suspects, log_scales(1.3, 0.8), WATER, 0.09, 0.2)
    assert (finding.kind, finding.value) == (
        kind,
        pytest.approx(value),
    ) and words in finding.message
    assert "1.30 times as large as stated, and axial distances 0.80 times" in finding.message
    assert ("'z_step' to `free=`" if kind == "z_step" else "Check the pixel") in finding.message


@pytest.mark.parametrize(("name", "limit"), [("z step", 0.12), ("pixel", 0.18), ("NA", 0.18)])
@pytest.mark.parametrize("factor", [-1.01, -0.99, 0.99, 1.01])
def test_only_a_large_error_in_an_input_undermines_the_fit(name, limit, factor):
    finding = inputs.scale_finding(
        {name: np.exp(factor * limit)}, log_scales(1, 1), WATER, 0.09, 0.2
    )
    assert finding.undermines == (abs(factor) > 1)
    assert finding.undermines != ("standard errors allow for" in finding.message)


def test_an_input_that_explains_little_of_the_residual_leaves_a_verdict():
    finding = inputs.scale_finding({"z step": 1.5}, log_scales(1, 1.5), WATER, 0.09, 0.2, False)
    assert not finding.undermines and "only part of what the model misses" in finding.message


@dataclasses.dataclass
class Iris:
    """A stand-in for a pupil that is dark beyond some radius."""

    radius: float
    pixelwise: object = None

    def apodization(self, x, y):
        return 1.0 * (np.hypot(x, y) < self.radius)


def test_a_dark_rim_reveals_an_overstated_na():
    finding = inputs.aperture_finding(Iris(1), WATER, Iris(0.83))
    assert finding.kind == "scale" and "NA looks like 1.00, not 1.20" in finding.message
    assert inputs.aperture_finding(Iris(1), WATER, Iris(0.85)) is None
    assert inputs.aperture_finding(Iris(0.6), WATER, Iris(0.6)) is None
    assert inputs.aperture_finding(Iris(1), WATER, Iris(0.6, pixelwise=np.ones((2, 8, 8)))) is None


def sectioning(loss, defocus):
    """Return coefficients that lose this much log intensity at a defocus, in depths of focus."""
    return np.array([0, 0, loss * (defocus**2 + 2.8**2) / defocus**2, 0])


@pytest.mark.parametrize(("scan", "tested_defocus"), [(2, 2), (3, 3), (8, 3)])
@pytest.mark.parametrize(("error", "limit"), [(0.01, 0.45), (0.2, 0.8)])
def test_sectioning_must_be_both_large_and_significant(scan, tested_defocus, error, limit):
    covariance = np.diag(sectioning(error, tested_defocus) ** 2)
    for factor in (0.99, 1.01):
        coefficients = sectioning(factor * limit, tested_defocus)
        assert inputs.is_sectioned(coefficients, covariance, scan) == (factor > 1)


@pytest.mark.parametrize("expected", [False, True])
def test_sectioning_undermines_the_fit_unless_it_was_declared(expected):
    finding = inputs.sectioning_finding(sectioning(np.log(2), 1), 4, DEPTH_OF_FOCUS, expected)
    assert finding.kind == "sectioning" and finding.undermines != expected
    assert finding.value == pytest.approx(2 * DEPTH_OF_FOCUS, rel=0.01)
    assert (
        "96% of their light within 2.1 µm of the focus, as in a section 1.4 µm" in finding.message
    )
    assert ("light sheet, add 'sectioning' to `nuisance=`" in finding.message) != expected


def test_a_section_that_never_falls_to_half_has_no_width():
    finding = inputs.sectioning_finding(sectioning(0.5, 3), 3, DEPTH_OF_FOCUS, False)
    assert finding.value is None and "FWHM" not in finding.message


Z, Y, X = np.ogrid[-4:5, -20:21, -20:21]
BEAD = 2000 * np.exp(-(Z**2 + Y**2 + X**2) / 4.5)
NOISE = np.random.default_rng(0).normal(0, 10, BEAD.shape)


def window(counts, signal=BEAD):
    """Return the record of a bead that was modelled on a background of 100, with a noise of 10."""
    variance, usable = np.full(BEAD.shape, 100.0), np.ones(BEAD.shape, bool)
    return processing.BeadResidual(counts, signal, counts - signal - 100, variance, usable)


def test_a_raw_bead_shows_no_sign_of_processing():
    raw = window(BEAD + 100 + NOISE)
    assert processing.clipping_finding(raw) is None and processing.smoothing_finding(raw) is None
    assert processing.sharpening_finding(raw, 4, 0, False) is None
    assert processing.row_offset_finding([raw], [0]) is None


def test_clipping_is_told_from_photon_counting_in_the_dark():
    finding = processing.clipping_finding(window(np.maximum(BEAD + NOISE, 0)))
    assert finding.kind == "processed" and finding.undermines
    assert "are exactly 0" in finding.message and "subtracted and clipped" in finding.message
    assert (
        processing.clipping_finding(window(1.0 * np.random.default_rng(0).poisson(BEAD + 0.3)))
        is None
    )


@pytest.mark.parametrize(
    ("histogram", "clipped"),
    [
        # Allowing for the scatter of the bins, the limit is 4 (100 + 20)² / (100 − 20) = 720 zeros.
        ([719, 100, 100], False),
        ([721, 100, 100], True),
        # In any case, a tenth of the voxels must have the lowest value.
        ([99, 1, 900], False),
        ([101, 1, 898], True),
    ],
)
def test_the_thresholds_of_clipping(histogram, clipped):
    counts = np.tile(np.repeat([0.0, 1, 2], histogram), 2).reshape(1, 2, -1)
    signal, ones = np.arange(float(counts.size)).reshape(counts.shape), np.ones(counts.shape)
    assert (
        bool(
            processing.clipping_finding(
                processing.BeadResidual(counts, signal, ones, ones, ones > 0)
            )
        )
        == clipped
    )


@pytest.mark.parametrize(
    ("y", "x", "smoothed"), [(0.42, 0.42, False), (0.48, 0.48, True), (0.6, 0, False)]
)
def test_noise_that_is_correlated_along_both_axes_has_been_filtered(y, x, smoothed):
    noise = NOISE
    for axis, correlation in ((1, y), (2, x)):
        # This filter gives neighbours that correlation, and leaves second neighbours independent.
        angle = np.arcsin(2 * min(correlation, 0.5)) / 2
        noise = np.cos(angle) * noise + np.sin(angle) * np.roll(noise, 1, axis)
    finding = processing.smoothing_finding(window(BEAD + 100 + noise))
    assert bool(finding) == smoothed
    assert not finding or "deconvolved, filtered or resampled. Fit the raw" in finding.message


@pytest.mark.parametrize(("axial_blur", "short"), [(-0.019, False), (-0.021, True)])
@pytest.mark.parametrize(("ring_depth", "ringed"), [(2.9, False), (3.1, True)])
@pytest.mark.parametrize("explained", [False, True])
def test_a_short_bead_or_a_dark_ring_reveals_deconvolution(
    axial_blur, short, ring_depth, ringed, explained
):
    # Without noise, the ring's depth is measured in thousandths of the smoothed peak.
    radius = np.hypot(Y, X) + 0 * Z
    counts = 100 + np.select([radius < 3, radius < 8], [1000, -ring_depth])
    finding = processing.sharpening_finding(window(counts), 4, axial_blur, explained)
    assert bool(finding) == ((short and ringed) if explained else (short or ringed))
    if finding:
        assert finding.kind == "processed" and "have been deconvolved" in finding.message
        assert ("shorter along z" in finding.message, "ring" in finding.message) == (short, ringed)


def test_padding_is_noted_from_two_percent_on_and_undermines_nothing():
    counts, rows = np.full((2, 1000, 3), 7), np.indices((2, 1000, 3))[1]
    assert processing.padding_finding(counts, rows < 19) is None
    finding = processing.padding_finding(counts, rows < 21)
    assert finding.kind == "processed" and not finding.undermines
    assert finding.message.startswith("2% of the voxels are exactly 7 in whole rows")


@pytest.mark.parametrize(
    ("offset", "significance", "found"),
    [(0.149, 20, False), (0.151, 20, True), (-0.6, 4.9, False), (-0.6, 5.1, True)],
)
def test_a_row_offset_must_be_both_large_and_significant(offset, significance, found):
    signal = 1.0 * (X + 0 * Y + 0 * Z)
    derivative = np.where(np.arange(41) % 2, -0.5, 0.5)[:, None]
    signal *= significance / abs(offset) / np.sqrt(signal.size * 0.5**2 / 100)
    shifted = signal + offset * derivative * np.gradient(signal, axis=2)
    finding = processing.row_offset_finding([window(shifted + 100, signal)], [0])
    assert bool(finding) == found
    if finding:
        assert finding.kind == "row_offset" and finding.value == pytest.approx(abs(offset))
        assert f"about {abs(offset):.2g} pixels along x, as by a bidirectional" in finding.message


@pytest.mark.parametrize(
    ("misfit", "misfit_noise", "photons", "lopsided", "kind"),
    [
        (0.119, 0.02, 1000, False, None),
        (0.121, 0.02, 1000, False, "outlier"),
        (0.2, 0.195, 1000, False, None),
        (0.2, 0.19, 1000, False, "outlier"),
        (0.2, 0.02, 1390, False, "outlier"),
        (0.2, 0.02, 1410, False, "doublet"),
        (0.2, 0.02, 1000, True, "doublet"),
        (0.2, 0.02, 1e5, False, "doublet"),
    ],
)
def test_a_bead_that_fits_much_worse_is_rejected(misfit, misfit_noise, photons, lopsided, kind):
    qualities = [BeadQuality(1.1, 1.3, 0.05, 0.02, False)] * 3
    qualities.append(BeadQuality(1.1, 1.3, misfit, misfit_noise, lopsided))
    reason = (
        f"{kind}: the fitted PSF misses {misfit:.0%} of its signal, against 5% for a typical bead"
    )
    assert find_outliers(qualities, np.array([1e3, 1e3, 1e3, photons])) == (
        {3: reason} if kind else {}
    )


def test_dim_spots_that_fit_well_by_chance_do_not_condemn_a_bright_bead():
    qualities = [BeadQuality(1, 1, 0, 0.3, False)] * 2 + [BeadQuality(1.1, 1.3, 0.08, 0.01, False)]
    assert not find_outliers(qualities, np.array([50, 50, 1e4]))


@pytest.fixture(scope="module")
def stored():
    """Return a saved, converged fit whose beads have passing widths."""
    result = dp.load(FORMAT_1_FILE)
    profile = Profile((6, 16, 16), (0.9, 0.25, 0.25), (0.99, 0.99, 0.99), 0.5, 10.0, 1500.0)
    beads = tuple(dataclasses.replace(bead, profile=profile) for bead in result.beads)
    return dataclasses.replace(result, beads=beads)


@pytest.mark.parametrize(
    ("kind", "undermines", "in_doubt"),
    [
        *((kind, True, True) for kind in ("z_step", "scale", "processed")),
        *((kind, True, False) for kind in ("sectioning", "row_offset")),
        *((kind, True, False) for kind in ("too_dim", "too_little_range", "too_small")),
        ("scale", False, False),
    ],
)
def test_a_serious_finding_withholds_the_verdict(stored, monkeypatch, kind, undermines, in_doubt):
    # A stored focus spares the computation of a PSF.
    focus = Focus(0.9, (0.8, 0.25, 0.25), (0.75, 0.24, 0.24))
    monkeypatch.setattr("diffpsf.report._verdict.focus_quality", lambda *_: focus)
    findings = (dp.Finding(kind, "Something is wrong.", undermines=undermines),)
    status, message = status_of(GOOD_FIT._replace(findings=findings))
    result = dataclasses.replace(stored, status=status, message=message, findings=findings)
    verdict = dp.report.verdict(result)
    assert (verdict.grade == "unreliable") == undermines == (not result.converged)
    assert (verdict.headline == f"Undecided: do not rely on this result ({status}).") == undermines
    assert " ".join(summary_lines(result, verdict)).count("Something is wrong.") == 1
    assert width_rows(result, verdict)[0][-1] == ("in doubt" if in_doubt else "passes")
    assert bead_rows(result, verdict)[0]["passes"] is (None if in_doubt else True)
