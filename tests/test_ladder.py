"""Which sampler runs, and whether draws that need no gradient are the posterior's."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lagfit
import oracles
from benchmarks.common import sample_one
from benchmarks.settings import DECAY, decay, unit_ar1
from cases import QUICK, fading
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.convergence import check_chains
from lagfit.inference.embedded import Density, rhat_and_ess
from lagfit.inference.engine import STATISTICS, Chains, Run, watching_console
from lagfit.inference.ladder import Sampling, Stop, next_step
from lagfit.inference.weighted import metropolis_chains
from lagfit.models.posterior import Posterior
from lagfit.noise.process import INDEPENDENT, NoiseGuess
from lagfit.noise.spec import parse_noise
from lagfit.numerics.importance import Proposal
from lagfit.records import arviz_api
from lagfit.runtime.progress import silent
from lagfit.workflow.fitting import approximate
from lagfit.workflow.noise_plan import NoisePlan
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

ODE = lagfit.Model(
    parameters={"A": "lognormal(2, 1)", "k": "lognormal(-1, 1)"},
    states={"x": {"initial": "A", "rate": "-k * x^1.2"}},
    outputs={"y": "x"},
)


@pytest.mark.parametrize(
    ("how", "tried", "nuts", "left", "expected"),
    [
        ({}, [], 1, 100, "nuts"),
        ({}, [], 50, 100, "metropolis"),
        ({"method": "nuts"}, [], 500, 100, "nuts"),
        ({"method": "nuts"}, ["nuts"], 50, 100, "nuts"),
        ({}, ["nuts"], 3, 100, "metropolis"),
        ({}, ["metropolis"] * 3, 10, 100, "nuts"),
        ({}, ["metropolis"], 50, 1, Stop.BUDGET),
        ({"attempts": 2}, ["metropolis", "nuts"], 1, 100, Stop.ATTEMPTS),
        ({}, ["metropolis", "nuts"] * 4, 1, 100, Stop.ATTEMPTS),
    ],
)
def test_the_next_step_follows_from_the_history(how, tried, nuts, left, expected):
    assert next_step(Sampling(**how), tried, {"nuts": nuts, "metropolis": 2}, left) == expected


def test_independence_metropolis_turns_a_poor_proposal_into_the_target():
    rng = np.random.default_rng(0)
    points = rng.normal(0, 3, 80_000)
    log_weights = stats.gamma(3).logpdf(points + 2) - stats.norm(0, 3).logpdf(points)
    with np.errstate(invalid="ignore"):
        places, _ = metropolis_chains(log_weights, 1000, rng)
    assert places.shape == (4, 1000)
    assert stats.kstest(points[places].ravel() + 2, stats.gamma(3).cdf).pvalue > 0.01


def test_the_proposal_learns_a_bent_target_and_measures_its_mass():
    def banana(x):
        return stats.norm.logpdf(x[:, 0]) + stats.norm(x[:, 0] ** 2, 0.3).logpdf(x[:, 1]) + 7

    rng, proposal = np.random.default_rng(0), Proposal.around(np.zeros(2), np.eye(2))
    first = sample = proposal.weigh(banana, 4096, rng)
    for _ in range(5):
        proposal = proposal.refitted(sample, 8, rng)
        sample = proposal.weigh(banana, 4096, rng)
    assert sample.efficiency > max(2 * first.efficiency, 0.4)
    assert sample.log_mass == pytest.approx(7, abs=0.05)
    assert sample.weights @ sample.points[:, 1] == pytest.approx(1, abs=0.1)


def test_weighted_draws_keep_the_long_tail_of_a_mean_under_unknown_correlation():
    y = unit_ar1(0.85, 40, np.random.default_rng(3))
    priors = {"mu": "uniform(-30, 30)", "sigma": "uniform(0, 30)"}
    fit = sample_one("constant", y, "ar1", weights_first=True, priors=priors)
    assert (fit.converged, fit.draws.details["method"]) == (True, "metropolis")
    mu, density = np.linspace(-30, 30, 12001), 0
    for rho in np.linspace(-0.999, 0.999, 1000):  # sigma is integrated out in closed form
        root = np.linalg.cholesky(oracles.arma_covariance([rho], [], 1, np.arange(40)))
        white, ones = np.linalg.solve(root, np.c_[y, np.ones(40)]).T
        squares = white @ white - 2 * mu * (white @ ones) + mu**2 * (ones @ ones)
        density = density + (squares / 10) ** (-39 / 2) / np.diag(root).prod()
    levels = np.interp(np.sort(fit.draws.named["mu"], None), mu, np.cumsum(density) / density.sum())
    np.testing.assert_allclose(levels[[100, 2000, 3900]], [0.025, 0.5, 0.975], atol=0.02)


def test_a_dear_fit_has_all_that_one_by_nuts_has_and_says_what_it_is(tmp_path):
    data = lagfit.simulate("constant", {"rho": 0.5}, times="1:60000:60000", noise="ar1")
    lagfit.fit("constant", data, tmp_path, noise="ar1", engine="embedded", draws=1000)
    result = lagfit.load(tmp_path)
    tree, entry = result.to_arviz(), result.summary["fits"]["ar1"]
    assert (result.converged, entry["method"], entry["chains"]) == (True, "metropolis", 4)
    assert all("Metropolis" in shown for shown in (repr(result), result.to_html()))
    assert set(result.table()["method"]) == {tree.posterior.attrs["method"]} == {"metropolis"}
    assert set(tree.sample_stats.data_vars) == set(STATISTICS.values())
    assert np.isnan(tree.sample_stats["energy"]).all()
    assert result.table().loc["mu", "vir"] == pytest.approx(3, rel=0.15)


def test_rhat_and_ess_are_arvizs():
    rng, az = np.random.default_rng(0), arviz_api._arviz()
    chains = np.array([unit_ar1(0.7, 500, rng) + 0.1 * i for i in range(4)])
    tail = {"prob": (0.05, 0.95)} if arviz_api._is_new() else {}
    theirs = [az.rhat(chains), az.ess(chains), az.ess(chains, method="tail", **tail)]
    np.testing.assert_allclose(rhat_and_ess(chains[..., None])[0], theirs, rtol=0.02)


def test_the_density_of_an_ode_is_the_same_without_its_gradient():
    data = lagfit.simulate(ODE, {"sigma": 0.1, "rho": 0.5}, times="0:10:80", noise="ar1")
    density = Density(Posterior(prepare(ODE, data, Options()), (parse_noise("ar1"),)))
    points = [2, -1, -2.3, 1] + 0.02 * np.random.default_rng(0).normal(size=(5, 4))
    np.testing.assert_allclose(density.of_each(points), [density(z)[0] for z in points], atol=0.02)


def test_no_decision_reads_the_clock(monkeypatch):
    data = lagfit.simulate(ODE, {"sigma": 0.1, "rho": 0.5}, times="0:10:80", noise="ar1")
    calm, ticks = lagfit.fit(ODE, data, **QUICK), iter(range(0, 10**12, 7))
    for clock in ("monotonic", "perf_counter", "process_time"):
        monkeypatch.setattr(f"time.{clock}", lambda: float(next(ticks)))
    loaded = lagfit.fit(ODE, data, **QUICK)
    monkeypatch.undo()
    assert loaded.summary == calm.summary


def test_the_time_limit_may_fall_while_the_solver_is_chosen(monkeypatch):
    from lagfit.inference import accuracy
    from lagfit.runtime.deadline import current_deadline

    def late(*arguments):
        current_deadline().seconds = 1e-9
        return quickest(*arguments)

    quickest = accuracy.quickest
    monkeypatch.setattr(accuracy, "quickest", late)
    data = lagfit.simulate(ODE, {"A": 8, "k": 0.3, "sigma": 0.01}, times="0:10:80")
    result = lagfit.fit(ODE, data, time_limit=600, **QUICK)
    assert (result.flags[0], result.converged) == ("out_of_time", False)
    np.testing.assert_allclose(result.table()["estimate"], [8, 0.3], rtol=0.01)


def test_an_unchecked_approximation_keeps_positive_parameters_positive(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("lagfit.workflow.fitting.climb", interrupted)
    time = np.linspace(0, 10, 150)
    y = 0.8 * np.exp(-0.3 * time) + 0.4 * unit_ar1(0.97, 150, np.random.default_rng(1))
    with pytest.raises(KeyboardInterrupt) as stop:
        lagfit.fit(fading(1), (time, y), noise="ar1+slow", **QUICK)
    result = stop.value.result
    assert "normal approximation" in repr(result)
    assert all(result.arrays["ar1+slow"].draws[name].min() > 0 for name in ("A", "k", "sigma"))


def test_a_censored_value_that_does_not_mix_is_noticed():
    y = np.maximum(np.random.default_rng(0).normal(size=30), -1.2)
    posterior = Posterior(prepare("constant", y, Options(lower_limit=-1.2)), (parse_noise("ar1"),))
    values = np.random.default_rng(1).uniform(0.1, 0.9, (4, 1000, len(posterior.labels)))
    statistics = {"diverging": np.zeros((4, 1000))}
    assert not check_chains(posterior, Chains(values, statistics)).problems
    values[..., -1] = np.cumsum(values[..., -1], axis=1)
    assert "censored value" in check_chains(posterior, Chains(values, statistics)).problems[0]


def test_the_conditional_likelihood_refuses_a_censored_value_that_it_would_condition_on():
    y = np.r_[-2, np.random.default_rng(0).uniform(-1, 1, 60)]
    with pytest.raises(lagfit.InputError, match="--likelihood exact"):
        lagfit.fit("constant", y, noise="ma1", likelihood="conditional", lower_limit=-2, **QUICK)


def test_progress_follows_the_slowest_chain():
    shares = []
    with watching_console(Run(np.zeros((4, 1)), np.eye(1), 0, 100, 0.8, 7, 0, 4), shares.append):
        for chain, iteration in [(1, 100), (2, 100), (3, 100), (4, 10)]:
            print(f"Chain [{chain}] Iteration: {iteration} / 100")
    assert shares[-1] == pytest.approx(0.1)


def test_a_fit_that_is_only_for_comparison_does_not_spoil_the_result(monkeypatch):
    from dataclasses import replace

    from lagfit.workflow import fitting

    def failing(approximation, how):
        draws = climb(approximation, how)
        return (
            replace(draws, problems=["it stuck"])
            if approximation.posterior.name == "ar1"
            else draws
        )

    climb, time = fitting.climb, np.linspace(0, 1, 400)
    monkeypatch.setattr(fitting, "climb", failing)
    y = decay(time, 1, 30, 5) + unit_ar1(0.6, 400, np.random.default_rng(0))
    result = lagfit.fit(DECAY, (time, y), **QUICK)
    assert (result.selected, result.converged, result.flags) == ("ar1+slow", True, [])
    assert not result.summary["fits"]["ar1"]["converged"]
    assert "ar1 (NOT CONVERGED)" in repr(result)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("signal", "prior_of_a", "unlogged"),
    [
        ("a * exp(b * (t + 9) - 9)", "lognormal(0, 3)", ["b"]),  # the data fix log(a) + 9.5 b
        ("a * b * (t + 1)", "lognormal(0, 0.15)", []),  # they fix log(a) + log(b)
    ],
)
def test_each_parameter_gets_the_scale_on_which_its_ridge_is_straight(
    signal, prior_of_a, unlogged, seed
):
    priors = {"a": prior_of_a, "b": "lognormal(0, 0.15)"}
    model = lagfit.Model(parameters=priors, outputs={"y": signal})
    data = lagfit.simulate(model, {"a": 1, "b": 1, "sigma": 0.4}, times="0:1:60", seed=seed)
    options = Options(noise="iid", engine="embedded", seed=seed)
    curve = fit_accurately(prepare(model, data, options), np.random.default_rng(seed), silent)
    plan = NoisePlan((NoiseGuess(replace(INDEPENDENT, sigma=0.4)),))
    chosen = approximate(curve, plan, options, silent).conditional.posterior.problem.priors
    assert [name for name, prior in chosen.items() if prior.lower < 0] == unlogged
