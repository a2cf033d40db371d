"""Linear convolution with a PSF, which may vary with depth, and its adjoint."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Image, Numbers
from ..numerics._blocks import sum_blocks
from ..numerics._czt import fast_length
from ..numerics._fourier import Shape, apply_filter, transfer_function
from ..numerics._programs import free_memory_maps_if_new

PsfPlanes = tuple[float, ...] | None
"""The index of the image plane at which each of several PSFs holds, or None for a single PSF."""


@final
class Blur(eqx.Module):
    """The map from an object to its image, on a periodic domain large enough to prevent wrap-around.

    The image lies at the domain's start. The rest of the domain surrounds it: what lies past the
    image's far border comes first, and what lies before its near border comes last.
    """

    transfer: Array  # One transfer function for each PSF.
    weights: Array | None  # (PSF, plane, ...): the fraction of each plane that each PSF blurs.
    shape: Shape = eqx.field(static=True)  # The image's shape.
    domain: Shape = eqx.field(static=True)  # The padded shape of the FFTs.

    def __init__(
        self, shape: Shape, psfs: Array, planes: PsfPlanes, with_outside_sources: bool
    ) -> None:
        """With `with_outside_sources`, the domain also holds outside sources that light the image."""
        if not with_outside_sources:
            # Tails that are longer than the image connect no two of its voxels, so they are cut off.
            sizes = zip(psfs.shape[1:], shape, strict=True)
            core = (slice(max(n // 2 - size + 1, 0), n // 2 + size) for n, size in sizes)
            psfs = psfs[(slice(None), *core)]
        self.shape, self.domain = (
            shape,
            fft_domain_shape(shape, psfs.shape[1:], with_outside_sources),
        )
        self.transfer = jax.lax.map(lambda psf: transfer_function(psf, self.domain), psfs)
        if planes is None:
            self.weights = None
        else:
            index = np.arange(self.domain[0])
            depth = np.where(index < (shape[0] + self.domain[0]) / 2, index, index - self.domain[0])
            hat_functions = [np.interp(depth, planes, peak) for peak in np.eye(len(planes))]
            weights = jnp.asarray(hat_functions, psfs.dtype)
            self.weights = weights.reshape(len(planes), -1, *[1] * (len(shape) - 1))

    def crop(self, values: Array) -> Array:
        return values[tuple(slice(n) for n in self.shape)]

    def __call__(self, source: Array) -> Array:
        """Return the image of an object that fills the domain, or only the start of the domain."""

        def blur(source: Array, transfer: Array) -> Array:
            return apply_filter(source, transfer, self.domain, self.shape)

        if self.weights is None:
            return blur(source, self.transfer[0])
        # Light takes the PSF of the depth that it comes from, so the weights act first.
        return self._sum_over_psfs(lambda w, transfer: blur(source * w[: len(source)], transfer))

    def adjoint(self, image: Array) -> Array:
        """Apply the transpose, which maps an image to the whole domain."""

        def correlate(transfer: Array) -> Array:
            return apply_filter(image, transfer, self.domain, self.domain, adjoint=True)

        if self.weights is None:
            return correlate(self.transfer[0])
        return self._sum_over_psfs(lambda weights, transfer: weights * correlate(transfer))

    def _sum_over_psfs(self, term: Callable[[Array, Array], Array]) -> Array:
        # The gradient stores the intermediates rather than recompute them.
        return sum_blocks(lambda pair: term(*pair), (self.weights, self.transfer), recompute=False)


def fft_domain_shape(shape: Shape, psf_shape: Shape, with_outside_sources: bool = True) -> Shape:
    """Return the FFT size: the image plus half the PSF or, to hold outside sources too, all of it."""
    pairs = zip(shape, psf_shape, strict=True)
    return tuple(
        fast_length(max(size + (n - 1 if with_outside_sources else n // 2), n)) for size, n in pairs
    )


def checked_convolution_inputs(
    image: Image, psf: Image, planes: Numbers | None
) -> tuple[Array, Array, PsfPlanes]:
    """Check the arguments of `convolve`, and return float arrays with the PSFs along a first axis."""
    for name, value in (("image", image), ("psf", psf)):
        dtype = getattr(value, "dtype", None) or np.asarray(value).dtype
        is_numeric = dtype.kind == "b" or jnp.issubdtype(dtype, jnp.number)
        if not is_numeric or jnp.issubdtype(dtype, jnp.complexfloating):
            raise ValueError(f"{name} must be a real array, not {type(value).__name__} of {dtype}.")
    image, psfs = jnp.asarray(image, float), jnp.asarray(psf, float)
    psf_shape, psfs = psfs.shape, psfs[None] if planes is None else psfs
    if image.ndim not in (2, 3) or psfs.ndim != image.ndim + 1 or not image.size * psfs.size:
        raise ValueError(
            f"The image has shape {image.shape} and the PSF {psf_shape}. Both must be (z, y, x) "
            "or both (y, x); several PSFs need `planes=`, and batches need jax.vmap."
        )
    if not any(isinstance(array, jax.core.Tracer) for array in (image, psfs)):
        # New shapes compile a new program, and JAX crashes if its programs use up Linux's memory maps.
        free_memory_maps_if_new((image.shape, psfs.shape))
    if planes is None:
        return image, psfs, None
    planes = np.asarray(planes, float)
    if planes.shape != psfs.shape[:1] or np.any(np.diff(planes) <= 0):
        needed = f"one rising plane index for each of the {len(psfs)} PSFs"
        raise ValueError(f"planes={planes} must give {needed}.")
    return image, psfs, tuple(planes.tolist())


def convolve(image: Image, psf: Image, *, planes: Numbers | None = None) -> Float[Array, "*z y x"]:
    """Return the image of an object that is dark beyond its borders, in the object's shape.

    The PSF's origin is at index `n // 2`, and it is used as it is: a widefield PSF sums to about its
    number of planes. The result is differentiable in the object and the PSF.

    Args:
        image: The object, (z, y, x) or (y, x).
        psf: The PSF, of any size but with as many axes as the object.
        planes: If the PSF varies with depth, the plane of the image at which each PSF holds. The PSFs
            are then stacked along a first axis of `psf`, and interpolated linearly between the planes.
    """
    return _apply(*checked_convolution_inputs(image, psf, planes), adjoint=False)


def convolve_adjoint(image: Image, psf: Image, *, planes: Numbers | None = None) -> Array:
    """Apply the transpose of `convolve` with respect to its image, with the same arguments."""
    return _apply(*checked_convolution_inputs(image, psf, planes), adjoint=True)


@eqx.filter_jit
def _apply(image: Array, psfs: Array, planes: PsfPlanes, adjoint: bool) -> Array:
    blur = Blur(image.shape, psfs, planes, with_outside_sources=False)
    return blur.crop(blur.adjoint(image)) if adjoint else blur(image)
