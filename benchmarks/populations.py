"""On synthetic studies, how often the intervals of a population's values hold the truth."""

from typing import Any

import numpy as np
import pandas as pd

import lagfit
from benchmarks.answers import DECAY, TRUTH
from benchmarks.common import QUICK_FIT, RESULTS, publish, resumable
from benchmarks.coverage import is_whole, parser_for

COUNTS, STUDIES = (3, 8, 30), 80
SPREADS = {"A": 0.25, "k": 0.15}
TIMES, RHO = np.arange(60) / 6, 0.8
# With the first standard deviation, an experiment pins its k down. With the second it barely does.
NOISES = {"slight": 0.1, "heavy": 0.7}


def study(count: int, noise: str, seed: int) -> dict[str, Any]:
    """For each fit, the log of each interval's ends and of its estimate, over the truth."""
    spreads = {f"{name}_spread": value for name, value in SPREADS.items()}
    truth = pd.Series(TRUTH | spreads)
    design = pd.DataFrame([(e, t) for e in range(count) for t in TIMES], columns=["ID", "time"])
    values = {**truth, "rho": RHO, "sigma": NOISES[noise] * np.sqrt(1 - RHO**2)}
    data = lagfit.simulate(DECAY, values, at=design, noise="ar1", seed=seed, experiment="ID")
    options = {"experiment": "ID", "seed": seed, **QUICK_FIT}
    result = lagfit.fit(DECAY, data, population=list(SPREADS), **options)
    pooled = lagfit.fit(DECAY, data, **options)

    def errors(fit: lagfit.Result, name: str | None, of: list[str]) -> list[list[float]]:
        table = fit.parameters(name).loc[of, ["lower", "median", "upper"]]
        return np.log(table.div(truth[of], axis=0)).to_numpy().tolist()

    row = {"count": count, "noise": noise, "converged": result.converged}
    for role, name in {"auto": None, "IID": "iid"}.items():
        row[role] = errors(result, name, list(SPREADS))
        row[f"pooled {role}"] = errors(pooled, name, list(SPREADS))
        row[f"{role} spread"] = errors(result, name, ["k_spread"])
    return row | {"anchored": result.selected == "anchored"}


def held(rows: pd.Series) -> str:
    lower, _, upper = np.vstack(list(rows)).T
    return f"{np.mean((lower <= 0) & (upper >= 0)):.1%}"


def with_width(rows: pd.Series) -> str:
    lower, _, upper = np.vstack(list(rows)).T
    return f"{held(rows)} ({np.median(upper - lower):.2f})"


def coverage_table(results: pd.DataFrame) -> pd.DataFrame:
    roles = {"population": "auto", "population, IID": "IID"}
    roles |= {"pooled": "pooled auto", "pooled, IID": "pooled IID"}
    return pd.DataFrame(
        {"experiments": count, "intervals": len(SPREADS) * len(rows)}
        | {title: with_width(rows[role]) for title, role in roles.items()}
        | {"anchored": rows["anchored"].sum(), "not converged": (~rows["converged"]).sum()}
        for count, rows in results.groupby("count")
    )


def spread_table(results: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (noise, count), rows in results.groupby(["noise", "count"]):
        lines.append({"noise": noise, "experiments": count})
        for role in ("auto", "IID"):
            ratio = np.exp(np.median(np.vstack(list(rows[f"{role} spread"]))[:, 1]))
            lines[-1][f"{role}: estimate over truth"] = f"{ratio:.2f}"
            lines[-1][f"{role}: covers"] = held(rows[f"{role} spread"])
    return pd.DataFrame(lines)


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    first, noises = 0 if arguments.tuning else 10_000, list(NOISES)
    tasks = [
        (count, noises[i % 2], first + 100 * i + count)
        for i in range(arguments.replicates or STUDIES)
        for count in COUNTS
    ]
    found = resumable(RESULTS / "calibration" / "populations.jsonl", study, tasks)
    publish("calibration/populations.md", coverage_table(found), is_whole(arguments))
    publish("calibration/spreads.md", spread_table(found), is_whole(arguments))
