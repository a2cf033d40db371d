"""The compiled pieces of the Poisson likelihood: one PSF, and one bead at a time."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...imaging._bead import BeadImager
from ...methods._model import Model
from ...numerics._arrays import AnyArray, centred, checkpoint, contract, on_device, round_up
from ...numerics._programs import Program
from ...parameters._selection import Selection
from ._unknowns import Lens, places, unpacked

_DARKEST = 0.02
_PLANES_MULTIPLE, _AT_ONCE = 16, 8
_program = functools.partial(Program, brief=True)


class Observed(NamedTuple):
    """A window in photons. Adding `extra` to data and model makes all its noise Poissonian."""

    photons: np.ndarray
    extra: np.ndarray
    weight: np.ndarray


class Planes(NamedTuple):
    """For each plane of a window. They travel as one array of `rows`, a row to a plane."""

    z: AnyArray = 0.0
    """The focus as seen from the bead, in µm."""
    y: AnyArray = 0.0
    """The window's middle pixel as seen from the bead, in µm."""
    x: AnyArray = 0.0
    log_photons: AnyArray = 0.0
    background: AnyArray = 0.0
    slope_y: AnyArray = 0.0
    """The background's rise from the window's middle to its last row."""
    slope_x: AnyArray = 0.0
    zoom: AnyArray = 0.0
    """The factor on the pixel's size."""

    @classmethod
    def of(cls, rows: AnyArray) -> "Planes":
        return cls(*rows.T)

    def rows(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.stack([np.broadcast_to(term, shape) for term in self], axis=-1, dtype=float)

    @property
    def offsets(self) -> Array:
        return jnp.stack([self.z, self.y, self.x], axis=-1)

    def backdrop(self, shape: tuple[int, ...]) -> AnyArray:
        """The background in a window whose planes have this shape."""
        y, x = (centred(count) / max(count // 2, 1) for count in shape)
        level, along_y, along_x = (
            t[:, None, None] for t in (self.background, self.slope_y, self.slope_x)
        )
        return level + along_y * y[:, None] + along_x * x


def padded(rows: np.ndarray, seen: Observed) -> tuple[np.ndarray, Observed]:
    """With more planes that weigh nothing, so that stacks of other depths share the programs."""
    more = (0, round_up(len(rows), _PLANES_MULTIPLE) - len(rows))
    seen = Observed(*(np.pad(part, (more, (0, 0), (0, 0))) for part in seen))
    return np.pad(rows, (more, (0, 0)), mode="edge"), seen


class Loss(NamedTuple):
    per_plane: AnyArray
    expected: AnyArray
    """The window in photons."""
    by_psf: AnyArray
    """The gradient by the waves or, for a bead with its own PSF, by its packed lens."""
    by_planes: AnyArray


@final
class Forward(eqx.Module):
    """From a packed `Lens` to the waves of a bead's image. The caller checks the model's sampling."""

    model: Model
    imager: BeadImager = eqx.field(static=True)
    selection: Selection = eqx.field(static=True)
    blurs: bool = eqx.field(static=True)

    def __init__(
        self, model: Model, imager: BeadImager, free: tuple[str, ...], blurs: bool
    ) -> None:
        self.model = on_device(model.unchecked())
        self.imager, self.selection, self.blurs = imager, Selection.of(model, free), blurs

    def __call__(self, vector: Array) -> Array:
        like = Lens(self.selection.values(self.model), np.zeros(2 * self.blurs))
        lens: Lens = unpacked(vector, places(like))
        psf = self.selection.with_values(self.model, lens.free)()
        return self.imager.spectrum(psf, lens.blur if self.blurs else jnp.zeros(2))


@jax.jit
def _linearised(forward: Forward, vector: Array) -> tuple[Array, Callable[[Array], Array]]:
    return jax.linearize(forward, vector)


def _linear(forward: Forward, vector: Array, residuals: list[Array]) -> Callable[[Array], Array]:
    """The waves' linear map from a change of `vector`. JAX remembers the trace that this needs."""
    return jax.tree.structure(_linearised.eval_shape(forward, vector)[1]).unflatten(residuals)


@_program
def spectrum(forward: Forward, vector: Array) -> tuple[Array, list[Array]]:
    """The waves, and the residuals that both derivatives share."""
    waves, linear = _linearised(forward, vector)
    return waves, jax.tree.leaves(linear)


@_program
def spectrum_gradient(
    forward: Forward, vector: Array, residuals: list[Array], cotangent: Array
) -> Array:
    return jax.linear_transpose(_linear(forward, vector, residuals), vector)(cotangent)[0]


@_program
def spectrum_tangents(forward: Forward, vector: Array, residuals: list[Array]) -> Array:
    """The derivative by each entry of `vector`, along the second axis.

    They are taken one at a time, so that each stays in cache.
    """
    linear, steps = _linear(forward, vector, residuals), jnp.eye(len(vector))
    axial, *lateral = (len(axis.frequency) for axis in forward.imager.axes)
    blank = jnp.zeros((axial, len(vector), *lateral), vector.dtype)
    if not len(vector):
        return blank
    return jax.lax.fori_loop(0, len(vector), lambda i, to: to.at[:, i].set(linear(steps[i])), blank)


def expected_photons(imager: BeadImager, waves: Array, rows: Array) -> Array:
    planes = Planes.of(rows)
    shares = imager.render(waves, planes.offsets, planes.zoom)
    return jnp.exp(planes.log_photons)[:, None, None] * shares + planes.backdrop(imager.window)


def _deviance(imager: BeadImager, waves: Array, planes: Array, seen: Observed) -> tuple:
    """Half the Poisson deviance per plane, which stays small enough for float32 to resolve."""
    expected = expected_photons(imager, waves, planes)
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


@functools.partial(_program, static=1)
def bead_loss(imager: BeadImager, waves: Array, planes: Array, seen: Observed) -> Loss:
    loss = functools.partial(_deviance, imager)
    gradients, values = jax.grad(loss, (0, 1), has_aux=True)(waves, planes, seen)
    return Loss(*values, *gradients)


@functools.partial(_program, static=1)
def bead_information(
    imager: BeadImager, waves: Array, tangents: Array, planes: Array, seen: Observed
) -> Array:
    """For each plane, the products of the whitened slopes by the lens and by the plane's own terms.

    The whitened residual comes last among them, so this is the Fisher information and the gradient.
    """

    def plane(terms: Array, tangents: Array, seen: Observed) -> Array:
        photons, extra, weight = seen

        def expected(terms: Array) -> tuple[Array, Array]:
            image = expected_photons(imager, waves, terms[None]).ravel()
            return image, image

        own, mean = jax.jacfwd(expected, has_aux=True)(terms)
        at = Planes.of(terms)
        lens = imager.lateral(tangents, jnp.stack([at.y, at.x]), at.zoom).reshape(-1, len(mean))
        root = jnp.sqrt(weight.ravel() / jnp.maximum(mean + extra.ravel(), 5 * _DARKEST))
        rows = [jnp.exp(at.log_photons) * lens, own.T, (mean - photons.ravel())[None]]
        whitened = jnp.concatenate(rows) * root
        return contract("pv,qv->pq", whitened, whitened)

    def if_used(inputs: tuple) -> Array:
        count = tangents.shape[1] + planes.shape[1] + 1
        nothing = jnp.zeros((count, count), waves.dtype)
        return jax.lax.cond(inputs[-1].weight.any(), plane, lambda *_: nothing, *inputs)

    def some(inputs: tuple) -> Array:
        terms, seen = inputs
        by_plane = contract("zw,wpvu->zpvu", imager.axial_waves(Planes.of(terms).z), tangents)
        return jax.lax.map(if_used, (terms, by_plane, seen))

    # A few planes at a time, since fresh memory for the slopes of all takes longer than filling it.
    size = math.gcd(len(planes), _AT_ONCE)
    groups = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), (planes, seen))
    return jnp.concatenate(jax.lax.map(some, groups))


def prepare(forward: Forward, vector: AnyArray, planes: AnyArray, seen: Observed) -> None:
    """Start to compile all that a fit needs, so that tracing one overlaps compiling the others."""
    waves, residuals = spectrum.prepare(forward, vector)
    bead_loss.prepare(forward.imager, waves, planes, seen)
    spectrum_gradient.prepare(forward, vector, residuals, waves)
    tangents = spectrum_tangents.prepare(forward, vector, residuals)
    bead_information.prepare(forward.imager, waves, tangents, planes, seen)


def bead_light(imager: BeadImager, waves: Array, planes: Planes) -> np.ndarray:
    """A window's photons without its background, by the program that a fit has compiled."""
    count = len(planes.z)
    rows = Planes(*planes[:4], zoom=1.0).rows((count,)).astype(waves.dtype)
    nothing = Observed(*np.zeros((3, count, *imager.window), np.float32))
    return np.asarray(bead_loss(imager, waves, *padded(rows, nothing)).expected)[:count]


def common_loss(forward: Forward, waves: Array, planes: Array, seen: Observed) -> Loss:
    return bead_loss(forward.imager, waves, planes, seen)


def own_loss(
    forward: Forward, gradient: bool, vector: Array, planes: Array, seen: Observed
) -> Loss:
    """`bead_loss` for a bead with its own lens, and any `gradient` by that in the waves' place."""
    waves, residuals = spectrum(forward, vector)
    loss = bead_loss(forward.imager, waves, planes, seen)
    return loss._replace(
        by_psf=spectrum_gradient(forward, vector, residuals, loss.by_psf) if gradient else None
    )


def common_information(forward: Forward, *arrays: AnyArray) -> Array:
    return bead_information(forward.imager, *arrays)


def own_information(forward: Forward, vector: Array, planes: Array, seen: Observed) -> Array:
    """`bead_information` for a bead with its own optics."""
    waves, residuals = spectrum(forward, vector)
    tangents = spectrum_tangents(forward, vector, residuals)
    return bead_information(forward.imager, waves, tangents, planes, seen)


def total_loss(forward: Forward, vector: Array, planes: Array, seen: Observed) -> Array:
    """The loss of beads that share a PSF, stacked along the first axis of `planes` and `seen`."""
    waves = forward(vector)
    loss = checkpoint(lambda bead: _deviance(forward.imager, waves, *bead)[0])
    return jax.lax.map(loss, (planes, seen)).sum()
