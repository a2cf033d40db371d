"""The files that diffpsf writes are valid for other programs, and those of old releases still open."""

import json
import os
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xmlschema
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

import diffpsf as dp
from diffpsf._atomic import atomic_write
from diffpsf.cli._cache import handle_cache_warning
from diffpsf.fitting._document import from_format_1, result_to_json

from .synthetic import distinct_voxels, write_imaris

SAVED = Path(__file__).parents[1] / "saved"
SPACING = (-0.25, 0.08, 0.065)
DELTA_PSF = dp.Stack(np.pad([[[1.0]]], 1), SPACING)
IDENTITY_SETTINGS = {"iterations": 1, "psf_shape": (3, 3, 3), "spacing": SPACING}
NAMES = ['Cy5 "far" <&>', "α\x01 \U0001f9ea"]


@pytest.fixture
def odd_channels(tmp_path):
    """Return an Imaris file with two oddly named channels, of which only the second has a wavelength."""
    import h5py

    with h5py.File(write_imaris(tmp_path / "a.ims", distinct_voxels(1, 2, 3)), "r+") as file:
        for c, name in enumerate(NAMES):
            file[f"DataSetInfo/Channel {c}"].attrs["Name"] = name
        file["DataSetInfo/Channel 0"].attrs["LSMEmissionWavelength"] = "0"
        file["DataSetInfo/Image"].attrs.update(
            RecordingDate="2024-03-01 10:00:00", MicroscopeMode="WideField"
        )
    return tmp_path / "a.ims"


def test_our_ome_tiff_is_valid(odd_channels, tmp_path):
    dp.deconvolve_file(odd_channels, tmp_path / "a.ome.tif", DELTA_PSF, **IDENTITY_SETTINGS)
    dp.write_stack(tmp_path / "b.ome.tif", distinct_voxels(3), SPACING)
    schema = xmlschema.XMLSchema(str(files("ome_types") / "ome-2016-06.xsd"), allow="local")
    for name in ("a.ome.tif", "b.ome.tif"):
        schema.validate(tifffile.tiffcomment(tmp_path / name))
    assert tifffile.imread(tmp_path / "a.ome.tif").shape == (2, 3, 6, 8)
    first, second = (dp.read_stack(tmp_path / "a.ome.tif", c) for c in (0, 1))
    assert (first.labels["channel"], second.labels["channel"]) == (NAMES[0], "α  \U0001f9ea")
    assert (first.wavelength, second.wavelength, second.spacing) == (None, 0.62, SPACING)
    assert (first.na, first.modality, first.labels["acquired"]) == (
        1.4,
        "widefield",
        "2024-03-01T10:00:00",
    )


def test_our_ome_zarr_opens_in_ome_zarr(odd_channels, tmp_path):
    dp.deconvolve_file(odd_channels, tmp_path / "a.ome.zarr", DELTA_PSF, **IDENTITY_SETTINGS)
    image = next(Reader(parse_url(tmp_path / "a.ome.zarr"))())
    assert image.metadata["channel_names"] == NAMES
    assert image.metadata["coordinateTransformations"][0][0]["scale"] == [1, 1, 0.25, 0.08, 0.065]
    np.testing.assert_allclose(image.data[0], distinct_voxels(1, 2, 3), atol=0.01)
    stack = dp.read_stack(tmp_path / "a.ome.zarr", 1)
    assert (stack.spacing, stack.wavelength, stack.na) == (SPACING, 0.62, 1.4)


@pytest.mark.parametrize(
    "name",
    ["stack-0.1.ome.tif", "stack-0.1.tif", "restored-0.1.ome.tif", "restored-0.1.ome.zarr.zip"],
)
@pytest.mark.filterwarnings("error::diffpsf.FileWarning")
def test_images_of_release_0_1_open(tmp_path, name):
    path = SAVED / name
    if name.endswith("zip"):
        shutil.unpack_archive(path, path := tmp_path)
    stack = dp.read_stack(path, 0)
    np.testing.assert_allclose(stack.data, distinct_voxels(3), atol=0.01)
    assert stack.spacing == pytest.approx(SPACING)
    if name.startswith("restored"):
        assert (stack.na, stack.wavelength, stack.labels["channel"]) == (1.4, 0.51, "GFP")


def test_a_table_of_release_0_1_opens():
    pupil, result = (
        dp.read_pupil(SAVED / "zernike-0.1.csv"),
        dp.load(SAVED / "result-format-1.json"),
    )
    assert dict(zip(pupil.modes, pupil.zernike, strict=True)) == pytest.approx(
        result.zernike, abs=1e-7
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_result_loads_after_an_editor_reformats_it(tmp_path, version, encoding):
    original = SAVED / f"result-format-{version}.json"
    text = json.dumps(
        json.loads(original.read_text()), sort_keys=True, indent=2, ensure_ascii=False
    )
    (tmp_path / "a.json").write_text(text, encoding, "replace", "\r\n")
    edited, result = dp.load(tmp_path / "a.json"), dp.load(original)
    assert list(edited.values.items()) == list(result.values.items())
    assert (
        json.loads(result_to_json(edited))["zernike_error"]
        == json.loads(original.read_text())["zernike_error"]
    )


def test_the_order_of_values_in_format_1_is_recovered():
    names = [
        "zernike[9]",
        "zernike[10]",
        "transmission_s[0]",
        "pixelwise[0,9,1]",
        "pixelwise[0,10,0]",
    ]
    names += ["tilt[x]", "tilt[y]", "depth", "na", "blur_variance[z]", "blur_variance[xy]"]
    names += [f"zernike[{j}]*y^{y}*x^{x}" for y, x in [(0, 1), (1, 0), (0, 2)] for j in (9, 10)]
    names += ["z_scale", "stack[0].drift[y]", "stack[0].drift[x]", "stack[0].flicker[2]"]
    names += [
        "stack[1].bleaching",
        "bead 2.z",
        "bead 2.log_photons",
        "bead 2.background",
        "bead 10.x",
    ]
    document = {
        "values": dict.fromkeys(sorted(names)),
        "pupil": {"modes": [9, 10], "amplitude_modes": []},
    }
    assert from_format_1(document)["value_names"] == names


def test_a_covariance_is_checked_before_it_is_unpacked(tmp_path):
    names = [f"v{i}" for i in range(10**5)]
    document = {"format": 2, "kind": "diffpsf fit", "covariance": [1], "value_names": names}
    (tmp_path / "a.json").write_text(json.dumps(document | {"values": dict.fromkeys(names, 0)}))
    with pytest.raises(dp.DamagedFileError, match="100000 values"):
        dp.load(tmp_path / "a.json")


def test_fringe_indices_past_36_are_ambiguous(tmp_path):
    (tmp_path / "a.csv").write_text("fringe,nm\n36,1\n37,2")
    with pytest.warns(dp.FileWarning, match="differ between programs"):
        modes = dp.read_pupil(tmp_path / "a.csv").modes
    assert [dp.zernike.noll_to_nm(j) for j in modes] == [(10, 0), (12, 0)]


def test_old_and_new_results_survive_a_file_that_is_held_open(tmp_path, monkeypatch):
    paths, replace = [tmp_path / name for name in "abc"], os.replace
    for path in paths:
        path.write_text("old")

    def as_on_windows(source, target):
        if paths[1] in (source, target):
            raise PermissionError(13, "in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with (
        pytest.raises(dp.BusyFileError, match=r"close it.*kept as"),
        atomic_write(paths, True) as drafts,
    ):
        for draft in drafts:
            draft.write_text("new")
    assert [path.read_text() for path in sorted(tmp_path.iterdir())] == ["old"] * 3 + ["new"] * 3


def test_a_cache_write_error_names_the_cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DIFFPSF_CACHE", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    message = handle_cache_warning(
        "Error writing persistent compilation cache entry for 'jit_f': OSError"
    )
    assert str(tmp_path) in message and handle_cache_warning("Another") == "Another"


@pytest.mark.slow
def test_a_truncated_cache_entry_is_replaced(tmp_path):
    env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {
        "DIFFPSF_CACHE": "cache"
    }
    optics = "--na 1.2 --wavelength 0.52 --n-immersion 1.33 --pixel 0.1 --z-step 0.2 --shape 3,9,9"
    command = [sys.executable, "-m", "diffpsf", "simulate", *optics.split(), "--overwrite"]
    subprocess.run(command, cwd=tmp_path, env=env, check=True, capture_output=True)
    entry = max((tmp_path / "cache").iterdir(), key=lambda path: path.stat().st_size)
    os.truncate(entry, 50)
    assert not subprocess.run(
        command, cwd=tmp_path, env=env, check=True, capture_output=True
    ).stderr
    assert entry.stat().st_size > 50


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="atheris has wheels for Linux only")
def test_a_short_fuzzing_run_finds_no_failure(tmp_path):
    # Through a shell, since a direct child inherits this worker's peak memory, which the fuzzer limits.
    command = [
        *("sh", "-c", '"$@"; exit $?', "sh"),
        sys.executable,
        "-m",
        "tests.files.fuzz",
        tmp_path / "corpus",
        "-runs=3000",
        "-seed=1",
    ]
    done = subprocess.run(
        command, cwd=SAVED.parents[1], capture_output=True, text=True, errors="replace"
    )
    assert done.returncode == 0 and "Done 3000 runs" in done.stderr, done.stderr[-3000:]
