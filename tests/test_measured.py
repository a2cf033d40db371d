"""Fits of public, measured bead stacks.

The baseline for the residuals is a vectorial reference fit with seven amplitude modes and a blur.
"""

import functools
import itertools

import numpy as np
import pytest

import diffpsf as dp

from .test_routine import check_widths
from .tiers import study

pytestmark = pytest.mark.long

AIR085 = "beads/air085/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif"
# The file, optics, spacing, further options, window (y0, x0, width) and the baseline's residual.
STACKS = {
    "air085": (AIR085, (0.85, 0.52, 1.0), (0.3, 0.13, 0.13), {}, (104, 107, 49), 0.089),
    "oil147": (
        "beads/oil147/bead180_oil.tif",
        (1.47, 0.596, 1.518),
        (0.1, 0.065, 0.065),
        {"bead_diameter": 0.18, "camera": dp.Camera(104.2, 0.52)},
        (0, 0, 31),
        0.086,
    ),
    "water100": (
        "beads/water100/WF_150ms.tif",
        (1.0, 0.51, 1.33),
        (0.1, 0.097, 0.097),
        {},
        (48, 45, 41),
        0.158,
    ),
}
CASES = ["air085", study("oil147"), study("water100")]


@functools.cache
def fit_whole_stack(name, path):
    """Return a stack's counts and the fit of all of them, which two tests share."""
    _, optics, spacing, options, _, _ = STACKS[name]
    counts = dp.read_stack(path).data
    return counts, dp.fit(counts, dp.Microscope(*optics), spacing, **options)


@pytest.mark.parametrize("name", CASES)
def test_residual_beats_the_baseline_also_on_held_out_planes(data, name):
    file, optics, spacing, options, (y, x, width), baseline = STACKS[name]
    counts, whole = fit_whole_stack(name, data(file))

    def residual(result, planes):
        box = np.s_[planes, y : y + width, x : x + width]
        return np.linalg.norm(result.predict()[box] - counts[box]) / np.linalg.norm(
            counts[box] - np.median(counts)
        )

    even = dp.fit(
        counts, dp.Microscope(*optics), spacing, mask=np.arange(len(counts)) % 2 == 0, **options
    )
    found = residual(whole, slice(None)), residual(even, slice(1, None, 2))
    print(f"{name}: {found[0]:.3f} on all planes, {found[1]:.3f} on the odd ones from the even")
    assert whole.converged
    assert max(found) < baseline


@pytest.mark.parametrize("name", CASES)
def test_half_the_planes_and_a_small_crop_agree_with_the_whole(data, name):
    file, optics, spacing, options, _, _ = STACKS[name]
    (counts, whole), scope = fit_whole_stack(name, data(file)), dp.Microscope(*optics)
    y, x = np.round(whole.beads[0].position[1:] / spacing[1:]).astype(int)
    parts = {
        "half": counts[len(counts) // 4 : -(len(counts) // 4)],
        "crop": counts[:, y - 9 : y + 10, x - 9 : x + 10],
    }
    fits = {"whole": whole} | {
        key: dp.fit(part, scope, spacing, **options) for key, part in parts.items()
    }
    values, errors = (
        {key: np.array([getattr(fit, kind)[j] for j in range(5, 23)]) for key, fit in fits.items()}
        for kind in ("zernike", "zernike_error")
    )
    for a, b in itertools.combinations(fits, 2):
        scores = abs(values[a] - values[b]) / np.hypot(errors[a], errors[b])
        median = 1e3 * np.median(errors[b])
        print(f"{name}, {a} and {b}: at most {scores.max():.1f} σ apart, median {median:.1f} nm")
        assert np.mean(scores > 3) <= 0.1 and median <= 4
    assert not whole.findings


@pytest.mark.study
def test_a_wrong_z_step_is_named(data):
    with pytest.warns(dp.FitWarning, match="z step looks like 0.30"):
        result = dp.fit(
            dp.read_stack(data(AIR085)).data, dp.Microscope(0.85, 0.52, 1.0), (0.375, 0.13, 0.13)
        )
    assert [finding.kind for finding in result.findings] == ["z_step"]


@pytest.mark.study
def test_a_light_sheet_is_named(data):
    counts = dp.read_stack(data("beads/sheet110/psf.tif")).data
    with pytest.warns(dp.FitWarning, match="light sheet"):
        result = dp.fit(counts, dp.Microscope(1.1, 0.52, 1.33), (0.1, 0.102, 0.102))
    assert result.findings[0].kind == "sectioning"


@pytest.mark.study
def test_wavefront_is_linear_in_the_deformable_mirrors_stroke(data):
    strokes, scope = np.array([-0.03, -0.015, 0, 0.015, 0.03]), dp.Microscope(1.2, 0.532, 1.333)
    stacks = (
        dp.read_stack(data(f"beads/mirror120/cropped_A_Poke_{stroke:.4f}.tif"))
        for stroke in strokes
    )
    fits = [dp.fit(stack, scope, (0.9, 0.08, 0.08)).zernike for stack in stacks]
    modes = np.array([[fit[j] for j in fits[0] if all(j in f for f in fits)] for fit in fits])
    r2 = 1 - np.polyfit(strokes, modes, 1, full=True)[1].sum() / np.sum(
        (modes - modes.mean(0)) ** 2
    )
    print(f"R² = {r2:.3f}")
    assert r2 > 0.97


def test_the_widths_in_a_measured_field_are_those_of_gaussians(data):
    stack, spacing = dp.read_stack(data("beads/field095/planes")), (0.3, 0.108, 0.108)
    options = {"bead_diameter": 0.2, "window": 31, "max_beads": 8, "modes": range(5, 23)}
    result = dp.fit(stack, dp.Microscope(0.95, 0.52, 1.0), spacing, **options)
    assert result.converged and len(result.beads) > 4
    check_widths(result.beads, stack.data, spacing)


@pytest.mark.study
def test_two_halves_of_a_field_agree_within_their_standard_errors(data):
    stack, scope = dp.read_stack(data("beads/field095/planes")), dp.Microscope(0.95, 0.52, 1.0)
    options = {"spacing": (0.3, 0.108, 0.108), "bead_diameter": 0.2, "window": 41}
    whole = dp.fit(stack, scope, **options)
    assert whole.converged and len(whole.beads) > 25
    check_widths(whole.beads[:8], stack.data, options["spacing"])
    # Each half takes every other bead from left to right, so that both halves span the field.
    centres = sorted(
        np.round(bead.position[:0:-1] / 0.108).astype(int).tolist() for bead in whole.beads
    )
    y, x = np.indices(stack.data.shape[1:])
    distance = np.array([np.hypot(x - cx, y - cy) for cx, cy in centres])
    halves = [
        (distance.argmin(axis=0) % 2 == half) & (distance.min(axis=0) < 20) for half in (0, 1)
    ]
    a, b = (dp.fit(stack, scope, mask=mask, **options) for mask in halves)
    scores = [
        (a.zernike[j] - b.zernike[j]) / np.hypot(a.zernike_error[j], b.zernike_error[j])
        for j in a.zernike.keys() & b.zernike.keys()
    ]
    print(
        f"{len(a.beads)} and {len(b.beads)} beads: differences are {np.std(scores):.2f} σ RMS, "
        f"at most {np.max(np.abs(scores)):.1f}"
    )
    assert np.sqrt(np.mean(np.square(scores))) < 1.5 and np.max(np.abs(scores)) < 3.5
