"""Blind deconvolution: fitting aberrations together with the object, in an image without beads."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Scalar

from .._types import Image, Numbers, Progress
from ..methods._base import Method
from ..parameters._trainable import Trainable
from ._problem import PoissonProblem, checked_operands
from ._richardson_lucy import UpdateRule, richardson_lucy, solve_differentiably


class Refinement(NamedTuple):
    """The result of `refine_pupil`.

    Attributes:
        image: The image, deconvolved with the refined PSF.
        model: The PSF model with its refined pupil.
        history: Half the Poisson deviance per voxel, before each step of the optimiser.
    """

    image: Float[Array, "z y x"]
    model: Method
    history: Float[np.ndarray, " steps"]


@eqx.filter_jit
def _optimizer_step(
    psf: Trainable,  # a callable PSF model, whose `values` are the arrays to be fitted
    state: optax.OptState,
    image: Float[Array, "z y x"],
    background: Float[Array, "..."],
    iterations: int,
    optimizer: optax.GradientTransformation,
) -> tuple[Trainable, optax.OptState, Scalar]:
    def with_zernike(zernike: optax.Params) -> Trainable:
        return eqx.tree_at(lambda old: old.values["zernike"], psf, zernike)

    def loss(zernike: Float[Array, " modes"]) -> Scalar:
        psfs = with_zernike(zernike)()[None]  # One PSF serves all depths, so `planes` is None.
        problem = PoissonProblem(image, psfs, planes=None, background=background)
        restored = solve_differentiably(problem, UpdateRule(), iterations)  # without regularisation
        return problem.half_deviance(problem.expected(restored)).mean()

    zernike = psf.values["zernike"]
    value, gradient = jax.value_and_grad(loss)(zernike)
    update = optax.with_extra_args_support(optimizer).update
    step, state = update(gradient, state, zernike, value=value, grad=gradient, value_fn=loss)
    return with_zernike(optax.apply_updates(zernike, step)), state, value


def refine_pupil(
    image: Image,
    model: Method,
    *,
    background: Numbers = 0.0,
    iterations: int = 30,
    steps: int = 40,
    optimizer: optax.GradientTransformation | None = None,
    progress: Progress | None = None,
) -> Refinement:
    """Find the pupil with which Richardson-Lucy explains the image best.

    The gradient runs through all the iterations. Only the object's positivity tells a wrong PSF from
    the right one, so this works on sparse samples with a dark background, and not on dense ones.

    Args:
        image: A (z, y, x) volume. A crop of about 32×128×128 is enough, and much faster.
        model: The PSF on the image's voxels. The Zernike modes that its pupil lists are refined from
            their values. List no mode below Noll 5, because those modes only move the object.
        background: The camera's offset plus any uniform background, in the image's units.
        iterations: The number of Richardson-Lucy iterations in each step.
        steps: The number of steps that the optimiser takes.
        optimizer: The optimiser, Adam by default, which acts on the coefficients in µm.
        progress: A callback that receives a description and the fraction that is done.
    """
    if not model.pupil.modes:
        raise ValueError("The model lists no modes to refine. Give it dp.Pupil({5: 0, 6: 0, ...}).")
    if steps < 1 or iterations < 1:
        raise ValueError(f"steps={steps} and iterations={iterations} must be at least 1.")
    image, *_ = checked_operands(image, model())  # This also converts the image to floats.
    rate = optax.cosine_decay_schedule(float(model.microscope.wavelength) / 50, steps)
    optimizer = optimizer or optax.adam(rate, b1=0.6, b2=0.9, eps=1e-20)
    psf, history = Trainable(model, "zernike", scaled=False), []  # Unscaled values are in µm.
    state, offset = optimizer.init(psf.values["zernike"]), jnp.asarray(background, float)
    for step in range(steps):
        psf, state, loss = _optimizer_step(psf, state, image, offset, iterations, optimizer)
        history.append(float(loss))
        if progress is not None:
            progress(f"Refining the pupil, step {step + 1} of {steps}", (step + 1) / steps)
    model = model.replace(pupil=psf.model.pupil)
    restored = richardson_lucy(image, model(), iterations, background=background)
    return Refinement(restored, model, np.array(history))
