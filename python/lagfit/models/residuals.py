"""A problem's residuals at a signal, by output and over the size of their noise."""

from collections.abc import Sequence

import numpy as np

from lagfit.arrays import Floats
from lagfit.models.problem import Problem
from lagfit.noise.process import Process
from lagfit.theory.linearised import Linearised


def linearised(
    problem: Problem, signal: Floats, jacobian: Floats | None = None, sizes: Floats | float = 1.0
) -> list[list[Linearised]]:
    """For each output, its replicates, over `sizes` and any size that the user gave."""
    size = problem.sd * sizes
    rows = np.zeros((len(signal), 0)) if jacobian is None else jacobian / size[:, None]
    stacked = problem.split((problem.observed - signal) / size), problem.split(rows)
    parts = list(zip(problem.dataset.series, *stacked, strict=True))
    return [
        [Linearised(series.grid, e, own) for series, e, own in parts if series.output == output]
        for output in range(len(problem.outputs))
    ]


def relative_signals(problem: Problem, signal: Floats) -> list[Floats]:
    """For each output, its signal over the root mean square of its data."""
    return [own / typical_value(problem, k) for k, own in enumerate(problem.by_output(signal))]


def typical_value(problem: Problem, output: int) -> float:
    return float(np.sqrt(np.mean(problem.sampled.values_of(output) ** 2)))


def noise_sizes(problem: Problem, processes: Sequence[Process], signal: Floats) -> Floats:
    """What each output's process multiplies its noise by, for every observation."""
    pairs = zip(processes, relative_signals(problem, signal), strict=True)
    return np.concatenate([process.size(relative) for process, relative in pairs])
