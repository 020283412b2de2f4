"""Whether the default method gives the intervals of a long NUTS run, and seeds the same VIRs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import lagfit
from benchmarks.common import RESULTS, publish, resumable, sample_one
from benchmarks.coverage import is_whole, parser_for
from benchmarks.real_noise import TUNING, windows
from benchmarks.settings import DECAY, FIRST, HARD, MEANS, REAL, SIGNALS, SIMPLE, decay, unit_ar1
from lagfit.workflow.fitted import Fit

Case = tuple[Any, str, dict[str, Any]]  # the data for `DECAY`, the noise model, and options
NOISES = ("ar1", "ar1+slow", "iid+slow")
RESEEDED = [*REAL, *HARD[:2], SIMPLE[0], SIMPLE[2], *MEANS[1:3]]


def short(index: int, rng: np.random.Generator) -> Case:
    time = np.linspace(0, 1, (30, 50, 100, 200)[index % 4])
    return (time, decay(time, 1, 30, 5) + unit_ar1(0.6, len(time), rng)), NOISES[index % 3], {}


def real(index: int, rng: np.random.Generator) -> Case:
    time, noise = np.linspace(0, 1, 600), windows(TUNING[index % 4])[index % 20, :600]
    return (time, decay(time, 1, 30, 5) + noise), ("ar1+slow", "arma11+slow")[index // 4 % 2], {}


def experiments(index: int, rng: np.random.Generator) -> Case:
    time = np.linspace(0, 1, 80)
    runs = [
        pd.DataFrame({"time": time, "y": decay(time, 1, A, 5) + unit_ar1(0.7, 80, rng), "run": A})
        for A in (10, 20, 30)
    ]
    return pd.concat(runs), NOISES[index % 3], {"experiment": "run", "per_experiment": ["A"]}


def censored(index: int, rng: np.random.Generator) -> Case:
    time = np.linspace(0, 1, 120)
    values = decay(time, 1, 30, 5) + unit_ar1(0.6, len(time), rng)
    limit = float(np.quantile(values, 0.1))
    return (time, np.maximum(values, limit)), NOISES[index % 3], {"lower_limit": limit}


KINDS: dict[str, Callable[[int, np.random.Generator], Case]] = {
    "30 to 200 points": short,
    "real noise": real,
    "three experiments": experiments,
    "a tenth censored": censored,
}


def beside_nuts(kind: str, index: int) -> dict[str, Any]:
    """For each parameter, the larger gap between the ends of two intervals, over their width."""
    data, noise, options = KINDS[kind](index, np.random.default_rng(index))
    long = sample_one(DECAY, data, noise, method="nuts", draws=2000, attempts=2, **options)
    row: dict[str, Any] = {"kind": kind, "noise": noise, "reference": long.converged}
    for role in ("default", "Metropolis first"):
        fit = sample_one(DECAY, data, noise, role != "default", seed=index + 2, **options)
        gaps = np.abs(_ends(fit) - _ends(long)).max(axis=0) / np.ptp(_ends(long), axis=0)
        row[role] = gaps.tolist()
        row[f"{role}, made by Metropolis"] = fit.draws.details["method"] == "metropolis"
        row[f"{role}, converged"] = fit.converged
    return row


def _ends(fit: Fit) -> np.ndarray:
    """Of the 95% intervals of all but the slow coefficients, which mean nothing without any."""
    draws = [x.ravel() for name, x in fit.draws.named.items() if not name.startswith("slow_")]
    return np.quantile(draws, [0.025, 0.975], axis=1)


def agreement_table(results: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for kind, rows in [*results.groupby("kind", sort=False), ("all", results)]:
        line = {"series": kind, "fits": len(rows), "long run failed": (~rows["reference"]).sum()}
        for role in ("default", "Metropolis first"):
            gaps = np.concatenate(rows[role].tolist())
            line[f"{role}: agree"] = f"{np.mean(gaps <= 0.1):.1%}"
            line[f"{role}: largest gap"] = f"{gaps.max():.2f}"
            line[f"{role}: made by Metropolis"] = rows[f"{role}, made by Metropolis"].sum()
        lines.append(line)
    return pd.DataFrame(lines)


def between_seeds(place: int, index: int, tuning: bool) -> dict[str, Any]:
    """The larger of two seeds' VIRs over the smaller, under the default options."""
    setting = RESEEDED[place]
    data, virs = setting.series(setting.indices(None, tuning)[index]), []
    for seed in (1, 2):
        model = SIGNALS[setting.signal].model
        table = lagfit.fit(model, data, seed=seed, engine="embedded", threads=1).table()
        virs.append(table[["vir", "vir_theory"]].to_numpy(float))
    measured, theory = (np.max(virs, axis=0) / np.min(virs, axis=0)).T.tolist()
    return {"measured": measured, "from theory": theory}


def seeds_table(results: pd.DataFrame) -> pd.DataFrame:
    ratios = {name: np.concatenate(rows.tolist()) for name, rows in results.items()}
    return pd.DataFrame(
        {
            "VIR": name,
            "parameters": len(each),
            "within 20%": f"{np.mean(each <= 1.2):.0%}",
            "median ratio": f"{np.median(each):.2f}",
            "largest": f"{each.max():.2f}",
        }
        for name, each in ratios.items()
    )


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    first, folder = FIRST * (not arguments.tuning), RESULTS / "calibration"
    indices = range(first, first + (arguments.replicates or 15))
    tasks = [(kind, i) for i in indices for kind in KINDS]
    found = resumable(folder / "agreement.jsonl", beside_nuts, tasks)
    publish("calibration/agreement.md", agreement_table(found), is_whole(arguments))
    count = min(arguments.replicates or 2, 2)
    tasks = [(place, i, arguments.tuning) for i in range(count) for place in range(len(RESEEDED))]
    found = resumable(folder / "seeds.jsonl", between_seeds, tasks)
    publish("calibration/seeds.md", seeds_table(found), is_whole(arguments))
