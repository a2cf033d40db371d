"""The selection by name of a model's free values, which are those that a fit or training may change.

Beams through one objective, such as excitation and detection, have their optics freed together. A leaf's
"path" is its dotted name in the model's pytree, such as "detection.pupil.zernike".
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from ..methods.planning._margin import selects_leaf
from ..numerics._arrays import array_namespace
from ..numerics._leaves import named_leaves, named_nodes, replace_leaves
from ..optics._pupil import Pupil

T = TypeVar("T")

PLAUSIBLE_CHANGE = {
    "zernike": 0.3,
    "amplitude": 0.3,
    "transmission_s": 0.5,  # the pupil's transmission of s-polarized light
    "transmission_p": 0.5,
    "pixelwise": 0.5,  # a complex image over the pupil, stored as real and imaginary parts
    "tilt": 0.05,  # of the coverslip, in radians
    "thickness": 30.0,  # of the coverslip
    "depth": 20.0,  # of the emitter in the sample
    "n_sample": 0.1,
    "na": 0.05,
}
"""The values that a fit can free, and how far each could plausibly move. Lengths are in µm."""

_COMPONENT_NAMES = {"tilt": ("x", "y"), "drift": ("y", "x"), "blur_variance": ("z", "xy")}
PIXELWISE_PHASE_NAME = "pixelwise_phase"  # The name that frees only the phase of "pixelwise".
_PER_BEAM_FIELDS = ("wavelength", "masks")  # Beams through one objective do not share these.


class FreeGroup(NamedTuple):
    """One array of free values, which sets one leaf, or one for each beam through the same objective."""

    name: str
    paths: tuple[str, ...]
    phase_only: bool = False  # whether the values are radians added to a pixelwise pupil's phase

    @property
    def leaf_name(self) -> str:
        """The last part of the leaf's path, such as "zernike" or "tilt"."""
        return self.paths[0].rpartition(".")[2]


def as_names(names: str | Iterable[str]) -> list[str]:
    """Return the names as a list without repeats, with "transmission" expanded into s and p."""
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    aliases = {"transmission": ["transmission_s", "transmission_p"]}
    return list(dict.fromkeys(full for name in listed for full in aliases.get(name, [name])))


@dataclasses.dataclass(frozen=True)
class Selection:
    """Which leaves are free. Holding only paths, it is hashable and suits any model with those paths."""

    free: tuple[FreeGroup, ...]

    @classmethod
    def of(
        cls,
        model: object,
        names: Iterable[str],
        separate: Sequence[str] = (),
        other_names: Iterable[str] = (),
    ) -> "Selection":
        """Select the leaves whose paths contain the dotted parts of a name, such as "detection.tilt".

        `separate` has the path prefixes of beams through another objective, which a name without a dot
        selects only as a last resort. The error for an unknown name also suggests `other_names`.
        """
        paths, free, taken = list(named_leaves(model)), [], set()
        for requested in names:
            name = requested.replace(PIXELWISE_PHASE_NAME, "pixelwise")
            picked = [path for path in paths if selects_leaf(name, path)]
            if "." not in name:
                picked = [path for path in picked if not path.startswith(tuple(separate))] or picked
            if not picked:
                raise ValueError(_unknown_name_message(name, paths, other_names))
            if taken & set(picked):
                raise ValueError(f"{name!r} names a value that is free already. Name each once.")
            taken |= set(picked)
            groups: dict[str, list[str]] = {}
            for path in picked:
                groups.setdefault(_group_key(path), []).append(path)
            for key, group in groups.items():
                group_name = name if len(groups) == 1 else key
                free.append(FreeGroup(group_name, tuple(group), phase_only=name != requested))
        return cls(tuple(free))

    @property
    def names(self) -> list[str]:
        return [group.name for group in self.free]

    def values(self, model: object) -> tuple[Array, ...]:
        """Return the value of the first leaf of each group in `free`. An added phase starts at 0."""
        leaves = named_leaves(model)
        pairs = ((leaves[group.paths[0]], group.phase_only) for group in self.free)
        return tuple(0 * value[0] if phase_only else value for value, phase_only in pairs)

    def shapes(self, model: object) -> list[tuple[int, ...]]:
        """Return the shapes of the `values`. A phase lacks its leaf's first axis, (real, imaginary)."""
        leaves = named_leaves(model)
        return [np.shape(leaves[group.paths[0]])[group.phase_only :] for group in self.free]

    def with_values(self, model: T, values: Sequence[Array | np.ndarray]) -> T:
        """Return the model with the free leaves set. Leaves of one group keep their differences."""
        start, changes = named_leaves(model), {}
        for (_, paths, phase_only), value in zip(self.free, values, strict=True):
            for path in paths:
                if phase_only:
                    (re, im), xp = start[path], array_namespace(value, start[path])
                    cos, sin = xp.cos(value), xp.sin(value)
                    changes[path] = xp.stack([re * cos - im * sin, re * sin + im * cos])
                elif path == paths[0]:
                    changes[path] = value
                else:
                    changes[path] = value + (start[path] - start[paths[0]])
        return replace_leaves(model, changes)

    def labels(self, model: object) -> list[np.ndarray]:
        """Return a name for each number, such as "zernike[5]", in arrays shaped like the values."""
        labels, pupils = [], named_nodes(model, Pupil)  # by path prefix, such as "detection.pupil."
        for group, value in zip(self.free, self.values(model), strict=True):
            name, kind, indices = group.name, group.leaf_name, np.ndindex(value.shape)
            keys = _COMPONENT_NAMES.get(kind) or [",".join(map(str, i)) for i in indices]
            if (pupil := pupils.get(group.paths[0].removesuffix(kind))) is not None:
                keys = {"zernike": pupil.modes, "amplitude": pupil.amplitude_modes}.get(kind, keys)
            elif len(keys) != value.size:
                keys = range(value.size)
            name = name.replace("pixelwise", PIXELWISE_PHASE_NAME) if group.phase_only else name
            names = [f"{name}[{key}]" if value.ndim else name for key in keys]
            labels.append(np.array(names, dtype=object).reshape(value.shape))
        return labels


def _group_key(path: str) -> str:
    """Return a key that is equal for leaves that move together: usually the path without its beam."""
    parts = path.split(".")
    optics = next((i for i, part in enumerate(parts) if part in ("microscope", "pupil")), None)
    if optics is None:
        return path
    beam = parts[:optics] if parts[optics + 1] in _PER_BEAM_FIELDS else []
    return ".".join([*beam, *parts[optics + 1 :]])


def _unknown_name_message(name: str, paths: list[str], other_names: Iterable[str]) -> str:
    has_coverslip = any("coverslip" in path for path in paths)
    if name.rpartition(".")[2] in ("tilt", "thickness") and not has_coverslip:
        return f"Freeing {name!r} needs a coverslip. Give the microscope coverslip=dp.Coverslip()."
    known = {path.rpartition(".")[2] for path in paths}
    known |= {"pixelwise", PIXELWISE_PHASE_NAME} if "zernike" in known else set()
    valid = ", ".join([*sorted(known), *other_names])
    return f"Cannot fit {name!r}. The model has no {name!r} to free. Choose from {valid}."
