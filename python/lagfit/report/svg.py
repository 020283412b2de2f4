"""A chart as SVG within a page, written straight from its arrays. All text is escaped here."""

import math
from html import escape
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lagfit.numerics.arrays import Floats, Ints
from lagfit.report.chart import Axis, Chart, Mark, Panel, clipped

FINE = 4  # steps to a pixel, so that coordinates can be whole numbers
LETTER, LINE = 7, 16  # the room for a letter and for a line of text, in pixels


class _Scale(NamedTuple):
    axis: Axis
    low: float
    high: float

    def share(self, values: ArrayLike) -> Floats:
        """How far along the axis each value lies."""
        x = np.append((self.low, self.high), np.asarray(values, float))
        x = np.log(np.maximum(x, 1e-300)) if self.axis.log else x
        return ((x[2:] - x[0]) / (x[1] - x[0])).clip(-1e3, 1e3)

    def ticks(self, pixels: float, across: bool) -> dict[float, str]:
        """As many as there is room for, if their labels lie `across` the page or are stacked."""
        if not self.axis.ticks:
            return {}
        if names := self.axis.names:
            every = math.ceil(len(names) * (LINE - 3) / pixels)
            return {i: clipped(names[i], 18) for i in range(0, len(names), every)}
        low, high = sorted([self.low, self.high])
        for most in range(max(int(pixels / (46 if across else 26)), 3), 1, -1):
            found = (_log_ticks if self.axis.log else _even_ticks)(low, high, most)
            letters = max(map(len, found.values()), default=0) + 1.5
            if not across or len(found) * letters * LETTER <= pixels:
                break
        return found


def figure(chart: Chart, name: str) -> str:
    """With its legend as HTML, which the browser wraps to any width."""
    (width, height), (rows, columns) = chart.size, chart.shape
    scales = [
        [_Scale(axis, *ends) for axis, ends in zip((p.x, p.y), p.limits(), strict=True)]
        for p in chart.panels
    ]
    # The room around the panels, which is the same throughout a row or a column.
    left, above, below = np.zeros(columns), np.zeros(rows), np.zeros(rows)
    for panel in chart.panels:
        i = panel.place[0]
        above[i] = max(above[i], 7 + LINE * bool(panel.title))
        below[i] = max(below[i], 6 + LINE * (panel.x.ticks + bool(panel.x.label)))
    tall = (height - above.sum() - below.sum()) / rows
    y_ticks = [y.ticks(tall, False) for _, y in scales]
    for panel, ticks in zip(chart.panels, y_ticks, strict=True):
        # Never less than for four letters, so that charts which stand in a column line up.
        letters = max([*map(len, ticks.values()), 4]) if ticks else 0
        j, letter = panel.place[1], LETTER + 2 * bool(panel.y.names)  # words may have capitals
        left[j] = max(left[j], 12 + letter * letters + LINE * bool(panel.y.label))
    wide, parts = (width - left.sum() - 2 * LETTER) / columns, []
    for panel, (x, y), ticks in zip(chart.panels, scales, y_ticks, strict=True):
        i, j = panel.place
        corner = left[: j + 1].sum() + j * wide, above[: i + 1].sum() + below[:i].sum() + i * tall
        parts += ['<g transform="translate({:.0f} {:.0f})">'.format(*corner)]
        parts += [*_panel(panel, x, y, ticks, (round(wide), round(tall)), left[j]), "</g>"]
    key = "".join(map(legend_entry, chart.legend))
    return (
        f'<figure><svg viewBox="0 0 {width} {height}" role="img" '
        f'aria-label="Plot: {escape(name)}">{"".join(parts)}</svg>'
        f"<figcaption>{key}</figcaption></figure>"
    )


def legend_entry(mark: Mark) -> str:
    points = {"line": [(0, 24), (72, 24)], "area": [(0, 4), (72, 4), (72, 44), (0, 44)]}
    x, y = np.array(points.get(mark.kind, [(36, 24)]), float).T
    symbol = mark.kind not in points
    sample = _path(mark._replace(size=max(mark.size, 6 * symbol), label=""), x, y)
    return f'<span><svg viewBox="0 0 72 48">{sample}</svg>{escape(clipped(mark.label))}</span>'


def _panel(
    panel: Panel,
    x: _Scale,
    y: _Scale,
    y_ticks: dict[float, str],
    size: tuple[int, int],
    left: float,
) -> list[str]:
    (w, h), frame, words = size, [f"M0 0V{size[1]}H{size[0]}"], []

    def write(text: str, at: float, line: float, more: str = "") -> None:
        if text:
            words.append(f'<text x="{at:.0f}" y="{line:.0f}"{more}>{escape(text)}</text>')

    x_ticks = x.ticks(w, True)
    for at, text in zip(w * x.share(list(x_ticks)), x_ticks.values(), strict=True):
        frame.append(f"M{at:.1f} {h}v4")
        write(text, at, h + LINE)
    for at, text in zip(h - h * y.share(list(y_ticks)), y_ticks.values(), strict=True):
        frame.append(f"M0 {at:.1f}h-4")
        write(text, -6, at + 4, ' text-anchor="end"')
    write(clipped(x.axis.label, w // 6), w / 2, h + LINE * (1 + x.axis.ticks))
    upright = ' transform="rotate(-90)"'
    write(clipped(y.axis.label, h // 6 + 3), -h / 2 - 4, LINE - 3 - left, upright)
    write(clipped(panel.title, w // 6), w / 2, -8, ' font-weight="600"')
    marks = [_path(m, FINE * w * x.share(m.x), FINE * h * (1 - y.share(m.y))) for m in panel.marks]
    inner = f'<svg width="{w}" height="{h}" viewBox="0 0 {FINE * w} {FINE * h}">'  # which clips
    axes = f'<path d="{"".join(frame)}" fill="none" stroke="#444" stroke-width=".8"/>'
    return [inner, *marks, "</svg>", axes, '<g text-anchor="middle">', *words, "</g>"]


def _path(mark: Mark, x: Floats, y: Floats) -> str:
    known, r = ~np.isnan(x + y), round(FINE * mark.size / 2)
    starts = np.append(True, ~known[:-1])[known]
    points = np.rint([x[known], y[known]]).astype(int).T
    if not len(points):
        return ""
    style = f'fill="none" stroke="{mark.colour}" stroke-width="{FINE * mark.size:g}"'
    if mark.kind in ("line", "area"):
        pieces = np.split(points, np.flatnonzero(starts)[1:])
        data = "".join("M" + _pairs(each[_visible(each)], "%d %d ") for each in pieces)
        style += ' stroke-linejoin="round"' + ' stroke-dasharray="20 12"' * mark.dashed
        style = f'fill="{mark.colour}"' if mark.kind == "area" else style
    else:
        # Symbols that share a pixel are drawn once.
        points = points[np.unique(points // FINE @ [2**24, 1], return_index=True)[1]]
        outline = {
            "o": "h0",
            "v": f"m-{r} -{r}h{2 * r}l-{r} {2 * r}z",
            "^": f"m-{r} {r}h{2 * r}l-{r} -{2 * r}z",
            "x": f"m-{r} -{r}l{2 * r} {2 * r}m0 -{2 * r}l-{2 * r} {2 * r}",
            "|": f"m0 -{r}v{2 * r}",
        }
        data = _pairs(points, "M%d %d" + outline[mark.kind])
        thin = f'fill="none" stroke="{mark.colour}" stroke-width="{FINE}"'
        style = f'{style} stroke-linecap="round"' if mark.kind == "o" else thin
    style += f' opacity="{mark.alpha:g}"' * (mark.alpha < 1)
    title = f"<title>{escape(mark.label)}</title>" * bool(mark.label)
    return f'<path d="{data}" {style}>{title}</path>'


def _pairs(points: Ints, form: str) -> str:
    return (form * len(points)) % tuple(points.ravel().tolist())


def _visible(points: Ints) -> Ints | slice:
    """Of a line's points within one column of pixels, only the ends and the extremes show."""
    if len(points) < 200:
        return slice(None)
    new = np.append(True, np.diff(points[:, 0] // FINE) != 0)
    first = np.flatnonzero(new)
    last, by_height = np.append(first[1:], len(new)) - 1, np.lexsort([points[:, 1], new.cumsum()])
    return np.unique([first, last, by_height[first], by_height[last]])


def _even_ticks(low: float, high: float, most: int) -> dict[float, str]:
    """At multiples of 1, 2 or 5 times a power of ten: no more than `most`, unless that is one."""
    first, values = math.floor(math.log10((high - low) / most)) - 1, list[float]()
    for p, factor in product(range(first, first + 3), (1, 2, 5)):
        step = factor * 10.0**p
        fewer = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
        if values and (len(values) <= most or len(fewer) < 2):
            break
        values, power = fewer, p
    size = math.floor(math.log10(max(abs(low), abs(high))))
    if -4 < size < 6:
        return {x: f"{x:.{max(-power, 0)}f}" for x in values}
    return {x: _scientific(x, max(size - power, 0)) for x in values}


def _log_ticks(low: float, high: float, most: int) -> dict[float, str]:
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for factors in [(1, 2, 5), (1, 3), (1,)]:
        values = [x for p in powers for k in factors if low <= (x := k * 10.0**p) <= high]
        if len(values) <= most:
            break
    if len(values) < 2:
        return _even_ticks(low, high, most)
    values = values[:: math.ceil(len(values) / most)]
    return {x: f"{x:g}" if 1e-3 <= x < 1e5 else _scientific(x, 0) for x in values}


def _scientific(value: float, decimals: int) -> str:
    digits, power = f"{value:.{decimals}e}".split("e")
    return f"{digits}e{int(power)}" if value else "0"
