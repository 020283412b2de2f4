"""A fit's marginal likelihood, by bridge sampling on Stan's own density (Meng and Wong, 1996)."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagfit.importance import Proposal
from lagfit.inference.embedded import Density
from lagfit.prediction.restored import Restored

POINTS = 1024  # from the posterior, and as many from the proposal


class Evidence(NamedTuple):
    log: float
    error: float  # its Monte Carlo standard error, roughly


def evidence_of(restored: Restored, noise: str) -> Evidence:
    sample, problem = restored.sample(noise, 4 * POINTS), restored.problem
    posterior, z = sample.posterior, sample.unconstrained()
    # Draws that shaped the proposal would flatter it, so the others are the ones that are scored.
    shaping, scored = np.array_split(z, 2)
    scored = scored[:: -(-len(scored) // POINTS)]
    covariance = np.cov(shaping, rowvar=False)
    root = np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
    proposal, density = Proposal(shaping.mean(axis=0), 0.9 * root), Density(posterior)
    proposed = proposal.weigh(density.of_each, POINTS, np.random.default_rng(0))
    drawn = density.of_each(scored) - proposal.log_density(scored)
    log_mass, odds = float(np.median(drawn)), np.log(len(drawn) / POINTS)
    for _ in range(100):
        of_proposed, of_drawn = (
            expit(proposed.log_weights + odds - log_mass),
            expit(log_mass - odds - drawn),
        )
        log_mass += float(np.log(of_proposed.sum() + 1e-300) - np.log(of_drawn.sum() + 1e-300))
    variance = sum(x.var() / (len(x) * x.mean() ** 2 + 1e-300) for x in (of_proposed, of_drawn))
    priors = posterior.priors[: len(posterior.priors) - posterior.unseen]
    log_mass += sum(prior.log_constant for prior in priors)
    # The density of logarithms, as that of the values themselves.
    log_mass -= sum(problem.dataset.values_of(k).sum() for k in problem.log_outputs)
    return Evidence(float(log_mass), float(np.sqrt(variance)))
