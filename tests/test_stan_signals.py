"""The signals of the shipped Stan programs, against SciPy and a finite-difference solver."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import stanli

import lagfit
import oracles
from lagfit.runtime.files import shipped

COOL = {
    "g_kr": 59538,
    "p1": 0.146,
    "p2": 55.5,
    "p3": 0.0219,
    "p4": 51.3,
    "p5": 141,
    "p6": 18.2,
    "p7": 8.02,
    "p8": 29.7,
}
WARM = {
    "g_kr": 83430,
    "p1": 7.74,
    "p2": 79.6,
    "p3": 0.0465,
    "p4": 58.9,
    "p5": 309,
    "p6": 21.4,
    "p7": 92.1,
    "p8": 17.3,
}
CELL = {"k0": 0.01, "e0": 0.214, "alpha": 0.53, "c_dl": 1.7e-5, "r_u": 0.0, "frequency": 9.015}


def signal(model, values, times, **settings):
    return (
        lagfit.simulate(model, {**values, "sigma": 0}, times=times, settings=settings)
        .iloc[:, 1]
        .to_numpy()
    )


@pytest.mark.parametrize("solver", ["rk45", "closed"])
@pytest.mark.parametrize(
    "time", [np.linspace(0, 20, 333), np.geomspace(0.01, 20, 50)], ids=["even", "uneven"]
)
@pytest.mark.parametrize("kappa", [1.2, 1e9])
def test_logistic(solver, time, kappa):
    ours = signal("logistic", {"r": 0.7, "kappa": kappa, "x0": kappa / 500}, time, solver=solver)
    np.testing.assert_allclose(ours, kappa / (1 + 499 * np.exp(-0.7 * time)), rtol=5e-6)


@pytest.mark.parametrize(
    ("n", "nudge", "even"), [(770_000, 0, 1), (770_000, 1e-8, 0), (9, 1e-4, 0)]
)
def test_times_rounded_as_in_a_file_still_count_as_even(n, nudge, even):
    time = np.round(np.linspace(0, 20, n), 10)
    time[5] += nudge
    code = """functions {
#include signals/exponentials.stan
}
data { int n; vector[n] t; }
transformed data { int even = evenly_spaced(t); }
parameters { real x; }
model { target += even * x; }"""
    data = {"n": n, "t": time}
    model = stanli.Model(stan_code=code, data=data, include_paths=str(shipped("stan")))
    assert model.log_prob_grad(np.ones(1))[0] == even


@pytest.mark.parametrize("solver", ["fast", "rk45"])
@pytest.mark.parametrize("values", [COOL, WARM], ids=["25C", "37C"])
@pytest.mark.parametrize("even", [True, False])
def test_herg_staircase(solver, values, even):
    time = (
        np.arange(15400) / 1000
        if even
        else np.sort(np.random.default_rng(0).uniform(0, 15.4, 9000))
    )
    segments = pd.read_csv(shipped("data", "protocols", "staircase.csv")).to_numpy() / 1000
    expected = oracles.herg_current(values, segments, time, -0.08515)
    assert (
        np.abs(signal("herg", values, time, solver=solver) - expected).max()
        < 1e-4 * np.abs(expected).max()
    )


@pytest.mark.parametrize("solver", ["fast", "rk45"])
def test_herg_with_a_users_protocol(solver, tmp_path):
    rows = np.array(
        [
            [0, 0.5, 0.02, 0.02],
            [0.5, 0.6, 0.04, -0.12],
            [0.6, 0.6001, 0, 0],
            [0.6001, 2, -0.12, 0.06],
        ]
    )
    path = tmp_path / "ramps.csv"
    pd.DataFrame(rows, columns=["start (s)", "end (s)", "from (V)", "to (V)"]).to_csv(
        path, index=False
    )
    time = np.arange(1, 3999, 2) / 2000
    expected = oracles.herg_current(WARM, rows - [0, 0, 0.004, 0.004], time, -0.09)
    ours = signal(
        "herg", WARM, time, solver=solver, protocol=str(path), e_k=-90, junction_potential=4
    )
    assert np.abs(ours - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize("r_u", [0.0, 1e-6, 1.0, 20.0, 200.0])
def test_voltammetry_against_finite_differences(r_u):
    values = CELL | {"r_u": r_u}
    time, expected = oracles.voltammetry_current(values, scan_rate=0.5, duration=2.4, steps=19200)
    time, expected = time[3::4], expected[3::4]
    error = signal("voltammetry", values, time, scan_rate=0.5) - expected
    settled = (time > 0.005) & (
        np.abs(time - 1.2) > 0.003
    )  # the oracle rings where the slope jumps
    assert np.abs(error[settled]).max() < 1e-3 * np.abs(expected).max()


def test_voltammetry_reversible_peak():
    values = CELL | {"k0": 1e4, "c_dl": 1e-15}
    current = signal("voltammetry", values, np.arange(1, 2400) / 400, amplitude=0)
    rate = 96485.3328959 * 0.08941 / (8.314459848 * 297)
    assert -current.min() / (
        1e6 * 96485.3328959 * 0.07 * 1e-6 * np.sqrt(7.2e-6 * rate)
    ) == pytest.approx(0.4463, abs=6e-5)


@pytest.mark.parametrize("r_u", [0.5, 200.0])
def test_voltammetry_is_second_order_in_time(r_u):
    time = np.arange(1, 301) * 0.008
    runs = [
        signal(
            "voltammetry", CELL | {"r_u": r_u}, time, scan_rate=0.5, refine=k, modes=30, sweeps=8
        )
        for k in (1, 2, 4)
    ]
    coarse, fine = (np.linalg.norm(a - b) for a, b in pairwise(runs))
    assert coarse / fine > 3.4
