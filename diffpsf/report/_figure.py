"""Helpers for all plots. Figures are made without pyplot, so they need no screen and leave no state."""

import io
from collections.abc import Sequence

import numpy as np
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

BLUE, ORANGE, RED, GREEN, GREY = "#1f6fb2", "#e08214", "#c0392b", "#1b9e77", "#666666"


def png_bytes(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    # With a layout engine in place, savefig would draw everything twice.
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook, which a plain one does only after pyplot is imported."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self, 90)


def new_figure(
    width: float,
    height: float,
    rows: int = 1,
    columns: int = 1,
    margins: tuple[float, float, float, float] | None = None,
    *,
    sharex: bool = False,
    sharey: bool = False,
    height_ratios: Sequence[float] | None = None,
) -> tuple[Figure, list[list[Axes]]]:
    """Return a figure of this size in inches, and its axes row by row. `margins` are left, right,
    bottom and top, in inches. They spare the slow automatic layout."""
    figure = NotebookFigure((width, height), layout=None if margins else "constrained")
    if margins:
        left, right, bottom, top = margins
        figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)
    axes = figure.subplots(
        rows, columns, sharex=sharex, sharey=sharey, squeeze=False, height_ratios=height_ratios
    )
    return figure, axes.tolist()


def add_colorbar(figure: Figure, image: ScalarMappable, ax: Axes, label: str) -> None:
    figure.colorbar(image, ax.inset_axes((1.05, 0, 0.05, 1)), label=label)


def draw_section(
    ax: Axes,
    image: Real[np.ndarray, "y x"],
    y: Real[np.ndarray, " y"],
    x: Real[np.ndarray, " x"],
    cmap: str,
    norm: Normalize,
) -> ScalarMappable:
    """Draw an image whose rows lie at `y` and whose columns lie at `x`, which may be unevenly spaced."""
    order = np.argsort(y)
    mesh = ax.pcolormesh(x, y[order], image[order], shading="nearest", cmap=cmap, norm=norm)
    mesh.set_rasterized(True)
    ax.yaxis.set_inverted(True)
    return mesh
