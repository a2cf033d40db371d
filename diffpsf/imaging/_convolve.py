"""Linear convolution with a PSF, which may vary with depth, and its adjoint."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._types import Image, Numbers
from ..numerics._blocks import sum_blocks
from ..numerics._czt import fast_length
from ..numerics._fourier import Shape, apply_filter, transfer_function
from ..numerics._programs import make_room_for

Planes = tuple[float, ...] | None


@final
class Blur(eqx.Module):
    """The map from an object to its image, on a periodic domain too large for light to wrap into it.

    The image lies at the domain's start. The rest is what surrounds it: what lies past its far
    border comes first, and what lies before its near border comes last.
    """

    transfer: Array
    """One transfer function per PSF."""
    weights: Array | None
    """How much of each plane of the domain goes through each PSF."""
    shape: Shape = eqx.field(static=True)
    domain: Shape = eqx.field(static=True)

    def __init__(self, shape: Shape, psfs: Array, planes: Planes, surround: bool) -> None:
        """With `surround`, the domain has room for what shines into the image from outside."""
        if not surround:
            # No voxel of the image reaches another through the PSF's far tails.
            keep = (
                slice(max(n // 2 - size + 1, 0), n // 2 + size)
                for n, size in zip(psfs.shape[1:], shape, strict=True)
            )
            psfs = psfs[(slice(None), *keep)]
        self.shape, self.domain = shape, domain_for(shape, psfs.shape[1:], surround)
        self.transfer = jax.lax.map(lambda psf: transfer_function(psf, self.domain), psfs)
        if planes is None:
            self.weights = None
        else:
            index = np.arange(self.domain[0])
            depth = np.where(index < (shape[0] + self.domain[0]) / 2, index, index - self.domain[0])
            hats = [np.interp(depth, planes, peak) for peak in np.eye(len(planes))]
            self.weights = jnp.asarray(hats, psfs.dtype).reshape(
                len(planes), -1, *[1] * (len(shape) - 1)
            )

    def crop(self, values: Array) -> Array:
        return values[tuple(slice(n) for n in self.shape)]

    def __call__(self, source: Array) -> Array:
        """From the domain, or the start of it, to the image."""

        def through(source: Array, transfer: Array) -> Array:
            return apply_filter(source, transfer, self.domain, self.shape)

        if self.weights is None:
            return through(source, self.transfer[0])
        # Light takes the PSF of the depth that it comes from, so the weights act first.
        return self._sum(lambda w, transfer: through(source * w[: len(source)], transfer))

    def adjoint(self, image: Array) -> Array:
        """From the image to the domain."""

        def back(transfer: Array) -> Array:
            return apply_filter(image, transfer, self.domain, self.domain, adjoint=True)

        if self.weights is None:
            return back(self.transfer[0])
        return self._sum(lambda weights, transfer: weights * back(transfer))

    def _sum(self, term: Callable[..., Array]) -> Array:
        return sum_blocks(lambda one: term(*one), (self.weights, self.transfer), recompute=False)


def domain_for(shape: Shape, psf_shape: Shape, surround: bool = True) -> Shape:
    """The period along each axis. Half the PSF stops wrap-around; the surround takes the rest."""
    pairs = zip(shape, psf_shape, strict=True)
    return tuple(fast_length(max(size + (n - 1 if surround else n // 2), n)) for size, n in pairs)


def as_operands(image: Image, psf: Image, planes: Numbers | None) -> tuple[Array, Array, Planes]:
    """Float arrays, with the PSFs stacked along a first axis, and their planes if there are several."""
    for name, value in (("image", image), ("psf", psf)):
        kind = getattr(value, "dtype", None) or np.asarray(value).dtype
        if jnp.issubdtype(kind, jnp.complexfloating) or not (
            kind.kind == "b" or jnp.issubdtype(kind, jnp.number)
        ):
            raise ValueError(f"{name} must be a real array, not {type(value).__name__} of {kind}.")
    image, psfs = jnp.asarray(image, float), jnp.asarray(psf, float)
    psfs = psfs[None] if planes is None else psfs
    if image.ndim not in (2, 3) or psfs.ndim != image.ndim + 1 or not image.size * psfs.size:
        raise ValueError(
            f"The image has shape {image.shape} and the PSF {np.shape(psf)}. Both must be (z, y, x) "
            "or both (y, x); several PSFs need planes=, and batches need jax.vmap."
        )
    if not any(isinstance(array, jax.core.Tracer) for array in (image, psfs)):
        make_room_for((image.shape, psfs.shape))
    if planes is None:
        return image, psfs, None
    planes = np.asarray(planes, float)
    if planes.shape != psfs.shape[:1] or np.any(np.diff(planes) <= 0):
        raise ValueError(
            f"planes={planes} must give one rising plane index for each of the {len(psfs)} PSFs."
        )
    return image, psfs, tuple(planes.tolist())


def convolve(image: Image, psf: Image, *, planes: Numbers | None = None) -> Array:
    """The image of an object that is dark beyond its borders, in the object's shape.

    The PSF's origin is at index `n // 2`, and it is used as it is: a widefield PSF sums to about its
    number of planes. The result is differentiable in both.

    Args:
        image: The object, (z, y, x) or (y, x).
        psf: Of any size, with as many axes.
        planes: For a PSF that varies with depth. `psf` then has a further first axis, and this gives
            the plane of the image at which each one holds. Those between are interpolated.
    """
    return _apply(*as_operands(image, psf, planes), False)


def convolve_adjoint(image: Image, psf: Image, *, planes: Numbers | None = None) -> Array:
    """The transpose of `convolve` with respect to its image, with the same arguments."""
    return _apply(*as_operands(image, psf, planes), True)


@eqx.filter_jit
def _apply(image: Array, psfs: Array, planes: Planes, adjoint: bool) -> Array:
    blur = Blur(image.shape, psfs, planes, surround=False)
    return blur.crop(blur.adjoint(image)) if adjoint else blur(image)
