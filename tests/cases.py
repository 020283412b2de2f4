"""Seeded inputs that several test files share."""

import os

import numpy as np
import pytest

import lagfit
from lagfit.inference.embedded import Density
from lagfit.models.posterior import Posterior
from lagfit.noise.polynomials import pacf_to_ar
from lagfit.noise.process import Process, to_sampled
from lagfit.noise.spec import parse_noise
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

QUICK = {"engine": "embedded", "search": "lazy", "draws": 400}
ORDERS = [
    "iid",
    "ar1",
    "ma1",
    "arma11",
    "arma(2,0)",
    "arma(0,3)",
    "arma(2,1)",
    "arma(1,4)",
    "arma(5,5)",
]
INTEGRATED = [
    "arima(0,1,0)",
    "arima(1,1,1)",
    "arima(4,1,4)",
    "arima(1,2,2)",
    "level",
    "drift",
    "trend",
]
GRIDS = {
    "unbroken": np.arange(230),
    "masked": np.r_[0:70, 75:76, 140:260],
    "scattered": np.r_[0, 3, 5, 6, 8 + np.flatnonzero(np.random.default_rng(0).random(150) > 0.3)],
}


def random_process(noise, rng):
    spec = parse_noise(noise)
    ranges = np.clip([spec.bounds(name) for name in spec.coefficients], -1, 1).reshape(-1, 2)
    size = 0.97 if len(ranges) <= 2 else 0.7
    x, p, q = size * rng.uniform(*ranges.T), spec.p, spec.q
    coefficients = np.r_[pacf_to_ar(x[:p]), -pacf_to_ar(-x[p : p + q]), x[p + q :]]
    return Process(spec, coefficients, rng.uniform(0.5, 2))


def flat_posterior(data, noise, exact=True, model="constant", **options):
    """A posterior whose priors are flat, so that its density is the likelihood and the Jacobian."""
    priors = {"mu": "uniform(-50, 50)", "sigma": "uniform(0, 50)"}
    priors |= {"drift": "uniform(-5, 5)"} if noise == "drift" else {}
    problem = prepare(model, data, Options(noise=noise, priors=priors, **options))
    return Posterior(problem, (parse_noise(noise),), exact)


def stan_log_likelihood(posterior, process, mu=0.0):
    """The likelihood in the shipped constant.stan, and the point at which it was taken."""
    free = [] if posterior.problem.noise.fixed else to_sampled(process.spec, process.coefficients)
    values = np.r_[mu, process.sigma, free]
    z = posterior.unconstrain(values)
    jacobian = sum(
        np.log((x - p.lower) * (p.upper - x) / (p.upper - p.lower))
        for p, x in zip(posterior.priors, values, strict=True)
    )
    return Density(posterior)(z)[0] - jacobian, z


def fading(size):
    """A decay to zero, from about this size at a rate of about 0.3."""
    priors = {"A": f"lognormal(log({size}), 2)", "k": "lognormal(log(0.3), 2)"}
    return lagfit.Model(parameters=priors, outputs={"y": "A * exp(-k * t)"})


posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX")
