"""`Trainable`, which shows an optimiser only the free values of a model, all on one scale.

A `Selection` lists the free values as groups. Each group is one array, with the `paths` of the model's
leaves that it sets. A `phase_only` group is a phase that is added to a pixelwise pupil (an image).
A group's `leaf_name` is the last part of its path, such as "tilt". A margin is how far a value may move
before the model's integrals need more samples, and `_with_margin` rebuilds a model for given margins.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Generic, TypeVar, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Numbers
from ..methods._model import Sampled
from ..methods.planning._margin import SamplingMargin, is_refractive_index, selects_leaf
from ..numerics._arrays import to_host
from ..numerics._leaves import named_leaves
from ._freeing import select_free
from ._selection import PIXELWISE_PHASE_NAME, PLAUSIBLE_CHANGE, Selection, as_names
from ._units import unit_of

S = TypeVar("S", bound=Sampled)
T = TypeVar("T")

_PHASE_MODES, _AMPLITUDE_MODES = range(5, 23), range(2, 12)  # Noll indices of Zernike modes.
_MARGIN_IN_UNITS = 3.0  # The default margin. One unit changes the pupil by about a radian RMS.
_LAYER_MARGIN_IN_UNITS = 12.0
"""Coverslip, immersion and sample get a larger margin, as much of their phase only moves the focus."""


@jax.tree_util.register_static
class _Frozen(Generic[T]):
    """A pytree whose arrays are hidden from optimisers. Equal trees reuse the same compiled code."""

    def __init__(self, tree: T) -> None:
        leaves, structure = jax.tree.flatten(tree)
        arrays = tuple((a.dtype, a.shape, a.tobytes()) for a in map(np.asarray, leaves))
        self.tree, self._key = tree, (structure, arrays)
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Frozen) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash


@final
class Trainable(eqx.Module, Generic[S]):
    """A model whose only array leaves are its free values, for Optax, Optimistix and `jax.grad`.

    Call it as you would the model. The leaves are real and start at 0, and a step of 1 in any leaf
    changes the pupil by about a radian RMS, so Adam's rate can be about 0.02 for all. Frozen values are
    not leaves, so not even weight decay moves them. The sample counts of the model's integrals are fixed
    here, and stay valid while the free values are within a margin of their start. A `SamplingWarning`
    reports values that leave that margin.

    Args:
        model: Any method or modality, an `EmitterRenderer` or a `BeadModel`.
        free: Names as in `fit` ("zernike", "amplitude", "transmission_s", "transmission_p",
            "pixelwise", "tilt", "thickness", "depth", "n_sample", "na"), "pixelwise_phase" for a
            mask that loses no light, or any other attribute, such as "wavelength", "pinhole",
            "dipole" or "masks.0.radius". The modes are those that the pupil lists or, if it lists
            none, Noll 5 to 22 of the phase and 2 to 11 of the amplitude. Beams through one objective
            move together, except for their wavelengths and masks; "detection.zernike" frees one alone.
        room: The margin by name: how far a value may move either way, in its own units. The default
            is half a wavelength RMS for "zernike", and unlimited for "pixelwise".
        scaled: If False, the leaves are the values themselves, in the model's own units.

    Attributes:
        values: The leaves, by name.
    """

    values: dict[str, Array]
    _initial_model: _Frozen[S] = eqx.field(repr=False)
    _units: _Frozen[dict[str, np.ndarray] | None] = eqx.field(repr=False)
    _selection: Selection = eqx.field(static=True, repr=False)

    def __init__(
        self,
        model: S,
        free: str | Iterable[str] = ("zernike",),
        *,
        room: Mapping[str, Numbers] | None = None,
        scaled: bool = True,
    ) -> None:
        if not isinstance(model, Sampled):
            kind = type(model).__name__
            raise ValueError(f"model is a {kind}; give a model, such as dp.Polar(scope, grid).")
        if to_host(model) is None:
            raise ValueError("The model is traced. Make the Trainable outside jit, and pass it in.")
        model, selection = select_free(model, as_names(free), _PHASE_MODES, _AMPLITUDE_MODES)
        # A value's unit is the change in it that a step of 1 in its scaled leaf makes.
        units = {group.name: unit_of(model, group) for group in selection.free}
        margin = _sampling_margin(model, selection, units, room or {})
        self._selection, self._initial_model = selection, _Frozen(model._with_margin(margin))
        phase_units = {group.name: np.ones(()) for group in selection.free if group.phase_only}
        self._units = _Frozen(units | phase_units if scaled else None)
        starts = zip(selection.names, selection.values(model), strict=True)
        self.values = {name: jnp.zeros_like(start) if scaled else start for name, start in starts}

    def __call__(self, *arguments: object, **options: object) -> Array:
        return cast(Callable[..., Array], self.model)(*arguments, **options)

    @property
    def model(self) -> S:
        """The ordinary model at the current values, of the class that was given."""
        model, units = self._initial_model.tree, self._units.tree
        values = [self.values[name] for name in self._selection.names]
        if units is not None:
            parts = zip(self._selection.names, self._selection.values(model), values, strict=True)
            values = [start + units[name].astype(step.dtype) * step for name, start, step in parts]
        return self._selection.with_values(model, values)

    def _physical_values(self) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray, bool]]:
        """Return (entry names, offset, unit, is scaled) by name. A value is offset + unit · leaf."""
        model, units = to_host(self._initial_model.tree), self._units.tree
        starts = map(np.asarray, self._selection.values(model))
        parts = zip(self._selection.names, self._selection.labels(model), starts, strict=True)
        if units:
            return {name: (labels, start, units[name], True) for name, labels, start in parts}
        return {name: (labels, 0 * start, np.ones(()), False) for name, labels, start in parts}

    def _offsets_and_units(self) -> Float[np.ndarray, " value"]:
        """Return the scaled leaves' origins and units, which a PyTorch `state_dict` must match."""
        start, units = named_leaves(self._initial_model.tree), self._units.tree
        parts = [
            np.ravel(part)
            for name, paths, phase_only in sorted(self._selection.free)
            if units is not None or phase_only
            for part in (start[paths[0]], 1.0 if units is None else units[name])
        ]
        return np.concatenate([np.zeros(0), *parts])


def _sampling_margin(
    model: Sampled, selection: Selection, units: dict[str, np.ndarray], user: Mapping[str, Numbers]
) -> SamplingMargin:
    """Return the margins that the user has set, and a default for every other free value."""
    user = {name.replace(PIXELWISE_PHASE_NAME, "pixelwise"): size for name, size in user.items()}
    margin, defaults = SamplingMargin.from_user(user, named_leaves(model)), {}
    for group in selection.free:
        if any(selects_leaf(name, group.paths[0]) for name in user):
            continue
        unit, kind = float(units[group.name].max(initial=0)), group.leaf_name
        amount = _MARGIN_IN_UNITS * unit
        if "microscope" in group.paths[0] and kind not in ("na", "wavelength"):
            # Cap the margin at the most that such a parameter is expected to change.
            limit = PLAUSIBLE_CHANGE.get("n_sample" if is_refractive_index(kind) else kind, np.inf)
            amount = min(_LAYER_MARGIN_IN_UNITS * unit, limit)
        defaults |= dict.fromkeys(group.paths, amount)
    return margin.at_least(defaults)
