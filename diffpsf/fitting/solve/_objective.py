"""The negative log posterior over all beads, with its gradient and Fisher information.

The loop over beads runs on the host. So a device holds one bead's derivatives at a time, and a new
number of beads compiles nothing.
"""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from ..._types import Tree
from ...numerics._sharding import for_each
from . import _likelihood as likelihood
from ._likelihood import Forward, Observed, Planes
from ._links import Exposure, Link, lens_link, planes_link
from ._normal import Normal
from ._unknowns import Prior, Unknowns, packed, places, unpacked

_MOST_KEPT = 32
"""The images of more beads are rendered anew when they are needed, since they would fill the memory."""


class Target(NamedTuple):
    """One bead's data, and its maps from the packed unknowns."""

    observe: Callable[[], Observed]
    lens: Link
    planes: Link


class Anchor(NamedTuple):
    """Where the PSF's derivatives were taken. They cost most, and serve for points nearby."""

    values: Unknowns
    tangents: Array | None
    """None if each bead has its own PSF."""


class _Evaluation(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray
    expected: list[np.ndarray]


def _device(values: np.ndarray) -> np.ndarray:
    return values.astype(jnp.result_type(float))


class Objective:
    """Its methods take `x`, the packed unknowns, and `at` holds the place of each in that."""

    def __init__(
        self,
        forward: Forward,
        prior: Prior,
        exposures: Sequence[Exposure],
        stack_planes: Sequence[int],
        mesh: Mesh | None,
    ) -> None:
        self.forward, self.mesh = forward, mesh
        self.at: Unknowns = places(prior.mean)
        self.mean, self.width = packed(prior.mean), packed(prior.width)
        self.free = dict(zip(forward.selection.names, self.at.lens.free, strict=True))
        modes = self.free.get("zernike", np.zeros(0, int))
        self.targets = [
            Target(
                one.observe,
                lens_link(self.at, one, modes),
                planes_link(self.at, one, i, stack_planes[one.stack]),
            )
            for i, one in enumerate(exposures)
        ]
        self.voxels = sum(float(one.seen.weight.sum()) for one in exposures)
        self.lens_size = len(packed(self.at.lens))
        self.shared_size = self.lens_size + self.at.field.size
        self._own_psfs = bool(self.at.field.size)
        self._latest: tuple | None = None
        self._last: _Evaluation | None = None

    def prepare(self) -> None:
        """Start to compile."""
        lens, planes = (_device(link(self.mean)) for link in self.targets[0][1:])
        if self.mesh is None:
            data = likelihood.padded(planes, self.targets[0].observe())
            likelihood.prepare(self.forward, lens, *data)

    def named(self, x: np.ndarray) -> Unknowns:
        return unpacked(x, self.at)

    def planes(self, x: np.ndarray) -> list[Planes]:
        return [Planes.of(target.planes(x)) for target in self.targets]

    def _common_psf(self, x: np.ndarray) -> tuple:
        """The packed lens that all beads share, its waves and their residuals."""
        vector = _device(self.targets[0].lens(x))
        if self._latest is None or not np.array_equal(self._latest[0], vector):
            self._latest = vector, *likelihood.spectrum(self.forward, vector)
        return self._latest

    def _each(self, x: np.ndarray, function: Callable, *shared: Tree) -> Iterator[tuple]:
        """Each target, with `function` of `shared`, any lens of its own, its planes and its data."""

        def item(target: Target) -> tuple:
            lens = [_device(target.lens(x))] if self._own_psfs else []
            return *lens, *likelihood.padded(_device(target.planes(x)), target.observe())

        results = for_each(function, shared, map(item, self.targets), self.mesh)
        return zip(self.targets, results, strict=True)

    def _losses(self, x: np.ndarray, gradient: bool = False) -> Iterator[tuple]:
        if self._own_psfs:
            losses = self._each(x, likelihood.own_loss, self.forward, gradient)
        else:
            losses = self._each(x, likelihood.common_loss, self.forward, self._common_psf(x)[1])
        for target, loss in losses:
            real = slice(len(target.planes.matrix))
            yield (
                target,
                loss._replace(expected=loss.expected[real], by_planes=loss.by_planes[real]),
            )

    def value(self, x: np.ndarray) -> float:
        prior = 0.5 * np.sum(((x - self.mean) / self.width) ** 2)
        return float(prior + sum(loss.per_plane.sum(dtype=float) for _, loss in self._losses(x)))

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._evaluated(x)[1:3]

    def expected(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Each bead's window in photons, as the model has it."""
        if len(self.targets) <= _MOST_KEPT:
            return iter(self._evaluated(x).expected)
        return (loss.expected for _, loss in self._losses(x))

    def _evaluated(self, x: np.ndarray) -> _Evaluation:
        """A round's first and last points are each asked for more than once."""
        if self._last is None or not np.array_equal(self._last.x, x):
            self._last = None
            self._last = self._evaluate(x)
        return self._last

    def _evaluate(self, x: np.ndarray) -> _Evaluation:
        deviation = (x - self.mean) / self.width
        value, gradient = 0.5 * deviation @ deviation, deviation / self.width
        by_waves, expected = 0, []
        for target, loss in self._losses(x, gradient=True):
            if len(self.targets) <= _MOST_KEPT:
                expected.append(loss.expected)
            value += loss.per_plane.sum(dtype=float)
            gradient[target.planes.columns] += np.tensordot(loss.by_planes, target.planes.matrix, 2)
            if self._own_psfs:
                gradient[target.lens.columns] += loss.by_psf @ target.lens.matrix
            else:
                by_waves = by_waves + np.asarray(loss.by_psf)
        if not self._own_psfs:
            (vector, _, residuals), link = self._common_psf(x), self.targets[0].lens
            by_lens = likelihood.spectrum_gradient(self.forward, vector, residuals, by_waves)
            gradient[link.columns] += np.asarray(by_lens) @ link.matrix
        return _Evaluation(x.copy(), float(value), gradient, expected)

    def traced_value(self, x: Array) -> Array:
        """The same value as a JAX function, for optimisers that run their own line search."""
        value = 0.5 * jnp.sum(((x - self.mean) / self.width) ** 2)
        for targets in [[one] for one in self.targets] if self._own_psfs else [self.targets]:
            planes = jnp.stack([target.planes(x) for target in targets])
            seen = jax.tree.map(lambda *parts: np.stack(parts), *(t.observe() for t in targets))
            value += likelihood.total_loss(self.forward, targets[0].lens(x), planes, seen)
        return value

    def anchor(self, x: np.ndarray) -> Anchor:
        if self._own_psfs:
            return Anchor(self.named(x), None)
        vector, _, residuals = self._common_psf(x)
        return Anchor(self.named(x), likelihood.spectrum_tangents(self.forward, vector, residuals))

    def within(self, mask: np.ndarray) -> "Objective":
        """With only these (y, x) pixels of each window."""
        part = copy.copy(self)
        part._last = None

        def masked(target: Target) -> Observed:
            seen = target.observe()
            return seen._replace(weight=seen.weight * mask)

        part.targets = [
            one._replace(observe=functools.partial(masked, one)) for one in self.targets
        ]
        return part

    def normals(
        self, x: np.ndarray, anchor: Anchor, plane_sets: Sequence[np.ndarray] | None = None
    ) -> list[Normal]:
        """Those of all planes or, with a (set, plane) array of weights for each bead, of each set.

        Mixing two points would hide degeneracies, so only brightness and background follow `x`.
        """
        if not self._own_psfs:
            pairs = zip(self.named(x).beads, anchor.values.beads, strict=True)
            beads = tuple(now._replace(position=then.position) for now, then in pairs)
            x = packed(anchor.values._replace(beads=beads))
            shared = self.forward, self._common_psf(x)[1], anchor.tangents
            results = self._each(x, likelihood.common_information, *shared)
        else:
            results = self._each(x, likelihood.own_information, self.forward)
        sets = 1 if plane_sets is None else len(plane_sets[0])
        sizes = len(x), len(self.at.beads), len(packed(self.at.beads[0]))
        totals = [Normal.zeros(*sizes) for _ in range(sets)]
        for i, (target, products) in enumerate(results):
            (a, to_lens, _), (b, to_planes, _) = target.lens, target.planes
            products = products[: len(to_planes)]
            count, columns = len(to_lens), np.concatenate([a, b])
            # The residual is the last row, as it is in each plane's products.
            links = np.zeros((*products.shape[:2], len(columns) + 1))
            links[:, :count, : len(a)], links[:, count:-1, len(a) : -1] = to_lens, to_planes
            links[:, -1, -1] = 1
            linked = np.asarray(products, float) @ links
            for total, weights in zip(
                totals, [1.0] if plane_sets is None else plane_sets[i], strict=True
            ):
                weighted = links * np.reshape(weights, (-1, 1, 1))
                total.add(columns, np.tensordot(weighted, linked, ((0, 1), (0, 1))))
        return totals

    def scores(self, x: np.ndarray) -> np.ndarray:
        """Each bead's own gradient, whose scatter shows how far the beads disagree."""
        scores, alone = [], copy.copy(self)
        for target in self.targets:
            alone.targets = [target]
            scores.append(alone._evaluate(x).gradient)
        return np.array(scores) - (x - self.mean) / self.width**2
