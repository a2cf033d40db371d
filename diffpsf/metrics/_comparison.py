"""Every method on one problem."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._types import Foreign, Progress
from ..methods._catalogue import METHODS
from ..methods.planning._limits import SamplingWarning
from ..methods.polar._polar import Polar
from ..numerics._arrays import on_host
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._accuracy import missing_cone, relative_square_error

_REPEATS = 3


class Score(NamedTuple):
    """How one method did. The numbers are NaN if it refused, and `note` then says why."""

    method: str
    error: float = np.nan
    missing_cone: float = np.nan
    seconds: float = np.nan
    first_seconds: float = np.nan
    """Of the first call, which compiles."""
    plane_errors: np.ndarray | None = None
    note: str = ""


def compare(
    microscope: Microscope,
    grid: Grid,
    pupil: Pupil | None = None,
    progress: Progress | None = None,
) -> list[Score]:
    """Run each method at its defaults against `Polar` at twice its sampling, in float64.

    As in the paper, the error is taken over the middle 90% of each plane. One scale is fitted to
    each volume.
    """
    report = progress or (lambda description, share: None)
    report("Reference", 0.0)
    with jax.enable_x64(True), jax.default_device(_double_device()):
        scope, exact = on_host((microscope, pupil)) or (microscope, pupil)
        reference = np.asarray(Polar(scope, grid, exact, oversample=2)())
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
        first, *times = (_seconds(model) for _ in range(1 + _REPEATS))
        psf = np.asarray(model(), float)
        pair = psf[middle], reference[middle]
        scores.append(
            Score(
                name,
                float(relative_square_error(*pair, rescale=True)),
                float(missing_cone(psf)),
                min(times),
                first,
                relative_square_error(*pair, rescale=True, per_plane=True),
                " ".join(str(warning.message) for warning in caught or ()),
            )
        )
    return scores


def _seconds(model: Callable) -> float:
    start = time.perf_counter()
    jax.block_until_ready(model())
    return time.perf_counter() - start


def _double_device() -> Foreign:
    """The CPU, where float64 is fast, unless JAX_PLATFORMS leaves it out."""
    try:
        return jax.devices("cpu")[0]
    except RuntimeError:
        return jax.devices()[0]
