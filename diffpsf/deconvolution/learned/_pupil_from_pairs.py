"""Fitting the pupil to images whose objects are known."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..._types import Progress, Tree
from ...imaging._convolve import convolve
from ...parameters._trainable import Trainable
from .._psf_on_image import Optics, compact_shape
from .._volume import Volume

_MODES = range(5, 12)
_PART, _STEPS, _RATE = (24, 64, 64), 150, 0.08
_HAZE = 4
"""In pixels each way. What varies more slowly is taken for haze, which the compact PSF lacks."""


def _detail(values: Array) -> Array:
    smooth, width = values, 2 * _HAZE + 1
    for axis in (1, 2):
        smooth = sum(jnp.roll(smooth, k - _HAZE, axis) for k in range(width)) / width
    return (values - smooth)[:, _HAZE:-_HAZE, _HAZE:-_HAZE]


def with_fitted_pupil(
    optics: Optics, pairs: Sequence[tuple[np.ndarray, np.ndarray]], report: Progress
) -> Optics:
    """Noll 5 to 11, and any other modes that the pupil lists, under which the truths give the images."""
    box = tuple(np.min([_PART, *(image.shape for image, _ in pairs)], axis=0).tolist())
    shape = compact_shape(optics, box)
    parts = [_part(image, truth, box, shape) for image, truth in pairs]
    free = Trainable(optics._replace(pupil=optics.pupil.with_modes(_MODES)).model(shape), "zernike")
    optimizer = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS), b2=0.95)

    @eqx.filter_jit
    def step(free: Trainable, state: Tree, image: Array, truth: Array) -> tuple[Trainable, Tree]:
        def loss(free: Trainable) -> Array:
            inner = tuple(slice(n // 2, n // 2 + size) for n, size in zip(shape, box, strict=True))
            seen, made = _detail(image), _detail(convolve(truth, free())[inner])
            return -jnp.vdot(seen, made) / jnp.linalg.norm(made) / jnp.linalg.norm(seen)

        change, state = optimizer.update(eqx.filter_grad(loss)(free), state)
        return eqx.apply_updates(free, change), state

    state = optimizer.init(eqx.filter(free, eqx.is_array))
    for number in range(_STEPS):
        free, state = step(free, state, *parts[number % len(parts)])
        report("Fitting the pupil", 0.0)
    return optics._replace(pupil=optics.modality.methods(free.model)[-1].pupil)


def _part(image: np.ndarray, truth: np.ndarray, box: tuple, psf: tuple) -> tuple[Array, Array]:
    """The brightest part of the image, and the truth as far as it shines into that."""
    region = Volume.of(image).brightest(np.asarray(image, np.float32), (1, 1, 1), box)
    wider = tuple(slice(span.start, span.stop + n - 1) for span, n in zip(region, psf, strict=True))
    padded = np.pad(truth, [(n // 2, n // 2) for n in psf])
    return jnp.asarray(image[region], float), jnp.asarray(padded[wider], float)
