"""A model as an optimiser should see it."""

from collections.abc import Iterable, Mapping
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._types import Numbers, Tree
from ..methods._model import Sampled
from ..methods.planning._room import Room, is_index, matches
from ..numerics._arrays import on_host
from ..numerics._leaves import named_leaves
from ._freeing import select_free
from ._selection import PHASE_ONLY, PLAUSIBLE, Selection, as_names
from ._units import unit_of

_MODES, _AMPLITUDE_MODES = range(5, 23), range(2, 12)
_ROOM_IN_UNITS = 3.0
_ROOM_FOR_LAYERS = 12.0
"""In units too. Much of their phase only moves the focus, so they take many radians to matter."""


@jax.tree_util.register_static
class _Frozen:
    """A tree whose arrays no optimiser can see. Equal ones share compiled programs."""

    def __init__(self, tree: Tree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self.tree = tree
        self._key = (
            structure,
            tuple((a.dtype, a.shape, a.tobytes()) for a in map(np.asarray, leaves)),
        )
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Frozen) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash


@final
class Trainable(eqx.Module):
    """A model whose only array leaves are its free values, for Optax, Optimistix and `jax.grad`.

    Call it as you would the model. The leaves are real and start at 0, and a step of 1 in any of
    them changes the pupil by about a radian RMS, so Adam's rate can be about 0.02 for all. What is
    frozen is no leaf, so not even weight decay moves it. The sampling has room for the free values
    to move, and a `SamplingWarning` tells if they go farther.

    Args:
        model: Any method or modality, an `EmitterRenderer` or a `BeadModel`.
        free: The names of `fit` ("zernike", "amplitude", "transmission_s", "transmission_p",
            "pixelwise", "tilt", "thickness", "depth", "n_sample", "na"), "pixelwise_phase" for a
            mask that loses no light, or any other attribute, such as "wavelength", "pinhole",
            "dipole" or "masks.0.radius". The modes are those that the pupil lists or, if it lists
            none, Noll 5 to 22 of the phase and 2 to 11 of the amplitude. Beams through one objective
            move together, but for their wavelengths and masks; "detection.zernike" frees one alone.
        room: How far values may move either way, as for `with_room`, if the default is not right.
            That is half a wavelength RMS for "zernike", and any image for "pixelwise".
        scaled: If False, the leaves are the values themselves, in the model's own units.

    Attributes:
        values: The leaves, by name.
    """

    values: dict[str, Array]
    _start: _Frozen = eqx.field(repr=False)
    _units: _Frozen = eqx.field(repr=False)
    _selection: Selection = eqx.field(static=True, repr=False)

    def __init__(
        self,
        model: Sampled,
        free: str | Iterable[str] = ("zernike",),
        *,
        room: Mapping[str, Numbers] | None = None,
        scaled: bool = True,
    ) -> None:
        if not isinstance(model, Sampled):
            raise ValueError(
                f"model is a {type(model).__name__}; give a model, such as dp.Polar(scope, grid)."
            )
        if on_host(model) is None:
            raise ValueError("The model is traced. Make the Trainable outside jit, and pass it in.")
        model, selection = select_free(model, as_names(free), _MODES, _AMPLITUDE_MODES)
        self._selection = selection
        units = {one.name: unit_of(model, one) for one in selection.free}
        self._start = _Frozen(model._with_room(_room(model, selection, units, room or {})))
        phases = {one.name: np.ones(()) for one in selection.free if one.phase_only}
        self._units = _Frozen(units | phases if scaled else None)
        starts = zip(selection.names, selection.values(model), strict=True)
        self.values = {name: jnp.zeros_like(start) if scaled else start for name, start in starts}

    def __call__(self, *arguments: Any, **options: Any) -> Array:
        model: Any = self.model
        return model(*arguments, **options)

    @property
    def model(self) -> Any:
        """The ordinary model at the present values, of the class that was given."""
        model, units = self._start.tree, self._units.tree
        values = [self.values[name] for name in self._selection.names]
        if units is not None:
            parts = zip(self._selection.names, self._selection.values(model), values, strict=True)
            values = [start + units[name].astype(step.dtype) * step for name, start, step in parts]
        return self._selection.with_values(model, values)

    def _physical_values(self) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray, bool]]:
        """For each leaf: its labels, its physical value's offset and unit, and whether it is scaled."""
        model, units, selection = on_host(self._start.tree), self._units.tree, self._selection
        parts = zip(selection.names, selection.labels(model), selection.values(model), strict=True)
        return {
            name: (labels, start, units[name], True)
            if units
            else (labels, 0 * start, np.ones(()), False)
            for name, labels, start in parts
        }

    def _meaning(self) -> np.ndarray:
        """The start and the unit of all values that are steps. Saved ones mean nothing without."""
        start, units = named_leaves(self._start.tree), self._units.tree
        parts = [
            np.ravel(part)
            for name, paths, phase_only in sorted(self._selection.free)
            if units is not None or phase_only
            for part in (start[paths[0]], 1.0 if units is None else units[name])
        ]
        return np.concatenate([np.zeros(0), *parts])


def _room(
    model: Sampled, selection: Selection, units: dict[str, np.ndarray], given: Mapping[str, Numbers]
) -> Room:
    """What the user has given, and for each other free value some of its units."""
    given = {name.replace(PHASE_ONLY, "pixelwise"): amount for name, amount in given.items()}
    room, usual = Room.of(given, named_leaves(model)), {}
    for one in selection.free:
        if any(matches(name, one.paths[0]) for name in given):
            continue
        unit, layers = float(units[one.name].max(initial=0)), "microscope" in one.paths[0]
        if one.kind in ("na", "wavelength") or not layers:
            amount = _ROOM_IN_UNITS * unit
        else:
            amount = min(_ROOM_FOR_LAYERS * unit, _plausible(one.kind, _ROOM_FOR_LAYERS * unit))
        usual |= dict.fromkeys(one.paths, amount)
    return room.joined(usual)


def _plausible(kind: str, otherwise: float) -> float:
    return PLAUSIBLE["n_sample"] if is_index(kind) else PLAUSIBLE.get(kind, otherwise)
