"""The interval over which each value was gained, from the whole table and not just what is kept."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagfit.numerics.arrays import Floats
from lagfit.reading.conditions import Run
from lagfit.reading.numbers import is_missing
from lagfit.reading.table import Column, Table
from lagfit.series.dataset import Series
from lagfit.series.experiment import Experiment, rows_key, spans_before
from lagfit.series.grid import Grid


def with_intervals(
    table: Table,
    experiments: Sequence[Experiment],
    output: str,
    series: Sequence[Series],
    columns: Sequence[Column],
    runs: Sequence[Run],
    time: Floats,
) -> list[Experiment]:
    """Each interval begins at the row before, even if that has no value. But values that are evenly
    spaced, as weekly ones are in a daily table, count from each other."""
    held = np.any([np.ones(table.n_rows, bool) if c.held is None else c.held for c in columns], 0)
    valued = np.any([[not is_missing(cell) for cell in c.as_text()] for c in columns], axis=0)
    found, skipped = list(experiments), 0
    for e in {s.experiment for s in series}:
        own = [s for s in series if s.experiment == e]
        kept, firsts = np.unique(np.concatenate([s.time for s in own])), [s.rows[0] for s in own]
        rows = np.concatenate([run.rows for run in runs if np.isin(firsts, run.rows).any()])
        every = np.unique(time[rows[valued[rows]]])
        if not _is_even(every):
            every = np.unique(time[rows[held[rows]]])
        spans = spans_before(every)[np.searchsorted(every, kept)]
        if (grid := Grid.from_times(every)).regular:
            skipped += int(np.sum(spans > 1.5 * grid.interval))
        found[e] = replace(found[e], inputs={**found[e].inputs, rows_key(output): (kept, spans)})
    if skipped:
        table.notes.append(
            f"{output} is what was gained since the row before, which for {skipped:,} "
            "values is longer ago than usual; if rows are just missing, give gained a number"
        )
    return found


def _is_even(time: Floats) -> bool:
    grid = Grid.from_times(time)
    return grid.regular and len(grid.run_start) == 1
