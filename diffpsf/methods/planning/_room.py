"""How far a model's values may move after its sampling is chosen."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np

from ..._types import Numbers

_ALIASES = {"thickness": "coverslip.thickness", "tilt": "coverslip.tilt"}


def is_index(path: str) -> bool:
    """Whether a leaf is a refractive index."""
    return "n" in path.rpartition(".")[2].split("_")


def matches(name: str, path: str) -> bool:
    """Whether a name, such as "na", "dipole" or "detection.tilt", picks the leaf at `path`.

    Its parts must occur in the path, in their order.
    """
    *parents, last = name.split(".")
    if "layers" not in parents:
        parents += [part for part in _ALIASES.get(last, "").split(".")[:-1] if part not in parents]
    rest = iter(path.split("."))
    return all(part in rest for part in (*parents, last))


@dataclasses.dataclass(frozen=True)
class Room:
    """An amount either way for each name. `axial` and `lateral` are those of the emitter."""

    amounts: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, given: Mapping[str, Numbers], paths: Iterable[str]) -> "Room":
        """From a user's names, which must pick some of the leaves at `paths`."""
        amounts, paths = {}, list(paths)
        for name, value in given.items():
            try:
                amount = np.asarray(value, float)
            except (TypeError, ValueError):
                amount = np.array(np.nan)
            shapes = ((), (3,)) if name == "position" else ((),)
            if amount.shape not in shapes or not (np.isfinite(amount) & (amount >= 0)).all():
                raise ValueError(
                    f"The room {name}={value!r} must be how far it may move either way: a number "
                    "that is not negative or, for position, three of them as (z, y, x)."
                )
            if name == "position":
                z, y, x = np.broadcast_to(amount, 3).tolist()
                amounts |= {"axial": z, "lateral": max(y, x)}
            elif any(matches(name, path) for path in paths):
                amounts[name] = float(amount)
            else:
                known = sorted({path.rpartition(".")[2] for path in paths} | {"position"})
                raise ValueError(f"The model has no {name!r}. It has {', '.join(known)}.")
        return cls().joined(amounts)

    def joined(self, other: Mapping[str, float]) -> "Room":
        """The larger amount for each name."""
        own = dict(self.amounts)
        larger = {name: max(float(amount), own.get(name, 0.0)) for name, amount in other.items()}
        return Room(tuple(sorted((own | larger).items())))

    def __getitem__(self, path: str) -> float:
        """The amount for a leaf. All parts of a modality get it, whichever of them a name picks."""
        named = (amount for name, amount in self.amounts if _picks(name, path))
        return max(named, default=0.0)


def _picks(name: str, path: str) -> bool:
    parts = name.split(".")
    return any(matches(".".join(parts[i:]), path) for i in _starts(parts))


def _starts(parts: list[str]) -> range:
    """Where a name may start once the modality's parts, which a method does not know, are dropped."""
    own = ("microscope", "pupil", "coverslip", "layers", "dipole", "masks")
    return range(next((i for i, part in enumerate(parts) if part in own), len(parts) - 1) + 1)
