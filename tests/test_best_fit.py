"""Best fits where the curve jumps, where terms can swap, and along ridges."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import lagfit
from cases import QUICK
from lagfit.inference.accuracy import fit_accurately
from lagfit.runtime.progress import silent
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

T = np.arange(200) * 0.1
NOISE = np.random.default_rng(2).normal(size=200)
PULSES = np.select([(T >= 2) & (T < 5), np.arange(200) == 73, (T >= 12) & (T < 15)], [1, 5, 2])
WIDE = "lognormal(0, 1)"


def best_fit(model, data, seed=1):
    """The optimum, its values, and their standard errors from its sensitivities."""
    curve = fit_accurately(prepare(model, data, Options()), np.random.default_rng(seed), silent)
    rows, priors = curve.jacobian(curve.z), curve.problem.priors.values()
    errors = np.sqrt(np.diag(np.linalg.inv(rows.T @ rows)) * curve.residuals.var())
    values, above = (
        np.array([p.constrain(x) for p, x in zip(priors, z, strict=True)])
        for z in (curve.z, curve.z + errors)
    )
    return curve, values, above - values


JUMPS = {
    "a step": ({"outputs": {"y": "t > th ? g : 0"}}, 2.0 * (T > 1.234)),
    "a delayed input": (
        {"inputs": {"u": {"column": "u", "delay": "th"}}, "outputs": {"y": "g * u"}},
        2.0 * np.roll(PULSES, 13),
    ),
    "a lagged bolus": (
        {
            "states": {"x": {"initial": "0", "rate": "-0.3 * x", "dose": [[0, 1]], "lag": "th"}},
            "outputs": {"y": "g * x"},
        },
        2 * (T > 1.234) * np.exp(-0.3 * (T - 1.234)),
    ),
}


@pytest.mark.parametrize("name", JUMPS)
@pytest.mark.parametrize("seed", [1, 2])
def test_a_jump_is_placed_between_the_samples_on_its_two_sides(name, seed):
    tables, clean = JUMPS[name]
    model = lagfit.Model(parameters={"g": WIDE, "th": "uniform(0, 5)"}, **tables)
    data = {"time": T, "y": clean + 0.1 * NOISE} | ({"u": PULSES} if "inputs" in tables else {})
    curve, (g, th), errors = best_fit(model, data, seed)
    assert curve.confirmed
    assert abs(g - 2) < 3 * errors[0] < 0.1
    np.testing.assert_allclose(th + 1.96 * errors[1] * np.array([-1, 1]), [1.2, 1.3], atol=0.005)


def test_a_faint_step_has_the_interval_of_its_profile():
    y = 1.0 * (T > 8.05) + 0.7 * NOISE
    model = lagfit.Model(parameters={"g": WIDE, "th": "uniform(0, 20)"}, **JUMPS["a step"][0])
    _, (_, th), errors = best_fit(model, (T, y))
    squares = np.array([y @ y - y[k:].sum() ** 2 / (200 - k) for k in range(1, 200)])
    within = np.flatnonzero(200 * np.log(squares / squares.min()) < 3.84)
    assert T[within[0]] < th < T[within[-1] + 1]
    assert 3.92 * errors[1] == pytest.approx(T[within[-1] + 1] - T[within[0]], rel=0.1)
    assert len(within) > 2


def test_a_bend_at_a_fitted_time_keeps_its_derivative():
    model = lagfit.Model(
        parameters={"g": WIDE, "th": "uniform(0, 5)"}, outputs={"y": "t > th ? g * (t - th) : 0"}
    )
    y = 2 * np.maximum(T - 1.234, 0) + 0.1 * NOISE
    theirs, covariance = curve_fit(lambda t, g, th: g * np.maximum(t - th, 0), T, y, [2, 1.2])
    _, values, errors = best_fit(model, (T, y))
    np.testing.assert_allclose(values, theirs, rtol=1e-3)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.03)


FLIP_FLOP = (np.exp(-0.3 * T) - np.exp(-1.2 * T)) / 0.9 + 0.02 * NOISE
ABSORBED = {"g": {"initial": "1", "rate": "-a * g"}, "x": {"initial": "0", "rate": "g - b * x"}}
CLOSED = {"y": "(exp(-b * t) - exp(-a * t)) / (a - b + 1e-9)"}


def test_terms_that_can_swap_have_one_order_for_every_seed():
    parameters = dict.fromkeys(["k1", "k2", "k3"], "lognormal(0, 2)")
    model = lagfit.Model(
        parameters=parameters, outputs={"y": "exp(-k1*t) + exp(-k2*t) + exp(-k3*t)"}
    )
    y = np.exp(-np.outer(T, [0.1, 0.8, 5])).sum(axis=1) + 0.002 * NOISE
    for seed in range(8):
        np.testing.assert_allclose(best_fit(model, (T, y), seed)[1], [0.1, 0.8, 5], rtol=0.02)


@pytest.mark.parametrize(
    ("tables", "labels"),
    [
        ({"states": ABSORBED, "outputs": {"y": "x"}}, False),
        ({"outputs": CLOSED, "derived": {"half_life": "log(2) / b"}}, False),
        ({"outputs": CLOSED, "derived": {"area": "1 / (a * b)"}}, True),
        (
            {
                "states": {
                    "x": {"initial": "0", "rate": "v"},
                    "v": {"initial": "1", "rate": "-(a + b) * v - a * b * x"},
                },
                "outputs": {"y": "x"},
            },
            True,
        ),
    ],
)
def test_a_swap_is_of_labels_only_if_it_changes_no_state_or_quantity(tables, labels):
    model = lagfit.Model(parameters={"a": WIDE, "b": WIDE}, **tables)
    result = lagfit.fit(model, (T, FLIP_FLOP), noise="iid", **QUICK)
    assert ("several_modes" in result.flags) != labels
    assert any("swap their labels" in note for note in result.summary["notes"]) == labels


def test_a_ridge_is_named_with_what_the_data_fix():
    model = lagfit.Model(
        parameters={"k1": "uniform(0, 10)", "k2": "uniform(0, 10)", "a": "lognormal(0.7, 2)"}
        | {"base": "normal(0, 1)"},
        outputs={"y": "base + a * k2 * t * exp(-(k1 + k2) * t)"},
    )
    y = 4.4 * T / 10 * np.exp(-0.33 * T) + 0.005 * NOISE
    result = lagfit.fit(model, (T / 10, y), noise="iid", attempts=1, **QUICK)
    (warning,) = (text for text in result.warnings if "cannot identify" in text)
    assert "cannot identify k1, k2, a: they trade off" in warning
    fixed = dict(
        part.split(" = ") for part in warning.split("only ")[1].split(". ")[0].split(" and ")
    )
    assert {k: float(x) for k, x in fixed.items()} == pytest.approx(
        {"k1 + k2": 3.3, "a * k2": 4.4}, rel=0.01
    )
    assert "prior_conflict" not in result.flags


@pytest.mark.parametrize("width", [0.1, 1])
def test_a_bound_far_out_in_a_prior_is_a_conflict(width):
    model = lagfit.Model(
        parameters={"a": "normal(5, 1)", "b": {"prior": f"normal(0, {width})", "lower": "a"}},
        outputs={"y": "a + b * t / 20"},
    )
    result = lagfit.fit(model, (T, 5 + 0.3 * T + 0.3 * NOISE), noise="iid", attempts=1, **QUICK)
    assert "prior_conflict" in result.flags
    assert any("b presses against its prior" in text for text in result.warnings)


@pytest.mark.parametrize(("formula", "linear"), [("a + b * t", True), ("a + (b^2 - 1) * t", False)])
def test_only_a_linear_model_is_searched_from_one_start(formula, linear):
    time = np.linspace(0, 1, 50)
    values = 1 + 3 * time + 0.1 * np.random.default_rng(0).normal(size=50)
    model = lagfit.Model(parameters=dict.fromkeys("ab", "normal(0.1, 5)"), outputs={"y": formula})
    curve = best_fit(model, (time, values))[0]
    assert curve.confirmed and (curve.signal.evaluations < 60) == linear
    assert len(curve.optima) == 2 - linear
    line = np.polyval(np.polyfit(time, values, 1), time)
    np.testing.assert_allclose(values - curve.residuals, line, atol=1e-3)
