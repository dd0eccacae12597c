"""The figures of a study: coverage against its nominal level, and the variants over each other."""

from collections import Counter
from typing import TYPE_CHECKING, Any

from ..results.plots import panel_grid
from ..results.style import COLOURS, INK, MUTED, label, new_figure
from .pooling import Pooled
from .trial import LEVELS, Curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_TICKS = (0, 0.2, 0.4, 0.6, 0.8, 1)
_HUES = COLOURS[:6]  # black and grey are for the truth and the readings
_DASHES = ("-", "--", "-.", ":")


def draw_coverage(variants: list[tuple[str, dict[str, list[Pooled]]]], title: str) -> "Figure | None":
    kinds = [kind for kind in ("states", "parameters") if any(kind in curves for _, curves in variants)]
    if not kinds:
        return None
    figure, panels = new_figure(1, len(kinds), title, 3.8)
    marks: dict[str, Any] = {}
    for axes, kind in zip(panels, kinds, strict=True):
        for number, (name, curves) in enumerate(variants):
            if kind in curves:
                observed, errors = [one.value for one in curves[kind]], [one.stderr or 0 for one in curves[kind]]
                marks[name] = axes.errorbar(LEVELS, observed, errors, marker="o", ms=3, lw=1.2, **_style(number))
        (ideal,) = axes.plot([0, 1], [0, 1], "--", color=INK, linewidth=0.8, zorder=1)
        axes.set(xlim=(0, 1.01), ylim=(0, 1.02), xticks=_TICKS, yticks=_TICKS)
        axes.grid(axis="x")
        label(axes, kind, "nominal", "observed, ± 1 standard error")
    _add_key(figure, [*marks.items(), ("ideal; below is overconfident", ideal)])
    return figure


def draw_overlay(variants: list[tuple[str, dict[str, Curve]]], title: str) -> "Figure | None":
    """The variables that most variants have. A truth that differs between them is drawn in each one's colour."""
    names = [name for name, _ in Counter(name for _, curves in variants for name in curves).most_common(_MOST_PANELS)]
    if not names:
        return None
    figure, panels, cols = panel_grid(len(names), title, 1.6)
    marks: dict[str, Any] = {}
    references: dict[str, Any] = {}
    for place, (axes, name) in enumerate(zip(panels, names, strict=True)):
        drawn = [(i, variant, curves[name]) for i, (variant, curves) in enumerate(variants) if name in curves]
        first = drawn[0][2]
        shared = all(curve.truth == first.truth for _, _, curve in drawn)
        for number, variant, curve in drawn:
            (marks[variant],) = axes.plot(*curve.mean, linewidth=0.9, alpha=0.85, **_style(number))
            if curve.truth[0] and not shared:
                colour = _style(number)["color"]
                (references["own truth"],) = axes.plot(*curve.truth, ":", color=colour, linewidth=0.8)
        if first.truth[0] and shared:
            (references["truth"],) = axes.plot(*first.truth, color=INK, alpha=0.3, linewidth=2.6, zorder=1.9)
        elif first.readings[0] and not first.truth[0]:
            (references["readings"],) = axes.plot(*first.readings, ".", color=MUTED, markersize=2, zorder=1.9)
        axes.margins(x=0)
        label(axes, name, "time (s)" if place >= len(names) - cols else "", first.unit)
    _add_key(figure, [*marks.items(), *references.items()])
    return figure


def _style(number: int) -> dict[str, Any]:
    return {"color": _HUES[number % len(_HUES)], "linestyle": _DASHES[number // len(_HUES) % len(_DASHES)]}


def _add_key(figure: "Figure", marks: list[tuple[str, Any]]) -> None:
    """In a strip added below the panels, as high as the names need."""
    wide, high = figure.get_size_inches()
    names = [name if len(name) <= 90 else name[:89] + "…" for name, _ in marks]
    cols = max(1, int(wide / (0.7 + 0.07 * max(map(len, names)))))
    strip = 0.2 + 0.2 * -(-len(names) // cols)
    share = high / (high + strip)
    figure.set_size_inches(wide, high + strip)
    for axes in figure.axes:
        box = axes.get_position()
        axes.set_position((box.x0, 1 - (1 - box.y0) * share, box.width, box.height * share))
    for text in figure.texts:
        text.set_y(1 - (1 - text.get_position()[1]) * share)
    key = figure.legend([mark for _, mark in marks], names, loc="lower center", ncols=cols, frameon=False, fontsize=9)
    for text in key.get_texts():
        text.set_parse_math(False)
