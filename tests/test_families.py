"""Counts and spikes: the likelihoods against SciPy, and the fits against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import stanli
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import minimize
from scipy.signal import lfilter

import lagfit
from lagfit.diagnosis.outliers import outliers
from lagfit.inference.embedded import Density
from lagfit.models.families import FAMILIES
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

TIME = np.linspace(0, 10, 200)
LOG_LINEAR, DECAY = "exp(a + b * t)", "A * exp(-t / tau)"
FAST = {"engine": "embedded", "draws": 300}
IN_SCIPY = {
    "poisson": lambda mean: stats.poisson(mean),
    "negative_binomial": lambda mean, dispersion: stats.nbinom(
        1 / dispersion, 1 / (1 + dispersion * mean)
    ),
    "student_t": lambda mean, scale, nu: stats.t(nu, mean, scale),
}
SHAPES = {
    "poisson": {},
    "negative_binomial": {"dispersion": 0.3},
    "student_t": {"scale": 1.7, "nu": 2.5},
}


def log_density(name, y, mean, shape):
    found = IN_SCIPY[name](mean, **shape)
    return found.logpdf(y) if name == "student_t" else found.logpmf(y)


def drawn(name, seed=0):
    mean = np.exp(4 - 0.3 * TIME)
    return IN_SCIPY[name](mean, **SHAPES[name]).rvs(random_state=seed).astype(float)


@pytest.fixture(scope="module")
def poisson_result():
    return lagfit.fit(LOG_LINEAR, (TIME, drawn("poisson")), family="poisson", **FAST)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_functions_are_scipys(name):
    family, shape, y = FAMILIES[name], SHAPES[name], drawn(name)
    mean = np.random.default_rng(1).uniform(0.01, 90, len(y))
    np.testing.assert_allclose(
        family.log_density(y, mean, shape), log_density(name, y, mean, shape)
    )
    up, down = (log_density(name, y, mean + step, shape) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(family.score(y, mean, shape), (up - down) / 2e-6, 1e-5, 1e-6)
    levels = np.random.default_rng(2).uniform(1e-4, 1 - 1e-4, len(y))
    found = family.quantile(levels, mean, family.size(mean, shape), shape)
    np.testing.assert_allclose(found, IN_SCIPY[name](mean, **shape).ppf(levels))


@pytest.mark.parametrize("name", FAMILIES)
def test_stans_likelihood_is_scipys(name):
    y, priors = drawn(name), {"a": "normal(0, 9)", "b": "normal(0, 9)"}
    table = pd.DataFrame({"time": np.tile(TIME[:100], 2), "y": y, "replicate": TIME[99] < TIME})
    table = table.assign(sd=1 + TIME / 9) if name == "student_t" else table
    sd = table.get("sd", 1)
    options = Options(family=name, priors=priors, sd=["sd"] * ("sd" in table))
    posterior = Posterior.iid(prepare(LOG_LINEAR, table, options))
    for a, b in [(4, -0.3), (3, 0.1)]:
        z = posterior.unconstrain(np.array([a, b, 1, *SHAPES[name].values()]))
        shape = {k: x * (sd if k == "scale" else 1) for k, x in SHAPES[name].items()}
        expected = log_density(name, y, np.exp(a + b * table["time"]), shape).sum()
        for prior, x in zip(posterior.priors, z, strict=True):
            expected += prior.unconstrained_density(x) - prior.log_constant
        assert Density(posterior)(z)[0] == pytest.approx(expected, abs=1e-6)


def test_poissons_fit_is_that_of_a_generalised_linear_model(poisson_result):
    theirs = sm.GLM(drawn("poisson"), sm.add_constant(TIME), sm.families.Poisson()).fit()
    best = list(poisson_result.summary["best_fit"].values())
    assert np.abs((best - theirs.params) / theirs.bse).max() < 0.02
    assert poisson_result.converged and poisson_result.summary["fits"]["iid"]["method"] == "nuts"
    np.testing.assert_allclose(poisson_result.parameters("iid")["sd"], theirs.bse, rtol=0.1)
    np.testing.assert_allclose(poisson_result.parameters()["sd"][["a", "b"]], theirs.bse, rtol=0.25)


@pytest.mark.parametrize(("rho", "most"), [(0, 1.25), (0.7, 2.5)])
def test_the_sandwich_is_at_least_that_of_statsmodels(rho, most):
    """Under a rate that wanders it is wider, as it allows for slower wandering too."""
    rng, time = np.random.default_rng(3), np.linspace(0, 10, 4000)
    wander = lfilter([0.2], [1, -rho], rng.normal(size=4000))
    y = rng.poisson(np.exp(4 - 0.1 * time + wander)).astype(float)
    model = sm.GLM(y, sm.add_constant(time), sm.families.Poisson())
    plain, sandwich = model.fit(), model.fit(cov_type="HAC", cov_kwds={"maxlags": 40})
    result = lagfit.fit(LOG_LINEAR, (time, y), family="poisson", method="quick")
    assert (sandwich.bse > 1.4 * plain.bse).all()
    np.testing.assert_allclose(result.parameters("iid")["sd"], plain.bse, rtol=0.03)
    errors = (result.table()["upper"] - result.table()["lower"]) / 3.92
    assert (errors / sandwich.bse).between(0.9, most).all()
    assert "scatter more than" in result.verdict and "too narrow" in result.verdict


def test_the_negative_binomial_agrees_with_statsmodels():
    y = drawn("negative_binomial")
    theirs = sm.NegativeBinomial(y, sm.add_constant(TIME)).fit(disp=False)
    ours = lagfit.fit(LOG_LINEAR, (TIME, y), family="negative_binomial", **FAST).parameters("iid")
    assert list(ours.index) == ["a", "b", "dispersion"]
    assert (np.abs(ours["median"] - theirs.params) < 0.35 * theirs.bse).all()
    np.testing.assert_allclose(ours["sd"], theirs.bse, rtol=0.15)


def test_spikes_are_all_named_and_then_discounted(tmp_path):
    rng, spikes = np.random.default_rng(4), [20, 24, 28, 32, 36, 40, 44, 48]
    time = np.linspace(0, 25, 70)
    y = 10 * np.exp(-time / 5) + rng.normal(0, 0.1, 70)
    y[spikes] += rng.uniform(3, 9, 8)
    plain = lagfit.fit(DECAY, (time, y), method="quick")
    (warning,) = [text for text in plain.warnings if "outliers" in text]
    assert "--family student_t" in warning
    assert warning.endswith(",".join(str(i + 1) for i in spikes))
    assert plain.summary["best_fit"]["tau"] > 6.5

    lagfit.fit(DECAY, (time, y), tmp_path, family="student_t", fix={"nu": 2}, **FAST)
    result = lagfit.load(tmp_path)
    theirs = minimize(
        lambda x: -stats.t.logpdf(y, 2, x[0] * np.exp(-time / x[1]), x[2]).sum(),
        [10, 5, 0.1],
        method="Nelder-Mead",
    ).x
    np.testing.assert_allclose(list(result.summary["best_fit"].values()), theirs[:2], rtol=1e-3)
    tau = result.table().loc["tau"]
    assert 4.8 < tau["lower"] < 5 < tau["upper"] < 5.2
    observed = result.arrays["iid"].observed
    np.testing.assert_array_equal(observed["y"], y)
    assert np.flatnonzero(observed["weight"] < 0.05).tolist() == spikes
    assert "discounted" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Student's t" in result.methods()
    band = result.predict([30], observation=True, noise="iid")
    assert band["upper"][0] - band["median"][0] == pytest.approx(4.303 * theirs[2], rel=0.2)


@pytest.mark.parametrize("seed", range(5))
def test_many_outliers_do_not_hide_each_other(seed):
    rng = np.random.default_rng(seed)
    values, spikes = rng.normal(size=100), 4 * np.sort(rng.choice(np.arange(1, 24), 15, False))
    assert len(outliers(values)) == 0
    values[spikes] += rng.choice([-1, 1], 15) * rng.uniform(25, 200, 15)
    assert sorted(outliers(values)) == spikes.tolist()


def test_forecasts_are_whole_numbers_with_poissons_spread(poisson_result, tmp_path):
    poisson_result.save(tmp_path)
    result, times = lagfit.load(tmp_path), np.array([2, 11, 14])
    mean = result.predict(times)["median"]
    for noise in ("iid", "anchored"):
        band = result.predict(times, observation=True, noise=noise)[["lower", "median", "upper"]]
        np.testing.assert_array_equal(band, band.round())
        expected = stats.poisson.ppf([[0.025, 0.5, 0.975]], mean.to_numpy()[:, None])
        np.testing.assert_allclose(band, expected, atol=1, rtol=0.06)


def test_arviz_gets_the_familys_scores(poisson_result):
    data = poisson_result.to_arviz("iid")
    a, b = (data["posterior"][name].values[..., None] for name in "ab")
    expected = stats.poisson.logpmf(drawn("poisson"), np.exp(a + b * TIME))
    np.testing.assert_allclose(data["log_likelihood"]["y"].values, expected)
    again = data["posterior_predictive"]["y"].values
    np.testing.assert_array_equal(again, again.round())
    assert np.var((again - np.exp(a + b * TIME)) / np.exp((a + b * TIME) / 2)) == pytest.approx(
        1, 0.02
    )


def test_the_evidence_is_the_integral_of_the_likelihood():
    y, priors = drawn("poisson"), {"a": "normal(4, 1)", "b": "normal(0, 1)"}
    results = [
        lagfit.fit(model, (TIME, y), family="poisson", method=method, priors=given, **FAST)
        for model, method, given in [
            (LOG_LINEAR, "auto", priors),
            ("exp(a - 0.25 * t)", "quick", {"a": priors["a"]}),
        ]
    ]
    a, b = np.linspace(3.7, 4.2, 201)[:, None, None], np.linspace(-0.35, -0.25, 81)[:, None]
    joint = stats.poisson.logpmf(y, np.exp(a + b * TIME)).sum(axis=-1) + stats.norm.logpdf(
        a[..., 0], 4
    )
    expected = [
        np.logaddexp.reduce(joint + stats.norm.logpdf(b.T), axis=None) + np.log(0.0025 * 0.00125),
        np.logaddexp.reduce(joint[:, -1]) + np.log(0.0025),
    ]
    np.testing.assert_allclose(lagfit.compare(*results)["log_evidence"], expected, atol=0.1)


def test_an_export_scores_each_count(tmp_path):
    y = drawn("negative_binomial")
    options = {"family": "negative_binomial", "generate": ["log_lik", "y_rep"]}
    with pytest.warns(UserWarning, match="takes the values as independent"):
        program = lagfit.export(LOG_LINEAR, (TIME, y), tmp_path, **options)
    fit = stanli.Model(program, tmp_path / "data.json").sample(
        chains=1, warmup=100, samples=5, seed=1
    )
    a, b, dispersion = (fit[name].ravel()[0] for name in ("a_", "b_", "dispersion"))
    expected = log_density("negative_binomial", y, np.exp(a + b * TIME), {"dispersion": dispersion})
    np.testing.assert_allclose(np.reshape(fit["log_lik"], (5, -1))[0], expected)


@pytest.mark.parametrize("name", FAMILIES)
def test_simulated_values_follow_the_family(name):
    given = {"a": np.log(20), "b": 0, **SHAPES[name]}
    y = lagfit.simulate(LOG_LINEAR, given, times="0:1:4000", family=name)["y"]
    theirs = IN_SCIPY[name](20, **SHAPES[name]).rvs(4000, random_state=0)
    assert stats.ks_2samp(y, theirs).pvalue > 0.01


def test_a_population_of_counts_with_an_output_that_is_normal():
    rng, time = np.random.default_rng(5), np.linspace(0, 6, 30)
    levels = 4 + 0.3 * stats.norm.ppf(np.linspace(0.05, 0.95, 8))
    mean = np.exp(levels[:, None] - 0.4 * time).ravel()
    table = pd.DataFrame({"run": np.repeat(list("abcdefgh"), 30), "time": np.tile(time, 8)})
    table = table.assign(n=rng.poisson(mean), glow=rng.normal(-0.4 * table["time"], 0.3))
    model = lagfit.Model(
        parameters={"a": {"prior": "normal(3, 3)", "spread": True}, "b": "normal(0, 1)"},
        outputs={"n": {"value": LOG_LINEAR, "family": "poisson"}, "glow": "b * t"},
        derived={"half_life": "-log(2) / b"},
    )
    result = lagfit.fit(model, table, experiment="run", **FAST)
    found = result.table().loc[["a", "b", "a_spread", "half_life"]]
    truth = [4, -0.4, 0.3, np.log(2) / 0.4]
    assert result.converged
    assert (np.abs(found["estimate"] - truth) < 0.75 * (found["upper"] - found["lower"])).all()
    assert found["upper"]["a"] - found["lower"]["a"] == pytest.approx(2 * 2.36 * 0.3 / 8**0.5, 0.3)


@pytest.mark.parametrize("seed", [6, 8])
def test_neither_a_long_run_of_zeros_nor_a_rare_count_in_it_changes_the_intervals(seed):
    time = np.arange(1000.0)
    y = np.random.default_rng(seed).poisson(50 * np.exp(-time / 20)).astype(float)
    result = lagfit.fit(DECAY, (time, y), family="poisson", method="quick")
    assert result.summary["observations"] == 1000 and not result.flags
    assert result.table()["vir"].between(0.6, 2).all()


@pytest.mark.parametrize(
    ("name", "given"), [("poisson", {}), ("negative_binomial", {}), ("poisson", {"sd": "root"})]
)
def test_counts_are_recognised(name, given):
    y = drawn(name)
    table = pd.DataFrame({"time": TIME, "y": y} | ({"root": np.sqrt(y.clip(1))} if given else {}))
    notes = lagfit.fit(LOG_LINEAR, table, method="quick", **given).summary["notes"]
    assert f"the values look like counts; try --family {name}" in notes


def test_whole_numbers_from_a_converter_are_not_taken_for_counts():
    y = np.round(np.random.default_rng(0).normal(2000 * np.exp(-0.1 * TIME), 3))
    assert "counts" not in str(lagfit.fit(LOG_LINEAR, (TIME, y), method="quick"))


@pytest.mark.parametrize(
    ("output", "change", "options", "said"),
    [
        ({}, 2.5, {}, "line 9: 'y' is 2.5, which is no count"),
        ({}, -1, {}, "line 9: 'y' is -1, which is no count"),
        ({"scale": "log"}, 3, {}, "no log scale"),
        ({"sd": "a"}, 3, {}, "so does its sd"),
        ({}, 3, {"noise": "ar1"}, "ar1 is normal noise, which cannot go with poisson"),
        ({}, 3, {"lower_limit": 5}, "cannot allow for values beyond a limit"),
        ({}, 3, {"method": "profile"}, "cannot allow for a family"),
        ({"family": "poison"}, 3, {}, "did you mean 'poisson'"),
        ({"value": "exp(a + b * t) * t"}, 3, {}, "line 2: 'y' is .* allows no count at all"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(output, change, options, said, tmp_path):
    y = drawn("poisson") + 1
    y[7] = change
    pd.DataFrame({"time": TIME, "y": y}).to_csv(tmp_path / "data.csv", index=False)
    with pytest.raises(lagfit.InputError, match=said):
        model = lagfit.Model(
            parameters={"a": "normal(4, 1)", "b": "normal(0, 1)"},
            outputs={"y": {"value": LOG_LINEAR, "family": "poisson", **output}},
        )
        lagfit.fit(model, tmp_path / "data.csv", **options)


def test_a_plan_weighs_counts_by_their_means(poisson_result):
    time = np.linspace(0, 20, 400)
    rows = sm.add_constant(time)
    information = rows.T @ (np.exp(4 - 0.3 * time)[:, None] * rows)
    found = lagfit.plan(poisson_result, times=time).table()["sd"][["a", "b"]]
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(information)) ** 0.5, rtol=0.3)
