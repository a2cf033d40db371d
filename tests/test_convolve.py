"""Convolution and its adjoint, and the camera noise and random PSFs that make training data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import diffpsf as dp

rng = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((17, 65, 71), (8, 9, 8)),
        ((17, 65, 71), (9, 8, 9)),
        ((3, 4, 5), (12, 11, 20)),
        ((20, 31), (6, 7)),
        ((1, 9, 9), (5, 3, 1)),
    ],
)
def test_matches_scipys_linear_convolution_about_the_psfs_origin(shape, size):
    image, psf = rng.random(shape), rng.random(size)
    full = signal.fftconvolve(image, psf)
    expected = full[tuple(slice(n // 2, n // 2 + m) for n, m in zip(size, shape, strict=True))]
    np.testing.assert_allclose(dp.convolve(image, psf), expected, atol=2e-6 * expected.max())


@pytest.mark.parametrize("planes", [None, (1, 4, 8.5)])
def test_the_adjoint_passes_the_dot_product_test(planes):
    x, y = rng.normal(size=(2, 10, 13, 12))
    psf = rng.random((6, 5, 8) if planes is None else (3, 6, 5, 8))
    forward, back = dp.convolve(x, psf, planes=planes), dp.convolve_adjoint(y, psf, planes=planes)
    assert np.vdot(forward, y) == pytest.approx(np.vdot(x, back), rel=1e-4)


def test_a_point_takes_the_psf_of_its_own_depth():
    psfs, point = rng.random((3, 5, 5, 5)), np.zeros((14, 5, 5))
    for depth, expected in (
        (2, psfs[0]),
        (6, psfs[1]),
        (8, (psfs[1] + psfs[2]) / 2),
        (11, psfs[2]),
    ):
        image = dp.convolve(jnp.asarray(point).at[depth, 2, 2].set(1), psfs, planes=(3, 6, 10))
        np.testing.assert_allclose(image[depth - 2 : depth + 3], expected, atol=1e-6)


OPERATORS = {
    "convolve": dp.convolve,
    "adjoint": dp.convolve_adjoint,
    "depth-variant": lambda x, h: dp.convolve(x, jnp.stack([h, h**2]), planes=(0, 3)),
    "wiener": lambda x, h: dp.wiener(x, h, 0.01),
    "richardson_lucy": lambda x, h: dp.richardson_lucy(x, h, 7, background=0.1, tv=0.002),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.slow
def test_gradients_in_image_and_psf_match_finite_differences(name):
    rng = np.random.default_rng(0)
    (image, weights, along_image), (psf, along_psf) = (
        1 + rng.random((3, 4, 7, 6)),
        rng.random((2, 3, 4, 3)),
    )
    with jax.enable_x64(True):

        def loss(image, psf):
            return jnp.sum(weights * OPERATORS[name](image, psf) ** 2)

        by_image, by_psf = jax.grad(loss, (0, 1))(image, psf)
        for gradient, dx, dh in (
            (np.vdot(by_image, along_image), along_image, 0),
            (np.vdot(by_psf, along_psf), 0, along_psf),
        ):
            numeric = (
                loss(image + 1e-6 * dx, psf + 1e-6 * dh) - loss(image - 1e-6 * dx, psf - 1e-6 * dh)
            ) / 2e-6
            assert gradient == pytest.approx(float(numeric), rel=2e-4)


def test_camera_noise_has_the_right_moments_and_gradient():
    camera, key = dp.Camera(offset=100, photons_per_count=0.5, read_noise=2.0), jax.random.key(0)
    counts = camera.record(np.full((300, 300), 30.0), key)
    assert float(counts.mean()) == pytest.approx(160, abs=0.2)
    assert float(counts.var()) == pytest.approx(4 * (30 + 4), rel=0.02)
    assert jax.grad(lambda n: camera.record(n * jnp.ones((2, 2)), key).mean())(30.0) == 2


def test_random_psfs_match_the_returned_coefficients():
    scope, grid = dp.Microscope(1.2, 0.52, 1.33), dp.Grid((3, 11, 11), (0.3, 0.1, 0.1))
    model = dp.Polar(scope, grid, dp.Pupil({5: 0.0, 8: 0.02}), max_aberration=0.1)
    psfs, zernike = jax.jit(lambda key: dp.random_psfs(model, key, 4, 0.06))(jax.random.key(0))
    np.testing.assert_allclose(
        np.linalg.norm(zernike - np.array([0, 0.02]), axis=1), 0.06, rtol=1e-5
    )
    pupil = dp.Pupil({5: zernike[3, 0], 8: zernike[3, 1]})
    np.testing.assert_allclose(psfs[3], dp.Polar(scope, grid, pupil)(), atol=1e-6)


def test_mismatched_axes_are_refused():
    with pytest.raises(ValueError, match="Both must be"):
        dp.convolve(np.ones((4, 4)), np.ones((3, 3, 3)))
    with pytest.raises(ValueError, match="rising plane index"):
        dp.convolve(np.ones((4, 4)), np.ones((2, 3, 3)), planes=(2, 1))
