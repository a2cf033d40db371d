"""Large grids are computed in blocks and at sparse points, which must change only the cost."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffpsf as dp
from diffpsf.imaging import _emitters
from diffpsf.methods import _octant
from diffpsf.methods.fourier import _spczt
from diffpsf.methods.polar import _rules
from diffpsf.methods.radial import _richards_wolf

from . import oracle
from .oracle import rse
from .rules import by

SCOPE = dp.Microscope(1.2, 0.51, 1.33, polarization=(1, 0.3 + 0.4j))
PUPIL = dp.Pupil({5: 0.03, 7: 0.02, 8: -0.03, 11: 0.02})
SYMMETRIC_PUPIL = dp.Pupil({11: 0.03})


@pytest.fixture
def small_blocks(monkeypatch):
    """Make small grids count as large. Each test has its own grid, so no cached program hides that."""
    for module in (_octant, _rules, _richards_wolf, _emitters):
        monkeypatch.setattr(module, "BLOCK_BYTES", 2**12)
    monkeypatch.setattr(_octant, "_MAX_STORED_FIELD_BYTES", 0)


def assert_exact_with_both_derivatives(model, limit):
    scope, grid, pupil = model.microscope, model.grid, model.pupil
    field = oracle.field(scope, grid, pupil, 64, 128)
    assert np.sum(abs(model.field() - field) ** 2) / np.sum(abs(field) ** 2) < max(limit, 1e-8)

    rng = np.random.default_rng(0)
    direction, weights = rng.normal(size=len(pupil.modes)), rng.normal(size=grid.shape)

    def moved(step):
        return eqx.tree_at(lambda p: p.zernike, pupil, pupil.zernike + step * direction)

    def psf(step):
        return model.replace(pupil=moved(step))()

    up, down = (oracle.psf(scope, grid, moved(step), 64, 128) for step in (1e-4, -1e-4))
    derivative = (up - down) / 2e-4
    value, forward = jax.jit(lambda: jax.jvp(psf, (0.0,), (1.0,)))()
    assert rse(value, np.sum(abs(field) ** 2, axis=0)) < limit
    assert rse(forward, derivative) < max(100 * limit, 1e-8)
    backward = jax.jit(jax.grad(lambda step: jnp.sum(weights * psf(step))))(0.0)
    assert backward == pytest.approx(
        np.sum(weights * forward), abs=1e-4 * np.linalg.norm(derivative)
    )


@pytest.mark.parametrize(
    ("grid", "sparse"),
    [
        (dp.Grid((41, 261, 38), (0.05, 0.02, 0.03)), (True, True)),
        (dp.Grid((23, 18), (0.15, 0.2), z=[-0.9, 0.1, 0.4]), (False, False)),
    ],
    ids=["fine", "coarse-uneven"],
)
@pytest.mark.parametrize("rule", ["rings", "chords"])
@pytest.mark.slow
def test_polar_in_blocks(small_blocks, rule, grid, sparse):
    model = dp.Polar(SCOPE, grid, PUPIL)
    assert (bool(model.sampling.axial_band), bool(model.sampling.lateral_band)) == sparse
    assert_exact_with_both_derivatives(by(rule, model), 1e-10)


@pytest.mark.slow
def test_spczt_in_blocks_of_planes(small_blocks):
    assert_exact_with_both_derivatives(
        dp.SPCZT(SCOPE, dp.Grid((6, 14, 11), (0.3, 0.1, 0.12)), PUPIL), 1e-6
    )


def test_spczt_by_chirps_equals_spczt_by_matrices(monkeypatch):
    optics = SCOPE, dp.Grid((3, 14, 11), (0.3, 0.1, 0.12)), PUPIL
    monkeypatch.setattr(_spczt, "_by_chirps", None)
    expected = dp.SPCZT(*optics, transform="matrix").field()
    monkeypatch.undo()
    monkeypatch.setattr(_spczt, "_by_matrices", None)
    found = dp.SPCZT(*optics, transform="chirp").field()
    assert np.linalg.norm(found - expected) < 1e-5 * np.linalg.norm(expected)


def test_richards_wolf_in_blocks_of_radii_and_pixels(small_blocks):
    assert_exact_with_both_derivatives(
        dp.RichardsWolf(SCOPE, dp.Grid((4, 15, 12), (0.3, 0.1, 0.12)), SYMMETRIC_PUPIL), 1e-10
    )


@pytest.mark.parametrize("state", ["unpolarized", "y", "circular", "radial", "azimuthal", "scalar"])
@pytest.mark.slow
def test_richards_wolfs_three_integrals_serve_each_polarization(state):
    scope = dp.Microscope(1.4, 0.5, 1.518, n_sample=1.33, depth=0.3, polarization=state)
    grid, pupil = (
        dp.Grid((3, 9, 8), (0.3, 0.1, 0.12)),
        SYMMETRIC_PUPIL.replace(transmission_p=[-0.2]),
    )
    assert rse(dp.RichardsWolf(scope, grid, pupil)(), oracle.psf(scope, grid, pupil)) < 1e-9


def test_emitters_in_blocks_add_up(small_blocks):
    model = dp.Polar(SCOPE, dp.Grid((1, 19, 21), (0.1, 0.1, 0.1)), PUPIL)
    render = dp.EmitterRenderer(model, (0.2, 0.5), window=13)
    positions = np.random.default_rng(0).uniform((0.2, -1, -1), (0.5, 1, 1), (5, 3))
    assert rse(render(positions), sum(render(one[None]) for one in positions)) < 1e-12
    assert not render(positions[:0]).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "spacing"),
    [
        (dp.Polar, (0.1, 0.083, 0.083)),
        (dp.Polar, (0.3, 0.16, 0.16)),
        (dp.SPCZT, (0.1, 0.083, 0.083)),
        (dp.RichardsWolf, (0.1, 0.08, 0.09)),
    ],
)
def test_the_compiler_plans_bounded_memory_for_a_large_grid(method, spacing):
    model = method(
        dp.Microscope(1.2, 0.51, 1.33), dp.Grid((256, 512, 512), spacing), SYMMETRIC_PUPIL
    )

    def temporary_bytes(function):
        return jax.jit(function).lower(model).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(lambda m: m()) < 3 * 4 * np.prod(model.grid.shape)
    assert temporary_bytes(jax.value_and_grad(lambda m: (m() ** 2).sum())) < 4e9
