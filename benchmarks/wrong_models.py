"""How often a plainly wrong model is named as such. The data are synthetic."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import lagfit
from benchmarks.common import QUICK_FIT, RESULTS, publish, resumable
from benchmarks.coverage import flagged, parser_for
from benchmarks.settings import DECAY, FIRST, WIDE, decay, two_timescales, unit_ar1
from lagfit.arrays import Floats

TO_ZERO = lagfit.Model(parameters={k: WIDE[k] for k in "Ak"}, outputs={"y": "A * exp(-k * t)"})
NOISE = 0.3  # about a hundredth of each curve's range
POINTS = (100, 400)


def _rise(t: Floats, middle: float = 0.4, rate: float = 15) -> Floats:
    return 30 * expit(rate * (t - middle))


# The model that is fitted, and the real curve of each replicate, on times from 0 to 1.
WRONG: dict[str, tuple[Any, Callable[[Floats], list[Floats]]]] = {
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


def series(name: str, index: int) -> pd.DataFrame:
    """The noise is in turn independent, AR(1) and on two timescales."""
    rng, time = np.random.default_rng([index, *name.encode()]), np.linspace(0, 1, POINTS[index % 2])
    parts = []
    for i, curve in enumerate(WRONG[name][1](time)):
        noises = [unit_ar1(rho, len(time), rng) for rho in (0, 0.7)]
        noise = [*noises, two_timescales(time, curve, rng)][index % 3]
        parts.append(pd.DataFrame({"time": time, "y": curve + NOISE * noise, "replicate": i}))
    return pd.concat(parts)


def replicate(name: str, index: int) -> dict[str, Any]:
    result = lagfit.fit(WRONG[name][0], series(name, index), seed=index, **QUICK_FIT)
    return {"model": name, "flags": result.flags, "warnings": result.warnings}


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    first, names = FIRST * (not arguments.tuning), [k for k in WRONG if arguments.only in k]
    tasks = [(name, first + i) for i in range(arguments.replicates or 6) for name in names]
    results = resumable(RESULTS / "calibration" / "wrong.jsonl", replicate, tasks)
    lines = [
        {"model": name, "series": len(rows), "called misfit": flagged(rows, "model_misfit")}
        for name, rows in [*results.groupby("model", sort=False), ("all", results)]
    ]
    publish("calibration/wrong.md", pd.DataFrame(lines))
