"""Richardson-Lucy deconvolution."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._types import Foreign, Image, Number, Numbers, Progress, Tree
from ..numerics._arrays import checkpoint, concrete
from ._problem import PoissonProblem, checked_operands

State = tuple[Array, Array]
"""The estimate, and the one before it."""

_HELD_OUT = 1 / 16
_PATIENCE = 4
_PROGRESS_STRIDE = 5


class Penalty(NamedTuple):
    """The weight of the total variation, that of the roughness along each axis, and its edge."""

    tv: Array | None = None
    smoothing: Array | None = None
    edge: Array | None = None


def _step(
    problem: PoissonProblem, state: State, number: Array, accelerate: bool, penalty: Penalty
) -> tuple[State, Array]:
    """One iteration, and the expected image from which it set out."""
    estimate, before = state
    ahead = estimate
    if accelerate:
        # Nesterov's momentum. It does not depend on the data, so tiles all get the same.
        momentum = jnp.maximum(number - 1, 0) / (number + 2)
        ahead = jnp.maximum(estimate + momentum * (estimate - before), estimate / 4)
    expected = problem.expected(ahead)
    factor = problem.correction(expected)
    if penalty.tv is not None:
        factor = factor / jnp.maximum(1 - penalty.tv * _curvature(ahead, problem.floor), 0.5)
    if penalty.smoothing is not None:
        up, down = _roughness(jnp.sqrt(ahead), penalty.smoothing, penalty.edge)
        factor = (factor + up) / (1 + down)
    # The floor keeps float32 out of its slow, subnormal range.
    return (jnp.maximum(ahead * factor, 1e-6 * problem.floor), estimate), expected


def _roughness(root: Array, weights: Array, edge: Array | None) -> tuple[Array, Array]:
    """The descent of Good's roughness, |∇√u|², split by sign, which keeps any weight stable.

    Past √edge the penalty grows only as the slope does, so that spots and borders stay sharp.
    """
    axes = list(enumerate(weights))
    give = jnp.ones((1,) * root.ndim)
    if edge is not None:
        slopes = sum(w * (jnp.roll(root, -1, axis) - root) ** 2 for axis, w in axes) / weights.max()
        give = jax.lax.rsqrt(1 + slopes / edge)
    up = sum(w * (give * jnp.roll(root, -1, a) + jnp.roll(give * root, 1, a)) for a, w in axes)
    return up / root, jnp.asarray(sum(w * (give + jnp.roll(give, 1, a)) for a, w in axes))


def _curvature(values: Array, floor: Array) -> Array:
    """div(∇u / |∇u|), the descent of the total variation, rounded off where u is nearly flat."""
    slopes = [
        (jnp.roll(values, -1, axis) - values) / (values + floor) for axis in range(values.ndim)
    ]
    size = jnp.sqrt(sum(slope * slope for slope in slopes) + 0.1**2)
    return jnp.asarray(sum(s / size - jnp.roll(s / size, 1, axis) for axis, s in enumerate(slopes)))


def unrolled(problem: PoissonProblem, iterations: int, accelerate: bool, penalty: Penalty) -> Array:
    """The estimate on the whole domain. Its gradient keeps about 2√n states, and redoes the rest."""

    def run(state: State, numbers: Tree) -> tuple[State, None]:
        one = checkpoint(lambda state, k: (_step(problem, state, k, accelerate, penalty)[0], None))
        return jax.lax.scan(one, state, numbers)[0], None

    start, length = problem.start(), max(math.isqrt(iterations), 1)
    chunks, rest = np.split(
        np.arange(iterations, dtype=start.dtype), [iterations // length * length]
    )
    state = jax.lax.scan(checkpoint(run), (start, start), chunks.reshape(-1, length))[0]
    return (run(state, rest)[0] if len(rest) else state)[0]


@eqx.filter_jit
def _set_up(*arguments: Foreign) -> tuple[PoissonProblem, State]:
    problem = PoissonProblem(*arguments)
    return problem, problem.first_state()


def iterate(
    problem: PoissonProblem,
    state: State,
    first: Array | int,
    last: Array | int,
    accelerate: bool,
    penalty: Penalty,
) -> State:
    return jax.lax.fori_loop(
        first, last, lambda k, state: _step(problem, state, k, accelerate, penalty)[0], state
    )


@eqx.filter_jit(donate="all-except-first")
def _iterate(fixed: tuple, state: State, first: Array, last: Array) -> State:
    """Several iterations in one call, since each call has to fault in its work space anew."""
    return iterate(fixed[0], state, first, last, *fixed[1:])


@eqx.filter_jit
def _validate(fixed: tuple, state: State, number: Array) -> tuple[State, Array]:
    """One iteration, and the deviance of the held-out voxels before it."""
    problem, accelerate, penalty, held_out = fixed
    state, expected = _step(problem, state, number, accelerate, penalty)
    return state, jnp.sum(problem.deviance(expected) * held_out)


def check_settings(iterations: object, background: Numbers, tv: Number, smoothing: Numbers) -> None:
    if iterations is not None and not (isinstance(iterations, int | np.integer) and iterations > 0):
        raise ValueError(f"iterations={iterations!r} must be a positive integer, or None.")
    if (level := concrete(background)) is not None and not np.all(level >= 0):
        raise ValueError("background must not be negative. It is in the image's own units.")
    if (weight := concrete(tv)) is not None and not 0 <= weight <= 0.1:
        raise ValueError(f"tv={tv} must be 0 to 0.1; 0.002 is typical.")
    if (weights := concrete(smoothing)) is not None and not np.all((weights >= 0) & (weights <= 1)):
        raise ValueError(f"smoothing={smoothing} must be 0 to 1; 0.001 to 0.03 is typical.")


def _as_arrays(
    image: Array, background: Numbers, tv: Number, smoothing: Numbers, mask: Image | None
) -> tuple[Array, Penalty, Array | None]:
    if np.shape(background) not in ((), image.shape, image.shape[-2:]):
        raise ValueError(f"background has shape {np.shape(background)}; give a number or an image.")
    if np.shape(smoothing) not in ((), (image.ndim,)):
        raise ValueError(f"smoothing={smoothing} must be a number, or one for each axis.")
    if mask is not None and np.shape(mask) != image.shape:
        raise ValueError(f"mask has shape {np.shape(mask)}, but the image has {image.shape}.")

    def weight(value: Numbers, shape: tuple[int, ...]) -> Array | None:
        known = concrete(value)
        return (
            None
            if known is not None and not known.any()
            else jnp.full(shape, jnp.asarray(value, float))
        )

    penalty = Penalty(weight(tv, ()), weight(smoothing, (image.ndim,)))
    used = None if mask is None else (jnp.asarray(mask) != 0).astype(float)
    return jnp.asarray(background, float), penalty, used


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
) -> Array:
    """Restore an image with Poisson noise. The result has its shape and its intensities.

    The object is estimated beyond the borders too, so edges do not ring. The result is
    differentiable in image, PSF, background and `tv`.

    Args:
        image: (z, y, x) or (y, x).
        psf: On the image's voxels, with its origin at `n // 2`. Its scale does not matter.
        iterations: None chooses them by `best_iterations`.
        background: The camera's offset plus any even glow, in the image's units. It is taken off.
        accelerate: With momentum, n iterations do what about n² / 8 plain ones would.
        tv: The weight of total-variation smoothing; 0.002 is typical.
        smoothing: The weight of Good's roughness, or one for each axis. With it the result settles,
            rather than growing noisy. 0.001 suits a bright image and 0.03 a dim one.
        edge: Steps between voxels that are higher than this, in the image's units, are smoothed less.
        planes: For a PSF that varies with depth, as in `convolve`.
        mask: 0 at the voxels that were never measured, which are then left out.
        progress: Called with a description and the share that is done.
    """
    check_settings(iterations, background, tv, smoothing)
    if iterations is None:
        options = {"background": background, "accelerate": accelerate, "tv": tv, "planes": planes}
        iterations = best_iterations(image, psf, smoothing=smoothing, mask=mask, **options)
    image, psfs, planes = checked_operands(image, psf, planes)
    background, weight, used = _as_arrays(image, background, tv, smoothing, mask)
    if edge is not None and not edge > 0:
        raise ValueError(f"edge={edge} must be positive, or None.")
    weight = weight._replace(edge=None if edge is None else jnp.asarray(edge, float))
    problem, state = _set_up(image, psfs, planes, background, used)
    if any(isinstance(value, jax.core.Tracer) for value in (state[0], *weight)):
        return problem.blur.crop(
            eqx.filter_jit(unrolled)(problem, int(iterations), accelerate, weight)
        )
    stride = iterations if progress is None else _PROGRESS_STRIDE
    for first in range(0, iterations, stride):
        last = min(first + stride, iterations)
        state = _iterate(
            (problem, accelerate, weight), state, jnp.asarray(first), jnp.asarray(last)
        )
        if progress is not None:
            jax.block_until_ready(state)
            progress(f"Iteration {last} of {iterations}", last / iterations)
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
    """The number of iterations after which `richardson_lucy` starts to fit the noise, up to `most`.

    It holds out one voxel in sixteen, and stops when their prediction no longer improves. That needs
    no knowledge of the camera's gain, but does need noise that is independent between voxels.
    It takes the PSF for exact: with a wrong one, artefacts grow before the noise does.
    """
    image, psfs, planes = checked_operands(image, psf, planes)
    background, weight, used = _as_arrays(image, background, tv, smoothing, mask)
    check_settings(None, background, tv, smoothing)
    measured = 1.0 if used is None else used
    held_out = measured * jnp.asarray(
        np.random.default_rng(0).random(image.shape, np.float32) <= _HELD_OUT, float
    )
    problem, state = _set_up(image, psfs, planes, background, measured - held_out)
    best, lowest = 1, math.inf
    for number in range(most + 1):
        state, loss = _validate(
            (problem, accelerate, weight, held_out), state, jnp.asarray(number, float)
        )
        if isinstance(loss, jax.core.Tracer):
            raise ValueError("The automatic stop cannot be traced. Give a number of iterations.")
        if float(loss) < lowest * (1 - 1e-4):
            best, lowest = max(number, 1), float(loss)
        elif number >= best + _PATIENCE:
            break
    return best
