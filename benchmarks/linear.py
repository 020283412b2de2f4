"""Linear model files beside the built-in hERG model, Myokit, and any earlier commit."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lagfit
from benchmarks.commands import ROOT, checked_out
from benchmarks.common import publish
from benchmarks.linear_models import (
    HERG,
    RATES,
    SQUARE,
    STAIRCASE,
    TIMES,
    gradient_and_signal,
    markov,
)
from benchmarks.timing import least_seconds

STEPS = STAIRCASE[:, :2]  # Myokit's analytical simulation takes no ramps
_MMT = """[[model]]
c.C = 1
c.O = 0
c.I = 0
c.IC = 0
[c]
time = 0 bind time
V = 0 bind pace label membrane_potential
dot(C) = k2 * O + k4 * IC - (k1 + k3) * C
dot(O) = k1 * C + k4 * I - (k2 + k3) * O
dot(I) = k3 * O + k1 * IC - (k2 + k4) * I
dot(IC) = k3 * C + k2 * I - (k1 + k4) * IC
current = g_kr * O * (V + 0.08515)
"""


def measured_at(source: Path) -> dict[str, list[float]]:
    variables = os.environ | {"PYTHONPATH": f"{source / 'python'}{os.pathsep}{ROOT}"}
    command = [sys.executable, "-m", "benchmarks.linear_models"]
    return json.loads(
        subprocess.run(command, env=variables, check=True, stdout=subprocess.PIPE).stdout
    )


def beside_myokit() -> pd.DataFrame:
    """The four Markov states, with the staircase's ramps made steps."""
    import myokit
    from myokit.lib.markov import AnalyticalSimulation, LinearModel

    text = _MMT + "".join(f"{name} = {x}\n" for name, x in {**HERG.example, **RATES}.items())
    states = [f"c.{name}" for name in ("C", "O", "I", "IC")]
    parameters, protocol = [f"c.{name}" for name in HERG.example], myokit.Protocol()
    for (start, level), length in zip(STEPS, np.diff(STEPS[:, 0], append=15.4), strict=True):
        protocol.schedule(level, start, length)
    model = LinearModel(myokit.parse_model(text), states, parameters, "c.current")
    simulation, ours = AnalyticalSimulation(model, protocol), markov(SQUARE, STEPS)
    expected = lagfit.simulate(ours, {"sigma": 0}, times=TIMES)

    def current() -> np.ndarray:
        simulation.reset()
        simulation.set_parameters(list(HERG.example.values()))  # as a fit would, at each step
        return np.asarray(simulation.run(15.4, log_times=expected["time"].to_numpy())["c.current"])

    gap = np.abs(current() - expected["current"]).max() / expected["current"].abs().max()
    works = [*gradient_and_signal(ours, "ar1", times=TIMES), current]
    gradient, value, theirs = 1e3 * least_seconds(works)
    rows = [
        ["lagfit", f"{value:.1f}", f"{gradient:.1f}", "-"],
        ["Myokit, analytical", f"{theirs:.1f}", "it has none", f"{gap:.0e}"],
    ]
    return pd.DataFrame(rows, columns=["tool", "signal, ms", "gradient, ms", "gap over the peak"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    against = parser.parse_args().against
    with tempfile.TemporaryDirectory() as scratch:
        now, then = measured_at(ROOT), against and measured_at(checked_out(against, Path(scratch)))
    rows, built_in = [], next(iter(now.values()))[0]
    for name, (gradient, value) in now.items():
        over = "-" if "subjects" in name else f"{gradient / built_in:.1f}"
        rows.append(
            {"model": name, "signal, ms": f"{value:.1f}", "gradient, ms": f"{gradient:.1f}"}
        )
        rows[-1] |= {"over the built-in's": over}
        if then:
            print(f"{name}: {then[name][0] / gradient:.1f} times as fast as {against}")
    publish("benchmark/linear.md", pd.DataFrame(rows))
    publish("benchmark/myokit.md", beside_myokit())
