"""A dosing study with a closed form, which several test files share."""

import io

import numpy as np
import pandas as pd

import lagfit

V, K = {"a": 8.0, "b": 10.0, "5 mg/kg": 14.0}, 0.2
TABLES = {
    "parameters": {
        "k": "loguniform(0.001, 10)",
        "V": {"prior": "lognormal(log(10), 1)", "per": "experiment"},
    },
    "states": {"amount": {"initial": "0", "rate": "-k * amount", "dose": "AMT"}},
    "outputs": {"DV": "amount / V"},
    "derived": {"half_life": "log(2) / k", "clearance": {"value": "k * V", "unit": "L/h"}},
}
MODEL = lagfit.Model(**TABLES)
# Each subject's doses, as time, amount and rate.
DOSES = {"a": [(0, 100, 0)], "b": [(0, 100, 0), (6, 50, 0)], "5 mg/kg": [(0, 200, 80), (8, 90, 0)]}


def amount(time, doses, k=K):
    total = 0.0
    for start, size, rate in doses:
        since = np.maximum(time - start, 0)
        if rate:
            on = np.minimum(since, size / rate)
            total = total + rate / k * (1 - np.exp(-k * on)) * np.exp(-k * (since - on))
        else:
            total = total + size * np.exp(-k * since) * (time >= start)
    return total


def study(sigma=0.1, rho=0.0, points=40, seed=0):
    """In NONMEM's layout, with each dose's row above any sample at its time."""
    rng, parts = np.random.default_rng(seed), []
    for i, (label, doses) in enumerate(DOSES.items()):
        time = 0.25 * np.arange(1, points + 1 + 4 * i)
        noise = rng.normal(size=len(time))
        noise[0] /= np.sqrt(1 - rho**2)
        for j in range(1, len(time)):
            noise[j] += rho * noise[j - 1]
        given = pd.DataFrame(doses, columns=["TIME", "AMT", "RATE"]).assign(DV=0.0, EVID=1, MDV=1)
        seen = pd.DataFrame({"TIME": time, "DV": amount(time, doses) / V[label] + sigma * noise})
        rows = pd.concat([given, seen]).fillna(0).sort_values("TIME", kind="stable")
        parts.append(rows.assign(ID=label))
    return pd.concat(parts, ignore_index=True)


def table_of(rows):
    """From lines of CSV that are parted by spaces."""
    return pd.read_csv(io.StringIO("\n".join(rows.split())))


def one_compartment(states=None, outputs=None, **tables):
    """By default dA/dt = -0.1 A, and A takes AMT."""
    return lagfit.Model(
        parameters={"k": {"prior": "lognormal(0, 1)", "start": 0.1}},
        states=states or {"A": {"initial": "0", "rate": "-k * A", "dose": "AMT"}},
        outputs=outputs or {"DV": "A"},
        **tables,
    )


def predicted(rows, states=None, **tables):
    """DV in the rows that are observations."""
    model = one_compartment(states, **tables)
    return lagfit.simulate(model, {"sigma": 0}, at=table_of(rows))["DV"].dropna().to_numpy()
