"""A learned deconvolution with the PSF model inside it."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..methods._base import Method
from ..numerics._arrays import contract
from ._problem import PoissonProblem, checked_operands


@final
class _Stage(eqx.Module):
    """A small residual network on logarithms: 3×3×3 neighbourhoods in, a factor on the object out."""

    first: Array
    bias: Array
    second: Array
    power: Array

    def __init__(self, width: int, key: Array) -> None:
        self.first = jax.random.normal(key, (width, 28)) / 28**0.5
        self.bias = jnp.zeros((width, 1, 1, 1))
        # So that an untrained network is plain Richardson-Lucy.
        self.second, self.power = jnp.zeros(width), jnp.zeros(())

    def __call__(self, estimate: Array, correction: Array, scale: Array) -> Array:
        level, pull = jnp.log1p(estimate / scale), jnp.log(correction + 1e-3)
        padded, (nz, ny, nx) = jnp.pad(level, 1, mode="edge"), level.shape
        # Shifted copies and a matrix product are several times faster on a CPU than a 3D convolution.
        shifts = [(z, y, x) for z in range(3) for y in range(3) for x in range(3)]
        around = [padded[z : z + nz, y : y + ny, x : x + nx] - level for z, y, x in shifts]
        around[13] = level / 3
        hidden = contract("cn,nzyx->czyx", self.first, 3 * jnp.stack([*around, pull])) + self.bias
        change = contract("c,czyx->zyx", self.second, jax.nn.relu(hidden)) + 10 * self.power * pull
        return estimate * correction * jnp.exp(2 * jnp.tanh(change / 2))


@final
class UnrolledNetwork(eqx.Module):
    """Richardson-Lucy iterations, each followed by a learned correction.

    It holds a PSF model as a submodule, so one Optax optimiser trains the weights and the pupil
    together. The microscope's own parameters get no gradient. It takes one image; batch with `vmap`.

    Args:
        model: Any method, on the images' voxels.
        key: For the initial weights.
        stages: The number of iterations.
        width: The hidden channels of each correction.
    """

    model: Method
    stages: _Stage

    def __init__(self, model: Method, key: Array, stages: int = 10, width: int = 16) -> None:
        if stages < 1 or width < 1:
            raise ValueError(f"stages={stages} and width={width} must be at least 1.")
        self.model = model
        self.stages = eqx.filter_vmap(lambda key: _Stage(width, key))(jax.random.split(key, stages))

    def __call__(self, image: Any, background: Any = 0.0) -> Float[Array, "z y x"]:
        """The restored image. `background` is as for `richardson_lucy`."""
        psf = self.model._with_optics(jax.lax.stop_gradient(self.model.microscope))()
        problem = PoissonProblem(*checked_operands(image, psf), background)
        start = problem.start()
        scale = problem.blur.crop(start).mean()

        def advance(estimate: Array, stage: _Stage) -> tuple[Array, None]:
            correction = problem.correction(problem.expected(estimate))
            # The network acts inside the image, and what lies around it follows the data alone.
            inside = stage(problem.blur.crop(estimate), problem.blur.crop(correction), scale)
            return jax.lax.dynamic_update_slice(estimate * correction, inside, (0, 0, 0)), None

        return problem.blur.crop(jax.lax.scan(advance, start, self.stages)[0])
