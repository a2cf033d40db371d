"""Comparisons with stored float64 PSFs, and on the test case of Miora et al. ("the paper").

`oracle` is an independent float64 implementation, and `rse` is the relative square error.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import diffpsf as dp

from . import oracle
from .oracle import rse

FOLDER = Path(__file__).with_name("reference")
CASES = json.loads((FOLDER / "cases.json").read_text())
SYMMETRIC = ["matched_circular", "radial", "deep", "thick_coverslip"]


def case(name):
    spec = CASES[name]
    glass = spec["coverslip"] and dp.Coverslip(**spec["coverslip"])
    scope = dp.Microscope(**spec["microscope"], coverslip=glass)
    with np.load(FOLDER / "psfs.npz") as psfs:
        return (scope, dp.Grid(**spec["grid"]), dp.Pupil(spec["zernike"])), psfs[name]


@pytest.mark.parametrize(
    ("method", "name"),
    [(dp.Polar, name) for name in CASES] + [(dp.RichardsWolf, name) for name in SYMMETRIC],
)
@pytest.mark.slow
def test_reference_in_float32_without_rescaling(method, name):
    optics, reference = case(name)
    psf = method(*optics)()
    assert psf.dtype == np.float32
    assert rse(psf, reference) < 1e-8


@pytest.mark.parametrize("name", CASES)
def test_the_oracle_agrees_with_the_reference(name):
    optics, reference = case(name)
    assert rse(oracle.psf(*optics, 48, 64), reference) < 1e-10


@pytest.fixture(scope="module")
def paper():
    """Return a function that gives a method's error on the paper's test case."""
    scope = dp.Microscope(1.2, 0.51, 1.33, polarization="circular")
    grid = dp.Grid((65, 127, 127), (0.1, 0.083, 0.083))
    reference = oracle.psf(scope, grid, dp.Pupil(), 72, 160)

    def error(method, **options):
        return rse(method(scope, grid, **options)()[:, 6:-6, 6:-6], reference[:, 6:-6, 6:-6])

    return error


@pytest.mark.filterwarnings("ignore::diffpsf.SamplingWarning")
@pytest.mark.parametrize(
    ("method", "limit"),
    [
        (dp.Polar, 1e-8),
        (dp.RichardsWolf, 1e-8),
        (dp.SPCZT, 1e-7),
        (dp.SPFFT, 1.5e-4),
        (dp.FShell, 1.5e-4),
        (dp.SincR, 6e-5),
    ],
)
def test_the_papers_case_at_default_settings(paper, method, limit):
    assert paper(method) < limit


@pytest.mark.filterwarnings("ignore::diffpsf.SamplingWarning")
def test_the_papers_remedies_each_help(paper):
    plain = paper(dp.SPFFT)
    assert paper(dp.SPFFT, aperture="hard") > 2 * plain
    assert paper(dp.SPFFT, absorbing=True) < plain / 2
    assert paper(dp.SPFFT, padding=2) < plain / 100
