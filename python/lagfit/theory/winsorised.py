"""The variance that a VIR compares: the plain one, unless that hangs on a long tail.

A few draws under very large slow noise can set a variance, though no reported interval depends on
them. So it is capped at a tenth more than the winsorised variance: that of the distribution
clipped to its 95% interval, over the same for a standard normal.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from lagfit.numerics.arrays import Floats

TAIL, CAP = 0.025, 1.1


def of_draws(draws: Floats) -> float:
    clipped = np.clip(draws, *np.quantile(draws, [TAIL, 1 - TAIL]))
    return float(min(draws.var(), CAP * clipped.var() / _OF_NORMAL))


def of_normal_mixture(variances: Floats) -> Floats:
    """Of equally likely normals with one mean, for each column of their variances."""
    scales = np.sqrt(np.maximum(variances, 1e-300))
    clipped = np.mean(variances * _clipped(mixture_radius(variances) / scales), axis=0)
    return np.minimum(variances.mean(axis=0), CAP * clipped / _OF_NORMAL)


def mixture_radius(variances: Floats) -> Floats:
    """Half the width of their 95% interval."""
    scales = np.sqrt(np.maximum(variances, 1e-300))
    low, high = np.log(scales.min(axis=0)), np.log(2 * scales.max(axis=0))
    for _ in range(45):
        middle = (low + high) / 2
        inside = ndtr(-np.exp(middle) / scales).mean(axis=0) > TAIL
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return np.exp(high)


def _clipped(limit: Floats) -> Floats:
    """The variance of a standard normal that is clipped at plus and minus the limit."""
    limit = np.minimum(limit, 40)
    density = np.exp(-(limit**2) / 2) / np.sqrt(2 * np.pi)
    return 1 - 2 * limit * density + 2 * (limit**2 - 1) * ndtr(-limit)


_OF_NORMAL = _clipped(ndtri(1 - TAIL))
