"""The Boehm problem beside pyPESTO: CPU time to the optimum, and effective samples a second."""

import time
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import norm
from threadpoolctl import threadpool_limits

from benchmarks.common import RESULTS, publish, resumable
from benchmarks.peers import pesto
from lagfit import fit
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.embedded import rhat_and_ess
from lagfit.models.sbml.collection import problem_file
from lagfit.numerics.optimise import Minimum, minimise
from lagfit.runtime.progress import silent
from lagfit.workflow.options import Options, generator
from lagfit.workflow.prepare import prepare

NAME = "Boehm_JProteomeRes2014"
REACHED = 138.22 + 0.1
SEARCHES, PEER_SECONDS, PEER_DRAWS = 8, 40, 25_000


def search(who: str) -> dict[str, Any]:
    """Neither is told the nominal parameters. Failures are charged to the successes.

    The peer has no rule for stopping, so lagfit is also timed to the moment that it gets there.
    """
    if who == "lagfit":
        values, first, whole = np.transpose([_own_search(seed) for seed in range(SEARCHES)])
        timed = {"lagfit": first.sum(), "lagfit, until it stops by itself": whole.sum()}
    else:
        values, seconds = pesto.optima(problem_file(NAME), who, PEER_SECONDS)
        timed = {f"pyPESTO, {who}": seconds}
    hits = int(np.sum(np.array(values) < REACHED))
    note = f"{hits} of {len(values)} {'searches' if who == 'lagfit' else 'starts'} reach it"
    return {
        "rows": [
            ["CPU seconds to the optimum", tool, f"{total / hits:.1f}" if hits else "never", note]
            for tool, total in timed.items()
        ]
    }


def _own_search(seed: int) -> tuple[float, float, float]:
    """Minus the log likelihood, the seconds until a start first ended there, and all of them."""
    problem, ends = prepare(NAME, None, Options()).starting_at({}), []

    def noting(*arguments: Any) -> Minimum:
        ends.append(((found := minimise(*arguments)).value, time.process_time() - began))
        return found

    began = time.process_time()
    with patch("lagfit.inference.optimum.minimise", noting):
        curve = fit_accurately(problem, generator(seed), silent)
    whole, value = (
        time.process_time() - began,
        -norm.logpdf(curve.residuals, 0, curve.problem.sd).sum(),
    )
    near = curve.optima[0].value + REACHED - value
    return value, next((at for reached, at in ends if reached < near), whole), whole


def sampling() -> dict[str, Any]:
    """lagfit is charged for the whole fit. The peer starts from its draws, free of charge."""
    began = time.process_time()
    ours = fit(NAME, noise="iid", engine="embedded", threads=1).arrays["iid"].draws
    seconds = time.process_time() - began
    theirs, their_seconds = pesto.adaptive_metropolis(problem_file(NAME), ours, PEER_DRAWS)
    rows = []
    for who, draws, cost in [
        ("lagfit", list(ours.values()), seconds),
        ("pyPESTO, adaptive Metropolis", np.moveaxis(theirs, -1, 0), their_seconds),
    ]:
        rhat, ess, _ = rhat_and_ess(np.stack(list(draws), axis=-1)).T
        doubt = f"R-hat {rhat.max():.2f} after {cost:.0f} s"
        rows.append(["least ESS per CPU second", who, f"{ess.min() / cost:.2f}", doubt])
    return {"rows": rows}


def measure(task: str) -> dict[str, Any]:
    with threadpool_limits(1):
        return sampling() if task == "sampling" else search(task)


if __name__ == "__main__":
    tasks = [(task,) for task in ("sampling", "lagfit", *pesto.OPTIMISERS)]
    found = resumable(RESULTS / "benchmark" / "boehm.jsonl", measure, tasks)
    table = pd.DataFrame(found["rows"].sum(), columns=["measure", "tool", "result", "note"])
    publish("benchmark/boehm.md", table)
