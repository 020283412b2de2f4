"""Standard deviations that were worked out from the values themselves, such as a count's root.

A value that is low by chance then gets more weight, which pulls the curve down, and the residuals
look like those of a wrong model. The same function of the fitted curve has no such bias. For the
root of a count, it gives Poisson's maximum likelihood (iteratively reweighted least squares).
"""

from dataclasses import replace

import numpy as np

from lagfit.models.problem import Problem
from lagfit.numerics.arrays import Floats
from lagfit.series.dataset import MIN_POINTS

SETTLED = 0.02  # the most by which the log of any standard deviation would still change
NOTE = (
    "the standard deviations are a function of the values, which would bias the fit, so that "
    "function was applied to the fitted curve instead"
)


def sizes_at(problem: Problem, signal: Floats) -> Floats:
    """The given standard deviations; but where they follow the values, those of this signal."""
    sizes, stacked = problem.by_output(problem.sd), (problem.observed, signal)
    for k, (values, curve) in enumerate(zip(*map(problem.by_output, stacked), strict=True)):
        if problem.given_size(k) or problem.complete:
            continue
        for key in (np.positive, np.negative, np.abs):
            pairs = np.unique(np.column_stack([key(values), sizes[k]]), axis=0)
            rising = (np.diff(pairs, axis=0) >= [1e-300, 0]).all()
            if rising and len(np.unique(pairs[:, 1])) >= MIN_POINTS:
                sizes[k] = np.interp(key(curve), *pairs.T)
                break
    return np.concatenate(sizes)


def reweighted(problem: Problem, sizes: Floats) -> Problem | None:
    """With these standard deviations, or None if it all but has them."""
    if np.abs(np.log(sizes / problem.sd)).max() < SETTLED:
        return None
    pairs = zip(problem.dataset.series, problem.split(sizes), strict=True)
    series = [
        s if s.sd is None or problem.given_size(s.output) else replace(s, sd=sd) for s, sd in pairs
    ]
    notes = [*dict.fromkeys([*problem.notes, NOTE])]
    return replace(problem, dataset=replace(problem.dataset, series=series), notes=notes)
