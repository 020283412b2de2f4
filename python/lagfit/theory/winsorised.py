"""The variance that a VIR compares: that of a distribution clipped to its 95% interval.

For normal posteriors the ratio of two is that of the plain variances. But a plain variance can
hang on a few draws under very large slow noise, which no reported interval depends on.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from lagfit.arrays import Floats

TAIL = 0.025


def of_draws(draws: Floats) -> float:
    return float(np.clip(draws, *np.quantile(draws, [TAIL, 1 - TAIL])).var() / _OF_NORMAL)


def of_normal_mixture(variances: Floats) -> Floats:
    """Of equally likely normals with one mean, for each column of their variances."""
    scales = np.sqrt(np.maximum(variances, 1e-300))
    low, high = np.log(scales.min(axis=0)), np.log(2 * scales.max(axis=0))
    for _ in range(45):
        middle = (low + high) / 2
        inside = ndtr(-np.exp(middle) / scales).mean(axis=0) > TAIL
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return np.mean(variances * _clipped(np.exp(high) / scales), axis=0) / _OF_NORMAL


def _clipped(limit: Floats) -> Floats:
    """The variance of a standard normal that is clipped at plus and minus the limit."""
    limit = np.minimum(limit, 40)
    density = np.exp(-(limit**2) / 2) / np.sqrt(2 * np.pi)
    return 1 - 2 * limit * density + 2 * (limit**2 - 1) * ndtr(-limit)


_OF_NORMAL = _clipped(ndtri(1 - TAIL))
