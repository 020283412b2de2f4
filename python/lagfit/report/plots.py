"""The report's plots. Each is one small figure, so that the page can reflow them on a phone."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np
from matplotlib.figure import Figure

from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import StoredModel, Summary, WhitenessTest
from lagfit.report.fit_plots import FitPlots
from lagfit.report.marks import colour_of, fit_label
from lagfit.report.posterior_plots import (
    experiments_figure,
    pair_figure,
    posterior_figure,
    vir_figure,
)
from lagfit.report.residual_plots import against_signal_figure, spectrum_figure
from lagfit.report.tables import reported
from lagfit.report.text import compared
from lagfit.series.experiment import family
from lagfit.style import GREY, LIGHT_GREY, literal, panel, styled

MOST_OUTPUTS = 8  # whose noise is shown
OPEN_FIGURES = 3  # of one output's experiments; the page folds the others away


@styled()
def result_figures(
    summary: Summary, arrays: Mapping[str, Arrays], model: StoredModel | None
) -> dict[str, dict[str, Figure]]:
    """The figures of each section of the report, by name."""
    order = list(dict.fromkeys(["iid", *compared(summary)]))
    names = ("fit", "more", "noise", "acf", "posterior", "per_experiment", "pairs", "vir")
    sections: dict[str, dict[str, Figure]] = {name: {} for name in names}
    plots = FitPlots(summary, arrays, model, order[:2])
    for output in plots.outputs:
        of = f" of {output}" if len(plots.outputs) > 1 else ""
        for i, figure in enumerate(plots.fits(output)):
            sections["fit" if i < OPEN_FIGURES else "more"][
                f"fit{of}" + f", part {i + 1}" * bool(i)
            ] = figure
        sections["fit"][f"residuals{of}"] = plots.residuals(output)
    for output in list(summary["outputs"])[:MOST_OUTPUTS]:
        of = f" of {output}" if len(summary["outputs"]) > 1 else ""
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
    for (stem, _), group in groupby(reported(summary), lambda k: (family(k), "[" in k)):
        if len(members := list(group)) == 1:
            sections["posterior"][f"posterior of {members[0]}"] = posterior_figure(
                summary, arrays, members[0], order
            )
        else:
            sections["per_experiment"][f"each experiment's {stem}"] = experiments_figure(
                summary, members, order
            )
    if len(summary["parameters"]) > 1:
        sections["pairs"]["pairs"] = pair_figure(summary, arrays, order)
    if len(order) > 1:
        sections["vir"]["VIR"] = vir_figure(summary, order)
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
    ax.vlines(lags, 0, acf, color=colour_of(colour), lw=2)
    ax.axhline(0, color=GREY, lw=0.6)
    bottom, top = min(acf.min(), -1.5 * band.min()), max(acf.max(), 2 * band.min())
    ax.set(title=literal(title), xlabel="lag (samples)", ylabel="autocorrelation")
    ax.set_ylim(1.1 * bottom, top + 0.2 * (top - bottom))
    ax.legend(loc="upper right", borderaxespad=0)
    return figure


def _noise_figures(
    summary: Summary, arrays: Mapping[str, Arrays], output: str, of: str
) -> dict[str, Figure]:
    name, figures = summary["selected"], {}
    corrected, iid = (
        summary["fits"][key]["noise"][output].get("spectrum") for key in (name, "iid")
    )
    if corrected and iid:  # older results have none
        weighted = "+growing" in summary["fits"][name]["noise"][output]["model"]  # and IID's not
        figures[f"spectrum{of}"] = spectrum_figure(
            corrected, None if weighted else iid, fit_label(summary, name), summary["time_unit"], of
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
