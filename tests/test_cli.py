"""Tests of the command line. The `run` fixture returns a command's exit status and its output."""

import ast
import csv
import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import typer.main
import zarr

import diffpsf as dp
from diffpsf.cli import app
from diffpsf.cli._terminal import PYTHON_ARGUMENT, set_running_command, with_flag_names

from .beads import SPACING, WATER, camera_counts
from .oracle import rse
from .test_fit import TRUTH, bead_photons
from .test_measured import AIR085

OPTICS = "--na 1.2 --wavelength 520nm --n-immersion 1.33"
VOXELS = "--pixel 90nm --z-step 200nm"


def test_help_does_not_import_jax():
    for command in ([], ["fit"], ["simulate"]):
        call = [sys.executable, "-X", "importtime", "-m", "diffpsf", *command, "--help"]
        done = subprocess.run(call, capture_output=True, text=True, check=True)
        assert "Usage" in done.stdout and "typer" in done.stderr
        assert not re.search(r"\| +(jax|numpy)", done.stderr)


@functools.cache
def flags_of(*commands):
    group = typer.main.get_group(app)
    return {
        flag for name in commands for option in group.commands[name].params for flag in option.opts
    }


def arguments_in_messages(path):
    """Return the backticked Python arguments in a source file's strings, other than its docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    strings = [
        n for n in nodes if isinstance(n, ast.Constant | ast.JoinedStr) and n not in docstrings
    ]
    return {m["name"] for node in strings for m in PYTHON_ARGUMENT.finditer(ast.unparse(node))}


# The commands that print the messages of each part of the library. The most specific path counts.
COMMANDS_BY_PATH = {
    "": ["simulate", "fit", "deconvolve", "export"],
    "fitting/": ["fit"],
    "deconvolution/": ["deconvolve"],
    "io/": ["fit", "deconvolve", "train"],
    "jobs/": ["deconvolve"],
    "jobs/_write_spline": ["export"],
    "jobs/_export": ["export"],
    "jobs/_train": ["train"],
    "report/": ["fit"],
}
# No command can cause the messages in these parts, or those that name these arguments.
PYTHON_ONLY_PATHS = ("cli/", "napari/", "inference/", "parameters/")
PYTHON_ONLY_ARGUMENTS = {
    "imaging/": {"planes", "window"},
    "optics/": {"pixelwise"},
}


def test_every_argument_that_a_command_can_print_becomes_a_flag():
    root, translated, untranslated = Path(dp.__file__).parent, set(), set()
    all_flags = flags_of(*typer.main.get_group(app).commands)
    for path in root.rglob("*.py"):
        if (name := path.relative_to(root).as_posix()).startswith(PYTHON_ONLY_PATHS):
            continue
        exempt = [names for part, names in PYTHON_ONLY_ARGUMENTS.items() if name.startswith(part)]
        arguments = arguments_in_messages(path).difference(*exempt)
        for command in COMMANDS_BY_PATH[max(filter(name.startswith, COMMANDS_BY_PATH), key=len)]:
            set_running_command(flags_of(command), [])
            for argument in arguments:
                exists = set(with_flag_names(f"`{argument}=`").split(" and ")) <= all_flags
                (translated if exists else untranslated).add((command, argument))
    assert not untranslated
    assert {("fit", "max_steps"), ("deconvolve", "spacing"), ("export", "depth")} <= translated


@pytest.mark.parametrize(
    ("command", "text", "expected"),
    [
        ("fit", "Replace it with `overwrite=True`.", "Replace it with --overwrite."),
        ("fit", "Give `spacing=` or `z=`.", "Give --pixel and --z-step or --z-positions."),
        ("info", "To fit it, give `z=`", "To fit it, give --z-positions"),
        (
            "fit",
            '`modality="two-photon"`, `n_sample=1.33`',
            "--modality two-photon, --n-sample 1.33",
        ),
        ("deconvolve", "`psf_shape=(3, 5, 5)`", "--psf-shape 3,5,5"),
        ("simulate", "Leave out `depletion_masks=`.", "Leave out --depletion-mask."),
        ("info", "`overwrite=True`, axes=, na=1.4 and `diffpsf fit`", None),
    ],
)
def test_python_arguments_become_flags_and_other_text_stays(command, text, expected):
    set_running_command(flags_of(command), [])
    assert with_flag_names(text) == (expected or text)


def test_a_file_name_that_looks_like_an_argument_is_printed_as_it_is(run):
    status, text = run("info", "`axes=`.tif")
    assert status == 1 and "`axes=`.tif does not exist" in text


def test_simulate_writes_the_psf_with_its_voxel_size(run):
    status, _ = run(
        f"simulate {OPTICS} {VOXELS} --shape 3,16,17 --zernike 6=50nm --tilt 0.2deg,0 -o a.ome.tif"
    )
    scope = dp.Microscope(1.2, 0.52, 1.33, coverslip=dp.Coverslip(tilt=(np.radians(0.2), 0)))
    stack = dp.read_stack("a.ome.tif")
    assert (status, stack.spacing) == (0, SPACING)
    assert (
        rse(stack.data, dp.Polar(scope, dp.Grid((3, 16, 17), SPACING), dp.Pupil({6: 0.05}))())
        < 1e-12
    )


def test_simulate_centres_a_deep_psf(run):
    deep = "--na 1.4 --wavelength 520nm --n-immersion 1.518 --n-sample 1.33 --depth 30"
    _, text = run(f"simulate {deep} {VOXELS} --shape 21,15,15 --imagej -o a.tif")
    assert float(re.search(r"Focal shift.* z = (\S+) µm", text)[1]) > 1
    with tifffile.TiffFile("a.tif") as file:
        assert file.is_imagej and file.asarray().max(axis=(1, 2)).argmax() == 10


@pytest.mark.slow
def test_fit_leaves_out_what_a_mask_covers_and_notices_changed_files(run):
    stack, used = camera_counts(bead_photons()), np.ones(bead_photons().shape[1:], np.uint8)
    stack[:, :, 26], used[:, 26] = 3000, 0  # a bright column of the camera
    zarr.save_array("a.zarr", stack, zarr_format=3)
    tifffile.imwrite("used.tif", used)
    command = f"fit a.zarr --each {OPTICS} {VOXELS} --mask used.tif -o out"
    assert run(command)[0] == 0
    fit = dp.load("out/a")
    found = dict(zip(fit.pupil.modes, fit.pupil.zernike, strict=True))
    assert all(abs(found[j] - TRUTH.get(j, 0)) < 0.002 for j in range(5, 23))
    assert "done already" in run(command)[1]
    chunk = max((p for p in Path("a.zarr").rglob("*") if p.is_file()), key=os.path.getsize)
    for changed in (chunk, Path("used.tif")):
        before = changed.stat().st_mtime_ns
        os.utime(changed, ns=(before, before + 10**9))
        assert "other data" in run(command)[1]
        os.utime(changed, ns=(before, before))


def test_fit_writes_every_output_and_keeps_a_hostile_name_as_text(run, tmp_path, monkeypatch):
    name = "<b>=1+1.tif"
    dp.write_stack(name, camera_counts(bead_photons()), (0.2, 0.05, 0.05))
    status, text = run(f"fit {OPTICS} --pixel 90nm -o out", name)
    assert status == 0
    assert re.search(r"pixel +90 nm +from --pixel \(the file says 50 nm\)", text)
    assert re.search(r"z_step +200 nm +from the file", text)

    out = tmp_path / "out"
    saved = json.loads((out / "result.json").read_text())
    assert saved["converged"] and saved["zernike"]["8"] == pytest.approx(TRUTH[8], abs=1e-3)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;=1+1.tif" in page and "<b>" not in page
    assert page.index("Strehl ratio") < page.index("<img") and "tilted coverslip" in page
    assert page.count('src="data:image/png') == 5 and "http" not in re.sub(
        r"base64,[^\"]*", "", page
    )
    rows = list(csv.DictReader((out / "zernike.csv").read_text().splitlines()))
    assert {row["source"] for row in rows} == {name}
    np.testing.assert_allclose(
        dp.read_pupil(out / "zernike.csv").zernike, dp.load(out).pupil.zernike, atol=1e-7
    )
    psf = dp.read_stack(out / "psf.ome.tif")
    assert (
        rse(psf.data, dp.Polar(WATER, dp.Grid(psf.data.shape, psf.spacing), dp.Pupil(TRUTH))())
        < 1e-3
    )

    # Both the saved fit and its Zernike table can be rendered on another grid.
    assert run("simulate --fit out --pixel 50nm --shape 3,9,9 -o a.tif")[0] == 0
    assert (
        run(
            f"simulate {OPTICS} --pupil out/zernike.csv --pixel 50nm --z-step 0.2 --shape 3,9,9 -o b.tif"
        )[0]
        == 0
    )
    assert dp.read_stack("a.tif").spacing == (0.2, 0.05, 0.05)
    assert rse(dp.read_stack("a.tif").data, dp.read_stack("b.tif").data) < 1e-3

    # Neither a second run nor an interrupted one touches the results.
    before = {file.name: file.read_bytes() for file in out.iterdir()}
    assert "--overwrite" in run(f"fit {OPTICS} --pixel 90nm -o out", name)[1]

    def interrupt(path):
        path.write_bytes(b"half a file")
        raise KeyboardInterrupt

    monkeypatch.setattr("diffpsf._atomic.sync_to_disk", interrupt)
    assert run(f"fit {OPTICS} --pixel 90nm -o out --overwrite", name)[0] != 0
    assert {file.name: file.read_bytes() for file in out.iterdir()} == before


@pytest.mark.long
def test_an_unreliable_fit_exits_with_status_3_and_a_warning(run, tmp_path):
    np.save("a.npy", camera_counts(bead_photons()))
    status, text = run(f"fit a.npy {OPTICS} {VOXELS} --free none --nuisance none -o out")
    assert status == 3 and "Undecided: do not rely" in text
    assert 'class="verdict undecided"' in (tmp_path / "out" / "report.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"fit missing.tif {OPTICS}", "does not exist"),
        (f"fit empty.tif {OPTICS}", "is empty"),
        (f"fit cut.tif {OPTICS}", "truncated"),
        (f"fit nan.npy {OPTICS} {VOXELS}", "NaN"),
        (f"fit noise.tif {OPTICS}", "No bead found"),
        (f"fit nan.npy {OPTICS}", "Missing voxel size.*--pixel.*--z-step"),
        (f"fit plane.npy {OPTICS} {VOXELS}", "no z axis"),
        ("fit noise.tif --na 1.2", "Missing optics.*--wavelength.*--n-immersion"),
        ("fit noise.tif --na 1.2 --wavelength 520 --n-immersion 1.33", "did you mean 0.52"),
        ("fit noise.tif --na 1.4 --wavelength 520nm --n-immersion 1.33", "na=1.4 must be below"),
        (f"fit noise.tif {OPTICS} --pixel 20", "magnification"),
        (f"fit noise.tif {OPTICS} --pixel 3furlongs", "is not a length"),
        (f"fit noise.tif {OPTICS} --method best", "Choose from Polar"),
        (f"simulate {OPTICS} {VOXELS} --shape 90000,90000,90000", "too large"),
        (f"simulate {OPTICS} {VOXELS} --shape 9,9", "3 values"),
        (f"simulate {OPTICS} {VOXELS} --zernike 6=50", "did you mean 0.05"),
    ],
)
def test_bad_input_ends_with_a_short_message_and_no_output(run, tmp_path, command, message):
    noise = camera_counts(np.zeros((13, 40, 40)))
    dp.write_stack("noise.tif", noise, SPACING)
    (tmp_path / "empty.tif").touch()
    (tmp_path / "cut.tif").write_bytes((tmp_path / "noise.tif").read_bytes()[:30_000])
    np.save("nan.npy", np.where(noise > 160, np.nan, noise))
    np.save("plane.npy", noise[0])
    before = set(tmp_path.iterdir())
    status, text = run(command + (" -o out" if command.startswith("fit") else " -o new/out.tif"))
    assert status in (1, 2) and re.search(message, text) and len(text) < 900
    assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
def test_compare_lists_every_method(run, tmp_path):
    status, text = run(f"compare {OPTICS} {VOXELS} --shape 5,33,33 --zernike 6=30nm")
    assert status == 0 and (tmp_path / "compare.png").stat().st_size > 10_000
    assert (
        float(re.search(r"Polar +(\S+)", text)[1])
        < 1e-8
        < float(re.search(r"SPFFT +(\S+)", text)[1])
    )
    assert re.search(r"RichardsWolf +refused", text)


def test_info_on_measured_files(run, data):
    _, text = run("info --na 0.85 --wavelength 520nm", data(AIR085))
    assert "Z25 Y256 X256" in text and "finer detail than a 54 nm pixel" in text
    _, text = run("info", data("formats/cluster.nd2"))
    assert "2 channels" in text and re.search(r"na +0.95 +from the file", text)
    assert (
        "no z axis"
        in run("info", data("formats/181003_multi_pos_time_course_1_MMStack.ome.tif"))[1]
    )
    assert "Missing voxel size" in run(f"fit {OPTICS}", data("formats/z-series.ome.tif"))[1]


@pytest.mark.slow
def test_demo(run, tmp_path):
    status, text = run("demo")
    true, fitted = map(float, re.search(r"coma x +(\S+) +(\S+)", text).groups())
    assert status == 0 and fitted == pytest.approx(true, abs=1)
    assert {file.name for file in (tmp_path / "diffpsf-demo").iterdir()} == {
        "result.json",
        "psf.ome.tif",
        "zernike.csv",
        "beads.csv",
        "report.html",
        "fit.png",
    }


@pytest.mark.slow
def test_the_measured_air_objective(run, data):
    flags = "--na 0.85 --wavelength 520nm --n-immersion 1.0 --pixel 130nm --z-step 300nm -o out"
    status, text = run(f"fit {flags}", data(AIR085))
    assert status == 0 and "Warning" not in text
    found = {j: 1e3 * dp.load("out").zernike[j] for j in (6, 8, 11, 22)}
    assert found == pytest.approx({6: 12.8, 8: 23.3, 11: -23.0, 22: -25.3}, abs=6)


def _python_equivalents():
    """Map each line of flags to a function that computes the same PSF in Python."""
    grid, masks = dp.Grid((3, 9, 9), (0.2, 0.08, 0.08)), dp.masks
    water = dp.Microscope(1.2, 0.52, 1.33)

    def laser(wavelength, *masks):
        scope = dp.Microscope(1.2, wavelength, 1.33, polarization="circular")
        return dp.Polar(scope, grid, dp.Pupil(masks=masks))

    def masked():
        shapes = masks.Vortex(2), masks.TopHat(0.6, np.pi / 2), masks.GaussianFill(1.1)
        pupil = dp.Pupil({}, {4: -0.1}, (0.1, 0.02), (-0.2,), masks=shapes)
        return dp.Polar(water.with_polarization((1, 0.5j)), grid, pupil)()

    def layered():
        parts = {"layers": [dp.Layer(1.4, 2)], "dipole": dp.Dipole(np.pi / 4, 0.3)}
        parts |= {"design_n_immersion": 1.331, "working_distance": 100}
        scope = dp.Microscope(
            1.2, 0.52, 1.33, 1.38, 2, coverslip=dp.Coverslip(design_n=1.522), **parts
        )
        uneven = dp.Grid((9, 9), grid.spacing[1:], z=[-0.3, 0, 0.1])
        return dp.Polar(scope, uneven)((0.2, 0, 0.05), true_depth=True)

    def imaged():
        image = np.exp(2j * np.pi * np.arange(64).reshape(8, 8) / 256)
        model = dp.Polar(water, grid, dp.Pupil(pixelwise=image))
        return dp.Polychromatic(model, [0.5, 0.56], [2, 1])()

    def depleted():
        confocal = dp.Confocal(laser(0.488), dp.Polar(water, grid), 1, "square", (0.2, 0))
        return dp.STED(confocal, laser(0.6, masks.TopHat()), 5)()

    return {
        "--z-step 0.2 --pupil-mask vortex:2 --pupil-mask tophat:0.6,90deg --pupil-mask gaussian:1.1 "
        "--amplitude 4=-0.1 --transmission-s 0.1,0.02 --transmission-p -0.2 "
        "--polarization 1,0.5j": masked,
        "--z-positions -0.3,0,0.1 --n-sample 1.38 --depth 2 --layer 1.4,2um --dipole 45deg,0.3 "
        "--design-n-immersion 1.331 --working-distance 100 --design-coverslip-n 1.522 "
        "--position 200nm,0,50nm --true-depth": layered,
        "--z-step 0.2 --phase-image phase.tif --spectrum 500nm=2,560nm=1": imaged,
        "--z-step 0.2 --modality sted --excitation 488nm --depletion 600nm --sted-power 5 "
        "--pinhole-shape square --pinhole-offset 0.2,0 --depletion-mask tophat": depleted,
    }


@pytest.mark.slow
@pytest.mark.parametrize("number", range(4))
def test_simulate_matches_the_python_api(run, number):
    flags, expected = list(_python_equivalents().items())[number]
    dp.write_stack("phase.tif", np.arange(64, dtype=np.uint8).reshape(1, 8, 8), (1, 1, 1))
    usual = (
        "--na 1.2 --wavelength 520nm --n-immersion 1.33 --pixel 80nm --shape 3,9,9 --no-recentre"
    )
    status, text = run(f"simulate {usual} {flags}")
    assert status == 0, text
    assert dp.metrics.relative_square_error(dp.read_stack("psf.ome.tif").data, expected()) < 1e-9


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--pupil-mask donut", "like vortex:1"),
        ("--pupil-mask annulus:2", "between 0 and 1"),
        ("--layer 1.4", "an index and a thickness"),
        ("--pinhole-shape square", "no use for pinhole_shape"),
        ("--spectrum 500nm", "LENGTH=WEIGHT"),
    ],
)
def test_bad_optics_in_flags_are_explained(run, flags, words):
    usual = "--na 1.2 --wavelength 520nm --n-immersion 1.33 --pixel 80nm --z-step 0.2"
    status, text = run(f"simulate {usual} {flags}")
    assert status == 1 and words in text
