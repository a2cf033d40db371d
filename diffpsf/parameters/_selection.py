"""The free values of a model, by name."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .._types import Tree
from ..methods.planning._room import matches
from ..numerics._arrays import AnyArray, namespace
from ..numerics._leaves import named_leaves, named_parts, with_leaves
from ..optics._pupil import Pupil

T = TypeVar("T")

PLAUSIBLE = {
    "zernike": 0.3,
    "amplitude": 0.3,
    "transmission_s": 0.5,
    "transmission_p": 0.5,
    "pixelwise": 0.5,
    "tilt": 0.05,
    "thickness": 30.0,
    "depth": 20.0,
    "n_sample": 0.1,
    "na": 0.05,
}
"""The values that a fit can free, and how far each could plausibly move."""

_AXES = {"tilt": ("x", "y"), "drift": ("y", "x"), "blur_variance": ("z", "xy")}
PHASE_ONLY = "pixelwise_phase"
_OF_ONE_BEAM = ("wavelength", "masks")


class Free(NamedTuple):
    """One array of free values."""

    name: str
    paths: tuple[str, ...]
    """The leaves that it moves: one, or the like leaf of each beam through one objective."""
    phase_only: bool = False
    """Whether the values are a phase in radians that is added to a pixelwise pupil's."""

    @property
    def kind(self) -> str:
        """The leaf's own name."""
        return self.paths[0].rpartition(".")[2]


def as_names(names: str | Iterable[str]) -> list[str]:
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    both = {"transmission": ["transmission_s", "transmission_p"]}
    return list(dict.fromkeys(one for name in listed for one in both.get(name, [name])))


@dataclasses.dataclass(frozen=True)
class Selection:
    """It holds no value, so it serves any model with the same leaves, and may be static."""

    free: tuple[Free, ...]

    @classmethod
    def of(
        cls,
        model: Tree,
        names: Iterable[str],
        apart: Sequence[str] = (),
        others: Iterable[str] = (),
    ) -> "Selection":
        """Leaves below the paths in `apart` are free only if a name says where they are."""
        paths, free, taken = list(named_leaves(model)), [], set()
        for given in names:
            name = given.replace(PHASE_ONLY, "pixelwise")
            picked = [path for path in paths if matches(name, path)]
            if "." not in name:
                picked = [path for path in picked if not path.startswith(tuple(apart))] or picked
            if not picked:
                raise ValueError(_unknown(name, paths, others))
            if taken & set(picked):
                raise ValueError(f"{name!r} names a value that is free already. Name each once.")
            taken |= set(picked)
            groups: dict[str, list[str]] = {}
            for path in picked:
                groups.setdefault(_shared_as(path), []).append(path)
            alone = len(groups) == 1
            for key, group in groups.items():
                free.append(Free(name if alone else key, tuple(group), name != given))
        return cls(tuple(free))

    @property
    def names(self) -> list[str]:
        return [one.name for one in self.free]

    def values(self, model: Tree) -> tuple[AnyArray, ...]:
        """In the order of `free`. Of leaves that move together, the first one's. A phase starts at 0."""
        leaves = named_leaves(model)
        first = (leaves[one.paths[0]] for one in self.free)
        return tuple(
            0 * v[0] if one.phase_only else v for one, v in zip(self.free, first, strict=True)
        )

    def shapes(self, model: Tree) -> list[tuple[int, ...]]:
        """Those of the `values`."""
        leaves = named_leaves(model)
        return [np.shape(leaves[one.paths[0]])[one.phase_only :] for one in self.free]

    def with_values(self, model: T, values: Sequence[AnyArray]) -> T:
        """The model with the free leaves set. Leaves that move together keep their differences."""
        start, changes = named_leaves(model), {}
        for (_, paths, phase_only), value in zip(self.free, values, strict=True):
            for path in paths:
                if phase_only:
                    (re, im), xp = start[path], namespace(value, start[path])
                    cos, sin = xp.cos(value), xp.sin(value)
                    changes[path] = xp.stack([re * cos - im * sin, re * sin + im * cos])
                else:
                    changes[path] = (
                        value if path == paths[0] else value + (start[path] - start[paths[0]])
                    )
        return with_leaves(model, changes)

    def labels(self, model: Tree) -> list[np.ndarray]:
        """A name for each number, such as "zernike[5]", in arrays shaped like the values."""
        labels, pupils = [], named_parts(model, Pupil)
        for one, value in zip(self.free, self.values(model), strict=True):
            keys = _AXES.get(one.kind) or [",".join(map(str, i)) for i in np.ndindex(value.shape)]
            if (pupil := pupils.get(one.paths[0].removesuffix(one.kind))) is not None:
                keys = {"zernike": pupil.modes, "amplitude": pupil.amplitude_modes}.get(
                    one.kind, keys
                )
            elif len(keys) != value.size:
                keys = range(value.size)
            name = one.name.replace("pixelwise", PHASE_ONLY) if one.phase_only else one.name
            names = [f"{name}[{key}]" if value.ndim else name for key in keys]
            labels.append(np.array(names, dtype=object).reshape(value.shape))
        return labels


def _shared_as(path: str) -> str:
    """The same for the leaves that move together."""
    parts = path.split(".")
    own = next((i for i, part in enumerate(parts) if part in ("microscope", "pupil")), None)
    if own is None:
        return path
    beam = parts[:own] if parts[own + 1] in _OF_ONE_BEAM else []
    return ".".join([*beam, *parts[own + 1 :]])


def _unknown(name: str, paths: list[str], others: Iterable[str]) -> str:
    if name.rpartition(".")[2] in ("tilt", "thickness") and not any(
        "coverslip" in p for p in paths
    ):
        return f"Freeing {name!r} needs a coverslip. Give the microscope coverslip=dp.Coverslip()."
    known = {path.rpartition(".")[2] for path in paths}
    known |= {"pixelwise", PHASE_ONLY} if "zernike" in known else set()
    choices = ", ".join([*sorted(known), *others])
    return f"Cannot fit {name!r}. The model has no {name!r} to free. Choose from {choices}."
