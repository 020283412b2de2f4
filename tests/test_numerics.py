"""What stands in for scipy.stats and scipy.signal, which are slow to import, against those."""

import pickle

import numpy as np
import pytest
from scipy import signal, stats

from lagfit.models.priors import parse_prior
from lagfit.numerics.filters import filtered
from lagfit.numerics.pareto import pareto_smoothed
from lagfit.numerics.sobol import sobol

PRIORS = {
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "gamma(2.5, 4)": stats.gamma(2.5, scale=0.25),
    "beta(2, 5)": stats.beta(2, 5),
    "exponential(3)": stats.expon(scale=1 / 3),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "student_t(3, 1, 2)": stats.t(3, 1, 2),
    "inv_gamma(3, 2)": stats.invgamma(3, scale=2),
    "loguniform(0.1, 50)": stats.loguniform(0.1, 50),
    "double_exponential(1, 2)": stats.laplace(1, 2),
}


@pytest.mark.parametrize("text", PRIORS)
def test_a_priors_distribution_is_scipys_even_in_a_worker(text):
    ours = pickle.loads(pickle.dumps(parse_prior(text, "x").distribution))
    levels = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
    x = PRIORS[text].ppf(levels)
    np.testing.assert_allclose(ours.ppf(levels), x, rtol=1e-7)
    np.testing.assert_allclose(ours.cdf(x), levels, rtol=1e-7)
    np.testing.assert_allclose(ours.logpdf(x), PRIORS[text].logpdf(x), atol=1e-8)


@pytest.mark.parametrize(
    ("b", "a"), [([1], [1, -0.999]), ([1, 0.4, -0.2], [1, -1.2, 0.5]), ([2, 1], [1])]
)
@pytest.mark.parametrize("shape", [(1,), (500,), (40, 3)])
def test_a_filter_is_lfilter(b, a, shape):
    x = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(filtered(b, a, x), signal.lfilter(b, a, x, axis=0), atol=1e-10)


@pytest.mark.parametrize("d", [1, 6, 20])
def test_sobol_points_are_as_even_as_scipys(d):
    ours, theirs = sobol(d, 512, np.random.default_rng(0)), stats.qmc.Sobol(d, seed=0).random(512)
    assert (np.arange(512) == np.sort(np.floor(512 * ours), axis=0).T).all()
    assert stats.qmc.discrepancy(ours) < 1.3 * stats.qmc.discrepancy(theirs)


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
def test_k_hat_is_the_shape_of_the_weights_tail(k):
    weights = stats.genpareto(k).ppf((np.arange(20_000) + 0.5) / 20_000)
    smoothed, k_hat = pareto_smoothed(np.log(weights))
    assert k_hat == pytest.approx(k, abs=0.03)
    np.testing.assert_allclose(smoothed[:-5], (weights / weights.sum())[:-5], rtol=0.1)
