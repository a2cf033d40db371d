"""Each stack's camera, completed from the scatter of its counts."""

from collections.abc import Sequence

import numpy as np

from ...imaging._camera import Camera
from ._noise import complete_camera, estimate_noise
from ._survey import Survey
from ._windows import Window

NOISE_WINDOWS = 8
"""So many of the brightest beads are enough."""


def estimate_cameras(
    surveys: Sequence[Survey], windows: Sequence[Window], means: list[np.ndarray], raw: bool
) -> tuple[Camera, ...]:
    """From the first windows' `means` in counts, which are their smoothed data if `raw`."""

    def sample(window: Window, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        given = surveys[window.spot.stack].camera.offset
        offset = 0.0 if given is None else window.cut(given)
        # The stray light's model is too rough to leave only noise behind.
        clear = window.stray <= max(0.01 * window.spot.height, float(np.median(window.stray)))
        return window.counts - (offset if raw else mean), mean - offset, window.usable & clear

    background = float(np.median([one.background for one in surveys]))
    counts = windows[0].counts
    whole = bool(np.all(counts == np.round(counts)))
    noise = estimate_noise(list(map(sample, windows, means)), background, whole, not raw)
    noise = noise._replace(rounding=whole / 12)
    return tuple(complete_camera(one.camera, noise) for one in surveys)
