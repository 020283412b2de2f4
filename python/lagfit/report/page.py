"""The HTML report, and the short form that a notebook shows."""

import base64
from collections import defaultdict
from collections.abc import Mapping

import jinja2
from matplotlib.figure import Figure

from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import FitEntry, StoredModel, Summary
from lagfit.report import text
from lagfit.report.plots import MOST_OUTPUTS, result_figures
from lagfit.report.verdict import REMINDER, short
from lagfit.style import rendered


def render_report(summary: Summary, arrays: Mapping[str, Arrays], model: StoredModel | None) -> str:
    """A plot that cannot be drawn costs the page its plots, and says so, but nothing else."""
    images: dict[str, dict[str, str]] = defaultdict(dict)
    failure = ""
    try:
        for section, figures in result_figures(summary, arrays, model).items():
            images[section] = {name: _data_url(figure) for name, figure in figures.items()}
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
    return template("report.html").render(s=summary, images=images, failure=failure)


def render_brief(summary: Summary) -> str:
    return template("brief.html").render(s=summary)


def template(name: str) -> jinja2.Template:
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
        vir_rows=_vir_rows,
        check_rows=_check_rows,
        detail_rows=_detail_rows,
    )
    return environment.get_template(name)


def _data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(rendered(figure, "png")).decode()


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
        if fit["method"] == "sandwich":
            rest[:4] = "none needed", "-", "-", "-"
        rows.append([name, text.method_label(fit), *rest])
    return rows


def _detail_rows(summary: Summary, fit: FitEntry) -> text.Rows:
    priors = {name: about["prior"] for name, about in summary["parameters"].items()}
    priors |= fit["noise_priors"]
    rows = [["parameter", "median", "95% interval", "R-hat", "ESS", "prior"]]
    for name, p in fit["parameters"].items():
        checks = ["-" if p["rhat"] is None else f"{p['rhat']:.3f}", f"{p['ess'] or 0:.0f}"]
        estimate = [text.to_precision(p["median"], p["sd"]), text.interval(p, p["sd"])]
        rows.append([name, *estimate, *checks, priors.get(name, "derived")])
    return rows
