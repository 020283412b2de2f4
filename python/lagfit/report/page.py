"""The HTML report, and the short form that a notebook shows."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cache

import jinja2
from markupsafe import Markup

from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import FitEntry, StoredModel, Summary
from lagfit.report import methods, svg, text
from lagfit.report.plots import MOST_OUTPUTS, result_figures
from lagfit.report.tables import reported
from lagfit.report.verdict import REMINDER, short

OPEN_WARNINGS = 3  # the gravest; the others are folded away


def render_report(
    summary: Summary, arrays: Mapping[str, Arrays], model: StoredModel | None, bands: bool = True
) -> str:
    """A plot that cannot be drawn costs the page its plots, and says so, but nothing else."""
    images: dict[str, list[Markup]] = defaultdict(list)
    failure, key = "", {}
    try:
        sections = result_figures(summary, arrays, model, bands)
        for section, charts in sections.items():
            images[section] = [Markup(svg.figure(chart, name)) for name, chart in charts.items()]
        # Several outputs share one legend, which is that of their fits.
        fits = list(sections.get("fit", {}).values())[::2]
        key = {mark.label: svg.legend_entry(mark) for chart in fits for mark in chart.legend}
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
    return template("report.html").render(
        s=summary,
        images=images,
        key=Markup("".join(key.values())),
        failure=failure,
        bands=bands,
        sampled=any(map(text.is_sampled, summary["fits"].values())),
        methods=methods.paragraph(summary, arrays, model),
    )


def render_brief(summary: Summary) -> str:
    return template("brief.html").render(s=summary)


def template(name: str) -> jinja2.Template:
    return _environment().get_template(name)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lagfit.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        text=text,
        reminder=REMINDER,
        most_outputs=MOST_OUTPUTS,
        open_warnings=OPEN_WARNINGS,
        references=methods.references,
        is_trusted=_is_trusted,
        estimate_rows=_estimate_rows,
        vir_rows=_vir_rows,
        check_rows=_check_rows,
        detail_rows=_detail_rows,
    )
    return environment


def _is_trusted(summary: Summary) -> bool:
    return summary["converged"] and "cannot be trusted" not in summary["verdict"]


def _estimate_rows(summary: Summary) -> text.Rows:
    """The interval to report comes first, and theory is left for further down."""
    rows = [["parameter", "estimate", "95% interval", "IID 95%", "VIR"]]
    iid, fit = (summary["fits"][key] for key in ("iid", summary["selected"]))
    for name, unit in reported(summary).items():
        before, after = iid["parameters"][name], fit["parameters"][name]
        error = text.error_of(after)
        rows.append(
            [
                f"{name} ({unit})" if unit else name,
                text.to_precision(after["median"], error),
                text.interval(after, error),
                text.interval(before, min(2 * text.error_of(before), error)),
                short(fit["vir"][name]["empirical"]),
            ]
        )
    return [row[:3] for row in rows] if fit is iid else rows


def _vir_rows(fit: FitEntry) -> text.Rows:
    rows = [
        [name, short(ratios["empirical"]), short(ratios["theory"]), short(ratios["sandwich"])]
        for name, ratios in fit["vir"].items()
    ]
    return [["parameter", "measured", "theory", "sandwich"], *rows]


def _check_rows(summary: Summary) -> text.Rows:
    rows = [["fit", "method", "checks", "worst R-hat", "least ESS", "divergences", "draws"]]
    for name, fit in summary["fits"].items():
        values = [
            p
            for k, p in fit["parameters"].items()
            if k not in summary.get("derived", ()) and "slow_" not in k
        ]
        ess = min(min(p["ess"] or 0, p["ess_tail"] or p["ess"] or 0) for p in values)
        rest = [
            "passed" if fit["converged"] else "FAILED",
            "-",
            f"{ess:.0f}",
            "-",
            str(fit["draws"]),
        ]
        if "chains" in fit:
            rest[1] = f"{max(p['rhat'] or float('inf') for p in values):.3f}"
            rest[3:] = str(fit["divergences"]), f"{fit['chains']} \u00d7 {fit['draws']}"
        if not text.is_sampled(fit):
            rest[:4] = rest[0] if fit["method"] == "profile" else "none needed", "-", "-", "-"
        rows.append([name, text.method_label(fit), *rest])
    return rows


def _detail_rows(summary: Summary, fit: FitEntry) -> text.Rows:
    priors = {name: about["prior"] for name, about in summary["parameters"].items()}
    priors |= fit["noise_priors"]
    rows = [["parameter", "estimate", "95% interval", "R-hat", "ESS", "prior"]]
    for name, p in fit["parameters"].items():
        checks = ["-" if p["rhat"] is None else f"{p['rhat']:.3f}", f"{p['ess'] or 0:.0f}"]
        estimate = [text.to_precision(p["median"], p["sd"]), text.interval(p, p["sd"])]
        rows.append([name, *estimate, *checks, priors.get(name, "derived")])
    if text.is_sampled(fit):
        return rows
    # Refits have no chains, and use no prior for the noise.
    return [[*row[:3], row[5]] for row in rows if row[0] in ["parameter", *reported(summary)]]
