"""Richardson-Lucy deconvolution, with momentum, smoothing and an automatic stop.

The object is estimated on the "domain": a periodic grid that extends beyond the image's borders. A
`PoissonProblem` holds the image and its model, in which `blur` maps the domain to the image and `floor`
is a tiny intensity that keeps divisions safe. `planes` gives the image plane at which each PSF holds.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._types import Image, Number, Numbers, Progress
from ..imaging._convolve import PsfPlanes
from ..numerics._arrays import checkpoint, concrete_or_none
from ._problem import PoissonProblem, checked_operands

Estimates = tuple[Float[Array, "*domain"], Float[Array, "*domain"]]  # (current, previous) object

_HELD_OUT_FRACTION = 1 / 16
_MAX_ITERATIONS_WITHOUT_IMPROVEMENT = 4
_ITERATIONS_PER_PROGRESS_CALL = 5


class UpdateRule(NamedTuple):
    """The arguments of `richardson_lucy` that shape an iteration. None switches a penalty off."""

    accelerate: bool = True
    tv: Scalar | None = None  # the weight of the total variation
    smoothing: Float[Array, " axes"] | None = None  # the weights of Good's roughness
    edge: Scalar | None = None  # the intensity step above which smoothing weakens


def _step(
    problem: PoissonProblem, rule: UpdateRule, state: Estimates, iteration: Scalar
) -> tuple[Estimates, Float[Array, "*image"]]:
    """Return the state after one iteration, and the expected image that the iteration corrected."""
    estimate, previous = state
    lookahead = estimate
    if rule.accelerate:
        # A large volume is deconvolved in separate, overlapping tiles. Nesterov's momentum depends only
        # on the iteration's number, so all tiles get the same momentum and agree where they overlap.
        momentum = jnp.maximum(iteration - 1, 0) / (iteration + 2)
        lookahead = jnp.maximum(estimate + momentum * (estimate - previous), estimate / 4)
    expected = problem.expected(lookahead)
    factor = problem.correction(expected)  # the multiplier of plain Richardson-Lucy
    if rule.tv is not None:
        factor = factor / jnp.maximum(1 - rule.tv * _tv_descent(lookahead, problem.floor), 0.5)
    if rule.smoothing is not None:
        increase, decrease = _roughness_descent(jnp.sqrt(lookahead), rule.smoothing, rule.edge)
        factor = (factor + increase) / (1 + decrease)
    # The floor keeps float32 out of its slow, subnormal range.
    return (jnp.maximum(lookahead * factor, 1e-6 * problem.floor), estimate), expected


def _roughness_descent(
    root: Float[Array, "*domain"], weights: Float[Array, " axes"], edge: Scalar | None
) -> tuple[Array, Array]:
    """Return the positive and negative parts of the descent direction of Good's roughness, |∇√u|².

    `root` is √u, where u is the object. Splitting by sign keeps the update stable at any weight. Where
    |∇√u| exceeds √edge, the penalty grows only linearly, so that spots and borders stay sharp.
    """
    axes = list(enumerate(weights))
    coupling = jnp.ones((1,) * root.ndim)
    if edge is not None:
        roughness = sum(w * (jnp.roll(root, -1, a) - root) ** 2 for a, w in axes) / weights.max()
        coupling = jax.lax.rsqrt(1 + roughness / edge)
    neighbours = sum(
        w * (coupling * jnp.roll(root, -1, a) + jnp.roll(coupling * root, 1, a)) for a, w in axes
    )
    total_coupling = sum(w * (coupling + jnp.roll(coupling, 1, a)) for a, w in axes)
    return neighbours / root, jnp.asarray(total_coupling)


def _tv_descent(u: Float[Array, "*domain"], floor: Scalar) -> Float[Array, "*domain"]:
    """Return the total variation's descent direction, div(∇u / |∇u|), softened where u is flat."""
    gradient = [(jnp.roll(u, -1, axis) - u) / (u + floor) for axis in range(u.ndim)]
    norm = jnp.sqrt(sum(g * g for g in gradient) + 0.1**2)
    return jnp.asarray(sum(g / norm - jnp.roll(g / norm, 1, a) for a, g in enumerate(gradient)))


def solve_differentiably(
    problem: PoissonProblem, rule: UpdateRule, iterations: int
) -> Float[Array, "*domain"]:
    """Return the final estimate. Its gradient stores about 2√n of n states, and recomputes the rest."""

    def run(state: Estimates, indices: Array | np.ndarray) -> tuple[Estimates, None]:
        step = checkpoint(lambda state, k: (_step(problem, rule, state, k)[0], None))
        return jax.lax.scan(step, state, indices)[0], None

    start, length = problem.initial_estimate(), max(math.isqrt(iterations), 1)
    indices = np.arange(iterations, dtype=start.dtype)
    chunks, rest = np.split(indices, [iterations // length * length])
    state = jax.lax.scan(checkpoint(run), (start, start), chunks.reshape(-1, length))[0]
    return (run(state, rest)[0] if len(rest) else state)[0]


@eqx.filter_jit
def _problem_and_state(
    image: Array, psfs: Array, planes: PsfPlanes, background: Array, mask: Array | None
) -> tuple[PoissonProblem, Estimates]:
    problem = PoissonProblem(image, psfs, planes, background, mask)
    return problem, initial_state(problem)


def initial_state(problem: PoissonProblem) -> Estimates:
    estimate = problem.initial_estimate()
    return estimate, estimate


def iterate(
    problem: PoissonProblem, rule: UpdateRule, state: Estimates, start: Number, stop: Number
) -> Estimates:
    return jax.lax.fori_loop(start, stop, lambda k, old: _step(problem, rule, old, k)[0], state)


@eqx.filter_jit(donate="all-except-first")
def _iterate_in_place(
    constants: tuple[PoissonProblem, UpdateRule], state: Estimates, start: Scalar, stop: Scalar
) -> Estimates:
    """Run several iterations in one call, because each call has to page in fresh working memory."""
    return iterate(*constants, state, start, stop)


@eqx.filter_jit
def _step_with_held_out_loss(
    problem: PoissonProblem, rule: UpdateRule, state: Estimates, iteration: Scalar, held_out: Array
) -> tuple[Estimates, Scalar]:
    state, expected = _step(problem, rule, state, iteration)
    return state, jnp.sum(problem.half_deviance(expected) * held_out)


def check_settings(iterations: object, background: Numbers, tv: Number, smoothing: Numbers) -> None:
    if iterations is not None and not (isinstance(iterations, int | np.integer) and iterations > 0):
        raise ValueError(f"iterations={iterations!r} must be a positive integer, or None.")
    if (level := concrete_or_none(background)) is not None and not np.all(level >= 0):
        raise ValueError("background must not be negative. It is in the image's own units.")
    if (weight := concrete_or_none(tv)) is not None and not 0 <= weight <= 0.1:
        raise ValueError(f"tv={tv} must be 0 to 0.1; 0.002 is typical.")
    weights = concrete_or_none(smoothing)  # Traced values give None, and cannot be checked.
    if weights is not None and not np.all((weights >= 0) & (weights <= 1)):
        raise ValueError(f"smoothing={smoothing} must be 0 to 1; 0.001 to 0.03 is typical.")


def _as_arrays(
    image: Array, background: Numbers, tv: Number, smoothing: Numbers, mask: Image | None
) -> tuple[Array, Array | None, Array | None, Array | None]:
    """Return background, tv, smoothing and mask, checked. A weight known to be zero becomes None."""
    if np.shape(background) not in ((), image.shape, image.shape[-2:]):
        raise ValueError(f"background has shape {np.shape(background)}; give a number or an image.")
    if np.shape(smoothing) not in ((), (image.ndim,)):
        raise ValueError(f"smoothing={smoothing} must be a number, or one for each axis.")
    binary = None if mask is None else (jnp.asarray(mask) != 0).astype(float)
    if binary is not None and binary.shape != image.shape:
        raise ValueError(f"mask has shape {binary.shape}, but the image has {image.shape}.")

    def weight(value: Numbers, shape: tuple[int, ...]) -> Array | None:
        is_zero = (known := concrete_or_none(value)) is not None and not known.any()
        return None if is_zero else jnp.full(shape, jnp.asarray(value, float))

    return jnp.asarray(background, float), weight(tv, ()), weight(smoothing, (image.ndim,)), binary


def richardson_lucy(
    image: Image,
    psf: Image,
    iterations: int | None = 30,
    *,
    background: Numbers = 0.0,
    accelerate: bool = True,
    tv: Number = 0.0,
    smoothing: Numbers = 0.0,
    edge: float | None = None,
    planes: Numbers | None = None,
    mask: Image | None = None,
    progress: Progress | None = None,
) -> Float[Array, "*z y x"]:
    """Deconvolve an image with Poisson noise. The result has the image's shape and units.

    The object is estimated beyond the borders too, so edges do not ring. The result is
    differentiable in image, PSF, background and `tv`.

    Args:
        image: The image, with axes (z, y, x) or (y, x).
        psf: The PSF on the image's voxels, with its origin at `n // 2`. Its scale does not matter.
        iterations: The number of iterations, or None to let `best_iterations` choose it.
        background: The camera's offset plus any uniform background, in the image's units, to subtract.
        accelerate: Whether to use momentum, with which n iterations match about n² / 8 plain ones.
        tv: The weight of total-variation smoothing; 0.002 is typical.
        smoothing: The weight of Good's roughness, or one for each axis. Smoothing makes the result
            converge rather than grow noisy. 0.001 suits a bright image and 0.03 a dim one.
        edge: Steps between voxels that are higher than this, in the image's units, are smoothed less.
        planes: For a PSF that varies with depth, the image plane of each PSF, as in `convolve`.
        mask: An image that is 0 at the voxels that were never measured, which are then ignored.
        progress: A callback that receives a description and the fraction that is done.
    """
    check_settings(iterations, background, tv, smoothing)
    if iterations is None:
        options = {"background": background, "accelerate": accelerate, "tv": tv, "planes": planes}
        iterations = best_iterations(image, psf, smoothing=smoothing, mask=mask, **options)
    image, psfs, planes = checked_operands(image, psf, planes)
    level, tv_weight, weights, measured = _as_arrays(image, background, tv, smoothing, mask)
    if edge is not None and not edge > 0:
        raise ValueError(f"edge={edge} must be positive, or None.")
    edge_height = None if edge is None else jnp.asarray(edge, float)
    rule = UpdateRule(accelerate, tv_weight, weights, edge_height)
    problem, state = _problem_and_state(image, psfs, planes, level, measured)
    if any(isinstance(value, jax.core.Tracer) for value in (state[0], *rule)):
        estimate = eqx.filter_jit(solve_differentiably)(problem, rule, int(iterations))
        return problem.blur.crop(estimate)
    stride = iterations if progress is None else _ITERATIONS_PER_PROGRESS_CALL
    for start in range(0, iterations, stride):
        stop = min(start + stride, iterations)
        state = _iterate_in_place((problem, rule), state, jnp.asarray(start), jnp.asarray(stop))
        if progress is not None:
            jax.block_until_ready(state)
            progress(f"Iteration {stop} of {iterations}", stop / iterations)
    return problem.blur.crop(state[0])


def best_iterations(
    image: Image,
    psf: Image,
    *,
    background: Numbers = 0.0,
    accelerate: bool = True,
    tv: Number = 0.0,
    smoothing: Numbers = 0.0,
    planes: Numbers | None = None,
    mask: Image | None = None,
    most: int = 100,
) -> int:
    """Return the iteration count, up to `most`, after which `richardson_lucy` starts to fit the noise.

    One voxel in sixteen is held out, and the search stops when their prediction no longer improves.
    This needs no knowledge of the camera's gain, but does need noise that is independent between
    voxels. The PSF is assumed exact: with a wrong PSF, artefacts grow before the noise does.
    """
    image, psfs, planes = checked_operands(image, psf, planes)
    level, tv_weight, weights, measured = _as_arrays(image, background, tv, smoothing, mask)
    check_settings(None, level, tv, smoothing)
    rule = UpdateRule(accelerate, tv_weight, weights)
    measured = 1.0 if measured is None else measured
    uniform = np.random.default_rng(0).random(image.shape, np.float32)
    held_out = measured * jnp.asarray(uniform <= _HELD_OUT_FRACTION, float)
    problem, state = _problem_and_state(image, psfs, planes, level, measured - held_out)
    best, lowest_loss = 1, math.inf
    for done in range(most + 1):
        iteration = jnp.asarray(done, float)
        state, loss = _step_with_held_out_loss(problem, rule, state, iteration, held_out)
        if isinstance(loss, jax.core.Tracer):
            raise ValueError("The automatic stop cannot be traced. Give a number of iterations.")
        if float(loss) < lowest_loss * (1 - 1e-4):
            best, lowest_loss = max(done, 1), float(loss)
        elif done >= best + _MAX_ITERATIONS_WITHOUT_IMPROVEMENT:
            break
    return best
