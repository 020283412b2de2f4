"""Damped Newton minimisation, for objectives whose curvature the caller can supply.

SciPy's optimisers want either a plain sum of squares or fixed coordinates. The objectives here
are profiled log likelihoods that may be infinite outside a region, and whose scale is only
learnt on the way.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lagfit.numerics.arrays import Floats
from lagfit.runtime.deadline import check_time


@dataclass(frozen=True)
class Minimum:
    x: Floats
    value: float
    curvature: Floats
    converged: bool


def minimise(
    objective: Callable[[Floats], float],
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    tolerance: float = 1e-3,
    iterations: int = 100,
) -> Minimum:
    """Minimise by Levenberg-Marquardt steps, until one gains less than `tolerance`.

    `objective` is infinite or NaN where x is not allowed. `derivatives` gives the gradient and a
    positive semi-definite curvature, and is only called where the objective is finite.
    """
    x, value = start, objective(start)
    curvature: Floats = np.eye(len(x))
    if not np.isfinite(value):
        return Minimum(x, np.inf, curvature, False)
    damping = 1e-4
    for _ in range(iterations):
        check_time()
        gradient, latest = derivatives(x)
        if not (np.isfinite(gradient).all() and np.isfinite(latest).all()):
            break
        curvature = latest
        scale = np.sqrt(np.maximum(np.diag(curvature), 1e-300))
        eigenvalues, basis = np.linalg.eigh(curvature / np.outer(scale, scale))
        eigenvalues = np.maximum(eigenvalues, 1e-14)
        slope = basis.T @ (gradient / scale)
        if 0.5 * np.sum(slope**2 / eigenvalues) < tolerance:
            return Minimum(x, value, curvature, True)
        retried = False
        while True:
            trial = x - basis @ (slope / (eigenvalues + damping)) / scale
            reached = objective(trial)
            if reached < value:
                break
            damping, retried = damping * 5, True
            if damping > 1e8:  # no step helps: a boundary, or the objective's precision
                return Minimum(x, value, curvature, True)
        x, value, gain = trial, reached, value - reached
        if gain < tolerance and (retried or damping < 1e-8):
            return Minimum(x, value, curvature, True)
        damping = max(damping / 5, 1e-14)
    return Minimum(x, value, curvature, False)
