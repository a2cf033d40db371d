"""The negative log posterior over all beads, with its gradient and Fisher information.

The loop over beads runs on the host. So a device holds one bead's derivatives at a time, and a new
number of beads compiles nothing.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from ..numerics._sharding import for_each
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
    mesh: Mesh | None = None
    anchor: tuple[np.ndarray, Array] | None = None
    """Where the PSF's derivatives were last taken, and those. They serve until this is reset."""

    _latest: tuple | None = None

    def _sharing_a_psf(self) -> list[list[Target]]:
        return [[t] for t in self.targets] if self.layout.field_order else [self.targets]

    def _common_psf(self, x: np.ndarray) -> tuple:
        """The vector of optics that all beads share, its waves and their linear map."""
        vector = _device(self.targets[0].optics(x))
        if self._latest is None or not np.array_equal(self._latest[0], vector):
            self._latest = vector, *likelihood.spectrum(self.forward, vector)
        return self._latest

    def _each(self, x: np.ndarray, function: Callable, *shared: Any) -> Iterator[tuple]:
        """Each target, with `function` of `shared`, any optics of its own, its planes and its data."""

        def item(target: Target) -> tuple:
            optics = [_device(target.optics(x))] if self.layout.field_order else []
            return *optics, _device(target.planes(x)), target.seen

        results = for_each(function, shared, map(item, self.targets), self.mesh)
        return zip(self.targets, results, strict=True)

    def _losses(self, x: np.ndarray, gradient: bool = False) -> Iterator[tuple]:
        if self.layout.field_order:
            return self._each(x, likelihood.own_loss, self.forward, gradient)
        waves = self._common_psf(x)[1]
        return self._each(x, likelihood.common_loss, self.forward, waves)

    def value(self, x: np.ndarray) -> float:
        prior = 0.5 * np.sum(((x - self.layout.start) / self.layout.scale) ** 2)
        return float(prior + sum(result[0].sum(dtype=float) for _, result in self._losses(x)))

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        deviation = (x - self.layout.start) / self.layout.scale
        value, gradient = 0.5 * deviation @ deviation, deviation / self.layout.scale
        by_waves = 0
        for target, (loss, _, by_psf, by_planes) in self._losses(x, gradient=True):
            value += loss.sum(dtype=float)
            gradient[target.planes.columns] += np.tensordot(by_planes, target.planes.matrix, 2)
            if self.layout.field_order:
                gradient[target.optics.columns] += by_psf @ target.optics.matrix
            else:
                by_waves = by_waves + by_psf
        if not self.layout.field_order:
            (vector, _, linear), link = self._common_psf(x), self.targets[0].optics
            by_optics = np.asarray(likelihood.spectrum_gradient(linear, vector, by_waves))
            gradient[link.columns] += by_optics @ link.matrix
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
        return (result[1] for _, result in self._losses(x))

    def information(self, x: np.ndarray) -> np.ndarray:
        """The Fisher information of the data, without the prior's.

        The PSF's derivatives are its costliest part, so it is taken at the anchor if there is one.
        Mixing two points would hide degeneracies; only brightness and background may follow `x`.
        """
        if self.anchor is not None:
            levels = np.concatenate([target.own[3:] for target in self.targets])
            self.anchor[0][levels] = x[levels]
            x = self.anchor[0]
        if self.layout.field_order:
            results = self._each(x, likelihood.own_information, self.forward)
        else:
            vector, waves, linear = self._common_psf(x)
            if self.anchor is None:
                self.anchor = x.copy(), likelihood.spectrum_tangents(linear, vector)
            shared = self.forward, waves, self.anchor[1]
            results = self._each(x, likelihood.common_information, *shared)
        total = np.zeros((len(x), len(x)))
        for target, blocks in results:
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
