"""Validation of the stacks that `fit` is given. A scan is one stack together with its geometry."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Real

from ..._types import Numbers, PartialSpacing
from ...optics._grid import Grid, as_spacing, check_voxel_size
from ...optics._microscope import Microscope

_MIN_SIDE = 7  # pixels
_MAX_OPTICS_DIFFERENCE = 0.01  # relative, between the stacks' wavelengths and between their NAs
_SPECTRUM_SIZE = 64  # the side, in pixels, of the crop whose spectrum tests the pixel size
T = TypeVar("T")


class Scan(NamedTuple):
    counts: Real[np.ndarray, "z y x"]
    z: Float[np.ndarray, " z"]  # in µm from the first plane
    pixel: tuple[float, float]  # (dy, dx) in µm
    mask: Bool[np.ndarray, "z y x"] | None  # the user's, which is True for the voxels to use
    origin: dict[str, object]  # the provenance: "file", "modality", "labels" such as the date, etc.


class SubtractedStack(NamedTuple):
    """A stack minus its background `level`, computed box by box to save memory."""

    counts: Real[np.ndarray, "z y x"]
    level: Float[np.ndarray, "y x"]
    usable: Bool[np.ndarray, "z y x"]

    def within(self, planes: slice, rows: slice, columns: slice) -> Float[np.ndarray, "_ _ _"]:
        """Return a box of the difference, with 0 where nothing was measured."""
        box = planes, rows, columns
        return np.where(self.usable[box], self.counts[box] - self.level[rows, columns], 0)


def as_scans(
    data: object,
    scope: Microscope,
    spacing: PartialSpacing | np.ndarray | None,  # (dz, dy, dx) in µm; an unknown step is None
    z: Numbers | None,
    mask: Numbers | None,
) -> list[Scan]:
    """Check an array, a `dp.Stack` or a list of either. `z` and `mask` are given once or per stack."""
    stacks, is_list = [data], False
    if isinstance(data, list | tuple) and all(voxels_of(item).ndim == 3 for item in data):
        stacks, is_list = list(data), True
    if not stacks:
        raise ValueError("The list of stacks is empty.")

    def per_stack(name: str, value: T) -> Sequence[T]:
        if not (is_list and isinstance(value, list | tuple) and np.ndim(value[0]) >= 1):
            return [value] * len(stacks)
        if len(value) != len(stacks):
            raise ValueError(f"`{name}=` has {len(value)} entries for {len(stacks)} stacks.")
        return value

    parts = zip(stacks, per_stack("z", z), per_stack("mask", mask), strict=True)
    scans = [_as_scan(stack, scope, spacing, planes, usable) for stack, planes, usable in parts]
    if not np.allclose([scan.pixel for scan in scans], scans[0].pixel, rtol=1e-4):
        raise ValueError("The stacks have different pixel sizes. Fit them one at a time.")
    for name, unit in (("wavelength", " µm"), ("na", "")):
        values = [value for stack in stacks if (value := getattr(stack, name, None))]
        if values and max(values) > (1 + _MAX_OPTICS_DIFFERENCE) * min(values):
            raise ValueError(
                f"The stacks state different optics: {name} {min(values):g} and {max(values):g}{unit}. "
                "Fit them one at a time or, if their metadata are wrong, pass plain arrays."
            )
    return scans


def voxels_of(stack: object) -> np.ndarray:
    return np.asarray(getattr(stack, "data", stack) if hasattr(stack, "spacing") else stack)


def _as_scan(
    stack: object,
    scope: Microscope,
    spacing: PartialSpacing | np.ndarray | None,
    z: Numbers | None,
    mask: Numbers | None,
) -> Scan:
    _check_counts(counts := voxels_of(stack))
    spacing = getattr(stack, "spacing", None) if spacing is None else spacing
    # If the planes' positions are listed, the z step may be unknown.
    if spacing is None or (np.iterable(spacing) and None in list(spacing)[z is not None :]):
        raise ValueError(
            f"The voxel size is not fully known: (z step, pixel y, pixel x) is {spacing}. "
            "Give it in µm with `spacing=`."
        )
    steps = as_spacing(spacing, needs_step=z is None)
    grid = Grid((len(counts), 1, 1), steps, z)
    check_voxel_size(scope, grid)
    span = float(np.ptp(grid.z))
    depth = 1 / float(scope.cutoff[0])  # The depth of focus is one period of the axial cutoff.
    if span < 0.5 * depth:
        raise ValueError(
            f"The stack spans {span:.3g} µm, much less than the depth of focus of {depth:.2g} µm, "
            "so it holds too little defocus to tell the aberrations' signs. Check the z step, or "
            f"record about ±{2 * depth:.2g} µm around the focus."
        )
    origin = dict(getattr(stack, "origin", {}))
    origin |= {name: v for name in ("labels", "modality") if (v := getattr(stack, name, None))}
    usable = None if mask is None else _broadcast_mask(np.asarray(mask, dtype=bool), counts.shape)
    return Scan(counts, grid.z - grid.z[0], steps[1:], usable, origin)


def _check_counts(counts: np.ndarray) -> None:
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
            "voxels to 0 and leave them out with `mask=`."
        )


def _broadcast_mask(mask: np.ndarray, shape: tuple[int, ...]) -> Bool[np.ndarray, "z y x"]:
    try:
        return np.broadcast_to(mask[:, None, None] if mask.ndim == 1 else mask, shape)
    except ValueError:
        raise ValueError(
            f"`mask=` has shape {mask.shape}, but must be (z,), (y, x) or the stack's {shape}."
        ) from None


def pixel_size_warning(
    counts: Real[np.ndarray, "z y x"], pixel: float, cutoff: float
) -> str | None:
    """Return a warning if the stack has detail beyond the optics' lateral `cutoff`, in cycles/µm."""
    limit = cutoff * pixel  # cycles per pixel
    if limit > 0.38 or min(counts.shape[1:]) < 16:
        return None
    # Taking the dimmer of two diagonal neighbours finds a bead rather than a hot pixel.
    z = int(np.argmax([np.minimum(plane[1:, 1:], plane[:-1, :-1]).max() for plane in counts]))
    peaks = np.minimum(counts[z, 1:, 1:], counts[z, :-1, :-1])
    centre = np.array(np.unravel_index(peaks.argmax(), peaks.shape))
    side = min(_SPECTRUM_SIZE, *counts.shape[1:])
    y, x = np.clip(centre - side // 2, 0, np.subtract(counts.shape[1:], side))
    crop = counts[z, y : y + side, x : x + side].astype(float)
    if np.count_nonzero(crop == crop.max()) > 4:
        return None  # Clipping makes sharp edges of its own.

    taper = np.outer(*[np.hanning(side)] * 2)
    power = np.abs(np.fft.fft2((crop - np.median(crop)) * taper)) ** 2
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))

    def band_power(low: float, high: float) -> float:
        return float(power[(frequency >= low) & (frequency < high)].mean())

    step = 1.5 / side
    # A frequency counts as detail if its power exceeds `floor`, which lies well above the noise's power.
    floor = max(8 * band_power(0.55, 1), 1e-3 * band_power(0, max(0.5 * limit, step)))
    finest = max((f for f in np.arange(0, 0.5, 0.01) if band_power(f, f + step) > floor), default=0)
    if finest < 1.2 * limit + step:
        return None
    return (
        f"The image has finer detail than a {1e3 * pixel:.0f} nm pixel allows with these optics. "
        f"The pixel must be at least {1e3 * finest / cutoff:.0f} nm, or the NA or wavelength is "
        "wrong. Check the pixel size (camera pixel × binning / magnification)."
    )
