"""Confocal and two-photon beads, and modalities on the command line."""

import numpy as np
import pytest

import diffpsf as dp

from .beads import WATER, bead_image, camera_counts, wavefront_error
from .oracle import rse

TRUTH = {5: 0.025, 6: -0.03, 8: 0.035, 11: 0.02}
OPTICS = "--na 1.2 --wavelength 520nm --n-immersion 1.33"


@pytest.mark.filterwarnings("error::diffpsf.FitWarning")
@pytest.mark.long
@pytest.mark.compiles
@pytest.mark.parametrize("name", ["two-photon", "confocal"])
def test_aberrations_of_a_scanned_bead(name, tmp_path):
    wavelength, modality = (
        (0.92, name) if name == "two-photon" else (0.52, dp.Modality(name, 0.488))
    )
    grid = dp.Grid((21, 35, 35), np.array([0.3, 0.1, 0.1]) * wavelength)
    laser = dp.Microscope(
        1.2, 0.92 if name == "two-photon" else 0.488, 1.33, polarization="circular"
    )
    excitation, detection = (dp.SPCZT(scope, grid, dp.Pupil(TRUTH)) for scope in (laser, WATER))
    model = dp.TwoPhoton(excitation) if name == "two-photon" else dp.Confocal(excitation, detection)
    photons = np.asarray(model((0.1, 0.07, -0.12)))
    counts = camera_counts(3000 * photons / photons.max(), background=2)
    result = dp.fit(
        counts,
        dp.Microscope(1.2, wavelength, 1.33),
        grid.spacing,
        modality=modality,
        modes=range(5, 16),
    )
    assert wavefront_error(result, TRUTH) < 0.005
    result.save(tmp_path / "a.json")
    assert rse(dp.load(tmp_path / "a.json").psf(grid), model()) < 2e-3


@pytest.mark.slow
def test_an_undetermined_sign_is_reported():
    # The mask leaves only the planes in focus, where astigmatism of either sign looks the same.
    z = [-0.6, 0, 0, 0, 0.6]
    counts = camera_counts(
        2e4 * bead_image(WATER, {6: 0.05}, (5, 33, 33), (1, 0.09, 0.09), (0, 1.4, 1.5), z=z)
    )
    options = {"z": z, "mask": np.equal(z, 0), "modes": [6], "free": ["zernike"], "nuisance": ()}
    with pytest.warns(dp.FitWarning, match="sign undetermined: turning the even modes"):
        result = dp.fit(counts, WATER, (0.09, 0.09), pupil=dp.Pupil({6: 0.04}), **options)
    assert abs(result.zernike[6]) == pytest.approx(0.05, abs=0.005)


@pytest.mark.slow
def test_simulate_and_deconvolve_take_a_modality(run):
    flags, grid = (
        f"{OPTICS} --modality confocal --excitation 488nm --pinhole 0.7",
        dp.Grid((5, 13, 13), (0.15, 0.05, 0.05)),
    )
    assert run(f"simulate {flags} --pixel 50nm --z-step 150nm --shape 5,13,13 -o psf.tif")[0] == 0
    laser = dp.Microscope(1.2, 0.488, 1.33, polarization="circular")
    psf = dp.Confocal(dp.Polar(laser, grid), dp.Polar(WATER, grid), 0.7)()
    assert rse(dp.read_stack("psf.tif").data, psf) < 1e-10
    assert run(f"deconvolve psf.tif {flags} --psf-shape 5,13,13 --iterations 5 -o out.tif")[0] == 0
    assert rse(dp.read_stack("out.tif").data, dp.richardson_lucy(psf, psf, 5)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "two-photon",
        "ism --excitation 488nm",
        "4pi --excitation 488nm",
        "sted --excitation 488nm --depletion 592nm --sted-power 20",
        "light-sheet --excitation 488nm --sheet-waist 0.5",
    ],
)
def test_each_modality_is_sharper_than_widefield(run, flags):
    command = f"simulate {OPTICS} --pixel 30nm --z-step 100nm --shape 11,15,15"
    assert run(f"{command} -o wide.tif")[0] == run(f"{command} --modality {flags} -o a.tif")[0] == 0
    wide, sharp = (dp.read_stack(name).data for name in ("wide.tif", "a.tif"))
    assert (
        sharp.argmax() == wide.argmax()
        and sharp.sum() / sharp.max() < 0.8 * wide.sum() / wide.max()
    )
