"""An instrument's response and counts over an interval, against closed forms and NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import lagfit
from benchmarks.common import real_folder
from lagfit.inference.curves import Curves
from lagfit.inference.embedded import Density, Signal
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

TRUTH = {"A": 100.0, "tau": 2.0, "s": 0.13, "w": 0.4, "dark": 3.0}
PRIORS = {name: f"lognormal(log({value}), 1)" for name, value in TRUTH.items()}
TIME = np.arange(300) * 0.05
PULSE = 700 * stats.skewnorm.pdf(TIME, 3, 2, 0.4)
RESPONSES = {
    "column": {"column": "irf", "shift": "s"},
    "width": {"width": "w", "shift": "s"},
    "lag": {"lag": "w"},
}


def model_of(kind, solved=False, **more):
    used = ["A", "tau", "dark", *(x for x in RESPONSES[kind].values() if x != "irf")]
    output = {"value": "x" if solved else "A * exp(-t / tau)", "background": "dark", **more}
    return lagfit.Model(
        parameters={name: {"prior": PRIORS[name], "start": TRUTH[name]} for name in used},
        states={"x": {"initial": "A", "rate": "-x / tau"}} if solved else {},
        outputs={"y": output | {"response": RESPONSES[kind]}},
    )


def expected(kind, time, A, tau, dark, s=0, w=0):
    if kind == "width":
        return dark + A * tau * stats.exponnorm.pdf(time, tau / w, s, w)
    if kind == "lag":
        since = np.maximum(time, 0)
        return dark + A * tau / (tau - w) * (np.exp(-since / tau) - np.exp(-since / w))
    lags = np.arange(900) * 0.05
    decay = A * np.exp(-lags / tau) * np.where(lags > 0, 1, 0.5)
    seen = np.convolve(np.interp(lags - s, TIME, PULSE / PULSE.sum(), 0, 0), decay)[:900]
    return dark + np.interp(time, lags, seen)


def table_of(kind, noise=0.0):
    time = TIME if kind == "column" else TIME - 2.02
    y = expected(kind, time, **TRUTH) + np.random.default_rng(0).normal(0, noise, 300)
    return pd.DataFrame({"time": time, "y": y, "irf": PULSE})


@pytest.mark.parametrize("solved", [False, True], ids=["formula", "ODE"])
@pytest.mark.parametrize("kind", RESPONSES)
def test_a_response_is_right_whichever_rows_are_kept(kind, solved):
    table, model = table_of(kind), model_of(kind, solved)
    table.loc[[0, 45, 46, 47, 200], "y"] = np.nan
    point = np.array([TRUTH[name] for name in model.parameters])
    for options in [{}, {"every": 7}, {"window": "4:9"}, {"exclude": "2:3"}]:
        problem = prepare(model, table, Options(value="y", **options))
        np.testing.assert_allclose(Signal.of_values(problem)(point), problem.observed, atol=3e-3)


@pytest.mark.parametrize("kind", ["column", "width"])
def test_the_search_and_the_gradient_agree_with_stans_signal(kind):
    runs = [table_of(kind, 1)[:n].assign(run=f"r{n}") for n in (300, 170)]
    problem = prepare(
        model := model_of(kind), pd.concat(runs), Options(experiment="run", value="y")
    )
    signal, rng = Signal.of_values(problem), np.random.default_rng(1)
    for shift in (-0.62, 0.0, 0.33):
        values = {k: TRUTH[k] * rng.uniform(0.5, 2) for k in model.parameters} | {"s": shift}
        in_numpy = Curves(model, problem)(
            {k: np.array([x]) for k, x in values.items()}, np.arange(470)
        )
        np.testing.assert_allclose(in_numpy, signal(np.array([*values.values()])), atol=1e-8)
        if kind == "width" or shift >= 0:
            np.testing.assert_allclose(
                in_numpy[:300], expected(kind, runs[0]["time"], **values), atol=0.01
            )
    density = Density(posterior := Posterior.iid(problem))
    z = np.array([prior.centre + 0.01 for prior in posterior.priors])
    slopes = [(density(z + d)[0] - density(z - d)[0]) / 2e-6 for d in 1e-6 * np.eye(len(z))]
    np.testing.assert_allclose(density(z)[1], slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", RESPONSES)
def test_a_stored_fit_is_that_of_least_squares_and_predicts_at_any_time(kind, tmp_path):
    table, model = table_of(kind, 0.3), model_of(kind)
    names = list(model.parameters)
    plain = lagfit.Model(parameters={k: {} for k in names}, outputs=model.tables["outputs"])
    lagfit.fit(plain, table, tmp_path, value="y", method="quick", start={"tau": 3})
    result = lagfit.load(tmp_path)
    best = result.summary["best_fit"]
    theirs = least_squares(
        lambda x: expected(kind, table["time"], **dict(zip(names, x, strict=True))) - table["y"],
        [TRUTH[name] for name in names],
    )
    np.testing.assert_allclose([best[name] for name in names], theirs.x, rtol=1e-3)
    for times in ([0.11], [-1.0, 2.333, 2.4, 19.0]):
        found = result.predict(times)["median"]
        np.testing.assert_allclose(found, expected(kind, np.array(times), **best), atol=0.05)


def test_simulation_takes_the_response_from_a_table():
    found = lagfit.simulate(
        model_of("column"), {"sigma": 0}, at=table_of("column")[["time", "irf"]]
    )
    np.testing.assert_allclose(found["y"], table_of("column")["y"], atol=1e-8)
    np.testing.assert_allclose(found["irf"], PULSE)


@pytest.mark.real
def test_a_real_lifetime_has_the_references_values():
    value = "a1 * exp(-t * 0.02743484 / tau1) + a2 * exp(-t * 0.02743484 / tau2)"
    start = {"a1": 3000, "a2": 9000, "tau1": 1, "tau2": 5, "dark": 5}
    model = lagfit.Model(
        parameters={k: f"lognormal(log({x}), 2)" for k, x in start.items()} | {"s": "normal(0, 9)"},
        outputs={
            "counts": {"value": value, "family": "poisson", "background": "dark"}
            | {"response": {"column": "irf", "shift": "s"}}
        },
    )
    files = {"counts": real_folder() / "lifetime.txt", "irf": real_folder() / "lifetime_irf.txt"}
    best = lagfit.fit(model, files, window="956:2455", method="quick", draws=10).summary["best_fit"]
    assert best["tau1"] == pytest.approx(1.326, abs=0.027 / 3)
    assert best["tau2"] == pytest.approx(4.074, abs=0.012 / 3)
    assert best["s"] * 0.02743484 == pytest.approx(0.101, abs=0.001)
    assert best["dark"] == pytest.approx(2.6, abs=0.05)


def outbreak(gained=True):
    return lagfit.Model(
        parameters={"beta": "lognormal(log(0.5), 0.5)"},
        states={
            "S": {"initial": "990", "rate": "-beta * S * I / 1000"},
            "I": {"initial": "10", "rate": "beta * S * I / 1000 - I / 5"},
        },
        outputs={"cases": {"value": "-S", "gained": gained, "family": "poisson"}},
    )


def infected_between(begin, end, start=0.0, beta=0.5):
    def rates(_, x):
        return [-beta * x[0] * x[1] / 1000, beta * x[0] * x[1] / 1000 - x[1] / 5]

    path = solve_ivp(rates, (start, 99), [990, 10], rtol=1e-10, atol=1e-10, dense_output=True).sol
    return path(begin)[0] - path(end)[0]


@pytest.mark.parametrize(
    ("gained", "days", "missing", "options", "spans", "start"),
    [
        (True, np.arange(1, 41), [], {}, 1, 0),
        (True, np.arange(0, 41), [], {}, 1, -1),
        (True, np.arange(1, 41), [5, 6, 20], {}, 1, 0),
        (True, np.arange(1, 41), [], {"every": 3, "window": "7:"}, 1, 0),
        (True, np.arange(1, 41), [], {"exclude": "10:14"}, 1, 0),
        (True, np.arange(1, 50), [i for i in range(49) if i % 7 != 6], {}, 7, 0),
        (True, np.array([2, 4, 5, 8, 12, 24, 30]), [], {}, [2, 2, 1, 3, 4, 12, 6], 0),
        (1, np.array([2, 4, 5, 8, 12, 24, 30]), [], {}, 1, 0),
    ],
)
def test_a_gain_is_over_the_tables_own_intervals(gained, days, missing, options, spans, start):
    table = pd.DataFrame({"day": days, "cases": 1.0 + np.arange(len(days)) % 4})
    table.loc[missing, "cases"] = np.nan
    problem = prepare(outbreak(gained), table, Options(**options))
    found = Signal.of_values(problem)(np.array([0.5]))
    np.testing.assert_allclose(
        found, infected_between(problem.times - spans, problem.times, start), 1e-3
    )


def test_a_forecast_of_daily_cases_is_of_one_day_at_any_times(tmp_path):
    data = lagfit.simulate(outbreak(), times=range(1, 21))
    lagfit.fit(outbreak(), data, tmp_path, method="quick", every=2)
    result, days = lagfit.load(tmp_path), np.array([7, 21, 28, 35])
    best = result.summary["best_fit"]["beta"]
    assert best == pytest.approx(0.5, abs=0.03)
    found = result.predict(days)["median"]
    np.testing.assert_allclose(found, infected_between(days - 1, days, beta=best), rtol=0.01)


@pytest.mark.parametrize(
    ("output", "said"),
    [
        ({"response": {"lag": "a", "width": "a"}}, "needs just one of"),
        ({"response": {"lag": "a", "shift": "a"}}, "shift cannot go with a lag"),
        ({"response": {"width": "a * t"}}, "width uses 't', which varies"),
        ({"response": {"colum": "irf"}}, "did you mean 'column'"),
        ({"response": {"lag": "a"}, "gained": True}, "both gained and a response"),
        ({"gained": -1}, "give true, or a positive interval"),
        ({"response": "nothing"}, "does not sum to a positive number"),
        ({"response": "uneven"}, "needs evenly spaced times"),
    ],
)
def test_a_bad_response_is_refused_with_its_cause(output, said):
    table = table_of("column", 1).assign(nothing=0.0, uneven=np.nan)
    table.loc[[0, 7, 18, 23, 60, 131], "uneven"] = 1
    with pytest.raises(lagfit.InputError, match=said):
        model = lagfit.Model(
            parameters={"a": "normal(1, 1)"}, outputs={"y": {"value": "a", **output}}
        )
        lagfit.fit(model, table, value="y")
