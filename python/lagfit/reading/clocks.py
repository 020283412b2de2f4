"""Whether a column that is not called the time behaves like one."""

import re
from dataclasses import replace

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats, Ints
from lagfit.reading.table import Column, Table
from lagfit.reading.units import is_electrical

_CHANNEL = re.compile(r"(ch|chan|channel) ?[\da-d]([ _]?(v|a|voltage))?")
MOST_ASTRAY = 0.02  # the share of rows that may be out of place
MOST_REPEATS = 5  # at one time, over the usual number; a level of a voltage has many more


def as_times(table: Table, column: Column) -> Floats | None:
    """None if it cannot be read. The cause is said if the column is used."""
    try:
        return replace(table, notes=[]).times(column, None)[0]
    except InputError:
        return None


def could_be_time(table: Table, column: Column, group: Ints | None = None) -> bool:
    """Whether it rises within each group of rows, or holds an even grid in any order."""
    if _CHANNEL.fullmatch(column.name):
        return False
    if (values := as_times(table, column)) is None:
        return True
    known = np.isfinite(values)
    levels, counts = np.unique(values[known], return_counts=True)
    if len(levels) < 3 or counts.max() > MOST_REPEATS * np.median(counts):
        return False
    if counts.min() == counts.max() and is_even(levels):
        return True
    if is_electrical(column.unit):
        return False
    group = np.zeros(known.sum(), np.int64) if group is None else group[known]
    order = np.argsort(group, kind="stable")
    steps = np.diff(values[known][order])[np.diff(group[order]) == 0]
    if is_even(levels) and np.median(steps) < 0:  # the newest is first
        steps = -steps
    # Times that start again fall far, after two or more steps up. Noise falls a little, and often.
    back = -steps[steps < 0]
    astray = np.sum(back < np.ptp(levels) / 4)
    return bool(astray <= max(1, MOST_ASTRAY * len(steps)) and 2 * len(back) <= np.sum(steps > 0))


def puts_in_order(table: Table, column: Column, other: Column) -> bool:
    """Whether the other column is no rougher in its order than as the rows stand."""
    x, y = as_times(table, column), as_times(table, other)
    if x is None or y is None:
        return True
    x, y = np.array([x, y])[:, np.isfinite(x + y)]
    return bool(np.abs(np.diff(y[np.argsort(x, kind="stable")])).sum() <= np.abs(np.diff(y)).sum())


def is_even(values: Floats) -> bool:
    """Whether they rise in equal steps, to within their rounding or a few gaps."""
    steps = np.diff(values[np.isfinite(values)])
    usual = np.median(steps) if len(steps) > 1 else 0
    return bool(usual > 0 and np.mean(np.abs(steps - usual) < usual / 10) > 0.9)
