"""`result.json` restores a fit exactly, from this release and from every earlier one."""

import dataclasses
import json
import os
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import diffpsf as dp
from diffpsf.fitting._document import result_to_json

from .beads import SPACING, WATER, camera_counts
from .test_fit import bead_photons, default_fit
from .test_fit_any_model import SMALL, WithGhost

pytestmark = pytest.mark.iterates
FORMAT_1_FILE = Path(__file__).with_name("saved") / "result-format-1.json"


def test_a_saved_fit_is_restored_exactly(tmp_path):
    result = default_fit()
    result.save(tmp_path / "result.json")
    loaded = dp.load(tmp_path)
    assert result_to_json(loaded) == result_to_json(result)
    assert (loaded.zernike, loaded.zernike_error) == (result.zernike, result.zernike_error)
    assert eqx.tree_equal((loaded.microscope, loaded.pupil), (result.microscope, result.pupil))
    np.testing.assert_array_equal(loaded.covariance, result.covariance)
    np.testing.assert_array_equal(loaded.predict(), result.predict())
    assert loaded.provenance["inputs"][0]["shape"] == [13, 33, 33]


def test_every_kind_of_optics_and_camera_survives_saving(tmp_path):
    scope = dp.Microscope(
        1.3,
        0.6,
        1.5,
        1.4,
        1.0,
        (1, 0.5j),
        False,
        dp.Coverslip(tilt=(0.01, 0)),
        [dp.Layer(1.45, 3)],
        1.51,
        150,
        dp.Dipole(1.0, 2.0, 0.5),
    )
    scope = eqx.tree_at(lambda s: s.depth, scope, -scope.depth)
    image = np.exp(1j * np.random.default_rng(0).normal(size=(40, 40)))
    pupil = dp.Pupil(
        {5: 0.1}, {2: 0.1}, [0.1], [0.2, 0.3], image, [dp.masks.Vortex(-2), dp.masks.TopHat()]
    )
    stack = dataclasses.replace(
        default_fit().stacks[0],
        camera=dp.Camera(np.random.default_rng(0).normal(size=(50, 50)), 0.5, 1.0),
    )
    dataclasses.replace(default_fit(), microscope=scope, pupil=pupil, stacks=(stack,)).save(
        tmp_path / "a.json"
    )
    loaded = dp.load(tmp_path / "a.json")
    assert eqx.tree_equal((loaded.microscope, loaded.pupil), (scope, pupil))
    np.testing.assert_array_equal(loaded.camera.offset, stack.camera.offset)


def test_format_1_still_opens_and_predicts_its_stack():
    result = dp.load(FORMAT_1_FILE)
    assert result.converged and result.zernike[8] == pytest.approx(-0.04, abs=1e-3)
    saved, again = json.loads(FORMAT_1_FILE.read_text()), json.loads(result_to_json(result))
    beads = [bead | {"background_slope": [0, 0], "profile": None} for bead in saved["beads"]]
    assert again == saved | {
        "format": 3,
        "custom_model": None,
        "error_terms": {},
        "findings": [],
        "beads": beads,
        "value_names": list(saved["values"]),
    }
    np.testing.assert_allclose(result.predict(), 100 + 2 * (bead_photons() + 20), rtol=0.05)
    assert eqx.tree_equal(result.microscope, WATER) and result.stacks[0].pixel == SPACING[1:]
    assert result.provenance["inputs"][0]["dtype"] == camera_counts(bead_photons()).dtype.name


def test_format_2_loads_without_loss():
    path = FORMAT_1_FILE.with_name("result-format-2.json")
    result = dp.load(path)
    assert json.loads(result_to_json(result)) == json.loads(path.read_text()) | {
        "format": 3,
        "custom_model": None,
        "error_terms": {},
    }
    assert not result.converged and [finding.kind for finding in result.findings] == ["z_step"]
    assert result.findings[0].value == pytest.approx(SPACING[0], rel=0.03)
    # The background of that stack rose by 10 photons from left to right.
    left, right = result.predict()[6, 0, [0, -1]] - 2 * bead_photons()[6, 0, [0, -1]]
    assert right - left == pytest.approx(20, rel=0.1)


def test_files_are_replaced_only_when_asked_and_atomically(tmp_path, monkeypatch):
    path, result = tmp_path / "a.json", dp.load(FORMAT_1_FILE)
    path.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite"):
        result.save(path)

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", interrupt)
        with pytest.raises(KeyboardInterrupt):
            result.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    result.save(path, overwrite=True)
    assert dp.load(path).zernike == result.zernike


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:5000], "truncated"),
        (lambda text: "[1, 2]", "not a saved fit"),
        (lambda text: text.replace('"format": 1', '"format": 99'), "format 99.*Upgrade"),
        (lambda text: text.replace('"pupil"', '"iris"'), "missing or malformed"),
    ],
)
def test_damaged_and_unrelated_files_are_refused(tmp_path, change, message):
    (tmp_path / "a.json").write_text(change(FORMAT_1_FILE.read_text()))
    with pytest.raises(ValueError, match=message):
        dp.load(tmp_path / "a.json")


def test_format_3_loads_without_loss_with_its_model():
    path = FORMAT_1_FILE.with_name("result-format-3.json")
    result = dp.load(path)
    assert json.loads(result_to_json(result)) == json.loads(path.read_text())
    assert result.model.wavelengths.tolist() == pytest.approx([0.45, 0.52, 0.62])
    assert result.model.model.pupil.zernike[1] == pytest.approx(0.05, abs=1e-3)
    assert 0 < result.error_terms["photon noise"]["zernike[6]"] <= result.zernike_error[6] * 1.001

    path = FORMAT_1_FILE.with_name("result-format-3-own-class.json")
    result = dp.load(path, model=WithGhost(dp.Polar(WATER, SMALL), 0.0))
    assert json.loads(result_to_json(result)) == json.loads(path.read_text())
    assert result.model.share == 0.25 and result.model.direct.pupil.modes == tuple(range(5, 12))
