"""Whole fits of beads that the default model misses in a known way, which must not bias the result."""

import numpy as np
import pytest

import diffpsf as dp
from diffpsf.fitting.beads._specification import standard_model, with_beads_on_coverslip

from .beads import SPACING, WATER, bead_image, camera_counts
from .test_fit import POSITION, SHAPE, TRUTH

pytestmark = pytest.mark.filterwarnings("error::diffpsf.FitWarning")


@pytest.mark.long
def test_a_mode_beyond_the_default_ones_is_found_and_fitted():
    truth = TRUTH | {79: -0.035}
    result = dp.fit(
        camera_counts(3e4 * bead_image(WATER, truth, SHAPE, SPACING, POSITION)), WATER, SPACING
    )
    for j in (*range(5, 23), 79):
        assert abs(result.zernike[j] - truth.get(j, 0)) < min(4 * result.zernike_error[j], 0.003)


@pytest.mark.long
def test_a_stopped_down_objective_fails_with_its_true_na():
    light = bead_image(dp.Microscope(1.09, 0.52, 1.33), {8: 0.01}, SHAPE, SPACING, POSITION)
    result = dp.fit(camera_counts(2e4 * light), WATER, SPACING)
    assert result.effective_na == pytest.approx(1.09, abs=0.01) and result.microscope.na == WATER.na
    verdict = dp.report.verdict(result)
    assert verdict.outcome == "fail" and "effective NA of 1.09" in verdict.headline
    assert [aberration.name for aberration in verdict.aberrations] == ["coma"]


@pytest.mark.parametrize("modality", [dp.Modality(), dp.Modality("confocal", excitation=0.488)])
@pytest.mark.parametrize(
    ("n_sample", "stated", "depth"), [(1.33, 0, 0.1), (1.33, 0.3, 0.3), (1.518, 0, 0)]
)
def test_a_bead_in_another_medium_lies_at_least_one_radius_deep(modality, n_sample, stated, depth):
    scope = dp.Microscope(1.4, 0.52, 1.518, n_sample, stated)
    model = with_beads_on_coverslip(standard_model(modality, dp.Polar, scope, dp.Pupil()), 0.2)
    beams = [model.excitation, model.detection] if modality.scans else [model]
    np.testing.assert_allclose([beam.microscope.depth for beam in beams], depth, atol=1e-6)
