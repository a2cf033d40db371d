"""What a facility's scientist reads in the report, the summary and the trend, on made-up results."""

import dataclasses
import datetime
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import diffpsf as dp
from diffpsf.fitting._records import MeasuredBead, Rejected
from diffpsf.fitting._reported_widths import reported_widths
from diffpsf.fitting.detect._profile import Profile
from diffpsf.jobs._dates import date_in_paths
from diffpsf.metrics._focus import Focus
from diffpsf.report._assessment import assess
from diffpsf.report._batch import FileOutcome, summary_cells, summary_page, summary_rows
from diffpsf.report._fit_page import detail_sections, fit_page
from diffpsf.report._quality_control import bead_rows, width_rows
from diffpsf.report._trend import read_trend, trend_page, trend_rows, trend_verdict
from diffpsf.report._widths_verdict import widths_verdict

from . import oracle
from .beads import WATER
from .test_result_file import FORMAT_1_FILE

MODES, AMPLITUDE_MODES = range(5, 23), (4, 11, 22, 37)


@pytest.fixture(autouse=True)
def marechal(monkeypatch):
    """Spares the computation of a PSF, by taking the phase's Strehl ratio from its variance."""

    def focus_quality(scope, pupil):
        variance = np.sum(np.square(2 * np.pi / 0.52 * np.asarray(pupil.zernike)))
        return Focus(float(np.exp(-variance)), (0.71, 0.25, 0.25), (0.65, 0.24, 0.24))

    monkeypatch.setattr("diffpsf.report._verdict.focus_quality", focus_quality)


def profile(axial=0.8, r2=0.99):
    return Profile((1, 1, 1), (axial, 0.26, 0.25), (r2, 0.99, 0.99), 1.0, 10.0, 500.0)


def fitted(spherical=0.0, iris=1.0, error=2e-4, **widths):
    """Return a converged fit of one bead, whose pupil passes light up to the radius `iris`."""
    rho = np.sqrt((np.arange(400) + 0.5) / 400)
    amplitude = {
        j: np.mean((rho < iris) * oracle.zernike(j, rho, 0 * rho)) / iris**2
        for j in AMPLITUDE_MODES
    }
    zernike, stored = dict.fromkeys(MODES, 0.0) | {11: spherical}, dp.load(FORMAT_1_FILE)
    values = {f"zernike[{j}]": c for j, c in zernike.items()}
    values |= {f"bead 0.{axis}": 1.0 for axis in "zyx"}
    return dataclasses.replace(
        stored,
        microscope=WATER,
        pupil=dp.Pupil(zernike, amplitude),
        values=values,
        covariance=np.diag([error**2] * len(zernike) + [1e-6] * 3),
        beads=(dataclasses.replace(stored.beads[0], profile=profile(**widths)),),
    )


def measured(*profiles):
    """Return the widths of beads without a pupil."""
    beads = [
        MeasuredBead(0, np.array([1, 1 + i % 2, 0.5 + i / 2]), np.full(3, 1e-3), 500.0, one)
        for i, one in enumerate(profiles)
    ]
    fit = fitted()
    stack = dataclasses.replace(fit.stacks[0], camera=dp.Camera())
    return dp.BeadWidths(WATER, fit.modality, tuple(beads), (), (stack,), 0.0, fit.provenance)


def leading_word(page):
    """Return the outcome that leads a page, after checking that its colour and its word agree."""
    colour, word = re.search(r'</h1>\s*<div class="verdict (\w+)"><h2>(\w+):', page).groups()
    assert word == colour.capitalize()
    return colour


def trend_of(folder, *results):
    for month, result in enumerate(results, start=1):
        result.save(folder / f"2025-{month:02}" / "result.json")
    trend = read_trend(folder)
    page = trend_page(trend, {check.folder: "." for one in trend.values() for check, _ in one})
    return trend, trend_rows(trend, folder), page


@pytest.mark.parametrize(
    ("make", "outcome"),
    [
        (fitted, "pass"),
        (lambda: fitted(spherical=0.05), "fail"),
        (lambda: fitted(iris=0.85), "fail"),
        (lambda: fitted(spherical=0.035, error=0.006), "undecided"),
        (lambda: dataclasses.replace(fitted(), status="poor fit", message="Why."), "undecided"),
        (lambda: measured(profile()), "undecided"),
        (lambda: measured(profile(axial=2.0)), "fail"),
    ],
)
def test_one_word_leads_the_report_the_summary_and_the_trend(tmp_path, make, outcome):
    result = make()
    has_pupil = isinstance(result, dp.FitResult)
    verdict = dp.report.verdict(result) if has_pupil else widths_verdict(result)
    _, (check,), page = trend_of(tmp_path, result)
    # A resumed batch has only the saved result.
    batch = [FileOutcome(Path("a.tif"), "a", dp.load(tmp_path / "2025-01"))]
    (row,) = summary_rows(batch)
    pages = fit_page(result, verdict, []), summary_page(batch, [row]), page
    assert [*map(leading_word, pages), summary_cells(row)[0].lower()] == [outcome] * 4
    for one in (row, check):
        assert next(iter(one.items())) == ("verdict", outcome)
        assert verdict.headline.partition(": ")[2][1:] in one["reason"]
        if has_pupil and result.converged:
            assert one["strehl"] == pytest.approx(verdict.focus.strehl_ratio)
            assert one["effective_na"] == pytest.approx(result.effective_na)
        else:
            assert one.get("strehl") is None and one.get("effective_na") is None


def test_a_batch_does_not_pass_with_an_unread_file_or_colours_out_of_register():
    first = fitted()
    moved = dataclasses.replace(
        first.beads[0], position=np.add(first.beads[0].position, (0, 0, 0.4))
    )
    colours = dp.ChannelFit((first, dataclasses.replace(first, beads=(moved,))), (0, 1), {})
    assert [one.outcome for one in assess(colours)] == ["fail", "fail"]
    batch = [FileOutcome(Path("a"), "a", first), FileOutcome(Path("<b>"), "b", "It is <empty>.")]
    page = summary_page(batch, summary_rows(batch))
    assert leading_word(page) == "undecided" and "&lt;empty&gt;" in page and "<b>" not in page
    batch.append(FileOutcome(Path("c"), "c", colours))
    page = summary_page(batch, summary_rows(batch))
    assert "Fail: of 3 files, 1 fails, 1 is undecided and 1 passes." in page
    assert "out of register" in page


def test_the_trend_follows_an_objective_that_goes_bad_and_is_mended(tmp_path):
    bad = fitted(spherical=0.06, iris=0.85, axial=1.4, r2=0.9)
    trend, rows, page = trend_of(tmp_path, fitted(), fitted(), bad, fitted())
    assert [row["verdict"] for row in rows] == ["pass", "pass", "fail", "pass"]
    assert leading_word(page) == "pass" and "2025-04-01" in trend_verdict(trend)[1][1]
    assert [row["fwhm_z_nm"] for row in rows] == pytest.approx([800, 800, 1400, 800])
    assert [row["approximate_widths"] for row in rows] == ["", "", "z", ""] and "≈1400" in page
    assert rows[2]["effective_na"] == pytest.approx(0.85 * 1.2, abs=0.03)
    assert "width along z" in rows[2]["change"] and "effective NA" in rows[2]["change"]
    # Primary spherical aberration grows with the fourth power of the aperture.
    assert rows[2]["z11_nm"] == pytest.approx(60 * (rows[2]["effective_na"] / 1.2) ** 4, rel=1e-3)


def test_the_noisy_width_of_a_dim_bead_is_no_change(tmp_path):
    _, rows, _ = trend_of(tmp_path, *[measured(profile())] * 3, measured(profile(1.0, r2=0.7)))
    assert not any(row["flagged"] for row in rows)


def test_a_poor_gaussian_gives_a_marked_width_only_where_no_bead_counts():
    poor, noise = [profile(width, 0.9) for width in (1.3, 1.4, 1.9)], profile(0.1, 0.2)
    assert reported_widths(measured(*poor, profile())).fwhm[0] == 0.8
    assert np.isnan(reported_widths(measured(noise)).fwhm[0])
    endless = measured(profile(50.0, 0.7))
    assert reported_widths(endless).fwhm[0] == np.ptp(endless.stacks[0].z)
    result = measured(*poor, noise)
    verdict = widths_verdict(result)
    _, width, count, *_, word = width_rows(result, verdict)[2]
    assert width.startswith("≈1400") and (count, word) == ("3", "no good fit")
    assert [row["passes"] for row in bead_rows(result, verdict)] == [None] * 4
    details = detail_sections(result, np.ones(result.stacks[0].shape), None)
    page = fit_page(result, verdict, details)
    assert page.count("<img") == 2 and "≈1400" in page and "Strehl" not in page


def test_the_report_opens_with_one_measured_and_one_theoretical_width():
    result = fitted(spherical=0.05, axial=1.8)
    page = fit_page(result, dp.report.verdict(result), [])
    visible = re.sub(r"(?s)<details>.*?</details>", "", page)
    order = "Fail:", "Effective NA", "collar", "This assumes", "Leading aberrations", "Theory"
    assert sorted(order, key=visible.index) == list(order)
    assert (
        "<td>z</td><td>1800</td><td>1</td><td>850</td><td>2.12</td><td>2</td><td>fails" in visible
    )
    assert all(f"<td>{w}</td>" in page and f"<td>{w}</td>" not in visible for w in (650, 710))


@pytest.mark.parametrize("iris", [1.0, 0.8])
def test_no_phase_is_shown_where_no_light_passes(iris):
    result = fitted(spherical=0.05, iris=iris)
    ax = dp.report.plot_pupil(result).axes[0]
    wavefront, radius = ax.images[-1], result.effective_na / 1.2
    shown = wavefront.get_array().compressed()
    assert len(shown) / (np.pi * 75**2) == pytest.approx(radius**2, abs=0.02)
    assert wavefront.norm.vmax == pytest.approx(np.abs(shown).max())
    rms = float(re.search(r"(\d+) nm RMS", ax.get_title())[1])
    bars = dp.report.plot_zernike(result).axes[0]
    assert [rms, bars.patches[6].get_height()] == pytest.approx([50 * radius**4] * 2, abs=1)
    assert ("within NA" in bars.get_ylabel()) == (iris < 1)


@pytest.mark.parametrize("shape", [(200, 200), (30, 600), (600, 30)])
def test_no_label_of_the_bead_map_is_clipped(shape):
    height, width = (np.array(shape) - 1) * 0.09
    corners = [np.array([0, y, x]) for y in (0, height) for x in (0, width)]
    result = measured(profile())
    result = dataclasses.replace(
        result,
        rejected=tuple(Rejected(0, at, "too close to the edge: why") for at in corners),
        stacks=(dataclasses.replace(result.stacks[0], shape=(1, *shape), pixel=(0.09, 0.09)),),
    )
    figure = dp.report.plot_beads(result, np.ones((1, *shape)))
    FigureCanvasAgg(figure).draw()
    (ax,) = figure.axes
    frame = figure.bbox if shape[1] < shape[0] else ax.bbox
    assert len(ax.texts) == 5
    for label in ax.texts[1:]:
        assert all(frame.contains(*corner) for corner in label.get_window_extent().corners())


@pytest.mark.parametrize(
    ("paths", "date"),
    [
        (["60xW.tif", "/checks/2020-01-60xW"], "2020-01-01"),
        (["2020-01-20x.tif"], "2020-01-01"),
        (["2020_01_100x.tif"], "2020-01-01"),
        (["2020-02-63-oil.tif"], "2020-02-01"),
        (["2020-01-15_10x.tif"], "2020-01-15"),
        (["2020-01-15T0930.tif"], "2020-01-15"),
        (["beads_20200115093000.tif"], "2020-01-15"),
        (["15.01.2020_10_a.tif"], "2020-01-15"),
        (["2020.01.15.tif"], "2020-01-15"),
        (["qc/2020/03/15/60x/a.tif"], "2020-03-15"),
        (["qc/2020/03/10x/a.tif"], "2020-03-01"),
        (["D:\\2020-03\\Ti2\\oil\\a.tif", "/checks/a"], "2020-03-01"),
        (["a.tif", "/checks/2020-03/Ti2/oil/a"], "2020-03-01"),
        (["2020-01/a.tif", "/checks/2020-03/a"], "2020-01-01"),
        (["/since-2019-05/beads/a.tif", "/checks/2020-03"], "2020-03-01"),
        (["2048-99_2020-04.tif"], "2020-04-01"),
        (["2020/10x/2048-12bit.tif", "/20209999/120200115/20200399"], None),
    ],
)
def test_dates_in_paths(paths, date):
    found = date_in_paths(paths)
    assert (found and found[0]) == (date and datetime.datetime.fromisoformat(date))


def test_the_trend_uses_the_date_of_the_input_and_admits_that_of_the_fit(tmp_path):
    result = fitted()
    result.save(tmp_path / "a" / "result.json")
    result.provenance["inputs"][0]["file"] = "2020-02/Ti2/60xW.tif"
    result.save(tmp_path / "b" / "result.json")
    rows = trend_rows(trend := read_trend(tmp_path), tmp_path)
    assert [(row["result"], row["dated_by"]) for row in rows] == [("b", "name"), ("a", "fit")]
    assert "1 check is dated by the day of the fit" in trend_verdict(trend)[1][-1]
