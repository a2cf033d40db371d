"""What methods and modalities have in common."""

import abc
import functools
from typing import Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._types import Numbers, Tree
from ..numerics._arrays import AnyArray, concrete
from ..numerics._leaves import map_parts, named_leaves, parts_of
from ..numerics._programs import make_room_for
from ..optics._checks import as_leaf
from ..optics._grid import Grid
from .planning._room import Room

Cutoff = tuple[AnyArray, AnyArray]
"""The highest axial and lateral frequencies, in cycles/µm."""


class Sampled(eqx.Module):
    """Anything whose sampling is chosen when it is built, and holds for a range of its values.

    Known values outside that range are planned for anew. Traced ones give a `SamplingWarning`.
    """

    grid: Grid

    @abc.abstractmethod
    def on(self, grid: Grid) -> Self:
        """The same on another grid, with its sampling chosen anew."""

    def with_room(self, **room: Numbers) -> Self:
        """The same, sampled so that the named values may move so far either way under `jit`.

        The names are those of `Trainable`, and `position`, in µm as one number or as (z, y, x).
        `zernike` is in µm RMS over all modes. For example, `with_room(wavelength=0.1, position=2)`.
        """
        return self._with_room(Room.of(room, named_leaves(self)))

    def unchecked(self) -> Self:
        """The same with its sampling fixed and never checked, so that it may be wrong in silence.

        The check can call back to Python, and JAX keeps no such program in its cache on disk.
        """
        return map_parts(lambda part: part.unchecked(), self, Sampled)

    def _with_room(self, room: Room) -> Self:
        return map_parts(lambda part: part._with_room(room), self, Sampled).on(self.grid)

    def _deeper(self, change: AnyArray) -> Self:
        """With the emitter so many µm deeper in the sample, and z still counted from its focus."""
        return map_parts(lambda part: part._deeper(change), self, Sampled)

    def _focus_per_depth(self) -> AnyArray:
        """How far the paraxial focus moves, as the stage reads it, per µm of the emitter's depth."""
        if not (parts := parts_of(self, Sampled)):
            raise ValueError(f"{type(self).__name__} has no microscope, and so no true depth.")
        return parts[0]._focus_per_depth()

    def _holds(self) -> bool:
        """Whether the sampling holds for those values that are known."""
        return all(part._holds() for part in parts_of(self, Sampled))

    def _settled(self, position: AnyArray | None, trust: bool) -> Self:
        """The same with a sampling that holds for its values, as far as those are known.

        If all are, and the caller will `trust` them not to change, it needs no check under `jit`.
        """
        return self


class Model(Sampled):
    """Anything that gives a PSF on a grid: a `Method`, or a modality composed from methods."""

    @abc.abstractmethod
    def __call__(
        self, position: Numbers | None = None, *, true_depth: bool = False
    ) -> Float[Array, "z y x"]:
        """The PSF of an emitter at the origin or, differentiably, at `position`, (z, y, x) in µm.

        With `true_depth`, z is how much deeper in the sample than `microscope.depth` it lies, while
        the stage stays. Without, z shifts the focus, which is the same only if the indices match.
        """

    @property
    @abc.abstractmethod
    def cutoff(self) -> Cutoff:
        """The highest axial and lateral frequencies of the PSF, in cycles/µm."""


S = TypeVar("S", bound=Sampled)


def ready(
    model: S, position: Numbers | None = None, true_depth: bool = False
) -> tuple[S, Array | None]:
    """The model and the position as a compiled function should get them."""
    place = None if position is None else as_leaf("position", position, (3,))
    if true_depth and place is not None:
        # Known values stay known, even if the caller is being traced.
        with jax.ensure_compile_time_eval():
            stretch = 1 + (model._focus_per_depth() - 1) * np.array([1.0, 0, 0])
            model, place = model._deeper(place[0]), place * stretch
    leaves, structure = jax.tree.flatten((model, place))
    values = [concrete(leaf) for leaf in leaves]
    if any(value is None for value in values):
        return model._settled(place, trust=False), place
    key = tuple((value.shape, value.tobytes()) for value in values if value is not None)
    return _trusted(structure, key).unflatten(leaves)


@functools.lru_cache(maxsize=32)
def _trusted(structure: Tree, values: tuple) -> Tree:
    """Settling changes static fields only, so a repeated call can reuse the tree's structure."""
    make_room_for(structure)
    model, place = structure.unflatten(
        [np.frombuffer(data).reshape(shape) for shape, data in values]
    )
    return jax.tree.structure((model._settled(place, trust=True), place))


def integrates_pixels(model: Sampled) -> bool:
    """Whether a model says so or, if it says nothing, any model inside it does."""
    stated = getattr(model, "integrate_pixels", None)
    return any(map(integrates_pixels, parts_of(model, Sampled))) if stated is None else stated


def check_models(**models: object) -> None:
    """Raise unless all are models on one grid."""
    grids = []
    for name, model in models.items():
        if not isinstance(model, Model):
            raise ValueError(
                f"{name} is a {type(model).__name__}; give a model, such as dp.Polar(scope, grid)."
            )
        grids.append((model.grid.shape, model.grid.spacing[1:], model.grid.planes))
    if len(set(grids)) > 1:
        raise ValueError(f"{' and '.join(models)} are on different grids. Build them on one.")
