"""The abstract `Model`, which is anything that gives a PSF, and how to prepare one for `jit`.

A model's sampling is its set of sample counts. These fix array shapes, so they are chosen outside `jit`.
"""

import abc
import functools
from collections.abc import Hashable
from typing import Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._types import Numbers
from ..numerics._arrays import concrete
from ..numerics._leaves import map_parts, named_leaves, parts_of
from ..numerics._programs import make_room_for
from ..optics._checks import as_leaf
from ..optics._grid import Grid
from .planning._room import Room

Cutoff = tuple[Float[Array, ""], Float[Array, ""]]
"""The highest axial and lateral frequencies, in cycles/µm."""


class Sampled(eqx.Module):
    """A module whose sampling is chosen when it is built, and is valid for a range of its parameters.

    If a parameter leaves that range outside `jit`, the sampling is recomputed automatically. Under
    `jit` that is impossible, so the module gives a `SamplingWarning`.
    """

    grid: Grid

    @abc.abstractmethod
    def on(self, grid: Grid) -> Self:
        """Return a copy on another grid, with its sampling recomputed."""

    def with_room(self, **room: Numbers) -> Self:
        """Return a copy whose sampling lets each named parameter move this far either way under `jit`.

        The names are those of `Trainable`, and `position`, in µm as one number or as (z, y, x).
        `zernike` is in µm RMS over all modes. For example, `with_room(wavelength=0.1, position=2)`.
        """
        return self._with_room(Room.of(room, named_leaves(self)))

    def unchecked(self) -> Self:
        """Return a copy whose sampling is fixed and never checked, so its PSF may be silently wrong.

        The check can call back to Python, which stops JAX from caching the compiled program on disk.
        """
        return map_parts(lambda part: part.unchecked(), self, Sampled)

    def _with_room(self, room: Room) -> Self:
        return map_parts(lambda part: part._with_room(room), self, Sampled).on(self.grid)

    def _deeper(self, change: ArrayLike) -> Self:
        """Move the emitter `change` µm deeper into the sample, with z = 0 at its new paraxial focus."""
        return map_parts(lambda part: part._deeper(change), self, Sampled)

    def _focus_per_depth(self) -> Array:
        """Return how far the paraxial focus moves, in stage units, per µm of the emitter's depth."""
        if not (parts := parts_of(self, Sampled)):
            raise ValueError(f"{type(self).__name__} has no microscope, and so no true depth.")
        return parts[0]._focus_per_depth()

    def _holds(self) -> bool:
        """Return whether the sampling is valid for all parameters that are not traced."""
        return all(part._holds() for part in parts_of(self, Sampled))

    def _settled(self, position: Array | np.ndarray | None, trust: bool) -> Self:
        """Return a copy whose sampling is valid for the emitter's position and all untraced parameters.

        A caller that has no traced values, and will change none, may also drop the runtime checks.
        """
        return self


class Model(Sampled):
    """Anything that gives a PSF on a grid: a `Method`, or a modality composed from methods."""

    @abc.abstractmethod
    def __call__(
        self, position: Numbers | None = None, *, true_depth: bool = False
    ) -> Float[Array, "z y x"]:
        """Return the PSF of an emitter at the origin or, differentiably, at `position`, (z, y, x) in µm.

        With `true_depth`, the emitter lies z deeper than `microscope.depth` and the stage stays still.
        Otherwise z shifts the focus, which is equivalent only if sample and immersion have one index.
        """

    @property
    @abc.abstractmethod
    def cutoff(self) -> Cutoff:
        """The highest axial and lateral frequencies of the PSF, in cycles/µm."""


S = TypeVar("S", bound=Sampled)


def ready(
    model: S, position: Numbers | None = None, true_depth: bool = False
) -> tuple[S, Float[Array, "3"] | None]:
    """Return the arguments for a jitted PSF: the model with a valid sampling, and the PSF's shift."""
    shift = None if position is None else as_leaf("position", position, (3,))
    if true_depth and shift is not None:
        # This keeps concrete values concrete, even if the caller is being traced.
        with jax.ensure_compile_time_eval():
            stretch = 1 + (model._focus_per_depth() - 1) * np.array([1.0, 0, 0])
            model, shift = model._deeper(shift[0]), shift * stretch
    leaves, structure = jax.tree.flatten((model, shift))
    values = [concrete(leaf) for leaf in leaves]
    if any(value is None for value in values):
        return model._settled(shift, trust=False), shift
    key = tuple((value.shape, value.tobytes()) for value in values if value is not None)
    return jax.tree.unflatten(_updated_treedef(structure, key), leaves)


@functools.lru_cache(maxsize=32)
def _updated_treedef(
    treedef: Hashable, values: tuple[tuple[tuple[int, ...], bytes], ...]
) -> Hashable:
    """Update the sampling of a flattened (model, shift) pair. That changes no leaf, only the treedef."""
    make_room_for(treedef)
    leaves = [np.frombuffer(data).reshape(shape) for shape, data in values]
    model, shift = jax.tree.unflatten(treedef, leaves)
    return jax.tree.structure((model._settled(shift, trust=True), shift))


def integrates_pixels(model: Sampled) -> bool:
    """Return the model's `integrate_pixels` or, if it has none, whether any model inside sets it."""
    setting = getattr(model, "integrate_pixels", None)
    return any(map(integrates_pixels, parts_of(model, Sampled))) if setting is None else setting


def check_models(**models: object) -> None:
    """Raise unless all arguments are models on the same grid."""
    grids = []
    for name, model in models.items():
        if not isinstance(model, Model):
            raise ValueError(
                f"{name} is a {type(model).__name__}; give a model, such as dp.Polar(scope, grid)."
            )
        grids.append((model.grid.shape, model.grid.spacing[1:], model.grid.planes))
    if len(set(grids)) > 1:
        raise ValueError(f"{' and '.join(models)} are on different grids. Build them on one.")
