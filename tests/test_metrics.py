"""`dp.metrics`, against closed forms."""

import numpy as np
import pytest

import diffpsf as dp
from diffpsf import metrics

LOW_NA = dp.Microscope(0.1, 0.5, 1.0, polarization="scalar")
HIGH_NA = dp.Microscope(1.2, 0.51, 1.33, polarization="circular")


def test_otf_is_the_autocorrelation_of_a_disc():
    grid = dp.Grid((1, 256, 255), (1, 1.0, 1.0))
    transfer = np.asarray(metrics.otf(dp.RichardsWolf(LOW_NA, grid)()))[0, 128:, 127]
    f = np.minimum(np.arange(128) / 256 / 0.4, 1)
    np.testing.assert_allclose(
        transfer, 2 / np.pi * (np.arccos(f) - f * np.sqrt(1 - f * f)), atol=5e-3
    )


def test_widths_match_the_paraxial_formulas():
    focus = metrics.focus_quality(LOW_NA)
    assert focus.strehl_ratio == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(focus.fwhm, [1.772 * 50, 0.5145 * 5, 0.5145 * 5], rtol=4e-3)
    assert metrics.nyquist(LOW_NA) == pytest.approx((0.25 / (1 - 0.99**0.5), 1.25, 1.25), rel=1e-4)


def test_strehl_ratio_follows_marechal_and_ignores_shifts():
    strehl = metrics.strehl_ratio(LOW_NA, dp.Pupil({2: 0.03, 4: 0.04, 8: 0.02, 11: 0.015}))
    assert strehl == pytest.approx(np.exp(-((2 * np.pi * 0.025 / 0.5) ** 2)), abs=2e-3)


def test_fwhm_and_profile_of_a_gaussian():
    grid = dp.Grid((5, 41, 40), (0.01, 0.1, 0.1))
    psf = np.exp(-(grid.z[:, None, None] ** 2 + grid.y[:, None] ** 2 + grid.x**2) / (2 * 0.4**2))
    axial, *lateral = metrics.fwhm(psf, grid)
    assert np.isnan(axial)
    assert lateral == pytest.approx([2.3548 * 0.4] * 2, rel=1e-3)
    radius, profile = metrics.radial_profile(psf, grid)
    np.testing.assert_allclose(profile[2], np.exp(-(radius**2) / 0.32), atol=3e-3)


def test_error_measures():
    reference = np.ones((10, 2, 2))
    psf = reference * np.where(np.arange(10) == 5, 1.3, 1)[:, None, None]
    assert metrics.relative_square_error(psf, reference) == pytest.approx(0.009)
    assert metrics.relative_square_error(psf, reference, per_plane=True)[5] == pytest.approx(0.09)
    assert metrics.relative_square_error(3 * psf, psf, rescale=True) < 1e-20
    assert metrics.error_map(psf, reference).max() == pytest.approx(0.3)
    assert metrics.missing_cone(psf) == pytest.approx(np.std([1, 1.3, 1]) / 1.1)
    with pytest.raises(ValueError, match="one grid"):
        metrics.relative_square_error(psf[1:], reference)


@pytest.mark.slow
def test_wrap_around_error_singles_out_the_fft():
    deep = dp.Grid((65, 127, 127), (0.1, 0.083, 0.083))
    assert metrics.reference_window(HIGH_NA, deep) == (337, 337)
    grid = dp.Grid((3, 31, 31), (2.0, 0.1, 0.1))
    assert metrics.wrap_around_error(dp.SPFFT, HIGH_NA, grid) > 0.2
    assert metrics.wrap_around_error(dp.SPCZT, HIGH_NA, grid) < 5e-3


def test_compare_needs_no_cpu_backend(monkeypatch):
    """JAX has no CPU backend under JAX_PLATFORMS=cuda."""
    import jax

    from diffpsf.metrics._comparison import _float64_device

    def devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return ["gpu"]

    monkeypatch.setattr(jax, "devices", devices)
    assert _float64_device() == "gpu"
