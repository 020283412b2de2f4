"""Slow noise and a changing size, in Stan and in NumPy, against dense normals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import lagfit
import oracles
from cases import GRIDS, random_process
from lagfit.inference.embedded import Density
from lagfit.models.posterior import N_NODES, Posterior
from lagfit.noise.covariance import quadratic_form, simulate_noise
from lagfit.noise.process import Process
from lagfit.noise.spec import GROWING, SLOW, parse_noise
from lagfit.noise.waves import waves_of
from lagfit.noise.whitening import log_likelihood, whiten
from lagfit.series.grid import Grid
from lagfit.theory.nonlinear import Sensitivities, variances
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

TIMES = GRIDS | {"irregular": np.cumsum(np.random.default_rng(5).exponential(size=140))}
PAIRS = [
    *((noise, grid) for noise in ("iid", "ar1", "ma1", "arma11", "arma(2,3)") for grid in GRIDS),
    *((noise, "irregular") for noise in ("iid", "car1", "car1+white")),
    ("car1+white", "masked"),
]
SLOW_VALUES, GROWTH = np.array([4.0, 0.7, 1.6]), np.array([0.3, 0.8, 0.5])
FLAT = {"sigma": "uniform(0, 50)", "r": "uniform(0, 1)", "kappa": "uniform(0, 99)"}
FLAT |= {"x0": "uniform(0, 9)"}
SIGNAL = [0.04, 20, 2]


def case(noise, grid):
    """Fast noise at the grid's times, its covariance, and some values."""
    rng, time = np.random.default_rng(list(f"{noise}{grid}".encode())), TIMES[grid]
    process = replace(random_process(noise, rng), interval=np.median(np.diff(time)))
    return process, time, fast_covariance(process, time), rng.normal(size=len(time))


def fast_covariance(process, time):
    if process.spec.continuous or time.dtype.kind == "f":
        rho = process.ar[0] if process.spec.p else 0
        return oracles.car1_covariance(rho, process.white, process.sigma, time / process.interval)
    return oracles.arma_covariance(process.ar, process.ma, process.sigma, time)


def logistic(time):
    r, kappa, x0 = SIGNAL
    return kappa / (1 + (kappa / x0 - 1) * np.exp(-r * time))


def in_stan(data, process, spectra=None, **options):
    """The likelihood in logistic.stan: the priors are flat, and the coefficients fixed."""
    fix = {name: value for name, value in process.values.items() if name != "sigma"}
    options = Options(process.spec.name, priors=FLAT, fix=fix, settings={"t0": 0}, **options)
    posterior = Posterior(prepare("logistic", data, options), (process.spec,), True, spectra or {})
    values, upper = np.r_[SIGNAL, process.sigma], np.array([p.upper for p in posterior.priors])
    jacobian = np.log(values * (upper - values) / upper).sum()
    return Density(posterior)(posterior.unconstrain(values))[0] - jacobian


@pytest.mark.parametrize(("noise", "grid"), PAIRS)
def test_slow_noise_has_the_dense_likelihood(noise, grid):
    fast, time, covariance, e = case(noise, grid)
    process = fast.plus(SLOW, SLOW_VALUES)
    dense = oracles.dense_log_likelihood(e, oracles.with_slow_noise(covariance, time, *SLOW_VALUES))
    assert in_stan((time, logistic(time) + e), process) == pytest.approx(dense, rel=1e-8)
    assert log_likelihood(process, Grid.from_times(1.0 * time), e) == pytest.approx(dense, rel=1e-8)


@pytest.mark.parametrize(("noise", "grid"), PAIRS)
def test_slow_noise_is_whitened_and_gives_the_dense_virs(noise, grid):
    fast, time, covariance, _ = case(noise, grid)
    process, grid = fast.plus(SLOW, SLOW_VALUES), Grid.from_times(1.0 * time)
    dense = oracles.with_slow_noise(covariance, time, *SLOW_VALUES)
    root, rows = whiten(process, grid, np.eye(len(time))), oracles.logistic_jacobian(time / 12)
    np.testing.assert_allclose(root @ dense @ root.T, np.eye(len(time)), atol=1e-7)
    np.testing.assert_allclose(quadratic_form(process, grid, rows), rows.T @ dense @ rows, 1e-7)
    bound = np.diag(np.linalg.inv(rows.T @ np.linalg.solve(dense, rows)))
    found = variances([Sensitivities(rows, grid, process, 2.0)])
    np.testing.assert_allclose(found.vir, bound / np.diag(2 * np.linalg.inv(rows.T @ rows)), 1e-6)


@pytest.mark.parametrize(("noise", "grid"), [("arma11", "scattered"), ("car1+white", "irregular")])
def test_simulated_slow_noise_has_the_dense_covariance(noise, grid):
    fast, time, covariance, _ = case(noise, grid)
    process, rng = fast.plus(SLOW, SLOW_VALUES), np.random.default_rng(0)
    grid = Grid.from_times(1.0 * time)
    draws = np.array([simulate_noise(process, grid, rng) for _ in range(1500)])
    root = np.linalg.cholesky(oracles.with_slow_noise(covariance, time, *SLOW_VALUES))
    white = np.linalg.solve(root, draws.T)
    assert np.abs(np.cov(white) - np.eye(len(time))).max() < 0.15
    assert white.sum(axis=0).var() / len(time) == pytest.approx(1, abs=0.12)


def test_on_even_times_the_slowest_waves_are_cosines():
    n = 2001
    waves = waves_of(Grid.even(n))
    cosines = np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(1, 9)) / n)
    np.testing.assert_allclose(np.abs(waves.amplitudes(cosines))[1:9], np.eye(8), atol=2e-3)
    np.testing.assert_allclose(waves.frequency[:9] * n, np.arange(9) / 2, atol=0.02)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("slow", [False, True])
@pytest.mark.parametrize(
    ("noise", "grid"), [("iid", "unbroken"), ("arma11", "masked"), ("car1", "irregular")]
)
def test_a_changing_size_has_the_dense_likelihood(noise, grid, slow, given):
    process, time, covariance, e = case(noise, grid)
    if slow:
        process = process.plus(SLOW, SLOW_VALUES)
        covariance = oracles.with_slow_noise(covariance, time, *SLOW_VALUES)
    data = pd.DataFrame({"time": time, "value": logistic(time) + e, "sd": 2 + np.sin(time)})
    size = oracles.growing_size(logistic(time), data["value"], *GROWTH, process.sigma)
    size = size * data["sd"].to_numpy() ** given
    ours = in_stan(data, process.plus(GROWING, GROWTH), sd=["sd"] * given)
    dense = oracles.dense_log_likelihood(e, covariance * np.outer(size, size))
    assert ours == pytest.approx(dense, rel=1e-8)


def test_the_sum_over_slow_spectra_is_a_mixture_that_replicates_share():
    fast = case("ar1", "masked")[0]
    parts = [(GRIDS[grid], case("ar1", grid)[3]) for grid in ("masked", "scattered")]
    data = pd.concat(
        pd.DataFrame({"t": time, "y": logistic(time) + e, "replicate": i})
        for i, (time, e) in enumerate(parts)
    )
    choices, weights = np.array([SLOW_VALUES, [0.5, 0.1, 2.5]]), np.array([0.3, 0.7])
    dense = [
        sum(
            oracles.dense_log_likelihood(
                e, oracles.with_slow_noise(fast_covariance(fast, time), time, *slow, span=259)
            )
            for time, e in parts
        )
        for slow in choices
    ]
    rows = np.tile(np.c_[choices, np.log(2 * weights / N_NODES)], (N_NODES // 2, 1))
    process = fast.plus(SLOW, SLOW_VALUES)
    assert in_stan(data, process) == pytest.approx(dense[0], rel=1e-8)
    assert in_stan(data, process, {0: rows}) == pytest.approx(logsumexp(dense, b=weights), rel=1e-8)


@pytest.mark.parametrize("noise", ["arma11+slow+growing", "car1+white+slow", "arma(2,1)+slow"])
def test_gradient_matches_differences(noise):
    _, time, _, e = case("iid", "masked")
    problem = prepare("logistic", (time, logistic(time) + e), Options(priors=FLAT))
    posterior = Posterior(problem, (parse_noise(noise),))
    z = np.random.default_rng(0).normal(0, 0.5, len(posterior.priors))
    z[:4], density = (
        posterior.unconstrain(np.r_[SIGNAL, 1, z[4:] * 0 + 0.5])[:4],
        Density(posterior),
    )
    differences = [(density(z + h)[0] - density(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(z))]
    np.testing.assert_allclose(density(z)[1], differences, rtol=1e-5, atol=1e-3)


def test_names_are_sums_in_any_order():
    names = ["Slow + AR(1)", "growing", "car1+growing+white+slow"]
    assert [parse_noise(name).name for name in names] == [
        "ar1+slow",
        "iid+growing",
        "car1+white+slow+growing",
    ]
    with pytest.raises(lagfit.InputError, match="wanders already"):
        parse_noise("level+slow")
    with pytest.raises(lagfit.InputError, match="size_floor"):
        Process.checked(
            parse_noise("growing"), {"sigma": 1, "size_floor": 2, "size_power": 1, "size_step": 0}
        )


def test_simulated_sizes():
    def noise_of(parameters, **options):
        times = "0:20:300"
        clean = lagfit.simulate("logistic", {"sigma": 0}, times=times)["value"]
        return clean, lagfit.simulate("logistic", parameters, times=times, **options)[
            "value"
        ] - clean

    clean, plain = noise_of({})
    grown = noise_of({"size_floor": 0.3, "size_power": 0.8}, noise="iid+growing")[1]
    np.testing.assert_allclose(grown, plain * oracles.growing_size(clean, clean, 0.3, 0.8, 0, 1))
    np.testing.assert_allclose(noise_of({}, sd=clean)[1], plain * clean)
