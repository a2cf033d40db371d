"""A learned deconvolution with the PSF model inside it."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Numbers
from ..methods._model import Model
from ..numerics._arrays import contract
from ..numerics._leaves import named_leaves
from ..parameters._trainable import Trainable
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


def _with_free_pupil(model: Model) -> Trainable:
    leaves = named_leaves(model).items()
    names = {path.partition("pupil.")[2] for path, leaf in leaves if jnp.size(leaf)}
    return Trainable(model, sorted(names - {"", "_shift"}), scaled=False)


@final
class UnrolledNetwork(eqx.Module):
    """Richardson-Lucy iterations, each followed by a learned correction.

    It holds a PSF model as a submodule, so one Optax optimiser trains the weights and the pupil
    together. It takes one image; batch with `vmap`.

    Args:
        model: On the images' voxels. Of a `Trainable`, the free values are trained. Of a method,
            all that its pupil holds is, in the pupil's own units, and the microscope is frozen.
        key: For the initial weights.
        stages: The number of iterations.
        width: The hidden channels of each correction.
    """

    psf: Trainable
    stages: _Stage

    def __init__(
        self, model: Model | Trainable, key: Array, stages: int = 10, width: int = 16
    ) -> None:
        if stages < 1 or width < 1:
            raise ValueError(f"stages={stages} and width={width} must be at least 1.")
        self.psf = model if isinstance(model, Trainable) else _with_free_pupil(model)
        self.stages = eqx.filter_vmap(lambda key: _Stage(width, key))(jax.random.split(key, stages))

    @property
    def model(self) -> Model:
        """The PSF's model as it has been trained."""
        return self.psf.model

    def __call__(self, image: Numbers, background: Numbers = 0.0) -> Float[Array, "z y x"]:
        """The restored image. `background` is as for `richardson_lucy`."""
        problem = PoissonProblem(*checked_operands(image, self.psf()), background)
        start = problem.start()
        scale = problem.blur.crop(start).mean()

        def advance(estimate: Array, stage: _Stage) -> tuple[Array, None]:
            correction = problem.correction(problem.expected(estimate))
            # The network acts inside the image, and what lies around it follows the data alone.
            inside = stage(problem.blur.crop(estimate), problem.blur.crop(correction), scale)
            return jax.lax.dynamic_update_slice(estimate * correction, inside, (0, 0, 0)), None

        return problem.blur.crop(jax.lax.scan(advance, start, self.stages)[0])
