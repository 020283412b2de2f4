"""Profile intervals of three published problems under IID noise, beside pyPESTO's."""

import time
from typing import Any

import numpy as np
from scipy.stats import f
from threadpoolctl import threadpool_limits

import lagfit
from benchmarks.common import RESULTS, publish, resumable
from benchmarks.peers import pesto
from lagfit.models.sbml.collection import problem_file

NAMES = ("Rahman_MBS2016", "Boehm_JProteomeRes2014", "Perelson_Science1996")
SAME = 0.05  # of an interval's width, on the log scale


def compared(name: str) -> dict[str, Any]:
    """pyPESTO starts from lagfit's best fit, and is given the same fall in the likelihood."""
    began = time.process_time()
    result = lagfit.fit(name, noise="iid", method="profile", threads=1)
    own, best = time.process_time() - began, result.summary["best_fit"]
    table, n = result.table(), result.summary["observations"]
    freedom, sized = n - len(table), len(best) > len(table)
    fall = n / 2 * np.log1p(f.ppf(0.95, 1, freedom) / freedom) if sized else 1.92
    with threadpool_limits(1):
        found = pesto.profiles(problem_file(name), best, list(table.index), fall)
    peer = time.process_time() - began - own
    print(table[["lower", "upper"]].assign(pyPESTO=list(found.values())).to_string())
    ours, theirs = np.log(table[["lower", "upper"]].to_numpy()), np.log([*found.values()])
    further = (ours - theirs) * [-1, 1] / np.ptp(ours, axis=1, keepdims=True)
    return {
        "problem": name.partition("_")[0],
        "ends": further.size,
        "the same": int(np.sum(np.abs(further) <= SAME)),
        "lagfit's further out": int(np.sum(further > SAME)),
        "pyPESTO's further out": int(np.sum(further < -SAME)),
        "CPU seconds, lagfit": f"{own:.0f}",
        "CPU seconds, pyPESTO": f"{peer:.0f}",
    }


if __name__ == "__main__":
    log = RESULTS / "benchmark" / "profiles.jsonl"
    publish("benchmark/profiles.md", resumable(log, compared, [(name,) for name in NAMES]))
