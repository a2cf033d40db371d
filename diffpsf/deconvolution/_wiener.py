"""The Wiener filter."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Image, Number
from ..imaging._convolve import Blur
from ..numerics._arrays import abs2, concrete_or_none
from ..numerics._fourier import apply_filter
from ._problem import checked_operands, with_unit_sum


def wiener(image: Image, psf: Image, regularization: Number = 1e-3) -> Float[Array, "*z y x"]:
    """Deconvolve an image in one linear step, preserving its shape and its mean level.

    `regularization` is the ratio of noise power to signal power: higher is smoother. The result may
    dip below zero, and is differentiable in all three arguments.
    """
    image, psfs, _ = checked_operands(image, psf)  # `psfs` is a stack of this one PSF.
    if (value := concrete_or_none(regularization)) is not None and not value > 0:
        raise ValueError(f"regularization={regularization} must be positive; try 0.001.")
    return _wiener_filter(image, psfs, jnp.asarray(regularization, float))


@eqx.filter_jit
def _wiener_filter(image: Array, psfs: Array, regularization: Array) -> Array:
    # One PSF serves all planes. The FFT's `domain` is the image plus a surround that shines into it.
    blur = Blur(image.shape, with_unit_sum(psfs), planes=None, with_outside_sources=True)
    # Fade from each border to the opposite one, so that the periodic domain has no step to ring at.
    for axis, size in enumerate(blur.domain):
        gap = size - image.shape[axis]
        fade = np.sin(np.pi / 2 * np.arange(1, gap + 1) / (gap + 1)) ** 2
        fade = fade.reshape(-1, *[1] * (image.ndim - axis - 1))
        first, last = (jnp.take(image, np.array([i]), axis) for i in (0, image.shape[axis] - 1))
        image = jnp.concatenate([image, last + fade * (first - last)], axis)
    (transfer,) = blur.transfer  # the optical transfer function
    inverse = (1 + regularization) * jnp.conj(transfer) / (abs2(transfer) + regularization)
    return apply_filter(image, inverse, blur.domain, blur.shape)  # cropped to the original shape
