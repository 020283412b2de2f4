"""On synthetic groups that do not differ, how often a comparison's interval says that they do.

The wells grow in two phases, so the logistic curve that is fitted misses them all alike. The
oracle is Welch's interval on SciPy's fit of each well.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from scipy.stats import ttest_ind

import lagfit
from benchmarks.common import RESULTS, publish, resumable
from benchmarks.coverage import is_whole, parser_for

STUDIES = {3: 72, 8: 48}  # for so many wells in a group
TIME, RHO, SIZE = np.arange(49) / 2, 0.8, 0.006
NAMES, USUAL = ["r", "kappa", "x0"], np.array([0.6, 0.4, 0.015])
# The wells' spreads in the log of each, and the second group's as a multiple of the first's.
# A quick well starts small, as real ones do, which the fitted model does not know.
KINDS = {"noise alone": (0, 1), "equal spreads": (1, 1), "spreads of 1 to 3": (1, 3)}
SPREADS, TIED = np.array([0.04, 0.02, 0.1]), np.array([[1, 0, -0.7], [0, 1, 0], [-0.7, 0, 1]])


def logistic(time: np.ndarray, *logs: float) -> np.ndarray:
    r, kappa, x0 = np.exp(logs)
    return kappa / (1 + (kappa / x0 - 1) * np.exp(-r * time))


def wells(count: int, kind: str, seed: int, drug: float = 1.0) -> pd.DataFrame:
    """`drug` multiplies the second group's rate."""
    rng, (size, unlike), tables = np.random.default_rng(seed), KINDS[kind], []
    for group, spread, factor in [("control", size, 1), ("drug", size * unlike, drug)]:
        for i in range(count):
            effects = spread * SPREADS * rng.multivariate_normal(np.zeros(3), TIED)
            logs = np.log(USUAL * [factor, 1, 1]) + effects
            second = 0.25 * np.exp(logs[1]) / (1 + np.exp(-(TIME - 16) / 2))
            shocks = rng.normal(size=len(TIME))
            shocks[1:] *= np.sqrt(1 - RHO**2)
            values = logistic(TIME, *logs) + second + SIZE * lfilter([1], [1, -RHO], shocks)
            labels = {"well": f"{group} {i + 1}", "treatment": group, "source": "synthetic"}
            tables.append(pd.DataFrame({"time": TIME, "value": values, **labels}))
    return pd.concat(tables, ignore_index=True)


def welch(table: pd.DataFrame, well: str, group: str) -> np.ndarray:
    """The ends of the intervals of the log of each ratio, the second group's over the first's."""
    first, second = (
        [
            curve_fit(logistic, x["time"], x["value"], np.log(USUAL))[0]
            for _, x in rows.groupby(well)
        ]
        for _, rows in table.groupby(group, sort=False)
    )
    return np.transpose(ttest_ind(second, first, equal_var=False).confidence_interval())


def study(count: int, kind: str, seed: int) -> dict[str, Any]:
    table = wells(count, kind, seed)
    options = {"experiment": "well", "group": "treatment", "seed": seed, "threads": 1}
    result = lagfit.fit("logistic", table, method="quick", **options)
    ends = result.table().loc[[f"{k}[drug]/{k}[control]" for k in NAMES], ["lower", "upper"]]
    return {
        "count": count,
        "kind": kind,
        "lagfit": np.log(ends.to_numpy()).tolist(),
        "Welch": welch(table, "well", "treatment").tolist(),
        "misfit": "model_misfit" in result.flags,
    }


def summary(count: int, kind: str, rows: pd.DataFrame) -> dict[str, object]:
    ours, theirs = (np.vstack(list(rows[name])) for name in ("lagfit", "Welch"))
    widths = np.quantile(np.ptp(ours, axis=1) / np.ptp(theirs, axis=1), [0.1, 0.5, 0.9])
    return {
        "wells a group": count,
        "the wells differ by": kind,
        "intervals": len(ours),
        "exclude 1": f"{np.mean(ours.prod(axis=1) > 0):.1%}",
        "Welch's exclude 1": f"{np.mean(theirs.prod(axis=1) > 0):.1%}",
        "width over Welch's": "{1:.2f} ({0:.2f} to {2:.2f})".format(*widths),
        "misfit is reported": f"{rows['misfit'].mean():.0%}",
    }


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    first, kinds = 1 if arguments.tuning else 20_000, list(KINDS)
    tasks = [
        (count, kinds[i % len(kinds)], first + 10 * i + count)
        for count, studies in STUDIES.items()
        for i in range(arguments.replicates or studies)
    ]
    found, lines = resumable(RESULTS / "calibration" / "groups.jsonl", study, tasks), []
    for count, rows in found.groupby("count"):
        lines += [summary(count, kind, part) for kind, part in rows.groupby("kind", sort=False)]
        lines.append(summary(count, "all", rows))
    publish("calibration/groups.md", pd.DataFrame(lines), is_whole(arguments))
