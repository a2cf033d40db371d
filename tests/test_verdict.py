"""The verdict, the effective NA and the advice, on results that are made up without running a fit."""

import dataclasses

import numpy as np
import pytest

import diffpsf as dp
from diffpsf.fitting._aperture import illuminated_zernike
from diffpsf.metrics._focus import Focus
from diffpsf.report._verdict import grade_optics, summary_lines, worst_outcome

from . import oracle
from .adjustments import aberration, follow, share_left, with_faults
from .beads import WATER
from .test_result_file import FORMAT_1_FILE

MODES, AMPLITUDE_MODES = (*range(5, 38), 56), (*range(2, 16), 22, 37)
K = 2 * np.pi / 0.52


def project(function, modes):
    """Return the Zernike coefficients of a function of ρ and φ."""
    rho, phi = np.sqrt((np.arange(400)[:, None] + 0.5) / 400), np.arange(64) * np.pi / 32
    return {j: np.mean(function(rho, phi) * oracle.zernike(j, rho, phi)) for j in modes}


def made_up(zernike=(), light=None, error=2e-4, scope=WATER, **fields):
    """Return a converged result with this wavefront, whose pupil passes light where `light` is true."""
    amplitude = project(light or (lambda rho, phi: rho < 2), (1, *AMPLITUDE_MODES))
    amplitude = {j: amplitude[j] / amplitude[1] for j in AMPLITUDE_MODES}
    zernike = dict.fromkeys(MODES, 0.0) | dict(zernike)
    values = {f"zernike[{j}]": c for j, c in zernike.items()}
    values |= {f"amplitude[{j}]": c for j, c in amplitude.items()}
    covariance = np.diag(np.square([error] * len(zernike) + [2e-3] * len(amplitude)))
    fields = {"values": values, "covariance": covariance} | fields
    pupil = dp.Pupil(zernike, amplitude)
    return dataclasses.replace(dp.load(FORMAT_1_FILE), microscope=scope, pupil=pupil, **fields)


@pytest.fixture
def marechal(monkeypatch):
    """Spares the computation of a PSF, by taking the phase's Strehl ratio from its variance."""

    def focus_quality(scope, pupil):
        return Focus(
            np.exp(-(K**2) * np.sum(np.square(np.asarray(pupil.zernike)))), *np.ones((2, 3))
        )

    monkeypatch.setattr("diffpsf.report._verdict.focus_quality", focus_quality)


@pytest.mark.parametrize(
    ("strehl", "error", "bias", "grade"),
    [
        (0.841, 0.02, 0, "good"),
        (0.839, 0.02, 0.05, "undecided"),
        (0.68, 0.26, 0, "undecided"),
        (0.75, 0.02, 0.011, "undecided"),
        (0.75, 0.02, 0.009, "fair"),
        (0.45, 0.02, 0.011, "fair"),
        (0.45, 0.02, 0.009, "bad"),
    ],
)
def test_a_pass_and_a_fail_each_need_two_standard_errors(strehl, error, bias, grade):
    assert grade_optics(strehl, error, bias) == grade


def test_the_worst_outcome_leads():
    assert worst_outcome(["pass", "fail", "undecided"]) == "fail"
    assert worst_outcome(["pass", "undecided"]) == worst_outcome([]) == "undecided"
    assert worst_outcome(["pass"]) == "pass"


@pytest.mark.parametrize(
    ("rms", "error", "outcome", "words"),
    [
        (0.03, 2e-4, "pass", "are diffraction-limited (Strehl ratio 0.88"),
        (0.03, 5e-3, "undecided", "times the light"),
        (0.0391, 2e-4, "undecided", "too near the limit"),
        (0.05, 2e-4, "fail", "not diffraction-limited (Strehl ratio 0.69"),
    ],
)
def test_the_headline_starts_with_the_outcome(marechal, rms, error, outcome, words):
    grade, headline, _, aberrations = verdict = dp.report.verdict(made_up({6: rms}, error=error))
    assert verdict.outcome == outcome and (grade == "good") == (outcome == "pass")
    assert headline.startswith(f"{outcome.capitalize()}: ") and words in headline
    assert [aberration.name for aberration in aberrations] == ["astigmatism"]


def test_more_light_is_not_advised_against_misfit(marechal):
    result = made_up({6: 0.03}, error=5e-3)
    terms = {"photon noise": 1e-3, "misfit": 5e-3}
    terms = {cause: dict.fromkeys(result.values, error) for cause, error in terms.items()}
    headline = dp.report.verdict(dataclasses.replace(result, error_terms=terms)).headline
    assert "More light will not help" in headline and "± 1.4 µm" in headline


def test_a_pass_needs_a_fitted_wavefront_and_sharp_spots(marechal):
    unfitted = made_up(values={}, covariance=np.zeros((0, 0)))
    assert "Undecided" in (headline := dp.report.verdict(unfitted).headline) and "free=" in headline
    values = {f"zernike[{j}]": 0.0 for j in MODES} | {"blur_variance[xy]": 0.1**2}
    blurred = made_up(values=values, covariance=1e-8 * np.eye(len(values)))
    assert "blurred by σ = 100 nm" in dp.report.verdict(blurred).headline


def test_the_strehl_error_matches_marechals_formula():
    expected = np.exp(-((K * 0.02) ** 2)) * K**2 * 2 * 0.02 * 5e-4
    result = made_up({6: 0.02}, error=5e-4, scope=dp.Microscope(0.3, 0.52, 1.0))  # an even pupil
    assert dp.report.strehl_error(result) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("radius", [0.7, 0.8, 0.9, 0.95])
def test_an_iris_lowers_the_effective_na_and_fails(marechal, radius):
    result = made_up(light=lambda rho, phi: rho < radius)
    assert result.effective_na == pytest.approx(1.2 * radius, abs=0.015)
    assert 0 < result.effective_na_error < 0.01
    verdict, (advice,) = dp.report.verdict(result), dp.report.advice(result)
    assert verdict.focus.strehl_ratio == pytest.approx(radius**4, abs=0.04)
    assert verdict.outcome == "fail" or radius == 0.95
    assert advice.kind == "aperture" and "iris" in " ".join(summary_lines(result, verdict))


def test_an_uncertain_wavefront_leaves_the_na_uncertain_too():
    assert made_up(error=5e-3).effective_na_error > 0.04


def test_an_obstacle_on_one_side_counts_by_its_area():
    result = made_up(light=lambda rho, phi: rho * np.cos(phi) < 0.5)  # This leaves 80.4%.
    assert result.effective_na == pytest.approx(1.2 * 0.804**0.5, abs=0.02)


def test_a_gradual_fall_towards_the_rim_is_no_lost_aperture():
    assert made_up(light=lambda rho, phi: 1 - 0.45 * rho**2).effective_na == pytest.approx(1.2)


def test_light_that_the_sample_withholds_is_not_blamed_on_the_objective():
    result = made_up(scope=dp.Microscope(1.45, 0.52, 1.518, n_sample=1.33, depth=3))
    assert result.effective_na == pytest.approx(1.33, abs=0.01)
    assert result._aperture.peak_fraction == pytest.approx(1)


def test_a_fitted_na_is_compared_with_the_stated_one(marechal):
    assert dp.report.verdict(made_up(provenance={"stated_na": 1.3})).outcome == "fail"


def test_the_na_of_a_second_fit_takes_precedence_and_is_saved(marechal, tmp_path):
    made_up(light=lambda rho, phi: rho < 0.95, refitted_na=(1.1, 0.01)).save(
        tmp_path / "result.json"
    )
    result = dp.load(tmp_path)
    assert (result.effective_na, result.effective_na_error) == pytest.approx((1.1, 0.01))
    assert dp.report.strehl_error(result) == pytest.approx(4 * 1.1**3 * 0.01 / 1.2**4, rel=0.05)
    doubtful = dataclasses.replace(result, status="doubtful input")
    assert "only up to an NA of 1.10" in dp.report.verdict(doubtful).headline


def test_an_underfilled_scanning_microscope_is_undecided(marechal):
    confocal = dp.Modality("confocal", excitation=0.488)
    verdict = dp.report.verdict(made_up(light=lambda rho, phi: rho < 0.9, modality=confocal))
    assert verdict.outcome == "undecided" and "underfills" in verdict.headline


def test_phase_in_a_dark_rim_is_no_aberration(marechal):
    rim = project(lambda rho, phi: 0.2 * rho**10, MODES)
    assert rim[11] > 0.02
    result = made_up(rim, lambda rho, phi: rho < 0.8)
    values, errors = illuminated_zernike(result)
    radius = result.effective_na / 1.2
    assert values[11] == pytest.approx(rim[11] * radius**10, rel=0.01) and errors[11] > 0
    assert not dp.report.verdict(result).aberrations


@pytest.mark.parametrize(
    ("na", "n", "faults", "words"),
    [
        (0.95, 1.0, {"thickness": 6}, "too thick: set the correction collar to 0.176"),
        (1.2, 1.33, {"thickness": -12}, "too thin: set the correction collar to 0.158"),
        (0.85, 1.0, {"tilt": (0.007, 0)}, "about y: level the sample by moving the image's right"),
        (1.2, 1.33, {"tilt": (0, -0.01)}, "about x: level the sample by moving the image's top"),
        (1.3, 1.406, {"thickness": 12, "tilt": (-0.008, 0.004)}, "left side"),
        (1.4, 1.518, {"immersion": -0.005}, "too low: use an oil whose index is that much higher"),
    ],
)
def test_following_the_advice_removes_the_aberration(na, n, faults, words):
    scope = dp.Microscope(na, 0.52, n)
    x, y, path = aberration(with_faults(scope, faults))
    modes = [oracle.zernike(j, np.hypot(x, y), np.arctan2(y, x)) for j in MODES]
    shifts = [1 + 0 * x, x, y, np.sqrt(n**2 - na**2 * (x**2 + y**2))]
    coefficients = np.linalg.lstsq(np.transpose(modes + shifts), path, rcond=None)[0]
    advice = dp.report.advice(made_up(zip(MODES, coefficients, strict=False), scope=scope))
    assert [item.kind for item in advice] == list(faults)
    assert share_left(scope, faults, follow(faults, advice)) < 0.1
    assert words in advice[-1].message and all("assumes" in item.assumption for item in advice)


def test_a_fitted_coverslip_gets_advice_too():
    scope = dp.Microscope(
        0.95, 0.52, 1.0, coverslip=dp.Coverslip(thickness=155, design_thickness=160)
    )
    (advice,) = dp.report.advice(
        made_up(scope=scope, values={"thickness": 155}, covariance=np.eye(1))
    )
    assert (advice.amount, advice.error) == pytest.approx((-5, 1), rel=0.01)
    assert "collar to 0.155" in advice.message and "now at 0.160" in advice.assumption


def test_no_advice_rests_on_noise_or_on_an_unreliable_fit():
    assert dp.report.advice(made_up({11: 0.02}))
    assert not dp.report.advice(made_up({11: 0.02}, error=0.01))
    assert not dp.report.advice(made_up({11: 0.02}, status="poor fit"))
