"""A parameter whose bound is another parameter."""

import json

import numpy as np
import pandas as pd
import pytest
import stanli
from scipy import stats

import lagfit
from cases import QUICK
from lagfit.inference.embedded import Density, Signal
from lagfit.inference.optimum import first_start
from lagfit.models.bounded import with_values
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

NOISE = pd.DataFrame({"time": np.arange(12.0), "y": np.sin(np.arange(12))})
# Each family's text, and SciPy's own form of it.
PRIORS = {
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(0.5, 0.7)": stats.lognorm(0.7, scale=np.exp(0.5)),
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "loguniform(0.1, 9)": stats.loguniform(0.1, 9),
    "exponential(0.6)": stats.expon(scale=1 / 0.6),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "double_exponential(1, 2)": stats.laplace(1, 2),
}


def bound(parameters, y="b", data=NOISE, **options):
    model = lagfit.Model(parameters=parameters, outputs={"y": y})
    return prepare(model, data, Options(**options))


@pytest.mark.parametrize("end", ["lower", "upper"])
def test_the_prior_is_cut_at_the_other_parameter(end):
    """In Stan and in Python, the quantile is the share of the cut prior that lies below."""
    for text, prior in PRIORS.items():
        problem = bound({"a": "uniform(0.5, 3)", "b": {"prior": text, end: "a"}})
        for a, share in [(0.6, 0.2), (2.5, 0.97), (1.5, 1e-4)]:
            ends = [prior.cdf(a), 1] if end == "lower" else [0, prior.cdf(a)]
            right = prior.ppf(np.interp(share, [0, 1], ends))
            assert Signal.of_values(problem)(np.array([a, share]))[0] == pytest.approx(right)
            ours = with_values(problem.bounded, {"a": a, "b_quantile": share})["b"]
            assert ours == pytest.approx(right)


def test_the_density_is_that_of_the_cut_prior():
    parameters = {"b": {"prior": "lognormal(0, 1)", "lower": "a", "upper": 5}}
    problem = bound(parameters | {"a": "uniform(-1, 4)"}, "b + a * t")
    posterior, prior, gaps = Posterior.iid(problem), stats.lognorm(1), []
    density = Density(posterior)

    def values(z):
        named = with_values(problem.bounded, posterior.named(posterior.constrain(z)))
        return np.array([named["b"], named["a"]])

    for z in np.c_[np.random.default_rng(0).normal(0, 2, (8, 2)), np.zeros(8)]:
        (b, a), sigma = values(z), posterior.constrain(z)[2]
        jacobian = [(values(z + h) - values(z - h)) / 2e-6 for h in 1e-6 * np.eye(3)[:2]]
        right = stats.norm(b + a * NOISE["time"], sigma).logpdf(NOISE["y"]).sum()
        right += prior.logpdf(b) - np.log(prior.cdf(5) - prior.cdf(a))
        gaps.append(density(z)[0] - right - np.log(abs(np.linalg.det(jacobian))))
        slopes = [(density(z + h)[0] - density(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(density(z)[1], slopes, rtol=1e-5, atol=1e-5)
    assert np.ptp(gaps) < 1e-6


def test_ordered_decays_are_fitted_stored_predicted_and_exported(tmp_path):
    model = lagfit.Model(
        parameters={
            "a1": "lognormal(0, 1)",
            "a2": "lognormal(0, 1)",
            "tau1": "lognormal(1, 1)",
            "tau2": {"prior": "lognormal(1, 1)", "lower": "tau1", "unit": "ns"},
        },
        outputs={"y": "a1 * exp(-t / tau1) + a2 * exp(-t / tau2)"},
        derived={"ratio": "tau2 / tau1"},
    )
    truth = {"a1": 2, "a2": 1, "tau1": 1, "tau2": 6}
    data = lagfit.simulate(model, truth | {"sigma": 0.01}, times="0:20:200")
    curve = 2 * np.exp(-data["time"]) + np.exp(-data["time"] / 6)
    assert (data["y"] - curve).std() < 0.012
    options = {"noise": "iid", "priors": {"tau2": "lognormal(2, 0.5)"}, **QUICK}
    lagfit.fit(model, data, **options).save(tmp_path / "fit")
    result = lagfit.load(tmp_path / "fit")
    found, draws = result.parameters(), result.arrays["iid"].draws
    assert result.converged
    assert not result.summary["warnings"]
    assert "tau2_quantile" in found.index
    assert "tau2 (ns)" in str(result)
    assert "tau2_quantile" not in str(result)
    for name, value in truth.items():
        assert abs(found["median"][name] - value) < 4 * found["sd"][name]
    np.testing.assert_allclose(draws["ratio"], draws["tau2"] / draws["tau1"])
    gap = result.derive(gap="tau2 - tau1").loc["gap", "estimate"]
    assert gap == pytest.approx(np.median(draws["tau2"] - draws["tau1"]))
    late = np.median(draws["a2"] * np.exp(-30 / draws["tau2"]))
    assert result.predict([30, 31])["median"][0] == pytest.approx(late, rel=0.02)
    program = lagfit.export(model, data, tmp_path / "stan", **options)
    exported = stanli.Model(stan_code=program.read_text(), data=tmp_path / "stan" / "data.json")
    best = exported.optimize(init=exported.unconstrain(tmp_path / "stan" / "inits.json"))
    assert best["tau2_"] == pytest.approx(found["median"]["tau2"], rel=0.01)
    assert json.loads((tmp_path / "stan" / "data.json").read_text())["prior_of_tau2"][3] == 2


def test_a_chain_of_bounds_for_each_experiment_takes_its_starts():
    data = pd.concat([NOISE.assign(experiment=label) for label in "pq"])
    parameters = {
        "c": {"prior": "normal(0, 5)", "lower": "b", "start": 4},
        "b": {"prior": "normal(0, 5)", "lower": "a", "start": 2},
        "a": {"prior": "normal(0, 5)", "start": 1},
    }
    options = {"per_experiment": ["b", "c"], "start": {"c[q]": 7, "b[q]": 3}}
    problem = bound(parameters, "c + b * t", data, **options)
    line = Signal(problem)(first_start(problem)).reshape(2, -1)
    np.testing.assert_allclose(line[:, :2], [[4, 6], [7, 10]])
    assert list(problem.derived) == ["b[p]", "b[q]", "c[p]", "c[q]"]


@pytest.mark.parametrize(
    ("a", "b", "options", "message"),
    [
        ({}, {"lower": "aa"}, {}, "neither a number nor a parameter; did you mean 'a'"),
        ({"upper": "b"}, {"lower": "a"}, {}, "go in a circle"),
        ({}, {"lower": "a", "upper": 3}, {}, "no room for b above it; give a upper = 3"),
        ({}, {"upper": "a", "lower": 0}, {}, "no room for b under it; give a lower = 0"),
        ({}, {"lower": "a", "upper": "c"}, {}, "may cross"),
        ({}, {"lower": "a", "start": -1}, {}, "b is -1; with a = 0, keep it between 0 and inf"),
        ({}, {"lower": "a"}, {"priors": {"b": "gamma(2, 1)"}}, "cannot be gamma"),
        ({}, {"lower": "a"}, {"per_experiment": "a"}, "give each its own b too"),
    ],
)
def test_bounds_that_cannot_hold_are_refused(a, b, options, message):
    wide = {"prior": "normal(0, 1)"}
    with pytest.raises(lagfit.InputError, match=message):
        bound({"a": wide | a, "b": wide | b, "c": wide}, **options)
