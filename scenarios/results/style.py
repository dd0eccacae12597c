"""The look that all plots share. Margins are fixed, because measuring text takes longer than drawing it."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart, with a grey for its yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
INK, MUTED, GRID = "#22262b", "#5f6770", "#e6e9ec"

# In inches.
_LEFT, _RIGHT, _ABOVE, _BELOW, _HEADER, _FOOTER = 0.8, 0.2, 0.32, 0.42, 0.45, 0.1


def new_figure(rows: int, cols: int, title: str = "", height: float = 1.6) -> tuple["Figure", list["Axes"]]:
    """A figure and its panels, row by row, each `height` inches high."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    width = {1: 7.0, 2: 4.2}.get(cols, 3.2)
    across, down = _LEFT + width + _RIGHT, _ABOVE + height + _BELOW
    wide, high = cols * across, _HEADER + rows * down + _FOOTER
    figure = Figure(figsize=(wide, high), dpi=110, facecolor="white")
    FigureCanvasAgg(figure)
    figure.text(0.2 / wide, 1 - 0.33 / high, title, size=13, color=INK, parse_math=False)
    panels = []
    for row in reversed(range(rows)):
        for col in range(cols):
            left, bottom = col * across + _LEFT, _FOOTER + row * down + _BELOW
            axes = figure.add_axes((left / wide, bottom / high, width / wide, height / high))
            axes.spines[["top", "right", "left"]].set_visible(False)
            axes.spines["bottom"].set_color(MUTED)
            axes.tick_params(bottom=False, left=False, length=0, labelsize=8, labelcolor=MUTED, grid_color=GRID)
            axes.grid(axis="y")
            axes.set_axisbelow(True)
            axes.locator_params(nbins=4, steps=[1, 2, 5, 10], min_n_ticks=3)
            axes.ticklabel_format(axis="y", scilimits=(-3, 5))
            axes.yaxis.get_offset_text().set_fontsize(8)
            axes.xaxis.set_label_coords(0.5, -0.25 / height)
            axes.yaxis.set_label_coords(-0.55 / width, 0.5)
            panels.append(axes)
    return figure, panels


def label(axes: "Axes", title: str = "", x: str = "", y: str = "") -> None:
    """Name a panel and its axes, in plain text whatever signs the names hold."""
    axes.set_title(title, y=1, pad=5, size=10, color=INK, parse_math=False)
    axes.set_xlabel(x, size=9, color=MUTED, parse_math=False)
    axes.set_ylabel(y, size=9, color=MUTED, parse_math=False)


def as_png(figure: "Figure") -> bytes:
    """Speed counts for more than size here."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi="figure", pil_kwargs={"compress_level": 2})
    return file.getvalue()


def save_figure(figure: "Figure", path: Path) -> None:
    path.write_bytes(as_png(figure))
