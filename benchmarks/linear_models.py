"""Linear models as a user would write them, and the time of their gradients. The data is synthetic.

Run as a module, it prints the times. It imports little, so that it runs at earlier commits too.
"""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lagfit
from benchmarks.timing import Work, least_seconds
from lagfit.inference.embedded import Density, Signal
from lagfit.models.herg import MODEL as HERG
from lagfit.models.posterior import Posterior
from lagfit.noise.spec import parse_noise
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

TIMES = "0.0001:15.3999:77000"
PROTOCOLS = Path(__file__).parents[1] / "data" / "protocols"
STAIRCASE = pd.read_csv(PROTOCOLS / "staircase.csv").to_numpy()[:, [0, 2, 3]] / 1000
RATES = {
    "k1": "p1 * exp(p2 * V)",
    "k2": "p3 * exp(-p4 * V)",
    "k3": "p5 * exp(p6 * V)",
    "k4": "p7 * exp(-p8 * V)",
}


def channel(states: dict[str, Any], open_share: str, protocol: Any = STAIRCASE) -> lagfit.Model:
    return lagfit.Model(
        parameters={name: f"lognormal(log({value}), 1)" for name, value in HERG.example.items()},
        inputs={"V": {"table": protocol.tolist()}},
        expressions=RATES,
        states=states,
        outputs={"current": f"g_kr * {open_share} * (V + 0.08515)"},
    )


def markov(edges: list[tuple[str, str, str, str]], protocol: Any = STAIRCASE) -> lagfit.Model:
    """Each edge has two states, and its rates onward and back. All begin in the first state."""
    rates = dict.fromkeys((state for edge in edges for state in edge[:2]), "0")
    for a, b, onward, back in edges:
        rates[a] += f" + {back} * {b} - {onward} * {a}"
        rates[b] += f" + {onward} * {a} - {back} * {b}"
    states = {k: {"initial": str(int(k == edges[0][0])), "rate": v} for k, v in rates.items()}
    return channel(states, "O", protocol)


GATES = {
    "a": {"initial": "0", "rate": "k1 * (1 - a) - k2 * a"},
    "r": {"initial": "1", "rate": "k4 * (1 - r) - k3 * r"},
}
SQUARE = [
    ("C", "O", "k1", "k2"),
    ("O", "I", "k3", "k4"),
    ("C", "IC", "k3", "k4"),
    ("IC", "I", "k1", "k2"),
]
CHAIN = [(a, b, "k1", "k2") for a, b in pairwise(["C4", "C3", "C2", "C1", "O"])] + SQUARE[1:2]
COMPARTMENTS = lagfit.Model(
    parameters={
        "CL": "lognormal(log(2), 1)",
        "Q": "lognormal(log(3), 1)",
        "V1": {"prior": "lognormal(log(20), 1)", "per": "experiment"},
        "V2": "lognormal(log(40), 1)",
    },
    expressions={"flow": "Q * (central / V1 - tissue / V2)"},
    states={
        "central": {"initial": "0", "rate": "-CL / V1 * central - flow", "dose": "AMT"},
        "tissue": {"initial": "0", "rate": "flow"},
    },
    outputs={"DV": "central / V1"},
)


def dosing_design() -> pd.DataFrame:
    """Seven daily doses, with a profile after the first and the last, and a trough before each."""
    profile = np.array([0.5, 1, 2, 4, 8, 12])
    samples = [*profile, *(144 + profile), *np.arange(23.5, 168, 24)]
    rows = sorted([(24.0 * day, 100, 1) for day in range(7)] + [(t, 0, 0) for t in samples])
    one = pd.DataFrame(rows, columns=["TIME", "AMT", "EVID"])
    return pd.concat(one.assign(ID=subject) for subject in range(1, 51))


def gradient_and_signal(model: Any, noise: str, **design: Any) -> list[Work]:
    """A call for the log density's gradient, and one for the signal alone."""
    settings = {"mask": 0} if model == "herg" else {}
    data = lagfit.simulate(model, {"sigma": 0.01}, settings=settings, **design)
    problem = prepare(model, data, Options(settings=settings))
    density, signal = Density(Posterior(problem, (parse_noise(noise),))), Signal(problem)
    z = np.array([p.start_near(HERG.example.get(k, np.nan)) for k, p in problem.priors.items()])
    whole = np.append(z, [0.0, 0.5])
    assert np.isfinite(density(whole)[0])
    return [lambda: density(whole), lambda: signal(z)]


def measured() -> dict[str, list[float]]:
    channels = {
        "the built-in `herg`": "herg",
        "two gates": channel(GATES, "a * r"),
        "the same as four Markov states": markov(SQUARE),
        "a chain of six states": markov(CHAIN),
    }
    works = {name: gradient_and_signal(m, "ar1", times=TIMES) for name, m in channels.items()}
    works["two compartments, 50 subjects"] = gradient_and_signal(
        COMPARTMENTS, "car1", at=dosing_design()
    )
    milliseconds = 1e3 * least_seconds([work for pair in works.values() for work in pair])
    return dict(zip(works, milliseconds.reshape(-1, 2).tolist(), strict=True))


if __name__ == "__main__":
    print(json.dumps(measured()))
