"""Effective samples per CPU second, beside the peers.

The measure is the least bulk ESS over the parameters. lagfit is charged for reading the data, the
search for the optimum and the mode, warm-up, sampling and its convergence checks.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import RESULTS, publish, resumable, sample_one
from benchmarks.peers import densities, samplers
from lagfit.inference.embedded import Density, Signal, rhat_and_ess
from lagfit.numerics.arrays import Floats
from lagfit.runtime.files import shipped
from lagfit.workflow.fitted import Fit
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

EXAMPLES = shipped("data", "examples")
SAME_DENSITY = 0.01  # the most that two log densities may differ by, about their mean difference
Peer = Callable[[Fit, int], samplers.Timed]


class Work(NamedTuple):
    model: Any
    data: Any
    settings: dict[str, str]
    peers: dict[str, Peer]


def pints(curve: Any, method: str, seconds: float) -> Peer:
    def run(fit: Fit, seed: int) -> samplers.Timed:
        density = densities.ar1_posterior(fit.posterior, curve(fit.posterior.problem))
        _check_same_posterior(fit, density)
        return samplers.pints_mcmc(fit, seed, density, method, seconds)

    return run


def _check_same_posterior(fit: Fit, density: Callable[[Floats], float]) -> None:
    """This holds a peer to Stan's density even where its chains are too short to compare."""
    stan, points = Density(fit.posterior), samplers.mode_of(fit).draw(np.random.default_rng(0), 40)
    if not (spread := np.std([density(z) - stan(z)[0] for z in points])) < SAME_DENSITY:
        raise ValueError(f"its log density differs from Stan's by {spread:.2g}")


EXPERT = {"Stan, from the mode with a dense metric": partial(samplers.stan_nuts, expert=True)}
WORK = {
    "logistic, rk45": Work(
        "logistic",
        EXAMPLES / "logistic.csv",
        {"solver": "rk45"},
        {"Stan, default settings": partial(samplers.stan_nuts, expert=False), **EXPERT},
    ),
    "logistic, closed form": Work(
        "logistic",
        EXAMPLES / "logistic.csv",
        {"solver": "closed"},
        {"PINTS Metropolis": pints(densities.logistic_curve, "HaarioBardenetACMC", 10)},
    ),
    "lei-a13": Work(
        "herg",
        "lei-a13",
        {},
        {
            "PINTS Metropolis, NumPy": pints(densities.herg_numpy, "HaarioBardenetACMC", 45),
            "the paper's method (rough)": pints(densities.herg_myokit, "PopulationMCMC", 90),
        },
    ),
    "SIR model file": Work(
        EXAMPLES / "sir.toml",
        EXAMPLES / "sir.csv",
        {},
        {"NumPyro, Diffrax": samplers.numpyro_sir, **EXPERT},
    ),
}


def measure(name: str, seed: int) -> dict[str, Any]:
    work = WORK[name]
    # As for the peers, imports and compiling are not charged.
    Signal(prepare(work.model, work.data, Options(settings=work.settings)))
    began = time.process_time()
    fit = sample_one(work.model, work.data, "ar1", settings=work.settings, seed=seed, method="nuts")
    seconds = time.process_time() - began
    ours = fit.posterior.unconstrain(fit.draws.chains.values)
    row = {
        "work": name,
        "lagfit": rhat_and_ess(ours)[:, 1].min() / seconds,
        "converged": not fit.draws.problems,
    }
    for label, peer in work.peers.items():
        try:
            with threadpool_limits(1), np.errstate(all="ignore"):
                theirs, seconds = peer(fit, seed)
        except Exception as error:  # such as Myokit without SUNDIALS
            row[label] = {"error": " ".join(str(error).split())[:80]}
            continue
        rhat, ess = rhat_and_ess(theirs)[:, :2].T
        error_of_gap = ours.std((0, 1)) * np.sqrt(1 / ess + 1 / rhat_and_ess(ours)[:, 1])
        gap = np.abs(theirs.mean((0, 1)) - ours.mean((0, 1))) / error_of_gap
        row[label] = {"rate": ess.min() / seconds, "rhat": rhat.max(), "gap": gap.max()}
    return row


def summarise(name: str, peer: str, rows: pd.DataFrame) -> dict[str, str]:
    ours, theirs = rows["lagfit"].median(), pd.DataFrame(rows[peer].tolist())
    doubt = "" if rows["converged"].all() else " (not converged)"
    row = {"work": name, "peer": peer, "lagfit, ESS/s": f"{ours:,.0f}{doubt}"}
    if "error" in theirs:
        return row | {"peer, ESS/s": f"did not run: {theirs['error'].dropna().iloc[0]}"}
    return row | {
        "peer, ESS/s": f"{theirs['rate'].median():.3g}",
        "ratio": f"{ours / theirs['rate'].median():.1f}",
        "by seed": ", ".join(f"{x:.1f}" for x in rows["lagfit"].to_numpy() / theirs["rate"]),
        "peer's R-hat": f"{theirs['rhat'].median():.2f}",
        "gap in means": f"{theirs['gap'].max():.1f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Speed beside the peers")
    parser.add_argument(
        "--resume", action="store_true", help="keep what an interrupted run measured"
    )
    log = RESULTS / "benchmark" / "speed.jsonl"
    if not parser.parse_args().resume:
        log.unlink(missing_ok=True)
    results = resumable(log, measure, [(name, seed) for name in WORK for seed in (1, 2, 3)])
    table = [
        summarise(name, peer, results[results["work"] == name])
        for name in WORK
        for peer in WORK[name].peers
    ]
    publish("benchmark/speed.md", pd.DataFrame(table).fillna("-"))
