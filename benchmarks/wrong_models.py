"""Wrong models, on synthetic data: whether the intervals hold the closest curve's parameters.

The closest curve is SciPy's least-squares fit to the real curve, without noise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit
from scipy.special import expit

import lagfit
from benchmarks.common import QUICK_FIT, RESULTS, publish, resumable
from benchmarks.coverage import (
    covered,
    errors,
    flagged,
    is_whole,
    parser_for,
    score_over,
    width_over,
)
from benchmarks.settings import DECAY, FIRST, WIDE, decay, two_timescales, unit_ar1
from lagfit.numerics.arrays import Floats

TO_ZERO = lagfit.Model(parameters={k: WIDE[k] for k in "Ak"}, outputs={"y": "A * exp(-k * t)"})
NOISE = 0.3  # about a hundredth of each curve's range
POINTS = (100, 400)


def _rise(t: Floats, middle: float = 0.4, rate: float = 15) -> Floats:
    return 30 * expit(rate * (t - middle))


# The model that is fitted, and the real curve of each replicate, on times from 0 to 1.
Faults = dict[str, tuple[Any, Callable[[Floats], list[Floats]]]]
PLAIN: Faults = {
    "logistic, on a baseline": ("logistic", lambda t: [10 + _rise(t)]),
    "logistic, for growth and lysis": ("logistic", lambda t: [_rise(t) - 0.7 * _rise(t, 0.7)]),
    "logistic, for two phases": (
        "logistic",
        lambda t: [(_rise(t, 0.2, 30) + _rise(t, 0.7, 30)) / 2],
    ),
    "logistic, with evaporation": ("logistic", lambda t: [_rise(t, 0.3) * (1 + 0.5 * t)]),
    "one exponential, for two": (DECAY, lambda t: [decay(t, 0, 18, 30) + decay(t, 0, 12, 2)]),
    "exponential, without its offset": (TO_ZERO, lambda t: [decay(t, 6, 30, 8)]),
    "exponential, for a damped oscillation": (
        DECAY,
        lambda t: [decay(t, 0, 30, 4) * np.cos(12 * t)],
    ),
    "exponential, for a delayed fall": (DECAY, lambda t: [30 - _rise(t, 0.3)]),
    "exponential, with a step in the baseline": (DECAY, lambda t: [decay(t, 5 * (t > 0.6), 30, 5)]),
    "one rate, for replicates that differ": (
        DECAY,
        lambda t: [decay(t, 1, 30, k) for k in (3, 5, 8)],
    ),
}
SLIGHT: Faults = {
    "exponential, with a small fast phase": (
        DECAY,
        lambda t: [decay(t, 1, 28, 5) + decay(t, 0, 2, 25)],
    ),
    "exponential, with a small slow phase": (
        DECAY,
        lambda t: [decay(t, 1, 25, 7) + decay(t, 0, 5, 2)],
    ),
    "exponential, for a stretched one": (DECAY, lambda t: [decay(t**0.9, 1, 30, 5)]),
    "exponential, on a drift": (DECAY, lambda t: [decay(t, 1.5 * t, 30, 5)]),
    "exponential, through a saturating detector": (
        DECAY,
        lambda t: [50 * np.tanh(decay(t, 1, 30, 5) / 50)],
    ),
    "exponential, with a ripple": (DECAY, lambda t: [decay(t, 0.3 * np.sin(20 * t), 30, 5)]),
    "exponential, after a short mixing time": (
        DECAY,
        lambda t: [decay(t, 1, 30, 5) - decay(t, 0, 3, 40)],
    ),
    "logistic, for a Richards curve": ("logistic", lambda t: [30 * (_rise(t, 0.35) / 30) ** 1.6]),
    "logistic, with a slow decline": ("logistic", lambda t: [_rise(t) * (1 - 0.08 * t)]),
    "logistic, on a small baseline": ("logistic", lambda t: [0.4 + _rise(t)]),
}
WRONG = PLAIN | SLIGHT


def logistic(t: Floats, r: float, kappa: float, x0: float) -> Floats:
    return kappa / (1 + (kappa / x0 - 1) * np.exp(-r * t))


def closest(name: str, time: Floats) -> dict[str, float]:
    model, real = WRONG[name]
    function, start = decay, {"b": 1, "A": 30, "k": 5}
    if model == "logistic":
        function, start = logistic, {"r": 10, "kappa": 30, "x0": 1}
    elif model is TO_ZERO:
        function, start = (lambda t, A, k: decay(t, 0, A, k)), {"A": 30, "k": 5}
    mean = np.mean(real(time), axis=0)
    found = curve_fit(function, time, mean, list(start.values()), maxfev=10_000)[0]
    return dict(zip(start, found, strict=True))


def series(name: str, index: int, faults: Faults = WRONG) -> pd.DataFrame:
    """The noise is in turn independent, AR(1) and on two timescales; and every other six, quiet."""
    rng, time = np.random.default_rng([index, *name.encode()]), np.linspace(0, 1, POINTS[index % 2])
    parts, size = [], NOISE / (1, 5)[index // 6 % 2]
    for i, curve in enumerate(faults[name][1](time)):
        noises = [unit_ar1(rho, len(time), rng) for rho in (0, 0.7)]
        noise = [*noises, two_timescales(time, curve, rng)][index % 3]
        parts.append(pd.DataFrame({"time": time, "y": curve + size * noise, "replicate": i}))
    return pd.concat(parts)


def replicate(name: str, index: int) -> dict[str, Any]:
    data = series(name, index)
    summary = lagfit.fit(WRONG[name][0], data, seed=index, **QUICK_FIT).summary
    truth, fits = closest(name, np.unique(data["time"])), summary["fits"]
    return {
        "model": name,
        "flags": summary["flags"],
        "anchored": summary["selected"] == "anchored",
        "misfit": max(each["over_range"] for each in summary["misfit"].values()),
        "iid": errors(fits["iid"], truth, truth),
        "auto": errors(fits[summary["selected"]], truth, truth),
    }


def table(results: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "model": name,
            "series": len(rows),
            "misfit / range": f"{rows['misfit'].median():.1%}",
            "called misfit": flagged(rows, "model_misfit"),
            "anchored": f"{rows['anchored'].mean():.0%}",
            "IID": covered(rows, "iid"),
            "auto": covered(rows, "auto"),
            "width / IID": width_over(rows, "auto", "iid"),
            "score / IID": score_over(rows, "auto", "iid", by="model"),
        }
        for name, rows in [*results.groupby("model", sort=False), ("all", results)]
    )


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    first = FIRST * (not arguments.tuning)
    for kind, faults, count in [("slight", SLIGHT, 12), ("wrong", PLAIN, 6)]:
        names = [name for name in faults if arguments.only in f"{kind} {name}"]
        tasks = [(name, first + i) for i in range(arguments.replicates or count) for name in names]
        if tasks:
            results = resumable(RESULTS / "calibration" / f"{kind}.jsonl", replicate, tasks)
            publish(f"calibration/{kind}.md", table(results), is_whole(arguments))
