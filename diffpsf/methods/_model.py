"""What methods and modalities have in common."""

import abc
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float

from ..optics._grid import Grid


class Model(eqx.Module):
    """Anything that gives a PSF on a grid: a `Method`, or a modality composed from methods."""

    grid: Grid

    @abc.abstractmethod
    def __call__(self, position: Any = None) -> Float[Array, "z y x"]:
        """The PSF of an emitter at the origin or, differentiably, at `position`, (z, y, x) in µm."""

    @abc.abstractmethod
    def on(self, grid: Grid) -> Self:
        """The same model on another grid, with its sampling chosen anew."""

    @property
    @abc.abstractmethod
    def cutoff(self) -> tuple[Any, Any]:
        """The highest axial and lateral frequencies of the PSF, in cycles/µm."""


def check_models(**models: Any) -> None:
    """Raise unless all are models on one grid."""
    for name, model in models.items():
        if not isinstance(model, Model):
            raise ValueError(
                f"{name} is a {type(model).__name__}; give a model, such as dp.Polar(scope, grid)."
            )
    first, *others = (model.grid for model in models.values())
    if any(
        (g.shape, g.spacing[1:], g.planes) != (first.shape, first.spacing[1:], first.planes)
        for g in others
    ):
        raise ValueError(f"{' and '.join(models)} are on different grids. Build them on one.")
