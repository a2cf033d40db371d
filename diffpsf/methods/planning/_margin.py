"""Margins: how far each of a model's parameters may move before its sample counts become too low."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np

from ..._types import Numbers

# A `Method` is the PSF model of one beam. In a leaf's path, these attributes lie inside the method.
_METHOD_FIELDS = ("microscope", "pupil", "coverslip", "layers", "dipole", "masks")


def is_refractive_index(path: str) -> bool:
    """Return whether the leaf at a dotted path, such as "coverslip.design_n", is a refractive index."""
    return "n" in path.rpartition(".")[2].split("_")


def selects_leaf(name: str, path: str) -> bool:
    """Return whether a name, such as "na", "dipole" or "detection.tilt", selects the leaf at `path`.

    The parts of the name must occur in the dotted path, in order. "thickness" and "tilt" mean the
    coverslip's, unless the name includes "layers".
    """
    *parents, last = name.split(".")
    if last in ("thickness", "tilt") and not {"layers", "coverslip"} & set(parents):
        parents.append("coverslip")
    remaining = iter(path.split("."))
    return all(part in remaining for part in (*parents, last))


@dataclasses.dataclass(frozen=True)
class SamplingMargin:
    """How far each named parameter may move either way. "axial" and "lateral" move the emitter."""

    amounts: tuple[tuple[str, float], ...] = ()

    @classmethod
    def from_user(cls, requested: Mapping[str, Numbers], paths: Iterable[str]) -> "SamplingMargin":
        """Validate a user's margins. Each name must be "position" or select a leaf among `paths`."""
        amounts, paths = {}, list(paths)
        for name, value in requested.items():
            try:
                amount = np.asarray(value, float)
            except (TypeError, ValueError):
                amount = np.array(np.nan)
            shapes = ((), (3,)) if name == "position" else ((),)
            if amount.shape not in shapes or not (np.isfinite(amount) & (amount >= 0)).all():
                raise ValueError(
                    f"The margin {name}={value!r} must say how far {name} may move either way: a "
                    "number that is not negative or, for position, three of them as (z, y, x)."
                )
            if name == "position":
                z, y, x = np.broadcast_to(amount, 3).tolist()
                amounts |= {"axial": z, "lateral": max(y, x)}
            elif any(selects_leaf(name, path) for path in paths):
                amounts[name] = float(amount)
            else:
                known = sorted({path.rpartition(".")[2] for path in paths} | {"position"})
                raise ValueError(f"The model has no {name!r}. It has {', '.join(known)}.")
        return cls().at_least(amounts)

    def at_least(self, other: Mapping[str, float]) -> "SamplingMargin":
        amounts = dict(self.amounts)
        amounts |= {name: max(float(new), amounts.get(name, 0.0)) for name, new in other.items()}
        return SamplingMargin(tuple(sorted(amounts.items())))

    def __getitem__(self, path: str) -> float:
        """Return the margin of the leaf at `path` in a `Method`, such as "microscope.na"."""
        selected = (amount for name, amount in self.amounts if _matches_in_method(name, path))
        return max(selected, default=0.0)


def _matches_in_method(name: str, path: str) -> bool:
    # A method does not know which beam of a microscope it is, so "detection.na" matches every beam's NA.
    parts = name.split(".")
    last_start = next((i for i, part in enumerate(parts) if part in _METHOD_FIELDS), len(parts) - 1)
    return any(selects_leaf(".".join(parts[start:]), path) for start in range(last_start + 1))
