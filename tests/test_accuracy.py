"""Solutions in extreme units and at extreme rates, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import lagfit
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.embedded import Signal
from lagfit.runtime.progress import silent
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

T = np.linspace(0.1, 10, 100)
K = {"k": "lognormal(-1, 1)"}


def simulated(states, output, **tables):
    model = lagfit.Model(parameters=K, states=states, outputs={"y": output}, **tables)
    return lagfit.simulate(model, {"k": 0.2, "sigma": 0}, times=T)["y"]


def absorbed(ka, t):
    return ka / (ka - 0.2) * (np.exp(-0.2 * t) - np.exp(-ka * t))


def gut_and_blood(ka, conversion=1.0, **dosing):
    return {
        "gut": {"initial": "0" if dosing else "1", "rate": f"-{ka} * gut", **dosing},
        "x": {"initial": "0", "rate": f"{conversion} * {ka} * gut - k * x"},
    }


@pytest.mark.parametrize("conversion", [1e-15, 1e9, 6e23])
def test_a_conversion_between_states(conversion):
    ours = simulated(gut_and_blood(0.5, conversion), "x")
    np.testing.assert_allclose(ours, conversion * absorbed(0.5, T), rtol=1e-11)


def test_a_conversion_after_a_lag():
    ours = simulated(gut_and_blood(0.5, 6e23, dose=[[0, 1]], lag="k / 4"), "x")
    np.testing.assert_allclose(ours, 6e23 * absorbed(0.5, T - 0.05), rtol=1e-7)


def test_a_vast_inflow_leaves_a_small_state_alone():
    states = gut_and_blood(0.5)
    states["x"]["rate"] += " + 1e24"
    np.testing.assert_allclose(simulated(states, "x"), 5e24 * -np.expm1(-0.2 * T), rtol=1e-11)
    np.testing.assert_allclose(simulated(states, "gut + 0 * k"), np.exp(-0.5 * T), rtol=1e-11)


@pytest.mark.parametrize("ka", [1e13, 1e20])
def test_rates_too_far_apart_for_the_exact_solution_go_to_the_solver(ka):
    np.testing.assert_allclose(simulated(gut_and_blood(ka), "x"), absorbed(ka, T), rtol=1e-5)


def fitted(states, output, clean):
    model = lagfit.Model(parameters=K, states=states, outputs={"y": output})
    y = clean + 1e-3 * np.random.default_rng(0).normal(size=len(T))
    curve = fit_accurately(prepare(model, (T, y), Options()), np.random.default_rng(0), silent)
    assert np.exp(curve.z[0]) == pytest.approx(0.2, rel=2e-3)
    np.testing.assert_allclose(Signal(curve.problem)(np.log([0.2])), clean, atol=1e-5)
    return curve.problem


def test_a_fit_checks_its_exact_solution():
    assert fitted(gut_and_blood(1e3), "x", absorbed(1e3, T)).solver is None
    problem = fitted(gut_and_blood(1e15), "x", absorbed(1e15, T))
    assert problem.solver.method == problem.recipe.settings["method"] == "bdf"
    assert any("exact solution would lose" in note for note in problem.notes)


@pytest.mark.parametrize(("dose", "conversion"), [(1e-12, 1), (1e-24, 1), (1, 1e-15)])
def test_tiny_states_under_doses_at_steady_state(dose, conversion):
    states = gut_and_blood(0.5, conversion, dose="AMT")
    model = lagfit.Model(parameters=K, states=states, outputs={"DV": "x"})
    first = np.arange(len(T) + 1) == 0
    design = pd.DataFrame({"ID": 1, "TIME": np.append(0, T), "EVID": 1 * first, "SS": 1 * first})
    design = design.assign(AMT=dose * first, II=12 * first)
    ours = lagfit.simulate(model, {"k": 0.2, "sigma": 0}, at=design)["DV"][1:]
    summed = sum(absorbed(0.5, T + 12 * earlier) for earlier in range(30))
    np.testing.assert_allclose(ours, dose * conversion * summed, rtol=1e-5)


def test_a_tiny_state_behind_an_ordinary_output():
    states = {"x": {"initial": "1e-24", "rate": "-10e24 * k * x^2"}}
    np.testing.assert_allclose(simulated(states, "1e24 * x"), 1 / (1 + 2 * T), rtol=1e-5)
    problem = fitted(states, "1e24 * x", 1 / (1 + 2 * T))
    assert any("absolute tolerance was tightened" in note for note in problem.notes)


def test_a_simulation_that_no_tolerance_settles_says_so():
    rates = {"x": "10 * (v - x)", "v": "x * (140 * k - z) - v", "z": "x * v - 8 / 3 * z"}
    lorenz = {name: {"initial": "1", "rate": f"8 * ({rate})"} for name, rate in rates.items()}
    with pytest.warns(UserWarning, match="accuracy could not be confirmed"):
        simulated(lorenz, "x")
