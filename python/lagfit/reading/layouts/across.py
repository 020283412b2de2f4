"""Tables whose series run along the rows, with the times across the top."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lagfit.numerics.arrays import Floats
from lagfit.reading.layouts.blocks import Block, filled, names_time, to_table
from lagfit.reading.layouts.cells import Cells
from lagfit.reading.numbers import BadCell, decimal_mark, is_datum, is_unmeasured, parse_numbers
from lagfit.reading.table import Table
from lagfit.reading.times import is_written_time, parse_times
from lagfit.reading.wells import well_of
from lagfit.series.dataset import MIN_POINTS
from lagfit.series.grid import Grid

MOST_LABELS = 5  # cells before a row's values


def tables_across(source: str, cells: Cells) -> Iterator[tuple[int, int, list[Table]]]:
    """The first row of each, the row after it, and a table for each time that the times restart."""
    rows, done = cells.rows, 0
    for i, row in enumerate(rows):
        if i < done or len(row) <= MIN_POINTS or is_datum(row[0]):
            continue
        if (labels := _labels_before_times(cells, i, done)) is None:
            continue
        width = _after_times(row)
        end = _end(cells, i, labels, width)
        body = [
            r + [""] * (width - len(r)) for r in rows[i + 1 : end] if not _counts(r[labels:width])
        ]
        if not any(any(map(is_datum, r[labels:])) for r in body):
            continue
        name = next((cell for cell in row[:labels] if names_time(cell)), "time")
        turned = [[row[j], *(r[j] for r in body)] for j in range(width)]
        names = [[name, *column[1:]] for column in turned[:labels] if any(column[1:])] or [[name]]
        tables, times = [], _times(row[labels:width], cells.separator)
        assert times is not None
        restarts = labels + 1 + np.flatnonzero(np.diff(times) < 0)
        for first, last in pairwise([labels, *restarts, width]):
            table_rows = [*map(list, names), *turned[first:last]]
            lines = [0] * len(names) + list(range(first + 1, last + 1))
            tables.append(
                to_table(
                    source, cells, Block(table_rows, lines, len(names), len(table_rows)), i, True
                )
            )
            if len(restarts):
                title = rows[i - 1][first][:40] if i and first < len(rows[i - 1]) else ""
                tables[-1].place += f", columns {first + 1} to {last}" + f" ({title})" * bool(title)
        done = end
        yield i, end, tables


def _after_times(row: list[str]) -> int:
    """Where the times end: a few columns, such as one of remarks, may follow them."""
    ends = range(filled(row), max(filled(row) - MOST_LABELS, 0), -1)
    return next((end for end in ends if is_datum(row[end - 1])), 0)


def _labels_before_times(cells: Cells, index: int, floor: int) -> int | None:
    """How many cells come before the times, if the row is one of times over rows with labels."""
    row = cells.rows[index][: _after_times(cells.rows[index])]
    labels = next((j for j, cell in enumerate(row[: MOST_LABELS + 1]) if is_datum(cell)), 0)
    values, below = row[labels:], cells.rows[index + 1 : index + 4]
    if not labels or len(values) < MIN_POINTS:
        return None
    # Under "time, 1, 2, 3" come rows that begin with a time, if those are the names of wells.
    labelled = any(cell and not is_datum(cell) for r in below for cell in r[:labels])
    if not (labelled or is_written_time(values[0])):
        return None
    named = any(map(names_time, row[:labels])) or is_written_time(values[0])
    above = cells.rows[index - 1][labels:] if index > floor else []
    if not named and (
        any(map(well_of, row[:labels])) or _counts(values) or (above and is_datum(above[-1]))
    ):
        return None
    times = _times(values, cells.separator)
    if times is None or np.mean(np.diff(times) > 0) < 0.8:
        return None
    evenly = (
        (np.diff(times) > 0).all()
        and times[0] <= 2 * (times[1] - times[0])
        and Grid.from_times(times).regular
    )
    return labels if named or evenly else None


def _times(cells: list[str], separator: str) -> Floats | None:
    try:
        if is_written_time(cells[0]):
            return parse_times(cells, "s")[0].values
        return parse_numbers(cells, decimal_mark(cells, separator) or ".")
    except BadCell:  # it is said when the table is read, if the others look like times
        return np.arange(float(len(cells))) if is_written_time(cells[-1]) else None


def _counts(cells: list[str]) -> bool:
    return len(cells) > 1 and cells == [str(n) for n in range(1, len(cells) + 1)]


def _end(cells: Cells, top: int, labels: int, width: int) -> int:
    """The rows go on until a wider gap than the first, the next times, or a row of other shape."""
    rows, lines = cells.rows, cells.lines
    for i in range(top + 1, len(rows)):
        row = rows[i]
        values = [cell for cell in row[labels:width] if cell]
        apart = lines[i] - lines[i - 1] > lines[top + 1] - lines[top]
        again = (
            any(map(names_time, row[:labels]))
            or row[:labels] == rows[top][:labels] != [""] * labels
        )
        worded = 2 * sum(is_datum(c.split()[0]) or is_unmeasured(c) for c in values) < len(values)
        timed = bool(values) and is_written_time(values[0])
        if (
            (apart and 2 * len(values) < width - labels)
            or again
            or worded
            or timed
            or filled(row) > filled(rows[top])
        ):
            return i
    return len(rows)
