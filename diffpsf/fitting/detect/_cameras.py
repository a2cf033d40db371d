"""Estimates of the camera's gain, offset and read noise, where the user has not given them."""

from collections.abc import Sequence

import numpy as np

from ...imaging._camera import Camera
from ...imaging._noise import complete_camera, estimate_noise
from ._survey import Survey
from ._windows import Window

NOISE_WINDOWS = 8  # the windows of this many of the brightest beads suffice to estimate the noise


def estimate_cameras(
    detections: Sequence[Survey], windows: Sequence[Window], means: list[np.ndarray], raw: bool
) -> tuple[Camera, ...]:
    """Return each stack's camera, completed from how the counts scatter about their `means`.

    `means` holds the expected counts of the first few windows, from a fitted model or, if `raw`, from
    smoothing the data.
    """
    samples = []
    for window, mean in zip(windows, means, strict=False):
        offset = detections[window.spot.stack].camera.offset
        offset = 0.0 if offset is None else window.cut(offset)
        # Voxels with much stray light are left out, since its model leaves more than noise behind.
        clear = window.stray <= max(0.01 * window.spot.height, float(np.median(window.stray)))
        fluctuation = window.counts - (offset if raw else mean)
        samples.append((fluctuation, mean - offset, window.usable & clear))
    background = float(np.median([stack.background for stack in detections]))
    integer_counts = bool(np.all(windows[0].counts == np.round(windows[0].counts)))
    noise = estimate_noise(samples, background, integer_counts, not raw)
    noise = noise._replace(rounding=integer_counts / 12)
    return tuple(complete_camera(stack.camera, noise) for stack in detections)
