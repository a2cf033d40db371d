"""Fitting aberrations together with the object, from an image that has no beads."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._types import Numbers, Progress, Tree
from ..methods._base import Method
from ..parameters._trainable import Trainable
from ._problem import PoissonProblem, checked_operands
from ._richardson_lucy import Penalty, richardson_lucy, unrolled


class Refinement(NamedTuple):
    """The restored image, the model with its refined pupil, and the deviance per voxel by step."""

    image: Array
    model: Method
    history: np.ndarray


@eqx.filter_jit
def _advance(
    free: Trainable,
    state: Tree,
    image: Array,
    background: Array,
    iterations: int,
    optimizer: optax.GradientTransformation,
) -> tuple[Trainable, Tree, Array]:
    def moved(zernike: Tree) -> Trainable:
        return eqx.tree_at(lambda free: free.values["zernike"], free, zernike)

    def loss(zernike: Array) -> Array:
        problem = PoissonProblem(image, moved(zernike)()[None], None, background)
        return problem.deviance(
            problem.expected(unrolled(problem, iterations, True, Penalty()))
        ).mean()

    zernike = free.values["zernike"]
    value, gradient = jax.value_and_grad(loss)(zernike)
    extra = optax.with_extra_args_support(optimizer)
    step, state = extra.update(gradient, state, zernike, value=value, grad=gradient, value_fn=loss)
    return moved(optax.apply_updates(zernike, step)), state, value


def refine_pupil(
    image: Numbers,
    model: Method,
    *,
    background: Numbers = 0.0,
    iterations: int = 30,
    steps: int = 40,
    optimizer: optax.GradientTransformation | None = None,
    progress: Progress | None = None,
) -> Refinement:
    """Blind deconvolution: find the pupil with which Richardson-Lucy explains the image best.

    The gradient runs through all the iterations. Only the object's positivity tells a wrong PSF from
    the right one, so this works on sparse samples with a dark background, and not on dense ones.

    Args:
        image: (z, y, x). A crop of about 32×128×128 is enough, and much faster than a large volume.
        model: On the image's voxels. The Zernike modes that its pupil lists are refined from their
            values; list none below Noll 5, which only move the object.
        background: As for `richardson_lucy`.
        iterations: Of Richardson-Lucy, in each step.
        steps: Of the optimiser.
        optimizer: It acts on the coefficients in µm. Adam by default.
        progress: Called with a description and the share that is done.
    """
    if not model.pupil.modes:
        raise ValueError("The model lists no modes to refine. Give it dp.Pupil({5: 0, 6: 0, ...}).")
    if steps < 1 or iterations < 1:
        raise ValueError(f"steps={steps} and iterations={iterations} must be at least 1.")
    image = checked_operands(image, model())[0]
    rate = optax.cosine_decay_schedule(float(model.microscope.wavelength) / 50, steps)
    optimizer = optimizer or optax.adam(rate, b1=0.6, b2=0.9, eps=1e-20)
    free, history = Trainable(model, "zernike", scaled=False), []
    state, level = optimizer.init(free.values["zernike"]), jnp.asarray(background, float)
    for step in range(steps):
        free, state, loss = _advance(free, state, image, level, iterations, optimizer)
        history.append(float(loss))
        if progress is not None:
            progress(f"Refining the pupil, step {step + 1} of {steps}", (step + 1) / steps)
    model = model.replace(pupil=free.model.pupil)
    restored = richardson_lucy(image, model(), iterations, background=background)
    return Refinement(restored, model, np.array(history))
