"""Parameters that vary between experiments, against dense normals, closed forms and nlme."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import softmax

import axon
import dosing
import lagfit
import oracles
from benchmarks.common import real_folder
from cases import QUICK, fading
from lagfit.inference.embedded import Density
from lagfit.inference.mode import _hessian
from lagfit.models.population import Centring
from lagfit.models.posterior import Posterior
from lagfit.noise.spec import parse_noise
from lagfit.theory.mixed import Marginal
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare
from populations import LOBLOLLY, THEOPHYLLINE, assert_like_nlme, design, fit_real

SPREAD = {"V": dosing.TABLES["parameters"]["V"] | {"spread": "normal(0, 0.5)"}}
SUBJECTS = lagfit.Model(**dosing.TABLES | {"parameters": dosing.TABLES["parameters"] | SPREAD})


@pytest.fixture(scope="module")
def subjects(tmp_path_factory):
    """As it is read back from its folder."""
    folder = tmp_path_factory.mktemp("subjects")
    lagfit.fit(SUBJECTS, dosing.study(rho=0.7), folder, noise="ar1", **QUICK)
    return lagfit.load(folder)


@pytest.mark.parametrize("seed", range(5))
def test_effects_are_integrated_out_as_in_a_dense_normal(seed):
    rng = np.random.default_rng(seed)
    k, p, count = rng.integers(1, 4, 3)
    parts = [rng.normal(size=(rng.integers(1, 7), k + p + 1)) for _ in range(count + 3)]
    effects, spreads = rng.normal(size=(len(parts), k)), rng.uniform(0.1, 3, k)
    found = Marginal.of(np.array([[x.T @ x for x in parts]]), effects, spreads)
    Z, rest = block_diag(*(x[:, :k] for x in parts)), np.vstack(parts)[:, k:]
    prior = np.diag(np.tile(spreads**2, len(parts)))
    covariance = np.eye(len(Z)) + Z @ prior @ Z.T
    rest[:, -1] += Z @ effects.ravel()
    np.testing.assert_allclose(found.form[0], rest.T @ np.linalg.solve(covariance, rest), atol=1e-5)
    assert found.log_det[0] == pytest.approx(np.linalg.slogdet(covariance)[1])
    step = rng.normal(size=p)
    best = prior @ Z.T @ np.linalg.solve(covariance, rest @ np.append(-step, 1))
    np.testing.assert_allclose((effects + found.effects_given(step[None])).ravel(), best, atol=1e-5)


def evenly_spread(name, median, spread, count):
    """Each experiment's value, at shuffled quantiles of the population."""
    levels = (np.random.default_rng(ord(name)).permutation(count) + 0.5) / count
    values = median * np.exp(spread * stats.norm.ppf(levels))
    return {f"{name}[{label}]": value for label, value in enumerate(values)}


def decays(centred):
    model, rng = fading(3), np.random.default_rng(0)
    data = lagfit.simulate(model, {"sigma": 0.1, "k_spread": 0.3}, at=design(4, np.arange(12.0)))
    problem = prepare(model, data, Options(population="A,k", priors={"k_spread": "gamma(2, 3)"}))
    centring = {k: Centring(*rng.uniform(1, 9, (2, 4))) for k in problem.population if centred}
    posterior = Posterior(problem, (parse_noise("ar1"),), centring=centring)
    return data, posterior, rng.normal(0, 0.5, (4, len(posterior.priors)))


@pytest.mark.parametrize("centred", [False, True])
def test_stans_density_is_the_hierarchical_one(centred):
    data, posterior, points = decays(centred)
    y, t = data["y"].to_numpy().reshape(4, -1), np.arange(12)

    def expected(z):
        A, k, *effects, sigma, rho, A_spread, k_spread = posterior.constrain(z)
        own = np.array([[A], [k]]) * np.exp(np.reshape(effects, (2, 4)))
        noise = stats.multivariate_normal(cov=oracles.arma_covariance([rho], [], sigma, t))
        total = noise.logpdf(y - own[0, :, None] * np.exp(-np.outer(own[1], t))).sum()
        total += stats.norm(0, np.repeat([A_spread, k_spread], 4)).logpdf(effects).sum()
        total += stats.lognorm(2, 0, [3, 0.3]).logpdf([A, k]).sum() + posterior.priors[
            10
        ].log_density(sigma)
        total += stats.lognorm(1.5, 0, 0.2).logpdf(A_spread) + stats.gamma(2, 0, 1 / 3).logpdf(
            k_spread
        )
        nudges = 1e-6 * np.eye(len(z))
        slopes = (posterior.constrain(z + nudges) - posterior.constrain(z - nudges)) / 2e-6
        return total + np.linalg.slogdet(slopes)[1]

    assert np.ptp(Density(posterior).of_each(points) - list(map(expected, points))) < 1e-5
    np.testing.assert_allclose(posterior.unconstrain(posterior.constrain(points)), points)


def test_nudging_all_experiments_at_once_gives_the_whole_hessian():
    _, posterior, (z, *_) = decays(centred=True)
    density, root = Density(posterior), 0.01 * np.random.default_rng(1).normal(size=(len(z),) * 2)
    axes, ours = _hessian(density, z, root)
    plain = np.array([density(z - h)[1] - density(z + h)[1] for h in 1e-3 * axes.T]) @ axes / 2e-3
    np.testing.assert_allclose(ours, plain, atol=1e-4 * np.abs(plain).max())


@pytest.mark.parametrize(
    ("spread", "method"), [(3.0, "laplace"), (3.0, "nuts"), (0.2, "laplace"), (0.2, "nuts")]
)
def test_a_mean_has_the_exact_posterior_whether_or_not_each_experiment_pins_it(spread, method):
    values, t = {"mu": 5, "mu_spread": spread, "rho": 0.7}, np.arange(25)
    data = lagfit.simulate("constant", values, at=design(6, t), noise="ar1")
    priors = {"mu": "normal(0, 100)", "mu_spread": "normal(0, 3)", "sigma": "normal(0, 5)"}
    options = {"noise": "ar1", "fix": {"rho": 0.7}, "priors": priors, "method": method}
    result = lagfit.fit("constant", data, population="mu", **QUICK | {"draws": 1500}, **options)
    # Each experiment comes down to a weighted mean, and a sum of squares about it.
    y, inverse = (
        data["value"].to_numpy().reshape(6, -1),
        np.linalg.inv(oracles.arma_covariance([0.7], [], 1, t)),
    )
    means = y @ inverse.sum(axis=0) / inverse.sum()
    squares = np.sum((y - means[:, None]) @ inverse * (y - means[:, None]))
    grids = np.linspace(-8, 18, 521), np.linspace(0.01, 12, 400), np.linspace(0.7, 1.4, 25)
    mu, tau, sigma = np.meshgrid(*grids, indexing="ij", sparse=True)
    variance = tau**2 + sigma**2 / inverse.sum()
    deviance = 6 * np.log(variance) + 6 * (means.var() + (mu - means.mean()) ** 2) / variance
    deviance += (
        288 * np.log(sigma)
        + squares / sigma**2
        + (mu / 100) ** 2
        + (tau / 3) ** 2
        + (sigma / 5) ** 2
    )
    weights = softmax(-deviance / 2)
    assert result.converged
    for name, grid, others in [("mu", grids[0], (1, 2)), ("mu_spread", grids[1], (0, 2))]:
        mass = weights.sum(axis=others)
        exact = np.interp([0.025, 0.5, 0.975], mass.cumsum() - mass / 2, grid)
        ours = result.parameters().loc[name, ["lower", "median", "upper"]].to_numpy(float)
        np.testing.assert_allclose(ours, exact, atol=0.08 * np.ptp(exact))


@pytest.mark.parametrize("noise", ["iid", "anchored"])
def test_precise_experiments_give_students_interval(noise):
    values = {"A_spread": 0.2, "sigma": 0.001}
    data = lagfit.simulate(fading(3), values, at=design(6, np.arange(20.0)), seed=2)
    result = lagfit.fit(fading(3), data, population="A", noise=noise, **QUICK | {"draws": 1000})
    logs = np.log(data.groupby("experiment")["y"].first())
    expected = stats.t(5, logs.mean(), logs.sem()).ppf([0.025, 0.975])
    found = np.log(result.table().loc["A", ["lower", "upper"]].to_numpy(float))
    np.testing.assert_allclose(found, expected, atol=0.08 * np.ptp(expected))
    assert result.summary["fits"][noise]["from_spread"]["A"] > 0.99


def test_a_result_has_the_populations_values_and_each_subjects(subjects, dosing_result):
    table, draws = subjects.table(), subjects.arrays["ar1"].draws
    own = [f"{name}[{label}]" for name in ("V", "clearance") for label in dosing.V]
    assert set(table.index) == {"k", "V", "V_spread", "half_life", "clearance", *own}
    np.testing.assert_allclose(table.loc[own[:3], "estimate"], list(dosing.V.values()), rtol=0.03)
    np.testing.assert_allclose(draws["clearance"], draws["k"] * draws["V"])
    np.testing.assert_allclose(draws["clearance[b]"], draws["k"] * draws["V[b]"])
    assert table.loc["V", "vir"] < 1.6 < 3 < table.loc["V[a]", "vir"]
    alone = dosing_result.table().loc[own]  # precise subjects gain nothing from the others
    np.testing.assert_allclose(table["vir"][own], alone["vir"], rtol=0.4)
    np.testing.assert_allclose(table["vir_theory"][own], alone["vir_theory"], rtol=0.15)
    again = subjects.derive(twice="2 * V")["upper"]
    np.testing.assert_allclose(again, 2 * table.loc[["V", *own[:3]], "upper"])
    assert "spread between experiments: V 100%, clearance" in repr(subjects)
    assert "The plots could not be drawn" not in subjects.to_html()
    assert np.isfinite(subjects.to_arviz().log_likelihood["y"]).all()


def test_a_new_subject_gets_the_band_of_the_population(subjects):
    plan = dosing.table_of("TIME,AMT,EVID 0,300,1")
    band = subjects.predict([2.0, 5.0], at=plan, experiment="new", level=0.8)
    draws = subjects.arrays["ar1"].draws
    standard = np.random.default_rng(0).normal(size=(50, *draws["V"].shape))
    V = draws["V"] * np.exp(draws["V_spread"] * standard)
    expected = np.quantile(300 * np.exp(-2 * draws["k"]) / V, [0.1, 0.5, 0.9])
    np.testing.assert_allclose(
        band.loc[0, ["lower", "median", "upper"]].astype(float), expected, rtol=0.06
    )
    known = subjects.predict([2.0], at=plan, experiment="a")
    assert known["median"][0] == pytest.approx(300 * np.exp(-0.4) / 8, rel=0.03)
    assert (subjects.predict(experiment="new", observation=True)["experiment"] == "new").all()


def test_a_new_subject_needs_a_population(dosing_result):
    with pytest.raises(lagfit.InputError, match="fit again with --population"):
        dosing_result.predict(experiment="new")


def test_a_damaged_population_is_refused(subjects, tmp_path):
    subjects.save(tmp_path)
    stored = json.loads((tmp_path / "model.json").read_text())
    stored["population"] = {"nothing": stored["population"]["V"]}
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(lagfit.InputError, match=r"model\.json is damaged"):
        lagfit.load(tmp_path).predict()


def test_a_covariate_takes_up_the_spread_that_it_explains():
    model = lagfit.Model(
        parameters={"A": {"prior": "lognormal(1, 1)", "spread": True}, "power": "normal(0, 1)"},
        constants={"weight": {"column": "weight"}},
        outputs={"y": "A * (weight / 70)^power * exp(-t / 5)"},
    )
    table = design(12, np.arange(8.0)).assign(weight=lambda x: 20 + 10 * x["experiment"])
    values = {"power": 0.75, "sigma": 0.02} | evenly_spread("A", 3, 0.05, 12)
    data = lagfit.simulate(model, values, at=table)
    result = lagfit.fit(model, data, noise="iid", **QUICK)
    found = result.table()
    assert found.loc["power", "lower"] < 0.75 < found.loc["power", "upper"] < 0.85
    assert found.loc["A_spread", "upper"] < 0.12
    light, heavy = (
        result.predict([0.0], experiment="new", settings={"weight": w}) for w in (20, 80)
    )
    assert heavy["median"][0] / light["median"][0] == pytest.approx(4**0.75, rel=0.08)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ([1.0, 6.0], {"noise": "iid"}),  # as many effects as values
        (np.arange(14.0), {"noise": "ar1", "lower_limit": 0.15}),
        (np.arange(14.0), {"noise": "ar1", "per_experiment": "noise", "population": "A"}),
    ],
    ids=["sparse", "censored", "own noise"],
)
@pytest.mark.long
def test_hard_designs_converge_on_the_truth(times, options):
    count, k_spread = 30 if len(times) < 3 else 8, 0.2 * ("population" not in options)
    values = evenly_spread("A", 3, 0.3, count) | evenly_spread("k", 0.3, k_spread, count)
    table = design(count, times)
    data = lagfit.simulate(fading(3), values | {"sigma": 0.1}, at=table)
    result = lagfit.fit(fading(3), data, **QUICK | {"population": "A,k"} | options)
    found = result.parameters().loc[["A", "k", "A_spread"]]
    assert result.converged
    assert (np.abs(found["median"] - [3, 0.3, 0.3]) < 3 * found["sd"]).all()


def test_replicates_that_disagree_name_the_parameter_and_the_option():
    table = design(5, np.linspace(0, 20, 60))
    data = lagfit.simulate("logistic", {"kappa_spread": 0.2, "sigma": 0.5}, at=table)
    data = data.rename(columns={"experiment": "replicate"})
    (warning,) = [x for x in lagfit.fit("logistic", data, **QUICK).warnings if "disagree" in x]
    assert "mostly in kappa, so add --population kappa " in warning


def test_wells_and_sweeps_are_a_population_in_one_command(cli, examples, tmp_path):
    quick = ["--engine", "embedded", "--noise", "iid", "--draws", "300"]
    wells = ["--table", "1", "--value", "A1", "--value", "A2", "--set", "baseline=yes"]
    arguments = "logistic", examples / "plate.txt", *wells, "--population", "r,kappa"
    status, out, _ = cli("fit", *arguments, *quick, "--out", tmp_path / "wells")
    assert (status, "r[A2]" in out, "kappa_spread" in out) == (0, True, True)
    assert "taken as independent" in out
    levels = np.repeat([100, 300, 200], axon.LENGTH)
    noisy = levels + np.random.default_rng(0).normal(0, 9, len(levels))
    path = axon.version_1(tmp_path / "cell.abf", sweeps=3, data=noisy)
    found = lagfit.fit("constant", path, population="mu", noise="iid", **QUICK).table()
    np.testing.assert_allclose(found["estimate"].filter(like="["), [1, 3, 2], atol=0.02)


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ({}, {"population": "B"}, "unknown parameter 'B'"),
        ({}, {"population": "A", "per_experiment": "A"}, "keep one"),
        ({}, {"population": "A", "experiment": "one"}, "needs several experiments"),
        ({"A_spread": "normal(0, 1)"}, {"population": "A"}, "needs the name A_spread"),
        ({"B": {"prior": "lognormal(1, 1)", "lower": "A"}}, {"population": "A"}, "bounds another"),
        ({"A": {"prior": "gamma(1, 1)", "spread": "uniform(-2, -1)"}}, {}, "no weight between 0"),
        ({"A": {"prior": "gamma(1, 1)", "spread": 0.3}}, {}, "cannot read the prior 0.3"),
    ],
)
def test_a_population_that_cannot_be_is_refused(parameters, options, message):
    table = design(3, np.arange(20.0)).assign(y=np.arange(60.0) % 7, one=1)
    table = table[:20] if "experiment" in options else table
    with pytest.raises(lagfit.InputError, match=message):
        model = lagfit.Model(parameters={"A": "gamma(1, 1)"} | parameters, outputs={"y": "A"})
        lagfit.fit(model, table, value="y", **options)


@pytest.mark.real
def test_theophylline_agrees_with_nlme():
    result = fit_real(THEOPHYLLINE, engine="embedded")
    assert_like_nlme(result, THEOPHYLLINE)
    for name, (estimate, error) in THEOPHYLLINE.values.items():
        assert abs(np.log(result.parameters("iid")["median"][name]) - estimate) < error / 3


@pytest.mark.real
def test_loblolly_agrees_with_nlme_and_with_its_exact_likelihood():
    """nlme linearises the model. Its height is linear in Asym, so here there is no need to."""
    result = fit_real(LOBLOLLY, engine="embedded")
    assert_like_nlme(result, LOBLOLLY)
    assert "repeats in every experiment" in result.warnings[0]
    trees = pd.read_csv(real_folder() / LOBLOLLY.file).pivot(index="Seed", columns="age")["height"]

    def deviance(x):
        left = np.exp(-np.exp(x[2]) * trees.columns.to_numpy())
        covariance = x[3] ** 2 * np.outer(1 - left, 1 - left) + x[4] ** 2 * np.eye(6)
        return (
            -stats.multivariate_normal(x[0] + (x[1] - x[0]) * left, covariance).logpdf(trees).sum()
        )

    exact = minimize(deviance, [100, -8, -3.2, 3, 0.7]).x
    for best, (name, (_, error)) in zip(exact, LOBLOLLY.values.items(), strict=False):
        assert abs(result.parameters("iid")["median"][name] - best) < error / 6
