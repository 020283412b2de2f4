"""Pareto-smoothed importance weights (Vehtari et al. 2024, JMLR 25, 72).

ArviZ has them too, but its import takes longer than a whole fit.
"""

import numpy as np
from scipy.special import exprel, softmax

from lagfit.numerics.arrays import Floats


def pareto_smoothed(log_weights: Floats) -> tuple[Floats, float]:
    """Normalised weights whose largest are a fitted generalised Pareto's quantiles, and k-hat."""
    weights, n = np.exp(log_weights - log_weights.max()), len(log_weights)
    order = np.argsort(weights)[-int(np.ceil(min(n / 5, 3 * n**0.5))) - 1 :]
    cutoff = weights[order[0]]
    tail = order[weights[order] > cutoff]
    if cutoff > 1 - 1e-12:  # they are all alike
        return weights / weights.sum(), 0.0
    if len(tail) < 5:
        return weights / weights.sum(), np.inf
    with np.errstate(all="ignore"):
        shape, scale = _generalised_pareto(weights[tail] - cutoff)
        if np.isfinite(shape):
            depth = -np.log1p(-(np.arange(len(tail)) + 0.5) / len(tail))
            weights[tail] = np.minimum(cutoff + scale * depth * exprel(shape * depth), 1)
    return weights / weights.sum(), shape


def _generalised_pareto(x: Floats) -> tuple[float, float]:
    """Its shape and scale, from increasing excesses (Zhang and Stephens 2009, Technometrics 51,
    316). The shape is then drawn towards 0.5, by a prior that is worth ten values."""
    n, m = len(x), 30 + int(len(x) ** 0.5)
    ratios = 1 / x[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * x[int(n / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(ratios, x)).mean(axis=1)
    ratio = softmax(n * (np.log(-ratios / shapes) - shapes - 1)) @ ratios
    shape = float(np.log1p(-ratio * x).mean())
    return (n * shape + 5) / (n + 10), -shape / ratio
