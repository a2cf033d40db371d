"""What every PSF method must do, checked against `oracle`, an independent float64 implementation."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import diffpsf as dp
from diffpsf.numerics._leaves import named_leaves, replace_leaves

from . import oracle
from .oracle import rse
from .rules import by
from .tiers import quick

pytestmark = pytest.mark.filterwarnings("ignore::diffpsf.SamplingWarning")

# The FFT methods get a window wide enough for these small grids. Each method comes with its limit on
# the relative square error, `rse`.
METHODS = {
    "Polar": (dp.Polar, 1e-9),
    "rings": (lambda *optics, **options: by("rings", dp.Polar(*optics, **options)), 1e-9),
    "RichardsWolf": (dp.RichardsWolf, 1e-9),
    "GibsonLanni": (dp.GibsonLanni, 1e-7),
    "SPCZT": (dp.SPCZT, 1e-5),
    "chirp": (functools.partial(dp.SPCZT, transform="chirp"), 1e-5),
    "SPFFT": (functools.partial(dp.SPFFT, oversample=5), 1e-5),
    "absorbing": (functools.partial(dp.SPFFT, oversample=5, absorbing=True), 1e-4),
    "FShell": (functools.partial(dp.FShell, oversample=5), 1e-5),
    "SincR": (functools.partial(dp.SincR, oversample=5), 1e-4),
}
RADIAL = ("RichardsWolf", "GibsonLanni")
TILT = "microscope.coverslip.tilt"
every_method = pytest.mark.parametrize("name", quick(METHODS, "Polar"))
GRID = dp.Grid((4, 17, 20), (0.3, 0.11, 0.1))


def optics(name):
    """Return optics in which every kind of parameter has a value that affects the PSF."""
    radial = name in RADIAL
    glass = dp.Coverslip(1.523, 171, 170, (0, 0) if radial else (0.004, -0.003), design_n=1.522)
    scope = dp.Microscope(
        1.1,
        0.55,
        1.4,
        n_sample=1.34,
        depth=1.5,
        coverslip=glass,
        layers=[dp.Layer(1.45, 2.0)],
        design_n_immersion=1.401,
        working_distance=100,
    )
    zernike = {4: 0.02, 11: -0.03} if radial else {5: 0.03, 8: -0.04, 11: -0.03}
    amplitude = {4: -0.1} if radial else {2: 0.1, 4: -0.1}
    return scope, dp.Pupil(zernike, amplitude, [-0.1, 0.03], [0.08])


def expected_field(name, scope, grid, pupil):
    return oracle.field(scope, grid, pupil, 64, 128, uniform=name == "GibsonLanni")


def expected(name, scope, grid, pupil):
    return np.sum(abs(expected_field(name, scope, grid, pupil)) ** 2, axis=0)


@functools.cache
def model_of(name):
    scope, pupil = optics(name)
    return METHODS[name][0](scope, GRID, pupil)


@pytest.mark.parametrize("name", quick(METHODS, "Polar", *RADIAL, "chirp", "SPFFT"))
def test_layers_and_aberrations_in_float32(name):
    model, limit = model_of(name), METHODS[name][1]
    truth = expected_field(name, model.microscope, GRID, model.pupil)
    psf, field = model(), np.asarray(model.field())
    assert (psf.dtype, field.dtype, field.shape) == (np.float32, np.complex64, truth.shape)
    assert rse(psf, np.sum(abs(truth) ** 2, axis=0)) < limit
    assert rse(np.sum(abs(field) ** 2, axis=0), psf) < 1e-10
    # The phase must match too, though float32 leaves it a little less exact.
    assert np.sum(abs(field - truth) ** 2) / np.sum(abs(truth) ** 2) < max(10 * limit, 1e-7)


@every_method
@pytest.mark.parametrize(
    "grid",
    [
        dp.Grid((5, 21, 21), (0.3, 0.1, 0.1)),
        dp.Grid((2, 12, 8), (-0.4, 0.35, 0.5)),
        dp.Grid((16, 18), (0.12, 0.12), z=[0.5, 0.8, 1.1]),
    ],
    ids=["odd", "even-coarse-backwards", "off-centre"],
)
def test_centred_and_normalised_on_any_grid(name, grid):
    method, limit = METHODS[name]
    scope = dp.Microscope(1.0, 0.5, 1.33, polarization="x")
    pupil = dp.Pupil({11: 0.03} if name in RADIAL else {7: 0.04, 11: 0.03})
    assert rse(method(scope, grid, pupil)(), expected(name, scope, grid, pupil)) < limit


def weighted_sum(model):
    return jnp.sum(np.random.default_rng(0).uniform(size=GRID.shape) * model() ** 2)


@pytest.mark.filterwarnings("ignore:.*no gradient by tilt")
@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_leafs_gradient_matches_finite_differences(name):
    float32_gradients = jax.tree.leaves(jax.jit(jax.grad(weighted_sum))(model_of(name)))
    with jax.enable_x64(True):
        model = jax.tree.map(lambda leaf: leaf.astype(float), model_of(name))
        assert model().dtype == np.float64
        assert rse(model(), expected(name, model.microscope, GRID, model.pupil)) < METHODS[name][1]
        gradients = jax.tree.leaves(jax.jit(jax.grad(weighted_sum))(model))
        named, structure = jax.tree.flatten_with_path(model)
        leaves = [np.asarray(leaf) for _, leaf in named]
        assert len(leaves) == 18

        def loss(i, index, step):
            moved = leaves[i].copy()
            moved[index] += step
            return weighted_sum(
                jax.tree.unflatten(structure, [*leaves[:i], moved, *leaves[i + 1 :]])
            )

        size = float(weighted_sum(model))
        for i, (path, leaf) in enumerate(named):
            label = jax.tree_util.keystr(path)
            if "tilt" in label and name in RADIAL:
                assert not gradients[i].any()
                with pytest.raises(ValueError, match=r"no gradient by tilt\. Use dp\.Polar"):
                    jax.grad(lambda t: weighted_sum(replace_leaves(model, {TILT: t})))(leaf)
                continue
            for index in np.ndindex(leaf.shape):
                numeric = float(loss(i, index, 1e-7) - loss(i, index, -1e-7)) / 2e-7
                assert gradients[i][index] == pytest.approx(numeric, 1e-4, 1e-7 * size), label
                assert float32_gradients[i][index] == pytest.approx(numeric, 5e-3, 1e-3 * size), (
                    label
                )


EDGES = {
    "supercritical": (dp.Microscope(1.49, 0.6, 1.518, 1.33, 0.1, "x", True, dp.Coverslip()), ()),
    "cut": (dp.Microscope(1.49, 0.6, 1.518, 1.33, 0.0, "x", False, dp.Coverslip()), ()),
    "step": (dp.Microscope(1.2, 0.6, 1.33, polarization="x"), dp.masks.TopHat(0.6, 2.0)),
}
AT_EDGES = [(name, "supercritical") for name in METHODS if name != "rings"]
AT_EDGES += [(name, "cut") for name in ("Polar", "RichardsWolf", "SPCZT")]
AT_EDGES += [(name, "step") for name in ("GibsonLanni", "SPCZT")]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no gradient by tilt")
@pytest.mark.parametrize(("name", "edge"), AT_EDGES)
def test_gradients_at_zero_aberration_and_at_edges_in_the_pupil(name, edge):
    scope, masks = EDGES[edge]
    model = METHODS[name][0](scope, GRID, dp.Pupil({11: 0.0}, {4: 0.0}, [0.0], [0.0], masks=masks))
    # Fixed samples cross an edge in jumps, so take finite differences of a more exact method.
    truth = model if name == "GibsonLanni" else dp.Polar(scope, GRID, model.pupil)
    truth = dp.GibsonLanni(scope, GRID, model.pupil, oversample=8) if truth is model else truth
    weights = np.random.default_rng(0).uniform(size=GRID.shape) * truth()

    def loss(model):
        return jnp.sum(weights * model())

    gradient = named_leaves(jax.jit(jax.grad(loss))(model))
    assert all(np.isfinite(leaf).all() for leaf in gradient.values())
    size, leaves = float(loss(truth)) / 2, named_leaves(truth)
    names = [f"microscope.{name}" for name in ("na", "n_sample", "depth", "wavelength")]
    for leaf in names + ["pupil.masks.0.radius"] * (edge == "step"):
        step = 5e-3 if name == "GibsonLanni" else 1e-3
        up, down = (loss(replace_leaves(truth, {leaf: leaves[leaf] + s})) for s in (step, -step))
        numeric = float(up - down) / (2 * step)
        assert float(gradient[leaf]) == pytest.approx(numeric, 1e-2, 2e-3 * size), leaf


@pytest.mark.slow
def test_an_optimiser_keeps_a_radial_models_coverslip_level_and_warns():
    # The warning comes when the gradient is traced, so this test needs a grid of its own.
    model = model_of("RichardsWolf").on(dp.Grid((2, 5, 6), GRID.spacing))
    with pytest.warns(UserWarning, match=r"no gradient by tilt\. It is left at 0"):
        gradient = jax.jit(jax.grad(lambda m: (m() ** 3).sum()))(model)
    assert not gradient.microscope.coverslip.tilt.any() and gradient.microscope.na


@every_method
def test_new_values_do_not_recompile(name):
    model = model_of(name)
    call = eqx.filter_jit(eqx.debug.assert_max_traces(lambda m: m(), max_traces=1))
    rng = np.random.default_rng(0)
    changed = jax.tree.map(lambda leaf: leaf * rng.uniform(0.999, 1.001), model)
    changed = eqx.tree_at(lambda m: m.microscope.na, changed, changed.microscope.na + 0.02)
    assert rse(call(model), call(changed)) > 1e-5
    assert (
        rse(call(changed), expected(name, changed.microscope, GRID, changed.pupil))
        < METHODS[name][1]
    )


@every_method
def test_built_from_a_traced_pupil_under_vmap_and_jit(name):
    method, limit = METHODS[name]

    def build(c):
        return dp.Microscope(1.0, 0.5, 1.33, polarization="circular"), GRID, dp.Pupil({11: c})

    psfs = jax.jit(jax.vmap(lambda c: method(*build(c))()))(jnp.array([0.0, 0.04]))
    assert rse(psfs[1], expected(name, *build(0.04))) < limit
    assert rse(psfs[0], expected(name, *build(0.0))) < limit


@every_method
def test_pixel_integration_and_position(name):
    method, limit = METHODS[name]
    scope, pupil = dp.Microscope(1.4, 0.52, 1.518, polarization="x"), dp.Pupil({11: 0.02})
    grid, position = dp.Grid((2, 9, 10), (0.3, 0.16, 0.16)), np.array([0.1, 0.05, -0.12])
    nodes, weights = np.polynomial.legendre.leggauss(6)
    y, x = ((axis[:, None] + 0.08 * nodes).ravel() for axis in (grid.y, grid.x))
    fine = oracle.Points(grid.z - position[0], y - position[1], x - position[2], grid.pixel_area)
    samples = expected(name, scope, fine, pupil).reshape(2, 9, 6, 10, 6)
    binned = np.einsum("zyaxb,a,b->zyx", samples, weights / 2, weights / 2)
    assert rse(method(scope, grid, pupil, integrate_pixels=True)(position), binned) < limit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "factors"),
    [
        (dp.Polar, (0.4, 0.6, 1)),
        (dp.RichardsWolf, (0.4, 0.6, 1)),
        (dp.GibsonLanni, (0.1, 0.2, 1)),
        (dp.SPCZT, (0.3, 0.6, 2)),
        (dp.SPFFT, (1, 2, 4)),
        (dp.FShell, (1, 2, 4)),
        (dp.SincR, (1, 2, 4)),
    ],
)
def test_error_falls_as_sampling_is_refined(method, factors):
    scope, grid = (
        dp.Microscope(1.2, 0.5, 1.33, polarization="x"),
        dp.Grid((5, 24, 24), (1.2, 0.15, 0.15)),
    )
    truth = expected(method.__name__, scope, grid, dp.Pupil())
    coarse, middle, fine = (rse(method(scope, grid, oversample=f)(), truth) for f in factors)
    assert coarse > 3 * middle > 9 * fine


@pytest.mark.slow
def test_all_methods_agree_on_strong_spherical_aberration_at_high_na():
    scope, grid = dp.Microscope(1.4, 0.52, 1.518), dp.Grid((7, 24, 24), (0.25, 0.1, 0.1))
    pupil = dp.Pupil({11: 1.5 * 0.52 / (2 * np.pi)})
    radial = dp.RichardsWolf(scope, grid, pupil)()
    for name in ("Polar", "SPCZT", "SPFFT", "FShell", "SincR"):
        method, limit = METHODS[name]
        assert rse(method(scope, grid, pupil)(), radial) < limit, name


def test_optax_trains_the_model_itself():
    scope = dp.Microscope(1.2, 0.52, 1.33, polarization="x")
    target = dp.Polar(scope, GRID, dp.Pupil({6: 0.03, 8: -0.02}))()
    model = dp.Polar(scope, GRID, dp.Pupil({6: 0.0, 8: 0.0}))
    labels = eqx.tree_at(lambda m: m.pupil.zernike, jax.tree.map(lambda _: "fixed", model), "free")
    optimizer = optax.partition(
        {"free": optax.adam(3e-3), "fixed": optax.set_to_zero()}, lambda _: labels
    )

    @eqx.filter_jit
    def step(model, state):
        gradient = eqx.filter_grad(lambda m: jnp.sum((m() - target) ** 2))(model)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(model)
    for _ in range(150):
        model, state = step(model, state)
    np.testing.assert_allclose(model.pupil.zernike, [0.03, -0.02], atol=2e-4)
