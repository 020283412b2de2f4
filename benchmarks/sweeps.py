"""A test that needs no known truth: repeated real measurements should scatter as they claim."""

from typing import Any

import numpy as np
import pandas as pd

import lagfit
from benchmarks.common import QUICK_FIT, RESULTS, publish, resumable
from benchmarks.real_noise import transients

CIRCUIT = "model_vc_step.abf"  # a resistor and a capacitor, so one exponential is right
TRANSIENT = lagfit.Model(
    parameters={"b": "normal(0, 1000)", "A": "normal(0, 2000)", "tau": "lognormal(0, 2)"},
    outputs={"current": "b + A * exp(-t / tau)"},
)


def sweep(index: int) -> dict[str, Any]:
    time, currents = transients(CIRCUIT)
    result = lagfit.fit(TRANSIENT, (time, currents[index]), **QUICK_FIT)
    names = {"IID": "iid", "auto": result.selected}
    return {
        role: result.parameters(name)
        .loc["tau", ["median", "sd", "converged"]]
        .astype(float)
        .tolist()
        for role, name in names.items()
    }


if __name__ == "__main__":
    tasks = [(index,) for index in range(len(transients(CIRCUIT)[1]))]
    lines = []
    for role, rows in resumable(RESULTS / "calibration" / "sweeps.jsonl", sweep, tasks).items():
        tau, sd, converged = np.array(rows.tolist()).T
        scatter, claimed = tau.std(ddof=1), np.sqrt(np.mean(sd**2))
        lines.append(
            {
                "noise": role,
                "tau (ms)": f"{tau.mean():.4f}",
                "scatter": f"{scatter:.4f}",
                "reported sd": f"{claimed:.4f}",
                "ratio": f"{scatter / claimed:.2f}",
                "not converged": int(np.sum(converged == 0)),
            }
        )
    publish("calibration/sweeps.md", pd.DataFrame(lines))
