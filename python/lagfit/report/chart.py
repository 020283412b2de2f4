"""What a figure shows, apart from how it is drawn.

`svg.py` draws a chart for the page, and `matplotlib_figures.py` draws it for a paper.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lagfit.numerics.arrays import Floats
from lagfit.style import GREY

WHOLE = (-np.inf, np.inf)  # from one end of an axis to the other
MARGIN = 0.04  # of an axis' range, left clear at each end
LONGEST_LABEL = 48


class Mark(NamedTuple):
    """A line that breaks at each NaN, a filled outline, or a symbol at each point.

    The symbols are Matplotlib's. `size` is the width of a line or a symbol, in pixels.
    """

    kind: Literal["line", "area", "o", "v", "^", "x", "|"]
    x: ArrayLike
    y: ArrayLike
    colour: str = GREY
    size: float = 1.5
    label: str = ""  # in the legend
    alpha: float = 1.0
    dashed: bool = False


class Axis(NamedTuple):
    """By default its `limits` hold every mark. `names` label the places 0, 1, 2 and so on."""

    label: str = ""
    limits: tuple[float, float] | None = None
    log: bool = False
    names: Sequence[str] = ()
    ticks: bool = True


@dataclass(frozen=True)
class Panel:
    """Later marks lie over earlier ones. `place` is its row and column in the chart."""

    marks: Sequence[Mark]
    x: Axis
    y: Axis
    title: str = ""
    place: tuple[int, int] = (0, 0)

    def limits(self) -> list[tuple[float, float]]:
        """Of x, and of y."""
        return [
            self.x.limits or limits_of([mark.x for mark in self.marks], self.x.log),
            self.y.limits or limits_of([mark.y for mark in self.marks], self.y.log),
        ]


@dataclass(frozen=True)
class Chart:
    """Its size is in pixels, without the legend. `key` replaces the marks' own labels there."""

    panels: Sequence[Panel]
    size: tuple[int, int] = (420, 260)
    key: Sequence[Mark] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = zip(*(panel.place for panel in self.panels), strict=True)
        return max(rows) + 1, max(columns) + 1

    @property
    def legend(self) -> list[Mark]:
        marks = [m for panel in self.panels for m in panel.marks] if self.key is None else self.key
        return list({mark.label: mark for mark in marks if mark.label}.values())


def limits_of(parts: Sequence[ArrayLike], log: bool = False) -> tuple[float, float]:
    values = np.concatenate([[], *map(np.ravel, parts)]).astype(float)
    values = values[np.isfinite(values) & (values > 0 if log else True)]
    values = np.log(values) if log else values
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    apart = high - low > 1e-13 * abs(high)  # by more than rounding
    room = MARGIN * (high - low if apart else abs(high) or 1)
    ends = np.array([low - room, high + room])
    low, high = np.exp(ends) if log else ends
    return float(low), float(high)


def between(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> tuple[Floats, Floats]:
    """The outline of the area between two curves."""
    x, low, high = np.broadcast_arrays(x, low, high)
    return np.append(x, x[::-1]), np.append(low, high[::-1])


def sticks(at: ArrayLike, low: ArrayLike, high: ArrayLike) -> tuple[Floats, Floats]:
    """A broken line, with a stroke from `low` to `high` at each place."""
    at, low, high, gap = np.broadcast_arrays(at, low, high, np.nan)
    return np.column_stack([at, at, gap]).ravel(), np.column_stack([low, high, gap]).ravel()


def level(y: float = 0.0) -> Mark:
    return Mark("line", WHOLE, (y, y), GREY, 0.8)


def clipped(text: str, most: int = LONGEST_LABEL) -> str:
    """A user's text, kept from crowding out the plot, and with nothing that cannot be printed."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else text[: most - 1] + "\u2026"
