"""Marks and panels that several figures use."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from lagfit.numerics.arrays import Floats
from lagfit.records.schema import DiagnosisSummary
from lagfit.style import BLUE, GREEN, GREY, MARKERS, ORANGE, Style

Drawn = tuple[Figure, pd.DataFrame]  # a figure, and the numbers that it plots
Sharing = bool | Literal["row", "col"]
NOISE_NAMES = {"iid": "IID", "ma1": "MA(1)", "ar1": "AR(1)", "arma11": "ARMA(1,1)"}
NOISE_STYLE: dict[str, Style] = {
    noise: {"color": colour, "marker": marker, "label": NOISE_NAMES[noise]}
    for noise, colour, marker in zip(
        ["iid", "ar1", "arma11"], [ORANGE, BLUE, GREEN], MARKERS, strict=False
    )
}


def panels(
    rows: int,
    columns: int,
    width: float,
    height: float,
    sharex: Sharing = False,
    sharey: Sharing = False,
) -> tuple[Figure, np.ndarray]:
    """A figure, and its axes as (rows, columns)."""
    figure = Figure((width, height))
    return figure, figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)


def whiskers(ax: Axes, x: ArrayLike, rows: pd.DataFrame, style: Style) -> None:
    """Each row's `median` from `lower` to `upper`."""
    reach = [rows["median"] - rows["lower"], rows["upper"] - rows["median"]]
    ax.errorbar(x, rows["median"], reach, ls="", ms=4, lw=1.1, **style)
    cross_out(ax, x, rows["median"], rows["converged"])


def cross_out(ax: Axes, x: ArrayLike, y: ArrayLike, converged: ArrayLike) -> None:
    """Mark the points that rest on a fit that did not converge."""
    if (bad := ~np.asarray(converged, bool)).any():
        ax.plot(
            np.asarray(x)[bad],
            np.asarray(y)[bad],
            "x",
            color="black",
            ms=9,
            zorder=9,
            label="not converged",
        )


def jittered(x: ArrayLike, width: float) -> Floats:
    return np.asarray(x) + np.random.default_rng(0).uniform(-width, width, np.size(x))


def one_legend(figure: Figure, columns: int = 7) -> None:
    """Every distinct label in the figure, once, above it."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=columns,
        columnspacing=1.2,
    )


def aic_table(diagnosis: DiagnosisSummary) -> pd.DataFrame:
    """The paper's four simple models and the best of all, as percentages over the least AIC."""
    table = pd.DataFrame(diagnosis["candidates"]).set_index("noise")[["aic", "aic_percent"]]
    best = str(table.index[0])
    rows = table.loc[[*NOISE_NAMES, best]].reset_index()
    return rows.assign(
        label=[*NOISE_NAMES.values(), f"Min AIC:\n{NOISE_NAMES.get(best, best.upper())}"]
    )


def aic_bars(ax: Axes, rows: pd.DataFrame, colour: str) -> None:
    ax.bar_label(
        ax.bar(rows["label"], rows["aic_percent"], color=colour), fmt="%.2f", color=GREY, fontsize=8
    )
    ax.margins(y=0.12)


def hide_unused(axes: Sequence[Axes], used: int) -> None:
    for ax in axes[used:]:
        ax.set_visible(False)
