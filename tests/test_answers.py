"""What follows from a fit: derived quantities, bands, forecasts, evidence and pointwise scores."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad

import dosing
import lagfit
import oracles
from cases import QUICK, fading, random_process
from lagfit.models.custom.derived import quantities, read_derived
from lagfit.models.custom.expression import ARITY
from lagfit.noise.covariance import simulate_noise
from lagfit.noise.process import Process
from lagfit.noise.spec import parse_noise
from lagfit.prediction.forecast import Forecaster
from lagfit.records import arviz_api
from lagfit.series.grid import Grid
from lagfit.theory.nonlinear import Sensitivities, variances

STORED = Path(__file__).parent / "stored"
LEVELS = [0.5, 0.025, 0.975]
BAND = ["median", "lower", "upper"]


@pytest.fixture(scope="module")
def saved(dosing_result, tmp_path_factory):
    dosing_result.save(folder := tmp_path_factory.mktemp("dosing"))
    return folder


@pytest.fixture(scope="module")
def level():
    """A constant with known AR(1) noise and all but known sigma, so that everything is normal."""
    data = lagfit.simulate("constant", {"rho": 0.8}, times="1:80:80", noise="ar1")
    priors = {"mu": "normal(9, 2)", "sigma": "uniform(0.999, 1.001)"}
    result = lagfit.fit("constant", data, noise="ar1", fix={"rho": 0.8}, priors=priors, **QUICK)
    return data["value"].to_numpy(), result


def ar1_covariance(n):
    return 0.8 ** np.abs(np.subtract.outer(range(n), range(n))) / (1 - 0.8**2)


def given_the_others(errors, covariance):
    """The log density of each, as the joint one less that of the rest."""
    whole, rests = stats.multivariate_normal(cov=covariance).logpdf(errors), []
    for i in range(len(errors)):
        rest = np.delete(np.delete(covariance, i, 0), i, 1)
        rests.append(stats.multivariate_normal(cov=rest).logpdf(np.delete(errors, i)))
    return whole - np.array(rests)


def test_derived_quantities_have_both_intervals_and_a_vir(dosing_result, saved, cli):
    table, draws = dosing_result.table(), dosing_result.arrays[dosing_result.selected].draws
    expected = np.quantile(np.log(2) / draws["k"], LEVELS)
    np.testing.assert_allclose(
        table.loc["half_life", ["estimate", "lower", "upper"]].astype(float), expected
    )
    # To first order, a function of one parameter has that parameter's VIR.
    assert table.loc["half_life", "vir_theory"] == pytest.approx(table.loc["k", "vir_theory"])
    again = lagfit.load(saved).derive(twice="2 * clearance")
    assert again.loc["twice[5 mg/kg]", "iid_upper"] == pytest.approx(
        2 * table.loc["clearance[5 mg/kg]", "iid_upper"]
    )
    status, out, _ = cli("derive", saved, "mean_life=1/k")
    assert (status, "mean_life" in out) == (0, True)
    assert cli("derive", saved, "bad=log(-k)")[0] == cli("derive", saved, "bad=amount")[0] == 2


def test_theory_for_a_combination_of_parameters_is_the_dense_one():
    jacobian, weights = np.vander(np.linspace(0, 1, 40), 2), np.array([2.0, -1.0])
    process = Process(parse_noise("ar1"), np.array([0.8]))
    found = variances([Sensitivities(jacobian, Grid.even(40), process, 1.0)], True, weights[None])
    information = jacobian.T @ np.linalg.solve(ar1_covariance(40), jacobian)
    assert found.correlated[2] == pytest.approx(weights @ np.linalg.solve(information, weights))
    influence = weights @ np.linalg.pinv(jacobian)
    assert found.sandwich[2] == pytest.approx(influence @ ar1_covariance(40) @ influence)


def test_every_function_means_the_same_in_a_derived_quantity_as_in_stan():
    calls = {
        f"y{i}": f"a + {name}({', '.join(['a' + ' + 1' * (name == 'acosh'), '0.7'][:n])})"
        for i, (name, n) in enumerate(ARITY.items())
    }
    calls["logic"] = "(a > 1 || !(a < 0.2) && a != 3) ? -a / 2 - 1 : 7"
    model = lagfit.Model(
        parameters={"a": "normal(0, 1)"},
        outputs={"y": " + ".join(f"(t == {i}) * ({x})" for i, x in enumerate(calls.values()))},
    )
    in_stan = lagfit.simulate(model, {"a": 0.3, "sigma": 0}, times=range(len(calls)))["y"]
    found = quantities(read_derived(calls, ["a"], {}, {"a": True}), ["a"], {"": {}})
    np.testing.assert_allclose([each({"a": np.array(0.3)}) for each in found.values()], in_stan)


def test_the_band_is_that_of_the_closed_form_under_new_doses(saved):
    result, time = lagfit.load(saved), np.array([1, 12, 13, 30.0])
    plan = pd.DataFrame({"TIME": [0, 12], "AMT": [70, 30], "RATE": [0, 10], "EVID": 1})
    draws = result.arrays[result.selected].draws
    for at, doses in [(None, dosing.DOSES["b"]), (plan, [(0, 70, 0), (12, 30, 10)])]:
        curves = dosing.amount(time, doses, draws["k"].reshape(-1, 1)) / draws["V[b]"].reshape(
            -1, 1
        )
        ours = result.predict(time, at=at, experiment="b")
        np.testing.assert_allclose(ours[BAND].T, np.quantile(curves, LEVELS, axis=0), rtol=4e-3)


def test_a_forecast_is_the_conditional_normal(level):
    y, result = level
    whole = 4 + ar1_covariance(110)  # with the prior's variance
    weights = np.linalg.solve(whole[:80, :80], whole[:80, 80:]).T
    mean, sd = 9 + weights @ (y - 9), np.sqrt(np.diag(whole[80:, 80:] - weights @ whole[:80, 80:]))
    ours = result.predict("81:110:30", observation=True)
    assert (
        np.abs(ours[BAND].to_numpy() - mean[:, None] - np.outer(sd, stats.norm.ppf(LEVELS))).max()
        < 0.2
    )
    assert ours.attrs["remembers"]
    # A last value far from the mean, which a forecast that ignored the residuals would miss.
    priors = {"mu": "uniform(8.999, 9.001)"}
    ending = lagfit.fit(
        "constant", np.r_[y, 13], noise="ar1", fix={"rho": 0.8}, priors=priors, **QUICK
    )
    ahead = ending.predict(ending.fitted()["time"].max() + np.arange(1, 4), observation=True)
    np.testing.assert_allclose(ahead["median"], 9 + 4 * 0.8 ** np.arange(1, 4), atol=0.2)
    afresh = result.predict([40], observation=True).iloc[0]
    assert afresh["upper"] - afresh["lower"] == pytest.approx(3.92 * sd[-1], rel=0.06)


def test_a_forecast_keeps_its_memory_only_if_the_past_is_unchanged(dosing_result):
    def remembers(*doses):
        plan = pd.DataFrame(doses, columns=["TIME", "AMT"]).assign(EVID=1)
        return dosing_result.predict([10.25, 20], at=plan, experiment="a", observation=True).attrs[
            "remembers"
        ]

    assert remembers((0, 100), (15, 100))
    assert not remembers((0, 100), (5, 100))


@pytest.mark.parametrize(
    "noise", ["ma1", "arma(2,1)", "car1+white", "level", "drift", "trend", "ar1+slow"]
)
def test_forecasts_of_simulated_noise_have_the_error_that_they_claim(noise):
    rng, grid, past = np.random.default_rng(0), Grid.even(450), Grid.even(300)
    slow = Process(parse_noise("ar1+slow"), np.array([0.5, 10, 2, 2]), 1.0, 1.0, 299.0)
    process = slow if "slow" in noise else random_process(noise, rng)
    forecaster, errors = Forecaster(process, past, grid.time[[300, 305, 329]]), []
    for _ in range(150):
        values = simulate_noise(process, grid, rng)
        mean, sd = forecaster(process, values[:300])
        errors.append((values[[300, 305, 329]] - mean) / sd)
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), 1, atol=0.22)


def test_the_evidence_is_the_closed_form(level):
    y, result = level
    priors = {"mu": "uniform(0, 30)", "sigma": "normal(1, 0.5)"}
    other = lagfit.fit("constant", (np.arange(1.0, 81), y), noise="iid", priors=priors, **QUICK)
    table = lagfit.compare(result, other)
    for key, covariance in [("log_evidence", ar1_covariance(80)), ("iid_log_evidence", np.eye(80))]:
        expected = stats.multivariate_normal(np.full(80, 9), 4 + covariance).logpdf(y)
        assert table[key].iloc[0] == pytest.approx(expected, abs=0.06)

    def integrand(sigma):  # mu is integrated out in closed form
        prior = stats.norm(1, 0.5).pdf(sigma) / stats.norm.sf(-2) / 30
        return prior * np.sqrt(2 * np.pi / 80) * sigma * stats.norm(y.mean(), sigma).pdf(y).prod()

    expected = np.log(quad(integrand, 0.5, 4, epsabs=0)[0])
    assert table["log_evidence"].iloc[1] == pytest.approx(expected, abs=0.06)
    assert table["probability"].sum() == pytest.approx(1)


def test_compare_from_the_command_line(saved, cli, tmp_path):
    priors = {"V": "lognormal(log(10), 1)", "k": "loguniform(0.001, 10)"}
    pooled = lagfit.Model(**dosing.TABLES | {"parameters": priors})
    lagfit.fit(pooled, dosing.study(rho=0.7), tmp_path, noise="iid", **QUICK)
    assert "--per-experiment" in " ".join(lagfit.load(tmp_path).warnings)
    status, out, _ = cli("compare", tmp_path, saved, "--json")
    assert (status, json.loads(out)["models"][str(saved)]["probability"]) == (0, pytest.approx(1))
    status, _, errors = cli("compare", saved, STORED / "format-1-with-model")
    assert (status, "different data" in errors) == (2, True)


def test_arviz_gets_pointwise_scores_and_predictions(level, saved):
    (y, result), az = level, arviz_api._arviz()
    tree = result.to_arviz()
    mu, sigma = (float(tree.posterior[name][1, 7]) for name in ("mu", "sigma"))
    expected = given_the_others(y - mu, sigma**2 * ar1_covariance(80))
    np.testing.assert_allclose(tree.log_likelihood["y"][1, 7], expected, rtol=1e-6)
    made = tree.posterior_predictive["y"].values - tree.posterior["mu"].values[..., None]
    assert np.mean(made[..., 1:] * made[..., :-1]) == pytest.approx(0.8 / 0.36, rel=0.1)
    score = az.loo(tree)
    exact = given_the_others(y - 9, 4 + ar1_covariance(80)).sum()  # with the prior's variance
    assert (score.elpd if arviz_api._is_new() else score.elpd_loo) == pytest.approx(exact, abs=0.1)
    (az.plot_ppc_dist if arviz_api._is_new() else az.plot_ppc)(
        tree, **({"num_samples": 5} if arviz_api._is_new() else {"num_pp_samples": 5})
    )
    assert "log_likelihood" not in az.from_netcdf(str(saved / "iid.nc"))


@pytest.mark.parametrize("noise", ["ar1", "level"])
def test_a_difference_of_scores_does_not_depend_on_the_unit(level, noise):
    def gain(scale):
        y = scale * level[0]
        result = lagfit.fit("constant", y, noise=noise, likelihood="conditional", **QUICK)
        scores = [result.to_arviz(name).log_likelihood["y"] for name in (noise, "iid")]
        return float(np.subtract(*(x.mean(["chain", "draw"]).sum() for x in scores)))

    assert gain(1000) == pytest.approx(gain(1), abs=1)


def test_the_evidence_under_slow_noise_is_the_dense_mixture():
    time, rng = np.arange(60), np.random.default_rng(0)
    y = rng.normal(size=60) + np.sin(time / 9)
    priors = {"mu": "normal(0, 2)", "sigma": "uniform(0.999, 1.001)"}
    result = lagfit.fit("constant", y, noise="iid+slow", priors=priors, **QUICK)
    slow = np.c_[rng.lognormal(np.log([15, 0.1]), [1.5, 2], (3000, 2)), rng.normal(2.25, 0.5, 3000)]
    densities = []
    for covariance in [np.eye(60), *(oracles.with_slow_noise(np.eye(60), time, *x) for x in slow)]:
        root = np.linalg.cholesky(covariance + 4)
        densities.append(stats.norm.pdf(np.linalg.solve(root, y)).prod() / np.diag(root).prod())
    expected = np.log((densities[0] + np.mean(densities[1:])) / 2)
    table = lagfit.compare(result, result)
    assert table["log_evidence"].iloc[0] == pytest.approx(expected, abs=0.2)
    assert 0 < table["error"].iloc[0] < 0.1


def test_compare_refuses_the_same_values_in_another_order_or_censored(level):
    y, result = level
    time, limit = np.arange(1.0, 81), np.sort(y)[0]
    shuffled = lagfit.fit("constant", (time, np.roll(y, 7)), noise="iid", **QUICK)
    censored = lagfit.fit("constant", (time, y), noise="iid", lower_limit=limit, **QUICK)
    for other in (shuffled, censored):
        with pytest.raises(lagfit.InputError, match="different data"):
            lagfit.compare(result, other)


def test_predict_writes_a_table_and_spares_other_files(saved, cli, tmp_path):
    out = tmp_path / "band.csv"
    for _ in range(2):
        assert cli("predict", saved, "--times", "0:24:5", "--noise", "iid", "--out", out)[0] == 0
    assert list(pd.read_csv(out)) == ["time", *BAND, "experiment"]
    out.write_text("mine")
    assert cli("predict", saved, "--times", "0:24:5", "--noise", "iid", "--out", out)[0] == 2
    assert out.read_text() == "mine"
    for wrong in (["--experiment", "z"], ["--times=5:1:3"], ["--level", "95"], ["--set", "x=1"]):
        status, _, errors = cli("predict", saved, *wrong)
        assert (status, errors.count("\n")) == (2, 1)


def test_an_output_on_the_log_scale_is_predicted_on_its_own():
    model = lagfit.Model(
        **fading(10).tables | {"outputs": {"y": {"value": "A * exp(-k * t)", "scale": "log"}}}
    )
    data = lagfit.simulate(model, {"sigma": 0.05}, times="0:10:50")
    band = lagfit.fit(model, data, noise="iid", **QUICK).predict([5], observation=True).iloc[0]
    assert band["median"] == pytest.approx(10 * np.exp(-1.5), rel=0.03)
    assert np.log(band["upper"] / band["lower"]) == pytest.approx(0.2, rel=0.25)


def test_a_result_without_its_model_says_what_is_missing(cli):
    status, _, errors = cli("predict", STORED / "format-1", "--times", "0:1:2")
    assert (status, "stored without its model" in errors) == (2, True)
    result = lagfit.load(STORED / "format-1")
    assert result.derive(twice="2 * mu").loc["twice", "vir"] == pytest.approx(
        result.table().loc["mu", "vir"]
    )


def test_a_stored_result_with_its_model_still_predicts(tmp_path):
    result = lagfit.load(STORED / "format-1-with-model")
    band, fitted = result.predict(experiment="b"), result.fitted().query("experiment == 'b'")
    np.testing.assert_allclose(
        band.set_index("time")["median"][fitted["time"]], fitted["signal"], rtol=0.01
    )
    (tmp_path / "model.json").write_text("mine")
    result.save(tmp_path)
    assert (lagfit.load(tmp_path).model, (tmp_path / "model.json").read_text()) == (
        result.model,
        "mine",
    )
    shutil.copytree(STORED / "format-1-with-model", tmp_path / "copy")
    (tmp_path / "copy" / "model.json").write_text("{}")
    with pytest.raises(lagfit.InputError, match="damaged"):
        lagfit.load(tmp_path / "copy")
