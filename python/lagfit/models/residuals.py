"""A problem's residuals at a signal, by output and over the size of their noise."""

from collections.abc import Sequence

import numpy as np

from lagfit.models.problem import Problem
from lagfit.noise.process import Process
from lagfit.numerics.arrays import Floats
from lagfit.theory.linearised import Linearised
from lagfit.theory.mixed import Effects


def linearised(
    problem: Problem, signal: Floats, jacobian: Floats | None = None, sizes: Floats | float = 1.0
) -> list[list[Linearised]]:
    """For each output, its replicates, over `sizes` and any size that the user gave."""
    size = problem.sd * sizes
    rows = np.zeros((len(signal), 0)) if jacobian is None else jacobian / size[:, None]
    stacked = problem.split((problem.observed - signal) / size), problem.split(rows)
    parts = list(zip(problem.dataset.series, *stacked, strict=True))
    return [
        [
            Linearised(series.grid, e, slopes)
            for series, e, slopes in parts
            if series.output == output
        ]
        for output in range(len(problem.outputs))
    ]


def effects_at(problem: Problem, z: Floats) -> Effects:
    """Of the signal's unconstrained parameters. With no population, all series are one group."""
    p, series, outputs = problem.n_fixed, problem.dataset.series, range(len(problem.outputs))
    groups = [
        [problem.subject_index[s.experiment] for s in series if s.output == k] for k in outputs
    ]
    if not problem.population:
        return Effects.none(p, list(map(len, groups)))
    nudges = 1e-5 * np.eye(p)
    changes = problem.linked_medians(z[:p] + nudges) - problem.linked_medians(z[:p] - nudges)
    slopes = changes.max(axis=1) / 2e-5  # a median moves those of its own subjects alone
    of_fixed = np.divide(1, slopes, out=np.zeros_like(slopes), where=slopes != 0)
    values = z[p : len(problem.priors)].reshape(len(problem.population), -1).T
    spreads = np.array(list(problem.spreads.values()))[problem.spread_index]
    return Effects(values, spreads, of_fixed, groups)


def relative_signals(problem: Problem, signal: Floats) -> list[Floats]:
    """For each output, its signal over the root mean square of its data."""
    return [part / typical_value(problem, k) for k, part in enumerate(problem.by_output(signal))]


def typical_value(problem: Problem, output: int) -> float:
    return float(np.sqrt(np.mean(problem.sampled.values_of(output) ** 2)))


def noise_sizes(problem: Problem, processes: Sequence[Process], signal: Floats) -> Floats:
    """What each output's process multiplies its noise by, for every observation."""
    pairs = zip(processes, relative_signals(problem, signal), strict=True)
    return np.concatenate([process.size(relative) for process, relative in pairs])
