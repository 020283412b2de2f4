"""The report's plots. Each is one small figure, so that the page can reflow them on a phone."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from lagfit.arrays import Floats, Ints
from lagfit.report.residual_plots import against_signal_figure, spectrum_figure
from lagfit.report.store import Arrays
from lagfit.report.text import compared
from lagfit.schema import Summary, WhitenessTest
from lagfit.style import COLOURS, GREY, LIGHT_GREY, MARKERS, literal, panel, styled

MOST_POINTS = 20_000  # of a series, beyond which its envelope is drawn


@styled()
def result_figures(summary: Summary, arrays: Mapping[str, Arrays]) -> dict[str, dict[str, Figure]]:
    """The figures of each section of the report, by name."""
    order = list(dict.fromkeys(["iid", *compared(summary)]))
    sections: dict[str, dict[str, Figure]] = {
        "fit": {},
        "noise": {},
        "acf": {},
        "posterior": {},
        "vir": {},
    }
    for output in summary["outputs"]:
        of = f" of {output}" if len(summary["outputs"]) > 1 else ""
        fit, residuals = _fit_figures(summary, arrays, output, order)
        sections["fit"] |= {f"fit{of}": fit, f"residuals{of}": residuals}
        sections["noise"] |= _noise_figures(summary, arrays, output, of)
        before = summary["diagnosis"][output]["residuals"]
        sections["acf"][f"autocorrelation{of}"] = acf_figure(
            before, f"Before: IID residuals{of}", 0
        )
        for i, name in enumerate(order[1:], 1):
            noise = summary["fits"][name]["noise"][output]
            title = f"After: residuals{of} whitened by {noise['model']}"
            sections["acf"][f"autocorrelation{of} after {name}"] = acf_figure(
                noise["whitened"], title, i
            )
    for parameter in summary["parameters"]:
        sections["posterior"][f"posterior of {parameter}"] = _posterior_figure(
            summary, arrays, parameter, order
        )
    if len(order) > 1:
        sections["vir"]["VIR"] = _vir_figure(summary, order)
    if summary["synthetic"]:
        for figure in (figure for section in sections.values() for figure in section.values()):
            figure.text(0.005, 0.005, "synthetic data", color=GREY, fontsize=7)
    return sections


@styled()
def acf_figure(test: WhitenessTest, title: str, colour: int) -> Figure:
    figure, ax = panel()
    acf, band = np.array(test["acf"]), np.array(test["band"])
    lags = np.arange(1, len(acf) + 1)
    ax.fill_between(
        lags, -band, band, color=LIGHT_GREY, alpha=0.6, lw=0, label="95% band if independent"
    )
    ax.vlines(lags, 0, acf, color=_colour(colour), lw=2)
    ax.axhline(0, color=GREY, lw=0.6)
    bottom, top = min(acf.min(), -1.5 * band.min()), max(acf.max(), 2 * band.min())
    ax.set(title=literal(title), xlabel="lag (samples)", ylabel="autocorrelation")
    ax.set_ylim(1.1 * bottom, top + 0.2 * (top - bottom))
    ax.legend(loc="upper right", borderaxespad=0)
    return figure


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def _label(summary: Summary, name: str) -> str:
    fit, label = summary["fits"][name], literal(name)
    if fit["method"] == "laplace":
        label += " (Laplace)"
    return label if fit["converged"] else f"{label} (not converged)"


def _fit_figures(
    summary: Summary, arrays: Mapping[str, Arrays], output: str, order: list[str]
) -> tuple[Figure, Figure]:
    (fit, top), (residuals, bottom) = panel(), panel()
    observed = arrays["iid"].observed
    shown = order[:2]
    own = [i for i, series in enumerate(summary["series"]) if series["output"] == output]
    for i in own:
        rows = np.flatnonzero(observed["series"] == i)
        first, size = i == own[0], 4 if len(rows) < 300 else 1.5
        time, y = observed["time"][rows], observed["y"][rows]
        kept = _envelope(y)
        top.plot(
            time[kept], y[kept], ".", ms=size, color=LIGHT_GREY, label="data" if first else None
        )
        for k, name in enumerate(shown):
            signal = arrays[name].signal[rows]
            kept, label = _envelope(signal), _label(summary, name) if first else None
            top.plot(
                time[kept], signal[kept], "--" if k else "-", lw=1.1, color=_colour(k), label=label
            )
        residual = y - arrays["iid"].signal[rows]
        kept = _envelope(residual)
        bottom.plot(time[kept], residual[kept], lw=0.5, color=_colour(0))
    bottom.axhline(0, color=GREY, lw=0.6)
    time_label = literal(f"time ({summary['time_unit']})" if summary["time_unit"] else "time")
    top.set(xlabel=time_label, ylabel=literal(summary["outputs"][output]))
    bottom.set(
        xlabel=time_label,
        ylabel=literal(summary["outputs"][output]),
        title="Residuals of the IID fit",
    )
    fit.legend(loc="outside upper center", ncols=3 if len(shown[-1]) < 12 else 1, markerscale=2)
    return fit, residuals


def _noise_figures(
    summary: Summary, arrays: Mapping[str, Arrays], output: str, of: str
) -> dict[str, Figure]:
    name, figures = summary["selected"], {}
    own, iid = (summary["fits"][key]["noise"][output].get("spectrum") for key in (name, "iid"))
    if own and iid:  # older results have none
        weighted = "+growing" in summary["fits"][name]["noise"][output]["model"]  # and IID's not
        figures[f"spectrum{of}"] = spectrum_figure(
            own, None if weighted else iid, _label(summary, name), summary["time_unit"], of
        )
    observed, signal = arrays[name].observed, arrays[name].signal
    rows = np.array([series["output"] == output for series in summary["series"]])[
        observed["series"]
    ]
    residuals = (observed["y"] - signal) / observed.get("sd", 1.0)
    figures[f"residuals{of} against the signal"] = against_signal_figure(
        signal[rows], residuals[rows], summary["outputs"][output], "sd" in observed
    )
    return figures


def _envelope(values: Floats) -> Ints:
    """All indices, or for a long series those of the extremes of each short stretch."""
    width = 2 * len(values) // MOST_POINTS
    if width < 4:
        return np.arange(len(values))
    stretches = values[: len(values) // width * width].reshape(-1, width)
    starts = width * np.arange(len(stretches))
    extremes = starts + np.stack([stretches.argmin(1), stretches.argmax(1)])
    return np.unique(np.append(extremes, len(values) - 1))


def _posterior_figure(
    summary: Summary, arrays: Mapping[str, Arrays], parameter: str, order: list[str]
) -> Figure:
    figure, ax = panel(3.2, 2.3)
    for k, name in enumerate(order):
        draws = arrays[name].draws[parameter].ravel()
        low, high = np.quantile(draws, [0.001, 0.999])
        density, edges = np.histogram(draws, 100, (low, high), density=True)
        x, smooth = (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(density, 4)
        ax.fill_between(x, smooth, color=_colour(k), alpha=0.2, lw=0)
        ax.plot(
            x,
            smooth,
            color=_colour(k),
            ls=["-", "--", "-.", ":"][k % 4],
            lw=1.4,
            label=_label(summary, name),
        )
    unit = summary["parameters"][parameter]["unit"]
    ax.set(
        xlabel=literal(f"{parameter} ({unit})" if unit else parameter), ylabel="density", yticks=[]
    )
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=3)
    brief = sum(len(_label(summary, name)) for name in order) < 20
    figure.legend(
        loc="outside upper center",
        ncols=len(order) if brief else 1,
        columnspacing=1,
        handlelength=1.6,
    )
    return figure


def _vir_figure(summary: Summary, order: list[str]) -> Figure:
    names = list(summary["parameters"])
    figure, ax = panel(4.6, 1.5 + 0.2 * len(order) + 0.24 * len(names))
    for k, noise in enumerate(order[1:], 1):
        ratios = summary["fits"][noise]["vir"]
        empirical, theory = np.array(
            [[ratios[n]["empirical"], ratios[n]["theory"]] for n in names], float
        ).T
        at = np.arange(len(names)) + 0.25 * (k - len(order) / 2)
        ax.plot(
            empirical,
            at,
            MARKERS[k % len(MARKERS)],
            color=_colour(k),
            label=f"{_label(summary, noise)}, measured",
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
