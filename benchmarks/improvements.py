"""`lagfit improve`: how often it supports a change to a right model, and how it mends wrong ones.

The faults are synthetic. A generating value is that of the part of the real curve which the model
describes, and the range is that of the supported models' intervals, or else the fit's own.
"""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import lagfit
from benchmarks import real_noise, wrong_models
from benchmarks.common import RESULTS, publish, resumable
from benchmarks.coverage import is_whole, parser_for
from benchmarks.settings import (
    DECAY,
    FIRST,
    HARD,
    REAL,
    SETTINGS,
    SIGNALS,
    SIMPLE,
    UNSEEN,
    Setting,
    decay,
)
from lagfit.numerics.arrays import Floats

RIGHT = [*REAL, *UNSEEN, *HARD, *(SIMPLE[i] for i in (6, 8, 10, 13, 14))]
SERIES_OF_NOISE, SERIES_OF_FAULT = 10, 3  # the second covers each of the faults' three noises
MENDED = 0.8  # of the misfit


def _fading(t: Floats) -> Floats:
    return 30 * expit(15 * (t - 0.4)) * (1 - 0.6 * np.maximum(t - 0.6, 0))


# Faults that no change on the list, nor any two, can write exactly.
UNLISTED: wrong_models.Faults = {
    "exponential, for a second-order decay": (DECAY, lambda t: [1 + 30 / (1 + 8 * t)]),
    "exponential, with a bump": (
        DECAY,
        lambda t: [decay(t, 1, 30, 5) + 4 * np.exp(-(((t - 0.55) / 0.12) ** 2))],
    ),
    "exponential, on a curved baseline": (DECAY, lambda t: [decay(t, 1 + 6 * t**3, 30, 8)]),
    "logistic, for a Gompertz curve": ("logistic", lambda t: [30 * np.exp(-6 * np.exp(-6 * t))]),
    "logistic, with a late decline": ("logistic", lambda t: [_fading(t)]),
}
FAULTS = wrong_models.PLAIN | UNLISTED
GENERATING: Mapping[str, Mapping[str, float]] = {
    "logistic, on a baseline": {"r": 15, "kappa": 30},
    "logistic, for growth and lysis": {"r": 15, "kappa": 30},
    "logistic, for two phases": {"r": 30, "kappa": 15},
    "logistic, with evaporation": {"r": 15, "kappa": 30},
    "one exponential, for two": {"A": 12, "k": 2},  # the phase that holds most of the area
    "exponential, without its offset": {"A": 30, "k": 8},
    "exponential, for a damped oscillation": {"A": 30, "k": 4},
    "exponential, for a delayed fall": {"b": 0},  # it has no rate of decay
    "exponential, with a step in the baseline": {"A": 30, "k": 5},
    "one rate, for replicates that differ": {"A": 30, "k": 120 ** (1 / 3)},
    "exponential, for a second-order decay": {"b": 1, "A": 30},
    "exponential, with a bump": {"A": 30, "k": 5},
    "exponential, on a curved baseline": {"A": 30, "k": 8},
    "logistic, for a Gompertz curve": {"kappa": 30},
    "logistic, with a late decline": {"r": 15, "kappa": 30},
}


def improved(model: Any, data: Any, **options: Any) -> tuple[lagfit.Improvement, float]:
    result = lagfit.fit(model, data, method="quick", **options)
    began = time.process_time()
    return lagfit.improve(result), time.process_time() - began


def of_right_model(name: str, index: int) -> dict[str, Any]:
    setting = SETTINGS[name]
    found, seconds = improved(SIGNALS[setting.signal].model, setting.series(index))
    return {"setting": name, "supported": bool(found.table()["supported"].any()), "CPU": seconds}


def of_fault(name: str, index: int) -> dict[str, Any]:
    found, seconds = improved(FAULTS[name][0], wrong_models.series(name, index, FAULTS))
    changes, truth = found.table().query("supported"), pd.Series(GENERATING[name])
    ranges = found.ranges().loc[truth.index]
    lower, upper = (ranges[f"range_{end}"].fillna(ranges[end]) for end in ("lower", "upper"))
    return {
        "model": name,
        "best": changes.index[0] if len(changes) else "none",
        "removes": float(max(changes["removes"], default=0)),
        "interval": truth.between(ranges["lower"], ranges["upper"]).tolist(),
        "range": truth.between(lower, upper).tolist(),
        "CPU": seconds,
    }


def indices_of(setting: Setting, count: int, first: int) -> list[int]:
    """Windows from all through a recording, or seeds."""
    if isinstance(setting.noise, str):
        windows = len(real_noise.windows(setting.noise))
        return sorted({int((i + 0.5) * windows / count) for i in range(count)})
    return list(range(first, first + count))


def right_table(results: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "noise": SETTINGS[name].label if name in SETTINGS else name,
            "points": f"{SETTINGS[name].points:,}" if name in SETTINGS else "",
            "series": len(rows),
            "with a supported change": rows["supported"].sum(),
            "CPU s": f"{rows['CPU'].median():.1f}",
        }
        for name, rows in [*results.groupby("setting", sort=False), ("all", results)]
    )


def fault_table(results: pd.DataFrame) -> pd.DataFrame:
    def held(rows: pd.DataFrame, key: str) -> str:
        every = np.concatenate(rows[key].tolist())
        return f"{every.sum()} of {len(every)}"

    listed = results["model"].isin(wrong_models.PLAIN)
    groups = []
    for title, part in [("all plain faults", results[listed]), ("all others", results[~listed])]:
        groups += [*part.groupby("model", sort=False), (title, part)] if len(part) else []
    return pd.DataFrame(
        {
            "model": name,
            "best change": ", ".join(f"`{x}`" for x in rows["best"].unique()) * (name in FAULTS),
            "removes 80%": f"{(rows['removes'] >= MENDED).sum()} of {len(rows)}",
            "interval holds": held(rows, "interval"),
            "range holds": held(rows, "range"),
        }
        for name, rows in groups
    )


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    first, count = FIRST * (not arguments.tuning), arguments.replicates
    right = [(s.name, i) for s in RIGHT for i in indices_of(s, count or SERIES_OF_NOISE, first)]
    faults = [(name, first + i) for name in FAULTS for i in range(count or SERIES_OF_FAULT)]
    studies: list[tuple[str, Callable[..., Any], list[tuple[str, int]], Callable[..., Any]]] = [
        ("improve-right", of_right_model, right, right_table),
        ("improve-wrong", of_fault, faults, fault_table),
    ]
    for kind, work, tasks, table in studies:
        if tasks := [task for task in tasks if arguments.only in f"{kind} {task[0]}"]:
            results = resumable(RESULTS / "calibration" / f"{kind}.jsonl", work, tasks)
            publish(f"calibration/{kind}.md", table(results), is_whole(arguments))
