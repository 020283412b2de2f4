"""A first fit from one line: formulas, default priors, and the quick method."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.optimize import curve_fit

import lagfit
from benchmarks.common import real_folder
from nist import certified

DECAY, TIME = "b + A * exp(-t / tau)", np.linspace(0, 20, 120)
VALUES = 2 + 10 * np.exp(-TIME / 4) + np.random.default_rng(0).normal(0, 0.2, 120)


def decay(t, b, amplitude, tau):
    return b + amplitude * np.exp(-t / tau)


def quick(model=DECAY, data=(TIME, VALUES), **options):
    return lagfit.fit(model, data, method="quick", **options)


@pytest.mark.parametrize("method", ["quick", "auto"])
def test_a_formula_gets_the_fit_and_the_errors_of_least_squares(method, cli, tmp_path):
    pd.DataFrame({"time": TIME, "signal": VALUES}).to_csv(tmp_path / "data.csv", index=False)
    arguments = [DECAY, tmp_path / "data.csv", "--method", method, "--out", tmp_path / "out"]
    status, printed, _ = cli("fit", *arguments, "--engine", "embedded")
    assert status == 0 and "default priors" in printed
    result, (best, covariance) = lagfit.load(tmp_path / "out"), curve_fit(decay, TIME, VALUES)
    errors, table = np.sqrt(np.diag(covariance)), result.table()
    assert (np.abs(list(result.summary["best_fit"].values()) - best) < errors / 50).all()
    widths = 2 * stats.t.ppf(0.975, 117) * errors
    np.testing.assert_allclose(table["iid_upper"] - table["iid_lower"], widths, rtol=0.1)
    np.testing.assert_allclose(result.predict([25])["median"], decay(25, *best), atol=0.02)
    assert (result.summary["method"] == "quick") == (method == "quick")


def test_six_points_get_students_intervals_and_a_warning():
    time, values = np.arange(6.0), np.array([1.1, 2.8, 5.3, 6.9, 9.2, 10.7])
    result, theirs = quick("a + b * t", (time, values)), stats.linregress(time, values)
    found = result.table().loc["b", ["iid_lower", "iid_upper"]].to_numpy(float) - theirs.slope
    np.testing.assert_allclose(found, stats.t.ppf([0.025, 0.975], 4) * theirs.stderr, rtol=0.1)
    assert "too_short" in result.flags


@pytest.mark.parametrize(("of_time", "of_value"), [(1e-9, 1e12), (86_400, -1e-15)])
def test_default_priors_change_with_the_units(of_time, of_value):
    columns = ["estimate", "lower", "upper"]
    plain, scaled = quick().table(), quick(data=(of_time * TIME, of_value * VALUES)).table()
    back = scaled[columns].div([of_value, of_value, of_time], axis=0)
    error = (np.sort(back, axis=1) - np.sort(plain[columns], axis=1)).T
    assert (np.abs(error) < 0.05 * (plain["upper"] - plain["lower"]).to_numpy()).all()


@pytest.mark.parametrize("formula", ["b + c + A * exp(-t / tau)", "b + c * A * exp(-t / tau)"])
def test_intervals_that_default_priors_set_are_called_so_and_spoil_no_other(formula):
    result = quick(formula)
    assert any("The priors set their intervals" in text for text in result.warnings)
    ours, plain = (
        x.table().loc["tau", ["lower", "upper"]].astype(float) for x in (result, quick())
    )
    np.testing.assert_allclose(ours, plain, atol=0.15 * np.ptp(plain))


def test_each_experiment_and_a_population_need_no_priors():
    rng, taus = np.random.default_rng(1), dict(zip("abcdef", [3, 3.5, 4, 4, 4.5, 5], strict=True))
    table = pd.concat(
        pd.DataFrame({"run": run, "time": TIME, "y": rng.normal(decay(TIME, 2, 10, tau), 0.05)})
        for run, tau in taus.items()
    )
    each = quick(data=table, experiment="run", per_experiment="tau").table()["estimate"]
    np.testing.assert_allclose([each[f"tau[{run}]"] for run in taus], [*taus.values()], rtol=0.02)
    typical = quick(data=table, experiment="run", population="tau").table().loc["tau"]
    assert typical["lower"] < stats.gmean([*taus.values()]) < typical["upper"] < 5.5


def test_numpys_spellings_and_the_exponential_integral():
    formula = "np.power(a, 2) * numpy.arctan(t) + np.maximum(t, pi) ** 2 / 9 + exp1(a * t)"
    time = np.geomspace(1e-6, 90, 80)
    found = lagfit.simulate(formula, {"a": 0.7, "sigma": 0}, times=time)["y"]
    expected = 0.49 * np.arctan(time) + np.maximum(time, np.pi) ** 2 / 9 + special.exp1(0.7 * time)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    alone = lagfit.simulate("exp1(a * t)", {"a": 0.7, "sigma": 0}, times=time)["y"]
    np.testing.assert_allclose(alone, special.exp1(0.7 * time), rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "said"),
    [
        ("exponental", "did you mean 'exponential'"),
        ("decay.toml", "decay.toml"),
        ("A * expp(-t)", "did you mean 'exp'"),
        ("A * exp * t", r"write exp\(...\)"),
        ("A * exp(-x / tau)", r'call the time t: "A \* exp\(-t / tau\)"'),
        ("2 * t", "no parameter to fit"),
        ("A * exp(-t", "the formula"),
    ],
)
def test_a_slip_is_not_taken_for_a_parameter(model, said):
    with pytest.raises(lagfit.InputError, match=said):
        quick(model)


@pytest.mark.real
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", ["Misra1a", "BoxBOD", "Eckerle4", "MGH10", "Rat43", "Hahn1"])
def test_nists_certified_values(name, start):
    problem = certified(real_folder() / "nist" / f"{name}.dat")
    result = quick(problem.formula, problem.data, start=problem.starts[start], draws=10)
    for key, value in problem.values.items():
        assert result.summary["best_fit"][key] == pytest.approx(value, abs=problem.errors[key] / 20)


def test_a_fit_imports_nothing_slow(tmp_path):
    script = (
        "import sys, lagfit; lagfit.fit('a + b * t', (range(9), [1, 3, 2, 5, 4, 7, 9, 8, 9]), "
        "sys.argv[1], method='quick'); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).split()
    assert "stanli" in loaded
    assert not {"scipy.stats", "scipy.signal", "arviz", "xarray", "matplotlib"} & {*loaded}
