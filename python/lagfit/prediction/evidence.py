"""A fit's marginal likelihood, by bridge sampling on Stan's density (Meng and Wong, 1996).

Slow noise is summed over, as it is for NUTS. A stored fit that averages over fast models gets
the evidence of the one that it is named after.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagfit.inference.embedded import Density, rhat_and_ess
from lagfit.inference.slow import marginalised, other_columns, slow_columns
from lagfit.numerics.importance import Proposal, Weighted
from lagfit.prediction.restored import Restored

ABSENT = 1e-12  # a fast coefficient, in a stored draw of a smaller model that lacks it
POINTS = 2048  # from the posterior at most, and as many from the proposal


class Evidence(NamedTuple):
    log: float
    error: float  # its Monte Carlo standard error (Frühwirth-Schnatter 2004)


def evidence_of(restored: Restored, noise: str) -> Evidence:
    sample, problem = restored.sample(noise, 2 * POINTS), restored.problem
    posterior, z, rng = sample.posterior, sample.unconstrained(), np.random.default_rng(0)
    if "averaged" in restored.summary["fits"][noise]:
        fast = [
            i for i in other_columns(posterior) if i >= len(problem.priors) + len(posterior.specs)
        ]
        z = z[(np.abs(posterior.constrain(z)[:, fast]) > 2 * ABSENT).all(axis=1)]
    even, summed = np.zeros(len(z)), slow_columns(posterior)
    density = Density(
        marginalised(posterior, Weighted(z, even, even), rng) if summed else posterior
    )
    # Draws that shaped the proposal would flatter it, so the others are the ones that are scored.
    shaping, scored = np.array_split(z[:, other_columns(posterior)], 2)
    covariance = np.cov(shaping, rowvar=False)
    root = np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
    proposal = Proposal.around(shaping.mean(axis=0), root)
    if summed:  # with slow noise and without, the posterior has quite different widths
        proposal = proposal.refitted(Weighted(shaping, *[even[: len(shaping)]] * 2), 3, rng)
    proposed = proposal.weigh(density.of_each, POINTS, rng)
    drawn = density.of_each(scored) - proposal.log_density(scored)
    log_mass, odds = float(np.median(drawn)), np.log(len(drawn) / POINTS)
    for _ in range(100):
        of_proposed, of_drawn = (
            expit(proposed.log_weights + odds - log_mass),
            expit(log_mass - odds - drawn),
        )
        log_mass += float(np.log(of_proposed.sum() + 1e-300) - np.log(of_drawn.sum() + 1e-300))
    effective = np.fmin(rhat_and_ess(of_drawn[None, :, None])[0, 1], len(of_drawn))
    terms = [(of_proposed, POINTS), (of_drawn, effective)]
    variance = sum(x.var() / (count * x.mean() ** 2 + 1e-300) for x, count in terms)
    priors = density.posterior.priors[: len(density.posterior.priors) - posterior.n_censored]
    log_mass += sum(prior.log_constant for prior in priors)
    # The density of logarithms, as that of the values themselves.
    log_mass -= sum(problem.dataset.values_of(k).sum() for k in problem.log_outputs)
    return Evidence(float(log_mass), float(np.sqrt(variance)))
