"""Choose a table's time, value, replicate and input columns, and make series of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfit.arrays import Floats, Ints
from lagfit.errors import InputError, suggest
from lagfit.series.dataset import Dataset, make_series, require_points
from lagfit.series.numbers import is_missing
from lagfit.series.screening import (
    excluded_rows,
    measured,
    merged_inputs,
    missing_notes,
    not_detected,
    sizes_in,
)
from lagfit.series.table import Column, Data, Table, as_table

_VALUE_NAMES = ("value", "values", "y")
_REPLICATE_NAMES = ("replicate", "rep", "series")
_SD_NAMES = ("sd", "std", "stdev", "sigma", "se", "sem", "err", "error", "uncertainty", "yerr")


@dataclass(frozen=True)
class Reading:
    """The user's choices about reading data. Columns go by name, or by number from 1."""

    time: str | None = None
    value: Sequence[str] = ()  # COLUMN or OUTPUT=COLUMN; several for one output are replicates
    replicate: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    every: int = 1
    sd: Sequence[str] = ()  # like `value`: the size of each value's noise
    origin: str | float | None = None  # the time that counts as zero, or "first"
    excluded: Sequence[range] = ()  # lines of a file, or rows from 1


def read_dataset(
    data: Data,
    reading: Reading,
    outputs: Sequence[str],
    inputs: Mapping[str, str] | None = None,
    needs_time: bool = True,
) -> Dataset:
    """Read a series for each of `outputs`, and the columns that `inputs` names."""
    table = as_table(data, reading.decimal)
    n_rows = len(table.columns[0].cells) if table.columns else 0
    require_points(n_rows, table.source)
    given = _given_values(table, reading.value, outputs)
    sizes = _given_values(table, reading.sd, outputs, "--sd")
    driving = {name: _find(table, column) for name, column in (inputs or {}).items()}
    taken = [*driving.values(), *(column for group in [*given, *sizes] for column in group)]
    grouping = _replicate_column(table, reading.replicate, taken)
    free = [c for c in table.columns if c.numeric and c not in taken and c is not grouping]
    if any(c.header for c in free):
        free = [c for c in free if c.header and not c.header.startswith("Unnamed:")]
    clock = _time_column(table, reading.time, free, outputs, sum(not group for group in given))
    if clock is None and needs_time:
        raise InputError(f"{table.source} has no time column; add one, or name it with --time")
    if clock in taken:
        raise InputError(f"{table.source}: one column cannot be both --time and a value")
    chosen = _value_columns(table, given, outputs, [c for c in free if c is not clock])

    time, unit = table.times(clock, reading.time_unit) if clock else (np.arange(float(n_rows)), "")
    if reading.origin is not None:
        origin = float(np.nanmin(time) if reading.origin == "first" else reading.origin)
        time = time - origin
        table.notes.append(f"times are counted from {origin:.12g}")
    groups, left_out = (
        _groups(table, grouping, time),
        excluded_rows(table.lines, n_rows, reading.excluded),
    )
    if left_out.any():
        table.notes.append(f"left out {left_out.sum()} of the rows, as --exclude asked")
    series = []
    for output, columns in enumerate(chosen):
        for column, sd in zip(columns, _paired(sizes[output], columns), strict=True):
            values = measured(table, column, time, left_out)
            table.notes += missing_notes(column, np.isnan(values) & ~left_out)
            size = sizes_in(table, sd, values) if sd else None
            for group, rows in groups.items():
                name = " ".join(filter(None, [column.header * (len(columns) > 1), group]))
                if np.isfinite(values[rows]).any() or len(groups) == 1:
                    rows = _without_repeats(table, time, values, rows)
                    what = f"{table.source}: {column.label} {group}".rstrip()
                    one = make_series(time[rows], values[rows], reading.every, what)
                    one = replace(one, rows=rows[one.rows], output=output, replicate=name)
                    series.append(one if size is None else replace(one, sd=size[one.rows]))
    took = [f"time from {clock.label}" if clock else "the row number as time"]
    took += [
        f"{name} from {', '.join(c.label for c in group)}"
        for name, group in zip(outputs, chosen, strict=True)
    ]
    took += [f"replicates from {grouping.label}"] if grouping else []
    took += [f"the noise's size from {c.label}" for group in sizes for c in group]
    used = [clock, *(column for group in chosen for column in group)]
    hints = [
        f"{c.label} was not used; if it is each value's standard deviation, give it with --sd"
        for c in free
        if c.name in _SD_NAMES and c not in used and not reading.sd
    ]
    dataset = Dataset(
        series,
        table.source,
        [
            (g[0].header if len(g) == 1 else "") or name
            for g, name in zip(chosen, outputs, strict=True)
        ],
        [group[0].unit for group in chosen],
        unit,
        n_rows,
        {name: _input(table, column, time) for name, column in driving.items()},
        synthetic=table.synthetic,
        notes=["took " + "; ".join(took), *table.notes, *hints],
        lines=table.lines,
        cautions=[
            *(c for group in chosen for column in group for c in not_detected(table, column)),
            *(c for column in driving.values() for c in merged_inputs(table, column, time, groups)),
        ],
    )
    dataset.check()
    return dataset


def read_design(
    data: Data, inputs: Mapping[str, str]
) -> tuple[Floats, dict[str, tuple[Floats, Floats]]]:
    """The distinct times and the input columns of a table that need hold no observations."""
    table = as_table(data)
    clock = next((c for c in table.columns if c.names_time), table.columns[0])
    time = table.times(clock, None)[0]
    driving = {name: _input(table, _find(table, column), time) for name, column in inputs.items()}
    return np.unique(time[np.isfinite(time)]), driving


def _matches(columns: Sequence[Column], name: str) -> list[Column]:
    wanted = " ".join(name.split()).casefold()
    return (
        [c for c in columns if c.header == name]
        or [c for c in columns if " ".join(c.header.split()).casefold() == wanted]
        or [c for c in columns if c.name and c.name.replace(" ", "_") == wanted.replace(" ", "_")]
    )


def _find(table: Table, name: str) -> Column:
    found = _matches(table.columns, name) or [c for c in table.columns if str(c.number) == name]
    if len(found) > 1:
        numbers = " or ".join(str(c.number) for c in found)
        raise InputError(f"{table.source} has several columns {name!r}; give its number, {numbers}")
    if not found:
        known = [c.header or str(c.number) for c in table.columns]
        raise InputError(f"{table.source} has no column {name!r}; {suggest(name, known)}")
    return found[0]


def _given_values(
    table: Table, values: Sequence[str], outputs: Sequence[str], flag: str = "--value"
) -> list[list[Column]]:
    given: list[list[Column]] = [[] for _ in outputs]
    for position, text in enumerate(values):
        output, _, column = text.partition("=")
        if output in outputs and column:
            given[list(outputs).index(output)].append(_find(table, column))
        elif len(outputs) in (1, len(values)):
            given[position % len(outputs)].append(_find(table, text))
        else:
            raise InputError(f"the model has several outputs; write {flag} {outputs[0]}=COLUMN")
    return given


def _replicate_column(table: Table, name: str | None, taken: list[Column]) -> Column | None:
    if name is not None:
        return _find(table, name)
    named = [c for c in table.columns if c.name in _REPLICATE_NAMES and c not in taken]
    return next((c for c in named if 2 * len(set(c.cells)) <= len(c.cells)), None)


def _time_column(
    table: Table, name: str | None, free: list[Column], outputs: Sequence[str], wanted: int
) -> Column | None:
    if name is not None:
        return _find(table, name)
    others = [c for c in free if not any(_matches([c], output) for output in outputs)]
    named = [c for c in others if c.names_time]
    plain = [c for c in named if c.name in ("time", "t")]
    if len(named) > 1:
        named = [c for c in named if c.name != "x"]
    if len(plain) == 1 and not any(c.name == "date" for c in named):
        return plain[0]
    if len(named) > 1:
        listed = " and ".join(c.label for c in named)
        raise InputError(f"{table.source}: {listed} could each be the time; choose with --time")
    if named and len(free) > wanted:
        return named[0]
    if named and named[0].name != "x":
        return named[0]
    if len(free) > wanted + 1:
        listed = ", ".join(c.label for c in free[:8])
        raise InputError(
            f"{table.source}: cannot tell which of {listed} is the time; use --time and --value"
        )
    return others[0] if others and len(free) > wanted else None


def _value_columns(
    table: Table, given: list[list[Column]], outputs: Sequence[str], free: list[Column]
) -> list[list[Column]]:
    chosen = [group or _matches(free, output) for group, output in zip(given, outputs, strict=True)]
    if len(outputs) == 1 and not chosen[0]:
        chosen[0] = [c for c in free if c.name in _VALUE_NAMES] or free
    elif not any(chosen) and len(free) == len(outputs) and not any(c.header for c in free):
        chosen = [[column] for column in free]
    for output, group, explicit in zip(outputs, chosen, given, strict=True):
        if not group or (len(group) > 1 and not explicit):
            flag = f"--value {output}=COLUMN" if len(outputs) > 1 else "--value"
            listed = ", ".join(c.label for c in (group or table.columns)[:8])
            problem = "cannot tell which column holds" if group else "no column of numbers holds"
            raise InputError(
                f"{table.source}: {problem} {output!r} (of {listed}); choose with {flag}"
            )
    return chosen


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


def _groups(table: Table, column: Column | None, time: Floats) -> dict[str, Ints]:
    """Each replicate's rows, in order of time."""
    order = np.argsort(time, kind="stable")[: np.isfinite(time).sum()]
    if column is None:
        return {"": order}
    names = np.array([cell if isinstance(cell, str) else f"{cell:.15g}" for cell in column.cells])
    if unnamed := [row for row in order if is_missing(names[row])]:
        where = table.where(min(unnamed))
        raise InputError(f"{table.source}, {where}: no replicate is named; fill in {column.label}")
    order = order[np.argsort(names[order], kind="stable")]
    distinct, first = np.unique(names[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, first[1:]), strict=True))


def _without_repeats(table: Table, time: Floats, values: Floats, rows: Ints) -> Ints:
    """The rows, less those without a value that share a time. Two values may not share one."""
    same = np.diff(time[rows]) == 0
    rows = rows[np.isfinite(values[rows]) | ~(np.r_[False, same] | np.r_[same, False])]
    if (same := np.diff(time[rows]) == 0).any():
        first, second = rows[np.argmax(same) :][:2]
        raise InputError(
            f"{table.source}: time {time[first]:g} is repeated ({table.where(first)} and "
            f"{table.where(second)}); if these are replicates, name the column that tells them "
            "apart with --replicate, or else give the times more digits"
        )
    return rows


def _input(table: Table, column: Column, time: Floats) -> tuple[Floats, Floats]:
    values = measured(table, column, time)
    known = np.isfinite(values)
    pairs = np.unique(np.column_stack([time[known], values[known]]), axis=0)
    if not len(pairs) or (np.diff(pairs[:, 0]) == 0).any():
        raise InputError(
            f"{table.source}: the input {column.label} needs one value at a time, the same for "
            "every replicate; fit replicates with different inputs separately"
        )
    return pairs[:, 0], pairs[:, 1]
