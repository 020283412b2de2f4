"""The effective sample size in the tails, against ArviZ."""

import numpy as np
import pytest
from scipy.signal import lfilter

from lagfit.inference.convergence import mixing_of
from lagfit.numerics.ess import tail_ess
from lagfit.records import arviz_api


def arvizs(chains):
    tail = {"prob": (0.05, 0.95)} if arviz_api._is_new() else {}
    return float(arviz_api._arviz().ess(chains, method="tail", **tail))


@pytest.mark.parametrize("rho", [-0.6, 0, 0.7, 0.995])
@pytest.mark.parametrize("shape", [(4, 300), (4, 1001), (1, 40)])
def test_tail_ess_is_arvizs(rho, shape):
    chains = lfilter([1], [1, -rho], np.random.default_rng(1).normal(size=shape))
    assert tail_ess(chains) == pytest.approx(arvizs(chains), rel=0.01)


def test_a_chain_that_never_visits_a_tail_lowers_it():
    chains = np.random.default_rng(0).normal(size=(4, 1000))
    chains[1:3, 200:300] += 10  # the top 5% are two long visits
    assert tail_ess(chains) == pytest.approx(arvizs(chains), rel=0.01)
    assert mixing_of({"x": chains})["x"].ess_tail < 400
