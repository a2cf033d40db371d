"""The deconvolution network: its file, its training, and the optics that it refuses."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import diffpsf as dp
from diffpsf.deconvolution._psf_on_image import AcquisitionOptics
from diffpsf.deconvolution._refinement import fit_pupil_to_examples
from diffpsf.deconvolution.learned import _simulation
from diffpsf.jobs import _train_network

from .phantoms import camera_image, error_after_rescaling, random_cell, widefield_image
from .test_deconvolve_defaults import OIL, SPACING, simulated_cell

FORMAT_1 = Path(__file__).with_name("saved") / "network-format-1.npz"


def test_format_1_loads_and_saves_without_loss(tmp_path):
    network = dp.load_network(FORMAT_1)
    dp.save_network(tmp_path / "a.npz", network)
    with np.load(FORMAT_1) as saved, np.load(tmp_path / "a.npz") as again:
        assert all(np.array_equal(saved[name], again[name]) for name in saved)
    assert (network.spacing, float(network.microscope.na)) == (SPACING, pytest.approx(1.4))


def test_unrelated_and_truncated_files_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", np.array([{}], object))
    with pytest.raises(dp.FileError, match="is no diffpsf network"):
        dp.load_network(tmp_path / "a.npz")
    (tmp_path / "a.npz").write_bytes(FORMAT_1.read_bytes()[:9999])
    with pytest.raises(dp.DamagedFileError):
        dp.load_network(tmp_path / "a.npz")
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(FORMAT_1).namelist())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--pixel 100nm", "y step 0.08, not 0.1"),
        ("--wavelength 600nm", "wavelength 0.52, not 0.6"),
        ("--modality confocal --excitation 488nm", "widefield, not confocal"),
        ("--iterations 5", "leave out iterations"),
    ],
)
def test_a_network_is_refused_on_other_optics(run, flags, message):
    dp.write_stack("in.tif", np.ones((4, 12, 12)), SPACING)
    status, text = run(f"deconvolve in.tif {flags} --network", FORMAT_1)
    assert status == 1 and message in text


@pytest.mark.slow
@pytest.mark.iterates
def test_a_trained_network_beats_the_defaults_and_invents_nothing():
    (sample, light), network = simulated_cell(), dp.load_network(FORMAT_1)
    image = camera_image(light, 600)
    learned, classical = (dp.deconvolve(image, psf, SPACING).image for psf in (network, OIL))
    assert error_after_rescaling(learned, sample) < error_after_rescaling(classical, sample)
    noise = camera_image(light, 0)
    assert dp.deconvolve(noise, network, SPACING).image.max() < noise.max() - noise.mean()


@pytest.mark.long
@pytest.mark.compiles
def test_a_stopped_training_resumes(run, monkeypatch):
    monkeypatch.setattr(_simulation, "SIMULATED_SHAPE", (16, 40, 40))
    monkeypatch.setattr(_train_network, "_CHECKPOINT_SECONDS", 0)

    def stop(text, _):
        if text.startswith("Step 20:"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dp.train_network(OIL, SPACING, steps=40, checkpoint="a.npz.partial", progress=stop)
    command = (
        "train --na 1.4 --wavelength 0.52 --n-immersion 1.518 --pixel 80nm --z-step 0.2 -o a.npz"
    )
    assert "other settings" in run(f"{command} --steps 41")[1]
    start_steps, step = [], _train_network.train

    def counted(state, *rest):
        start_steps.append(state.steps)
        return step(state, *rest)

    monkeypatch.setattr(_train_network, "train", counted)
    assert run(f"{command} --steps 40")[0] == 0
    network = dp.load_network("a.npz")
    assert (start_steps, network.steps) == ([20], 40) and network.error < 1
    assert not Path("a.npz.partial").exists()


@pytest.mark.long
def test_examples_give_the_true_pupil():
    truth, sample = {6: 0.035, 8: -0.03, 11: 0.02}, random_cell(3, (24, 64, 64))
    image = camera_image(widefield_image(sample, OIL, SPACING, dp.Pupil(truth)), 3000)
    wrong = AcquisitionOptics(OIL, dp.Pupil({5: 0.03}), dp.Modality(), SPACING)
    pupil = fit_pupil_to_examples(wrong, [(image, sample)], lambda *_: None).pupil
    assert np.linalg.norm(pupil.zernike - np.array([truth.get(j, 0) for j in pupil.modes])) < 0.01
