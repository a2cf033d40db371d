"""Freeing the microscope's own parameters, and fitting engineered PSFs."""

import numpy as np
import pytest

import diffpsf as dp

from .beads import (
    SCALAR_TIRF,
    SPACING,
    TIRF,
    TIRF_SPACING,
    WATER,
    bead_image,
    camera_counts,
    double_helix,
    engineered_bead_image,
    tetrapod,
    wavefront_error,
)
from .oracle import rse
from .tiers import study

pytestmark = pytest.mark.filterwarnings("error::diffpsf.FitWarning")
long, compiles = pytest.mark.long, pytest.mark.compiles
SHAPE, POSITION = (15, 37, 37), (1.4, 1.6, 1.7)
OIL = dp.Microscope(1.45, 0.6, 1.518)


def water_objective(**glass):
    return dp.Microscope(1.2, 0.52, 1.33, coverslip=dp.Coverslip(design_thickness=170, **glass))


def oil_objective_at_depth(depth, n_sample=1.33):
    return dp.Microscope(1.25, 0.52, 1.518, n_sample, depth)


def bead_counts(scope, spacing=SPACING, pupil=None):
    return camera_counts(3e4 * bead_image(scope, {}, SHAPE, spacing, POSITION, pupil=pupil))


@long
@compiles
def test_half_a_degree_of_coverslip_tilt_is_recovered():
    result = dp.fit(
        bead_counts(water_objective(tilt=np.radians([0.4, -0.3]))),
        water_objective(),
        SPACING,
        free=("tilt",),
    )
    assert np.linalg.norm(np.degrees(result.microscope.coverslip.tilt) - [0.4, -0.3]) < 0.02
    assert 0 < np.degrees(result.errors["tilt[x]"]) < 0.005


@long
@compiles
@pytest.mark.parametrize(
    ("truth", "start", "name", "value"),
    [
        (water_objective(thickness=176), water_objective(), "thickness", 176),
        (oil_objective_at_depth(6), oil_objective_at_depth(0), "depth", 6),
        (oil_objective_at_depth(6, 1.38), oil_objective_at_depth(6), "n_sample", 1.38),
        (dp.Microscope(1.14, 0.52, 1.33), WATER, "na", 1.14),
    ],
)
def test_a_physical_parameter_is_recovered_within_4_standard_errors(truth, start, name, value):
    result = dp.fit(bead_counts(truth), start, SPACING, free=[name])
    assert abs(result.values[name] - value) < 4 * result.errors[name] < 0.04 * value


@long
@compiles
def test_the_z_step_is_recovered():
    result = dp.fit(bead_counts(WATER, (0.22, 0.09, 0.09)), WATER, SPACING, free=["z_step"])
    assert result.values["z_scale"] == pytest.approx(1.1, abs=0.005)
    assert result.beads[0].position[0] == pytest.approx(POSITION[0], abs=0.01)


@long
@compiles
def test_s_and_p_transmission_are_recovered():
    pupil = dp.Pupil(transmission_s=[-0.1], transmission_p=[-0.4])
    start = dp.Pupil(transmission_s=[0.0], transmission_p=[0.0])
    scope = dp.Microscope(1.2, 0.52, 1.33, polarization="x")
    result = dp.fit(
        bead_counts(scope, pupil=pupil), scope, SPACING, free=["transmission"], pupil=start
    )
    assert float(result.pupil.transmission_s[0]) == pytest.approx(-0.1, abs=0.04)
    assert float(result.pupil.transmission_p[0]) == pytest.approx(-0.4, abs=0.04)


@long
@pytest.mark.parametrize(
    ("truth", "start", "name"),
    [
        (water_objective(tilt=(0.005, 0)), water_objective(), "tilt"),
        (oil_objective_at_depth(4), oil_objective_at_depth(3), "depth"),
    ],
)
def test_degenerate_parameters_are_named(truth, start, name):
    with pytest.warns(dp.FitWarning, match=f"degenerate.*zernike and {name}"):
        result = dp.fit(bead_counts(truth), start, SPACING, free=("zernike", name))
    assert result.status == "degenerate"
    mode = 8 if name == "tilt" else 11
    assert abs(result.zernike[mode]) < 4 * result.zernike_error[mode]
    assert result.zernike_error[mode] > 0.001


@long
@pytest.mark.parametrize(
    "zernike", [{6: 0.15}, {6: 0.25, 12: -0.15}], ids=["astigmatic", "tetrapod"]
)
def test_engineered_psfs_at_default_settings(zernike):
    spacing = (0.15, 0.1, 0.1)
    photons = bead_image(OIL, zernike, (31, 65, 65), spacing, (2.3, 3.2, 3.1), fine=(72, 160))
    result = dp.fit(camera_counts(3e4 * photons), OIL, spacing)
    assert len(result.beads) == 1
    assert wavefront_error(result, zernike) < 0.002


@long
@pytest.mark.parametrize(("scope", "stride"), [(SCALAR_TIRF, 2), study(TIRF, 1)])
def test_a_double_helix_with_the_pixelwise_pupil(scope, stride):
    photons = 5e4 * engineered_bead_image(double_helix, scope)[::stride]
    spacing = np.multiply(TIRF_SPACING, (stride, 1, 1))
    result = dp.fit(camera_counts(photons), scope, spacing, free=["pixelwise"])
    assert result.beads[0].chi2 < 1.05
    assert rse(result.predict() - 140, 2 * photons) < 2e-3
    assert 0 < result.errors["pixelwise[0,12,12]"] < 0.5


@long
@pytest.mark.parametrize(("scope", "side", "stride"), [(SCALAR_TIRF, 14, 2), study(TIRF, 24, 1)])
def test_a_pixelwise_fit_of_a_tetrapod_names_a_wrong_z_step(scope, side, stride):
    counts = camera_counts(3e4 * engineered_bead_image(tetrapod, scope)[::stride])
    spacing = np.multiply(TIRF_SPACING, (1.2 * stride, 1, 1))
    flat = dp.Pupil(pixelwise=np.ones((side, side), complex))
    with pytest.warns(dp.FitWarning, match="z step looks like"):
        result = dp.fit(counts, scope, spacing, free=["pixelwise"], pupil=flat)
    # A free pupil absorbs a little of the wrong z step, so the step comes out about 3% long.
    assert result.findings[0].value == pytest.approx(stride * TIRF_SPACING[0], rel=0.05)
