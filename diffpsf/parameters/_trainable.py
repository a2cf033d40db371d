"""A model as an optimiser should see it."""

from collections.abc import Iterable, Mapping
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._types import Numbers, Tree
from ..imaging.modalities._light_sheet import LightSheet
from ..imaging.modalities._spectrum import Polychromatic
from ..methods._base import Method
from ..methods._model import Sampled
from ..methods.planning._room import Room, is_index, matches
from ..numerics._arrays import concrete, on_host
from ..numerics._leaves import map_parts, named_leaves, named_parts, with_leaves
from ._pupil_leaves import usable_modes, with_free_leaves
from ._selection import PLAUSIBLE, Free, Selection, as_names
from ._units import beam_unit, modality_unit

_MODES, _AMPLITUDE_MODES = range(5, 23), range(2, 12)
_PHASE_ONLY = "pixelwise_phase"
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
        model: Any method or modality, or an `EmitterRenderer`.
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
    _phases: tuple[str, ...] = eqx.field(static=True, repr=False)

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
        given = as_names(free)
        names = [name.replace(_PHASE_ONLY, "pixelwise") for name in given]
        with jax.ensure_compile_time_eval():
            model = _with_free_leaves(model, names)
        selection = Selection.of(model, names, _other_objectives(model))
        _refuse_what_has_no_effect(model, selection)
        phases = [name for name, was in zip(names, given, strict=True) if name != was]
        self._selection = selection
        self._phases = tuple(one.name for one in selection.free if one.name in phases)

        units = {one.name: _unit(model, one) for one in selection.free}
        self._start = _Frozen(model._with_room(_room(model, selection, units, room or {})))
        self._units = _Frozen(units | dict.fromkeys(self._phases, np.ones(())) if scaled else None)
        self.values = {}
        for name, start in zip(selection.names, selection.values(model), strict=True):
            zero = jnp.zeros_like(start[0] if name in self._phases else start)
            self.values[name] = zero if scaled or name in self._phases else start

    def __call__(self, *arguments: Any, **options: Any) -> Array:
        model: Any = self.model
        return model(*arguments, **options)

    @property
    def model(self) -> Any:
        """The ordinary model at the present values, of the class that was given."""
        start, units, changes = named_leaves(self._start.tree), self._units.tree, {}
        for name, paths in self._selection.free:
            value = self.values[name]
            for path in paths:
                if name in self._phases:
                    (re, im), cos, sin = start[path], jnp.cos(value), jnp.sin(value)
                    changes[path] = jnp.stack([re * cos - im * sin, re * sin + im * cos])
                elif units is not None:
                    changes[path] = start[path] + units[name].astype(value.dtype) * value
                else:
                    first = start[paths[0]]
                    changes[path] = value if path == paths[0] else start[path] + (value - first)
        return with_leaves(self._start.tree, changes)

    def _meaning(self) -> np.ndarray:
        """The start and the unit of all values that are steps. Saved ones mean nothing without."""
        start, units = named_leaves(self._start.tree), self._units.tree
        parts = [
            np.ravel(part)
            for name, paths in sorted(self._selection.free)
            if units is not None or name in self._phases
            for part in (start[paths[0]], 1.0 if units is None else units[name])
        ]
        return np.concatenate([np.zeros(0), *parts])


def _other_objectives(model: Sampled) -> list[str]:
    """The paths of the beams that do not pass the detection's objective."""
    return [f"{path}beam." for path in named_parts(model, LightSheet)]


def _with_free_leaves(model: Sampled, names: list[str]) -> Sampled:
    """The model with the same modes listed in all pupils that move together, and all else too."""
    methods, apart = named_parts(model, Method), tuple(_other_objectives(model))
    pupils = {path: method.pupil for path, method in methods.items()}
    for name in names:
        kind = name.rpartition(".")[2]
        paths = [path for path in methods if matches(name, f"{path}pupil.{kind}")]
        paths = [path for path in paths if "." in name or not path.startswith(apart)]
        if kind not in PLAUSIBLE:
            continue
        symmetric = any(methods[path].needs_symmetry for path in paths)
        modes = {j for path in paths for j in pupils[path].modes}
        others = {j for path in paths for j in pupils[path].amplitude_modes}
        for path in paths:
            pupils[path] = with_free_leaves(
                pupils[path],
                [kind],
                modes or usable_modes(_MODES, symmetric),
                others or usable_modes(_AMPLITUDE_MODES, symmetric),
            )
    in_order = iter(pupils.values())

    def changed(method: Method) -> Method:
        return method._with_optics(method.microscope, next(in_order))

    return map_parts(changed, [model], Method)[0]


def _refuse_what_has_no_effect(model: Sampled, selection: Selection) -> None:
    leaves = named_leaves(model)
    for one in selection.free:
        if len({np.shape(leaves[path]) for path in one.paths}) > 1:
            raise ValueError(
                f"The beams' {one.name!r} differ in shape, so they cannot move together. Free one "
                f"alone, as {one.paths[0]!r}."
            )
    free = {path for one in selection.free for path in one.paths}
    for path, method in named_parts(model, Method).items():
        method._refuse_unsupported()
        if method.needs_symmetry and f"{path}microscope.coverslip.tilt" in free:
            raise ValueError(
                f"{type(method).__name__} needs rotational symmetry, so it cannot train 'tilt'. "
                "Use dp.Polar."
            )
    for path in named_parts(model, Polychromatic):
        if f"{path}model.microscope.wavelength" in free:
            raise ValueError("A spectrum ignores its model's 'wavelength'. Free 'wavelengths'.")


def _unit(model: Sampled, free: Free) -> np.ndarray:
    path = free.paths[0]
    for prefix, method in named_parts(model, Method).items():
        if path.startswith(prefix) and (optics := on_host((method.microscope, method.pupil))):
            return np.asarray(beam_unit(*optics, path.removeprefix(prefix)))
    return modality_unit(free.kind, np.asarray(concrete(named_leaves(model)[path])))


def _room(
    model: Sampled, selection: Selection, units: dict[str, np.ndarray], given: Mapping[str, Numbers]
) -> Room:
    """What the user has given, and for each other free value some of its units."""
    given = {name.replace(_PHASE_ONLY, "pixelwise"): amount for name, amount in given.items()}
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
