"""Unrolled Richardson-Lucy iterations with learned corrections and a trainable PSF model."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._types import Image, Numbers
from ..methods._model import Model
from ..numerics._arrays import contract
from ..numerics._leaves import named_leaves
from ..parameters._trainable import Trainable
from ._problem import PoissonProblem, checked_operands


@final
class _Stage(eqx.Module):
    """A two-layer network on logarithms, which maps a 3×3×3 neighbourhood to a factor on the object."""

    first: Float[Array, "width 28"]  # The weights of 27 voxels and the Richardson-Lucy correction.
    bias: Float[Array, "width 1 1 1"]
    second: Float[Array, " width"]  # The second layer's weights.
    power: Scalar  # A learned addition to the exponent of the Richardson-Lucy correction.

    def __init__(self, width: int, key: Array) -> None:
        self.first = jax.random.normal(key, (width, 28)) / 28**0.5
        self.bias = jnp.zeros((width, 1, 1, 1))
        # Zeros make an untrained network equal to plain Richardson-Lucy.
        self.second, self.power = jnp.zeros(width), jnp.zeros(())

    def __call__(
        self, estimate: Float[Array, "z y x"], correction: Float[Array, "z y x"], scale: Scalar
    ) -> Float[Array, "z y x"]:
        level, log_correction = jnp.log1p(estimate / scale), jnp.log(correction + 1e-3)
        padded, (nz, ny, nx) = jnp.pad(level, 1, mode="edge"), level.shape
        # Shifted copies and a matrix product are several times faster on a CPU than a 3D convolution.
        shifts = [(z, y, x) for z in range(3) for y in range(3) for x in range(3)]
        inputs = [padded[z : z + nz, y : y + ny, x : x + nx] - level for z, y, x in shifts]
        inputs[shifts.index((1, 1, 1))] = level / 3
        hidden = contract("cn,nzyx->czyx", self.first, 3 * jnp.stack([*inputs, log_correction]))
        change = contract("c,czyx->zyx", self.second, jax.nn.relu(hidden + self.bias))
        change += 10 * self.power * log_correction
        return estimate * correction * jnp.exp(2 * jnp.tanh(change / 2))


def _with_free_pupil(model: Model) -> Trainable:
    """Train every array of the pupil in its own units, except `_shift`, the emitter's position."""
    leaves = named_leaves(model).items()  # The keys are dotted paths, such as "pupil.zernike".
    names = {path.partition("pupil.")[2] for path, leaf in leaves if jnp.size(leaf)}
    return Trainable(model, sorted(names - {"", "_shift"}), scaled=False)


@final
class UnrolledNetwork(eqx.Module):
    """Richardson-Lucy iterations, each followed by a learned correction.

    The network holds a PSF model as a submodule, so one Optax optimiser trains the weights and the
    pupil together. The network takes one image; batch with `vmap`.

    Args:
        model: The PSF on the images' voxels. A `Trainable` has its free values trained. Any other model
            has its whole pupil trained, in the pupil's own units, and its microscope frozen.
        key: The random key for the initial weights.
        stages: The number of iterations.
        width: The number of hidden channels in each correction.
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
        """The PSF model with its trained values."""
        return self.psf.model

    def __call__(self, image: Image, background: Numbers = 0.0) -> Float[Array, "z y x"]:
        """Return the deconvolved image. `background` is in the image's units, and is subtracted."""
        # `checked_operands` returns the image, a stack of one PSF, and that PSF's plane in the image.
        problem = PoissonProblem(*checked_operands(image, psf=self.psf()), background=background)
        crop = problem.blur.crop  # The object is padded, and `crop` cuts out the image's region.
        start = problem.initial_estimate()
        scale = crop(start).mean()

        def advance(estimate: Array, stage: _Stage) -> tuple[Array, None]:
            correction = problem.correction(problem.expected(estimate))  # Richardson-Lucy's factor.
            # The object extends beyond the image's borders, where it gets no learned correction.
            inside = stage(crop(estimate), crop(correction), scale)
            return jax.lax.dynamic_update_slice(estimate * correction, inside, (0, 0, 0)), None

        return crop(jax.lax.scan(advance, start, self.stages)[0])
