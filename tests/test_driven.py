"""Linear models under ramps and measured inputs, against SciPy from each change to the next."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lsim

import lagfit
from cases import QUICK
from lagfit.inference.embedded import Density, Signal
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare
from test_cmdstan import assert_same_density

EVEN = 0.137 + 0.05 * np.arange(150)
TIMES = {
    "even": EVEN,
    "gaps": np.delete(EVEN, [3, 4, 50, 149]),
    "uneven": EVEN + np.random.default_rng(0).uniform(0, 0.04, 150),
    "few": EVEN[::15] ** 1.1,
}


def spring(between="linear", delay=True, v=None, x=None, time=None, valve="1", unit=1e20):
    """A damped spring whose anchor is u. Its speed is `unit` times as large as it should be."""
    late = {"delay": "theta"} if delay else {}
    return lagfit.Model(
        parameters={"w": "normal(3, 1)", "theta": "normal(0, 1)"},
        inputs={
            "on": {"table": [[2.01, 1], [4.01, 0]]},
            "u": {"column": "u", "between": between, **late},
        },
        states={
            "v": {
                "initial": "0",
                "rate": f"{unit} * (w^2 * (u - x) + on) - {valve} * v",
                **(v or {}),
            },
            "x": {"initial": "w", "rate": f"v / {unit}", **(x or {})},
        },
        outputs={"y": "x + u / 2 + 0 * theta"},
        time=time or {},
    )


def by_scipy(t, u, w, theta, between="linear", kick=np.inf, reset=np.inf, rest=False, valve=0):
    def seen(s):
        held = u[np.maximum(np.searchsorted(t, s - theta + 1e-12, "right") - 1, 0)]
        return np.interp(s - theta, t, u) if between == "linear" else held

    def rates(s, state, middle):
        on, anchor = 2.01 < middle < 4.01, seen(s if between == "linear" else middle)
        return [w**2 * (anchor - state[1]) + on - (1 + valve * on) * state[0], state[0]]

    edges = np.unique(np.clip([0, 2.01, 4.01, kick, reset, *t, *(t + theta)], 0, t[-1]))
    state, x = [0, seen(0) if rest else w], {}
    for a, b in pairwise(edges):
        state = solve_ivp(rates, (a, b), state, args=[(a + b) / 2], rtol=1e-10, atol=1e-12).y[:, -1]
        state = [state[0] + (b == kick), 0.5 if b == reset else state[1]]
        x[b] = state[1]
    return np.array([x[s] for s in t]) + seen(t) / 2


def bound(model, t):
    u, y = np.random.default_rng(1).normal(size=(2, len(t)))
    return prepare(model, pd.DataFrame({"time": t, "u": u, "y": y}), Options()), u


@pytest.mark.parametrize(
    ("times", "between", "delays"),
    [
        ("even", "linear", None),
        ("gaps", "hold", None),
        ("uneven", "linear", None),
        ("few", "linear", None),
        ("even", "linear", [0.013, 1.234, 40, -0.52, -40]),
        ("gaps", "hold", [0, 0.15, 1.234, -0.52]),
        ("uneven", "linear", [1.234, -0.52]),
        ("few", "linear", [1.234]),
    ],
)
def test_a_measured_input_is_followed_exactly(times, between, delays):
    t = TIMES[times]
    problem, u = bound(spring(between, bool(delays)), t)
    signal, density = Signal(problem), Density(Posterior.iid(problem))
    assert problem.solver is None or times == "uneven"  # where it is quicker for the rest
    error = 1e-5 if problem.solver else 1e-8
    for theta in delays or [0]:
        expected = by_scipy(t, u, 3, theta, between)
        np.testing.assert_allclose(signal(np.array([3.0, theta])), expected, atol=error)
    z = np.array([3, -0.52, 0.1])
    differences = [(density(z + h)[0] - density(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(density(z)[1], differences, rtol=1e-5, atol=1e3 * error)


@pytest.mark.parametrize(
    ("tables", "events"),
    [
        ({"v": {"dose": [[1, 1e20]]}, "x": {"reset": [[3, 0.5]]}}, {"kick": 1, "reset": 3}),
        (
            {"v": {"dose": [[1, 1e20]], "lag": "w / 2"}, "x": {"reset": [[3, 0.5]]}},
            {"kick": 2.5, "reset": 3},
        ),
        ({"time": {"steady_state": True}, "unit": 1}, {"rest": True}),
        ({"valve": "(1 + on)", "delay": False}, {"valve": 1}),
    ],
)
def test_a_measured_input_among_other_events(tables, events):
    problem, u = bound(spring(**tables), EVEN)
    theta = -0.52 * tables.get("delay", True)
    expected = by_scipy(EVEN, u, 3, theta, **events)
    np.testing.assert_allclose(Signal(problem)(np.array([3.0, theta])), expected, atol=1e-6)


def test_experiments_are_each_laid_out_in_their_own_way():
    rng = np.random.default_rng(2)
    runs = [
        pd.DataFrame(
            {"experiment": name, "time": t, "u": rng.normal(size=len(t)) * (name != "few")}
        )
        for name, t in TIMES.items()
    ]
    ours = lagfit.simulate(spring(), {"w": 3, "theta": 0.31, "sigma": 0}, at=pd.concat(runs))
    for _, run in ours.groupby("experiment"):
        expected = by_scipy(run["time"].to_numpy(), run["u"].to_numpy(), 3, 0.31)
        np.testing.assert_allclose(run["y"], expected, atol=1e-7)


@pytest.mark.cmdstan
def test_cmdstan_has_the_same_density():
    """Even times take one way through the program, and uneven ones the other."""
    rng = np.random.default_rng(3)
    runs = [
        pd.DataFrame({"experiment": k, "time": TIMES[k], "u": rng.normal(size=150), "y": TIMES[k]})
        for k in ("even", "uneven")
    ]
    model = spring(v={"dose": [[1, 1e20]], "lag": "w / 2"}, x={"reset": [[3, 0.5]]})
    assert_same_density(model, pd.concat(runs), "iid", start={"theta": 0.31})


@pytest.mark.long
def test_a_long_filter_with_a_dead_time_is_fitted_and_predicts_between_its_samples():
    model = lagfit.Model(
        parameters={"tau": "lognormal(-2, 1)", "theta": "lognormal(-3, 1)"},
        inputs={"u": {"column": "u", "between": "linear", "delay": "theta"}},
        states={"y": {"initial": "0", "rate": "(u - y) / tau"}},
        outputs={"out": "y"},
    )
    rng, t = np.random.default_rng(0), np.arange(3000) / 100
    u, fine = np.append(0, np.cumsum(rng.normal(0, 0.1, 2999))), np.arange(11997) / 400
    clean = lsim(([1], [0.2, 1]), np.interp(fine - 0.0325, t, u), fine)[1]
    data = pd.DataFrame({"time": t, "u": u, "out": clean[::4] + rng.normal(0, 0.01, 3000)})
    result = lagfit.fit(model, data, noise="iid", **QUICK)
    found = result.parameters().loc[["tau", "theta"]]
    assert (np.abs(found["median"] - [0.2, 0.0325]) < 4 * found["sd"]).all()
    assert (found["sd"] < 1e-3).all()
    band = result.predict([1.0025, 7.777, 20.1])
    np.testing.assert_allclose(band["median"], np.interp(band["time"], fine, clean), atol=3e-3)
