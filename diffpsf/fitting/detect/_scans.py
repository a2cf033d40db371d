"""Checking the stacks that `fit` is given."""

from typing import NamedTuple

import numpy as np

from ..._types import Numbers, Stacks
from ...optics._grid import Grid, as_spacing
from ...optics._microscope import Microscope
from ...optics._scale import check_scale

_MIN_SIDE = 7
_SAME_OPTICS = 0.01


class Scan(NamedTuple):
    """One stack of camera counts, its planes' positions from the first, and its pixel size."""

    counts: np.ndarray
    z: np.ndarray
    pixel: tuple[float, float]
    usable: np.ndarray | None
    """The user's mask."""
    origin: dict
    """The file that it came from, if any."""


class Light(NamedTuple):
    """A stack above its background, of which only the boxes that are asked for take memory."""

    counts: np.ndarray
    level: np.ndarray
    """(y, x), in counts."""
    usable: np.ndarray

    def within(self, planes: slice, rows: slice, columns: slice) -> np.ndarray:
        """It is 0 where nothing was measured."""
        box = planes, rows, columns
        return np.where(self.usable[box], self.counts[box] - self.level[rows, columns], 0)


def as_scans(
    data: Stacks,
    scope: Microscope,
    spacing: Numbers | None,
    z: Numbers | None,
    mask: Numbers | None,
) -> list[Scan]:
    """One `Scan` per stack. `z` and `mask` may be given once or per stack."""
    many = isinstance(data, list | tuple) and all(np.ndim(_array(item)) == 3 for item in data)
    stacks = list(data) if many else [data]
    if not stacks:
        raise ValueError("The list of stacks is empty.")

    def each(name: str, value: Stacks, ndim: int) -> list:
        if not (many and isinstance(value, list | tuple) and np.ndim(value[0]) >= ndim):
            return [value] * len(stacks)
        if len(value) != len(stacks):
            raise ValueError(f"{name} has {len(value)} entries for {len(stacks)} stacks.")
        return list(value)

    parts = zip(stacks, each("z", z, 1), each("mask", mask, 1), strict=True)
    scans = [_as_scan(stack, scope, spacing, planes, usable) for stack, planes, usable in parts]
    if not np.allclose([scan.pixel for scan in scans], scans[0].pixel, rtol=1e-4):
        raise ValueError("The stacks have different pixel sizes. Fit them one at a time.")
    for name, unit in (("wavelength", " µm"), ("na", "")):
        stated = [value for stack in stacks if (value := getattr(stack, name, None))]
        if stated and max(stated) > (1 + _SAME_OPTICS) * min(stated):
            raise ValueError(
                f"The stacks state different optics: {name} {min(stated):g} and {max(stated):g}{unit}. "
                "Fit them one at a time or, if that is wrong, give their arrays alone."
            )
    return scans


def _array(stack: Stacks) -> Numbers:
    return stack.data if hasattr(stack, "spacing") else stack


def _as_scan(
    stack: Stacks,
    scope: Microscope,
    spacing: Numbers | None,
    z: Numbers | None,
    mask: Numbers | None,
) -> Scan:
    counts = _as_counts(np.asarray(_array(stack)))
    spacing = getattr(stack, "spacing", None) if spacing is None else spacing
    if spacing is None or (np.iterable(spacing) and None in list(spacing)[z is not None :]):
        raise ValueError(
            f"The voxel size is not fully known (spacing={spacing}). "
            "Give spacing=(z step, pixel, pixel) in µm."
        )
    spacing = as_spacing(spacing, needs_step=z is None)
    grid = Grid((len(counts), 1, 1), spacing, z)
    check_scale(scope, grid)
    span, focus = float(np.ptp(grid.z)), 1 / float(scope.cutoff[0])
    if span < 0.5 * focus:
        raise ValueError(
            f"The stack spans {span:.3g} µm, much less than the depth of focus of {focus:.2g} µm, "
            "so it holds too little defocus to tell the aberrations' signs. Check the z step, or "
            f"record about ±{2 * focus:.2g} µm around the focus."
        )
    origin = dict(getattr(stack, "origin", {}))
    origin |= {name: v for name in ("labels", "modality") if (v := getattr(stack, name, None))}
    return Scan(counts, grid.z - grid.z[0], spacing[1:], _as_mask(mask, counts.shape), origin)


def _as_counts(counts: np.ndarray) -> np.ndarray:
    if counts.dtype.kind not in "fiu":
        raise ValueError(f"The stack must hold real camera counts, not {counts.dtype} values.")
    if counts.ndim == 2 or (counts.ndim == 3 and len(counts) == 1):
        raise ValueError(
            "A single plane leaves a sign ambiguity: astigmatism and spherical aberration of either "
            "sign give the same image. Record a z stack through the focus."
        )
    if counts.ndim != 3:
        raise ValueError(
            f"The stack has shape {counts.shape}, but must be (z, y, x). Pick one channel and one "
            "time, or give a list of stacks."
        )
    if not counts.size or min(counts.shape[1:]) < _MIN_SIDE:
        raise ValueError(
            f"The stack's shape {counts.shape} is too small to hold a bead. Its order must be "
            f"(z, y, x), with at least {_MIN_SIDE} pixels a side."
        )
    if counts.dtype.kind == "f" and (bad := counts.size - np.count_nonzero(np.isfinite(counts))):
        raise ValueError(
            f"The stack has {bad} NaN or infinite values. Use the raw camera counts, or set those "
            "voxels to 0 and leave them out with mask=."
        )
    return counts


def _as_mask(mask: Numbers | None, shape: tuple[int, ...]) -> np.ndarray | None:
    if mask is None:
        return None
    mask = np.asarray(mask, dtype=bool)
    try:
        return np.broadcast_to(mask[:, None, None] if mask.ndim == 1 else mask, shape)
    except ValueError:
        raise ValueError(
            f"mask has shape {mask.shape}, but must be (z,), (y, x) or the stack's {shape}."
        ) from None
