"""A chart as a Matplotlib figure, to be edited or to go into a paper."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from lagfit.report.chart import Chart, Mark, Panel, clipped
from lagfit.style import GREY, styled

PIXELS, POINTS = 96, 0.75  # to an inch, and to a pixel
LETTER, HANDLE, ROW = 0.062, 0.42, 0.17  # the inches that the parts of a legend take


@styled()
def figure(chart: Chart, synthetic: bool = False) -> Figure:
    (width, height), legend = np.divide(chart.size, PIXELS), chart.legend
    labels = [_literal(mark.label) for mark in legend]
    columns = _legend_columns(labels, width)
    drawn = Figure((width, height + ROW * (np.ceil(len(labels) / columns) + 0.5)))
    grid = drawn.add_gridspec(*chart.shape)
    for panel in chart.panels:
        _draw(drawn.add_subplot(grid[panel.place]), panel, small=len(chart.panels) > 1)
    if legend:
        samples = [
            _artist(m._replace(size=m.size if m.kind == "line" else max(m.size, 6)), [[0, 0]])
            for m in legend
        ]
        drawn.legend(
            samples, labels, loc="outside upper center", ncols=columns, fontsize=8, columnspacing=1
        )
    if synthetic:
        drawn.text(0.005, 0.005, "synthetic data", color=GREY, fontsize=7)
    return drawn


def _legend_columns(labels: list[str], width: float) -> int:
    """The most that fit."""
    for count in range(len(labels), 1, -1):
        columns = np.array_split(list(map(len, labels)), count)
        if sum(LETTER * column.max() + HANDLE for column in columns) <= width:
            return count
    return 1


def _draw(ax: Axes, panel: Panel, small: bool) -> None:
    limits = panel.limits()
    for layer, mark in enumerate(panel.marks):
        # An infinite coordinate stands for the end of its axis.
        x, y = (
            np.nan_to_num(np.asarray(values, float), nan=np.nan, neginf=min(ends), posinf=max(ends))
            for values, ends in zip((mark.x, mark.y), limits, strict=True)
        )
        artist = _artist(mark, np.column_stack([x, y]))
        artist.set_zorder(layer / len(panel.marks))
        ax.add_patch(artist) if isinstance(artist, Polygon) else ax.add_line(artist)  # type: ignore[arg-type]
    ax.set_title(_literal(panel.title), fontsize=9 if small else 10)
    ax.tick_params(labelsize=7.5 if small else 9)
    for name, drawn, axis, ends in zip(
        "xy", (ax.xaxis, ax.yaxis), (panel.x, panel.y), limits, strict=True
    ):
        ax.set(**{f"{name}scale": "log" if axis.log else "linear"})
        if axis.names:
            every = len(axis.names) // 57 + 1
            names = list(map(_literal, axis.names[::every]))
            drawn.set_ticks(range(0, len(axis.names), every), names, fontsize=8)
        elif not axis.ticks:
            drawn.set_ticks([])
        elif not axis.log:
            drawn.get_major_locator().set_params(nbins=3 if small else 5)  # type: ignore[call-arg]
        elif max(ends) < 10 * min(ends):  # whose powers of ten would crowd each other
            drawn.set_major_formatter("{x:g}")
            drawn.set_minor_formatter("{x:g}")
        ax.set(**{f"{name}label": _literal(axis.label), f"{name}lim": ends})


def _artist(mark: Mark, points: "np.typing.ArrayLike") -> Artist:
    if mark.kind == "area":
        return Polygon(points, color=mark.colour, alpha=mark.alpha, lw=0)
    line = Line2D(*np.transpose(points), color=mark.colour, alpha=mark.alpha, label=mark.label)
    if mark.kind == "line":
        line.set(lw=POINTS * mark.size, ls="--" if mark.dashed else "-", solid_capstyle="butt")
    else:
        filled = mark.kind == "o"
        line.set(ls="", marker=mark.kind, ms=POINTS * mark.size, mew=0 if filled else POINTS)
        line.set(mfc=mark.colour if filled else "none")
    return line


def _literal(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return clipped(text).replace("$", r"\$")
