"""The report's plots. Each is one small chart, so that the page can reflow them on a phone.

To add one, put it in a section here, and have `templates/report.html` show that section.
"""

from collections import defaultdict
from collections.abc import Mapping
from itertools import groupby

import numpy as np

from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import StoredModel, Summary
from lagfit.report.chart import Chart
from lagfit.report.fit_plots import FitPlots
from lagfit.report.groups import compared_stems, groups_chart
from lagfit.report.marks import fit_label
from lagfit.report.posterior_plots import experiments_chart, pair_chart, posterior_chart, vir_chart
from lagfit.report.residual_plots import acf_chart, against_signal_chart, spectrum_chart
from lagfit.report.tables import reported
from lagfit.report.text import compared
from lagfit.series.experiment import family

MOST_OUTPUTS = 8  # whose noise is shown
MOST_CONTRASTS = 12  # whose posteriors are shown
OPEN_OUTPUTS = 4  # whose fits lead the page; it folds the others away


def result_figures(
    summary: Summary, arrays: Mapping[str, Arrays], model: StoredModel | None, bands: bool = True
) -> dict[str, dict[str, Chart]]:
    """The charts of each section of the report, by name."""
    order = list(dict.fromkeys(["iid", *compared(summary)]))
    sections: dict[str, dict[str, Chart]] = defaultdict(dict)
    plots = FitPlots(
        summary, arrays, model, list(dict.fromkeys(["iid", summary["selected"]])), bands
    )
    # One output has its residuals beside it. Each of several has them in a strip beneath.
    alone, width = len(plots.outputs) == 1, 300 if len(plots.outputs) > 2 else 420
    for i, output in enumerate(plots.outputs):
        of = "" if alone else f" of {output}"
        sections["fit" if i < OPEN_OUTPUTS else "more"] |= {
            f"fit{of}": plots.fit(output, (width, 260 if alone else 200)),
            f"residuals{of}": plots.residuals(output, (width, 260 if alone else 120)),
        }
        for part, chart in enumerate(plots.each_experiment(output), 1):
            sections["each"][f"fit{of}, part {part}"] = chart
    for output in list(summary["outputs"])[:MOST_OUTPUTS]:
        of = f" of {output}" if len(summary["outputs"]) > 1 else ""
        sections["noise"] |= _noise_charts(summary, arrays, output, of)
        before = summary["diagnosis"][output]["residuals"]
        sections["acf"][f"autocorrelation{of}"] = acf_chart(before, f"Before: IID residuals{of}", 0)
        for i, name in enumerate(order[1:], 1):
            noise = summary["fits"][name]["noise"][output]
            title = f"After: residuals{of} whitened by {noise['model']}"
            chart = acf_chart(noise["whitened"], title, i)
            sections["acf"][f"autocorrelation{of} after {name}"] = chart
    for stem in (stems := compared_stems(summary)):
        sections["groups"][f"{stem} by group"] = groups_chart(summary, stem)
    for name in list(summary["groups"]["contrasts"] if stems else ())[:MOST_CONTRASTS]:
        sections["posterior"][f"posterior of {name}"] = posterior_chart(
            summary, arrays, name, order
        )
    stems += [f"{stem}_spread" for stem in stems]
    rest = [name for name in reported(summary) if family(name) not in stems]
    for (stem, _), group in groupby(rest, lambda k: (family(k), "[" in k)):
        if len(members := list(group)) == 1:
            chart = posterior_chart(summary, arrays, members[0], order)
            sections["posterior"][f"posterior of {members[0]}"] = chart
        else:
            chart = experiments_chart(summary, members, order)
            sections["per_experiment"][f"each experiment's {stem}"] = chart
    if len(summary["parameters"]) > 1 and "groups" not in summary:
        sections["pairs"]["pairs"] = pair_chart(summary, arrays, order)
    if len(order) > 1:
        sections["vir"]["VIR"] = vir_chart(summary, order)
    return sections


def _noise_charts(
    summary: Summary, arrays: Mapping[str, Arrays], output: str, of: str
) -> dict[str, Chart]:
    name, charts = summary["selected"], {}
    corrected, iid = (
        summary["fits"][key]["noise"][output].get("spectrum") for key in (name, "iid")
    )
    if corrected and iid:  # older results have none
        weighted = "+growing" in summary["fits"][name]["noise"][output]["model"]  # and IID's not
        charts[f"spectrum{of}"] = spectrum_chart(
            corrected, None if weighted else iid, fit_label(summary, name), summary["time_unit"], of
        )
    observed, signal = arrays[name].observed, arrays[name].signal
    of_output = np.array([series["output"] == output for series in summary["series"]])
    rows = of_output[observed["series"]]
    residuals = (observed["y"] - signal) / observed.get("sd", 1.0)
    charts[f"residuals{of} against the signal"] = against_signal_chart(
        signal[rows], residuals[rows], summary["outputs"][output], "sd" in observed
    )
    return charts
