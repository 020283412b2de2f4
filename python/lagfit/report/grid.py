"""One page for many fits: a grid of small plots, laid out as the plate if they are its wells."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from urllib.parse import quote

import numpy as np

from lagfit.numerics.arrays import Floats
from lagfit.reading.wells import well_of
from lagfit.records.caution import Flag
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import Summary
from lagfit.report import store, text
from lagfit.report.page import template

MARK = "<!DOCTYPE html>\n<!-- Many fits, by lagfit. -->"
MOST_POINTS = 150
WIDTH, HEIGHT = 100, 64
# The flags that mark a tile, most telling first, each with its word and how grave it is.
_MARKS = {
    Flag.OUT_OF_TIME: ("unfinished", "bad"),
    Flag.MODEL_MISFIT: ("misfit", "bad"),
    Flag.UNIDENTIFIED: ("unidentified", "doubt"),
    Flag.NOT_CONVERGED: ("unconverged", "bad"),
    Flag.FIT_FAILED: ("failed", "bad"),
    Flag.BASELINE: ("baseline", "doubt"),
    Flag.OUTLIERS: ("outliers", "doubt"),
    Flag.CORRELATION_REMAINS: ("correlated", "note"),
    Flag.TOO_SHORT: ("short", "note"),
}


@dataclass(frozen=True, eq=False)
class Tile:
    """One series' outcome. Without a summary, `reason` says why; `blank` is no one's mistake."""

    name: str
    folder: str
    summary: Summary | None = None
    points: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # time, value and signal
    reason: str = ""
    blank: bool = False

    @classmethod
    def of(cls, name: str, folder: str, summary: Summary, arrays: Arrays) -> "Tile":
        rows = np.flatnonzero(arrays.observed["series"] == 0)
        points = np.column_stack([arrays.observed["time"], arrays.observed["y"], arrays.signal])
        return cls(name, folder, summary, points[rows[:: len(rows) // MOST_POINTS + 1]])

    @property
    def flags(self) -> list[str]:
        return list(dict.fromkeys(self.summary["flags"])) if self.summary else []

    @property
    def mark(self) -> tuple[str, str]:
        if self.summary is None:
            return ("no signal", "blank") if self.blank else ("error", "bad")
        first = next((mark for flag, mark in _MARKS.items() if flag in self.flags), None)
        word, grade = first or (("warning", "note") if self.flags else ("", "good"))
        return word, grade if self.summary["converged"] else "bad"

    @property
    def link(self) -> str:
        return f"{quote(self.folder, safe='', errors='replace')}/{store.REPORT}"


def render_grid(title: str, tiles: Sequence[Tile]) -> str:
    fitted = [tile for tile in tiles if tile.summary]
    every = np.vstack(
        [[[0.0, 0.0, 0.0]][: not fitted] or np.zeros((0, 3)), *(t.points for t in fitted)]
    )
    low, high = every[:, :2].min(axis=0), every[:, :2].max(axis=0)
    places = [well_of(tile.name) for tile in tiles]
    wells = np.array([place for place in places if place] or [(0, 0)])
    as_plate = len(set(filter(None, places))) == len(tiles)

    def path(points: Floats, joint: str) -> str:
        x, y = ((points - low) / np.where(high > low, high - low, 1)).T
        pairs = zip(2 + (WIDTH - 4) * x, HEIGHT - 2 - (HEIGHT - 4) * y.clip(-1, 2), strict=True)
        return "M" + joint.join(f"{a:.1f} {b:.1f}" for a, b in pairs)

    cells = [
        {
            "tile": tile,
            "place": np.subtract(place, wells.min(axis=0)) + 1 if as_plate and place else None,
            "dots": path(tile.points[:, :2], "h0M") + "h0",
            "curve": path(tile.points[:, ::2], "L"),
        }
        for tile, place in zip(tiles, places, strict=True)
    ]
    return MARK + template("grid.html").render(
        title=title,
        cells=cells,
        columns=int(np.ptp(wells[:, 1])) + 1 if as_plate else 0,
        counts=Counter(tile.mark for tile in tiles),
        ranges=[f"{a:.3g} to {b:.3g}" for a, b in zip(low, high, strict=True)],
        unit=next((f" {t.summary['time_unit']}".rstrip() for t in fitted if t.summary), ""),
        fitted=fitted,
        synthetic=any(tile.summary and tile.summary["synthetic"] for tile in tiles),
        names=list(dict.fromkeys(k for t in fitted if t.summary for k in t.summary["parameters"]))[
            :4
        ],
        estimate=_estimate,
        size=(WIDTH, HEIGHT),
    )


def _estimate(summary: Summary, name: str) -> str:
    found = summary["fits"][summary["selected"]]["parameters"].get(name)
    if found is None:
        return "-"
    error = text.error_of(found)
    return f"{text.to_precision(found['median'], error)} ({text.interval(found, error)})"
