"""Special functions, transforms and Zernike modes, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from diffpsf import zernike
from diffpsf.numerics._bessel import reduced_bessel
from diffpsf.numerics._czt import czt
from diffpsf.numerics._ifta import interpolation_table
from diffpsf.numerics._memoize import memoized
from diffpsf.numerics._trigonometry import cos_sin

from . import oracle


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("float64", [False, True])
def test_bessel_functions_and_two_derivatives(order, float64):
    x = np.concatenate([[0, 1e-6], np.linspace(0.01, 30, 700), np.geomspace(30, 3000, 99)])
    with jax.enable_x64(float64):
        x = jnp.asarray(x)
        exact = np.asarray(x, float)

        def bessel(x):
            return x**order * reduced_bessel(order, x * x)

        for derivative in range(3):
            error = abs(jax.vmap(bessel)(x) - special.jvp(order, exact, derivative))
            # Rounding x itself moves the result by eps·sqrt(x).
            assert np.all(error < (1e-12 if float64 else 2e-6) * (1 + np.sqrt(exact)))
            bessel = jax.grad(bessel)


def test_cosine_and_sine_and_their_derivatives_to_rounding():
    turns = np.append(np.arange(-16, 17) / 8, np.random.default_rng(0).normal(0, 50, 9999))
    turns = jnp.asarray(turns)
    angle = 2 * np.pi * np.asarray(turns, float)
    values, derivatives = jax.jvp(cos_sin, (turns,), (jnp.full_like(turns, 1 / (2 * np.pi)),))
    np.testing.assert_allclose(values, [np.cos(angle), np.sin(angle)], rtol=0, atol=3e-7)
    np.testing.assert_allclose(derivatives, [-np.sin(angle), np.cos(angle)], rtol=0, atol=3e-7)


@pytest.mark.parametrize(("inputs", "outputs"), [(8, 8), (9, 4), (4, 9), (33, 1), (1024, 1001)])
def test_czt_is_the_centred_sum_even_in_float32(inputs, outputs):
    rng = np.random.default_rng(0)
    values, step = rng.normal(size=(2, inputs, 2)) @ [1, 1j], np.float32(0.0137)
    q, m = np.arange(inputs) - inputs // 2, np.arange(outputs) - outputs // 2
    expected = values @ np.exp(2j * np.pi * float(step) * np.outer(q, m))
    found = czt(jnp.asarray(values), jnp.asarray(step), outputs)
    assert np.linalg.norm(found - expected) < 3e-6 * np.linalg.norm(expected)


def test_iterative_fourier_transform_kernels_beat_plain_truncation():
    table, truncated = (interpolation_table(49, 65, 8, 60, iterations) for iterations in (500, 1))
    assert table.kernels.shape == (63, 17)
    assert table.error < truncated.error / 10
    assert interpolation_table(49, 65, 8, 60, 500) is table


def test_zernike_modes_are_orthonormal_and_follow_noll():
    t, w = np.polynomial.legendre.leggauss(40)
    rho, phi = np.sqrt((t[:, None] + 1) / 2), np.linspace(0, 2 * np.pi, 80, endpoint=False)
    basis = zernike.zernike_basis(range(1, 497), rho * np.cos(phi), rho * np.sin(phi))
    flat = (basis * np.sqrt(w[:, None] / 160)).reshape(496, -1)
    np.testing.assert_allclose(flat @ flat.T, np.eye(496), atol=1e-9)
    for noll in range(1, 80):
        np.testing.assert_allclose(
            basis[noll - 1], oracle.zernike(noll, rho, phi) + 0 * phi, atol=1e-9
        )


def test_zernike_numberings_round_trip():
    for noll in range(1, 497):
        assert zernike.nm_to_noll(*zernike.noll_to_nm(noll)) == noll
        assert zernike.ansi_to_noll(zernike.noll_to_ansi(noll)) == noll
        assert zernike.fringe_to_noll(zernike.noll_to_fringe(noll)) == noll


@pytest.mark.parametrize(
    ("noll", "nm", "ansi", "fringe", "name"),
    [
        (2, (1, 1), 2, 2, "tilt x"),
        (4, (2, 0), 4, 4, "defocus"),
        (5, (2, -2), 3, 6, "astigmatism 45°"),
        (7, (3, -1), 7, 8, "coma y"),
        (10, (3, 3), 9, 10, "trefoil 0°"),
        (11, (4, 0), 12, 9, "spherical"),
        (16, (5, 1), 18, 14, "secondary coma x"),
        (22, (6, 0), 24, 16, "secondary spherical"),
    ],
)
def test_zernike_numberings_match_the_standard_tables(noll, nm, ansi, fringe, name):
    conversions = (
        zernike.noll_to_nm,
        zernike.noll_to_ansi,
        zernike.noll_to_fringe,
        zernike.zernike_name,
    )
    assert [convert(noll) for convert in conversions] == [nm, ansi, fringe, name]


def test_a_memoized_result_is_reused_only_for_equal_arguments():
    calls = []

    @memoized
    def total(tree):
        calls.append(tree)
        return float(tree["a"].sum())

    assert [total({"a": np.full(2, value)}) for value in (1.0, 2.0, 1.0)] == [2, 4, 2]
    assert len(calls) == 2
    assert total({"a": np.ones(2), "unhashable": set()}) == 2
