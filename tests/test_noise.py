"""The NumPy side of each noise model."""

import numpy as np
import pytest
from scipy.stats import norm
from statsmodels.tsa.arima_process import arma_acf

import oracles
from cases import GRIDS, INTEGRATED, ORDERS, random_process
from lagfit.errors import InputError
from lagfit.noise.covariance import quadratic_form, simulate_noise
from lagfit.noise.polynomials import ar_to_pacf, pacf_to_ar
from lagfit.noise.process import Process
from lagfit.noise.spec import parse_noise
from lagfit.noise.whitening import log_likelihood, whiten, without_drift
from lagfit.series.grid import Grid

UNEVEN = np.cumsum(np.random.default_rng(0).exponential(size=120))


def grid_and_covariance(process, name):
    if process.spec.continuous:
        return Grid.from_times(UNEVEN), oracles.car1_covariance(
            process.ar[0], process.white, process.sigma, UNEVEN
        )
    return Grid.from_steps(GRIDS[name]), oracles.arma_covariance(
        process.ar, process.ma, process.sigma, GRIDS[name]
    )


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("noise", [*ORDERS, "car1", "car1+white"])
def test_stationary_noise_against_its_dense_covariance(noise, name):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        process = random_process(noise, rng)
        grid, covariance = grid_and_covariance(process, name)
        x = rng.normal(size=(len(grid), 2))
        np.testing.assert_allclose(
            whiten(process, grid, x), np.linalg.solve(np.linalg.cholesky(covariance), x), atol=1e-7
        )
        np.testing.assert_allclose(
            quadratic_form(process, grid, x), x.T @ covariance @ x, rtol=1e-7
        )
        assert log_likelihood(process, grid, x[:, 0]) == pytest.approx(
            oracles.dense_log_likelihood(x[:, 0], covariance), rel=1e-9
        )


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("noise", INTEGRATED)
def test_integrated_likelihood(noise, name):
    rng, step = np.random.default_rng(1), GRIDS[name]
    process, e = random_process(noise, rng), rng.normal(size=len(step))
    dense = oracles.arima_log_likelihood(
        e - process.drift * step, step, process.ar, process.spec.d, process.ma, process.sigma
    )
    assert log_likelihood(process, Grid.from_steps(step), e) == pytest.approx(dense, rel=1e-8)


def test_conditional_whitening_is_the_papers_recursion():
    rng, step = np.random.default_rng(2), GRIDS["masked"]
    process, e = random_process("arma(2,1)", rng), rng.normal(size=len(step))
    white = whiten(process, Grid.from_steps(step), e, exact=False)
    ours = np.nansum(norm.logpdf(white) - np.log(process.sigma))
    assert ours == pytest.approx(
        oracles.conditional_log_likelihood(e, step, process.ar, process.ma, process.sigma)
    )


@pytest.mark.parametrize("noise", [*ORDERS, *INTEGRATED, "car1", "car1+white"])
def test_simulated_noise_whitens_to_standard_normal(noise):
    rng = np.random.default_rng(3)
    process = random_process(noise, rng)
    grid = (
        Grid.from_times(UNEVEN[:30])
        if process.spec.continuous
        else Grid.from_steps(GRIDS["scattered"][:30])
    )
    draws = np.column_stack(
        [without_drift(process, grid, simulate_noise(process, grid, rng)) for _ in range(1500)]
    )
    white = whiten(process, grid, draws)
    white = white[np.isfinite(white[:, 0])]
    assert np.abs(white @ white.T / 1500 - np.eye(len(white))).max() < 0.15


@pytest.mark.parametrize("noise", ORDERS)
def test_acf(noise):
    process = random_process(noise, np.random.default_rng(4))
    np.testing.assert_allclose(
        process.acf(12), arma_acf(np.r_[1, -process.ar], np.r_[1, process.ma], 13), atol=1e-10
    )


def test_partial_autocorrelations_map_onto_the_stationary_region():
    rng = np.random.default_rng(5)
    for _ in range(300):
        ar = rng.normal(scale=0.6, size=rng.integers(1, 6))
        pacf = ar_to_pacf(ar)
        assert (pacf is not None) == (np.abs(np.roots(np.r_[1, -ar])).max() < 1)
        if pacf is not None:
            np.testing.assert_allclose(pacf_to_ar(pacf), ar, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "name"), [("ARMA(1, 0)", "ar1"), ("arima(1,0,1)", "arma11"), ("ma(2)", "arma(0,2)")]
)
def test_spellings(text, name):
    assert parse_noise(text).name == name


@pytest.mark.parametrize("text", ["pink", "arma(6,0)", "arima(1,3,1)", "arma(1)", "arma(-1,1)", ""])
def test_unknown_noise(text):
    with pytest.raises(InputError):
        parse_noise(text)


def test_the_spectrum_is_the_transform_of_the_autocorrelation():
    process = Process(parse_noise("arma(2,2)"), np.array([0.9, -0.4, 0.3, -0.5]), 2.0)
    covariance = oracles.arma_covariance(process.ar, process.ma, 2.0, np.arange(200))[0]
    for cycles in (0, 0.03, 0.4):
        waves = np.cos(2 * np.pi * cycles * np.arange(200))
        expected = 2 * waves @ covariance / covariance[0] - 1
        assert process.relative_power(cycles) == pytest.approx(expected)
