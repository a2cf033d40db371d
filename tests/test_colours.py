"""Pairing beads between colours, the verdict on their registration, and aligning images."""

import dataclasses
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import diffpsf as dp
from diffpsf.deconvolution._decisions import PASS_THROUGH
from diffpsf.deconvolution._tiles import Tiling
from diffpsf.deconvolution._volume import LazyVolume, whole_region
from diffpsf.fitting._records import FittedStack, MeasuredBead, Rejected
from diffpsf.fitting._widths import BeadWidths
from diffpsf.io._source import ChannelMetadata
from diffpsf.io.writers._tiff import OutputHeader, write_ome
from diffpsf.jobs._align_file import align_file
from diffpsf.numerics._remap import remap
from diffpsf.report._channels import channels_lines, channels_outcome, channels_page

from .test_result_file import FORMAT_1_FILE

SPACING, SHAPE, NOISE = (0.25, 0.5, 0.5), (8, 121, 121), 0.005
CENTRE = np.array([30.0, 30.0])


def turn(degrees, magnification=1.0, mirror=(1, 1)):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return magnification * np.array([[cos, sin], [-sin, cos]]) * mirror


CAMERAS = {  # the linear map of (y, x), and its description
    "shifted": (turn(0), ""),
    "mirrored in x": (turn(0, 1, (1, -1)), "mirrored left to right"),
    "mirrored in y": (turn(0, 0.98, (-1, 1)), "mirrored top to bottom"),
    "quarter turn": (turn(90), "rotated by 90.0° clockwise"),
    "slight turn": (turn(-2, 1.01), "rotated by 2.0° anticlockwise"),
    "all at once": (
        turn(37, 1.2, (-1, 1)),
        "mirrored top to bottom and then rotated by 37.0° clockwise",
    ),
}


def scattered(count, seed=0):
    points = np.random.default_rng(seed).uniform(-25, 25, (4 * count, 2))
    crowded = np.tril(np.linalg.norm(points[:, None] - points, axis=-1) < 1.2, -1).any(1)
    return points[~crowded][:count]


def colour(places, wavelength, z=1.0, rejected=(), noise=NOISE):
    """Return beads measured at these (y, x) in µm from the field's centre."""
    rng = np.random.default_rng(int(1e3 * wavelength))
    positions = np.insert(places + CENTRE, 0, z, axis=1) + rng.normal(0, NOISE, (len(places), 3))
    beads = tuple(MeasuredBead(0, p, np.full(3, noise), 1.0, diameter=4.0) for p in positions)
    spots = tuple(Rejected(0, np.array([z, *(p + CENTRE).round(1)]), "surplus") for p in rejected)
    stack = FittedStack(SHAPE, np.arange(SHAPE[0]) * SPACING[0], SPACING[1:], dp.Camera(), 0)
    scope = dp.Microscope(1.2, wavelength, 1.33)
    return BeadWidths(scope, dp.Modality(), beads, spots, (stack,), 0.0, {"inputs": [{}]})


def two_colours(first, second, dz=0.0, noise=NOISE):
    channels = colour(first, 0.52, noise=noise), colour(second, 0.61, 1 + dz, noise=noise)
    return dp.ChannelFit(channels, (0, 1), {})


@pytest.mark.parametrize("count", [6, 40])
@pytest.mark.parametrize("camera", CAMERAS)
def test_beads_are_paired_however_the_camera_is_mounted(camera, count):
    (linear, words), places, shift = CAMERAS[camera], scattered(count), np.array([4.0, -9.0])
    missing = count // 5
    colours = two_colours(places[missing:], (places @ linear.T + shift)[::-1], dz=0.3)
    found = colours.registrations[1]
    assert len(found.pairs) == count - missing and found.orientation == words and not found.note
    truth = np.block([[0.3, 0, 0], [shift[:, None], linear - np.eye(2)]])
    assert (abs(found.matrix - truth) < 4 * found.errors).all()
    assert colours.magnifications[1] == pytest.approx(abs(np.linalg.det(linear)) ** 0.5, abs=1e-3)
    assert colours.pairs[0].in_register is False and channels_outcome(colours) == "fail"


def test_unrelated_beads_give_no_offset():
    for seed, count in enumerate([2, 3, 5, 8, 20, 100]):
        colours = two_colours(scattered(count, seed), scattered(count, seed + 10))
        assert np.isnan(colours.offsets[1]).all() and channels_outcome(colours) == "undecided"
        assert "No match was found" in colours._pairing_warnings[0]


@pytest.mark.parametrize("shift", [(1.0, 7.0), (0.0, 5.0), (0.1, 0.1)])
def test_a_regular_pattern_is_ambiguous_unless_it_stays_in_place(shift):
    grid = 5.0 * np.indices((4, 4)).reshape(2, -1).T - 9
    found = two_colours(grid, grid + shift).registrations[1]
    assert "ambiguous" in found.note and len(found.pairs) == (16 if max(shift) < 1 else 0)


@pytest.mark.parametrize(
    ("count", "shift", "warning"),
    [(1, 0.2, None), (2, 0.2, None), (2, 2.0, None), (1, 3.0, "in doubt"), (1, 9.0, "unknown")],
)
def test_one_or_two_beads(count, shift, warning):
    places = scattered(count)
    colours = two_colours(places, places + np.array([0, shift]))
    assert [warning in text for text in colours._pairing_warnings] == [True] * bool(warning)
    expected = np.nan if warning == "unknown" else shift
    np.testing.assert_allclose(colours.offsets[1, 2], expected, atol=0.02)


def test_rejected_spots_help_to_pair_the_few_that_were_measured():
    first = scattered(12)
    second = first @ turn(20).T + 3
    green = colour(first[:3], 0.52, rejected=first[3:])
    red = colour(second[2:5], 0.61, rejected=[*second[:2], *second[5:]])
    found = dp.ChannelFit((green, red), (0, 1), {}).registrations[1]
    assert found.pairs.tolist() == [[2, 0]] and np.degrees(found.rotation) == pytest.approx(
        20, abs=0.2
    )
    red = colour(second[3:5], 0.61, rejected=[*second[:3], *second[5:]])
    assert "max_beads" in dp.ChannelFit((green, red), (0, 1), {})._pairing_warnings[0]


@pytest.mark.parametrize(
    ("shift", "noise", "grades", "outcome"),
    [
        (0.05, NOISE, ("good", "good"), "pass"),
        (0.05, NOISE, ("good", "undecided"), "undecided"),
        (0.05, NOISE, ("fair", "unreliable"), "fail"),
        (0.5, NOISE, ("good", "good"), "fail"),
        (0.23, 0.05, ("good", "good"), "undecided"),
        (0.29, 0.05, ("good", "good"), "undecided"),
    ],
)
def test_the_page_leads_with_the_worst_outcome(shift, noise, grades, outcome, monkeypatch):
    monkeypatch.setattr("diffpsf.report._channels.picture", lambda *_: "")
    colours = two_colours(scattered(6), scattered(6) + np.array([0, shift]), noise=noise)
    verdicts = [dp.report.Verdict(grade, "", None, []) for grade in grades]
    headline = channels_lines(colours, verdicts)[0]
    assert headline.startswith(f"{outcome.capitalize()}: ")
    assert f'class="verdict {outcome}"><h2>{headline}' in channels_page(colours, verdicts)


def voxel_map(linear, shift, shape):
    matrix = np.block([[shift[0], 0.002, 0], [np.array(shift[1:])[:, None], linear - np.eye(2)]])
    matrix[:, 0] -= matrix[:, 1:] @ (np.array(shape[1:]) - 1) / 2
    return matrix


@pytest.mark.parametrize("camera", CAMERAS)
def test_resampling_conserves_light_and_keeps_a_flat_field_flat(camera):
    linear, shape = CAMERAS[camera][0], (7, 31, 35)
    shift, whole = voxel_map(linear, (0.4, -0.3, 1.5), shape), whole_region(shape)
    point = np.zeros(shape)
    point[3, 12, 20] = 1
    moved = remap(point, shift, whole, whole)
    assert moved.min() == 0 and moved.sum() == pytest.approx(1, abs=1e-6)
    centre = np.array(ndimage.center_of_mass(moved))
    np.testing.assert_allclose(centre + shift @ (1, *centre[1:]), (3, 12, 20), atol=0.15)
    flat = remap(np.ones(shape), shift, whole, whole)[1:-1, 9:-9, 11:-11]
    np.testing.assert_allclose(flat, abs(np.linalg.det(linear)), rtol=1e-5)


def test_resampling_blurs_less_than_linear_interpolation_and_whole_steps_are_exact():
    x, whole = np.arange(21.0), whole_region((1, 1, 21))
    spot, shift = np.exp(-((x - 10) ** 2) / 2)[None, None], np.zeros((3, 3))
    shift[2, 0] = 0.5
    moved = remap(spot, shift, whole, whole)[0, 0]
    assert np.average((x - 9.5) ** 2, weights=moved) < 1.1  # Linear interpolation gives 1.25.
    shift[2, 0] = 2
    assert (remap(spot, shift, whole, whole)[..., :-2] == spot.astype("f4")[..., 2:]).all()


@pytest.mark.parametrize("camera", ["mirrored in x", "all at once"])
def test_aligned_tiles_agree_with_the_whole(camera):
    shape = (24, 70, 60)
    volume = LazyVolume.of(np.random.default_rng(0).random(shape))
    solver = PASS_THROUGH.solver._replace(shift=voxel_map(CAMERAS[camera][0], (1.6, 9, -5), shape))
    whole = solver.restore_whole(volume, np.zeros(0))
    tiling = Tiling(shape, (9, 24, 25), (11, 26, 27))
    for tile in map(tiling.tile, range(tiling.number_of_tiles)):
        core = solver.restore_tile(volume, tiling, tile, np.zeros(0))
        np.testing.assert_allclose(core, whole[tile.core], atol=1e-5)


def write_image(path, data, emissions=(0.52, 0.61), spacing=SPACING):
    channels = [ChannelMetadata(f"dye {c}", emission) for c, emission in enumerate(emissions)]
    header = OutputHeader(data.shape, spacing, channels, 1.2, 1.33, {"objective": "60x"})
    write_ome(Path(path), data.reshape(-1, *data.shape[-2:]), data.dtype, header)


def save(colours, folder):
    for number, channel in zip(colours.numbers, colours.channels, strict=True):
        channel.save(Path(folder, f"channel-{number}/result.json"))
    Path(folder, "channels.json").write_text(colours._to_json())


def mirrored_beads():
    return two_colours(scattered(9), scattered(9) * (1, -1) + (1.25, 2.0), dz=0.125)


@pytest.mark.parametrize(("planes", "name"), [(8, "out.ome.tif"), (1, "out.ome.zarr")])
def test_align_overlays_the_colours_of_a_time_series(run, planes, name):
    save(mirrored_beads(), "beads")
    data, z = np.full((2, 2, planes, *SHAPE[1:]), 100, "u2"), planes // 2
    for t in range(2):
        data[t, 0, z, 40 + t, 30] += 4000
        data[t, 1, z : z + 2, 42 + t : 44 + t, 94] += 1000 if planes > 1 else 2000
    write_image("in.ome.tif", data)
    status, text = run(f"align in.ome.tif --beads beads -o {name}")
    assert status == 0 and "mirrored left to right" in text and "left the frame" in text, text
    assert "Warning" not in text and sorted(os.listdir()) == ["beads", "in.ome.tif", name]
    for t in range(2):
        green, red = (dp.read_stack(name, channel=c, time=t) for c in range(2))
        assert (green.data == data[t, 0]).all() and red.wavelength == pytest.approx(0.61)
        assert red.spacing[1:] == SPACING[1:] and red.labels["objective"] == "60x"
        # The border has the background where anything was recorded, and is 0 elsewhere.
        assert np.isin(np.round(red.data[:, 60:] / 100), (0, 1)).all() and not red.data[:, -1].any()
        spot = red.data[:, 35:46, 25:36] - np.median(red.data)
        assert spot.sum() == pytest.approx(4000, rel=0.002)
        np.testing.assert_allclose(ndimage.center_of_mass(spot), (z, 5 + t, 5), atol=0.05)
    assert "aligned already" in run(f"align {name} --beads beads -o twice.tif")[1]


def test_align_writes_each_position_and_keeps_unmeasured_voxels(tmp_path):
    data = np.ones((2, 2, 3, *SHAPE[1:]), "f4")
    data[1, 1, :, 60, 60] = np.nan
    np.save(tmp_path / "in.npy", data)
    files = tmp_path / "in.npy", tmp_path / "out.ome.tif"
    with pytest.warns(UserWarning, match="states no wavelength"):
        done = align_file(*files, mirrored_beads(), spacing=SPACING, axes="MCZYX")
    assert [one.output.name for one in done] == ["out-scene-0.ome.tif", "out-scene-1.ome.tif"]
    kept = (1 - 0.5 / 3) * (1 - 2.5 / 121) * (1 - 4 / 121)
    assert done[0].light_lost == pytest.approx([0, 1 - kept], abs=0.01)
    counts = [np.isnan(dp.read_stack(one.output, channel=1).data).sum() for one in done]
    assert counts[0] == 0 and 3 <= counts[1] <= 27


@pytest.mark.parametrize(
    ("emissions", "spacing", "side", "message"),
    [
        ((0.52, 0.7), SPACING, 121, "is at 700 nm, but is moved as the nearest beads, at 610 nm"),
        ((0.52, 0.61), (0.25, 1.0, 1.0), 61, "pixels of 1000 × 1000 nm, but the beads had 500"),
        ((0.52, 0.61), SPACING, 60, "has 60 × 60 pixels, but the beads had 121 × 121"),
    ],
)
def test_align_warns_if_the_beads_do_not_suit(tmp_path, emissions, spacing, side, message):
    write_image(tmp_path / "in.tif", np.ones((1, 2, 2, side, side), "u2"), emissions, spacing)
    with pytest.warns(UserWarning, match=message):
        align_file(tmp_path / "in.tif", tmp_path / "out.tif", mirrored_beads())


def test_align_takes_pupil_fits_and_matches_channels_by_wavelength(tmp_path):
    green = dp.load(FORMAT_1_FILE)
    step = np.array([0, 0, 2 * green.stacks[0].pixel[1]])
    beads = tuple(dataclasses.replace(b, position=b.position + step) for b in green.beads)
    red = dataclasses.replace(green, beads=beads, microscope=green.microscope.at_wavelength(0.7))
    data = np.zeros((1, 2, 1, *green.stacks[0].shape[1:]), "u2")
    data[..., 9, 9] = 1
    emissions = 0.7, float(green.microscope.wavelength)
    write_image(tmp_path / "in.tif", data, emissions, (None, *green.stacks[0].pixel))
    with warnings.catch_warnings(action="error"):
        align_file(
            tmp_path / "in.tif", tmp_path / "out.tif", dp.ChannelFit((green, red), (0, 1), {})
        )
    moved = [dp.read_stack(tmp_path / "out.tif", channel=c).data[0, 9] for c in range(2)]
    assert moved[0][7] == pytest.approx(1) and moved[1][9] == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("align in.tif --beads beads -o in.tif --overwrite", "replace the image itself"),
        ("align planes --beads beads -o planes/1.tif --overwrite", "replace the image itself"),
        ("align in.tif --beads beads -o planes/1.tif", "exists already"),
        ("align in.tif --beads in.tif", "Run `diffpsf fit in.tif` first"),
        ("align in.tif --beads beads/channel-0", "only one colour"),
        ("align in.tif --beads unrelated", "No match was found"),
        ("deconvolve in.tif --psf beads --align", "without fitting a pupil"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(run, command, message):
    save(mirrored_beads(), "beads")
    save(two_colours(scattered(3, 1), scattered(3, 2)), "unrelated")
    write_image("in.tif", np.ones((1, 2, 2, 9, 9), "u2"))
    for z in range(3):
        dp.write_stack(f"planes/{z}.tif", np.ones((1, 9, 9)), SPACING)
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    status, text = run(command)
    assert status == 1 and message in text, text
    assert before == {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
