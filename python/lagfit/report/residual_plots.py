"""Views of the residuals that show what a noise model must follow."""

import numpy as np

from lagfit.numerics.arrays import Floats
from lagfit.records.schema import SpectrumRows, WhitenessTest
from lagfit.report.chart import WHOLE, Axis, Chart, Mark, Panel, between, level, limits_of, sticks
from lagfit.report.marks import colour_of
from lagfit.style import BLUE, GREY, LIGHT_GREY, ORANGE, SKY

MOST_POINTS = 5000
GROUPS = 15  # of the signal's values, in each of which the residuals' size is drawn


def acf_chart(test: WhitenessTest, title: str, colour: int) -> Chart:
    acf, band = np.array(test["acf"]), np.array(test["band"])
    lags = np.arange(1, len(acf) + 1)
    marks = [
        Mark("area", *between(lags, -band, band), LIGHT_GREY, 0, "95% band if independent", 0.6),
        Mark("line", *sticks(lags, 0, acf), colour_of(colour), 2.5),
        level(),
    ]
    limits = limits_of([acf, -1.5 * band.min(), 1.5 * band.min()])
    return Chart([Panel(marks, Axis("lag (samples)"), Axis("autocorrelation", limits), title)])


def spectrum_chart(
    corrected: SpectrumRows, iid: SpectrumRows | None, label: str, time_unit: str, of: str
) -> Chart:
    def line(rows: SpectrumRows) -> tuple[list[float], list[float]]:
        """The first value is a mean over all the slowest frequencies, so it spans them."""
        lowest = min(corrected["band"][0], rows["frequency"][0])
        return [lowest, *rows["frequency"]], [rows["model"][0], *rows["model"]]

    band = between(corrected["band"], *WHOLE)
    marks = [
        Mark("area", *band, SKY, label="what the parameters depend on", alpha=0.2),
        Mark("o", corrected["frequency"], corrected["observed"], GREY, 4, "residuals"),
    ]
    if iid:
        marks.append(Mark("line", *line(iid), ORANGE, label="iid"))
    if corrected is not iid:
        marks.append(Mark("line", *line(corrected), BLUE, 1.8, label, dashed=True))
    low, high = limits_of([mark.y for mark in marks], log=True)
    room = max(30 * low / high, 1) ** 0.5  # a flat spectrum should look flat
    power = f"power of the {'' if iid else 'weighted '}residuals{of}"
    x = Axis(f"frequency (cycles per {time_unit or 'unit of time'})", log=True)
    return Chart([Panel(marks, x, Axis(power, (low / room, high * room), log=True))])


def against_signal_chart(signal: Floats, residuals: Floats, name: str, over_sd: bool) -> Chart:
    order = np.argsort(signal, kind="stable")
    shown = order[:: len(order) // MOST_POINTS + 1]
    groups = np.array_split(order, max(1, min(GROUPS, len(order) // 10)))
    at = signal[[group[len(group) // 2] for group in groups]]
    size = 2 * np.array([np.sqrt(np.mean(residuals[group] ** 2)) for group in groups])
    if len(groups) == 1:
        at, size = signal[order[[0, -1]]], size.repeat(2)
    marks = [
        Mark("o", signal[shown], residuals[shown], LIGHT_GREY, 4 if len(shown) < 300 else 2),
        Mark("line", at, size, BLUE, label="twice the root mean square"),
        Mark("line", at, -size, BLUE),
        level(),
    ]
    y = Axis("residual" + " over the given sd" * over_sd)
    return Chart([Panel(marks, Axis(f"fitted {name}"), y)])
