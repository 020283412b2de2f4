"""Two views of the residuals that show what a noise model must follow."""

import numpy as np
from matplotlib.figure import Figure

from lagfit.numerics.arrays import Floats
from lagfit.records.schema import SpectrumRows
from lagfit.style import BLUE, GREY, LIGHT_GREY, ORANGE, SKY, literal, panel

MOST_POINTS = 5000
GROUPS = 15  # of the signal's values, in each of which the residuals' size is drawn


def spectrum_figure(
    corrected: SpectrumRows, iid: SpectrumRows | None, label: str, time_unit: str, of: str
) -> Figure:
    figure, ax = panel(height=3.1)
    ax.axvspan(
        *corrected["band"], color=SKY, alpha=0.2, lw=0, label="what the parameters depend on"
    )
    ax.plot(corrected["frequency"], corrected["observed"], "o", ms=3, color=GREY, label="residuals")

    def line(rows: SpectrumRows) -> tuple[list[float], list[float]]:
        """The first value is a mean over all the slowest frequencies, so it spans them."""
        lowest = min(corrected["band"][0], rows["frequency"][0])
        return [lowest, *rows["frequency"]], [rows["model"][0], *rows["model"]]

    if iid:
        ax.plot(*line(iid), color=ORANGE, lw=1.2, label="iid")
    if corrected is not iid:
        ax.plot(*line(corrected), "--", color=BLUE, lw=1.4, label=label)
    ax.set(
        xscale="log",
        yscale="log",
        xlabel=literal(f"frequency (cycles per {time_unit or 'unit of time'})"),
        ylabel=literal(f"power of the {'' if iid else 'weighted '}residuals{of}"),
    )
    low, high = ax.get_ylim()
    room = max(30 * low / high, 1) ** 0.5  # a flat spectrum should look flat
    ax.set_ylim(low / room, high * room)
    figure.legend(loc="outside upper center", ncols=2, columnspacing=1, fontsize=8)
    return figure


def against_signal_figure(signal: Floats, residuals: Floats, name: str, over_sd: bool) -> Figure:
    figure, ax = panel(height=3.1)
    order = np.argsort(signal, kind="stable")
    shown = order[:: len(order) // MOST_POINTS + 1]
    ax.plot(
        signal[shown], residuals[shown], ".", ms=4 if len(shown) < 300 else 1.5, color=LIGHT_GREY
    )
    groups = np.array_split(order, max(1, min(GROUPS, len(order) // 10)))
    at = [np.median(signal[group]) for group in groups]
    size = 2 * np.array([np.sqrt(np.mean(residuals[group] ** 2)) for group in groups])
    ax.plot(at, size, ".-", color=BLUE, lw=1.2, label="twice the root mean square")
    ax.plot(at, -size, ".-", color=BLUE, lw=1.2)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.locator_params("x", nbins=5)
    ax.set(xlabel=literal(f"fitted {name}"), ylabel="residual" + " over the given sd" * over_sd)
    figure.legend(loc="outside upper center", fontsize=8)
    return figure
