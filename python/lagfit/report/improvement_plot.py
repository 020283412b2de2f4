"""The residuals before and after a change to the model, on one scale."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lagfit.numerics.arrays import Floats
from lagfit.report.chart import Axis, Chart, Mark, Panel, level, limits_of
from lagfit.report.fit_plots import envelope
from lagfit.report.marks import colours

MOST_ROWS, MOST_COLUMNS = 4, 3
POINTS = 20_000  # in a panel


class Residuals(NamedTuple):
    """Of one series. They are `standardised` if they are over their noise's size."""

    output: int
    label: str
    run: int
    time: Floats
    values: Floats
    standardised: bool


def residuals_chart(rows: Mapping[str, Sequence[Residuals]], time_unit: str) -> Chart:
    """A row for each title, and a column for each of the outputs that the second changes most."""
    shown = list(rows.items())[:MOST_ROWS]
    before, after = shown[0][1], shown[min(1, len(shown) - 1)][1]

    def left(output: int) -> float:
        old, new = (
            sum(s.values @ s.values for s in x if s.output == output) for x in (before, after)
        )
        return float(new / (old or 1))

    outputs = sorted(sorted({s.output for s in before}, key=left)[:MOST_COLUMNS])
    several = len({s.output for s in before}) > 1
    palette, panels = colours(1 + max(s.run for s in before)), []
    for column, output in enumerate(outputs):
        limits = limits_of([s.values for _, series in shown for s in series if s.output == output])
        for row, (title, series) in enumerate(shown):
            own = [s for s in series if s.output == output]
            marks = [
                Mark("line", s.time[kept], s.values[kept], palette[s.run], 1.0)
                if len(kept) > 1
                else Mark("o", s.time, s.values, palette[s.run], 4)
                for s in own
                for kept in [envelope(s.values, max(POINTS // len(own), 200))]
            ]
            x = Axis(("time" + f" ({time_unit})" * bool(time_unit)) * (row == len(shown) - 1))
            name = f"{own[0].label} " * several + "residual"
            y = Axis(name + " / size" * own[0].standardised, limits)
            named = title * (column == len(outputs) // 2)
            panels.append(Panel([level(), *marks], x, y, named, (row, column)))
    return Chart(panels, (int(np.clip(360 * len(outputs), 560, 1000)), 40 + 130 * len(shown)))
