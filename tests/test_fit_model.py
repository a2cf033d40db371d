"""`fit_model` on small functions, against closed forms and an independent optimiser."""

import functools
import io
import logging
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import diffpsf as dp
from diffpsf import _progress
from diffpsf.inference import _likelihood

from .beads import WATER, bead_image

pytestmark = [pytest.mark.filterwarnings("error::diffpsf.FitWarning"), pytest.mark.iterates]
AXIS, SIGMA = np.arange(11) - 5.0, 1.3


def spot(shared, local, xp=jnp):
    y, x = (xp.exp(-0.5 * ((AXIS - local["position"][i]) / shared["sigma"]) ** 2) for i in (0, 1))
    area = 2 * np.pi * shared["sigma"] ** 2
    return local["photons"] * y[:, None] * x / area + local["background"]


def spots(count, seed=0):
    """Return noisy Gaussian spots, their true parameters, and uninformed starting values."""
    rng = np.random.default_rng(seed)
    truth = {
        "position": rng.uniform(-1, 1, (count, 2)),
        "photons": rng.uniform(500, 3000, count),
        "background": rng.uniform(3, 20, count),
    }
    data = rng.poisson(jax.vmap(spot, (None, 0))({"sigma": SIGMA}, truth))
    start = {
        "position": np.zeros((count, 2)),
        "photons": np.full(count, 1000),
        "background": np.full(count, 10.0),
    }
    return data, truth, start


def fit(count=8, shared=None, **options):
    data, _, start = spots(count)
    return dp.fit_model(spot, options.pop("data", data), shared or {"sigma": 1.0}, start, **options)


default_fit = functools.cache(fit)


def assert_same(solution, other, standard_errors=0.1):
    for part in ("shared", "local"):
        trees = getattr(solution, part), getattr(other, part), getattr(other, f"{part}_error")
        z_scores = jax.tree.map(lambda a, b, error: np.max(abs(a - b) / error), *trees)
        assert max(jax.tree.leaves(z_scores)) < standard_errors


def test_values_and_covariance_equal_those_of_a_dense_float64_fit():
    solution, (data, _, _) = default_fit(), spots(8)

    def means(x):
        items = (
            {"background": row[0], "photons": row[1], "position": row[2:]}
            for row in x[1:].reshape(8, 4)
        )
        return np.ravel([spot({"sigma": x[0]}, one, np) for one in items])

    def flat(shared, local):
        return np.append(shared["sigma"], np.column_stack(jax.tree.leaves(local)))

    x, errors = (
        flat(solution.shared, solution.local),
        flat(solution.shared_error, solution.local_error),
    )
    jacobian = optimize.approx_fprime(x, means, 1e-4 * errors)
    covariance = np.linalg.inv(jacobian.T @ (jacobian / means(x)[:, None]))
    step = covariance @ jacobian.T @ (data.ravel() / means(x) - 1)
    assert np.abs(step / errors).max() < 0.05
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.005)
    np.testing.assert_allclose(solution.covariance, covariance[:1, :1], rtol=0.01)
    scale = np.outer(errors[1:5], errors[1:5])
    np.testing.assert_allclose(
        solution.local_covariance[0] / scale, covariance[1:5, 1:5] / scale, atol=0.01
    )
    np.testing.assert_allclose(solution.predict().ravel(), means(x), rtol=1e-4)
    assert solution.status == "converged" and "sigma = 1.28" in repr(solution)


def test_standard_errors_match_the_scatter_of_many_spots():
    solution, truth = fit(4000), spots(4000)[1]
    assert solution.converged and len(solution.history) < 15
    assert "may have a bias" in solution.message and "bias" not in default_fit().message
    assert abs(solution.values["sigma"] - SIGMA) < 4 * solution.errors["sigma"]
    for name, true in truth.items():
        z_scores = (solution.local[name] - true) / solution.local_error[name]
        assert z_scores.std() == pytest.approx(1, abs=0.04)


def test_shared_or_local_parameters_may_be_absent():
    counts = np.random.default_rng(0).poisson(50, (3, 40))
    together = dp.fit_model(lambda level, _: jnp.full(40, level), counts, shared=1)
    apart = dp.fit_model(lambda _, level: jnp.full(40, level), counts, local=np.ones(3))
    assert together.shared == pytest.approx(counts.mean(), abs=0.02)
    assert together.shared_error == pytest.approx((counts.mean() / 120) ** 0.5, rel=1e-3)
    assert apart.local == pytest.approx(counts.mean(axis=1), abs=0.04)
    assert apart.local_error == pytest.approx((counts.mean(axis=1) / 40) ** 0.5, rel=1e-3)


def test_a_mask_hides_bad_pixels_and_a_camera_converts_counts():
    data, mask = spots(8)[0], np.ones((11, 11), bool)
    mask[0, 0] = False
    masked = fit(data=np.where(mask, data, np.nan), mask=mask)
    assert_same(masked, default_fit(), 0.5)
    offset = np.random.default_rng(0).normal(100, 5, (11, 11))
    assert_same(fit(data=offset + 2 * data, camera=dp.Camera(offset, 0.5)), default_fit(), 0.01)
    noisy = fit(data=100 + 2 * data, camera=dp.Camera(100, 0.5, read_noise=3))
    assert np.all(noisy.local_error["background"] > 1.1 * default_fit().local_error["background"])
    clipped = fit(data=np.minimum(data, 150), camera=dp.Camera(0, 1, saturation=150))
    assert data.max() > 200 and abs(clipped.values["sigma"] - SIGMA) < 3 * clipped.errors["sigma"]


def test_priors_bounds_and_frozen_values():
    value, error = default_fit().values["sigma"], default_fit().errors["sigma"]
    with_prior = fit(prior={"sigma": (value + 2 * error, error)})
    assert with_prior.values["sigma"] == pytest.approx(value + error, abs=0.1 * error)
    assert with_prior.errors["sigma"] == pytest.approx(error / 2**0.5, rel=0.02)
    bounded = fit(bounds={"sigma": (None, 1.28), "position[0]": (-0.7, 0.7)}, shared={"sigma": 1.1})
    frozen = fit(shared={"sigma": 1.28}, frozen="sigma", bounds={"position[0]": (-0.7, 0.7)})
    assert bounded.shared["sigma"] == frozen.shared["sigma"] == 1.28 and frozen.errors["sigma"] == 0
    assert "A bound holds sigma and position[0]" in bounded.message
    assert np.abs(bounded.local["position"][:, 0]).max() == 0.7
    np.testing.assert_allclose(bounded.local["photons"], frozen.local["photons"], rtol=1e-3)


def test_constants_modules_and_a_prepare_that_runs_once_per_step():
    class Profile(eqx.Module):
        width: jax.Array
        size: int

    calls = []

    def prepare(profile):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.exp(-jnp.arange(profile.size) / profile.width)

    exposures = np.linspace(1, 5, 300)
    counts = np.random.default_rng(0).poisson(np.outer(200 * exposures, np.exp(-np.arange(20) / 4)))
    solution = dp.fit_model(
        lambda shape, rate, exposure: rate * exposure * shape,
        counts,
        Profile(jnp.array(3.0), 20),
        np.full(300, 100.0),
        constants=exposures,
        prepare=prepare,
    )
    assert isinstance(solution.shared, Profile) and solution.shared.size == 20
    assert abs(solution.shared.width - 4) < 4 * solution.shared_error.width < 0.03
    assert solution.local.mean() == pytest.approx(200, rel=0.01)
    assert 0 < len(calls) < 30


def test_parameters_that_the_data_cannot_separate_are_named():
    def render(shared, local):
        brighter = local | {"photons": local["photons"] * shared["gain"]}
        return spot(shared, brighter) + 0 * shared["unused"]

    data, _, start = spots(8)
    with pytest.warns(dp.FitWarning, match="cannot separate gain, unused and photons"):
        solution = dp.fit_model(render, data, {"sigma": 1.0, "gain": 1.0, "unused": 2.0}, start)
    assert solution.status == "degenerate" and solution.converged
    assert solution.errors["gain"] == solution.errors["unused"] == np.inf
    assert solution.values["sigma"] == pytest.approx(default_fit().values["sigma"], abs=1e-3)
    assert solution.errors["sigma"] == pytest.approx(default_fit().errors["sigma"], rel=0.01)


def test_a_misfit_widens_the_errors_and_a_bad_item_is_named():
    data = spots(8)[0]
    with pytest.warns(dp.FitWarning, match="camera="):
        scaled = fit(data=4 * data)
    assert scaled.errors["sigma"] == pytest.approx(default_fit().errors["sigma"], rel=0.1)
    data[5, :3, :3] += 60
    with pytest.warns(dp.FitWarning, match="photon noise for item 5,"):
        assert fit(data=data).status == "poor fit"


def test_poor_starts_and_empty_items_do_not_stall_the_other_items():
    data, truth, start = spots(256)
    data[:8] = np.random.default_rng(1).poisson(10, data[:8].shape)
    start["position"][8:64] = truth["position"][8:64] + np.array([2.5, -2])
    solution = dp.fit_model(spot, data, {"sigma": 1.0}, start, errors=False)
    z_scores = (solution.local["position"] - truth["position"]) / solution.local_error["position"]
    assert np.abs(z_scores[8:]).max() < 5 and solution.status != "converged"
    assert abs(solution.values["sigma"] - SIGMA) < 4 * solution.errors["sigma"]


def test_stopping_early_is_reported():
    with pytest.warns(dp.FitWarning, match="stopped short.*after 1 steps"):
        solution = fit(max_steps=1)
    assert not solution.converged and solution.status == "not converged"


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.03), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["adam", "lbfgs"],
)
def test_any_optax_optimiser_finds_the_same_optimum(optimizer):
    assert_same(fit(optimizer=optimizer), default_fit())


@pytest.mark.parametrize("memory", [2**28, 1], ids=["derivatives", "products"])
def test_the_matrix_free_solver_finds_the_same_solution(memory, monkeypatch):
    expected = default_fit()
    monkeypatch.setattr(_likelihood, "_MAX_JACOBIAN_COLUMNS", 0)
    monkeypatch.setattr(_likelihood, "_MAX_JACOBIAN_NUMBERS", memory)
    solution = fit()
    assert_same(solution, expected)
    np.testing.assert_allclose(solution.covariance, expected.covariance, rtol=0.01)
    np.testing.assert_allclose(
        solution.local_covariance, expected.local_covariance, rtol=0.05, atol=1e-3
    )


def test_several_devices_find_the_same_solution():
    solution = fit(devices=jax.devices())
    assert_same(solution, default_fit(), 0.01)
    assert solution.errors == pytest.approx(default_fit().errors, rel=1e-4)


@pytest.mark.slow
def test_a_trainable_is_reported_in_physical_units():
    grid, truth = dp.Grid((7, 19, 19), (0.3, 0.1, 0.1)), {6: 0.04, 8: -0.03}
    fractions = bead_image(WATER, truth, grid.shape, grid.spacing, (0.95, 0.93, 0.88))
    solution = dp.fit_model(
        lambda beads, local: beads(**local),
        np.random.default_rng(0).poisson(2e4 * fractions + 10)[None],
        dp.Trainable(
            dp.BeadModel(dp.Polar(WATER, grid, dp.Pupil({6: 0, 8: 0}))), ["zernike", "drift"]
        ),
        {"position": np.zeros((1, 3)), "photons": np.full(1, 1e4), "background": np.ones(1)},
        prior={"drift[y]": (0.0, 1e-4)},
    )
    assert list(solution.values) == ["drift[y]", "drift[x]", "zernike[6]", "zernike[8]"]
    for j, value in truth.items():
        assert (
            abs(solution.values[f"zernike[{j}]"] - value)
            < 4 * solution.errors[f"zernike[{j}]"]
            < 0.003
        )
    assert solution.errors["drift[y]"] == pytest.approx(1e-4, rel=0.01)
    assert solution.shared.model.model.pupil.zernike[0] == pytest.approx(
        solution.values["zernike[6]"]
    )
    assert solution.local["position"][0] == pytest.approx([0.05, 0.03, -0.02], abs=0.01)


def changed_start(name, item, value):
    start = spots(8)[2]
    start[name] = start[name].astype(float)
    start[name][item] = value
    return {"local": start}


def changed_data(item, value):
    data = spots(8)[0].astype(float)
    data[item, 0, 0] = value
    return {"data": data}


BAD_ARGUMENTS = {
    "data is NaN or infinite for item 3. .*mask=": changed_data(3, np.nan),
    "negative photons for item 2. .*camera=": changed_data(2, -4),
    "negative expected count at the start for item 6": changed_start("background", 6, -5),
    r"local\['photons'\] is NaN or infinite for item 1": changed_start("photons", 1, np.inf),
    "render is NaN or infinite at the start for item 4": changed_start("background", 4, -1)
    | {"render": lambda shared, local: spot(shared, local) * jnp.sqrt(local["background"])},
    r"derivative of render by position\[0\] is NaN.* for item 0 and 7 more": {
        "render": lambda shared, local: spot(shared, local) + jnp.linalg.norm(local["position"])
    },
    r"shape \(11, 11\), but each item of data has shape \(11, 10\)": {"data": spots(8)[0][..., 1:]},
    r"local\['background'\] has shape \(7,\), but data has 8 items": {"local": spots(7)[2]},
    r"constants has shape \(3,\)": {"constants": np.ones(3)},
    "mask has shape": {"mask": np.ones(8, bool)},
    "must be real numbers": {"shared": {"sigma": 1j}},
    "does not estimate the camera": {"camera": dp.Camera()},
    "prior names 'width'.*shared.sigma": {"prior": {"width": (1, 1)}},
    "positive width": {"prior": {"sigma": (1, 0)}},
    "must be a pair": {"bounds": {"sigma": 1}},
    "nothing to fit": {"frozen": ["sigma", "photons", "position", "background"]},
}


@pytest.mark.parametrize("message", BAD_ARGUMENTS)
def test_bad_input(message):
    data, _, start = spots(8)
    arguments = {"render": spot, "data": data, "shared": {"sigma": 1.0}, "local": start}
    with pytest.raises(ValueError, match=message):
        dp.fit_model(**arguments | BAD_ARGUMENTS[message])


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_fit_shows_progress_by_default(terminal, monkeypatch, caplog):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    for name in ("BEFORE_FIRST_LINE", "BETWEEN_LOG_LINES"):
        monkeypatch.setattr(_progress, f"_SECONDS_{name}", 0)
    fit(progress=False)
    assert not stream.getvalue()
    with caplog.at_level(logging.INFO, "diffpsf"):
        fit()
    assert "step 1 " in stream.getvalue() and "step 2 " in caplog.text
    assert ("\r" in stream.getvalue(), "\n" in stream.getvalue()) == (terminal, not terminal)
