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
from benchmarks.common import RESULTS, publish, resumable, sample_one
from benchmarks.coverage import parser_for
from lagfit.files import write_atomically
from lagfit.style import BLUE, GREY, LIGHT_GREY, rendered, styled

MEDIANS = {"r": 0.5, "kappa": 50.0, "x0": 1.0, "sigma": 1.0}  # of log-normal priors with this sd:
LOG_SD = 0.2
RANGES = {"ar1": {"rho": (-0.5, 0.95)}, "arma11": {"rho": (0.2, 0.9), "phi": (0.0, 0.8)}}
KEPT, BINS = 99, 10


def ranks(noise: str, index: int) -> dict[str, Any]:
    rng = np.random.default_rng([index, *noise.encode()])
    truth = {name: median * rng.lognormal(0, LOG_SD) for name, median in MEDIANS.items()}
    truth |= {name: rng.uniform(*ends) for name, ends in RANGES[noise].items()}
    priors = {name: f"lognormal(log({median}), {LOG_SD})" for name, median in MEDIANS.items()}
    priors |= {name: f"uniform{ends}" for name, ends in RANGES[noise].items()}
    settings = {"solver": "closed"}
    data = lagfit.simulate(
        "logistic",
        truth,
        times="0:20:200",
        noise=noise,
        seed=int(rng.integers(2**31)),
        settings=settings,
    )
    draws = sample_one(
        "logistic", data, noise, priors=priors, settings=settings, draws=300, seed=index
    ).draws
    thinned = {
        name: values.ravel()[:: values.size // KEPT][:KEPT] for name, values in draws.named.items()
    }
    return {"noise": noise, "converged": not draws.problems} | {
        k: int(np.sum(thinned[k] < v)) for k, v in truth.items()
    }


@styled()
def rank_plots(results: pd.DataFrame) -> tuple[Figure, pd.DataFrame]:
    figure, table = Figure((11, 4.4)), []
    for axes, (noise, rows) in zip(
        figure.subplots(2, 6, sharey=True), results.groupby("noise"), strict=True
    ):
        row = {
            "noise": noise,
            "simulations": len(rows),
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
            ax.set(title=f"{noise}: {name}", xlabel="rank of the true value")
        axes[0].set_ylabel("simulations")
        table.append(row)
    figure.supxlabel(
        "Synthetic data. Grey: where 99% of the bars of uniform ranks end.", fontsize=8, color=GREY
    )
    return figure, pd.DataFrame(table)


if __name__ == "__main__":
    replicates = parser_for("Simulation-based calibration").parse_args().replicates or 2000
    tasks = [(noise, i) for i in range(replicates) for noise in RANGES]
    plots, p_values = rank_plots(resumable(RESULTS / "calibration" / "ranks.jsonl", ranks, tasks))
    write_atomically(RESULTS / "calibration" / "ranks.png", rendered(plots, "png", 110))
    publish("calibration/ranks.md", p_values)
