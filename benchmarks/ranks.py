"""Simulation-based calibration (Talts et al. 2018) of the whole sampling recipe.

Parameters are drawn from their priors and data from them. If the recipe samples the posterior,
the rank of the true value among the draws is uniform.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import lagfit
from benchmarks.common import DOCS, RESULTS, publish, resumable, sample_one
from benchmarks.coverage import is_whole, parser_for
from lagfit.models.posterior import default_prior
from lagfit.models.priors import Prior
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import PRIOR_PROBABILITY
from lagfit.runtime.files import write_atomically
from lagfit.style import BLUE, GREY, LIGHT_GREY, rendered, styled

MEDIANS = {"r": 0.5, "kappa": 50.0, "x0": 1.0, "sigma": 1.0}  # of log-normal priors with this sd:
LOG_SD = 0.2
RANGES = {"ar1": {"rho": (-0.5, 0.95)}, "arma11": {"rho": (0.2, 0.9), "phi": (0.0, 0.8)}}
RANGES["ar1+slow"] = {"rho": (-0.5, 0.8)}
METHODS = ("default", "Metropolis first")
KEPT, BINS = 99, 10
SIMULATIONS = 400


def ranks(noise: str, method: str, index: int) -> dict[str, Any]:
    rng = np.random.default_rng([index, *f"{noise} {method}".encode()])
    truth = {name: median * rng.lognormal(0, LOG_SD) for name, median in MEDIANS.items()}
    truth |= {name: rng.uniform(*ends) for name, ends in RANGES[noise].items()}
    priors = {name: f"lognormal(log({median}), {LOG_SD})" for name, median in MEDIANS.items()}
    priors |= {name: f"uniform{ends}" for name, ends in RANGES[noise].items()}
    settings, slow = {"solver": "closed"}, {}
    if noise.endswith("slow") and rng.random() < PRIOR_PROBABILITY:
        slow = {p.name: _drawn(default_prior(p), rng) for p in SLOW.parameters}
    data = lagfit.simulate(
        "logistic",
        truth | slow,
        times="0:20:200",
        noise=noise if slow else noise.removesuffix("+slow"),
        seed=int(rng.integers(2**31)),
        settings=settings,
    )
    options = {"priors": priors, "settings": settings, "draws": 300, "seed": index}
    try:
        draws = sample_one("logistic", data, noise, method != "default", **options).draws
    except lagfit.InputError:
        # Slow noise can sink a series below zero. A choice by the data alone leaves ranks uniform.
        if data["value"].median() > 0:
            raise
        return ranks(noise, method, index + 1_000_000)
    thinned = {
        name: values.ravel()[:: values.size // KEPT][:KEPT] for name, values in draws.named.items()
    }
    row = {"noise": noise, "method": method, "converged": not draws.problems}
    row["by NUTS"] = draws.details["method"] == "nuts"
    return row | {k: int(np.sum(thinned[k] < v)) for k, v in truth.items()}


def _drawn(prior: Prior, rng: np.random.Generator) -> float:
    """By inverting its distribution function on a fine grid."""
    z = prior.centre + prior.spread * np.linspace(-8, 8, 4001)
    mass = np.cumsum(np.exp(prior.unconstrained_density(z)))
    return float(prior.constrain(np.interp(rng.random(), mass / mass[-1], z)))


@styled()
def rank_plots(results: pd.DataFrame) -> tuple[Figure, pd.DataFrame]:
    figure, table = Figure((11, 10.5)), []
    groups = results.groupby(["noise", "method"])
    for axes, ((noise, method), rows) in zip(
        figure.subplots(len(groups), 6, sharey=True), groups, strict=True
    ):
        row = {
            "noise": noise,
            "method": method,
            "simulations": len(rows),
            "by NUTS": rows["by NUTS"].sum(),
            "not converged": (~rows["converged"]).sum(),
        }
        for ax, name in zip(axes, [*MEDIANS, "rho", "phi"], strict=True):
            if rows[name].isna().all():
                ax.set_visible(False)
                row[name] = "-"
                continue
            counts, edges = np.histogram(rows[name], BINS, (0, KEPT + 1))
            row[name] = f"{stats.chisquare(counts).pvalue:.3f}"
            ax.axhspan(
                *stats.binom.interval(0.99, len(rows), 1 / BINS), color=LIGHT_GREY, alpha=0.6, lw=0
            )
            ax.bar(edges[:-1], counts, 0.9 * edges[1], align="edge", color=BLUE, alpha=0.85)
            ax.set_xlabel(f"rank of the true {name}")
        axes[0].set_ylabel(f"{noise}\n{method}")
        table.append(row)
    figure.supxlabel(
        "Counts of synthetic series. Grey: where 99% of the bars of uniform ranks end.",
        fontsize=8,
        color=GREY,
    )
    return figure, pd.DataFrame(table)


if __name__ == "__main__":
    arguments = parser_for("Simulation-based calibration").parse_args()
    first = 10_000 * (not arguments.tuning)
    indices = range(first, first + (arguments.replicates or SIMULATIONS))
    tasks = [(noise, method, i) for i in indices for noise in RANGES for method in METHODS]
    plots, p_values = rank_plots(resumable(RESULTS / "calibration" / "ranks.jsonl", ranks, tasks))
    for folder in [RESULTS / "calibration", *[DOCS / "figures"] * is_whole(arguments)]:
        write_atomically(folder / "ranks.png", rendered(plots, "png", 80))
    publish("calibration/ranks.md", p_values, is_whole(arguments))
