"""Plots of the parameters: each one's posterior, pairs of them, and their VIRs."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import Summary
from lagfit.report.marks import colour_of, fit_label
from lagfit.report.tables import reported
from lagfit.series.experiment import family
from lagfit.style import GREY, LIGHT_GREY, MARKERS, literal, panel

MOST_PAIRED = 5
PAIRED_DRAWS = 500


def posterior_figure(
    summary: Summary, arrays: Mapping[str, Arrays], parameter: str, order: list[str]
) -> Figure:
    figure, ax = panel(3.2, 2.3)
    for k, name in enumerate(order):
        draws = arrays[name].draws[parameter].ravel()
        low, high = np.quantile(draws, [0.001, 0.999])
        density, edges = np.histogram(
            draws, 100, (low, max(high, low + 1e-9 * (abs(low) or 1))), density=True
        )
        x, smooth = (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(density, 4)
        ax.fill_between(x, smooth, color=colour_of(k), alpha=0.2, lw=0)
        ax.plot(
            x,
            smooth,
            color=colour_of(k),
            ls=["-", "--", "-.", ":"][k % 4],
            lw=1.4,
            label=fit_label(summary, name),
        )
    unit = reported(summary)[parameter]
    ax.set(
        xlabel=literal(f"{parameter} ({unit})" if unit else parameter), ylabel="density", yticks=[]
    )
    # A far narrower posterior runs off the top, or the wide one would lie flat on the axis.
    lowest_peak = min(np.max(line.get_ydata()) for line in ax.lines)
    ax.set_ylim(0, min(ax.get_ylim()[1], 8 * lowest_peak))
    ax.locator_params(axis="x", nbins=3)
    brief = sum(len(fit_label(summary, name)) for name in order) < 20
    figure.legend(
        loc="outside upper center",
        ncols=len(order) if brief else 1,
        columnspacing=1,
        handlelength=1.6,
    )
    return figure


def vir_figure(summary: Summary, order: list[str]) -> Figure:
    """The per-experiment values of a parameter share a row."""
    every = list(reported(summary))
    names = list(dict.fromkeys(map(family, every)))
    figure, ax = panel(4.6, 1.5 + 0.2 * len(order) + 0.24 * len(names))
    for k, noise in enumerate(order[1:], 1):
        ratios = summary["fits"][noise]["vir"]
        empirical, theory = np.array(
            [[ratios[n]["empirical"], ratios[n]["theory"]] for n in every], float
        ).T
        at = np.array([names.index(family(n)) for n in every]) + 0.25 * (k - len(order) / 2)
        ax.plot(
            empirical,
            at,
            MARKERS[k % len(MARKERS)],
            color=colour_of(k),
            label=f"{fit_label(summary, noise)}, measured",
        )
        ax.plot(
            theory,
            at,
            "|",
            color="black",
            ms=10,
            mew=1.3,
            label="theory" if k == len(order) - 1 else None,
        )
    ax.axvline(1, color=GREY, lw=0.8, ls=":")
    ax.set(
        xscale="log", xlabel="VIR (1: the IID variance was right)", ylim=(len(names) - 0.5, -0.5)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(
        lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" and np.divide(*ax.get_xlim()) > 1e-3 else ""
    )
    ax.set_yticks(range(len(names)), map(literal, names))
    figure.legend(loc="outside upper center", ncols=2 if len(order[1]) < 14 else 1)
    return figure


def experiments_figure(summary: Summary, names: Sequence[str], order: list[str]) -> Figure:
    """One parameter's interval in each experiment, with the IID one inside the corrected one.

    Behind them is that of the population's value, if there is one.
    """
    figure, ax = panel(4.4, 1.2 + min(0.16 * len(names), 9))
    at, stem = np.arange(len(names)), family(names[0])
    for k, noise in reversed(list(enumerate(order[:2]))):
        found = [summary["fits"][noise]["parameters"][name] for name in names]
        lower, upper = [p["lower"] for p in found], [p["upper"] for p in found]
        label = f"{fit_label(summary, noise)}, 95%"
        ax.hlines(
            at,
            lower,
            upper,
            color=colour_of(k),
            lw=5 if k else 2,
            alpha=0.6 if k else 1,
            label=label,
        )
    if whole := summary["fits"][order[:2][-1]]["parameters"].get(stem):
        label = "population's value, 95%"
        ax.axvspan(whole["lower"], whole["upper"], color=LIGHT_GREY, lw=0, zorder=0, label=label)
        ax.axvline(whole["median"], color=GREY, lw=0.8, zorder=0)
    unit, every = reported(summary)[names[0]], len(names) // 57 + 1
    ax.set(
        xlabel=literal(f"{stem} ({unit})" if unit else stem),
        ylabel="experiment",
        ylim=(len(names) - 0.4, -0.6),
    )
    ax.set_yticks(
        at[::every], [literal(name[len(stem) + 1 : -1]) for name in names[::every]], fontsize=8
    )
    ax.locator_params("x", nbins=5)
    figure.legend(loc="outside upper center", ncols=2 if len(order[:2][-1]) < 16 else 1)
    return figure


def pair_figure(summary: Summary, arrays: Mapping[str, Arrays], order: list[str]) -> Figure:
    """Of many parameters, it shows those that are most strongly tied to another."""
    names = list(summary["parameters"])
    tied = np.abs(np.corrcoef([arrays[order[:2][-1]].draws[name].ravel() for name in names]))
    rows, columns = np.unravel_index(
        np.argsort(-np.triu(np.nan_to_num(tied), 1), None, "stable"), tied.shape
    )
    chosen = list(dict.fromkeys(np.column_stack([rows, columns]).ravel()))[:MOST_PAIRED]
    names, count = [names[i] for i in sorted(chosen)], len(chosen) - 1
    figure = Figure((1.6 + 1.3 * count + (count == 1), 1.5 + 1.2 * count))
    grid = figure.subplots(count, count, sharex="col", sharey="row", squeeze=False)
    for (i, j), ax in np.ndenumerate(grid):
        if j > i:
            ax.remove()
            continue
        for k, noise in reversed(list(enumerate(order[:2]))):
            x, y = (arrays[noise].draws[name].ravel() for name in (names[j], names[i + 1]))
            every, label = len(x) // PAIRED_DRAWS + 1, fit_label(summary, noise) if i == 0 else None
            ax.plot(
                x[::every],
                y[::every],
                MARKERS[k],
                ms=2,
                mew=0,
                alpha=0.5,
                color=colour_of(k),
                label=label,
            )
        ax.locator_params(nbins=3)
        ax.tick_params(labelsize=7.5)
        ax.tick_params("x", labelrotation=30)
        ax.set(xlabel=literal(names[j]) * (i == count - 1), ylabel=literal(names[i + 1]) * (j == 0))
    figure.legend(
        loc="outside upper center", ncols=2 if len(order[:2][-1]) < 16 else 1, markerscale=3
    )
    return figure
