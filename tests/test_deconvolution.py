"""The deconvolution solvers on arrays: Richardson-Lucy, Wiener, blind and unrolled."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import diffpsf as dp

from . import beads
from .phantoms import SCOPE, SPACING, observe, phantom, psf, relative_error
from .tiers import study

SHAPE = (20, 48, 48)
ABERRATION = beads.random_zernike(3, 0.075, range(5, 12))
SOLVERS = pytest.mark.parametrize("solve", [dp.richardson_lucy, dp.wiener])


@SOLVERS
@pytest.mark.parametrize("width", [8, 9])
def test_a_point_does_not_move_in_an_image_of_odd_size(solve, width):
    point, kernel = np.zeros((17, 65, 71)), psf(shape=(width,) * 3)
    point[8, 30, 41] = 1000
    restored = solve(dp.convolve(point, kernel), kernel)
    assert np.unravel_index(restored.argmax(), restored.shape) == (8, 30, 41)
    assert restored.shape == point.shape


@pytest.mark.parametrize("peak", [0, 60000])
@pytest.mark.slow
def test_zeros_integers_and_an_oversized_psf_stay_finite(peak):
    image, kernel = np.zeros((4, 9, 9), np.uint16), psf()
    image[1, 2, 2] = peak
    assert np.isfinite(dp.richardson_lucy(image, kernel)).all()
    loss = jax.grad(lambda x, h: jnp.sum(dp.richardson_lucy(x, h, 10) ** 2), (0, 1))
    assert all(np.isfinite(gradient).all() for gradient in loss(image.astype(np.float32), kernel))


@SOLVERS
def test_flat_stays_flat(solve):
    np.testing.assert_allclose(solve(np.full(SHAPE, 300.0), psf()), 300, rtol=1e-3)


def test_nothing_wraps_from_the_first_plane_to_the_last():
    point = np.zeros(SHAPE)
    point[0, 24, 24] = 1e5
    restored = dp.richardson_lucy(dp.convolve(point, psf() / psf().sum()), psf())
    assert restored.argmax() == point.argmax() and restored[-1].max() < 1e-6 * restored.max()


def test_light_from_beyond_the_border_does_not_pile_up_inside():
    sample = np.zeros((20, 48, 70))
    sample[10, 24, 50], sample[10, 24, 20] = 1e5, 1e4
    restored = dp.richardson_lucy(dp.convolve(sample, psf() / psf().sum())[..., :48], psf(), 100)
    assert restored[..., 40:].max() < 0.1 * restored[..., :40].max()


# Spots that are dimmer than the background take many more iterations.
@pytest.mark.parametrize(("background", "iterations"), [(0, 30), (3, 240)])
def test_intensities_are_preserved(background, iterations):
    sample = np.zeros(SHAPE)
    sample[10, 16, 16], sample[9, 32, 32] = 200, 1000
    image = dp.convolve(sample, psf() / psf().sum()) + background
    restored = dp.richardson_lucy(image, 7 * psf(), iterations, background=background)
    fluxes = [float(restored[:, :24].sum()), float(restored[:, 24:].sum())]
    assert fluxes == pytest.approx([200, 1000], rel=0.01)


@pytest.mark.long
def test_momentum_the_automatic_stop_and_tv_each_help():
    sample = 2000 * phantom(0, SHAPE)
    image = observe(sample, psf())

    def error(iterations, **options):
        return relative_error(
            dp.richardson_lucy(image, psf(), iterations, background=5, **options), sample
        )

    assert error(20) < error(40, accelerate=False) < relative_error(image - 5, sample)
    errors = [error(n) for n in (10, 20, 30, 45, 70, 110, 200)]
    assert error(None) < 1.15 * min(errors) < errors[-1]
    assert error(200, tv=0.002) < errors[-1]


def test_traced_and_untraced_iterations_agree():
    image = observe(2000 * phantom(0, SHAPE), psf())
    traced = jax.jit(dp.richardson_lucy, static_argnums=2)(image, psf(), 11)
    assert relative_error(traced, np.asarray(dp.richardson_lucy(image, psf(), 11))) < 1e-4


@pytest.mark.slow
def test_the_gradients_memory_grows_far_slower_than_the_iterations():
    def work_space(iterations):
        loss = jax.grad(lambda x: dp.richardson_lucy(x, np.ones((3, 3, 3)), iterations).sum())
        return jax.jit(loss).lower(jnp.ones(SHAPE)).compile().memory_analysis().temp_size_in_bytes

    assert work_space(400) < 4 * work_space(25)


@pytest.mark.long
def test_depth_variant_restoration_beats_one_psf():
    psfs = np.stack([psf({11: c}) for c in (-0.06, 0.0, 0.06)])
    psfs, planes, sample = (
        psfs / psfs.sum((1, 2, 3), keepdims=True),
        (2, 10, 18),
        2000 * phantom(1, SHAPE),
    )
    image = dp.convolve(sample, psfs, planes=planes)
    varying = relative_error(dp.richardson_lucy(image, psfs, 60, planes=planes), sample)
    assert varying < 0.7 * relative_error(dp.richardson_lucy(image, psfs[1], 60), sample)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image": np.full((3, 4, 4), np.nan)}, "NaN"),
        ({"psf": np.zeros((3, 3, 3))}, "positive sum"),
        ({"iterations": 0}, "positive integer"),
        ({"background": -1}, "negative"),
        ({"tv": 5}, "0.002 is typical"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        dp.richardson_lucy(**{"image": np.ones((3, 4, 4)), "psf": np.ones((3, 3, 3))} | options)


@pytest.mark.long
@pytest.mark.parametrize("effort", [{"steps": 15, "iterations": 12}, study({})])
def test_fitted_and_blindly_refined_psfs_close_the_gap_to_the_true_one(effort):
    sample, true = 4000 * phantom(0, (24, 64, 64), spots=40, fibres=3), psf(ABERRATION)
    image, grid = observe(sample, true), dp.Grid(true.shape, SPACING)
    bead = beads.camera_counts(
        1e4 * beads.bead_image(SCOPE, ABERRATION, (15, 37, 37), beads.SPACING, (1.4, 1.6, 1.7))
    )
    fitted = dp.fit(bead, SCOPE, beads.SPACING).psf(grid, integrate_pixels=True)
    start = dp.Polar(
        SCOPE, grid, dp.Pupil().with_modes(range(5, 12)), integrate_pixels=True, max_aberration=0.1
    )
    blind = dp.refine_pupil(image, start, background=5, **effort).model()
    true_error, fitted_error, blind_error, ideal_error = (
        relative_error(dp.richardson_lucy(image, h, 40, background=5), sample)
        for h in (true, fitted, blind, psf())
    )
    print(f"errors: true {true_error:.3f}, fitted {fitted_error:.3f}", end=", ")
    print(f"blind {blind_error:.3f}, ideal {ideal_error:.3f}")
    assert fitted_error < 1.05 * true_error and ideal_error > 1.3 * fitted_error
    assert blind_error < (true_error + ideal_error) / 2


@pytest.mark.slow
def test_an_untrained_network_is_richardson_lucy_and_one_step_moves_weights_and_pupil():
    model = dp.Polar(SCOPE, dp.Grid((5, 9, 9), SPACING), dp.Pupil({8: 0.0}))
    sample = 2000 * phantom(0, (8, 16, 16), 4, 1)
    image, network = (
        observe(sample, psf({8: 0.05})),
        dp.UnrolledNetwork(model, jax.random.key(0), 3, 4),
    )
    plain = dp.richardson_lucy(image, model(), 3, background=5, accelerate=False)
    assert relative_error(network(image, 5), np.asarray(plain)) < 1e-4

    loss = eqx.filter_jit(
        eqx.filter_value_and_grad(lambda n: jnp.mean((n(image, 5) - sample) ** 2))
    )
    optimizer, (before, gradient) = optax.adam(1e-3), loss(network)
    trained = eqx.apply_updates(network, optimizer.update(gradient, optimizer.init(network))[0])
    assert loss(trained)[0] < before
    assert trained.model.pupil.zernike[0] > 0 and np.any(trained.stages.second)
    assert eqx.tree_equal(trained.model.microscope, SCOPE)
