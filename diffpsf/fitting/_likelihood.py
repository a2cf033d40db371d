"""The compiled pieces of the Poisson likelihood: one PSF, and one bead at a time."""

import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..imaging._bead import BeadImager
from ..imaging._modality import Modality
from ..methods._model import Model
from ..numerics._arrays import checkpoint, contract
from ._free import unflatten
from ._windows import Observed

_DARKEST = 0.02


@final
class Forward(eqx.Module):
    """From the vector of free optics to the waves of a bead's image."""

    model: Model
    modality: Modality = eqx.field(static=True)
    imager: BeadImager = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    blur: bool = eqx.field(static=True)

    def __call__(self, vector: Array) -> Array:
        own = self.modality.methods(self.model)[-1]
        optics = unflatten((own.microscope, own.pupil), self.groups, vector)
        blur = vector[-2:] if self.blur else jnp.zeros(2)
        return self.imager.spectrum(self.modality.with_optics(self.model, *optics)(), blur)


@jax.jit
def spectrum(forward: Forward, vector: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The waves, and their linear map from a change of `vector`, which both derivatives share."""
    return jax.linearize(forward, vector)


@jax.jit
def spectrum_gradient(linear: Callable[[Array], Array], vector: Array, cotangent: Array) -> Array:
    return jax.linear_transpose(linear, vector)(cotangent)[0]


@jax.jit
def spectrum_tangents(linear: Callable[[Array], Array], vector: Array) -> Array:
    """The derivative by each entry of `vector`, along the second axis.

    They are taken one at a time, so that each stays in cache.
    """
    return jax.lax.map(linear, jnp.eye(len(vector))).swapaxes(0, 1)


def _expected(imager: BeadImager, waves: Array, planes: Array) -> Array:
    photons, background = jnp.exp(planes[:, 3, None, None]), planes[:, 4, None, None]
    return photons * imager.render(waves, planes[:, :3]) + background


def _deviance(imager: BeadImager, waves: Array, planes: Array, seen: Observed) -> tuple:
    """Half the Poisson deviance per plane, which stays small enough for float32 to resolve."""
    expected = _expected(imager, waves, planes)
    y, mean = jnp.maximum(seen.photons + seen.extra, 1e-3), expected + seen.extra
    # Below the floor the logarithm continues as a line, which pulls a negative model back up.
    safe = jnp.maximum(mean, _DARKEST)
    excess = (safe - y) / y
    logarithm = jnp.where(excess > -0.5, jnp.log1p(jnp.maximum(excess, -0.5)), jnp.log(safe / y))
    terms = y * (excess - logarithm) + jnp.maximum(_DARKEST - mean, 0) * jnp.maximum(
        y / _DARKEST - 1, 0
    )
    per_plane = jnp.sum(seen.weight * terms, axis=(1, 2))
    return per_plane.sum(), (per_plane, expected)


@functools.partial(jax.jit, static_argnums=0)
def bead_loss(imager: BeadImager, waves: Array, planes: Array, seen: Observed) -> tuple:
    """The loss per plane, the expected photons, and the gradients by `waves` and by `planes`."""
    loss = functools.partial(_deviance, imager)
    gradients, values = jax.grad(loss, (0, 1), has_aux=True)(waves, planes, seen)
    return *values, *gradients


@functools.partial(jax.jit, static_argnums=0)
def bead_information(
    imager: BeadImager, waves: Array, tangents: Array, planes: Array, seen: Observed
) -> tuple[Array, Array, Array]:
    """Fisher information: optics × optics, and per plane optics × its terms and among its terms."""
    by_plane = contract("zw,wpvu->zpvu", imager.axial_waves(planes[:, 0]), tangents)

    def plane(total: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        terms, tangents, extra, weight = inputs

        def expected(terms: Array) -> tuple[Array, Array]:
            photons = _expected(imager, waves, terms[None]).ravel()
            return photons, photons

        own, mean = jax.jacfwd(expected, has_aux=True)(terms)
        optical = jnp.exp(terms[3]) * imager.lateral(tangents, terms[1:3]).reshape(-1, len(mean))
        root = jnp.sqrt(weight.ravel() / jnp.maximum(mean + extra.ravel(), 5 * _DARKEST))
        jacobian = jnp.concatenate([optical, own.T]) * root
        gram, count = contract("pv,qv->pq", jacobian, jacobian), len(optical)
        return total + gram[:count, :count], (gram[:count, count:], gram[count:, count:])

    empty = jnp.zeros((tangents.shape[1],) * 2)
    optics, (mixed, own) = jax.lax.scan(plane, empty, (planes, by_plane, seen.extra, seen.weight))
    return optics, mixed, own


def common_loss(forward: Forward, waves: Array, planes: Array, seen: Observed) -> tuple:
    return bead_loss(forward.imager, waves, planes, seen)


def own_loss(
    forward: Forward, gradient: bool, vector: Array, planes: Array, seen: Observed
) -> tuple:
    """`bead_loss` for a bead with its own optics, and any `gradient` by those in the waves' place."""
    waves, linear = spectrum(forward, vector)
    loss, expected, by_waves, by_planes = bead_loss(forward.imager, waves, planes, seen)
    by_vector = spectrum_gradient(linear, vector, by_waves) if gradient else None
    return loss, expected, by_vector, by_planes


def common_information(forward: Forward, *arrays: Any) -> tuple:
    return bead_information(forward.imager, *arrays)


def own_information(forward: Forward, vector: Array, planes: Array, seen: Observed) -> tuple:
    """`bead_information` for a bead with its own optics."""
    waves, linear = spectrum(forward, vector)
    return bead_information(forward.imager, waves, spectrum_tangents(linear, vector), planes, seen)


def total_loss(forward: Forward, vector: Array, planes: Array, seen: Observed) -> Array:
    """The loss of beads that share a PSF, stacked along the first axis of `planes` and `seen`."""
    waves = forward(vector)
    loss = checkpoint(lambda bead: _deviance(forward.imager, waves, *bead)[0])
    return jax.lax.map(loss, (planes, seen)).sum()
