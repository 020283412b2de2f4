"""The Stan likelihoods themselves, against dense normals and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import stanli
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import oracles
from cases import GRIDS, INTEGRATED, ORDERS, flat_posterior, random_process, stan_log_likelihood
from lagfit.inference.embedded import Density
from lagfit.models.priors import parse_prior
from lagfit.noise.process import Process
from lagfit.noise.spec import parse_noise
from lagfit.runtime.files import shipped

MANY_GAPS = np.r_[0, 2, 3, 6 + np.flatnonzero(np.random.default_rng(1).random(620) > 0.35), 700]


def case(noise, grid):
    rng = np.random.default_rng(list(f"{noise}{grid}".encode()))
    return random_process(noise, rng), GRIDS[grid], rng.normal(size=len(GRIDS[grid]))


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("noise", ORDERS)
def test_exact_arma(noise, grid):
    process, step, e = case(noise, grid)
    ours = stan_log_likelihood(flat_posterior((step, e + 0.3), noise), process, mu=0.3)[0]
    arguments = process.ar, process.ma, process.sigma
    assert ours == pytest.approx(
        oracles.dense_log_likelihood(e, oracles.arma_covariance(*arguments, step)), rel=1e-9
    )
    assert ours == pytest.approx(oracles.statsmodels_log_likelihood(e, step, *arguments), rel=1e-8)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("noise", INTEGRATED)
def test_exact_integrated(noise, grid):
    process, step, e = case(noise, grid)
    ours = stan_log_likelihood(flat_posterior((step, e), noise), process)[0]
    dense = oracles.arima_log_likelihood(
        e - process.drift * step, step, process.ar, process.spec.d, process.ma, process.sigma
    )
    assert ours == pytest.approx(dense, rel=1e-8)


@pytest.mark.parametrize(
    "coefficients", [(0.9997, -0.89), (0.2, -0.9995), (-0.99, 0.999), (0.5, -0.5)]
)
def test_long_series_near_the_unit_circle(coefficients):
    step = np.flatnonzero(np.arange(20_000) % 7000 < 6970)
    e = np.random.default_rng(1).normal(size=len(step))
    process = Process(parse_noise("arma11"), np.array(coefficients), 1.3)
    ours = stan_log_likelihood(flat_posterior((step, e), "arma11"), process)[0]
    assert ours == pytest.approx(
        oracles.statsmodels_log_likelihood(e, step, process.ar, process.ma, 1.3), rel=1e-8
    )


@pytest.mark.parametrize("grid", ["unbroken", "masked"])
@pytest.mark.parametrize(
    ("noise", "name", "given"), [("level", "local level", 1), ("trend", "random trend", 2)]
)
def test_structural_models_are_those_of_statsmodels(noise, name, given, grid):
    process, step, e = case(noise, grid)
    posterior = flat_posterior((step, e), noise)
    ours, z = stan_log_likelihood(posterior, process)
    named = posterior.named(posterior.constrain(z))
    scales = [named["sigma_white"], named["sigma_level"]] if noise == "level" else [process.sigma]
    model = UnobservedComponents(
        pd.Series(e, step).reindex(range(step[-1] + 1)).to_numpy(), name, use_exact_diffuse=True
    )
    model.ssm.tolerance = 0
    assert ours == pytest.approx(model.loglikeobs(np.square(scales))[given:].sum(), rel=1e-8)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("noise", ["ar1", "ma1", "arma11", "arma(3,2)", "arima(1,1,1)"])
def test_conditional(noise, grid):
    process, step, e = case(noise, grid)
    ours = stan_log_likelihood(flat_posterior((step, e), noise, exact=False), process)[0]
    ar = [1 + process.ar[0], -process.ar[0]] if process.spec.d else process.ar
    assert ours == pytest.approx(
        oracles.conditional_log_likelihood(e, step, ar, process.ma, process.sigma), rel=1e-9
    )


@pytest.mark.parametrize("noise", ["car1", "car1+white"])
def test_continuous_time(noise):
    rng = np.random.default_rng(2)
    time, e, process = (
        np.cumsum(rng.exponential(size=150)),
        rng.normal(size=150),
        random_process(noise, rng),
    )
    ours = stan_log_likelihood(flat_posterior((time, e), noise), process)[0]
    covariance = oracles.car1_covariance(
        process.ar[0], process.white, process.sigma, time / np.median(np.diff(time))
    )
    assert ours == pytest.approx(oracles.dense_log_likelihood(e, covariance), rel=1e-9)


@pytest.mark.parametrize("noise", ["ar1", "arma11", "arma(2,3)"])
def test_fixed_coefficients(noise):
    process, step, e = case(noise, "masked")
    fix = {name: value for name, value in process.values.items() if name != "sigma"}
    ours, z = stan_log_likelihood(flat_posterior((step, e), noise, fix=fix), process)
    assert len(z) == 2
    assert ours == pytest.approx(
        oracles.arima_log_likelihood(e, step, process.ar, 0, process.ma, process.sigma), rel=1e-9
    )


def test_replicates_are_independent():
    parts = [case("arma11", grid)[1:] for grid in GRIDS]
    process = case("arma11", "masked")[0]
    data = pd.concat(
        pd.DataFrame({"t": step, "y": e, "replicate": i}) for i, (step, e) in enumerate(parts)
    )
    dense = sum(
        oracles.arima_log_likelihood(e, step, process.ar, 0, process.ma, process.sigma)
        for step, e in parts
    )
    assert stan_log_likelihood(flat_posterior(data, "arma11"), process)[0] == pytest.approx(
        dense, rel=1e-9
    )


@pytest.mark.parametrize(
    "noise", ["ar1", "arma11", "arma(2,3)", "arima(1,2,1)", "drift", "car1+white"]
)
def test_gradient_matches_differences(noise):
    process, step, e = case(noise, "masked")
    posterior = flat_posterior((step, e), noise)
    z, density = stan_log_likelihood(posterior, process)[1], Density(posterior)
    differences = [(density(z + h)[0] - density(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(z))]
    np.testing.assert_allclose(density(z)[1], differences, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("noise", ["arma11", "arma(3,3)", "arima(4,1,4)"])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.long
def test_rounding_at_the_unit_circle_makes_no_false_mode(noise, gaps):
    rng = np.random.default_rng(4)
    step = MANY_GAPS if gaps else np.arange(5000)
    e = rng.normal(size=len(step))
    posterior = flat_posterior((step, e), noise)
    density, centre = (
        Density(posterior),
        posterior.unconstrain(np.r_[0, 1, np.zeros(len(posterior.priors) - 2)]),
    )
    wild = centre + np.r_[0, 0, np.full(len(centre) - 2, 15)] * rng.normal(size=(1500, len(centre)))
    assert max(density(z)[0] for z in wild) < stats.norm.logpdf(e).sum() + 50


def test_fast_forms_equal_the_general_filter():
    code = """
        functions {
        #include noise/functions.stan
        }
        data { int N; vector[N] e; int p; int q; array[3] int start; array[3] int gap; }
        parameters { vector[p] rho; vector[q] phi; }
        model { target += arima_lpdf(e | rho, 0, phi, 1.5, start, gap)
                          - arima_kalman_lpdf(e | rho, 0, phi, 1.5, start, gap); }"""
    mir, rng = (
        stanli.stan_to_mir(code, include_paths=str(shipped("stan"))),
        np.random.default_rng(3),
    )
    for p, q in [(1, 0), (0, 1), (1, 1)]:
        data = {
            "N": 300,
            "e": rng.normal(size=300),
            "p": p,
            "q": q,
            "start": [1, 2, 90],
            "gap": [0, 1, 37],
        }
        model = stanli.Model(mir=mir, data=data)
        for _ in range(20):
            difference, slope = model.log_prob_grad(rng.uniform(-0.98, 0.98, p + q))
            assert abs(difference) < 1e-8
            assert np.abs(slope).max() < 1e-6


@pytest.mark.parametrize(
    ("text", "distribution"),
    [
        ("uniform(0, 2)", stats.uniform(0, 2)),
        ("normal(1, 2)", stats.norm(1, 2)),
        ("lognormal(log(2), 0.5)", stats.lognorm(0.5, scale=2)),
        ("gamma(2.5, 0.05)", stats.gamma(2.5, scale=20)),
        ("beta(4, 2)", stats.beta(4, 2)),
        ("exponential(3)", stats.expon(scale=1 / 3)),
        ("cauchy(1, 2)", stats.cauchy(1, 2)),
        ("student_t(3, 1, 2)", stats.t(3, 1, 2)),
        ("inv_gamma(3, 2)", stats.invgamma(3, scale=2)),
    ],
)
def test_priors(text, distribution):
    code = (
        "functions {\n#include priors.stan\n} data { vector[6] p; } parameters { real x; "
        "} model { x ~ prior(p); }"
    )
    prior = parse_prior(text, "x")
    model = stanli.Model(
        stan_code=code, data={"p": prior.to_stan()}, include_paths=str(shipped("stan"))
    )
    change = model.log_prob_grad([0.8])[0] - model.log_prob_grad([0.3])[0]
    assert change == pytest.approx(distribution.logpdf(0.8) - distribution.logpdf(0.3))
    assert prior.constrain(prior.centre) == pytest.approx(distribution.median())


@pytest.mark.parametrize("noise", [*ORDERS, *INTEGRATED])
@pytest.mark.long
def test_many_gaps(noise):
    assert np.sum(np.diff(MANY_GAPS) > 1) > 120  # enough for all runs to be taken at once
    rng = np.random.default_rng(list(noise.encode()))
    process, e = random_process(noise, rng), rng.normal(size=len(MANY_GAPS))
    posterior = flat_posterior((MANY_GAPS, e), noise)
    ours, z = stan_log_likelihood(posterior, process)
    arguments = process.ar, process.spec.d, process.ma, process.sigma
    dense = oracles.arima_log_likelihood(e - process.drift * MANY_GAPS, MANY_GAPS, *arguments)
    assert ours == pytest.approx(dense, rel=1e-7 if process.spec.d else 1e-9)
    density = Density(posterior)
    differences = [(density(z + h)[0] - density(z - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(z))]
    np.testing.assert_allclose(density(z)[1], differences, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize(
    "coefficients", [[1.2, -0.4, 0.0], [0.0, 0.0, 0.0], [0.5, 0.499, -0.999], [1.98, -0.99, 0.99]]
)
def test_many_gaps_with_degenerate_coefficients(coefficients):
    process = Process(parse_noise("arma(2,1)"), np.array(coefficients), 1.3)
    covariance = oracles.arma_covariance(process.ar, process.ma, process.sigma, MANY_GAPS)
    e = np.linalg.cholesky(covariance) @ np.random.default_rng(2).normal(size=len(MANY_GAPS))
    ours = stan_log_likelihood(flat_posterior((MANY_GAPS, e), "arma(2,1)"), process)[0]
    assert ours == pytest.approx(oracles.dense_log_likelihood(e, covariance), rel=1e-7)
