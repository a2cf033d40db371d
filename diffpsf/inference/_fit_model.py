"""`fit_model`: maximum-likelihood estimates, with standard errors, for any JAX function."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree
from threadpoolctl import ThreadpoolController

from .._progress import show_progress
from .._types import Devices, Progress
from ..imaging._camera import Camera
from ..numerics._programs import free_memory_maps
from ..numerics._sharding import as_mesh
from ._inputs import as_measurement, check_start, function_likelihood
from ._likelihood import Likelihood, Linearization
from ._optax_solver import optax_descent
from ._parameters import Parameters
from ._posterior import NamedPairs, Point, Posterior
from ._solution import FitWarning, Solution
from ._solvers import levenberg_marquardt, minimize

if TYPE_CHECKING:
    import optax

_thread_pools = ThreadpoolController()


def fit_model(
    render: Callable[..., Array] | Likelihood,
    data: ArrayLike | None = None,
    shared: PyTree = None,
    local: PyTree = None,
    *,
    constants: PyTree = None,
    prepare: Callable[[PyTree], PyTree] | None = None,
    camera: Camera | None = None,
    mask: ArrayLike | None = None,
    prior: NamedPairs | None = None,
    bounds: NamedPairs | None = None,
    frozen: Iterable[str] | Mapping[str, ArrayLike] = (),
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    tolerance: float = 1e-3,
    errors: bool = True,
    progress: Progress | bool | None = None,
    devices: Devices = None,
    linearization: Linearization | None = None,
) -> Solution:
    """Fit any JAX function to photon counts by Poisson likelihood, and give the standard errors.

    The data are items, such as spots, beads or image patches. Some parameters are shared by all items,
    and others are local to each. `prior`, `bounds` and `frozen` name a leaf of either, such as
    "photons", or one entry, such as "zernike[8]". For a `Trainable`, which is a model whose leaves are
    its rescaled free parameters, their values are in physical units.

    Args:
        render: `render(shared, local)` returns the expected photons of one item. diffpsf's own fits
            pass a `Likelihood` instead, which holds their model and its data.
        data: An array of shape (item, ...) in photons, or in counts if `camera` is given.
        shared: The starting values that all items share: a `Trainable`, any pytree of arrays, or None.
        local: The starting values of each item, with the items along the first axis of each leaf.
        constants: A pytree like `local` that is not fitted. It is `render`'s third argument.
        prepare: A function of `shared` whose arrays `render` gets in its place. It runs once a step
            rather than once an item, so compute a PSF here.
        camera: The camera's offset, gain and any read noise. Pixels at its `saturation` are left out.
        mask: True for the pixels to use. It is broadcast to the data's shape.
        prior: Gaussian priors, as `{name: (mean, standard deviation)}`.
        bounds: `{name: (lowest, highest)}`, with None for no limit.
        frozen: The names of parameters that keep their starting values, or `{name: boolean array}`.
        optimizer: Any Optax optimiser, in place of Levenberg-Marquardt. Its coordinates are whitened
            by the Fisher information, and scaled so that the optimum lies at a distance of about 1.
        max_steps: The default is 200, or 3,000 with an optimiser or over 300 shared parameters.
        tolerance: The squared distance from the optimum at which to stop, in standard errors.
        errors: If False, the standard errors and the status are only computed when they are read, and
            there is no warning.
        progress: A function that receives a description and the fraction that is done. By default a
            long fit reports on stderr, and False silences that.
        devices: The devices among which to divide the items, such as `jax.devices()`.
        linearization: An earlier `Solution.linearization` (a Fisher matrix), to guide the first steps.

    Raises:
        ValueError: If shapes disagree, or the data or the model at the start are not photon counts.
    """
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(f"optimizer={optimizer!r} must be like optax.adam(0.03).")
    if not tolerance > 0 or (max_steps is not None and max_steps < 0):
        raise ValueError(f"tolerance={tolerance} and max_steps={max_steps} must be positive.")
    # The host's matrices are small, and idle BLAS threads would spin on the cores that XLA needs.
    with show_progress(progress) as report, _thread_pools.limit(limits=1, user_api="blas"):
        if isinstance(render, Likelihood):
            likelihood, usable = render, None
            start = Parameters(shared, local, likelihood.data.items).start  # one flat vector
        else:
            free_memory_maps()  # JAX crashes if its compiled programs exhaust Linux's memory maps.
            measurement = as_measurement(data, camera, mask)
            parameters = Parameters(shared, local, len(measurement.usable))
            usable = measurement.usable
            likelihood = function_likelihood(
                render, prepare, measurement, parameters, constants, as_mesh(devices)
            )
            start = parameters.start

        posterior = Posterior.of(likelihood, prior or {}, bounds or {}, frozen)
        start = np.where(posterior.free, np.clip(start, posterior.lower, posterior.upper), start)
        if usable is not None:
            check_start(likelihood, start, usable)
        history: list[float] = []
        if max_steps is None:  # A large likelihood is one whose Jacobian is too big to form.
            max_steps = 3000 if optimizer or likelihood.is_large else 200
        pixels = likelihood.data.pixels  # This counts the usable pixels of all items.
        patience = 50 if optimizer else 8  # The steps allowed for halving the distance left.
        solver = functools.partial(optax_descent, optimizer) if optimizer else levenberg_marquardt

        def on_step(point: Point) -> None:  # A point's loss is its negative log posterior.
            history.append(point.loss / pixels)
            text = f"Fitting {likelihood.data.items} item(s), step {len(history)}"
            report(text, 0.95 * (1 - 0.95 ** len(history)))

        def descend(x: np.ndarray, linearization: Linearization) -> Solution:
            steps = solver(posterior, posterior(x), linearization)  # an iterator over the steps
            steps_left = max_steps - len(history)
            best, converged = minimize(steps, pixels, tolerance, steps_left, patience, on_step)
            return Solution(posterior, best, converged, history)

        # A linearization holds the Fisher matrix. A cheap, inexact one is enough to guide the steps.
        solution = descend(start, linearization or likelihood.linearize(start, exact=False))
        if errors and not solution.latest_linearization.is_exact:
            # An inexact matrix may have underestimated the distance that is left to the optimum.
            x = solution._last.point.x  # These are the parameters at which the descent ended.
            solution = descend(x, likelihood.linearize(x, exact=True, report=report))
        if errors and solution.status != "converged":
            warnings.warn(solution.message, FitWarning, stacklevel=2)
    return solution
