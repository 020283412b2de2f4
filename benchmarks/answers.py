"""On synthetic data, how often a derived quantity's interval and a forecast hold the truth, and how
often `compare` picks the true model."""

from typing import Any

import numpy as np
import pandas as pd

import lagfit
from benchmarks.common import QUICK_FIT, RESULTS, publish, resumable
from benchmarks.coverage import covered, is_whole, parser_for, width_over

RHOS = (0.5, 0.9)
POINTS, AHEAD = 400, (1, 10, 100)  # samples
TIMES = np.arange(POINTS + max(AHEAD)) / 40
TRUTH = {"b": 1.0, "A": 10.0, "k": 0.5}
_PRIORS = {"b": "normal(0, 5)", "A": "lognormal(log(10), 1)", "k": "lognormal(log(0.5), 1)"}
DECAY = lagfit.Model(
    "decay",
    parameters=_PRIORS,
    outputs={"y": "b + A * exp(-k * t)"},
    derived={"half_life": "log(2) / k", "area": "A / k"},
)
DERIVED = {"half_life": np.log(2) / TRUTH["k"], "area": TRUTH["A"] / TRUTH["k"]}
SLOPED = lagfit.Model(
    "sloped",
    parameters=_PRIORS | {"c": "normal(0, 0.3)"},
    outputs={"y": "b + A * exp(-k * t) + c * t"},
)


def series(model: lagfit.Model, rho: float, seed: int, **more: float) -> pd.DataFrame:
    """The noise's standard deviation is 0.2."""
    values = TRUTH | more | {"rho": rho, "sigma": 0.2 * np.sqrt(1 - rho**2)}
    return lagfit.simulate(model, values, times=TIMES, noise="ar1", seed=seed)


def intervals(rho: float, seed: int) -> dict[str, Any]:
    data = series(DECAY, rho, seed)
    result = lagfit.fit(DECAY, data[:POINTS], noise=["auto", "ar1"], seed=seed, **QUICK_FIT)
    later = data.iloc[POINTS - 1 + np.array(AHEAD)]
    row, limits = {"rho": rho, "converged": result.converged}, ["lower", "median", "upper"]
    for role, noise in {"IID": "iid", "true": "ar1", "auto": result.selected}.items():
        derived = result.parameters(noise).loc[list(DERIVED), limits].sub(DERIVED, axis=0)
        forecast = result.predict(later["time"], observation=True, noise=noise)[limits]
        row[role] = [
            *derived.to_numpy().tolist(),
            *(forecast.to_numpy() - later[["y"]].to_numpy()).tolist(),
        ]
    return row


def choice(slope: float, seed: int) -> dict[str, Any]:
    data = series(SLOPED, max(RHOS), seed, c=slope)[:POINTS]
    table = lagfit.compare(*(lagfit.fit(m, data, seed=seed, **QUICK_FIT) for m in (DECAY, SLOPED)))
    true = table.loc["sloped" if slope else "decay"]
    return {"slope": slope, "IID": true["iid_probability"], "auto": true["probability"]}


def coverage_table(results: pd.DataFrame) -> pd.DataFrame:
    names = [*DERIVED, *(f"forecast, {n} ahead" for n in AHEAD)]
    parts = {name: [i] for i, name in enumerate(names)} | {
        "all derived": [0, 1],
        "all forecasts": [2, 3, 4],
    }
    lines = []
    for name, picked in parts.items():
        rows = results[["IID", "true", "auto"]].map(lambda each, p=picked: [each[i] for i in p])
        shares = {role: covered(rows, role) for role in rows}
        widths = {
            f"auto's width / {role}": width_over(rows, "auto", role) for role in ("true", "IID")
        }
        lines.append({"interval": name, "series": len(rows), **shares, **widths})
    return pd.DataFrame(lines).rename(columns={"true": "true model"})


def choice_table(results: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "truth": f"a slope of {slope:g}" if slope else "no slope",
            "series": len(rows),
            **{f"{role} picks it": f"{np.mean(rows[role] > 0.5):.0%}" for role in ("IID", "auto")},
            **{
                f"{role} is wrong by 20 to 1": f"{np.mean(rows[role] < 1 / 21):.0%}"
                for role in ("IID", "auto")
            },
        }
        for slope, rows in results.groupby("slope")
    )


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    count, first = arguments.replicates or 30, 0 if arguments.tuning else 10_000
    tasks = [(rho, first + 2 * i + j) for i in range(count) for j, rho in enumerate(RHOS)]
    found = resumable(RESULTS / "calibration" / "answers.jsonl", intervals, tasks)
    publish("calibration/answers.md", coverage_table(found), is_whole(arguments))
    print(f"{(~found['converged']).sum()} of {len(found)} had a fit that did not converge")
    tasks = [(slope, first + i) for i in range(max(count * 2 // 5, 1)) for slope in (0.0, 0.2)]
    found = resumable(RESULTS / "calibration" / "choices.jsonl", choice, tasks)
    publish("calibration/choices.md", choice_table(found), is_whole(arguments))
