"""Parameters that move no value in common are nudged together, so one solution gives the
differences of them all (Curtis, Powell and Reid 1974, J. Inst. Math. Appl. 13, 117)."""

from typing import NamedTuple

import numpy as np

from lagfit.models.problem import Problem
from lagfit.numerics.arrays import Bools, Ints
from lagfit.series.experiment import family


class Apart(NamedTuple):
    """A cell is one column of the signal in one experiment."""

    cell: Ints  # of each row of the Jacobian
    groups: list[dict[int, Bools]]  # the cells that each parameter moves, by its place


def apart(problem: Problem, sizes: bool) -> Apart:
    """With `sizes`, the rows of the values are followed by those of their sizes."""
    experiment = problem.each_observation(lambda s: s.experiment)
    column = problem.each_observation(lambda s: problem.column_of(s.output))
    if sizes:
        experiment = np.tile(experiment, 2)
        column = np.append(column, column + len(problem.noise.given_sizes))
    cells, cell = np.unique(experiment * (width := column.max() + 1) + column, return_inverse=True)
    experiment, column = np.divmod(cells, width)
    groups: list[dict[int, Bools]] = []
    taken: list[Bools] = []
    for i, name in enumerate(problem.priors):
        of_model = problem.effects[name].name if name in problem.effects else family(name)
        moved = np.isin(experiment, problem.reach.get(name, experiment))
        moved &= np.isin(column, problem.moves.get(of_model, column))
        room = next((k for k, x in enumerate(taken) if not (x & moved).any()), len(groups))
        if room == len(groups):
            groups, taken = [*groups, {}], [*taken, moved]
        groups[room][i], taken[room] = moved, taken[room] | moved
    return Apart(cell, groups)
