"""Cut a file's table where its times start again, as when one read stands under another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Ints
from lagfit.reading.options import Reading
from lagfit.reading.roles import groupings, located, measured_columns, split_names
from lagfit.reading.runs import Runs
from lagfit.reading.table import Column, Table
from lagfit.series.dataset import MIN_POINTS

TABLE = "table"  # the column that numbers the parts, for those who want them all
_OF_EVENTS = {"amt", "evid", "mdv", "dv"}  # NONMEM's layout orders its rows by other rules


def split_at_restarts(table: Table, reading: Reading, values: Sequence[str]) -> list[Table]:
    """A table for each read, or the table itself with their numbers if they are all wanted.

    It is left whole if a column tells the reads apart, or if each is too short to fit.
    `values` are the names of the columns to fit, as far as they are known.
    """
    wants_all = TABLE in split_names(table, reading.replicate, reading.experiment)
    if table.row_word == "row" or table.fault or table.paired or reading.times:
        return [table]
    if _OF_EVENTS & {c.name for c in table.columns}:
        return [table]
    if wants_all and located(table.columns, TABLE):
        wants_all = False
    elif wants_all:
        given = (split_names(table, names) for names in (reading.replicate, reading.experiment))
        others = [",".join(name for name in names if name != TABLE) or None for names in given]
        reading = replace(reading, replicate=others[0], experiment=others[1])
    numeric = [c for c in table.columns if c.numeric]
    named = [c for name in values for c in located(table.columns, name)]
    clocks = located(table.columns, reading.time) if reading.time else []
    clocks += sorted(
        (c for c in numeric if c.names_time), key=lambda c: c.name not in ("time", "t")
    )
    if not (clocks := clocks or [c for c in numeric if c not in named][: len(numeric) == 2]):
        return [table]
    try:
        apart = [c for group in groupings(table, reading, named, False) for c in group]
        runs = Runs.of(table, clocks[0], apart, reading)
    except InputError:  # it is said if this table is the one that is read
        return [table]
    if not runs.would_pool(named or [c for c in measured_columns(numeric) if c not in clocks]):
        return [table]
    # A row that has no time, or is excluded, stays with the row above it.
    order = np.argsort(runs.rows)
    above = np.searchsorted(runs.rows[order], np.arange(table.n_rows), side="right") - 1
    reads = runs.read[order][np.maximum(above, 0)]
    if wants_all:
        numbers = Column(len(table.columns) + 1, TABLE, [str(n + 1) for n in reads])
        return [replace(table, columns=[*table.columns, numbers])]
    unused = [c for c in table.columns if c not in [*named, clocks[0]]]
    if np.bincount(reads).max() < MIN_POINTS or any(map(runs.told_apart_by, unused)):
        return [table]
    restart = table.where(runs.first_restart)
    return [_part(table, np.flatnonzero(reads == n), restart) for n in range(reads.max() + 1)]


def _part(table: Table, rows: Ints, restart: str) -> Table:
    part = table.with_rows(rows.tolist())
    place = f"from {part.where(0)} to {part.where(-1)}"
    return replace(part, place=place, restart=restart)
