"""A quick answer: the normal approximation, corrected by Pareto-smoothed importance sampling."""

import numpy as np
from scipy.stats import qmc

from lagfit.arviz_api import pareto_smoothed
from lagfit.inference.convergence import MIN_ESS, Draws, Mixing
from lagfit.inference.embedded import Density
from lagfit.inference.engine import Chains
from lagfit.inference.mode import Mode
from lagfit.inference.shape import straightened
from lagfit.progress import Progress

MAX_K_HAT = 0.7
PROPOSALS = 1024  # quasi-random, which makes them worth several times as many


def sample_laplace(
    density: Density, mode: Mode, rng: np.random.Generator, progress: Progress
) -> Draws:
    """One "chain" of resampled draws. `problems` says if the approximation is not to be trusted."""
    density, mode, _ = straightened(density, mode, rng)
    posterior = density.posterior
    standard = qmc.MultivariateNormalQMC(np.zeros(len(mode.z)), seed=rng).random(PROPOSALS)
    z = mode.z + standard @ mode.root.T
    log_density = np.empty(PROPOSALS)
    for i, point in enumerate(z):
        if i % 50 == 0:
            progress(f"weighting the Laplace approximation of {posterior.name}", i / PROPOSALS)
        log_density[i] = density(point)[0]
    log_weights = log_density - mode.log_density + 0.5 * np.sum(standard**2, axis=1)
    weights, k_hat = pareto_smoothed(np.maximum(log_weights, -700))
    ess = float(1 / np.sum(weights**2))
    positions = (rng.random() + np.arange(PROPOSALS)) / PROPOSALS  # systematic resampling
    picked = rng.permutation(
        np.minimum(np.searchsorted(np.cumsum(weights), positions), PROPOSALS - 1)
    )
    values = np.array([[posterior.constrain(point) for point in z[picked]]])
    named = posterior.named(values)
    problems = []
    if not k_hat <= MAX_K_HAT:
        problems.append(f"k-hat is {k_hat:.2f}, above {MAX_K_HAT}")
    elif not ess >= MIN_ESS:
        problems.append(f"k-hat is {k_hat:.2f} but the ESS is {ess:.0f}, below {MIN_ESS}")
    return Draws(
        Chains(values, {"lp": log_density[None, picked]}),
        named,
        dict.fromkeys(named, Mixing(np.nan, ess, np.nan)),
        problems,
        {"method": "laplace", "k_hat": k_hat, "draws": PROPOSALS},
    )
