"""Plots of the parameters: each one's posterior, pairs of them, and their VIRs."""

from collections.abc import Mapping, Sequence

import numpy as np

from lagfit.numerics.arrays import Floats
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import Summary
from lagfit.report.chart import WHOLE, Axis, Chart, Mark, Panel, between, limits_of, sticks
from lagfit.report.marks import colour_of, fit_label
from lagfit.report.tables import reported
from lagfit.series.experiment import family
from lagfit.style import GREY, LIGHT_GREY

MOST_PAIRED = 5
PAIRED_DRAWS = 400
BINS = 100
_KERNEL = np.exp(-0.5 * np.linspace(-3, 3, 25) ** 2)  # whose standard deviation is four bins


def posterior_chart(
    summary: Summary, arrays: Mapping[str, Arrays], parameter: str, order: list[str]
) -> Chart:
    marks, peaks = [], []
    for k, name in enumerate(order):
        x, density = _density(arrays[name].draws[parameter].ravel())
        peaks.append(density.max())
        marks += [
            Mark("area", np.r_[x[0], x, x[-1]], np.r_[0, density, 0], colour_of(k), alpha=0.2),
            Mark("line", x, density, colour_of(k), 1.8, fit_label(summary, name), dashed=k % 2 > 0),
        ]
    # A far narrower posterior runs off the top, or the wide one would lie flat on the axis.
    y = Axis("density", (0, min(1.05 * max(peaks), 8 * min(peaks))), ticks=False)
    label = _with_unit(parameter, reported(summary)[parameter])
    return Chart([Panel(marks, Axis(label), y)], (300, 190))


def vir_chart(summary: Summary, order: list[str]) -> Chart:
    """The per-experiment values of a parameter share a row."""
    every = list(reported(summary))
    names = list(dict.fromkeys(map(family, every)))
    marks = [Mark("line", (1, 1), WHOLE, GREY, 1, dashed=True)]
    for k, noise in enumerate(order[1:], 1):
        ratios = summary["fits"][noise]["vir"]
        empirical, theory = np.array(
            [[ratios[n]["empirical"], ratios[n]["theory"]] for n in every], float
        ).T
        at = np.array([names.index(family(n)) for n in every]) + (k / len(order) - 0.5) * 0.8
        marks += [
            Mark("o", empirical, at, colour_of(k), 8, f"{fit_label(summary, noise)}, measured"),
            Mark("|", theory, at, "#000000", 12, "theory"),
        ]
    x = Axis("VIR (1: the IID variance was right)", log=True)
    return Chart([Panel(marks, x, _rows("", names))], (420, 70 + 12 * len(order) * len(names)))


def experiments_chart(summary: Summary, names: Sequence[str], order: list[str]) -> Chart:
    """One parameter's interval in each experiment, with the IID one inside the corrected one.

    Behind them is that of the population's value, if there is one.
    """
    marks, stem = [], family(names[0])
    if whole := summary["fits"][order[:2][-1]]["parameters"].get(stem):
        outline = between([whole["lower"], whole["upper"]], *WHOLE)
        marks += [
            Mark("area", *outline, LIGHT_GREY, label="population's value, 95%", alpha=0.6),
            Mark("line", [whole["median"]] * 2, WHOLE, GREY, 1),
        ]
    for k, noise in reversed(list(enumerate(order[:2]))):
        found = [summary["fits"][noise]["parameters"][name] for name in names]
        at, ends = sticks(
            range(len(names)), [p["lower"] for p in found], [p["upper"] for p in found]
        )
        label = f"{fit_label(summary, noise)}, 95%"
        marks.append(Mark("line", ends, at, colour_of(k), 7 if k else 3, label, 0.6 if k else 1))
    x = Axis(_with_unit(stem, reported(summary)[names[0]]))
    y = _rows("experiment", [name[len(stem) + 1 : -1] for name in names])
    return Chart([Panel(marks, x, y)], (420, 90 + min(16 * len(names), 860)))


def pair_chart(summary: Summary, arrays: Mapping[str, Arrays], order: list[str]) -> Chart:
    """Of many parameters, it shows those that are most strongly tied to another."""
    names = list(summary["parameters"])
    with np.errstate(all="ignore"):
        tied = np.abs(np.corrcoef([arrays[order[:2][-1]].draws[name].ravel() for name in names]))
    rows, columns = np.unravel_index(
        np.argsort(-np.triu(np.nan_to_num(tied), 1), None, "stable"), tied.shape
    )
    chosen = list(dict.fromkeys(np.column_stack([rows, columns]).ravel()))[:MOST_PAIRED]
    names, count = [names[i] for i in sorted(chosen)], len(chosen) - 1
    draws = [[_few(arrays[noise].draws[name]) for noise in order[:2]] for name in names]
    axes = [Axis(name, limits_of(x)) for name, x in zip(names, draws, strict=True)]
    bare, panels = [axis._replace(label="", ticks=False) for axis in axes], []
    for i, j in zip(*np.tril_indices(count), strict=True):
        marks = [
            Mark("o", draws[j][k], draws[i + 1][k], colour_of(k), 2.5, fit_label(summary, x), 0.6)
            for k, x in reversed(list(enumerate(order[:2])))
        ]
        x, y = (axes if i == count - 1 else bare)[j], (bare if j else axes)[i + 1]
        panels.append(Panel(marks, x, y, place=(int(i), int(j))))
    return Chart(panels, (max(100 + 130 * count, 420), max(60 + 115 * count, 260)))


def _density(draws: Floats) -> tuple[Floats, Floats]:
    """A smoothed histogram, less the outermost thousandths."""
    ordered = np.sort(draws)
    low, high = ordered[len(draws) // 1000], ordered[-1 - len(draws) // 1000]
    edges = np.linspace(low, max(high, low + 1e-9 * (abs(low) or 1)), BINS + 1)
    counts = np.diff(np.append(0, np.searchsorted(ordered, edges[1:], "right")))
    smooth = np.convolve(np.pad(counts, len(_KERNEL) // 2, "symmetric"), _KERNEL, "valid")
    return (edges[1:] + edges[:-1]) / 2, smooth / smooth.sum() / (edges[1] - edges[0])


def _few(draws: Floats) -> Floats:
    return draws.ravel()[:: draws.size // PAIRED_DRAWS + 1]


def _rows(label: str, names: Sequence[str]) -> Axis:
    return Axis(label, (len(names) - 0.4, -0.6), names=names)


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
