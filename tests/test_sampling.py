"""Default sampling keeps the relative square error (`rse`) below 1e-8 in float32, on varied optics."""

import jax
import numpy as np
import pytest

import diffpsf as dp
from diffpsf.methods.polar import _polar

from . import oracle
from .oracle import rse
from .rules import by


def random_optics(seed, symmetric=False):
    rng = np.random.default_rng(seed)
    ni = rng.choice([1.0, 1.33, 1.406, 1.518], p=[0.2, 0.2, 0.1, 0.5])
    max_na = min(1.49, 0.98 * ni)
    na = rng.choice(
        [rng.uniform(0.1, max_na), rng.uniform(0.85, 1) * max_na, max_na, 0.1],
        p=[0.3, 0.4, 0.2, 0.1],
    )
    wavelength = rng.uniform(0.4, 0.75)
    coverslip = dp.Coverslip(
        thickness=170 + rng.uniform(-8, 8),
        design_thickness=170,
        tilt=(0, 0) if symmetric else rng.uniform(-0.015, 0.015, 2) * rng.integers(2),
    )
    states = [
        "unpolarized",
        "unpolarized",
        "x",
        "circular",
        "radial",
        "azimuthal",
        "scalar",
        (1, 0.5j),
    ]
    scope = dp.Microscope(
        na,
        wavelength,
        ni,
        n_sample=rng.choice([ni, 1.33, 1.33, 1.47]),
        depth=rng.choice([0, 0.1, rng.uniform(0, 20)]),
        polarization=states[rng.integers(len(states))],
        supercritical=rng.random() < 0.8,
        coverslip=coverslip if rng.random() < 0.4 else None,
        layers=[dp.Layer(1.41, rng.uniform(0, 10))] if rng.random() < 0.15 else [],
    )
    modes = [4, 11, 22, 37] if symmetric else list(range(2, rng.choice([12, 23, 38])))
    modes = rng.choice(modes, rng.integers(1, len(modes) + 1), replace=False)
    weights = rng.normal(size=len(modes))
    weights *= rng.choice([0.02, 0.1, 0.4, 0.4]) / np.linalg.norm(weights)
    amplitude = {4: -0.1} if symmetric else {3: 0.1, 4: -0.1}
    pupil = dp.Pupil(
        dict(zip(modes, weights, strict=True)), amplitude if rng.random() < 0.3 else {}
    )
    pixel = min(rng.choice([0.1, 0.4, 1.0, 1.6]) * wavelength / (2 * na), 4)
    z = [
        np.linspace(-10, 10, 5),
        rng.uniform(-10, 10, 1),
        np.linspace(-1, 1, 25),
        rng.uniform(-3, 3, 3),
    ][rng.integers(4)]
    side = 40 if len(z) < 10 else 16
    return (
        scope,
        dp.Grid(rng.integers(1, side, 2), (pixel, pixel * rng.uniform(0.8, 1)), z=z),
        pupil,
    )


def error_against_finer_rule(model):
    rule = dp.Polar(model.microscope, model.grid, model.pupil).sampling.pupil
    rings = max(panel.rings for panel in rule.panels)
    optics = model.microscope, model.grid, model.pupil
    truth = oracle.psf(*optics, rings=2 * rings + 30, azimuths=2 * rule.azimuths + 7)
    has_two_rules = isinstance(model, dp.Polar) and model.sampling.chords is not None
    variants = [by("rings", model), by("chords", model)] if has_two_rules else [model]
    return max(rse(variant(), truth) for variant in variants)


def seeds(quick, total):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, total))]


@pytest.mark.parametrize("seed", seeds(3, 12))
def test_polar_on_random_optics(seed):
    """`python benchmarks accuracy` applies the same limit to 100 optics."""
    assert error_against_finer_rule(dp.Polar(*random_optics(seed))) < 1e-8


@pytest.mark.parametrize("seed", seeds(2, 8))
def test_richards_wolf_on_random_optics(seed):
    """`python benchmarks accuracy` applies the same limit to 30 optics."""
    assert error_against_finer_rule(dp.RichardsWolf(*random_optics(seed, symmetric=True))) < 1e-8


@pytest.mark.parametrize(
    ("shape", "unused"), [((1, 96, 96), "sum_rings"), ((61, 12, 12), "sum_chords")]
)
def test_wide_grids_are_summed_by_chords_and_deep_grids_by_rings(monkeypatch, shape, unused):
    model = dp.Polar(dp.Microscope(1.2, 0.51, 1.33), dp.Grid(shape, (0.3, 0.1, 0.1)))
    assert model.sampling.chords is not None
    monkeypatch.setattr(_polar, unused, None)
    assert jax.eval_shape(model).shape == shape


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "state", "masks"),
    [
        (dp.Polar, "x", dp.masks.Vortex()),
        (dp.Polar, "x", dp.masks.Annulus(0.5)),
        (dp.Polar, "radial", ()),
        (dp.RichardsWolf, "radial", ()),
    ],
)
def test_replace_may_bring_a_mask_or_another_polarization(method, state, masks):
    grid = dp.Grid((3, 33, 32), (0.4, 0.1, 0.1))
    scope, pupil = dp.Microscope(1.2, 0.51, 1.33, polarization=state), dp.Pupil(masks=masks)
    plain = method(dp.Microscope(1.2, 0.51, 1.33, polarization="x"), grid)
    assert rse(plain.replace(scope, pupil)(), method(scope, grid, pupil)()) < 1e-10


@pytest.mark.parametrize("supercritical", [True, False])
def test_tilt_moves_the_critical_circle_off_centre(supercritical):
    glass = dp.Coverslip(tilt=(0.03, -0.02))
    scope = dp.Microscope(1.49, 0.6, 1.518, 1.33, 0.3, "x", supercritical, glass)
    assert error_against_finer_rule(dp.Polar(scope, dp.Grid((3, 21, 20), (0.5, 0.1, 0.1)))) < 1e-8


@pytest.mark.slow
def test_wide_defocused_field_does_not_alias():
    scope = dp.Microscope(1.4, 0.52, 1.518, polarization="x")
    grid = dp.Grid((41, 41), (0.5, 0.5), z=[10.0])
    reference = dp.RichardsWolf(scope, grid, oversample=2)()
    assert rse(dp.Polar(scope, grid)(), reference) < 1e-8
    assert rse(dp.SPCZT(scope, grid)(), reference) < 1e-5


def test_a_traced_pupil_gets_a_margin_for_strong_aberration():
    scope, grid = dp.Microscope(1.2, 0.5, 1.33), dp.Grid((3, 16, 17), (0.5, 0.1, 0.1))

    def pupil(c):
        return dp.Pupil(dict(zip((5, 8, 11, 14), c, strict=True)))

    batch = np.array([[0, 0, 0.4, 0], [0.2, -0.2, 0.2, 0.2], [0, 0, 0, 0.4]])
    psfs = jax.vmap(lambda c: dp.Polar(scope, grid, pupil(c))())(batch)
    for c, psf in zip(batch, psfs, strict=True):
        assert rse(psf, oracle.psf(scope, grid, pupil(c))) < 1e-8


@pytest.mark.slow
def test_dense_planes_are_interpolated_exactly():
    scope, pupil = dp.Microscope(1.3, 0.5, 1.518), dp.Pupil({8: 0.05, 11: 0.04})
    z = np.sort(np.random.default_rng(0).uniform(-2, 2, 80))
    model = dp.Polar(scope, dp.Grid((15, 16), (0.08, 0.08), z=z), pupil)
    assert model.sampling.axial_band is not None
    truth = oracle.psf(scope, model.grid, pupil)
    for psf in (by("rings", model)(), by("chords", model)()):
        assert rse(psf, truth) < 1e-11
        assert psf.min() >= 0
