"""The HTML report, and the short form that a notebook shows."""

import base64
from collections.abc import Mapping
from typing import Any

import jinja2
from matplotlib.figure import Figure

from lagfit.report import text
from lagfit.report.plots import result_figures
from lagfit.report.store import Arrays
from lagfit.report.verdict import REMINDER, short
from lagfit.style import rendered

Summary = Mapping[str, Any]


def render_report(summary: Summary, arrays: Mapping[str, Arrays]) -> str:
    images = {
        section: {name: _data_url(figure) for name, figure in figures.items()}
        for section, figures in result_figures(summary, arrays).items()
    }
    return _template("report.html").render(s=summary, images=images)


def render_brief(summary: Summary) -> str:
    return _template("brief.html").render(s=summary)


def _template(name: str) -> jinja2.Template:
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
        vir_rows=_vir_rows,
        check_rows=_check_rows,
        detail_rows=_detail_rows,
    )
    return environment.get_template(name)


def _data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(rendered(figure, "png")).decode()


def _vir_rows(fit: Summary) -> text.Rows:
    keys = ["empirical", "theory", "sandwich"]
    rows = [[name, *(short(ratios[key]) for key in keys)] for name, ratios in fit["vir"].items()]
    return [["parameter", "measured", "theory", "sandwich"], *rows]


def _check_rows(summary: Summary) -> text.Rows:
    rows = [["fit", "checks", "worst R-hat", "least ESS", "divergences", "draws"]]
    for name, fit in summary["fits"].items():
        values = list(fit["parameters"].values())
        kinds = ["ess", "ess_tail"] if fit["method"] == "nuts" else ["ess"]
        ess = min(p[kind] or 0 for p in values for kind in kinds)
        if fit["method"] == "laplace":
            rest = [f"Laplace, k-hat {fit['k_hat']:.2f}", "-", f"{ess:.0f}", "-", str(fit["draws"])]
        else:
            rhat = max(p["rhat"] or float("inf") for p in values)
            rest = ["passed" if fit["converged"] else "FAILED", f"{rhat:.3f}", f"{ess:.0f}"]
            rest += [str(fit["divergences"]), f"{fit['chains']} \u00d7 {fit['draws']}"]
        rows.append([name, *rest])
    return rows


def _detail_rows(summary: Summary, fit: Summary) -> text.Rows:
    priors = {name: about["prior"] for name, about in summary["parameters"].items()}
    priors |= fit["noise_priors"]
    rows = [["parameter", "median", "95% interval", "R-hat", "ESS", "prior"]]
    for name, p in fit["parameters"].items():
        checks = ["-" if p["rhat"] is None else f"{p['rhat']:.3f}", f"{p['ess'] or 0:.0f}"]
        estimate = [text.to_precision(p["median"], p["sd"]), text.interval(p, p["sd"])]
        rows.append([name, *estimate, *checks, priors.get(name, "derived")])
    return rows
