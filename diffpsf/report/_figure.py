"""What the plots share. Figures are made without pyplot, so they need no screen and leave no state."""

import io

import numpy as np
from matplotlib.figure import Figure

from .._types import Foreign

BLUE, ORANGE, RED, GREEN, GREY = "#1f6fb2", "#e08214", "#c0392b", "#1b9e77", "#666666"


def png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    # With a layout engine in place, savefig would draw everything twice.
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


class NotebookFigure(Figure):
    """Shows itself in a notebook, which a plain figure does only after pyplot is imported."""

    def _repr_png_(self) -> bytes:
        return png(self, 90)


def new_figure(
    width: float,
    height: float,
    rows: int = 1,
    columns: int = 1,
    margins: tuple[float, float, float, float] | None = None,
    **options: Foreign,
) -> Foreign:
    """A figure of this size in inches, and its axes.

    `margins` are left, right, bottom and top, in inches. Finding them takes longer than drawing.
    """
    figure = NotebookFigure((width, height), layout=None if margins else "constrained")
    if margins:
        left, right, bottom, top = margins
        figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)
    return figure, figure.subplots(rows, columns, **options)


def add_scale(figure: Figure, image: Foreign, axes: Foreign, label: str) -> None:
    """A colour bar in the margin to the right of `axes`."""
    figure.colorbar(image, axes.inset_axes((1.05, 0, 0.05, 1)), label=label)


def draw_section(
    axes: Foreign, image: np.ndarray, rows: np.ndarray, columns: np.ndarray, **style: Foreign
) -> Foreign:
    """An image whose rows and columns lie at these positions, which may be uneven."""
    order = np.argsort(rows)
    mesh = axes.pcolormesh(
        columns, rows[order], image[order], shading="nearest", rasterized=True, **style
    )
    axes.yaxis.set_inverted(True)
    return mesh
