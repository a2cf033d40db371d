"""Invalid optics, grids and methods raise errors that name the cause and the remedy."""

import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import diffpsf as dp

SCOPE = dp.Microscope(1.2, 0.52, 1.33)
GRID = dp.Grid((3, 9, 9), (0.2, 0.1, 0.1))
TILTED = dp.Microscope(1.2, 0.52, 1.33, coverslip=dp.Coverslip(tilt=(0.01, 0)))
UNEVEN = dp.Grid((9, 9), (0.1, 0.1), z=[0, 0.1, 0.5])

BAD_CALLS = {
    r"na=1\.4 must be below n_immersion=1\.33": lambda: dp.Microscope(1.4, 0.52, 1.33),
    r"wavelength=520 is in µm; did you mean 0\.52\?": lambda: dp.Microscope(1.2, 520, 1.33),
    r"wavelength=5\.2e-07 is in µm; did you mean 0\.52\?": lambda: dp.Microscope(1.2, 520e-9, 1.33),
    "wavelength='520nm' must be real": lambda: dp.Microscope(1.2, "520nm", 1.33),
    "na=nan must be finite": lambda: dp.Microscope(np.nan, 0.5, 1.33),
    "na=-1 must be positive": lambda: dp.Microscope(-1, 0.5, 1.33),
    "use jax.vmap": lambda: dp.Microscope(1.2, [0.5, 0.6], 1.33),
    "depth=-1 must not be negative": lambda: dp.Microscope(1.2, 0.5, 1.33, depth=-1),
    "n_sample=0.5 is no refractive index": lambda: dp.Microscope(1.2, 0.5, 1.33, 0.5),
    "Use one of unpolarized": lambda: dp.Microscope(1.2, 0.5, 1.33, polarization="linear"),
    "go together": lambda: dp.Microscope(1.2, 0.5, 1.33, design_n_immersion=1.4),
    "thickness=0.17 is in µm; did you mean 170": lambda: dp.Coverslip(thickness=0.17),
    r"radians.*did you mean \(0\.008727, 0\)": lambda: dp.Coverslip(tilt=(0.5, 0)),
    r"zernike\[6\]=50 is in µm; did you mean 0\.05": lambda: dp.Pupil({6: 50}),
    "Noll indices from 1 to 496": lambda: dp.Pupil({0: 0.1}),
    "mode 100000": lambda: dp.Pupil({100_000: 0.1}),
    r"20× is the magnification.*0\.325": lambda: dp.Grid((3, 9, 9), (0.2, 20, 20)),
    r"pixel=65 .* did you mean 0\.065": lambda: dp.Grid((3, 9, 9), (0.2, 65, 65)),
    "divide it by the magnification": lambda: dp.Polar(SCOPE, dp.Grid((3, 9, 9), (0.2, 6.5, 6.5))),
    r"z step=200 .* did you mean 0\.2": lambda: dp.Polar(
        SCOPE, dp.Grid((3, 9, 9), (200, 0.1, 0.1))
    ),
    "three positive integers": lambda: dp.Grid((9, 9), (0.2, 0.1, 0.1)),
    "too large": lambda: dp.Grid((90_000,) * 3, (0.2, 0.1, 0.1)),
    "z step other than zero": lambda: dp.Grid((3, 9, 9), (0, 0.1, 0.1)),
    "has 3 planes, but z lists 2": lambda: dp.Grid((3, 9, 9), (0.1, 0.1), z=[0, 1]),
    "Expected a dp.Grid": lambda: dp.Polar(SCOPE, dp.Pupil()),
    "oversample=0 must be positive": lambda: dp.Polar(SCOPE, GRID, oversample=0),
    r"RichardsWolf needs .* modes \[5\]. Use dp.Polar": lambda: dp.RichardsWolf(
        SCOPE, GRID, dp.Pupil({5: 0.1})
    ),
    r"GibsonLanni needs .* modes \[2\]": lambda: dp.GibsonLanni(
        SCOPE, GRID, dp.Pupil(amplitude={2: 0.1})
    ),
    "RichardsWolf needs .* tilt": lambda: dp.RichardsWolf(TILTED, GRID),
    "FShell .* evenly spaced": lambda: dp.FShell(SCOPE, UNEVEN),
    "SincR .* evenly spaced": lambda: dp.SincR(SCOPE, UNEVEN),
    "'chirp' or 'matrix'": lambda: dp.SPCZT(SCOPE, GRID, transform="fft"),
    "'jinc' or 'hard'": lambda: dp.SPFFT(SCOPE, GRID, aperture="soft"),
    r"model\.replace": lambda: jax.jit(lambda scope: dp.Polar(scope, GRID)())(SCOPE),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        BAD_CALLS[message]()


def test_supercritical_na_is_legal_and_finite():
    psf = dp.Polar(dp.Microscope(1.49, 0.52, 1.518, n_sample=1.33), GRID)()
    assert np.isfinite(psf).all() and psf.max() > 0.01


def test_a_radial_model_never_ignores_a_tilt():
    level = dp.RichardsWolf(dp.Microscope(1.2, 0.52, 1.33, coverslip=dp.Coverslip()), GRID)
    with pytest.raises(ValueError, match="tilt"):
        level.replace(TILTED)()
    with pytest.warns(UserWarning, match="tilted coverslip.*Use dp.Polar"):
        assert np.isnan(eqx.filter_jit(lambda model: model())(level.replace(TILTED))).all()


@pytest.mark.parametrize("method", [dp.SPFFT, dp.FShell, dp.SincR])
def test_wrap_around_warns_and_the_suggested_oversampling_avoids_it(method):
    grid = dp.Grid((3, 100, 100), (10, 0.2, 0.2))
    with pytest.warns(dp.SamplingWarning, match="wrap around.*oversample=") as caught:
        method(SCOPE, grid)
    assert caught[0].filename == __file__
    suggested = float(str(caught[0].message).split("oversample=")[1].split(",")[0])
    method(SCOPE, grid, oversample=suggested)  # Warnings are errors in this suite.


def test_import_is_lazy_and_changes_no_setting():
    script = """
import sys, diffpsf as dp
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
dp.Polar, dp.fit, dp.metrics
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "tifffile", "typer"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
