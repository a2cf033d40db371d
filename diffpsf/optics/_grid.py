"""The voxel grid on which a PSF is sampled, and checks of its shape and spacing."""

import math
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._types import Numbers, PartialSpacing
from ..numerics._arrays import centred_indices
from ._microscope import Microscope

SpacingLike = PartialSpacing | np.ndarray  # (dz, dy, dx) in µm, with None for an unknown step.

MAX_SIDE = 8192
MAX_VOXELS = 2**30
_MAX_PIXEL_UM = 10.0


@final
class Grid(eqx.Module):
    """Voxels in (z, y, x) order, with the origin at index `n // 2` of each axis.

    z is how far the focus has moved deeper into the sample; 0 is the emitter's paraxial focus.

    Args:
        shape: `(nz, ny, nx)`, or `(ny, nx)` together with `z`.
        spacing: `(dz, dy, dx)` in µm in the sample, or `(dy, dx)` together with `z`. A negative dz
            scans towards the objective.
        z: Explicit positions of the planes, in µm. `spacing[0]` is then their step, or None if they
            are uneven.
    """

    shape: tuple[int, int, int] = eqx.field(static=True)
    spacing: tuple[float | None, float, float] = eqx.field(static=True)
    planes: tuple[float, ...] = eqx.field(static=True, repr=False)  # The hashable form of `z`.

    def __init__(self, shape: Numbers, spacing: SpacingLike, z: Numbers | None = None) -> None:
        planes = None if z is None else _as_planes(z)
        self.shape = _as_shape(shape, planes)
        dz, dy, dx = as_spacing(spacing, needs_step=planes is None)
        if planes is None:
            assert dz is not None
            planes = centred_indices(self.shape[0]) * dz
        elif len(planes) > 1:
            dz = _even_step(planes)
        self.spacing = (dz, dy, dx)
        self.planes = tuple(planes.tolist())

    @property
    def z(self) -> Float[np.ndarray, " z"]:
        """The planes' positions in µm."""
        return np.array(self.planes)

    @property
    def y(self) -> Float[np.ndarray, " y"]:
        """The rows' positions in µm."""
        return centred_indices(self.shape[1]) * self.spacing[1]

    @property
    def x(self) -> Float[np.ndarray, " x"]:
        """The columns' positions in µm."""
        return centred_indices(self.shape[2]) * self.spacing[2]

    @property
    def pixel_area(self) -> float:
        """The area of one pixel in µm²."""
        return self.spacing[1] * self.spacing[2]

    @property
    def radius(self) -> float:
        """The distance from the axis to the farthest pixel, in µm."""
        return math.hypot(self.y[0], self.x[0])


def _as_planes(z: Numbers) -> Float[np.ndarray, " z"]:
    try:
        planes = np.atleast_1d(np.asarray(z, dtype=float))
    except (TypeError, ValueError):
        planes = np.zeros(0)
    if planes.ndim != 1 or not planes.size or not np.isfinite(planes).all():
        raise ValueError(f"z={z!r} must list finite positions in µm, and cannot be traced.")
    return planes


def _even_step(planes: Float[np.ndarray, " z"]) -> float | None:
    step = float(f"{(planes[-1] - planes[0]) / (len(planes) - 1):.12g}")
    # The tolerance lets through positions that were rounded to float32.
    even = np.abs(np.diff(planes) - step).max() <= 3e-7 * np.abs(planes).max()
    return step if even and step else None


def _as_shape(shape: Numbers, planes: np.ndarray | None) -> tuple[int, int, int]:
    sizes = tuple(shape) if np.iterable(shape) else ()
    if planes is not None and len(sizes) == 2:
        sizes = (len(planes), *sizes)
    if len(sizes) != 3 or not all(isinstance(n, int | np.integer) and n > 0 for n in sizes):
        hint = "one plane is (1, ny, nx)"
        raise ValueError(f"shape={shape!r} must be three positive integers (z, y, x); {hint}.")
    nz, ny, nx = (int(n) for n in sizes)
    if planes is not None and nz != len(planes):
        raise ValueError(f"shape={shape!r} has {nz} planes, but z lists {len(planes)}.")
    if max(nz, ny, nx) > MAX_SIDE or nz * ny * nx > MAX_VOXELS:
        raise ValueError(
            f"shape={(nz, ny, nx)} is too large: the limits are {MAX_SIDE} a side and "
            f"{MAX_VOXELS:,} voxels. A PSF seldom needs more than 512 a side."
        )
    return nz, ny, nx


def as_spacing(spacing: SpacingLike, needs_step: bool = True) -> tuple[float | None, float, float]:
    """Check and return `(dz, dy, dx)` in µm. Unless `needs_step`, dz may be None or left out."""
    try:
        steps = [None if step is None else float(step) for step in spacing]
    except (TypeError, ValueError):
        steps = []
    if len(steps) == 2 and not needs_step:
        steps.insert(0, None)
    if len(steps) != 3:
        raise ValueError(f"spacing={spacing!r} must be (z step, pixel y, pixel x) in µm.")
    dz, dy, dx = steps
    if (dz is None and needs_step) or (dz is not None and not 0 < abs(dz) < math.inf):
        raise ValueError(f"spacing={spacing!r} needs a finite z step other than zero, in µm.")
    return dz, _as_pixel(dy), _as_pixel(dx)


def _as_pixel(pixel: float | None) -> float:
    if pixel is None or not 0 < pixel < math.inf:
        raise ValueError(f"pixel={pixel} must be a positive size in µm; check the spacing.")
    if pixel >= _MAX_PIXEL_UM:
        raise ValueError(
            f"pixel={pixel:g} is the spacing in the sample, in µm; did you mean {pixel / 1000:g}? "
            f"If {pixel:g}× is the magnification, divide the camera's pixel by it: "
            f"6.5 µm / {pixel:g} = {6.5 / pixel:.3g}."
        )
    if pixel < 1e-5:
        raise ValueError(f"pixel={pixel:g} is in µm; did you mean {pixel * 1e6:g}?")
    return pixel


def check_voxel_size(scope: Microscope, grid: Grid) -> None:
    """Raise if the voxel size is absurd for these optics, which suggests a wrong unit."""
    axial, lateral = scope.cutoff  # The highest frequencies of the intensity, in cycles/µm.
    step, pixel = abs(grid.spacing[0] or 0), max(grid.spacing[1:])
    if grid.shape[0] > 1 and step >= 20 and step * axial > 10:
        raise ValueError(
            f"z step={step:g} is in µm, and {step * axial:.0f} times the depth of focus; "
            f"did you mean {step / 1000:g}?"
        )
    if pixel >= 2 and pixel * lateral > 15:
        raise ValueError(
            f"pixel={pixel:g} µm is {pixel * lateral:.0f} times the resolution. If it is the "
            f"camera's own pixel, divide it by the magnification: {pixel / 60:.3g} at 60×."
        )
