"""Gather one table of wells from several blocks: a block for each well, or a block of readings
and another of their times. Each well keeps its own times."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

from lagfit.reading.layouts.blocks import names_time
from lagfit.reading.roles import measured_columns
from lagfit.reading.table import Column, Table
from lagfit.reading.wells import well_in, well_name, well_of


def gathered(tables: list[Table]) -> list[Table]:
    """The tables, and those that can be made from them. A block of times alone is dropped."""
    kept, made, i = list(tables), list(_from_wells(tables)), 0
    while i + 1 < len(kept):
        for values, times in [(i, i + 1), (i + 1, i)]:
            if timed := _with_times(kept[values], kept[times]):
                made.append(timed)
                del kept[times]
                break
        i += 1
    return kept + made


def on_their_times(table: Table, asked: Sequence[Column]) -> Table:
    """The table at the times of the columns that are asked for. If those differ, each set of
    times gets rows of its own, in which the other wells are empty."""
    clocks = list(dict.fromkeys(tuple(c.times) for c in asked if c.times))
    if not clocks:
        return table

    def cells(column: Column, times: tuple[str, ...]) -> Sequence[str]:
        if column is table.columns[0]:
            return times
        on_these_times = not column.times or tuple(column.times) == times
        return column.as_text() if on_these_times else [""] * len(times)

    # The other wells keep their places, so that every column keeps its number.
    columns = [
        replace(c, cells=[cell for times in clocks for cell in cells(c, times)], times=())
        for c in table.columns
    ]
    joined = replace(table, columns=columns, lines=[*(table.lines or ())] * len(clocks))
    time = replace(joined, notes=[]).times(columns[0], None)[0]
    return joined.with_rows(time.argsort(kind="stable").tolist()) if len(clocks) > 1 else joined


def _from_wells(tables: list[Table]) -> Iterator[Table]:
    """A table for each quantity in the blocks, or only for their mean if they have one.
    A well that comes again begins another read."""
    reads: dict[tuple[str, str, int], dict[tuple[int, int], tuple[Table, Column, Column]]] = {}
    for table in tables:
        well = next(filter(None, map(well_in, table.titles)), None)
        if well is None or any(well_of(c.header) for c in table.columns):
            continue
        clocks = [c for c in table.columns if c.names_time and c.numeric]
        readings = measured_columns([c for c in table.columns if c.numeric])
        if len(clocks) != 1:
            continue
        if (name := well_name(*well)) not in table.place:
            table.place += f" ({name})"
        for column in [c for c in readings if c.name in ("mean", "average")] or readings:
            key = (clocks[0].header, column.header, 0)
            while well in reads.get(key, {}):
                key = (*key[:2], key[2] + 1)
            reads.setdefault(key, {})[well] = table, clocks[0], column
    for (_, quantity, _), blocks in reads.items():
        longest, clock, _ = max(blocks.values(), key=lambda block: block[0].n_rows)
        columns = [replace(clock, number=1)]
        for number, (well, (table, time_column, column)) in enumerate(blocks.items(), 2):
            padding = [""] * (longest.n_rows - table.n_rows)
            header = well_name(*well) + f" ({column.unit})" * bool(column.unit)
            times = [*time_column.as_text(), *padding]
            columns.append(Column(number, header, [*column.as_text(), *padding], times=times))
        first, *rest = (table for table, _, _ in blocks.values())
        place = f"of {quantity!r} in a block for each well, the first {first.place}"
        yield _joined([longest, first, *rest], columns, place)


def _with_times(values: Table, times: Table) -> Table | None:
    """Both blocks begin with the same column, such as the readings' numbers. The times are in
    one more column, or in a column for each of the readings'."""
    if values.n_rows != times.n_rows or any(c.names_time for c in values.columns):
        return None
    left, right = ([c for c in t.columns if c.header and c.numeric] for t in (values, times))
    if min(len(left), len(right)) < 2:
        return None
    (key, *wells), (same, *clocks) = left, right
    if list(key.cells) != list(same.cells) or len(clocks) not in (1, len(wells)):
        return None
    if any(map(names_time, values.titles[:1])):
        return None
    if [c.header for c in clocks] == [c.header for c in wells]:
        header = next(filter(names_time, times.titles), None)
    else:
        alike = all(c.names_time and c.unit == clocks[0].unit for c in clocks)
        header = clocks[0].header if alike else None
    if header is None:
        return None
    columns = [Column(1, header, clocks[0].cells), replace(key, number=2)] + [
        replace(well, number=i + 3, times=clocks[i % len(clocks)].as_text())
        for i, well in enumerate(wells)
    ]
    return _joined([values, times], columns, f"{values.place}, with its times {times.place}")


def _joined(parts: list[Table], columns: list[Column], place: str) -> Table:
    marks = {part.decimal for part in parts}
    if len(marks) > 1:  # a block of whole numbers shows no mark
        text = "".join(chain.from_iterable(column.as_text() for column in columns[1:]))
        marks = {mark for mark in marks if mark and mark in text}
    return replace(
        parts[0],
        columns=columns,
        decimal=marks.pop() if len(marks) == 1 else None,
        notes=[note for note in parts[0].notes if "footer" not in note],
        place=place,
        fault=next((part.fault for part in parts if part.fault), ""),
        titles=(),
        gathered=True,
    )
