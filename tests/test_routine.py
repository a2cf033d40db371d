"""An imaging facility's quality control: chromatic offsets, bead widths, batches and trends."""

import csv
import dataclasses
import datetime
import functools
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import diffpsf as dp
from diffpsf.fitting._routine_check import focal_surface
from diffpsf.io._source import ChannelMetadata
from diffpsf.io.writers._tiff import OutputHeader, write_ome
from diffpsf.jobs._changes import describe_changes
from diffpsf.jobs._history import BeadCheck

from .beads import SPACING, WATER, camera_counts
from .test_fit import bead_photons, default_fit
from .test_result_file import FORMAT_1_FILE

pytestmark = pytest.mark.iterates
SHAPE, COLOURS = (21, 150, 200), (0.46, 0.52, 0.61)
PUPILS = ({5: 0.02, 11: 0.015}, {7: -0.02, 11: -0.01}, {6: 0.025, 8: 0.015})
OFFSETS, MAGNIFICATION_EXCESS = (
    np.array([[0, 0, 0], [0.08, 0.03, -0.02], [0.2, -0.04, 0.06]]),
    (0, 0, 1e-3),
)
POSITIONS = np.array([(2 + 0.01 * x, y, x) for y in (3.1, 10.2) for x in (3.0, 8.9, 14.7)])
FLAGS = "--na 1.2 --n-immersion 1.33 --pixel 90nm --z-step 200nm"
HOSTILE_LABEL = "=1+1<img src=x onerror=\"document.title='run'\">"


@functools.cache
def colour(c, beads=6):
    """Return the expected photons of channel `c`, with its own pupil, offset and magnification."""
    grid = dp.Grid(SHAPE, SPACING)
    corner = np.array([grid.z[0], grid.y[0], grid.x[0]])
    centre = (np.array(SHAPE) - 1) / 2 * SPACING
    positions = (
        POSITIONS + OFFSETS[c] + MAGNIFICATION_EXCESS[c] * (POSITIONS - centre) * (0, 1, 1) + corner
    )
    model = dp.Polar(
        dp.Microscope(1.2, COLOURS[c], 1.33), grid, dp.Pupil(PUPILS[c]), integrate_pixels=True
    )
    model = model.with_room(position=(0.5, 4, 7))
    return 2e4 * np.maximum(sum(np.asarray(model(position)) for position in positions[:beads]), 0)


def check_colours(found):
    np.testing.assert_allclose(found.offsets, OFFSETS, atol=0.005)
    np.testing.assert_allclose(found.magnifications - 1, MAGNIFICATION_EXCESS, atol=3e-4)
    for fit, truth in zip(found.channels, PUPILS, strict=True):
        assert max(abs(fit.zernike[j] - truth.get(j, 0)) for j in range(5, 23)) < 0.0015


@pytest.mark.long
def test_a_missing_bead_and_bleed_through_do_no_harm():
    photons = [colour(0), colour(1, 5) + 0.05 * colour(0), colour(2) + 0.05 * colour(1, 5)]
    stacks = [
        dp.Stack(camera_counts(p, c), SPACING, wavelength=COLOURS[c]) for c, p in enumerate(photons)
    ]
    found = dp.fit_channels(stacks, WATER, window=33, modes=range(5, 23))
    check_colours(found)
    assert [len(one.pairs) for one in found.registrations] == [6, 5, 6]


@pytest.fixture
def browser(tmp_path):
    """Return a function that prints a page to PDF in Chromium, and returns the loaded page's DOM."""
    program = os.environ.get("DIFFPSF_BROWSER") or shutil.which("chromium")
    if program is None:
        pytest.skip("install Chromium, or name it in DIFFPSF_BROWSER")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += f"disable-component-update disable-sync user-data-dir={tmp_path / 'profile'}"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def show(page):
        command, pdf = [program, *(f"--{flag}" for flag in flags.split())], tmp_path / "page.pdf"
        for action in (f"--print-to-pdf={pdf}", "--dump-dom"):
            done = subprocess.run(
                [*command, action, Path(page).resolve().as_uri()],
                capture_output=True,
                check=True,
                timeout=90,
            )
        assert 1 <= pdf.read_bytes().count(b"/Type /Page\n") <= 6
        return done.stdout.decode()

    return show


@pytest.mark.long
def test_a_multichannel_file_from_fit_to_trend(run, browser):
    shadows = 200 - 0.2 * np.minimum(colour(0), 900)
    planes = [
        camera_counts(one, c)
        for c, one in enumerate([*map(colour, range(3)), 0 * shadows, 30 * shadows])
    ]
    channels = [ChannelMetadata(HOSTILE_LABEL, w) for w in (*COLOURS, 0.7, 0.55)]
    header = OutputHeader(
        (1, 5, *SHAPE), SPACING, channels, 1.2, 1.33, {"objective": HOSTILE_LABEL}
    )
    write_ome(Path("=a<b>.ome.tif"), np.concatenate(planes), "u2", header)
    flags = "--each --date 2026-03-31 --max-offset 0.4 --window 33 --modes 5-22"
    status, text = run(f"fit =a<b>.ome.tif {flags} -o out")
    found = dp.load("out/=a<b>")
    assert status == 0 and "empty" in found.skipped[3] and "brightfield" in found.skipped[4], text
    check_colours(found)
    assert (np.abs(found.offsets - OFFSETS) <= 4 * found.offset_errors + 1e-9).all()
    assert [pair.in_register for pair in found.pairs] == [True, True, False]
    assert focal_surface(found.channels[0])["tilt x"][0] == pytest.approx(10, abs=1)

    assert run("trend out")[0] == 0
    for page in ("summary", "trend", "=a<b>/report", "=a<b>/channel-1/report"):
        shown = browser(f"out/{page}.html")
        assert "<img src=" not in shown and "<b>" not in shown and "&lt;" in shown
        # The optics pass in every channel, but two of the colours are out of register.
        assert f"<h2>{'Pass' if 'channel' in page else 'Fail'}: " in shown
    for name in ("summary", "trend", "=a<b>/beads"):
        rows = list(csv.reader(Path(f"out/{name}.csv").read_text().splitlines()))
        assert len(rows) == 1 + (18 if "beads" in name else 3)
        assert not any(cell.startswith("=") for row in rows for cell in row)

    header = header._replace(shape=(1, 3, *SHAPE), channels=channels[:3])
    write_ome(Path("cells.tif"), np.concatenate(planes[:3]), "u2", header)
    settings = "--iterations 15 --psf-shape 15,21,21 --background 140"
    assert run(f"deconvolve cells.tif --psf out/=a<b> --align {settings}")[0] == 0
    cores = [
        dp.read_stack("deconvolved.ome.tif", c).data[5:18, 26:44, 25:43].astype(float) ** 2
        for c in range(3)
    ]
    centres = [
        np.indices(core.shape).reshape(3, -1) @ core.ravel() / core.sum() * SPACING
        for core in cores
    ]
    assert np.ptp(centres, axis=0) == pytest.approx(0, abs=0.03)


def gaussian_width(line, step):
    at = np.arange(len(line)) * step
    start = line.min(), np.ptp(line), at[line.argmax()], 2 * step

    def gaussian(x, floor, height, middle, width):
        return floor + height * 2 ** -((2 * (x - middle) / width) ** 2)

    return abs(optimize.curve_fit(gaussian, at, line.astype(float), start)[0][3])


def check_widths(beads, counts, spacing):
    """Compare the beads' widths with independent Gaussian fits through their brightest voxels."""
    for bead in beads:
        z, y, x = bead.profile.voxel
        lines = (
            counts[:, y, x],
            counts[z, max(y - 12, 0) : y + 13, x],
            counts[z, y, max(x - 12, 0) : x + 13],
        )
        np.testing.assert_allclose(bead.fwhm, list(map(gaussian_width, lines, spacing)), rtol=0.05)


def test_the_widths_are_those_of_gaussians_through_the_raw_bead():
    check_widths(default_fit().beads, camera_counts(bead_photons()), SPACING)
    shape = default_fit().beads[0].profile
    assert shape.voxel == np.unravel_index(bead_photons().argmax(), bead_photons().shape)
    assert min(shape.r2) > 0.95 and 0.8 < shape.asymmetry <= 1 and shape.signal_to_background > 3


@pytest.mark.parametrize(
    ("modality", "axial", "lateral"),
    [
        ("widefield", 713, 189),
        ("confocal", 461, 178),
        ("spinning-disk", 558, 189),
        ("two-photon", 328, 138),
    ],
)
def test_the_theoretical_widths_match_metroloj_qc(modality, axial, lateral):
    widths = dp.metrics.facility_fwhm(modality, 1.4, 1.518, 0.52, 0.488)
    assert 1e3 * np.array(widths) == pytest.approx((axial, lateral, lateral), abs=0.6)


@pytest.mark.slow
def test_one_bad_file_stops_no_other_and_a_rerun_skips_what_is_done(run):
    for name in ("a/beads.npy", "b/beads.npy"):
        Path(name).parent.mkdir()
        np.save(name, camera_counts(bead_photons()))
    np.save("dark.npy", camera_counts(0 * bead_photons()))
    Path("cut.tif").write_bytes(b"II*\0")
    command = f"fit a/beads.npy dark.npy cut.tif b/beads.npy --each {FLAGS} --wavelength 520nm"
    status, text = run(command)
    assert status == 1 and "No bead found" in text and "truncated" in text
    assert sorted(p.parent.name for p in Path().rglob("report.html")) == ["a-beads", "b-beads"]
    summary, again = Path("diffpsf-fit/summary.csv").read_text(), run(command)[1]
    assert again.count("done already") == 2
    assert Path("diffpsf-fit/summary.csv").read_text() == summary
    verdicts = [row["verdict"] for row in csv.DictReader(summary.splitlines())]
    own = dp.report.verdict(dp.load("diffpsf-fit/a-beads")).outcome
    assert verdicts == [own, "undecided", "undecided", own]
    assert re.search(rf"{own.capitalize()} +a/beads.npy", again)
    assert run(f"{command} --max-axial 1")[1].count("with other flags") == 2


def months(seed, scatter, event):
    """Yield a year of monthly results, with 30 nm more coma in the months listed in `event`."""
    rng = np.random.default_rng(seed)
    for month in range(12):
        values = {f"z{j}": (10 + rng.normal(0, scatter), 1.0) for j in range(5, 12)}
        values |= {f"fwhm_{axis}": (250 * rng.normal(1, 0.02), 1.0) for axis in "zyx"}
        values["z7"] = (values["z7"][0] + 30 * (month in event), 1.0)
        yield BeadCheck(datetime.datetime(2026, month + 1, 1), "", Path(), "", values)


@pytest.mark.parametrize("scatter", [1, 4])
@pytest.mark.parametrize("event", [(8, 9, 10, 11), (8,), ()])
def test_the_month_of_a_change_is_flagged_and_no_other(scatter, event):
    flags = [describe_changes(list(months(seed, scatter, event))) for seed in range(10)]
    right = [[m for m, found in enumerate(one) if found] == list(event[:1]) for one in flags]
    assert sum(right) >= 9
    assert not event or "coma changed by" in flags[right.index(True)][8][0]


@pytest.mark.slow
def test_a_trend_of_format_1_results(run):
    saved = json.loads(FORMAT_1_FILE.read_text())
    for month in range(1, 7):
        (folder := Path(f"checks/2025-{month:02}")).mkdir(parents=True)
        saved["pupil"]["zernike"][0] += 0.04 * (month == 5)
        (folder / "result.json").write_text(json.dumps(saved))
    Path("checks/result.json").write_text("{")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda text, *_, **__: print(text))
        status, text = run("trend checks")
    assert status == 0 and "left out" in text and text.count("Changed:") == 1
    assert "Changed: 2025-05-01" in text and "astigmatism changed by 40 nm" in text


def test_channels_format_1_opens(tmp_path):
    shutil.copy(FORMAT_1_FILE.with_name("channels-format-1.json"), tmp_path / "channels.json")
    first = dp.load(FORMAT_1_FILE)
    moved = [dataclasses.replace(b, position=b.position + OFFSETS[2]) for b in first.beads]
    first.save(tmp_path / "channel-0/result.json")
    dataclasses.replace(first, beads=tuple(moved)).save(tmp_path / "channel-2/result.json")
    found = dp.load(tmp_path)
    assert found.numbers == (0, 2) and "brightfield" in found.skipped[1]
    np.testing.assert_allclose(found.offsets, OFFSETS[::2], atol=1e-6)
    np.testing.assert_allclose(
        json.loads((tmp_path / "channels.json").read_text())["maps"],
        [one.matrix for one in found.registrations],
        atol=1e-6,
    )
