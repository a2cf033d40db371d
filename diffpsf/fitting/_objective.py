"""The negative log posterior over all beads, with its gradient and Fisher information.

The loop over beads runs on the host. So memory holds one bead's derivatives at a time, and a new
number of beads compiles nothing.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import _likelihood as likelihood
from ._layout import Layout, Link
from ._likelihood import Forward
from ._windows import Observed, Window


@dataclasses.dataclass(eq=False)
class Target:
    """One bead in the fit: its data, and its part of the vector of unknowns."""

    window: Window
    seen: Observed
    own: np.ndarray
    optics: Link
    planes: Link


def _device(values: np.ndarray) -> np.ndarray:
    return values.astype(jnp.result_type(float))


@dataclasses.dataclass
class Objective:
    forward: Forward
    layout: Layout
    targets: list[Target]
    anchor: tuple[np.ndarray, Array] | None = None
    """Where the PSF's derivatives were last taken, and those. They serve until this is reset."""

    _latest: tuple | None = None

    def _sharing_a_psf(self) -> list[list[Target]]:
        return [[t] for t in self.targets] if self.layout.field_order else [self.targets]

    def _psfs(self, x: np.ndarray) -> Iterator[tuple]:
        """Per PSF: its beads, its vector of optics, its waves and their linear map."""
        for targets in self._sharing_a_psf():
            vector = _device(targets[0].optics(x))
            if self._latest is None or not np.array_equal(self._latest[0], vector):
                self._latest = vector, *likelihood.spectrum(self.forward, vector)
            yield targets, *self._latest

    def _bead(self, x: np.ndarray, target: Target, waves: Array) -> list[np.ndarray]:
        planes = _device(target.planes(x))
        return jax.device_get(likelihood.bead_loss(self.forward.imager, waves, planes, target.seen))

    def value(self, x: np.ndarray) -> float:
        losses = (self._bead(x, t, waves)[0] for ts, _, waves, _ in self._psfs(x) for t in ts)
        prior = 0.5 * np.sum(((x - self.layout.start) / self.layout.scale) ** 2)
        return float(prior + sum(loss.sum(dtype=float) for loss in losses))

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        deviation = (x - self.layout.start) / self.layout.scale
        value, gradient = 0.5 * deviation @ deviation, deviation / self.layout.scale
        for targets, vector, waves, linear in self._psfs(x):
            cotangent = 0
            for target in targets:
                loss, _, by_waves, by_planes = self._bead(x, target, waves)
                value, cotangent = value + loss.sum(dtype=float), cotangent + by_waves
                gradient[target.planes.columns] += np.tensordot(by_planes, target.planes.matrix, 2)
            by_optics = np.asarray(likelihood.spectrum_gradient(linear, vector, cotangent))
            gradient[targets[0].optics.columns] += by_optics @ targets[0].optics.matrix
        return float(value), gradient

    def traced_value(self, x: Array) -> Array:
        """The same value as a JAX function, for optimisers that run their own line search."""
        value = 0.5 * jnp.sum(((x - self.layout.start) / self.layout.scale) ** 2)
        for targets in self._sharing_a_psf():
            planes = jnp.stack([target.planes(x) for target in targets])
            seen = jax.tree.map(lambda *parts: np.stack(parts), *(t.seen for t in targets))
            value += likelihood.total_loss(self.forward, targets[0].optics(x), planes, seen)
        return value

    def expected(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Each bead's window in photons, as the model has it."""
        for targets, _, waves, _ in self._psfs(x):
            for target in targets:
                yield self._bead(x, target, waves)[1]

    def information(self, x: np.ndarray) -> np.ndarray:
        """The Fisher information of the data, without the prior's.

        The PSF's derivatives are its costliest part, so it is taken at the anchor if there is one.
        Mixing two points would hide degeneracies; only brightness and background may follow `x`.
        """
        if self.anchor is not None:
            levels = np.concatenate([target.own[3:] for target in self.targets])
            self.anchor[0][levels] = x[levels]
            x = self.anchor[0]
        total = np.zeros((len(x), len(x)))
        for targets, vector, waves, linear in self._psfs(x):
            tangents = (
                self.anchor[1] if self.anchor else likelihood.spectrum_tangents(linear, vector)
            )
            if not self.layout.field_order:
                self.anchor = x.copy(), tangents
            for target in targets:
                blocks = likelihood.bead_information(
                    self.forward.imager,
                    waves,
                    tangents,
                    _device(target.planes(x)),
                    target.seen,
                )
                optics, mixed, own = (np.asarray(block, float) for block in blocks)
                (a, to_optics, _), (b, to_planes, _) = target.optics, target.planes
                cross = to_optics.T @ np.tensordot(mixed, to_planes, ((0, 2), (0, 1)))
                total[np.ix_(a, a)] += to_optics.T @ optics @ to_optics
                total[np.ix_(a, b)] += cross
                total[np.ix_(b, a)] += cross.T
                total[np.ix_(b, b)] += np.tensordot(to_planes, own @ to_planes, ((0, 1), (0, 1)))
        return total

    def scores(self, x: np.ndarray) -> np.ndarray:
        """Each bead's own gradient, whose scatter shows how far the beads disagree."""
        scores = [dataclasses.replace(self, targets=[t]).value_and_grad(x)[1] for t in self.targets]
        return np.array(scores) - (x - self.layout.start) / self.layout.scale**2

    @property
    def voxels(self) -> float:
        return sum(float(target.window.usable.sum()) for target in self.targets)
