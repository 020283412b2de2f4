"""Make a table's columns into the series of a dataset."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lagfit.errors import InputError, suggest
from lagfit.numerics.arrays import Bools, Floats, Ints
from lagfit.reading.advice import several_series
from lagfit.reading.conditions import Conditions
from lagfit.reading.intervals import with_intervals
from lagfit.reading.limits import gap_cautions, within_limits
from lagfit.reading.long_outputs import with_outputs_apart
from lagfit.reading.nonmem.endpoints import endpoint_rows, shared_values, with_limit_marks
from lagfit.reading.nonmem.items import event_columns, without_comments
from lagfit.reading.nonmem.times import record_times
from lagfit.reading.options import Reading
from lagfit.reading.own_times import on_own_times
from lagfit.reading.roles import Roles, assign_roles, holds_labels
from lagfit.reading.runs import telling_apart
from lagfit.reading.screening import excluded_rows, measured, missing_notes, not_detected, sizes_in
from lagfit.reading.several_files import joined, named_sources
from lagfit.reading.sources import Data, as_table
from lagfit.reading.table import Column, Table
from lagfit.records.caution import Caution
from lagfit.series.dataset import Dataset, Series, make_series, on_shared_grids, require_points
from lagfit.series.experiment import Experiment, Needs

NOTHING_MORE = Needs()


def read_dataset(
    data: Data,
    reading: Reading,
    outputs: Sequence[str],
    needs: Needs = NOTHING_MORE,
    needs_time: bool = True,
) -> Dataset:
    """Read the series of each of `outputs`, and each experiment's conditions."""
    if sources := named_sources(data):
        table, reading = joined(sources, reading, outputs, needs)
    else:
        table = without_comments(as_table(data, reading, outputs, needs.columns))
        _explain_constants(table, needs)
        table, reading = on_own_times(table, reading, outputs, needs.columns)
        table, reading = with_outputs_apart(table, reading, outputs, needs.columns)
    require_points(table.n_rows, table.source)
    reading = replace(reading, value=shared_values(table, reading.value, outputs))
    roles = assign_roles(table, reading, outputs, needs, needs_time)
    dataset = _assembled(table, roles, reading, outputs, needs)
    dataset.check()
    return dataset


def read_design(table: Table, outputs: Sequence[str], needs: Needs, reading: Reading) -> Dataset:
    """From a table that need hold no observations. Each row that could have one gets a stand-in."""
    table = without_comments(table)
    events = event_columns(table, [])
    clocks = (c for c in table.columns if c.names_time and c not in events.values())
    clock = next(clocks, table.columns[0])
    timed = np.isfinite(record_times(table, clock, events, None)[0])
    values = np.where(timed, 1.0 + np.arange(len(timed)) % 2, np.nan)
    added = [
        Column(len(table.columns) + k + 1, f"(output {k + 1})", values) for k in range(len(outputs))
    ]
    table = replace(table, columns=[*table.columns, *added])
    reading = replace(reading, time=table.key_of(clock), value=[c.header for c in added])
    roles = assign_roles(table, reading, outputs, needs)
    dataset = _assembled(table, roles, reading, outputs, needs)
    return replace(dataset, labels=list(outputs), units=[""] * len(outputs), time_unit="")


def _explain_constants(table: Table, needs: Needs) -> None:
    """A constant that has no column can be given without one."""
    for name, column in needs.settings.items():
        headers = [c.header or str(c.number) for c in table.columns]
        table.absent.setdefault(
            column.casefold(),
            f"{table.source} has no column {column!r}; give --set {name}=VALUE, with a list if "
            f"each experiment has its own, or {suggest(column, headers)}",
        )


def _assembled(
    table: Table, roles: Roles, reading: Reading, outputs: Sequence[str], needs: Needs
) -> Dataset:
    time, unit, outside = _times(table, roles, reading)
    left_out = excluded_rows(table.lines, table.n_rows, reading.excluded)
    if left_out.any():
        table.notes.append(f"left out {left_out.sum()} of the rows, as --exclude asked")
    conditions = Conditions(table, roles, needs, time, unit)
    left_out |= outside | ~conditions.observed
    experiments, runs = conditions.experiments_and_runs()
    # Columns side by side are the only thing left to tell experiments apart by.
    side_by_side = needs.experiments and len(experiments) == 1 and len(roles.values[0]) > 1
    if side_by_side:
        experiments = _one_for_each(experiments[0], roles.values)
    grouping = roles.experiment or (roles.replicate if len(experiments) > 1 else None)
    series: list[Series] = []
    cautions: list[Caution] = list(conditions.cautions())
    if reading.keep_unobserved:  # only the times are wanted
        endpoints = [conditions.observed] * len(outputs)
    else:
        endpoints = endpoint_rows(
            table, roles, outputs, needs, conditions.observed & ~np.isnan(time)
        )
    for output, columns in enumerate(roles.values):
        pairs = zip(columns, _paired(roles.sizes[output], columns), strict=True)
        for place, (column, sd) in enumerate(pairs):
            own = np.ones(table.n_rows, bool) if column.held is None else column.held
            not_its = left_out | ~endpoints[output] | ~own
            marked = with_limit_marks(table, column, roles.events, ~not_its)
            plain, beyond = within_limits(table, marked, not_its, reading.limits)
            values = measured(table, plain, time)
            table.notes += missing_notes(column, np.isnan(values) & ~not_its)
            cautions += not_detected(table, plain)
            if reading.beyond_limit == "gap":
                cautions += gap_cautions(table, column, beyond)
                values, beyond = np.where(beyond, np.nan, values), 0 * beyond
            size = sizes_in(table, sd, values) if sd else None
            for run in runs:
                name = " ".join(filter(None, [column.header * (len(columns) > 1), run.replicate]))
                for repeat, rows in enumerate(
                    _without_repeats(time, values, run.rows[own[run.rows]])
                ):
                    one = make_series(time[rows], values[rows], reading.every, table.source)
                    rows = rows[one.rows]
                    one = replace(
                        one,
                        rows=rows,
                        output=output,
                        replicate=name,
                        experiment=place if side_by_side else run.experiment,
                        repeat=repeat,
                        sd=None if size is None else size[rows],
                        beyond=_if_any(beyond[rows]),
                        early=_if_any(conditions.order.early[rows]),
                    )
                    series.append(one)
    for output in (k for k, name in enumerate(outputs) if name in needs.gains):
        gains = [s for s in series if s.output == output]
        experiments = with_intervals(
            table, experiments, outputs[output], gains, roles.values[output], runs, time
        )
    if any(s.repeat for s in series) and not reading.keep_unobserved:
        _refuse_labelled_repeats(table, roles, time, series)
    dataset = Dataset(
        on_shared_grids(series),
        table.source,
        [
            (group[0].header if len(group) == roles.values.count(group) == 1 else "") or name
            for group, name in zip(roles.values, outputs, strict=True)
        ],
        [group[0].unit for group in roles.values],
        unit,
        table.n_rows,
        experiments,
        synthetic=table.synthetic,
        notes=[
            *roles.notes(outputs, side_by_side),
            *table.notes,
            *_repeat_notes(series),
            *roles.hints(),
        ],
        lines=table.lines,
        row_word=table.row_word,
        cautions=cautions,
        experiment_column=grouping.header if grouping else "",
    )
    return dataset if reading.keep_unobserved else dataset.without_empty_experiments()


def _times(table: Table, roles: Roles, reading: Reading) -> tuple[Floats, str, Bools]:
    """With their unit, and which rows are left out for their time. Their inputs still count."""
    time, unit = (
        record_times(table, roles.clock, roles.events, reading.time_unit)
        if roles.clock
        else (np.arange(float(table.n_rows)), "")
    )
    outside = reading.leaves_out(time, unit)
    if reading.origin is not None:
        origin = float(np.nanmin(time[~outside]) if reading.origin == "first" else reading.origin)
        time = time - origin
        table.notes.append(f"times are counted from {origin:.12g}")
    return time, unit, outside


def _one_for_each(shared: Experiment, values: list[list[Column]]) -> list[Experiment]:
    labels = [" ".join(column.header.split()) or str(column.number) for column in values[0]]
    if len(set(labels)) < len(labels) or any(len(group) != len(labels) for group in values):
        raise InputError(
            "the --value columns cannot be taken as experiments; give each output a column for "
            "each experiment, with names that differ"
        )
    return [replace(shared, label=label) for label in labels]


def _paired(sizes: list[Column], values: list[Column]) -> Sequence[Column | None]:
    """The column of sizes for each column of values."""
    if len(sizes) not in (0, 1, len(values)):
        raise InputError(
            f"--sd names {len(sizes)} columns for {len(values)} of values; "
            "give one for all of them, or one for each"
        )
    if both := [column for column in sizes if column in values]:
        raise InputError(f"{both[0].label} cannot be both --value and --sd; name another column")
    return sizes * (len(values) // len(sizes)) if sizes else [None] * len(values)


def _without_repeats(time: Floats, values: Floats, rows: Ints) -> Iterator[Ints]:
    """The rows of the first value at each time, then those of any second values, and so on."""
    same = np.diff(time[rows]) == 0
    rows = rows[np.isfinite(values[rows]) | ~(np.r_[False, same] | np.r_[same, False])]
    count = np.arange(len(rows)) - np.searchsorted(time[rows], time[rows])
    order = np.argsort(count, kind="stable")
    for of_repeat in np.split(rows[order], np.flatnonzero(np.diff(count[order])) + 1):
        if np.isfinite(values[of_repeat]).any():
            yield of_repeat


def _refuse_labelled_repeats(
    table: Table, roles: Roles, time: Floats, series: Sequence[Series]
) -> None:
    """Rows that a column of labels tells apart may be different things, so they are not pooled."""
    rows = np.unique(np.concatenate([s.rows for s in series]))
    run = np.zeros(table.n_rows, int)
    for i, s in zip(np.cumsum([s.repeat == 0 for s in series]), series, strict=True):
        run[s.rows] = i
    used = [
        roles.clock,
        *roles.events.values(),
        *(c for group in roles.values + roles.sizes for c in group),
    ]
    labels = [c for c in table.columns if c not in used and holds_labels(c)]
    key = np.unique(np.c_[run[rows], time[rows]], axis=0, return_inverse=True)[1].ravel()
    if columns := telling_apart(key, rows, labels):
        raise several_series(table, "times are repeated", columns, roles.experiments)


def _repeat_notes(series: Sequence[Series]) -> list[str]:
    count = sum(len(s.values) for s in series if s.repeat)
    values = (
        "1 value repeats a time, and is"
        if count == 1
        else f"{count:,} values repeat a time, and are"
    )
    return [f"{values} taken to have noise of {'its' if count == 1 else 'their'} own"] * bool(count)


def _if_any(marks: Ints | Bools) -> Ints | None:
    return marks.astype(np.int64) if marks.any() else None
