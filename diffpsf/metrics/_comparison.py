"""A comparison of the accuracy and speed of all methods of computing a PSF, on one problem."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._types import Progress
from ..methods._catalogue import METHODS
from ..methods.planning._limits import SamplingWarning
from ..methods.polar._polar import Polar
from ..numerics._arrays import to_host
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._accuracy import missing_cone, relative_square_error

_TIMED_CALLS = 3


class Score(NamedTuple):
    """One method's results. If it rejected the problem, the numbers are NaN and `note` says why."""

    method: str
    error: float = np.nan  # the relative square error of the volume
    missing_cone: float = np.nan  # the relative SD of the middle planes' sums, which is ideally 0
    seconds: float = np.nan  # the duration of the fastest call after the first
    first_seconds: float = np.nan  # the duration of the first call, which compiles
    plane_errors: Float[np.ndarray, " z"] | None = None  # the relative square error of each plane
    note: str = ""


def compare(
    microscope: Microscope,
    grid: Grid,
    pupil: Pupil | None = None,
    progress: Progress | None = None,
) -> list[Score]:
    """Compare each method, at its defaults, with the quadrature `Polar` oversampled twice in float64.

    As in Miora et al., the error covers the middle 90% of each plane, after a brightness is fitted.
    """
    report = progress or (lambda description, fraction: None)
    report("Reference", 0.0)
    with jax.enable_x64(True), jax.default_device(_float64_device()):
        # `to_host` converts the leaves to float64 NumPy arrays, and returns None if any is traced.
        scope64, pupil64 = to_host((microscope, pupil)) or (microscope, pupil)
        reference = np.asarray(Polar(scope64, grid, pupil64, oversample=2)())
    ny, nx = (count // 20 for count in grid.shape[1:])
    middle = np.s_[:, ny : grid.shape[1] - ny, nx : grid.shape[2] - nx]

    scores = []
    for name, method in METHODS.items():
        report(name, (len(scores) + 1) / (len(METHODS) + 1))
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", SamplingWarning)
                model = method(microscope, grid, pupil)
        except ValueError as refusal:
            scores.append(Score(name, note=str(refusal)))
            continue
        first, *times = (_seconds(model) for _ in range(1 + _TIMED_CALLS))
        psf = np.asarray(model(), float)
        pair = psf[middle], reference[middle]
        error = float(relative_square_error(*pair, rescale=True))
        by_plane = relative_square_error(*pair, rescale=True, per_plane=True)
        note = " ".join(str(warning.message) for warning in caught or ())
        cone = float(missing_cone(psf))
        scores.append(Score(name, error, cone, min(times), first, by_plane, note))
    return scores


def _seconds(model: Callable[[], Array]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(model())
    return time.perf_counter() - start


def _float64_device() -> jax.Device:  # pyright: ignore[reportInvalidTypeForm]
    """Return the CPU, where float64 is fast, unless JAX_PLATFORMS leaves it out."""
    try:
        return jax.devices("cpu")[0]
    except RuntimeError:
        return jax.devices()[0]
