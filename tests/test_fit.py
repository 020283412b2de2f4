"""The whole workflow on the embedded engine."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lagfit
import oracles
from lagfit.inference.convergence import check_chains
from lagfit.inference.engine import Chains
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

FAST = {"engine": "embedded", "search": "lazy"}


def constant(noise="ar1", n=400, seed=1, **values):
    return lagfit.simulate("constant", values, times=f"1:{n}:{n}", noise=noise, seed=seed)


def test_the_papers_logistic_series(logistic_result):
    table = logistic_result.table()
    assert (logistic_result.selected, logistic_result.converged, logistic_result.warnings) == (
        "ar1+slow",
        True,
        [],
    )
    assert ((table["lower"] < [0.5, 50, 1]) & (table["upper"] > [0.5, 50, 1])).all()
    simple = logistic_result.table("ar1")
    np.testing.assert_allclose(simple["vir"], simple["vir_theory"], rtol=0.2)
    np.testing.assert_allclose(simple["vir_theory"], 18.8, rtol=0.15)
    np.testing.assert_allclose(table["vir"], table["vir_theory"], rtol=0.3)
    widths = (table["upper"] - table["lower"]) / (simple["upper"] - simple["lower"])
    assert widths.between(1, 1.5).all()
    assert "times too narrow" in logistic_result.verdict


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_posterior_of_a_mean_is_students_t(method):
    data = constant("arma11", rho=0.7, phi=0.4).drop(index=range(100, 130))
    priors = {"mu": "uniform(-100, 100)", "sigma": "uniform(0, 100)"}
    result = lagfit.fit(
        "constant",
        data,
        noise="arma11",
        fix={"rho": 0.7, "phi": 0.4},
        priors=priors,
        method=method,
        **FAST,
    )
    y, precision = (
        data["value"].to_numpy(),
        np.linalg.inv(oracles.arma_covariance([0.7], [0.4], 1, data.index)),
    )
    mean, freedom = precision.sum(0) @ y / precision.sum(), len(y) - 2
    exact = stats.t(
        freedom, mean, np.sqrt((y - mean) @ precision @ (y - mean) / freedom / precision.sum())
    )
    ours = result.parameters().loc["mu"]
    np.testing.assert_allclose(
        ours[["lower", "median", "upper"]].astype(float),
        exact.ppf([0.025, 0.5, 0.975]),
        atol=0.2 * exact.std(),
    )
    assert ours["sd"] == pytest.approx(exact.std(), rel=0.06)
    assert (ours["method"], result.summary["fits"]["arma11"]["fixed"]) == (
        method,
        {"rho": 0.7, "phi": 0.4},
    )


def test_independent_noise_stays_iid():
    result = lagfit.fit("constant", constant("iid"), **FAST)
    assert (result.selected, list(result.summary["fits"])) == ("iid+slow", ["iid", "iid+slow"])
    assert "IID intervals stand" in result.verdict


def test_correlation_that_remains_is_reported():
    data = constant("arma11", 2000, rho=0.98, phi=-0.7)
    result = lagfit.fit("constant", data, noise=["ar1", "arma11"], **FAST)
    assert result.selected == "arma11"
    assert any("remains in the residuals after ar1" in warning for warning in result.warnings)
    assert any("ar1 is itself overconfident" in warning for warning in result.warnings)
    assert not any("after arma11" in warning for warning in result.warnings)
    assert "probably wrong" in lagfit.fit("constant", data, noise="iid", **FAST).verdict


def test_noise_that_absorbs_the_signal_is_reported():
    line = lagfit.Model(parameters={"a": "normal(0, 3)"}, outputs={"y": "a * t"})
    data = lagfit.simulate(line, {"a": 2, "sigma": 0.3}, times="0:10:200")
    result = lagfit.fit(line, data, noise=["ar1", "trend"], **FAST)
    (warning,) = [warning for warning in result.warnings if "absorbed" in warning]
    assert warning.startswith("under trend")


def test_a_short_series_gets_a_warning():
    result = lagfit.fit("constant", constant(n=150, rho=0.9), **FAST)
    assert any("too short" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("kappa", "span", "first"), [(1.2, 48, 0), (1e9, 86400, 600), (3e-7, 30, 1990)]
)
def test_growth_curves_in_any_units(kappa, span, first):
    truth = {"r": 12 / span, "kappa": kappa, "x0": kappa / 200}
    data = lagfit.simulate(
        "logistic", truth | {"sigma": kappa / 100, "rho": 0.6}, times=f"0:{span}:300", noise="ar1"
    )
    data["time"] += first * (first > span)
    result = lagfit.fit("logistic", data[data["time"] >= first], **FAST)
    found = result.parameters().loc[list(truth)]
    assert (result.converged, result.warnings) == (True, [])
    assert (np.abs(found["median"] - pd.Series(truth)) < 3 * found["sd"]).all()


@pytest.mark.parametrize(
    ("noise", "values"),
    [
        ("ma1", {"phi": 0.6}),
        ("arma(2,1)", {"rho1": 1.2, "rho2": -0.6, "phi": 0.4}),
        ("arima(1,1,0)", {"rho": 0.5, "sigma": 0.05}),
        ("level", {"phi": -0.6, "sigma": 0.2}),
        ("drift", {"drift": 0.01, "sigma": 0.05}),
        ("trend", {"sigma": 0.001}),
        ("car1+white", {"rho": 0.9, "white": 0.3, "sigma": 0.3}),
    ],
)
def test_every_kind_of_noise_is_recovered(noise, values):
    time = (
        np.linspace(0, 20, 400)
        if "car1" not in noise
        else np.sort(np.random.default_rng(0).uniform(0, 20, 400))
    )
    data = lagfit.simulate("logistic", values, times=time, noise=noise)
    result = lagfit.fit(
        "logistic", data, noise=noise, settings={"solver": "closed"}, draws=500, **FAST
    )
    truth = pd.Series(values | {"r": 0.5, "kappa": 50})
    found = result.parameters().loc[truth.index]
    assert result.converged
    assert (np.abs(found["median"] - truth) < 3.5 * found["sd"]).all()


def test_the_seed_alone_decides_the_draws():
    def draws(**options):
        return lagfit.fit("constant", data, draws=200, **(FAST | options)).arrays["ar1"].draws["mu"]

    data = constant(rho=0.6)
    first = draws(seed=5, threads=1, noise="ar1")
    np.testing.assert_array_equal(first, draws(seed=5, threads=2, noise=["ma1", "ar1"]))
    assert not np.array_equal(first, draws(seed=6, noise="ar1"))


@pytest.mark.parametrize("seed", [2, 4, 6])
def test_a_long_series_takes_few_leapfrog_steps_whatever_the_seed(seed, examples):
    options = {"noise": "ar1", "settings": {"solver": "closed"}, "draws": 500, "seed": seed}
    fit = lagfit.fit("logistic", examples / "logistic.csv", **options, **FAST).summary["fits"][
        "ar1"
    ]
    assert fit["converged"]
    assert fit["leapfrog_steps"] < 4


def test_sampling_escalates_until_it_converges():
    result = lagfit.fit("constant", constant(rho=0.5), noise="ar1", draws=100, **FAST)
    fit = result.summary["fits"]["ar1"]
    assert fit["converged"]
    assert fit["earlier_attempts"]
    assert fit["draws"] > 100


def test_a_fit_that_never_converges_says_so_everywhere():
    result = lagfit.fit("constant", constant(rho=0.5), noise="ar1", draws=10, **FAST)
    assert not result.converged
    assert result.summary["fits"]["ar1"]["warmup"] == 1000  # it went as far as full adaptation
    assert "cannot be trusted" in result.verdict
    assert not result.table()["converged"].any()
    assert all(
        "NOT CONVERGED" in shown for shown in (repr(result), result._repr_html_(), result.to_html())
    )


@pytest.mark.parametrize("fault", ["R-hat", "ESS", "1 transition diverged", None])
def test_each_convergence_check_can_fail(fault):
    posterior = Posterior.iid(prepare("constant", constant("iid"), Options()))
    values, diverging = (
        np.random.default_rng(0).normal(10, 1, (4, 50 if fault == "ESS" else 1000, 2)),
        np.zeros((4, 1000)),
    )
    values[0] += fault == "R-hat"
    diverging[2, 7] = fault == "1 transition diverged"
    problems = check_chains(posterior, Chains(values, {"diverging": diverging})).problems
    assert fault in " ".join(problems) if fault else not problems


def test_a_curved_ridge_is_straightened_without_changing_the_posterior():
    model = lagfit.Model(
        parameters=dict.fromkeys("ab", "lognormal(0, 1)"), outputs={"y": "a * exp(b * t)"}
    )
    data = lagfit.simulate(model, {"a": 1, "b": 1, "sigma": 5}, times="4:4.2:400")
    result = lagfit.fit(model, data, noise="iid", priors={"sigma": "uniform(0, 100)"}, **FAST)
    fit, (t, y) = result.summary["fits"]["iid"], data[["time", "y"]].to_numpy().T
    assert (fit["converged"], fit["earlier_attempts"]) == (True, [])
    b, level = np.meshgrid(
        np.linspace(0.5, 1.5, 400), np.log(y.mean()) + np.linspace(-0.03, 0.03, 60)
    )
    log_a = level - 4.1 * b
    squares = np.sum((y - np.exp(log_a[..., None] + b[..., None] * t)) ** 2, axis=-1)
    weight = (
        (squares / squares.min()) ** (-399 / 2) * stats.norm.pdf(log_a) * stats.lognorm.pdf(b, 1)
    )
    mean = np.average(b, weights=weight)
    sd = np.sqrt(np.average((b - mean) ** 2, weights=weight))
    assert result.arrays["iid"].draws["b"].mean() == pytest.approx(mean, abs=0.08 * sd)
    assert fit["parameters"]["b"]["sd"] == pytest.approx(sd, rel=0.07)


def test_a_second_mode_is_reported():
    model = lagfit.Model(parameters={"a": "normal(0, 2)"}, outputs={"y": "a^2 * t"})
    result = lagfit.fit(model, lagfit.simulate(model, {"a": 1.5}, times="0:10:100"), **FAST)
    assert any("another mode of comparable mass" in warning for warning in result.warnings)


def test_laplace_is_labelled_and_falls_back_to_nuts():
    quick = lagfit.fit("constant", constant(rho=0.5), method="laplace", **FAST)
    assert all("Laplace" in shown for shown in (quick.verdict, repr(quick), quick.to_html()))
    assert quick.summary["fits"]["ar1"]["k_hat"] < 0.7
    assert quick.to_arviz().posterior.attrs["method"] == quick.fitted().attrs["method"] == "laplace"
    quick.summary["fits"]["ar1"]["method"] = "nuts"  # the IID columns are still approximate
    assert set(quick.table()["method"]) == {"laplace"}
    curved = lagfit.Model(
        parameters={"a": "normal(1, 1)", "b": "normal(0, 1)"}, outputs={"y": "a + 3 * b^2"}
    )
    result = lagfit.fit(curved, constant("iid", 30, mu=0.5), method="laplace", attempts=1, **FAST)
    assert result.summary["fits"]["iid"]["method"] == "nuts"
    assert any(
        "sampled by NUTS" in warning and "k-hat is" in warning for warning in result.warnings
    )


def test_herg_in_a_users_own_units():
    truth = {"g_kr": 40000, "p1": 0.3, "p5": 120}
    data = lagfit.simulate(
        "herg",
        truth | {"sigma": 8, "rho": 0.6},
        times="0:15.395:3080",
        noise="ar1",
        settings={"e_k": -90},
    )
    theirs = pd.DataFrame({"Time [ms]": 1000 * data.iloc[:, 0], "I (nA)": data.iloc[:, 1] / 1000})
    result = lagfit.fit("herg", theirs, settings={"e_k": -90, "mask": 12}, method="laplace", **FAST)
    found = result.parameters().loc[list(truth)]
    assert result.summary["observations"] == 3080 - 28 * 3
    assert (np.abs(found["median"] - pd.Series(truth)) < 3 * found["sd"]).all()


def test_voltammetry_finds_its_frequency_from_the_spectrum():
    truth, settings = {"k0": 0.03, "e0": 0.18, "frequency": 21.3}, {"scan_rate": 1, "refine": 0.25}
    data = lagfit.simulate("voltammetry", truth, times="0:1.2:1201", settings=settings)
    optimum = lagfit.residuals("voltammetry", data, settings=settings).attrs["optimum"]
    assert [optimum[name] for name in truth] == pytest.approx(list(truth.values()), rel=0.02)
    assert optimum["frequency"] == pytest.approx(21.3, abs=1e-3)
