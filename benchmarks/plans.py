"""On synthetic pilots, how near `lagfit.plan` comes to the scatter of simulated experiments.

Those are made and fitted by SciPy alone.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import lagfit
from benchmarks.answers import DECAY, TRUTH
from benchmarks.common import RESULTS, publish, resumable
from benchmarks.coverage import is_whole, parser_for

PILOTS, EXPERIMENTS = 20, 500
POINTS, INTERVAL, SIZE = 400, 0.025, 0.2
MEMBERS, SPREAD = 8, 0.15  # of the population, in log A and log k
POPULATION = "rho 0.5, in a population of 8"
# Each noise is a sum of equal Ornstein-Uhlenbeck processes, with these correlations at INTERVAL.
NOISES = {
    "white": [0.0],
    "rho 0.5": [0.5],
    "rho 0.9": [0.9],
    "rho 0.95 plus white": [0.95, 0.0],
    "1/f, to beyond the pilot's length": list(np.exp(-(0.25 ** np.arange(6)))),
    POPULATION: [0.5],
}
# The interval and the number of samples, as multiples of the pilot's; and the repeats.
DESIGNS = {
    "pilot": (1, 1, 1),
    "twice as fast": (0.5, 2, 1),
    "twice as long": (1, 2, 1),
    "twice as many": (1, 1, 2),
    "planned": (4, 0.25, 1),
}
NAMES = ["b", "A", "k", "half_life", "area"]


def decay(time: np.ndarray, b: float, a: float, k: float) -> np.ndarray:
    return b + a * np.exp(-k * time)


def times_of(design: str) -> np.ndarray:
    pace, share, _ = DESIGNS[design]
    return pace * INTERVAL * np.arange(round(share * POINTS))


def experiment(noise: str, design: str, rng: np.random.Generator) -> np.ndarray:
    """A row for each repeat."""
    time, (pace, _, repeats), varies = times_of(design), DESIGNS[design], noise == POPULATION
    shape = repeats * (MEMBERS if varies else 1), len(time)
    factors = np.exp(SPREAD * varies * rng.normal(size=(2, shape[0], 1)))
    values = decay(time, TRUTH["b"], TRUTH["A"] * factors[0], TRUTH["k"] * factors[1])
    for rho in np.power(NOISES[noise], pace):
        shocks = rng.normal(size=shape)
        shocks[:, 1:] *= np.sqrt(1 - rho**2)
        values += SIZE / np.sqrt(len(NOISES[noise])) * lfilter([1], [1, -rho], shocks)
    return values


def scatter(noise: str, design: str, count: int = EXPERIMENTS) -> np.ndarray:
    """A population's estimates are the means of its members', on the log scale for A and k."""
    rng, time, estimates = np.random.default_rng(0), times_of(design), []
    for _ in range(count):
        rows = experiment(noise, design, rng)
        rows = rows if noise == POPULATION else [rows.mean(axis=0)]
        each = np.array([curve_fit(decay, time, y, list(TRUTH.values()))[0] for y in rows])
        b, (a, k) = each[:, 0].mean(), np.exp(np.log(each[:, 1:]).mean(axis=0))
        estimates.append([b, a, k, np.log(2) / k, a / k])
    return np.std(estimates, axis=0, ddof=1)


def pilot(noise: str, seed: int) -> lagfit.Result:
    rows, time = experiment(noise, "pilot", np.random.default_rng(seed)), times_of("pilot")
    table = pd.concat(pd.DataFrame({"time": time, "y": y, "member": i}) for i, y in enumerate(rows))
    several = {"experiment": "member", "population": ["A", "k"]} if noise == POPULATION else {}
    data = table if several else table.drop(columns="member")
    return lagfit.fit(DECAY, data, method="quick", seed=seed, threads=1, **several)


def planned(noise: str, seed: int) -> dict[str, Any]:
    result = pilot(noise, seed)
    tables = {**lagfit.plan(result).tables, **lagfit.plan(result, times_of("planned")).tables}
    kinds = ["sd", "sd_upper", "sd_iid"]
    return {"noise": noise} | {
        k: x.loc[NAMES, kinds].to_numpy().tolist() for k, x in tables.items()
    }


def summary(noise: str, rows: pd.DataFrame) -> dict[str, str]:
    # By design, pilot, estimate and kind of error.
    ratios = np.array([np.array([*rows[k]]) / scatter(noise, k)[:, None] for k in DESIGNS])
    line, (usual, upper, iid) = {"noise": noise}, np.moveaxis(ratios, -1, 0)
    for design, medians in zip(DESIGNS, np.median(usual, axis=1), strict=True):
        name = "a quarter as fast" if design == "planned" else design
        line[name] = f"{medians.min():.2f} to {medians.max():.2f}"
    return line | {
        "within 25%": f"{np.mean(np.abs(usual - 1) <= 0.25):.0%}",
        "upper error is above": f"{np.mean(upper >= 1):.0%}",
        "IID's promise / scatter": f"{np.median(iid):.2f}",
    }


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    first = 1 if arguments.tuning else 10_000
    noises = [noise for noise in NOISES if arguments.only in noise]
    tasks = [(noise, first + i) for i in range(arguments.replicates or PILOTS) for noise in noises]
    found = resumable(RESULTS / "calibration" / "plans.jsonl", planned, tasks)
    lines = [summary(noise, found[found["noise"] == noise]) for noise in noises]
    publish("calibration/plans.md", pd.DataFrame(lines), is_whole(arguments))
