"""How one channel is restored."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..deconvolution._richardson_lucy import richardson_lucy


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """Its fields are arrays and numbers, so that a job can keep it on disk."""

    psf: np.ndarray
    iterations: int
    background: float
    tv: float

    def __call__(self, image: np.ndarray, progress: Callable | None = None) -> np.ndarray:
        options = {"background": self.background, "tv": self.tv, "progress": progress}
        return np.asarray(richardson_lucy(image, self.psf, self.iterations, **options))
