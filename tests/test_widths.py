"""Measuring beads without a pupil: widths, their verdict and command, and large beads' offsets."""

import csv
import dataclasses
import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import fft

import diffpsf as dp
from diffpsf.cli._terminal import print_lines, print_table
from diffpsf.report._widths_verdict import widths_verdict

from .beads import SPACING, WATER, camera_counts
from .test_fit import bead_photons, default_fit

SAVED = Path(__file__).with_name("saved")
FLAGS = "--na 1.2 --n-immersion 1.33 --pixel 90nm --z-step 200nm"
GREEN = f"{FLAGS} --wavelength 520nm"
FWHM = np.array([0.7, 0.27, 0.25])
PLACES = np.array([[2.0, 1.8, 1.9], [2.1, 5.4, 2.3], [1.9, 3.3, 6.1]])


def gaussian_beads(fwhm=FWHM, places=PLACES, seed=0, peak=2000):
    axes = np.ogrid[:21, :80, :88]
    photons = 0
    for place in places:
        terms = zip(axes, SPACING, place, fwhm, strict=True)
        photons += peak * 0.5 ** sum((2 * (i * step - at) / w) ** 2 for i, step, at, w in terms)
    return camera_counts(photons, seed)


LARGE_SPACING, CENTRE = (0.4, 0.18, 0.18), np.array([7.7, 6.4, 6.6])


def large_bead(shift=(0, 0, 0), hollow=False, blur=(0.5, 0.2, 0.2), peak=150, background=5, seed=0):
    """An 8-bit stack of a 6 µm sphere or shell, from its Fourier transform and a Gaussian blur."""
    shape = (40, 72, 72)
    f = np.meshgrid(*map(fft.fftfreq, shape, LARGE_SPACING), indexing="ij", sparse=True)
    q = 2 * np.pi * np.sqrt(sum(axis**2 for axis in f)) + 1e-3
    outer, inner = ((np.sin(q * r) - q * r * np.cos(q * r)) / q**3 for r in (3, 2.7))
    terms = zip(f, blur, CENTRE + shift, strict=True)
    transfer = np.exp(sum(-2 * (np.pi * s * k) ** 2 - 2j * np.pi * k * at for k, s, at in terms))
    image = np.maximum(fft.ifftn((outer - hollow * inner) * transfer).real, 0)
    counts = np.random.default_rng(seed).poisson(peak * image / image.max() + background)
    return np.minimum(counts, 255).astype(np.uint8)


@pytest.fixture(scope="module")
def widths():
    return dp.measure_widths(gaussian_beads(), WATER, SPACING)


def test_widths_and_positions_are_those_of_the_beads(widths):
    assert widths.status == "widths only" and len(widths.beads) == 3
    np.testing.assert_allclose(widths.fwhm, FWHM, rtol=0.03)
    for bead in widths.beads:
        miss = bead.position - PLACES[np.linalg.norm(PLACES - bead.position, axis=1).argmin()]
        assert (np.abs(miss) < 4 * bead.position_error).all() and bead.position_error.max() < 0.005


@pytest.mark.iterates
def test_the_widths_are_those_that_the_full_fit_reports():
    found = dp.measure_widths(camera_counts(bead_photons()), WATER, SPACING)
    assert [bead.profile for bead in found.beads] == [bead.profile for bead in default_fit().beads]


@pytest.mark.parametrize("modality", ["widefield", "two-photon", dp.Modality("confocal", 0.488)])
def test_nothing_is_compiled(modality, caplog):
    scope = dp.Microscope(1.2, 0.92 if modality == "two-photon" else 0.52, 1.33)
    with jax.log_compiles():
        found = dp.measure_widths(gaussian_beads(), scope, SPACING, modality=modality)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(found.fwhm, FWHM, rtol=0.03)


@pytest.mark.parametrize(
    ("scale", "diameter", "start"),
    [
        ((1, 1, 1), 0, "Undecided: the widths pass"),
        ((1, 1, 1.6), 0.1, "Fail: the FWHM along x"),
        ((1.5, 1.6, 1.6), 0.5, "Undecided: beads of 0.5 µm are too large"),
        ((0.45, 1, 1), 0, "Undecided: do not rely"),
    ],
)
def test_widths_can_fail_an_objective_but_not_pass_it(scale, diameter, start):
    counts = gaussian_beads(FWHM * scale, PLACES[:1])
    judged = widths_verdict(dp.measure_widths(counts, WATER, SPACING, bead_diameter=diameter))
    assert judged.headline.startswith(start) and start.lower().startswith(judged.outcome)


def test_a_saturated_bead_gives_no_verdict():
    counts = np.minimum(gaussian_beads(places=PLACES[:1], peak=20_000), 4095)
    found = dp.measure_widths(counts, WATER, SPACING)
    assert not found.converged and "saturated" in found.message


def test_widths_are_saved_and_restored(widths, tmp_path):
    widths.save(tmp_path / "result.json")
    assert dp.load(tmp_path)._to_json() == widths._to_json()
    released = dp.load(SAVED / "widths-format-1.json")
    assert json.loads(released._to_json()) == json.loads(
        (SAVED / "widths-format-1.json").read_text()
    )
    np.testing.assert_allclose(released.fwhm, FWHM, rtol=0.03)
    (tmp_path / "result.json").write_text(dataclasses.replace(widths, beads=())._to_json())
    with pytest.raises(dp.DamagedFileError):
        dp.load(tmp_path)


def test_small_beads_give_the_offsets_between_colours():
    shift = np.array([0.13, -0.05, 0.21])
    stacks = [gaussian_beads(), gaussian_beads(1.15 * FWHM, PLACES + shift, 1, 600)]
    found = dp.measure_channels(stacks, WATER, SPACING, wavelengths=[0.52, 0.6])
    assert (np.abs(found.offsets[1] - shift) < 4 * found.offset_errors[1]).all()
    assert found.offset_errors.max() < 0.01


def test_the_command_writes_widths_that_give_no_psf(run):
    np.save("a.npy", gaussian_beads())
    status, text = run(f"fit a.npy {GREEN} --widths-only -o out")
    headline = "Undecided: the widths pass; run the fit without --widths-only to decide"
    assert status == 0 and text.lstrip().startswith(headline)
    assert {path.name for path in Path("out").iterdir()} == {
        "beads.csv",
        "report.html",
        "result.json",
    }
    assert headline in Path("out/report.html").read_text("utf-8")
    rows = list(csv.DictReader(Path("out/beads.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["fwhm_x_nm"]) for row in rows] == pytest.approx([250] * 3, rel=0.03)
    assert run("trend out")[0] == 0
    for command in ("deconvolve a.npy --psf out -o b.tif", "export out --for deconwolf -o b.tif"):
        status, text = run(command)
        assert status == 1 and "pupil" in text and "PSF" in text
    status, text = run(f"fit a.npy {GREEN} --widths-only --free tilt --zernike 5=10nm")
    assert status == 1 and "no use for --free, --zernike" in text


def test_a_full_fit_replaces_widths_but_widths_replace_a_fit_only_if_asked(run, monkeypatch):
    def fit(*_, **__):
        raise ValueError("The pupil's fit has begun.")

    monkeypatch.setattr(dp, "fit", fit)
    np.save("a.npy", gaussian_beads(places=PLACES[:1]))
    command = f"fit a.npy {GREEN} --each -o out"
    assert run(f"{command} --widths-only")[0] == 0
    assert "done already" in run(f"{command} --widths-only")[1]
    assert "has begun" in run(f"{command} --free zernike")[1]
    assert "other flags" in run(f"{command} --microscope other")[1]

    shutil.copy(SAVED / "result-format-3.json", "out/a/result.json")
    Path("out/a/zernike.csv").touch()
    command = f"fit a.npy {GREEN} --widths-only -o out/a"
    assert run(command)[0] == 1 and isinstance(dp.load("out/a"), dp.FitResult)
    assert run(f"{command} --overwrite")[0] == 0 and not Path("out/a/zernike.csv").exists()


@pytest.mark.parametrize("no_colour", ["", "1"])
def test_the_verdict_is_coloured_on_a_terminal(no_colour, monkeypatch, capsys):
    for name, value in {"TERM": "xterm", "NO_COLOR": no_colour, "FORCE_COLOR": "1"}.items():
        monkeypatch.setenv(name, value) if value else monkeypatch.delenv(name, raising=False)
    print_lines("Fail: too wide.", "Passengers", "a.tif: Pass: \x1b[32m")
    print_table([("Pass", "a"), ("Undecided", "b")], align="<<")
    codes = re.findall(r"\x1b\[1;(\d+)m(\w+)", capsys.readouterr().out)
    assert codes == ([] if no_colour else [("31", "Fail"), ("32", "Pass"), ("33", "Undecided")])


SHIFT = np.array([0.37, -0.23, 0.11])


@pytest.mark.parametrize(
    ("second", "planes"),
    [
        ({"peak": 900}, slice(None)),  # saturated
        ({"hollow": True, "blur": (0.8, 0.3, 0.3)}, slice(None)),
        ({"peak": 8, "background": 30}, slice(None)),
        ({"hollow": True, "peak": 500}, slice(8, 25)),  # cut off on one side
        ({"peak": 400}, slice(15, 26)),  # and on both
    ],
)
def test_a_large_bead_gives_unbiased_offsets(second, planes):
    stacks = [large_bead()[planes], large_bead(SHIFT, seed=1, **second)[planes]]
    stacks[1][:, [15, 20, 55], [30, 58, 44]] = 255  # hot pixels
    found = dp.fit_channels(stacks, WATER, LARGE_SPACING, wavelengths=[0.52, 0.6])
    assert [channel.status for channel in found.channels] == ["large beads"] * 2
    assert not found.channels[1].findings
    assert (np.abs(found.offsets[1] - SHIFT) < 3 * found.offset_errors[1]).all()
    assert found.offset_errors.max() < 0.07


def test_several_large_beads_are_paired():
    def field(shift, seed):
        beads = [
            large_bead(shift + np.array([0, 0.4 * i, 0]), peak=200 / (1 + i), seed=seed + i)
            for i in range(3)
        ]
        return np.concatenate(beads, axis=2)

    stacks = [field(0 * SHIFT, 0), field(SHIFT, 3)]
    found = dp.measure_channels(
        stacks, WATER, LARGE_SPACING, wavelengths=[0.52, 0.6], bead_diameter=6
    )
    assert len(found.registrations[1].pairs) == 3
    np.testing.assert_allclose(found.offsets[1], SHIFT, atol=0.02)


def test_a_large_bead_whose_equator_is_missing_has_no_z_offset():
    stacks = [large_bead()[:17], large_bead(SHIFT)[:17]]
    found = dp.fit_channels(stacks, WATER, LARGE_SPACING, wavelengths=[0.52, 0.6], bead_diameter=6)
    assert not found.converged and "cut off" in found.channels[0].message
    assert found.offset_errors[1, 0] > 3


def test_a_large_object_among_small_beads_is_not_taken_for_the_bead():
    counts = np.concatenate(
        [large_bead(), np.random.default_rng(1).poisson(5, (40, 72, 72))], axis=2
    )
    z, y, x = np.ogrid[:40, :72, :144]
    for row in (15, 35, 55):
        counts = counts + 200 * np.exp(-((z - 20) ** 2 + (y - row) ** 2 + (x - 120) ** 2) / 2)
    assert not dp.measure_widths(counts, WATER, LARGE_SPACING).large_beads


@pytest.mark.parametrize("flags", ["", "--widths-only --bead-diameter 6um"])
def test_the_command_takes_a_file_for_each_colour_of_a_large_bead(flags, run):
    np.save("a.npy", large_bead(hollow=True))
    np.save("b.npy", large_bead(SHIFT, peak=600))
    flags += " --na 1.2 --n-immersion 1.33 --pixel 180nm --z-step 400nm"
    status, text = run(f"fit a.npy --wavelength 520nm {flags}")
    assert status == 1 and "too large" in text and "--wavelengths" in text
    status, text = run(f"fit a.npy b.npy --wavelengths 520nm,600nm {flags} -o out")
    assert status == 0 and "no verdict on the objective" in text
    np.testing.assert_allclose(dp.load("out").offsets[1], SHIFT, atol=0.02)


@pytest.mark.long
def test_a_measured_large_bead(data):
    stacks = [dp.read_stack(data(f"beads/colours6um/{c}.tif")) for c in ("blue", "green", "red")]
    found = dp.fit_channels(stacks, dp.Microscope(1.4, 0.52, 1.518), wavelengths=[0.45, 0.52, 0.6])
    # The centroids of the voxels above half the maximum are an independent, rougher measure.
    centroids = [np.argwhere(s.data > s.data.max() / 2).mean(0) * s.spacing for s in stacks]
    np.testing.assert_allclose(found.offsets, np.array(centroids) - centroids[0], atol=0.13)
    assert [finding.kind for finding in found.channels[0].findings] == ["z_step"]
