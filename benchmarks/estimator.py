"""`fit_model` on many Gaussian spots: its errors against the true scatter, and its time as they grow."""

import jax
import jax.numpy as jnp
import numpy as np
from common import Target, duration, table, timed

import diffpsf as dp

AXIS, SIGMA, COUNTS = np.arange(11) - 5.0, 1.3, (2_000, 20_000)


def spot(sigma, local):
    y, x = jnp.exp(-0.5 * ((AXIS - local["position"][:, None]) / sigma) ** 2)
    return local["photons"] * y[:, None] * x / (2 * np.pi * sigma**2) + local["background"]


def fit(count, seed):
    """The seconds, and each kind of parameter's misses in its own standard errors."""
    rng = np.random.default_rng([count, seed])
    truth = {
        "position": rng.uniform(-1, 1, (count, 2)),
        "photons": rng.uniform(500, 3000, count),
        "background": rng.uniform(3, 20, count),
    }
    data = rng.poisson(jax.vmap(spot, (None, 0))(SIGMA, truth))
    start = {"position": np.zeros((count, 2)), "photons": np.full(count, 1e3)}
    start["background"] = np.full(count, 10.0)
    solution, seconds = timed(dp.fit_model, spot, data, 1.0, start)
    assert solution.status == "converged", solution.message
    scores = {
        name: (solution.local[name] - true) / solution.local_error[name]
        for name, true in truth.items()
    }
    return seconds, scores | {"width": (solution.shared - SIGMA) / solution.shared_error}


def run(folder):
    # The first fit of each size compiles, and turns alternate so that drift hits both alike.
    runs = [[fit(count, seed) for count in COUNTS] for seed in range(6)][1:]
    few, many = np.median([[seconds for seconds, _ in pair] for pair in runs], axis=0)
    table(("spots", "time"), zip(COUNTS, map(duration, (few, many)), strict=True))
    ratios = {
        name: np.sqrt(np.mean([pair[1][1][name] ** 2 for pair in runs])) for name in runs[0][1][1]
    }
    table(("parameter", "RMS miss over its error"), [(k, f"{v:.3f}") for k, v in ratios.items()])
    # The shared width's miss is mostly the bias that docs/estimator.md describes, and not scatter.
    worst = max(abs(ratio - 1) for name, ratio in ratios.items() if name != "width")
    return [
        Target("20,000 spots: errors within 5% of the scatter", f"{worst:.1%}", worst < 0.05),
        Target("20,000 spots: 12× the time of 2,000", f"{many / few:.1f}×", many <= 12 * few),
    ]
