"""What the plots share. Figures are made without pyplot, so they need no screen and leave no state."""

import io

import numpy as np
from matplotlib.figure import Figure

from .._types import Foreign

BLUE, ORANGE, RED, GREEN, GREY = "#1f6fb2", "#e08214", "#c0392b", "#1b9e77", "#666666"
_LAYOUTS: dict[tuple, list] = {}
"""Laying a figure out takes longer than drawing it, and the figures of many reports are alike."""


def _layout_key(figure: Figure) -> tuple:
    """What decides the room that the labels take: their words, and the sizes of the numbers."""

    def texts(axes: Foreign) -> tuple:
        legend = axes.get_legend()
        entries = [text.get_text() for text in legend.get_texts()] if legend else []
        low, high = sorted(axes.get_ylim())
        digits = np.floor(np.log10([max(high - low, 1e-9), max(abs(low), abs(high), 1e-9)]))
        return axes.get_xlabel(), axes.get_ylabel(), len(axes.get_title()), *entries, *digits

    return *figure.get_size_inches().tolist(), *map(texts, figure.axes)


def png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    # With a layout engine in place, savefig would draw everything twice.
    if (engine := figure.get_layout_engine()) is not None:
        if (places := _LAYOUTS.get(key := _layout_key(figure))) is None:
            engine.execute(figure)
            _LAYOUTS[key] = [axes.get_position(original=True).frozen() for axes in figure.axes]
        for axes, place in zip(figure.axes, places or (), strict=False):
            axes.set_position(place)
        figure.set_layout_engine(None)
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


class NotebookFigure(Figure):
    """Shows itself in a notebook, which a plain figure does only after pyplot is imported."""

    def _repr_png_(self) -> bytes:
        return png(self, 90)


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Foreign
) -> Foreign:
    """A figure of this size in inches, and its axes."""
    figure = NotebookFigure((width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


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
