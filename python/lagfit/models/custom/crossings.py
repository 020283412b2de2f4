"""Find every time at which a function that is constant piece by piece changes its value."""

from collections.abc import Callable, Mapping

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats

Function = Callable[[Mapping[str, Floats]], Floats]  # of {"t": times}
CELLS = 2**16
MOST = 2 * CELLS


def crossings(
    side: Function, gap: Function | None, begin: float, end: float, inner: Floats
) -> Floats:
    """By bisection, in each cell of a fine grid whose ends differ.

    A pulse may lie within one cell. So the grid also has the times at which `gap`, whose sign
    decides the side, comes closest to zero; and those around `inner`, where it may jump.
    """
    if end <= begin:
        return np.zeros(0)
    close = 1e-13 * max(abs(begin), abs(end))
    grid = np.union1d(np.linspace(begin, end, CELLS + 1), np.r_[inner - close, inner + close])
    if gap is not None:
        grid = np.union1d(grid, _dips(gap, grid))
    values = _at(side, grid)
    differ = values[:-1] != values[1:]
    low, end_of_cell = grid[:-1][differ], grid[1:][differ]
    found = np.zeros(0)
    while len(low):
        high, first = end_of_cell, _at(side, low)
        for _ in range(60):
            middle = (low + high) / 2
            same = _at(side, middle) == first
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        found = np.append(found, high)
        if len(found) > MOST:
            raise InputError(f"a rate switches over {MOST:,} times in one experiment; smooth it")
        again = _at(side, high) != _at(side, end_of_cell)
        low, end_of_cell = high[again], end_of_cell[again]
    return np.unique([float(f"{time:.15g}") for time in found])


def _at(function: Function, times: Floats) -> Floats:
    return np.nan_to_num(np.broadcast_to(function({"t": times}), times.shape), nan=0.0)


def _dips(gap: Function, grid: Floats) -> Floats:
    """The local minima of its size, by ternary search."""
    size = np.abs(_at(gap, grid))
    dips = np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:]))
    low, high, sign = grid[dips], grid[dips + 2], np.sign(_at(gap, grid[dips]))
    for _ in range(60 if len(dips) else 0):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        falling = sign * _at(gap, left) > sign * _at(gap, right)
        low, high = np.where(falling, left, low), np.where(falling, high, right)
    return (low + high) / 2
