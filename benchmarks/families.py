"""How often the corrected intervals hold the truth under a family, on synthetic counts and spikes.

The corrected fit is the same under every method, so this uses `quick`.
"""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import lagfit
from benchmarks.common import RESULTS, publish, resumable
from benchmarks.coverage import covered, is_whole, parser_for, score_over, width_over
from lagfit.numerics.arrays import Floats

SERIES, TUNING = 200, 10_000  # for each setting; and where the seeds for tuning begin
TIME = np.linspace(0, 30, 300)
DECAY = "b + A * exp(-t / tau)", {"b": 5.0, "A": 100.0, "tau": 5.0}
PEAK = "A * exp(-((t - m) / w)^2 / 2)", {"A": 20.0, "m": 10.0, "w": 2.0}
Draw = Callable[[np.random.Generator, Floats], Floats]


def _wandering(rng: np.random.Generator, mean: Floats) -> Floats:
    """The rate's log is AR(1), with a correlation of 0.9 and a standard deviation of 0.2."""
    logs = lfilter([0.2 * np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=len(mean) + 100))[100:]
    return rng.poisson(mean * np.exp(logs - 0.2**2 / 2))


def _normal(rng: np.random.Generator, mean: Floats) -> Floats:
    return mean + rng.normal(0, 2, len(mean))


def _spiked(rng: np.random.Generator, mean: Floats) -> Floats:
    """One value in twenty is raised by 10 to 50 standard deviations."""
    return _normal(rng, mean) + (rng.random(len(mean)) < 0.05) * rng.uniform(20, 100, len(mean))


def _overdispersed(rng: np.random.Generator, mean: Floats) -> Floats:
    return rng.negative_binomial(5, 5 / (5 + mean))


SETTINGS: dict[str, tuple[tuple[str, dict[str, float]], str, Draw]] = {
    "independent counts": (DECAY, "poisson", np.random.Generator.poisson),
    "independent counts, mostly 0": (PEAK, "poisson", np.random.Generator.poisson),
    "independent counts, dispersion 0.2": (DECAY, "negative_binomial", _overdispersed),
    "counts whose rate wanders": (DECAY, "poisson", _wandering),
    "5% of spikes": (DECAY, "student_t", _spiked),
}


def replicate(name: str, index: int) -> dict[str, Any]:
    (formula, truth), family, draw = SETTINGS[name]
    mean = lagfit.simulate(formula, {**truth, "sigma": 0}, times=TIME)["y"].to_numpy()

    def errors(how: Draw, **given: Any) -> dict[str, Any]:
        values = how(np.random.default_rng([zlib.crc32(name.encode()), index]), mean).astype(float)
        table = lagfit.fit(formula, (TIME, values), method="quick", **given).table().loc[[*truth]]
        return {
            role: table[[f"{prefix}lower", "estimate", f"{prefix}upper"]]
            .sub(truth, axis=0)
            .values.tolist()
            for role, prefix in [("iid", "iid_"), ("corrected", "")]
        }

    found = errors(draw, family=family)
    against = errors(_normal)["corrected"] if draw is _spiked else found["iid"]
    return {"setting": name, **found, "against": against}


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    indices = TUNING * arguments.tuning + np.arange(arguments.replicates or SERIES)
    tasks = [(name, int(i)) for i in indices for name in SETTINGS if arguments.only in name]
    results = resumable(RESULTS / "calibration" / "families.jsonl", replicate, tasks)
    lines = [
        {
            "data": name,
            "family": f"`{SETTINGS[str(name)][1]}`",
            "series": len(rows),
            "IID": covered(rows, "iid"),
            "corrected": covered(rows, "corrected"),
            "width / yardstick": width_over(rows, "corrected", "against"),
            "score / yardstick": score_over(rows, "corrected", "against"),
        }
        for name, rows in results.groupby("setting", sort=False)
    ]
    publish("calibration/families.md", pd.DataFrame(lines), is_whole(arguments))
