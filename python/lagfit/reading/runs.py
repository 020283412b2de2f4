"""Signs that a table's rows are several runs: the times start again, or labels tell them apart."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats, Ints
from lagfit.reading.advice import several_series
from lagfit.reading.labels import is_label
from lagfit.reading.numbers import is_missing
from lagfit.reading.options import Reading
from lagfit.reading.screening import excluded_rows
from lagfit.reading.table import Column, Table
from lagfit.reading.wells import well_of

LEAST_RUN = 3  # different times
_NAMES_A_SUBJECT = re.compile(
    r"(well|sample|subject|id|channel|cuvette|run|plate)"
    r"([ _]?(id|name|no\.?|nr\.?|num|number|pos|position))?"
)
# These take turns within one series, and its values may well follow them.
_NAMES_A_SEASON = re.compile(r"month|week|quarter|season|phase|hour|day|^dow$")


@dataclass(frozen=True)
class Runs:
    """The rows that have a time and are not excluded, by group and then in the table's order."""

    rows: Ints
    time: Floats
    group: Ints  # its replicate and experiment
    read: Ints  # how often the times of its group have started again

    @classmethod
    def of(
        cls, table: Table, clock: Column, groupings: Sequence[Column], reading: Reading
    ) -> "Runs":
        time = replace(table, notes=[]).times(clock, reading.time_unit)[0]
        excluded = excluded_rows(table.lines, table.n_rows, reading.excluded)
        rows, group = np.flatnonzero(np.isfinite(time) & ~excluded), group_of(table, groupings)
        return cls._grouped(rows, time, group)

    @classmethod
    def _grouped(cls, rows: Ints, time: Floats, group: Ints) -> "Runs":
        rows = rows[np.argsort(group[rows], kind="stable")]
        read = np.zeros(len(rows), int)
        for first, last in pairwise([0, *(1 + np.flatnonzero(np.diff(group[rows]))), len(rows)]):
            restarts = list(_restarts(time[rows[first:last]]))
            read[first:last] = np.searchsorted(restarts, np.arange(last - first), side="right")
        return cls(rows, time[rows], group[rows], read)

    def within(self, column: Column) -> "Runs":
        """With each group split by that column's labels, and without the rows that have none."""
        time, group = np.zeros(len(column.cells)), np.zeros(len(column.cells), int)
        time[self.rows], group[self.rows] = self.time, self.group
        labelled = np.array(list(map(is_label, column.as_text())))
        return self._grouped(np.sort(self.rows[labelled[self.rows]]), time, _split(group, column))

    def would_pool(self, values: Sequence[Column]) -> bool:
        """Whether a column has values on both sides of a restart."""
        return bool(self.read.any()) and any(
            len(set(self.read[~_is_blank(column)[self.rows]])) > 1 for column in values
        )

    def told_apart_by(self, column: Column) -> bool:
        """Whether the column changes where the times start again, and nowhere else."""
        changes = (np.diff(_codes(column)[self.rows]) != 0) & (np.diff(self.group) == 0)
        within = np.diff(self.read) == 0
        return changes.any() and not (changes & within).any() and not well_of(column.header)

    @cached_property
    def by_time(self) -> Ints:
        return np.lexsort((self.time, self.group))

    @property
    def first_restart(self) -> int:
        return int(self.rows[self.read > 0].min())


def group_of(table: Table, groupings: Sequence[Column]) -> Ints:
    """For each row, a number that it shares with those that have the same labels."""
    return reduce(_split, groupings, np.zeros(table.n_rows, int))


def check_pooling(
    table: Table,
    runs: Runs,
    values: Sequence[Column],
    read: Sequence[Column],
    unused: list[Column],
    experiments: Sequence[Column],
) -> list[str]:
    """Refuse to make one series of rows that columns tell apart. Returns notes of lesser signs.

    `read` are the columns that the model reads besides its values.
    """
    signs: dict[Column, str] = {}
    # Every such column is named at once, so that the advice works.
    while len(runs.rows) and (sign := _sign(table, runs, values, read, unused)):
        column, signs[sign[0]] = sign
        runs = runs.within(column)
    if signs:
        raise several_series(table, next(iter(signs.values())), list(signs), experiments)
    notes = [
        f"the {len(labels.names)} labels in {labels.column.label} were not used; if they are "
        "different series, name that column with --experiment or --replicate, or pick one with "
        "--where"
        for labels in (_Labels(column, runs) for column in unused)
        if labels.are_series
    ]
    if runs.would_pool(values):
        restart = table.where(runs.first_restart)
        notes.insert(
            0, f"the times start again at {restart}, and the rows before and after were pooled"
        )
    return notes


def _sign(
    table: Table, runs: Runs, values: Sequence[Column], read: Sequence[Column], unused: list[Column]
) -> tuple[Column, str] | None:
    """A column that tells series apart within the groups, and how that shows."""
    if runs.would_pool(values) and (c := next(filter(runs.told_apart_by, [*unused, *read]), None)):
        return c, f"the times start again at {table.where(runs.first_restart)}"
    series = [labels for labels in (_Labels(c, runs) for c in unused) if labels.are_series]
    for labels in series:
        if labels.are_named:
            return labels.column, "it holds several series"
    for labels in series:
        if labels.take_turns and any(labels.differ_in(each, table) for each in values):
            return labels.column, "several series take turns"
    return None


def telling_apart(key: Ints, rows: Ints, columns: Sequence[Column]) -> list[Column]:
    """Columns under which no two of these rows share a key, if there are such.

    Several could do that by chance, unless the repeats are many.
    """
    chosen: list[Column] = []
    count = before = len(np.unique(key))
    while count < len(rows):
        splits = {c: _split(key, replace(c, cells=_array(c)[rows])) for c in columns}
        best = max(splits, key=lambda column: splits[column].max(), default=None)
        if best is None or splits[best].max() < count:
            return []
        key, count = splits[best], splits[best].max() + 1
        chosen.append(best)
    return chosen if len(chosen) == 1 or 2 * before <= len(rows) else []


class _Labels:
    """A column's cells as names of series, within each group of rows."""

    def __init__(self, column: Column, runs: Runs) -> None:
        self.codes, self.names = pd.factorize(_array(column)[runs.rows], use_na_sentinel=False)
        self.column, self.runs = column, runs

    @property
    def are_series(self) -> bool:
        """Whether they vary within a group, and most have several times.

        Numbers may be measurements, so they must be whole, and take turns or be headed like an ID.
        """
        column, count = self.column, len(self.names)
        if count < 2 or LEAST_RUN * count > len(self.codes) or column.names_time:
            return False
        if _NAMES_A_SEASON.search(column.name):
            return False
        if column.numeric and not (
            all(re.fullmatch(r"\d+(\.0)?", str(name)) for name in self.names)
            and (_NAMES_A_SUBJECT.fullmatch(column.name) or self.take_turns)
        ):
            return False
        names = [Column(0, str(name), []) for name in self.names if not is_missing(str(name))]
        varies = (np.diff(self.codes) != 0) & (np.diff(self.runs.group) == 0)
        if len(names) < 2 or column.names_temperature or names[0].names_temperature:
            return False
        times = pd.Series(self.runs.time).groupby([self.runs.group, self.codes])
        return varies.any() and times.nunique().median() >= LEAST_RUN

    @property
    def are_named(self) -> bool:
        """Whether they are plainly wells, or overlap in time and are plainly other series."""
        if subject := _NAMES_A_SUBJECT.fullmatch(self.column.name):
            if subject[1] == "well":
                return True
        elif not all(well_of(name) for name in map(str, self.names) if is_label(name)):
            return False
        times = pd.Series(self.runs.time).groupby(self.codes)
        spans = times.agg(["min", "max"]).sort_values("min").to_numpy()
        return bool((spans[1:, 0] < spans[:-1, 1]).any())

    @cached_property
    def take_turns(self) -> bool:
        """Whether, in order of time, they mostly come round in one order."""
        codes, count = self.codes[self.runs.by_time], len(self.names)
        return np.mean(codes[count:] == codes[:-count]) > 0.8 and np.mean(np.diff(codes) != 0) > 0.8

    def differ_in(self, column: Column, table: Table) -> bool:
        """Whether a value is far nearer the last with the same label than the last with any."""
        order = self.runs.by_time
        try:
            values = pd.Series(table.numbers(column)[self.runs.rows][order])
        except InputError:  # as for a value beyond a limit; a mistake is reported later
            return False
        within_label = values.groupby(self.codes[order]).diff()
        return bool(2 * within_label.abs().mean() < values.diff().abs().mean())


def _restarts(time: Floats) -> Iterator[int]:
    """Where the times go back over at least half of the span so far, and run through it again.

    Rows that are shuffled, or a few that are out of place, are no restart.
    """
    if (np.diff(time) < 0).sum() > (np.diff(time) > 0).sum():  # the newest is first
        time = -time
    falls = 1 + np.flatnonzero(np.diff(time) < 0)
    if LEAST_RUN * len(falls) > (np.diff(time) > 0).sum():
        return
    low, high = np.inf, -np.inf
    for first, last in pairwise([0, *falls, len(time)]):
        run = time[first:last]
        again = np.unique(run[(run >= low) & (run <= high)])
        if len(again) >= LEAST_RUN and run[0] <= (low + high) / 2:
            yield int(first)
            low, high = np.inf, -np.inf
        if len(run) >= LEAST_RUN:  # its last time may be a stray one
            low, high = min(low, run[0]), max(high, run[-2])


def _array(column: Column) -> np.ndarray:
    return column.cells if isinstance(column.cells, np.ndarray) else np.array(column.cells, object)


def _codes(column: Column) -> Ints:
    return pd.factorize(_array(column), use_na_sentinel=False)[0]


def _split(group: Ints, column: Column) -> Ints:
    """Numbered from 0, in order."""
    return np.unique(group * len(group) + _codes(column), return_inverse=True)[1]


def _is_blank(column: Column) -> np.ndarray:
    if isinstance(column.cells, np.ndarray):
        return np.isnan(column.cells)
    return np.array([is_missing(cell) for cell in column.cells], bool)
